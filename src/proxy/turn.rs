//! The write turn: at most one backend connection has writes in flight, so the order of their
//! replies is the order in which they ran.

use std::collections::VecDeque;

use super::client::Wait;
use super::engine::Engine;
use super::op::{Call, Grant, Role};
use super::{ClientId, UpstreamId};
use crate::resp::{Kind, split};

#[derive(Default)]
pub struct Turn {
    pub holder: UpstreamId,
    pub in_flight: usize,
    /// No write may follow the last one until it is answered.
    pub closed: bool,
    /// Clients in arrival order, and the connection that each would write on.
    queue: VecDeque<(ClientId, UpstreamId)>,
    /// The connection whose waiting clients are being let through.
    granting: Option<UpstreamId>,
}

/// What a write or a transaction asks of the turn.
#[derive(Debug, Clone, Copy, Default)]
pub struct Needs {
    /// Its keys are read back next, before a later write can hide what it did.
    pub read_back: bool,
    /// It may write keys that only the backend can name.
    pub watch: bool,
    /// It may serve a blocked client, which comes before any later command.
    pub wakes: bool,
}

impl Engine {
    #[inline]
    pub(super) fn add_needs(&self, needs: &mut Needs, db: u32, call: &Call) {
        match call.role {
            Role::Write(cmd) => needs.read_back |= cmd.kind() == Kind::ReadBack,
            Role::Unwrapped {
                likely_to_run: true,
                ..
            } => (needs.read_back, needs.watch) = (true, true),
            Role::Unknown | Role::Unlisted { .. } => {
                needs.read_back = true;
                needs.watch |= !self.mirror.lock().backend().names_keys();
            }
            _ => {}
        }
        if !self.blocked.is_empty()
            && let Some(cmd) = call.role.cmd()
        {
            needs.wakes |= self.blocked.may_be_served_by(db, cmd, &split(&call.frame));
        }
    }

    /// Counts a write that the client is about to send, or else queues the client.
    #[inline]
    pub(super) fn take_turn(
        &mut self,
        id: ClientId,
        route: UpstreamId,
        needs: Needs,
    ) -> Option<Grant> {
        let turn = &self.turn;
        let is_next = turn.granting == Some(route) || turn.queue.is_empty();
        let is_free = turn.in_flight == 0 || (turn.holder == route && !turn.closed && !needs.watch);
        if !is_next || !is_free || self.mirror.lock().wants_quiet() || self.blocked.has_news() {
            self.wait_for_turn(id, route);
            return None;
        }
        let Some(watched) = (if needs.watch {
            self.mirror.lock().watch_next_call()
        } else {
            Some(false)
        }) else {
            self.clients[id].wait = Wait::Turn;
            self.turn.queue.push_front((id, route));
            return None;
        };
        self.count_write(id, route);
        self.turn.closed = needs.read_back || needs.wakes;
        if needs.wakes {
            // Even its reads must see what the blocked client has taken.
            self.wait_for_turn(id, route);
        }
        Some(Grant { watched })
    }

    #[inline]
    pub(super) fn count_write(&mut self, id: ClientId, route: UpstreamId) {
        self.turn.holder = route;
        self.turn.in_flight += 1;
        let client = &mut self.clients[id];
        client.wrote_on = (client.own != Some(route)).then_some(route);
    }

    fn wait_for_turn(&mut self, id: ClientId, route: UpstreamId) {
        self.clients[id].wait = Wait::Turn;
        self.turn.queue.push_back((id, route));
    }

    /// Has every waiting client try again, because its write may now be refused at once.
    pub(super) fn dismiss_turn_queue(&mut self) {
        for (id, _) in std::mem::take(&mut self.turn.queue) {
            self.resume(id, Wait::Turn);
        }
    }

    /// Hands on the turn if it is free: to read-backs, then blocked clients, then the rest.
    pub(super) fn pass_turn(&mut self) {
        while self.turn.in_flight == 0 {
            self.turn.closed = false;
            self.mirror.lock().is_quiet();
            if self.mirror.lock().wants_quiet() || self.wake_blocked() {
                break;
            }
            let Some(&(_, route)) = self.turn.queue.front() else {
                break;
            };
            self.grant(route);
        }
        self.mirror
            .lock()
            .set_writers_wait(!self.turn.queue.is_empty());
    }

    /// Lets all who wait for one connection write, so that they share a round trip.
    fn grant(&mut self, route: UpstreamId) {
        self.turn.granting = Some(route);
        let mut others = Vec::new();
        for _ in 0..self.turn.queue.len() {
            if self.turn.closed || self.mirror.lock().wants_quiet() {
                break;
            }
            match self.turn.queue.pop_front() {
                Some((id, wanted)) if wanted == route => {
                    if let Some(client) = self
                        .clients
                        .get_mut(id)
                        .filter(|client| client.wait == Wait::Turn)
                    {
                        client.wait = Wait::Nothing;
                        self.run(id);
                    }
                }
                other => others.extend(other),
            }
        }
        others
            .into_iter()
            .rev()
            .for_each(|entry| self.turn.queue.push_front(entry));
        self.turn.granting = None;
    }
}
