//! Where the async code meets its owner. Each wait notes here what is to end it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::backend::{self, Replies};
use crate::mirror::{Bell, Now};

/// What the owner of a [`Control`](super::Control) is to do, in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    /// Connect, log in if asked, and call `connected`.
    Connect { log_in: bool },
    /// Drop the connection. This follows each one that was made, even after `closed`.
    Close,
    /// Read the password file again, and call `password_reread`.
    RereadPassword,
}

/// What has come from the backend on one connection.
#[derive(Default)]
pub struct Inbox {
    pub unscanned: Replies,
    pub replies: VecDeque<Bytes>,
    /// Why nothing follows `replies`.
    error: Option<backend::Error>,
}

impl Inbox {
    pub fn has_ended(&self) -> bool {
        self.error.is_some()
    }

    pub fn end(&mut self, error: backend::Error) {
        self.error.get_or_insert(error);
    }

    pub fn has_news(&self) -> bool {
        !self.replies.is_empty() || self.has_ended()
    }

    /// The next reply, or after the last one the error.
    pub fn take(&mut self, peer: &str) -> Option<Result<Bytes, backend::Error>> {
        if let Some(reply) = self.replies.pop_front() {
            return Some(Ok(reply));
        }
        // The connection stays ended for any later wait.
        let error = self.error.as_mut()?;
        let (peer, source) = (peer.into(), io::ErrorKind::NotConnected.into());
        let again = backend::Error::Io { peer, source };
        Some(Err(std::mem::replace(error, again)))
    }
}

pub struct Exchange {
    pub now: Now,
    /// Each is answered, or follows one that was, so there are at most two.
    pub requests: VecDeque<Request>,
    pub connected: Option<Result<(), backend::Error>>,
    pub has_new_password: Option<bool>,
    /// Present while there is a connection.
    pub inbox: Option<Inbox>,
    pub output: Vec<u8>,
    /// The present wait ends at this time, or when the mirror calls if it `listens`.
    pub wake_at: Option<Instant>,
    pub listens: bool,
    bell: Bell,
}

impl Exchange {
    /// Whether the mirror has called. If not, its call ends the present wait.
    pub fn listen(&mut self) -> bool {
        self.listens = !self.bell.answer();
        !self.listens
    }
}

#[derive(Clone)]
pub struct Port {
    exchange: Arc<Mutex<Exchange>>,
    /// The backend's address, for errors.
    pub peer: Arc<str>,
}

impl Port {
    pub fn new(now: Now, bell: Bell, peer: String) -> Self {
        let exchange = Exchange {
            now,
            requests: VecDeque::new(),
            connected: None,
            has_new_password: None,
            inbox: None,
            output: Vec::new(),
            wake_at: None,
            listens: false,
            bell,
        };
        Self {
            exchange: Arc::new(Mutex::new(exchange)),
            peer: peer.into(),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Exchange> {
        self.exchange.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn io_error(&self, source: io::Error) -> backend::Error {
        let peer = self.peer.to_string();
        backend::Error::Io { peer, source }
    }

    /// It moves on only during a wait.
    pub fn now(&self) -> Instant {
        self.lock().now.instant
    }

    pub async fn wait<T>(&self, mut event: impl FnMut(&mut Exchange) -> Option<T>) -> T {
        poll_fn(|_| event(&mut self.lock()).map_or(Poll::Pending, Poll::Ready)).await
    }

    /// `None` if the deadline came first.
    pub async fn wait_until<T>(
        &self,
        deadline: Instant,
        mut event: impl FnMut(&mut Exchange) -> Option<T>,
    ) -> Option<T> {
        self.wait(|exchange| {
            let outcome = event(exchange);
            let is_over = outcome.is_some() || deadline <= exchange.now.instant;
            exchange.wake_at = (!is_over).then_some(deadline);
            is_over.then_some(outcome)
        })
        .await
    }

    pub async fn sleep_until(&self, deadline: Instant) {
        self.wait_until(deadline, |_| None::<()>).await;
    }

    pub async fn sleep(&self, pause: Duration) {
        self.sleep_until(self.now() + pause).await;
    }

    /// Lets the serving side run, and the time catch up with the work done.
    pub async fn yield_now(&self) {
        let mut has_yielded = false;
        self.wait(|exchange| {
            exchange.wake_at = (!has_yielded).then_some(exchange.now.instant);
            std::mem::replace(&mut has_yielded, true).then_some(())
        })
        .await;
    }

    /// Whether the mirror calls before the deadline.
    pub async fn is_called_by(&self, deadline: Instant) -> bool {
        let called = self.wait_until(deadline, |exchange| exchange.listen().then_some(()));
        called.await.is_some()
    }

    /// True if the password file holds a new password.
    pub async fn reread_password(&self) -> bool {
        self.lock().requests.push_back(Request::RereadPassword);
        self.wait(|exchange| exchange.has_new_password.take()).await
    }
}
