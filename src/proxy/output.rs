//! Bytes on their way to a socket, of which some wait for the log.

use std::collections::VecDeque;
use std::ops::Range;

use super::wire::KEPT_BYTES;
use crate::mirror::Ticket;

#[derive(Default)]
pub struct Output {
    /// Append to this. The first `sent` bytes have left.
    pub bytes: Vec<u8>,
    sent: usize,
    /// Replies to writes, in order. Nothing from the first one on may leave.
    held: VecDeque<(Range<usize>, Ticket)>,
}

impl Output {
    /// Bytes that have not left.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.sent
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Holds back the reply that runs from `start` to the end.
    #[inline]
    pub fn hold(&mut self, start: usize, ticket: Ticket) {
        self.held.push_back((start..self.bytes.len(), ticket));
    }

    pub fn is_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// Takes back everything from `start` on.
    pub fn retract(&mut self, start: usize) {
        self.bytes.truncate(start);
        while self
            .held
            .pop_back_if(|(reply, _)| reply.start >= start)
            .is_some()
        {}
    }

    /// What may leave now.
    #[inline]
    pub fn sendable(&mut self, released: Ticket) -> &[u8] {
        while self
            .held
            .pop_front_if(|(_, ticket)| ticket.is_covered_by(released))
            .is_some()
        {}
        let end = self
            .held
            .front()
            .map_or(self.bytes.len(), |(reply, _)| reply.start);
        &self.bytes[self.sent..end]
    }

    #[inline]
    pub fn advance(&mut self, len: usize) {
        self.sent += len;
        if self.sent == self.bytes.len() {
            self.sent = 0;
            self.bytes.clear();
            self.bytes.shrink_to(KEPT_BYTES);
            self.held.shrink_to(KEPT_BYTES / 64);
        } else if self.sent > self.bytes.len() / 2 {
            let sent = std::mem::take(&mut self.sent);
            self.bytes.drain(..sent);
            for (reply, _) in &mut self.held {
                *reply = reply.start - sent..reply.end - sent;
            }
        }
    }

    /// Puts `error` in the place of every reply that is still held.
    pub fn replace_held(&mut self, released: Ticket, error: &[u8]) {
        self.sendable(released);
        let (old, mut from) = (
            std::mem::take(&mut self.bytes),
            std::mem::take(&mut self.sent),
        );
        for (reply, _) in self.held.drain(..) {
            self.bytes.extend_from_slice(&old[from..reply.start]);
            self.bytes.extend_from_slice(error);
            from = reply.end;
        }
        self.bytes.extend_from_slice(&old[from..]);
    }
}
