//! The control conversation as its owner sees it: events go in, and requests and bytes come out.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Instant;

use bytes::BytesMut;

use super::known::KnownBackend;
use super::port::{Inbox, Port, Request};
use super::reconnect::keep_connected;
use crate::backend::{self, KEPT_BYTES};
use crate::metrics::Metrics;
use crate::mirror::{Bell, SharedMirror};

pub struct Control {
    /// It never ends.
    conversation: Pin<Box<dyn Future<Output = ()> + Send>>,
    mirror: SharedMirror,
    port: Port,
    bell: Bell,
    output: BytesMut,
    /// The size that the allocation behind `output` has reached.
    output_peak_bytes: usize,
    /// An event has come in since the conversation last ran.
    has_news: bool,
    last_ran: Instant,
    /// What it waits for, copied so that asking takes no lock.
    wake_at: Option<Instant>,
    listens: bool,
}

impl Control {
    /// `peer` names the backend in errors. The caller must not hold the mirror's lock.
    pub fn new(
        mirror: SharedMirror,
        has_named_user: bool,
        peer: String,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (now, bell) = mirror.with(|mirror| (mirror.now(), mirror.bell()));
        let port = Port::new(now, bell.clone(), peer);
        let known = KnownBackend::new(mirror.clone(), metrics, has_named_user);
        Self {
            conversation: Box::pin(keep_connected(port.clone(), known)),
            mirror,
            port,
            bell,
            output: BytesMut::new(),
            output_peak_bytes: 0,
            has_news: true,
            last_ran: now.instant,
            wake_at: None,
            listens: false,
        }
    }

    /// Cheap when nothing is due. The caller must not hold the mirror's lock. Takes the time from
    /// the mirror, and may change the mirror, so the serving side should run after it.
    pub fn advance(&mut self) {
        let Some(deadline) = self.deadline() else {
            return;
        };
        let now = self.mirror.lock().now();
        if now.instant < deadline {
            return;
        }
        {
            let mut exchange = self.port.lock();
            (exchange.now, exchange.wake_at, exchange.listens) = (now, None, false);
        }
        let _ = self
            .conversation
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()));
        (self.has_news, self.last_ran) = (false, now.instant);

        let mut exchange = self.port.lock();
        (self.wake_at, self.listens) = (exchange.wake_at, exchange.listens);
        let is_oversized = self.output.is_empty() && self.output_peak_bytes > KEPT_BYTES;
        if exchange.inbox.is_none() || is_oversized {
            (self.output, self.output_peak_bytes) = (BytesMut::new(), 0);
        }
        self.output
            .extend_from_slice(&std::mem::take(&mut exchange.output));
        self.output_peak_bytes = self.output_peak_bytes.max(self.output.len());
    }

    /// When to call `advance` again at the latest; now or earlier if it has yielded, an event has
    /// come in, or the mirror has called it. It takes no lock.
    pub fn deadline(&self) -> Option<Instant> {
        let is_due = self.has_news || (self.listens && self.bell.has_rung());
        is_due.then_some(self.last_ran).or(self.wake_at)
    }

    pub fn next_request(&mut self) -> Option<Request> {
        self.port.lock().requests.pop_front()
    }

    /// The answer to [`Request::Connect`].
    pub fn connected(&mut self, outcome: Result<(), backend::Error>) {
        let mut exchange = self.port.lock();
        exchange.inbox = outcome.is_ok().then(Inbox::default);
        exchange.connected = Some(outcome);
        self.has_news = true;
    }

    /// The answer to [`Request::RereadPassword`].
    pub fn password_reread(&mut self, has_changed: bool) {
        self.port.lock().has_new_password = Some(has_changed);
        self.has_news = true;
    }

    /// Scans at once, so that pushes keep to their bound whatever the conversation waits for.
    pub fn received(&mut self, bytes: &[u8]) {
        let mut exchange = self.port.lock();
        let Some(inbox) = exchange.inbox.as_mut().filter(|inbox| !inbox.has_ended()) else {
            return;
        };
        inbox.unscanned.buffer().extend_from_slice(bytes);
        while let Some(reply) = inbox.unscanned.next(&self.port.peer).transpose() {
            self.has_news = true;
            match reply {
                Ok(reply) => inbox.replies.push_back(reply),
                Err(error) => return inbox.end(error),
            }
        }
    }

    /// The connection has ended. Replies that came before it are still taken.
    pub fn closed(&mut self, error: io::Error) {
        if let Some(inbox) = &mut self.port.lock().inbox {
            inbox.end(self.port.io_error(error));
            self.has_news = true;
        }
    }

    /// What is to be sent. The owner advances it by what it has written.
    pub fn output(&mut self) -> &mut BytesMut {
        &mut self.output
    }
}
