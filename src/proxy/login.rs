//! Has the backend say whether a client may run commands, before the client joins a lane.
//!
//! A lane stays logged in when a password is set or changed, so every client is asked about anew,
//! with a `PING` on a connection of its own.

use super::ClientId;
use super::client::Wait;
use super::engine::Engine;
use super::op::Task;
use crate::resp::Reply;

pub const CHECK: &[u8] = b"*1\r\n$4\r\nPING\r\n";

/// Connections opened at once for checks, so that a crowd of new clients does not double the
/// descriptors in use here, or fill the backend's `maxclients`.
const MAX_OPENING: usize = 64;

const DENIED: &str = "DENIED aofmirror is in protected mode: its backend needs no password, so only local clients are served. \
    Set a password on the backend, or, if this address is closed to strangers, use --protected-mode no";

/// The outcome of a check, which holds for one request.
pub enum Verdict {
    Passed,
    /// The backend's own error: it wants a login, or is busy.
    Refused(Vec<u8>),
}

/// Whether the backend got past its test for a login before it gave this reply.
pub fn shows_login(reply: Reply) -> bool {
    let later_tests = ["NOPERM", "LOADING", "BUSY", "MISCONF", "MASTERDOWN"];
    !reply.is_error() || later_tests.iter().any(|code| reply.is_error_of(code))
}

impl Engine {
    /// Sends the check as soon as the client's earlier requests are answered.
    pub(super) fn check_login(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        let opened = client.own.is_none();
        if client.in_flight > 0 {
            client.barrier = true;
        } else if opened && self.logins_opening >= MAX_OPENING {
            client.wait = Wait::LoginSlot;
            self.login_queue.push_back(id);
        } else {
            self.logins_opening += usize::from(opened);
            let own = self.own(id);
            self.ask(id, own, CHECK, 1, Task::LoginCheck { opened });
        }
    }

    pub(super) fn free_login_slot(&mut self) {
        self.logins_opening -= 1;
    }

    /// Gives free slots to the clients that have waited longest.
    pub(super) fn fill_login_slots(&mut self) {
        for _ in self.logins_opening..MAX_OPENING {
            let Some(id) = self.login_queue.pop_front() else {
                return;
            };
            self.resume(id, Wait::LoginSlot);
        }
    }

    pub(super) fn login_checked(&mut self, id: ClientId, reply: Reply) {
        let client = &mut self.clients[id];
        // With PING renamed away nothing can be learnt, so the backend judges each command.
        let is_unanswerable = reply.is_error_of("ERR unknown command");
        let logged_in = shows_login(reply) || is_unanswerable;
        client.session.pinned |= is_unanswerable;
        client.session.logged_in = logged_in;
        if !logged_in && !reply.is_error_of("NOAUTH") {
            // Such as a full backend, which hangs up next.
            client.output.push(reply.frame());
            return self.begin_closing(id);
        }
        if !std::mem::replace(&mut client.admitted, true) {
            if logged_in {
                self.reject(id, "protected_mode", DENIED);
            }
            return;
        }
        let passed = logged_in && !reply.is_error_of("BUSY");
        client.verdict = Some(if passed {
            Verdict::Passed
        } else {
            Verdict::Refused(reply.frame().into())
        });
    }
}
