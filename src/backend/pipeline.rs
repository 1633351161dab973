//! What a conversation with a server needs, so that it can be held without a socket.

use bytes::Bytes;

use super::Error;

/// Commands go in, and their replies come out in the same order.
pub trait Pipeline {
    /// Queues a command. The caller bounds the queue by reading replies.
    fn push(&mut self, args: &[&[u8]]);

    /// The next reply, which may be an error reply.
    async fn reply(&mut self) -> Result<Bytes, Error>;

    /// The local wall clock, in milliseconds since 1970.
    fn now_ms(&self) -> i64;
}
