//! One client, with the means to route its requests, send them and answer it.
//!
//! A function that returns `None` has put the request off: the client waits, or has a barrier up,
//! and the same request is tried again later.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use prometheus::IntCounter;

use super::account::Extra;
use super::client::{Barrier, Client, Socket, State, Wait};
use super::connection::Purpose;
use super::fence::Framing;
use super::inbox::Inbox;
use super::local;
use super::login::Logins;
use super::op::{Op, Sent, Task};
use super::pool::Pool;
use super::scripts::Registry;
use super::session::Login;
use crate::config::Settings;
use crate::metrics::Metrics;
use crate::mirror::Mirror;
use crate::sequencer::{Claim, ClientId, ConnectionId, Permit, Sequencer};

/// The least that a backend may allow for a request. It closes a connection that sends more than it
/// allows, so a larger request must not put a lane at risk.
pub const MAX_LANE_REQUEST_BYTES: usize = 1_000_000;

/// The request has been dealt with.
pub struct Done;

/// What all clients share. Each part keeps its own state and rules.
pub struct Shared {
    pub pool: Pool,
    pub logins: Logins,
    pub scripts: Registry,
    pub sequencer: Sequencer,
    pub settings: Settings,
    /// The user of the proxy's own backend connection.
    pub own_user: Vec<u8>,
    pub metrics: Arc<Metrics>,
    /// Reads, writes and others.
    pub commands: [IntCounter; 3],
}

/// The bytes of a request.
pub enum Wire<'a> {
    /// As the client sent them. A large frame is passed on without a copy.
    Frame(&'a Bytes),
    Made(&'a [u8]),
}

impl Wire<'_> {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Wire::Frame(frame) => frame.len(),
            Wire::Made(bytes) => bytes.len(),
        }
    }
}

/// It cannot reach any other client.
pub struct Conversation<'a> {
    pub id: ClientId,
    pub client: &'a mut Client,
    pub shared: &'a mut Shared,
    pub mirror: &'a mut Mirror,
    pub now: Instant,
}

impl Conversation<'_> {
    /// Puts the request off. A blocked client stays blocked.
    pub fn wait<T>(&mut self, wait: Wait) -> Option<T> {
        if let State::Open = self.client.state {
            self.client.state = State::Waiting(wait);
        }
        None
    }

    /// `None` until everything in flight is answered.
    #[inline]
    pub fn drain(&mut self) -> Option<()> {
        self.client.flight.raise(Barrier::Replies);
        (self.client.flight.requests == 0).then_some(())
    }

    /// Answers for the backend, behind the replies that the client is owed.
    pub fn reply(&mut self, reply: &[u8]) -> Option<Done> {
        self.drain()?;
        if !self.client.findings.is_muted {
            self.client.outbox.push(reply);
        }
        Some(Done)
    }

    /// The client's own connection, opened if need be.
    pub fn open_own(&mut self) -> ConnectionId {
        let purpose = Purpose::Own {
            client: self.id,
            is_clean: true,
        };
        *(self.client.routes.own).get_or_insert_with(|| self.shared.pool.open(purpose, self.now))
    }

    pub fn own_route(&mut self) -> Option<ConnectionId> {
        // A backend that turns a connection away says so at once, ahead of replies owed elsewhere.
        if self.client.routes.own.is_none() {
            self.drain()?;
        }
        let own = self.open_own();
        self.enter(own)
    }

    /// The connection for a data command of this size.
    #[inline]
    pub fn data_route(&mut self, bytes: usize) -> Option<ConnectionId> {
        let (routes, pool) = (&mut self.client.routes, &mut self.shared.pool);
        routes.no_lane_until.take_if(|until| *until <= self.now);
        if self.client.session.needs_own()
            || routes.no_lane_until.is_some()
            || bytes > MAX_LANE_REQUEST_BYTES
            || self.mirror.backend().busy().is_some()
        {
            return self.own_route();
        }
        if let Some(own) = routes.own {
            pool.keep_alive(own, self.now);
        }
        let lane = routes
            .lane
            .filter(|&lane| pool.get(lane).is_some_and(|c| !c.is_retired));
        match lane.or_else(|| self.find_lane()) {
            Some(lane) => self.enter(lane),
            None => self.own_route(),
        }
    }

    /// The client's lane, or the connection that will become it. `None` if opening one would mean
    /// using the client's password again.
    fn find_lane(&mut self) -> Option<ConnectionId> {
        let (key, Shared { pool, logins, .. }) =
            (self.client.session.lane_key()?, &mut *self.shared);
        self.client.routes.lane = pool.lane(&key);
        while self.client.routes.lane.is_none() {
            match logins.take_spare(&key.account) {
                Some(Ok(spare)) => {
                    pool.make_lane(spare, key.clone(), self.now);
                    self.client.routes.lane = Some(spare);
                }
                Some(Err(opening)) => return Some(opening),
                None if key.account.password.is_some() => return None,
                None => logins.open_spare(pool, key.account.clone(), self.id, self.now),
            }
        }
        self.client.routes.lane
    }

    /// Replies keep their order because a client uses one connection at a time.
    #[inline]
    fn enter(&mut self, route: ConnectionId) -> Option<ConnectionId> {
        if self.client.flight.route != route {
            self.drain()?;
        }
        let connection = &mut self.shared.pool[route];
        let is_spare = matches!(connection.purpose, Purpose::Spare);
        if is_spare || !connection.is_ready() || connection.is_held_up_by_script(self.now) {
            if connection.waiters.last() != Some(&self.id) {
                connection.waiters.push(self.id);
            }
            return self.wait(Wait::Connection);
        }
        Some(route)
    }

    /// Leave to write, or else the text of the error that the write gets.
    #[inline]
    pub fn permit(&mut self, route: ConnectionId, claim: Claim) -> Option<Result<Permit, String>> {
        if let Some(cause) = self.mirror.journal().failure() {
            let error = local::misconf(cause);
            self.drain()?;
            self.shared.metrics.refused_writes_total.inc();
            return Some(Err(error));
        }
        let fed = claim.feeds.iter().map(|(key, _)| *key).collect();
        let sequencer = &mut self.shared.sequencer;
        if let Some(permit) = sequencer.acquire(self.id, route, claim, self.mirror, self.now) {
            let routes = &mut self.client.routes;
            routes.wrote_on = (routes.own != Some(route)).then_some(route);
            self.client.fed = fed;
            return Some(Ok(permit));
        }
        // It would wait for the script that keeps the backend busy.
        let Some(error) = self.mirror.backend().busy().map(String::from) else {
            return self.wait(Wait::Permit);
        };
        sequencer.cancel(self.id);
        self.drain()?;
        Some(Err(error))
    }

    /// Sends a request that gets `replies` replies.
    #[inline]
    pub fn send(
        &mut self,
        to: ConnectionId,
        wire: Wire,
        replies: usize,
        task: Task,
        permit: Option<Permit>,
    ) {
        let (client, pool) = (&mut *self.client, &mut self.shared.pool);
        let (framing, is_muted) = (task.framing(), client.findings.is_muted);
        match wire {
            Wire::Frame(frame) => pool.writer(to, self.now).push_frame(frame),
            Wire::Made(bytes) => pool.writer(to, self.now).push(bytes),
        }
        let flight = &mut client.flight;
        (flight.route, flight.requests, flight.bytes) =
            (to, flight.requests + 1, flight.bytes + wire.len());
        if framing == Framing::FencedOnError {
            // A fence would cover the requests behind a muted one too.
            flight.raise(if is_muted {
                Barrier::Replies
            } else {
                Barrier::SameSort
            });
        }
        let connection = &mut pool[to];
        if let Purpose::Own { is_clean, .. } = &mut connection.purpose {
            *is_clean &= task.is_login();
        }
        let sent = Sent {
            client: self.id,
            at: self.now,
            bytes: wire.len(),
            is_muted,
            permit,
            framing,
        };
        connection.ops.push_back(Op {
            sent,
            task,
            replies,
        });
        pool.resume_reading(to);
        if framing == Framing::Fenced {
            self.send_fence(to);
        }
    }

    /// Sends a request whose reply decides what the client may do next.
    pub fn ask(&mut self, to: ConnectionId, bytes: &[u8], replies: usize, task: Task) {
        self.send(to, Wire::Made(bytes), replies, task, None);
        self.client.flight.raise(Barrier::Replies);
    }

    pub fn send_fence(&mut self, own: ConnectionId) {
        let session = &self.client.session;
        // A password may have been set before the own connection of a client without one opened.
        let has_password =
            matches!(&session.login, Login::Verified(account) if account.password.is_some());
        let may_subscribe = |op: &Op| {
            op.sent.framing == Framing::Fenced
                && !matches!(op.task, Task::Call(_) if op.task.calls()[0].role.cmd().is_some())
        };
        let may_be_subscribed = session.subscriptions.any()
            || (session.is_logged_in() && self.shared.pool[own].ops.iter().any(may_subscribe));
        let before_login = !has_password && !may_be_subscribed;
        self.shared.pool.send_fence(own, before_login, self.now);
        self.client.flight.raise(Barrier::Replies);
    }

    pub fn was_refused(&self, extra: Extra) -> bool {
        (self.shared.logins.accounts).was_refused(&self.client.identity.user, extra)
    }

    pub fn note_refusal(&mut self, extra: Extra) {
        (self.shared.logins.accounts).note_refusal(&self.client.identity.user, extra, self.now);
    }

    /// Takes no more requests from the client, and closes it once it has its replies.
    pub fn close(&mut self) {
        let sequencer = &mut self.shared.sequencer;
        sequencer.cancel(self.id);
        match std::mem::replace(&mut self.client.state, State::Closing) {
            State::Closing => return,
            State::Blocked(parked) => parked
                .place
                .into_iter()
                .for_each(|at| sequencer.blocked.remove(at)),
            // Nothing is owed to it, and its stream has no end.
            State::Replica => self.client.flight.barrier = Barrier::Blocking,
            State::Open | State::Waiting(_) => {}
        }
        (self.client.inbox, self.client.active) = (Inbox::default(), Some(self.now));
    }

    /// Closes a client that has passed a limit, and says why if the error can follow in order.
    pub fn reject(&mut self, reason: &'static str, error: &str) {
        self.shared.metrics.count_rejection(reason);
        tracing::debug!(
            addr = self.client.identity.addr,
            "closing a client: {error}"
        );
        if self.client.flight.requests == 0 {
            self.client.outbox.push(&local::error(error));
        }
        self.close();
    }

    /// Closes the client without the replies that it is owed.
    pub fn disconnect(&mut self) {
        self.client.socket = Socket::Gone;
        self.client.outbox.clear();
        self.close();
    }
}
