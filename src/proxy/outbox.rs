//! Bytes on their way to a socket, of which some wait for the log.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::ops::Range;

use bytes::{Buf, Bytes};
use smallvec::SmallVec;

use crate::mirror::Ticket;

/// A buffer that grew past this is given back once it is empty.
pub const KEPT_BYTES: usize = 256 << 10;
/// From this size on, passing a frame on as it is costs less than copying it.
pub const SHARED_BYTES: usize = 16 << 10;
const MAX_SLICES: usize = 64;

pub type Slices<'a> = SmallVec<[IoSlice<'a>; 2]>;

/// Offsets count all bytes that were ever put in.
#[derive(Default)]
pub struct Outbox {
    /// Large frames, and what came between them. They leave ahead of `tail`.
    chunks: VecDeque<Bytes>,
    tail: Vec<u8>,
    tail_offset: u64,
    sent: u64,
    /// Replies that wait for the log, in order. Nothing from the first one on may leave.
    held: VecDeque<(Range<u64>, Ticket)>,
}

impl Outbox {
    #[inline]
    pub fn end(&self) -> u64 {
        self.tail_offset + self.tail.len() as u64
    }

    /// Bytes that have not left.
    #[inline]
    pub fn len(&self) -> usize {
        (self.end() - self.sent) as usize
    }

    /// To append to.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    #[inline]
    pub fn push_frame(&mut self, frame: &Bytes) {
        if frame.len() < SHARED_BYTES {
            return self.push(frame);
        }
        let end = self.end();
        if !self.unsent_tail().is_empty() {
            self.chunks
                .push_back(Bytes::copy_from_slice(self.unsent_tail()));
        }
        self.chunks.push_back(frame.clone());
        self.tail.clear();
        self.tail_offset = end + frame.len() as u64;
    }

    #[inline]
    fn unsent_tail(&self) -> &[u8] {
        &self.tail[self.sent.saturating_sub(self.tail_offset) as usize..]
    }

    /// Holds back the reply that runs from `start` to the end.
    #[inline]
    pub fn hold(&mut self, start: u64, ticket: Ticket) {
        if start < self.end() {
            // It may enclose a part that is held already.
            let before = self.held.iter().rposition(|(held, _)| held.start <= start);
            let at = before.map_or(0, |at| at + 1);
            self.held.insert(at, (start..self.end(), ticket));
        }
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// Takes back what was appended from `start` on.
    pub fn retract(&mut self, start: u64) {
        (self.tail).truncate(start.saturating_sub(self.tail_offset) as usize);
        while (self.held.pop_back_if(|(reply, _)| reply.start >= start)).is_some() {}
    }

    #[inline]
    pub fn release(&mut self, released: Ticket) {
        while (self
            .held
            .pop_front_if(|(_, ticket)| ticket.is_covered_by(released)))
        .is_some()
        {}
    }

    /// How many bytes may leave.
    #[inline]
    pub fn sendable_len(&self) -> usize {
        (self
            .held
            .front()
            .map_or(self.end(), |(reply, _)| reply.start)
            - self.sent) as usize
    }

    fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        (self.chunks.iter().map(|chunk| &chunk[..])).chain([self.unsent_tail()])
    }

    /// The first of what may leave. Empty if nothing may.
    #[inline]
    pub fn sendable(&self) -> Slices<'_> {
        let (mut slices, mut left) = (Slices::new(), self.sendable_len());
        for piece in self.pieces().take(MAX_SLICES) {
            if left > 0 {
                slices.push(IoSlice::new(&piece[..piece.len().min(left)]));
            }
            left = left.saturating_sub(piece.len());
        }
        slices
    }

    #[inline]
    pub fn advance(&mut self, mut len: usize) {
        self.sent += len as u64;
        while let Some(chunk) = self.chunks.front_mut() {
            if len < chunk.len() {
                return chunk.advance(len);
            }
            len -= chunk.len();
            self.chunks.pop_front();
        }
        let sent_of_tail = (self.sent - self.tail_offset) as usize;
        if sent_of_tail > self.tail.len() / 2 {
            self.tail.drain(..sent_of_tail);
            self.tail_offset = self.sent;
            if self.tail.is_empty() {
                self.tail.shrink_to(KEPT_BYTES);
                self.held.shrink_to(KEPT_BYTES / 64);
            }
        }
    }

    /// Drops all that has not left.
    pub fn clear(&mut self) {
        let end = self.end();
        *self = Self::default();
        (self.sent, self.tail_offset) = (end, end);
    }

    /// Puts `error` in the place of each held reply to a write, and lets the rest go.
    pub fn replace_held(&mut self, error: &[u8]) {
        let (old, base) = (Vec::from_iter(self.pieces()).concat(), self.sent);
        let (held, mut from) = (std::mem::take(&mut self.held), 0);
        self.clear();
        for (reply, _) in held.into_iter().filter(|(_, ticket)| ticket.is_for_write()) {
            self.push(&old[from..(reply.start - base) as usize]);
            self.push(error);
            from = (reply.end - base) as usize;
        }
        self.push(&old[from..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_and_large_pieces_leave_in_order_however_they_are_taken() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut outbox, mut put, mut taken) = (Outbox::default(), Vec::new(), Vec::new());
        for round in 0..2000 {
            let len = [1, 100, SHARED_BYTES + 7][rng.usize(..3)];
            let piece = Bytes::from(vec![round as u8; len]);
            outbox.push_frame(&piece);
            put.extend_from_slice(&piece);
            let sendable: Vec<u8> = outbox.sendable().iter().flat_map(|s| s.to_vec()).collect();
            let len = if round == 1999 {
                sendable.len()
            } else {
                rng.usize(..=sendable.len())
            };
            taken.extend_from_slice(&sendable[..len]);
            outbox.advance(len);
            assert_eq!(outbox.len(), put.len() - taken.len());
        }
        assert!(taken == put);
    }
}
