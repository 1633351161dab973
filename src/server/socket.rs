//! Sockets that report when they are ready, so that the event loop polls only those.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_util::io::poll_read_buf;

use crate::backend::Stream;
use crate::proxy::Peer;

/// Reads of one socket before the others get their turn.
pub const READS_PER_TURN: usize = 4;
/// With this much room in a buffer, bytes are read straight into it.
const DIRECT_READ_BYTES: usize = 32 << 10;
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(10);

/// What has become ready. A token may outlive its socket, which costs one idle look-up.
#[derive(Debug, Clone, Copy)]
pub enum Token {
    Peer(Peer),
    Control,
    Accept,
    /// Something else has changed, and the loop only needs to take a turn.
    Nudge,
}

#[derive(Default)]
pub struct Ready(Mutex<(Vec<Token>, Option<Waker>)>);

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Ready {
    pub fn push(&self, token: Token) {
        let waker = {
            let (tokens, waker) = &mut *lock(&self.0);
            tokens.push(token);
            waker.take()
        };
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// Swaps the tokens into the empty `into`. The next push wakes `event_loop`.
    pub fn take(&self, into: &mut Vec<Token>, event_loop: &Waker) {
        let (tokens, waker) = &mut *lock(&self.0);
        std::mem::swap(tokens, into);
        if !waker
            .as_ref()
            .is_some_and(|waker| waker.will_wake(event_loop))
        {
            *waker = Some(event_loop.clone());
        }
    }

    pub fn waker(self: &Arc<Self>, token: Token) -> Waker {
        Arc::new(TokenWaker(self.clone(), token)).into()
    }
}

struct TokenWaker(Arc<Ready>, Token);

impl Wake for TokenWaker {
    fn wake(self: Arc<Self>) {
        self.0.push(self.1);
    }
}

pub struct Socket {
    stream: Stream,
    waker: Waker,
    /// It did not take all that there was to write.
    pub is_behind: bool,
}

impl Socket {
    pub fn new(stream: Stream, waker: Waker) -> Self {
        Self {
            stream,
            waker,
            is_behind: false,
        }
    }

    /// `None` if there is nothing to read yet, and 0 at the end of the stream.
    #[inline]
    pub fn read(&mut self, into: &mut [u8]) -> io::Result<Option<usize>> {
        let mut buffer = ReadBuf::new(into);
        let cx = &mut Context::from_waker(&self.waker);
        match Pin::new(&mut self.stream).poll_read(cx, &mut buffer)? {
            Poll::Ready(()) => Ok(Some(buffer.filled().len())),
            Poll::Pending => Ok(None),
        }
    }

    /// Like [`Socket::read`]. A buffer grows only by what has come, by way of `scratch`, so an idle
    /// connection costs no memory.
    #[inline]
    pub fn append_to(
        &mut self,
        buffer: &mut BytesMut,
        scratch: &mut [u8],
    ) -> io::Result<Option<usize>> {
        // Going back to the start is free now, and later would move half a request.
        if buffer.is_empty() {
            let _ = buffer.try_reclaim(buffer.capacity() + 1);
        }
        if buffer.capacity() - buffer.len() >= DIRECT_READ_BYTES
            || buffer.try_reclaim(DIRECT_READ_BYTES)
        {
            let cx = &mut Context::from_waker(&self.waker);
            return match poll_read_buf(Pin::new(&mut self.stream), cx, buffer)? {
                Poll::Ready(len) => Ok(Some(len)),
                Poll::Pending => Ok(None),
            };
        }
        let len = self.read(scratch)?;
        buffer.extend_from_slice(&scratch[..len.unwrap_or(0)]);
        Ok(len)
    }

    /// How much the socket took, which is 0 if it is full.
    #[inline]
    pub fn write(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        let (stream, cx) = (
            Pin::new(&mut self.stream),
            &mut Context::from_waker(&self.waker),
        );
        let written = match slices {
            [only] => stream.poll_write(cx, only)?,
            _ => stream.poll_write_vectored(cx, slices)?,
        };
        self.is_behind = written.is_pending();
        match written {
            Poll::Ready(0) => Err(io::ErrorKind::WriteZero.into()),
            Poll::Ready(len) => Ok(len),
            Poll::Pending => Ok(0),
        }
    }

    /// Sends on what TLS has kept back.
    #[inline]
    pub fn flush(&mut self) -> io::Result<()> {
        let cx = &mut Context::from_waker(&self.waker);
        self.is_behind = Pin::new(&mut self.stream).poll_flush(cx)?.is_pending();
        Ok(())
    }

    /// Closes the connection behind what has been written.
    pub fn close(mut self) {
        let cx = &mut Context::from_waker(&self.waker);
        if Pin::new(&mut self.stream).poll_shutdown(cx).is_pending() {
            let goodbye = async move { self.stream.shutdown().await };
            tokio::spawn(tokio::time::timeout(GOODBYE_TIMEOUT, goodbye));
        }
    }
}
