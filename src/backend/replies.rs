//! Splits what a server sends into replies, and sets its pushes aside.

use bytes::{Bytes, BytesMut};

use super::Error;
use crate::resp::ReplyScanner;

const READ_BYTES: usize = 64 << 10;
/// Buffers that grew past this are given back once they are empty.
pub const KEPT_BYTES: usize = 4 << 20;
const MAX_PUSH_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Replies {
    input: BytesMut,
    scanner: ReplyScanner,
    pushes: Vec<Bytes>,
    push_bytes: usize,
    pushes_dropped: bool,
}

impl Replies {
    /// Where to append the server's bytes, with room for a read.
    pub fn buffer(&mut self) -> &mut BytesMut {
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
        &mut self.input
    }

    /// The next reply, if all of it has arrived. An error names `peer`.
    pub fn next(&mut self, peer: &str) -> Result<Option<Bytes>, Error> {
        loop {
            let scanned = self.scanner.scan(&self.input);
            let scanned = scanned.map_err(|cause| Error::Protocol {
                peer: peer.into(),
                cause: cause.to_string(),
            });
            let Some(len) = scanned? else {
                return Ok(None);
            };
            let frame = self.input.split_to(len).freeze();
            if len > KEPT_BYTES {
                self.input = BytesMut::from(&self.input[..]);
            }
            if !frame.starts_with(b">") {
                return Ok(Some(frame));
            }
            if self.push_bytes + len > MAX_PUSH_BYTES {
                self.pushes_dropped = true;
            } else {
                self.push_bytes += len + size_of::<Bytes>();
                // A copy, so that a small frame does not keep a whole read buffer alive.
                self.pushes.push(Bytes::copy_from_slice(&frame));
            }
        }
    }

    /// The RESP3 push frames passed so far, and whether some were dropped for lack of room.
    pub fn take_pushes(&mut self) -> (Vec<Bytes>, bool) {
        self.push_bytes = 0;
        let dropped = std::mem::take(&mut self.pushes_dropped);
        (std::mem::take(&mut self.pushes), dropped)
    }
}
