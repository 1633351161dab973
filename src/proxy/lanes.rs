//! Opens, keeps and closes the connections that clients share.

use std::time::Duration;

use hashbrown::{HashMap, HashSet};

use super::client::Wait;
use super::engine::Engine;
use super::op::Task;
use super::routes::SIGN_OF_LIFE;
use super::session::Login;
use super::upstream::Owner;
use super::{ClientId, UpstreamId, login};
use crate::resp::{Reply, encode};

const LANE_RETRY: Duration = Duration::from_secs(5);
/// Time for a client that has logged in to choose its database and protocol.
const SPARE_LIFETIME: Duration = Duration::from_secs(1);

impl Engine {
    /// The client's lane, unless opening it would mean using its password again.
    pub(super) fn lane(&mut self, id: ClientId) -> Option<UpstreamId> {
        let key = self.clients[id].session.lane_key()?;
        if let Some(&lane) = self.lanes.get(&key) {
            return Some(lane);
        }
        let mut setup = Vec::new();
        let lane = if key.account.password.is_some() {
            let is_ready = |id: UpstreamId| matches!(&self.upstreams[id].owner, Owner::Spare(spare) if spare.checks.is_none());
            let mut spares = self.spares.iter();
            let at = spares.position(|(account, id)| *account == key.account && is_ready(*id))?;
            self.spares.swap_remove(at).1
        } else {
            setup.push(self.password_probe().to_vec());
            self.open(Owner::Lane)
        };
        let db = key.db.to_string();
        setup.extend(key.resp3.then(|| encode::to_vec(&[b"HELLO", b"3"])));
        setup.extend((key.db != 0).then(|| encode::to_vec(&[b"SELECT", db.as_bytes()])));
        (self.upstreams[lane].owner, self.upstreams[lane].setup) = (Owner::Lane, setup.len());
        self.write_upstream(lane, &setup.concat());
        self.lanes.insert(key, lane);
        Some(lane)
    }

    pub(super) fn lane_setup_reply(
        &mut self,
        lane: UpstreamId,
        reply: Reply,
    ) -> Result<(), String> {
        // Where the probe is PING, these say no more than that it got past the login.
        let is_probe = !self.upstreams[lane].has_replied && self.is_anonymous_lane(lane);
        if reply.is_error() && !(is_probe && login::shows_login(reply)) {
            return Err(format!("its setup was answered with {reply:?}"));
        }
        self.upstreams[lane].has_replied = true;
        self.upstreams[lane].setup -= 1;
        self.opened(lane);
        Ok(())
    }

    fn is_anonymous_lane(&self, lane: UpstreamId) -> bool {
        (self.lanes.iter()).any(|(key, id)| *id == lane && key.account.password.is_none())
    }

    /// Closes the shared connections that no client needs, and keeps the others from timing out.
    pub(super) fn tend_connections(&mut self) {
        let (mut used, mut lacks_lane, mut waiting) = (HashSet::new(), HashSet::new(), Vec::new());
        for (id, client) in &self.clients {
            used.extend(client.lane.into_iter().chain(client.wrote_on));
            if let (Login::Verified(account), None) = (&client.session.login, client.lane) {
                lacks_lane.insert(account.clone());
            }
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
        for key in self.lanes.keys() {
            lacks_lane.remove(&key.account);
        }
        let mut idle = Vec::new();
        for (id, upstream) in self.upstreams.iter().filter(|(_, u)| u.is_ready()) {
            let is_needed = match &upstream.owner {
                Owner::Lane if upstream.ops.is_empty() => used.contains(&id),
                Owner::Checker(checker) if checker.is_idle() => false,
                Owner::Spare(spare) if spare.checks.is_none() => {
                    self.now - spare.since < SPARE_LIFETIME || lacks_lane.remove(&spare.account)
                }
                _ => continue,
            };
            idle.push((id, is_needed));
        }
        for (id, is_needed) in idle {
            if is_needed {
                self.write_upstream(id, SIGN_OF_LIFE);
            } else {
                self.forget_lane(id);
                self.drop_upstream(id, "");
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

    /// Returns the clients that end with the lane.
    ///
    /// A lane that closes while idle was killed or timed out, which its clients would have been
    /// too. One that closes under load may have been too much for the backend's limits on a
    /// client, so its reads are tried again apart, where each meets those limits alone.
    pub(super) fn leave_lane(&mut self, lane: UpstreamId, was_ready: bool) -> Vec<ClientId> {
        let mut reads: HashMap<ClientId, Vec<_>> = HashMap::new();
        for op in &self.upstreams[lane].ops {
            let frames = reads.entry(op.client).or_default();
            if let (Task::Read(frame), false) = (&op.task, op.muted) {
                frames.push(frame.clone());
            }
        }
        let mut ended = Vec::new();
        for (id, client) in &mut self.clients {
            client.wrote_on.take_if(|id| *id == lane);
            let is_member = client.lane == Some(lane);
            match reads.get(&id) {
                None if is_member && !was_ready => {}
                Some(frames) if frames.len() == client.in_flight && !client.muted => {
                    client.put_back(frames)
                }
                None if !is_member || client.own.is_some() || !reads.is_empty() => continue,
                _ => ended.push(id),
            }
            client.no_lane_until = Some(self.now + LANE_RETRY);
        }
        reads.into_keys().for_each(|id| self.make_runnable(id));
        self.forget_lane(lane);
        ended
    }
}
