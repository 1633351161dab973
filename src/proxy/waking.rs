//! Chooses which blocked clients to try again.

use super::engine::Engine;
use super::op::Grant;
use super::{ClientId, UpstreamId};
use crate::mirror::Awaited;

impl Engine {
    fn awaited_by(&self, (id, index): (ClientId, usize)) -> Option<&Awaited> {
        self.clients[id].parked.as_ref()?.keys.get(index)
    }

    /// Has the backend asked about one part in `parts` of the awaited keys.
    pub(super) fn poll_blocked(&mut self, part: u64, parts: u64) {
        let waiters = self.blocked.first_waiters(part, parts);
        let keys = waiters
            .filter_map(|(_, waiter)| self.awaited_by(waiter).cloned())
            .collect();
        self.mirror.lock().poll(keys);
    }

    /// With the turn free: sends tries for the clients that can now be served, first come first.
    /// Returns whether it sent any.
    pub(super) fn wake_blocked(&mut self) -> bool {
        let mut route = None;
        while let Some((key, insist)) = self.blocked.first_news() {
            if self.refusal().is_none() && !self.wake_key(key, insist, &mut route) {
                break;
            }
            self.blocked.pop_news();
        }
        self.turn.closed = route.is_some();
        route.is_some()
    }

    /// Returns false if the next in line needs another connection than `route`, and must wait for it.
    fn wake_key(&mut self, key: u64, insist: bool, route: &mut Option<UpstreamId>) -> bool {
        let mut from = (key, 0, 0);
        // The line that is being served, and how many more of it can be.
        let mut line = (None, 0);
        while let Some(((_, want, place), waiter @ (id, _))) = self.blocked.next_waiter(from) {
            if line.0 != Some(want) {
                let available = self
                    .awaited_by(waiter)
                    .and_then(|awaited| awaited.available(self.mirror.lock().shadow()));
                line = (Some(want), available.unwrap_or(0).max(insist.into()));
            }
            if line.1 == 0 {
                let Some(next_line) = want.checked_add(1) else {
                    break;
                };
                from = (key, next_line, 0);
                continue;
            }
            from = (key, want, place + 1);
            let idle = self.clients[id]
                .parked
                .as_ref()
                .filter(|parked| parked.attempt.is_none());
            let Some(wanted) = idle
                .map(|parked| parked.call.frame.len())
                .and_then(|bytes| self.data_route(id, bytes))
            else {
                continue;
            };
            if *route.get_or_insert(wanted) != wanted {
                return false;
            }
            self.count_write(id, wanted);
            self.send_attempt(id, wanted, Grant { watched: false }, false);
            line.1 -= 1;
        }
        true
    }
}
