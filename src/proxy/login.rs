//! Has the backend say who a client is, on connections that carry no client's commands.
//!
//! A lane stays logged in when a password is set or changed, so every client is asked about anew:
//! whether it needs a password when it connects, and whether its password is right when it gives
//! one. A password is used at that moment and never later, when it may have been retired.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::account::Account;
use super::client::Wait;
use super::engine::Engine;
use super::session::Login;
use super::upstream::Owner;
use super::{ClientId, UpstreamId, local};
use crate::resp::{Reply, encode};

/// It needs no permission, so no ACL refuses it and `ACL LOG` does not show it.
const HELLO: &[u8] = b"*2\r\n$5\r\nHELLO\r\n$1\r\n2\r\n";
const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const RESET: &[u8] = b"*1\r\n$5\r\nRESET\r\n";
/// Checking connections that are open at once, where one cannot be used twice.
const MAX_CHECKERS: usize = 16;
/// Logged-in connections of one account that wait to become lanes.
const MAX_SPARES: usize = 4;

const DENIED: &str = "DENIED aofmirror is in protected mode: its backend needs no password, so only local clients are served. \
    Set a password on the backend, or, if this address is closed to strangers, use --protected-mode no";

/// A client, and the number of its identity, since its slot may be given to another meanwhile.
type Asker = (ClientId, u64);

/// The outcome of a check, which holds for one request.
pub enum Verdict {
    Passed,
    /// The backend's own error: it wants a login, or is busy.
    Refused(Vec<u8>),
}

#[derive(Default)]
pub struct Checks {
    /// One check serves all who have asked in this turn of the event loop.
    waiting: Vec<Asker>,
    /// The connection that `RESET` makes as good as new.
    reusable: Option<UpstreamId>,
    open: usize,
    lacks_reset: bool,
    lacks_hello: bool,
}

/// A connection that asks whether a new client needs a password.
#[derive(Default)]
pub struct Checker {
    /// For each reply that is owed, whom it concerns. A `RESET`'s concerns nobody.
    owed: VecDeque<Vec<Asker>>,
    has_answered: bool,
}

impl Checker {
    pub fn is_idle(&self) -> bool {
        self.owed.is_empty()
    }
}

/// A connection that has logged in and done nothing else, so that it can become a lane.
pub struct Spare {
    pub account: Arc<Account>,
    pub since: Instant,
    /// The client whose login it checks, until it has the answer.
    pub checks: Option<Asker>,
}

/// Whether the backend got past its test for a login before it gave this reply.
pub fn shows_login(reply: Reply) -> bool {
    let later_tests = ["NOPERM", "LOADING", "BUSY", "MISCONF", "MASTERDOWN"];
    !reply.is_error() || later_tests.iter().any(|code| reply.is_error_of(code))
}

impl Engine {
    fn ask_for(&mut self, id: ClientId) -> Asker {
        self.clients[id].wait = Wait::Login;
        (id, self.clients[id].identity.id)
    }

    /// Lets a client go on, unless it has left.
    fn answer_for(&mut self, (id, identity): Asker) -> Option<ClientId> {
        let client = self.clients.get(id)?;
        (client.identity.id == identity).then(|| self.resume(id, Wait::Login))?;
        Some(id)
    }

    /// Asks whether a password is needed, as soon as the client's earlier requests are answered.
    pub(super) fn check_for_password(&mut self, id: ClientId) {
        if self.drain(id).is_some() {
            let asker = self.ask_for(id);
            self.checks.waiting.push(asker);
        }
    }

    /// The command that tells whether a connection that has not logged in is let in.
    pub(super) fn password_probe(&self) -> &'static [u8] {
        if self.checks.lacks_hello { PING } else { HELLO }
    }

    pub(super) fn send_checks(&mut self) {
        let checks = &mut self.checks;
        if checks.waiting.is_empty() || (checks.reusable.is_none() && checks.open >= MAX_CHECKERS) {
            return;
        }
        let (askers, used) = (std::mem::take(&mut checks.waiting), checks.reusable);
        checks.open += usize::from(used.is_none());
        let id = used.unwrap_or_else(|| self.open(Owner::Checker(Checker::default())));
        // Before 7.0 an ACL can refuse RESET.
        if self.mirror.lock().backend().server().has_redis(7, 0) && !self.checks.lacks_reset {
            self.checks.reusable = Some(id);
        }
        if let Owner::Checker(checker) = &mut self.upstreams[id].owner {
            checker.owed.extend(used.map(|_| Vec::new()));
            checker.owed.push_back(askers);
        }
        self.write_upstream(id, used.map_or(b"", |_| RESET));
        self.write_upstream(id, self.password_probe());
    }

    /// An error ends the connection.
    pub(super) fn checker_reply(&mut self, id: UpstreamId, reply: Reply) -> Result<(), String> {
        let Owner::Checker(checker) = &mut self.upstreams[id].owner else {
            return Ok(());
        };
        checker.has_answered = true;
        let is_reset = checker.owed.front().is_some_and(Vec::is_empty);
        let is_unknown = reply.is_error_of("ERR unknown command");
        if is_reset && reply.frame() != b"+RESET\r\n" {
            self.checks.lacks_reset = true;
            return Err("it refuses RESET".into());
        }
        if is_unknown && memchr::memmem::find(reply.frame(), b"HELLO").is_some() {
            self.checks.lacks_hello = true;
            return Err("it has no HELLO".into());
        }
        let askers = checker.owed.pop_front();
        for asker in askers.ok_or("it sent a reply that nothing asked for")? {
            if let Some(client) = self.answer_for(asker) {
                self.password_checked(client, reply, is_unknown);
            }
        }
        match self.checks.reusable == Some(id) {
            true => Ok(()),
            false => Err("it has done its one check".into()),
        }
    }

    /// With neither `HELLO` nor `PING` nothing can be learnt, so the backend judges each command.
    fn password_checked(&mut self, id: ClientId, reply: Reply, is_unanswerable: bool) {
        let client = &mut self.clients[id];
        let is_open = shows_login(reply) || is_unanswerable;
        if !is_open && !reply.is_error_of("NOAUTH") {
            // Such as a full backend, which hangs up next.
            client.output.push(reply.frame());
            return self.begin_closing(id);
        }
        if !std::mem::replace(&mut client.admitted, true) && is_open {
            return self.reject(id, "protected_mode", DENIED);
        }
        client.session.pinned |= is_unanswerable;
        match client.session.login {
            Login::Unchecked if is_open => {
                client.session.login = Login::Verified(self.accounts.share(Account::anonymous()))
            }
            Login::Unchecked => {
                client.session.login = Login::Required;
                // A connection that opens while no password is set stays let in for good.
                self.own(id);
            }
            _ if is_open => client.verdict = Some(Verdict::Passed),
            _ => {
                let error = local::error("NOAUTH Authentication required.");
                client.verdict = Some(Verdict::Refused(error));
            }
        }
    }

    pub(super) fn checker_closed(&mut self, id: UpstreamId, checker: Checker, cause: &str) {
        self.checks.open -= 1;
        self.checks.reusable.take_if(|reusable| *reusable == id);
        for asker in checker.owed.into_iter().flatten() {
            if checker.has_answered {
                self.checks.waiting.push(asker);
            } else if let Some(client) = self.answer_for(asker) {
                self.turn_away(client, cause);
            }
        }
    }

    /// Settles a login that the client's own connection has accepted. Its reply waits meanwhile.
    pub(super) fn verify_login(&mut self, id: ClientId) {
        let client = &self.clients[id];
        let Login::Claimed(account) = &client.session.login else {
            return;
        };
        // A lane is worth a connection only if clients share it.
        let wants_spare = self.accounts.is_in_use(account)
            && self.spares.iter().filter(|s| *s.0 == *account).count() < MAX_SPARES;
        let (is_clean, account) = (client.own_is_clean, self.accounts.share(account.clone()));
        if is_clean && !wants_spare {
            self.clients[id].session.login = Login::Verified(account);
            return;
        }
        let password = account.password.as_deref().unwrap_or_default();
        let login = encode::to_vec(&[b"AUTH", &account.user, password]);
        let spare = Spare {
            account: account.clone(),
            since: self.now,
            checks: Some(self.ask_for(id)),
        };
        let spare = self.open(Owner::Spare(spare));
        self.spares.push((account, spare));
        self.write_upstream(spare, &login);
    }

    /// An error ends the connection.
    pub(super) fn spare_reply(&mut self, id: UpstreamId, reply: Reply) -> Result<(), String> {
        let Owner::Spare(spare) = &mut self.upstreams[id].owner else {
            return Ok(());
        };
        let asker = spare.checks.take_if(|_| reply.is_ok());
        let account = spare.account.clone();
        self.login_verified(asker.ok_or("it refused a login")?, account, true);
        Ok(())
    }

    pub(super) fn spare_closed(&mut self, id: UpstreamId, spare: Spare) {
        self.spares.retain(|(_, spare)| *spare != id);
        if let Some(asker) = spare.checks {
            self.login_verified(asker, spare.account, false);
        }
    }

    fn login_verified(&mut self, asker: Asker, account: Arc<Account>, passed: bool) {
        if let Some(id) = self.answer_for(asker) {
            let client = &mut self.clients[id];
            client.session.login = match passed || client.own_is_clean {
                true => Login::Verified(account),
                false => Login::Uncertain,
            };
            self.follow_session(id);
        }
    }
}
