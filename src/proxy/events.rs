//! What a driver sees of the proxy: events go in, [`Proxy::advance`] does the work, and actions
//! come out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;

use super::client::{Arrival, Barrier, Client, Origin, Socket, State};
use super::clients::{Clients, List};
use super::connection::Phase;
use super::conversation::Shared;
use super::flush::{self, IMPATIENCE, PUSH_BACKLOG_BYTES, talk_to};
use super::outbox::Slices;
use super::pool::Order;
use super::scripts::{Registry, ScriptChange};
use super::timers::Timers;
use super::{closing, local, receive, schedule};
use crate::config::Settings;
use crate::metrics::Metrics;
use crate::mirror::{Link, Mirror, Ticket};
use crate::sequencer::{ClientId, ConnectionId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Peer {
    Client(ClientId),
    Backend(ConnectionId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Open a connection, and report with [`Proxy::connected`] or [`Proxy::closed`].
    Connect(ConnectionId),
    /// Write [`Proxy::output`] until it is empty, now or as the socket takes it.
    Write(Peer),
    /// [`Proxy::input`] takes bytes again.
    Read(Peer),
    Close(Peer),
}

pub struct Proxy {
    clients: Clients,
    shared: Shared,
    timers: Timers,
    /// What held replies were last compared with.
    released: Ticket,
    now: Instant,
    is_stopping: bool,
}

impl Proxy {
    /// `scripts` are the sources that clients sent in earlier runs.
    pub fn new(
        settings: Settings,
        own_user: Option<&[u8]>,
        scripts: Vec<Vec<u8>>,
        metrics: Arc<Metrics>,
        now: Instant,
    ) -> Self {
        let counter = |kind| metrics.commands_total.with_label_values(&[kind]);
        let shared = Shared {
            pool: Default::default(),
            logins: Default::default(),
            scripts: Registry::new(scripts),
            sequencer: Default::default(),
            settings,
            own_user: own_user.unwrap_or(super::account::DEFAULT_USER).into(),
            commands: ["read", "write", "other"].map(counter),
            metrics,
        };
        Self {
            clients: Clients::default(),
            shared,
            timers: Timers::new(now),
            released: Ticket::default(),
            now,
            is_stopping: false,
        }
    }

    /// The error is the reply with which to turn the client away.
    pub fn accept(&mut self, arrival: Arrival, now: Instant) -> Result<ClientId, Vec<u8>> {
        let Shared {
            settings,
            metrics,
            logins,
            ..
        } = &mut self.shared;
        if self.is_stopping {
            return Err(Vec::new());
        }
        if self.clients.len() >= settings.proxy.maxclients {
            metrics.count_rejection("maxclients");
            return Err(local::error("ERR max number of clients reached"));
        }
        metrics.connections_total.inc();
        let identity =
            (logins.accounts).identity(arrival.addr, Some(super::account::DEFAULT_USER), b"");
        let is_admitted = arrival.origin == Origin::Local || !settings.proxy.protected_mode;
        let mut client = Client::new(identity, arrival.origin, is_admitted);
        client.active = (!arrival.has_waited).then_some(now);
        let id = self.clients.insert(client);
        self.clients.add_to(List::Run, id);
        Ok(id)
    }

    pub fn connected(&mut self, id: ConnectionId) {
        if let Some(connection) = self.shared.pool.get_mut(id) {
            connection.phase = Phase::Open;
            self.shared.pool.note_news(id);
            self.shared.pool.writer(id, self.now);
        }
    }

    /// Where to append what a peer has sent. After `None`, do not read until [`Action::Read`].
    #[inline]
    pub fn input(&mut self, peer: Peer) -> Option<&mut BytesMut> {
        match peer {
            Peer::Client(id) => {
                self.clients
                    .get(id)
                    .filter(|client| client.socket == Socket::Open)?;
                self.clients.add_to(List::Fed, id);
                Some(self.clients[id].inbox.buffer())
            }
            Peer::Backend(id) => {
                self.shared
                    .pool
                    .get(id)
                    .filter(|connection| connection.phase == Phase::Open)?;
                self.shared.pool.note_news(id);
                self.shared.pool[id].has_input = true;
                Some(self.shared.pool[id].replies.buffer())
            }
        }
    }

    /// The peer has sent its last byte, or a connection could not be opened.
    pub fn closed(&mut self, peer: Peer, cause: &str) {
        match peer {
            Peer::Client(id) => {
                if let Some(client) = self.clients.get_mut(id).filter(|client| !client.has_left()) {
                    client.socket = Socket::Ended;
                    self.clients.add_to(List::Left, id);
                }
            }
            Peer::Backend(id) => {
                if let Some(connection) = self.shared.pool.get_mut(id)
                    && !matches!(connection.phase, Phase::Closed { .. })
                {
                    let (cause, was_open) = (cause.into(), connection.phase != Phase::Connecting);
                    connection.phase = Phase::Closed { cause, was_open };
                    self.shared.pool.note_news(id);
                }
            }
        }
    }

    /// The first of what is to be written to a peer.
    #[inline]
    pub fn output(&self, peer: Peer) -> Slices<'_> {
        let outbox = match peer {
            Peer::Client(id) => (self.clients.get(id))
                .filter(|client| !client.is_unidentified() || client.is_closing())
                .map(|client| &client.outbox),
            Peer::Backend(id) => self
                .shared
                .pool
                .get(id)
                .map(|connection| &connection.outbox),
        };
        outbox.map(|outbox| outbox.sendable()).unwrap_or_default()
    }

    /// So many bytes of [`Proxy::output`] have been written.
    #[inline]
    pub fn wrote(&mut self, peer: Peer, len: usize) {
        match peer {
            Peer::Backend(id) => {
                let connection = &mut self.shared.pool[id];
                connection.outbox.advance(len);
                if let Some(replica) = connection.client().filter(|_| connection.is_stream) {
                    self.clients.add_to(List::Run, replica);
                }
            }
            Peer::Client(id) => {
                let client = &mut self.clients[id];
                client.outbox.advance(len);
                client.active = Some(self.now);
                if let Some(since) = client.flight.since.take() {
                    let seconds = (self.now - since).as_secs_f64();
                    self.shared
                        .metrics
                        .request_duration_seconds
                        .observe(seconds);
                }
                if let Some(own) = client
                    .routes
                    .own
                    .filter(|_| client.outbox.len() <= PUSH_BACKLOG_BYTES)
                {
                    self.shared.pool.resume_reading(own);
                }
                if client.is_closing() {
                    self.clients.add_to(List::Flush, id);
                } else if !client.inbox.is_starved()
                    && matches!(client.state, State::Open)
                    && client.flight.has_room()
                {
                    // Its unread replies had kept it back.
                    self.clients.add_to(List::Run, id);
                }
            }
        }
    }

    /// Nothing more can be written to the peer. What it has sent is still read and handled.
    pub fn write_failed(&mut self, peer: Peer) {
        match peer {
            Peer::Backend(id) => {
                self.shared.pool[id].outbox.clear();
                self.shared.pool.resume_reading(id);
            }
            Peer::Client(id) => {
                self.clients[id].socket = Socket::Gone;
                self.clients[id].outbox.clear();
                self.clients.add_to(List::Run, id);
            }
        }
    }

    /// The first half of a turn: logs what the backend has answered. The control task runs next.
    pub fn receive(&mut self, mirror: &mut Mirror, now: Instant) {
        self.now = now;
        let (clients, shared) = (&mut self.clients, &mut self.shared);
        if shared.sequencer.lose_patience(now) {
            let waiting = shared
                .pool
                .iter()
                .filter(|(_, connection)| connection.is_waiting_for_log);
            let waiting: Vec<_> = waiting.map(|(id, _)| id).collect();
            waiting.into_iter().for_each(|id| shared.pool.note_news(id));
        }
        receive::receive_all(clients, shared, mirror, now);
        self.timers.run(clients, shared, mirror, now);
        shared.sequencer.serve_readers(mirror);
    }

    /// The second half: sends clients' requests.
    pub fn dispatch(&mut self, mirror: &mut Mirror) {
        let (clients, shared, now) = (&mut self.clients, &mut self.shared, self.now);
        self.timers.follow_backend(clients, shared, mirror, now);
        if let Some(has_strayed) = mirror.take_stray_verdict() {
            shared.scripts.judge_calls(has_strayed);
        }
        while let Some(id) = clients.next_on(List::Fed) {
            let client = &mut clients[id];
            if client.inbox.has_grown() {
                client.active = client.active.map(|_| now);
            }
            clients.add_to(List::Run, id);
        }
        while let Some(id) = clients.next_on(List::Left) {
            flush::drop_if_given_up(&mut talk_to(id, clients, shared, mirror, now), IMPATIENCE);
            clients.add_to(List::Run, id);
        }
        schedule::run_all(clients, shared, mirror, now);
        shared
            .logins
            .send_checks(&mut shared.pool, mirror.backend().server(), now);
        shared.sequencer.serve_readers(mirror);
        // This turn may itself have asked for a reconnect, whose failure must show as a change.
        self.timers.follow_backend(clients, shared, mirror, now);
        self.publish_gauges(mirror);
    }

    /// What to do with the backend's sockets. It comes before the log's write.
    #[inline]
    pub fn next_backend_action(&mut self) -> Option<Action> {
        let (order, id) = self.shared.pool.next_order()?;
        Some(match order {
            Order::Connect => Action::Connect(id),
            Order::Write => Action::Write(Peer::Backend(id)),
            Order::Read => Action::Read(Peer::Backend(id)),
            Order::Close => Action::Close(Peer::Backend(id)),
        })
    }

    /// What to do with clients' sockets. It comes behind the log's write, so that each client gets
    /// its replies in one piece.
    #[inline]
    pub fn next_client_action(&mut self, mirror: &mut Mirror) -> Option<Action> {
        let (clients, shared, now) = (&mut self.clients, &mut self.shared, self.now);
        if let Some(id) = clients.next_on(List::Read) {
            return Some(Action::Read(Peer::Client(id)));
        }
        while let Some(id) = clients.next_on(List::Flush) {
            let client = &mut clients[id];
            if client.is_closing()
                && (client.flight.barrier == Barrier::Blocking || !client.is_admitted)
            {
                closing::close_own(id, clients, shared, mirror, now);
            }
            let client = &mut clients[id];
            if client.socket == Socket::Gone {
                client.outbox.clear();
            }
            client.outbox.release(self.released);
            let (is_held, has_output) = (client.outbox.is_held(), client.outbox.sendable_len() > 0);
            if flush::is_finished(&talk_to(id, clients, shared, mirror, now)) {
                closing::close_own(id, clients, shared, mirror, now);
                let client = clients.remove(id)?;
                shared.metrics.clients.set(clients.len() as i64);
                mirror.journal_mut().forget_client(client.identity.id);
                return Some(Action::Close(Peer::Client(id)));
            }
            if is_held {
                clients.add_to(List::Held, id);
            }
            if has_output {
                return Some(Action::Write(Peer::Client(id)));
            }
        }
        None
    }

    /// Lets the replies go that the log now has.
    pub fn release_replies(&mut self, mirror: &mut Mirror, now: Instant) {
        self.now = now;
        let released = mirror.released();
        if std::mem::replace(&mut self.released, released) != released {
            while let Some(id) = self.clients.next_on(List::Held) {
                self.clients.add_to(List::Flush, id);
            }
        }
    }

    /// When the next turn is due, if no event comes first.
    pub fn deadline(&self) -> Instant {
        let has_work = self.shared.pool.has_news()
            || [List::Run, List::Flush]
                .iter()
                .any(|&list| self.clients.count_on(list) > 0)
            || self.shared.sequencer.blocked.has_news();
        let blocked = self.shared.sequencer.blocked.next_deadline();
        let deadlines = blocked.into_iter().chain(has_work.then_some(self.now));
        deadlines.fold(self.timers.deadline(self.now), Instant::min)
    }

    /// Whether more records are on their way, which an fsync may wait for.
    pub fn has_writes_in_flight(&self) -> bool {
        !self.shared.sequencer.is_idle()
    }

    /// The oldest change to the scripts that are kept across restarts. It stays until `store` takes it.
    pub fn store_scripts(&mut self, store: impl FnMut(&ScriptChange) -> bool) {
        self.shared.scripts.store_changes(store);
    }

    pub fn shutdown_timeout(&self) -> Duration {
        self.shared.settings.proxy.shutdown_timeout
    }

    /// Whether a client waits for a permit, which the log may be keeping from it.
    pub fn has_waiters(&self) -> bool {
        self.shared.sequencer.has_waiters()
    }

    /// Takes no more bytes from clients, and closes each once it is answered.
    pub fn begin_stopping(&mut self) {
        self.is_stopping = true;
        for id in self.clients.ids() {
            if !self.clients[id].has_left() {
                self.clients[id].socket = Socket::Ended;
            }
            self.clients.add_to(List::Run, id);
        }
    }

    pub fn has_clients(&self) -> bool {
        self.clients.len() > 0
    }

    fn publish_gauges(&self, mirror: &Mirror) {
        let (metrics, link) = (&self.shared.metrics, mirror.backend().link());
        mirror.publish_gauges();
        metrics.clients.set(self.clients.len() as i64);
        metrics
            .blocked_clients
            .set(self.shared.sequencer.blocked.len() as i64);
        metrics.lanes.set(self.shared.pool.lanes().len() as i64);
        metrics
            .ready
            .set((matches!(link, Link::Up | Link::NoAccess) && !self.is_stopping).into());
        metrics.halted.set((link == Link::Halted).into());
    }
}
