//! Which connection a request takes: a shared lane, or the client's own.

use std::time::Duration;

use super::client::Wait;
use super::engine::Engine;
use super::upstream::{Owner, Upstream};
use super::wire::Token;
use super::{ClientId, UpstreamId};

/// The least that a backend may allow for a request. It closes a connection that sends more than it
/// allows, so a larger request must not put a lane at risk.
pub const MAX_LANE_REQUEST_BYTES: usize = 1_000_000;
/// The backend's shortest idle timeout is a second.
const KEEPALIVE: Duration = Duration::from_millis(400);
/// An empty line counts as activity, and gets no reply.
pub const SIGN_OF_LIFE: &[u8] = b"\r\n";

impl Engine {
    pub(super) fn open(&mut self, owner: Owner) -> UpstreamId {
        let (target, id) = (self.target.clone(), self.upstreams.vacant_key());
        let connecting = Box::pin(async move { target.connect().await });
        self.upstreams.insert(Upstream::new(
            owner,
            connecting,
            self.ready.waker(Token::Upstream(id)),
        ));
        self.ready.push(Token::Upstream(id));
        id
    }

    /// The client's own connection, opened if need be. What is sent there waits until it is open.
    pub(super) fn own(&mut self, id: ClientId) -> UpstreamId {
        let own = self.clients[id]
            .own
            .unwrap_or_else(|| self.open(Owner::Client(id)));
        let client = &mut self.clients[id];
        (client.own, client.own_used) = (Some(own), self.now);

        own
    }

    /// Lets those who waited for the connection go on, once it is ready.
    pub(super) fn opened(&mut self, id: UpstreamId) {
        if self.upstreams[id].is_ready() {
            self.resume_waiters(id);
        }
    }

    fn resume_waiters(&mut self, id: UpstreamId) {
        for client in std::mem::take(&mut self.upstreams[id].waiters) {
            self.resume(client, Wait::Connection);
            if let Some(parked) = self
                .clients
                .get(client)
                .and_then(|client| client.parked.as_ref())
            {
                self.blocked.review(parked);
            }
        }
    }

    /// The connection for a data command of this size, or `None` if the client must wait for it.
    #[inline]
    pub(super) fn data_route(&mut self, id: ClientId, bytes: usize) -> Option<UpstreamId> {
        let client = &mut self.clients[id];
        client.no_lane_until.take_if(|until| *until <= self.now);
        if client.session.needs_own()
            || client.no_lane_until.is_some()
            || bytes > MAX_LANE_REQUEST_BYTES
            || self.mirror.lock().backend().busy().is_some()
        {
            return self.own_route(id);
        }
        let Some(lane) = client.lane.or_else(|| self.lane(id)) else {
            return self.own_route(id);
        };
        self.clients[id].lane = Some(lane);
        self.keep_own_alive(id);
        self.enter(id, lane)
    }

    /// The client's own connection, or `None` if the client must wait for it.
    pub(super) fn own_route(&mut self, id: ClientId) -> Option<UpstreamId> {
        // A backend that turns a connection away says so at once, ahead of replies owed elsewhere.
        if self.clients[id].own.is_none() {
            self.drain(id)?;
        }
        let own = self.own(id);
        self.enter(id, own)
    }

    /// Replies keep their order because a client uses one connection at a time.
    #[inline]
    fn enter(&mut self, id: ClientId, route: UpstreamId) -> Option<UpstreamId> {
        let (client, upstream) = (&mut self.clients[id], &mut self.upstreams[route]);
        if client.in_flight > 0 && client.route != route {
            client.barrier = true;
            return None;
        }
        if !upstream.is_ready() || upstream.is_held_up_by_script(self.now) {
            if std::mem::replace(&mut client.wait, Wait::Connection) != Wait::Connection {
                upstream.waiters.push(id);
            }
            return None;
        }
        Some(route)
    }

    /// Keeps the backend's idle timeout from closing the own connection of a client busy elsewhere.
    #[inline]
    pub(super) fn keep_own_alive(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        if let Some(own) = client.own
            && self.now - client.own_used > KEEPALIVE
            && !client.session.has_prefix
        {
            client.own_used = self.now;
            self.write_upstream(own, SIGN_OF_LIFE);
        }
    }

    /// Closes the client's own connection, unless a write there still has to be committed.
    pub(super) fn close_own(&mut self, id: ClientId) {
        if let Some(own) = self.clients[id].own
            && self.upstreams[own].ops.iter().all(|op| op.grant.is_none())
        {
            self.drop_upstream(own, "");
        }
    }

    /// Nothing that was in flight is sent again: its clients are closed, as they would have been.
    pub(super) fn lose(&mut self, id: UpstreamId, cause: &str) {
        let was_ready = self.upstreams[id].is_ready();
        let clients: Vec<_> = match self.upstreams[id].owner {
            Owner::Client(client) => {
                if !was_ready {
                    self.turn_away(client, cause);
                }
                vec![client]
            }
            Owner::Checker(_) | Owner::Spare(_) => Vec::new(),
            Owner::Lane => {
                tracing::debug!("a lane has closed: {cause}");
                self.mirror.lock().look_at_backend();
                self.leave_lane(id, was_ready)
            }
        };
        self.resume_waiters(id);
        self.drop_upstream(id, cause);
        clients
            .into_iter()
            .for_each(|client| self.begin_closing(client));
    }

    /// Closes a client for which no connection to the backend can be made.
    pub(super) fn turn_away(&mut self, id: ClientId, cause: &str) {
        let error = format!("ERR aofmirror cannot connect to its backend: {cause}");
        self.reject(id, "backend_down", &error);
        self.mirror.lock().look_at_backend();
    }

    pub(super) fn drop_upstream(&mut self, id: UpstreamId, cause: &str) {
        let upstream = self.upstreams.remove(id);
        match upstream.owner {
            Owner::Client(client) => self.clients[client].own = None,
            Owner::Checker(checker) => self.checker_closed(id, checker, cause),
            Owner::Spare(spare) => self.spare_closed(id, spare),
            Owner::Lane => {}
        }
        upstream.ops.into_iter().for_each(|op| self.abandon(op));
    }
}
