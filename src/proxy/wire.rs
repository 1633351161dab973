//! Sockets that report to the engine when they are ready, so that it polls only those.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{ClientId, UpstreamId};
use crate::backend::Stream;

/// Reads of one socket before the others get their turn.
pub const READS_PER_TURN: usize = 4;
/// A socket's buffer that grew past this is given back once it is empty.
pub const KEPT_BYTES: usize = 256 << 10;

/// What has become ready. A token may outlive its socket, which costs one idle poll.
#[derive(Debug, Clone, Copy)]
pub enum Token {
    Client(ClientId),
    Upstream(UpstreamId),
    Accept,
    /// Something else has changed, and the engine only needs to take a turn.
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
            if !matches!(token, Token::Nudge) {
                tokens.push(token);
            }
            waker.take()
        };
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// Swaps the tokens into the empty `into`. The next push wakes `engine`.
    pub fn take(&self, into: &mut Vec<Token>, engine: &Waker) {
        let (tokens, waker) = &mut *lock(&self.0);
        std::mem::swap(tokens, into);
        if !waker.as_ref().is_some_and(|waker| waker.will_wake(engine)) {
            *waker = Some(engine.clone());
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

pub struct Wire {
    stream: Stream,
    waker: Waker,
}

impl Wire {
    pub fn new(stream: Stream, waker: Waker) -> Self {
        Self { stream, waker }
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

    /// Writes as much as the socket takes. Returns how much, and whether all of it is on its way:
    /// TLS may keep some back, and then needs another call.
    #[inline]
    pub fn write(&mut self, data: &[u8]) -> io::Result<(usize, bool)> {
        let cx = &mut Context::from_waker(&self.waker);
        let mut written = 0;
        while written < data.len() {
            match Pin::new(&mut self.stream).poll_write(cx, &data[written..])? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(len) => written += len,
                Poll::Pending => return Ok((written, false)),
            }
        }
        Ok((
            written,
            Pin::new(&mut self.stream).poll_flush(cx)?.is_ready(),
        ))
    }

    /// Closes the connection, with a TLS goodbye if the socket takes it.
    pub fn close(mut self) {
        let _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(&self.waker));
    }
}
