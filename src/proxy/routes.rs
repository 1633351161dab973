//! Which connection a request takes: a shared lane, or the client's own.

use std::time::Duration;

use super::client::Wait;
use super::engine::Engine;
use super::login;
use super::op::Task;
use super::upstream::{Owner, Upstream};
use super::wire::Token;
use super::{ClientId, UpstreamId, local};
use crate::resp::{Reply, encode};

/// The least that a backend may allow for a request. It closes a connection that sends more than it
/// allows, so a larger request must not put a lane at risk.
pub const MAX_LANE_REQUEST_BYTES: usize = 1_000_000;
/// The backend's shortest idle timeout is a second.
const KEEPALIVE: Duration = Duration::from_millis(400);
/// An empty line counts as activity, and gets no reply.
const SIGN_OF_LIFE: &[u8] = b"\r\n";
const LANE_RETRY: Duration = Duration::from_secs(5);

impl Engine {
    fn open(&mut self, owner: Owner) -> UpstreamId {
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

    fn lane(&mut self, id: ClientId) -> UpstreamId {
        let session = &self.clients[id].session;
        if let Some(&lane) = self.lanes.get(&session.key) {
            return lane;
        }
        let key = session.key.clone();
        let db = key.db.to_string();
        let mut setup = Vec::new();
        setup.extend(
            session
                .password
                .as_ref()
                .map(|password| encode::to_vec(&[b"AUTH", &key.user, password])),
        );
        setup.extend(key.resp3.then(|| encode::to_vec(&[b"HELLO", b"3"])));
        setup.extend((key.db != 0).then(|| encode::to_vec(&[b"SELECT", db.as_bytes()])));
        setup.push(login::CHECK.to_vec());
        let lane = self.open(Owner::Lane);
        self.upstreams[lane].setup = setup.len();
        self.write_upstream(lane, &setup.concat());
        self.lanes.insert(key, lane);
        lane
    }

    pub(super) fn lane_setup_reply(
        &mut self,
        lane: UpstreamId,
        reply: Reply,
    ) -> Result<(), String> {
        let is_check = self.upstreams[lane].setup == 1;
        if let Some(error) = reply
            .error()
            .filter(|_| !(is_check && login::shows_login(reply)))
        {
            // The rest of such an error may quote a password.
            let code = error.split(|&byte| byte == b' ').next().unwrap_or_default();
            return Err(format!(
                "its login was answered with {}",
                code.escape_ascii()
            ));
        }
        self.upstreams[lane].setup -= 1;
        self.opened(lane);
        Ok(())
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
        {
            return self.own_route(id);
        }
        let lane = client.lane.unwrap_or_else(|| self.lane(id));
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
        self.clients[id].own_has_state = true;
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
        if !upstream.is_ready() {
            if std::mem::replace(&mut client.wait, Wait::Connection) != Wait::Connection {
                upstream.waiters.push(id);
            }
            return None;
        }
        Some(route)
    }

    /// Keeps the backend's idle timeout from closing the own connection of a client busy elsewhere.
    #[inline]
    fn keep_own_alive(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        if let Some(own) = client.own
            && self.now - client.own_used > KEEPALIVE
        {
            client.own_used = self.now;
            self.write_upstream(own, SIGN_OF_LIFE);
        }
    }

    /// Closes lanes that no client uses, and keeps alive the connections that must not time out.
    pub(super) fn tend_connections(&mut self) {
        let mut used = hashbrown::HashSet::new();
        let mut waiting = Vec::new();
        for (id, client) in &self.clients {
            used.extend(client.lane.into_iter().chain(client.wrote_on));
            let waits_elsewhere = client.in_flight > 0 && Some(client.route) != client.own;
            if waits_elsewhere
                || client.parked.is_some()
                || client.wait != Wait::Nothing
                || client.output.is_held()
            {
                waiting.push(id);
            }
        }
        waiting.into_iter().for_each(|id| self.keep_own_alive(id));
        let is_idle_lane = |upstream: &Upstream| {
            matches!(upstream.owner, Owner::Lane) && upstream.ops.is_empty() && upstream.is_ready()
        };
        let idle: Vec<_> = self
            .upstreams
            .iter()
            .filter(|(_, upstream)| is_idle_lane(upstream))
            .map(|(id, _)| id)
            .collect();
        for lane in idle {
            if used.contains(&lane) {
                self.write_upstream(lane, SIGN_OF_LIFE);
            } else {
                self.forget_lane(lane);
                self.upstreams.remove(lane);
            }
        }
    }

    /// Sends no client down this lane again.
    pub(super) fn forget_lane(&mut self, lane: UpstreamId) {
        self.lanes.retain(|_, id| *id != lane);
        for (_, client) in &mut self.clients {
            client.lane.take_if(|id| *id == lane);
        }
    }

    /// A connection that has only checked a login becomes the lane, or else is closed.
    pub(super) fn retire_if_spare(&mut self, own: UpstreamId) {
        let Owner::Client(id) = self.upstreams[own].owner else {
            return;
        };
        let client = &mut self.clients[id];
        if client.own_has_state
            || client.session.needs_own()
            || !self.upstreams[own].ops.is_empty()
            || !self.upstreams[own].waiters.is_empty()
        {
            return;
        }
        client.own = None;
        if self.lanes.contains_key(&client.session.key) {
            self.upstreams.remove(own);
        } else {
            self.upstreams[own].owner = Owner::Lane;
            self.lanes.insert(client.session.key.clone(), own);
            client.lane = Some(own);
        }
    }

    /// Closes the client's own connection, unless a write there still has to be committed.
    pub(super) fn close_own(&mut self, id: ClientId) {
        if let Some(own) = self.clients[id].own
            && self.upstreams[own].ops.iter().all(|op| op.grant.is_none())
        {
            self.drop_upstream(own);
        }
    }

    /// Nothing that was in flight is sent again: its clients are closed, as they would have been.
    pub(super) fn lose(&mut self, id: UpstreamId, cause: &str) {
        let was_ready = self.upstreams[id].is_ready();
        let clients: Vec<_> = match self.upstreams[id].owner {
            Owner::Client(client) => {
                if !was_ready {
                    self.count_rejection("backend_down");
                    let error = format!("ERR aofmirror cannot connect to its backend: {cause}");
                    self.clients[client].output.push(&local::error(&error));
                    self.mirror.look_at_backend();
                }
                vec![client]
            }
            Owner::Lane => {
                tracing::debug!("a lane has closed: {cause}");
                self.mirror.look_at_backend();
                self.leave_lane(id, was_ready)
            }
        };
        self.resume_waiters(id);
        self.drop_upstream(id);
        clients
            .into_iter()
            .for_each(|client| self.begin_closing(client));
    }

    /// Returns the clients that end with the lane. An idle one shares the fate of its own
    /// connection, if it has one.
    fn leave_lane(&mut self, lane: UpstreamId, was_ready: bool) -> Vec<ClientId> {
        let mut ended = Vec::new();
        for (id, client) in &mut self.clients {
            client.wrote_on.take_if(|id| *id == lane);
            let is_member = client.lane == Some(lane);
            if is_member && !was_ready {
                client.no_lane_until = Some(self.now + LANE_RETRY);
            } else if (client.in_flight > 0 && client.route == lane)
                || (is_member && client.own.is_none())
            {
                ended.push(id);
            }
        }
        self.forget_lane(lane);
        ended
    }

    fn drop_upstream(&mut self, id: UpstreamId) {
        let upstream = self.upstreams.remove(id);
        if let Owner::Client(client) = upstream.owner {
            self.clients[client].own = None;
        }
        for op in upstream.ops {
            if let Task::LoginCheck { opened: true } = op.task {
                self.free_login_slot();
            }
            self.abandon(op);
        }
    }
}
