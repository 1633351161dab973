//! A client's bytes, as requests.

use bytes::{Buf, Bytes, BytesMut};

use super::outbox::KEPT_BYTES;
use crate::resp::{Limits, ProtocolError, Request, RequestScanner};

#[derive(Default)]
pub struct Inbox {
    bytes: BytesMut,
    scanner: RequestScanner,
    /// The next request, once it is complete.
    head: Option<Bytes>,
    /// `bytes` may hold a complete request.
    is_fresh: bool,
    /// Its length before it was last appended to.
    len_before: Option<usize>,
}

impl Inbox {
    /// To append to.
    #[inline]
    pub fn buffer(&mut self) -> &mut BytesMut {
        self.is_fresh = true;
        self.len_before.get_or_insert(self.bytes.len());
        &mut self.bytes
    }

    /// Whether bytes have come since this was last asked.
    #[inline]
    pub fn has_grown(&mut self) -> bool {
        self.len_before
            .take()
            .is_some_and(|len| self.bytes.len() > len)
    }

    /// What lies behind the next request.
    #[inline]
    pub fn rest(&self) -> &[u8] {
        &self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.head.is_none() && self.bytes.is_empty()
    }

    /// Whether only more bytes can give another request.
    #[inline]
    pub fn is_starved(&self) -> bool {
        !self.is_fresh && self.head.is_none()
    }

    /// The next request, and whether this is the first time that it is taken.
    #[inline]
    pub fn take(&mut self, limits: Limits) -> Result<Option<(Bytes, bool)>, ProtocolError> {
        if let Some(head) = self.head.take() {
            return Ok(Some((head, false)));
        }
        loop {
            match self.scanner.scan(&self.bytes, limits)? {
                None => {
                    self.is_fresh = false;
                    return Ok(None);
                }
                Some(Request::Array { len }) => return Ok(Some((self.split_off(len), true))),
                Some(Request::Inline { len, frame }) => {
                    self.bytes.advance(len);
                    return Ok(Some((frame.into(), true)));
                }
                Some(Request::Empty { len }) => self.bytes.advance(len),
            }
        }
    }

    /// Takes whole requests from [`Inbox::rest`].
    #[inline]
    pub fn split_off(&mut self, len: usize) -> Bytes {
        let taken = self.bytes.split_to(len).freeze();
        // What is left must not keep a huge buffer alive.
        if len > KEPT_BYTES && self.bytes.len() < len {
            self.bytes = BytesMut::from(&self.bytes[..]);
        }
        taken
    }

    /// Returns the request that was taken last, to be taken again.
    #[inline]
    pub fn keep(&mut self, request: Bytes) {
        self.head = Some(request);
    }

    /// Puts requests that were sent ahead of those that were not.
    pub fn put_back(&mut self, requests: &[Bytes]) {
        let mut inbox = Self::default();
        (inbox.buffer()).extend(requests.iter().cloned().chain(self.head.take()));
        inbox.bytes.extend_from_slice(&self.bytes);
        *self = inbox;
    }
}
