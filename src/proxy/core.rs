//! The three parts that a driver steps together.

use std::time::Instant;

use super::events::{Action, Proxy};
use crate::control::Control;
use crate::mirror::{Now, SharedMirror};

/// A driver tells `proxy` and `control` what has happened on their sockets, calls
/// [`Core::advance`], carries out their actions, and has the mirror's log written.
pub struct Core {
    pub proxy: Proxy,
    pub control: Control,
    pub mirror: SharedMirror,
}

impl Core {
    /// One turn. Whatever was received counts as having come by `now`, and whatever is sent as
    /// leaving after it.
    pub fn advance(&mut self, now: Now) {
        self.mirror.with(|mirror| {
            mirror.set_time(now);
            self.proxy.receive(mirror, now.instant);
        });
        self.control.advance();
        self.proxy.dispatch(&mut self.mirror.lock());
    }

    /// Takes in how far the log has come, and lets the replies go that it now has.
    pub fn follow_log(&mut self, now: Now) {
        let mirror = &mut *self.mirror.lock();
        mirror.set_time(now);
        mirror.poll_log(now.instant);
        self.proxy.release_replies(mirror, now.instant);
    }

    pub fn next_client_action(&mut self) -> Option<Action> {
        self.proxy.next_client_action(&mut self.mirror.lock())
    }

    /// When the next turn is due, if no event comes first.
    pub fn deadline(&self) -> Instant {
        let proxy = self.proxy.deadline();
        self.control
            .deadline()
            .map_or(proxy, |control| control.min(proxy))
    }
}
