//! A client's connection: reading its requests, writing its replies, and its end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};

use super::blocked::Parked;
use super::engine::Engine;
use super::listener::Accepted;
use super::login::Verdict;
use super::output::Output;
use super::scripts::Facts;
use super::session::Session;
use super::wire::{Token, Wire};
use super::{ClientId, UpstreamId, local};
use crate::aof;
use crate::mirror::{Link, Ticket};
use crate::resp::{Limits, ProtocolError, Request, RequestScanner};

/// A client whose requests have to wait is not read beyond this.
const READ_AHEAD_BYTES: usize = 256 << 10;
/// Reads of one socket before the others get their turn.
pub const READS_PER_TURN: usize = 4;
/// A client's requests in flight are limited so that their replies come to about this much.
const WINDOW_BYTES: usize = 8 << 20;
const MAX_WINDOW: usize = 2048;
/// How long a client that is being closed may leave its last replies unread.
const LINGER: Duration = Duration::from_secs(10);

/// A queue in which a client waits before its next request can go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Nothing,
    Turn,
    Connection,
    LoginSlot,
    Backend,
}

pub struct Client {
    /// `None` once closed. The rest stays until the replies in flight have been committed.
    wire: Option<Wire>,
    pub identity: Arc<aof::Client>,
    pub session: Session,
    pub input: BytesMut,
    scanner: RequestScanner,
    /// The next request, once it is complete.
    pub head: Option<Bytes>,
    /// What has been found out about the next request.
    pub verdict: Option<Verdict>,
    pub facts: Facts,
    pub muted: bool,
    pub output: Output,

    pub own: Option<UpstreamId>,
    pub own_used: Instant,
    /// Its own connection has been used for more than a login check.
    pub own_has_state: bool,
    pub backend_id: Option<i64>,
    pub lane: Option<UpstreamId>,
    /// Its lane could not be opened, so it uses its own connection until then.
    pub no_lane_until: Option<Instant>,
    /// The lane of its last write, unless that went over its own connection.
    pub wrote_on: Option<UpstreamId>,
    /// Where all its requests in flight are.
    pub route: UpstreamId,
    pub in_flight: usize,
    window: usize,
    /// Nothing more is sent until everything in flight is answered.
    pub barrier: bool,
    /// What is in flight may wait in the backend for ever.
    pub blocks: bool,
    pub wait: Wait,
    pub parked: Option<Box<Parked>>,
    /// Protected mode has nothing against it.
    pub admitted: bool,
    /// It is a replica: bytes pass both ways unread.
    pub tunnel: bool,
    /// When its oldest unanswered request was sent.
    pub since: Option<Instant>,

    /// All complete requests have been taken from `input`.
    starved: bool,
    read_paused: bool,
    write_blocked: bool,
    pub at_eof: bool,
    /// It gets the replies that it is owed and no more. Holds the time of its last progress.
    pub closing: Option<Instant>,
    pub is_runnable: bool,
    pub is_flushable: bool,
    pub is_holding: bool,
}

impl Client {
    #[inline]
    pub fn may_send(&self) -> bool {
        self.in_flight < self.window && !(self.barrier && self.in_flight > 0)
    }

    /// Shrinks the window at once for a large reply, and lets it grow slowly.
    #[inline]
    pub fn adapt_window(&mut self, reply_bytes: usize) {
        if reply_bytes * self.window > WINDOW_BYTES {
            self.window = (WINDOW_BYTES / reply_bytes).max(2);
        } else if self.window < MAX_WINDOW {
            self.window += 1;
        }
    }

    /// Makes the next request the head, if it is complete.
    #[inline]
    pub fn scan(&mut self, limits: Limits) -> Result<(), ProtocolError> {
        while self.head.is_none() {
            let request = self.scanner.scan(&self.input, limits)?;
            self.starved = request.is_none();
            match request {
                None => return Ok(()),
                Some(Request::Array { len }) => self.head = Some(self.take_input(len)),
                Some(Request::Inline { len, frame }) => {
                    self.input.advance(len);
                    self.head = Some(frame.into());
                }
                Some(Request::Empty { len }) => self.input.advance(len),
            }
            if self.head.is_some() {
                self.muted =
                    std::mem::take(&mut self.session.skip_reply) || self.session.replies_off;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn take_input(&mut self, len: usize) -> Bytes {
        let taken = self.input.split_to(len).freeze();
        // What is left must not keep a huge buffer alive.
        if len > READ_AHEAD_BYTES && self.input.len() < len {
            self.input = BytesMut::from(&self.input[..]);
        }
        taken
    }
}

/// How the log names a client in this state. `issued` counts the identities so far.
pub fn identity(issued: &mut u64, addr: String, session: &Session) -> Arc<aof::Client> {
    *issued += 1;
    let (name, user) = (session.name.clone(), session.key.user.clone());
    Arc::new(aof::Client {
        id: *issued,
        addr,
        name,
        user,
    })
}

impl Engine {
    pub(super) fn accept(
        &mut self,
        Accepted {
            stream,
            addr,
            is_local,
        }: Accepted,
    ) {
        let waker = self.ready.waker(Token::Client(self.clients.vacant_key()));
        let mut wire = Wire::new(stream, waker);
        if self.clients.len() >= self.settings.proxy.maxclients {
            self.count_rejection("maxclients");
            let _ = wire.write(&local::error("ERR max number of clients reached"));
            return wire.close();
        }
        let session = Session::default();
        let client = Client {
            wire: Some(wire),
            identity: identity(&mut self.identities, addr, &session),
            session,
            input: BytesMut::new(),
            scanner: RequestScanner::default(),
            head: None,
            verdict: None,
            facts: Facts::default(),
            muted: false,
            output: Output::default(),
            own: None,
            own_used: self.now,
            own_has_state: false,
            backend_id: None,
            lane: None,
            no_lane_until: None,
            wrote_on: None,
            route: 0,
            in_flight: 0,
            window: 32,
            barrier: false,
            blocks: false,
            wait: Wait::Nothing,
            parked: None,
            admitted: is_local || !self.settings.proxy.protected_mode,
            tunnel: false,
            since: None,
            starved: true,
            read_paused: false,
            write_blocked: false,
            at_eof: false,
            closing: None,
            is_runnable: false,
            is_flushable: false,
            is_holding: false,
        };
        let id = self.clients.insert(client);
        self.metrics.connections_total.inc();
        if self.mirror.backend.link == Link::Down {
            self.mirror.look_at_backend();
        }
        self.client_ready(id);
    }

    /// Whether so many replies are unread that no more requests are sent.
    #[inline]
    pub(super) fn is_backed_up(&self, client: &Client) -> bool {
        client.output.len() as u64 > self.settings.proxy.client_output_buffer_limit / 4
    }

    /// A client that writes all its requests before it reads must be read, or both sides wait for
    /// ever. So must a blocked one, to see it leave.
    #[inline]
    fn wants_input(&self, client: &Client) -> bool {
        let is_idle =
            client.starved && !client.tunnel && client.may_send() && client.wait == Wait::Nothing;
        !client.at_eof
            && client.closing.is_none()
            && (client.input.len() < READ_AHEAD_BYTES
                || is_idle
                || client.blocks
                || client.parked.is_some()
                || self.is_backed_up(client))
    }

    /// The client's socket can be read or written.
    pub(super) fn client_ready(&mut self, id: ClientId) {
        let Some(client) = self.clients.get_mut(id) else {
            return;
        };
        client.write_blocked = false;
        self.make_runnable(id);
        for _ in 0..READS_PER_TURN {
            let wanted = self.wants_input(&self.clients[id]);
            let client = &mut self.clients[id];
            client.read_paused = !wanted;
            let Some(wire) = client.wire.as_mut().filter(|_| wanted) else {
                return;
            };
            match wire.read(&mut self.scratch) {
                Ok(None) => return,
                Ok(Some(0)) | Err(_) => return client.at_eof = true,
                Ok(Some(len)) => client.input.extend_from_slice(&self.scratch[..len]),
            }
            client.starved = false;
            let queued = client
                .session
                .multi
                .as_ref()
                .map_or(0, |queued| queued.bytes);
            if (client.input.len() + queued) as u64 > self.settings.proxy.client_query_buffer_limit
            {
                return self.reject(
                    id,
                    "query_buffer",
                    "ERR requests exceed client-query-buffer-limit",
                );
            }
        }
        self.ready.push(Token::Client(id));
    }

    #[inline]
    pub(super) fn make_runnable(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self.clients[id].is_runnable, true) {
            self.runnable.push_back(id);
        }
    }

    #[inline]
    pub(super) fn make_flushable(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self.clients[id].is_flushable, true) {
            self.flushable.push(id);
        }
    }

    /// Lets a client go on, if this is what it waits for.
    pub(super) fn resume(&mut self, id: ClientId, from: Wait) {
        if let Some(client) = self
            .clients
            .get_mut(id)
            .filter(|client| client.wait == from)
        {
            client.wait = Wait::Nothing;
            self.make_runnable(id);
        }
    }

    /// Draws the consequences once a client has sent all that it can for now.
    #[inline]
    pub(super) fn after_run(&mut self, id: ClientId) {
        let client = &self.clients[id];
        if client.at_eof && client.closing.is_none() {
            let is_done = client.starved && client.head.is_none() && client.wait == Wait::Nothing;
            if is_done || client.blocks || client.parked.is_some() || client.tunnel {
                self.begin_closing(id);
            }
        }
        if self.clients[id].read_paused && self.wants_input(&self.clients[id]) {
            self.clients[id].read_paused = false;
            self.ready.push(Token::Client(id));
        }
        self.make_flushable(id);
    }

    /// Takes no more requests from the client, and closes it once it has its replies.
    pub(super) fn begin_closing(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        client.closing.get_or_insert(self.now);
        (client.input, client.head) = (BytesMut::new(), None);

        self.abandon_blocking(id);
        self.make_flushable(id);
    }

    /// Closes a client that has passed a limit, and says why if the error can follow in order.
    pub(super) fn reject(&mut self, id: ClientId, reason: &'static str, error: &str) {
        self.count_rejection(reason);
        let client = &mut self.clients[id];
        tracing::debug!(addr = client.identity.addr, "closing a client: {error}");
        if client.in_flight == 0 {
            client.output.push(&local::error(error));
        }
        self.begin_closing(id);
    }

    pub(super) fn count_rejection(&self, reason: &'static str) {
        self.metrics
            .rejected_clients_total
            .with_label_values(&[reason])
            .inc();
    }

    /// Closes the socket at once.
    pub(super) fn disconnect(&mut self, id: ClientId) {
        self.clients[id].wire = None;
        self.clients[id].output = Output::default();
        self.begin_closing(id);
    }

    pub(super) fn flush_client(&mut self, id: ClientId, released: Ticket) {
        let Some(client) = self.clients.get(id) else {
            return;
        };
        let was_backed_up = self.is_backed_up(client);
        if client.closing.is_some() && (client.blocks || client.tunnel) {
            self.close_own(id);
        }
        let client = &mut self.clients[id];
        client.is_flushable = false;
        let sendable = client.output.sendable(released);
        let outcome = match &mut client.wire {
            _ if client.write_blocked => Ok((0, false)),
            Some(wire) => wire.write(sendable),
            None => Ok((sendable.len(), true)),
        };
        // Like Redis, run what a client sent before it went away.
        let (written, flushed) = outcome.unwrap_or_else(|_| {
            (client.wire, client.at_eof) = (None, true);
            (sendable.len(), true)
        });
        client.output.advance(written);
        client.write_blocked = !flushed;
        if written > 0 {
            client.closing = client.closing.map(|_| self.now);
            if let Some(since) = client.since.take() {
                self.metrics
                    .request_duration_seconds
                    .observe((self.now - since).as_secs_f64());
            }
        }
        if client.output.is_held() && !std::mem::replace(&mut client.is_holding, true) {
            self.holding.push(id);
        }
        if client.closing.is_some() {
            if client.in_flight == 0
                && (client.wire.is_none() || (client.output.len() == 0 && flushed))
            {
                self.remove_client(id);
            }
            return;
        }
        let own = client.own;
        if written > 0 && (was_backed_up || client.wire.is_none()) {
            self.make_runnable(id);
        }
        if let Some(own) = own {
            self.resume_reading(own);
        }
    }

    /// Closes the clients that are being closed but do not read their last replies.
    pub(super) fn end_lingering(&mut self) {
        let is_stuck = |client: &Client| {
            let stalled = client
                .closing
                .is_some_and(|since| self.now - since > LINGER);
            stalled && client.write_blocked
        };
        let stuck: Vec<_> = self
            .clients
            .iter()
            .filter(|(_, client)| is_stuck(client))
            .map(|(id, _)| id)
            .collect();
        for id in stuck {
            self.clients[id].write_blocked = false;
            self.disconnect(id);
        }
    }

    fn remove_client(&mut self, id: ClientId) {
        self.close_own(id);
        let client = self.clients.remove(id);
        self.mirror.store.log.forget_client(client.identity.id);
        if let Some(wire) = client.wire {
            wire.close();
        }
    }
}
