//! Has the backend say who a client is, on connections that carry no client's commands.
//!
//! A lane stays logged in when a password is set or changed, so every client is asked about anew:
//! whether it needs a password when it connects, and whether its password is right when it gives
//! one. A password is used at that moment and never later, when it may have been retired.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotmap::SecondaryMap;

use super::account::{Account, Accounts};
use super::connection::Purpose;
use super::pool::Pool;
use crate::capture::Server;
use crate::resp::{Reply, encode};
use crate::sequencer::{ClientId, ConnectionId};

/// It needs no permission, so no ACL refuses it and `ACL LOG` does not show it.
const HELLO: &[u8] = b"*2\r\n$5\r\nHELLO\r\n$1\r\n2\r\n";
const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const RESET: &[u8] = b"*1\r\n$5\r\nRESET\r\n";
/// Checking connections that are open at once, where one cannot be used twice.
const MAX_CHECKERS: usize = 16;
/// Logged-in connections of one account that wait to become lanes.
const MAX_SPARES: usize = 4;
/// Time for a client that has logged in to choose its database and protocol.
const SPARE_LIFETIME: Duration = Duration::from_secs(1);

/// What a check is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// The client is new, or has sent `RESET`.
    Arrival,
    /// It has no login, and the password may have been lifted.
    Request,
}

/// The backend's word on a client.
pub enum Finding {
    /// No password is needed. `is_sure` unless the backend has no command that tells.
    Open {
        occasion: Occasion,
        is_sure: bool,
    },
    Locked(Occasion),
    /// Whether a fresh connection has accepted its credentials.
    Login(Arc<Account>, bool),
    /// The backend's error, as when it is full.
    TurnedAway(Vec<u8>),
    Unreachable(String),
}

/// A connection that asks whether a password is needed.
#[derive(Default)]
struct Checker {
    /// For each reply that is owed, whom it concerns. A `RESET`'s concerns nobody.
    owed: VecDeque<Vec<(ClientId, Occasion)>>,
    has_answered: bool,
}

/// A connection that has been let in and has done nothing else, so that it can become a lane.
struct Spare {
    connection: ConnectionId,
    account: Arc<Account>,
    since: Instant,
    /// The client that waits to hear whether it was let in.
    asker: Option<ClientId>,
}

#[derive(Default)]
pub struct Logins {
    pub accounts: Accounts,
    /// One check serves all who have asked in this turn of the event loop.
    waiting: Vec<(ClientId, Occasion)>,
    checkers: SecondaryMap<ConnectionId, Checker>,
    /// The checker that `RESET` makes as good as new.
    reusable: Option<ConnectionId>,
    lacks_reset: bool,
    lacks_hello: bool,
    spares: Vec<Spare>,
    findings: VecDeque<(ClientId, Finding)>,
}

/// Whether the backend got past its test for a login before it gave this reply.
fn shows_login(reply: Reply) -> bool {
    let later_tests = ["NOPERM", "LOADING", "BUSY", "MISCONF", "MASTERDOWN"];
    !reply.is_error() || later_tests.iter().any(|code| reply.is_error_of(code))
}

impl Logins {
    pub fn ask(&mut self, client: ClientId, occasion: Occasion) {
        self.waiting.push((client, occasion));
    }

    pub fn next_finding(&mut self) -> Option<(ClientId, Finding)> {
        self.findings.pop_front()
    }

    /// The command that tells whether a connection that has not logged in is let in.
    fn probe(&self) -> &'static [u8] {
        if self.lacks_hello { PING } else { HELLO }
    }

    #[inline]
    pub fn send_checks(&mut self, pool: &mut Pool, server: Server, now: Instant) {
        let used = self.reusable;
        if self.waiting.is_empty() || (used.is_none() && self.checkers.len() >= MAX_CHECKERS) {
            return;
        }
        let id = used.unwrap_or_else(|| pool.open(Purpose::Checker, now));
        // Before 7.0 an ACL can refuse RESET.
        self.reusable = (server.has_redis(7, 0) && !self.lacks_reset).then_some(id);
        if let Some(checker) = self.checkers.entry(id).map(|entry| entry.or_default()) {
            checker.owed.extend(used.map(|_| Vec::new()));
            checker.owed.push_back(std::mem::take(&mut self.waiting));
        }
        let outbox = pool.writer(id, now);
        outbox.push(used.map_or(b"", |_| RESET));
        outbox.push(self.probe());
    }

    /// Whether a login is worth a second connection: a lane is, only if clients share it.
    pub fn wants_spare(&self, account: &Account) -> bool {
        let spares = self
            .spares
            .iter()
            .filter(|spare| *spare.account == *account);
        self.accounts.is_in_use(account) && spares.count() < MAX_SPARES
    }

    /// Tries credentials on a fresh connection, which then waits to become a lane.
    pub fn open_spare(
        &mut self,
        pool: &mut Pool,
        account: Arc<Account>,
        asker: ClientId,
        now: Instant,
    ) {
        let connection = pool.open(Purpose::Spare, now);
        let outbox = pool.writer(connection, now);
        match &account.password {
            Some(password) => encode::command(outbox.tail(), &[b"AUTH", &account.user, password]),
            None => outbox.push(self.probe()),
        }
        self.spares.push(Spare {
            connection,
            account,
            since: now,
            asker: Some(asker),
        });
    }

    /// A spare of this account: `Ok` if it is ready to be taken, `Err` if it is being let in.
    pub fn take_spare(&mut self, account: &Account) -> Option<Result<ConnectionId, ConnectionId>> {
        let spares = self
            .spares
            .iter()
            .enumerate()
            .filter(|(_, spare)| *spare.account == *account);
        let (at, spare) = spares.min_by_key(|(_, spare)| spare.asker.is_some())?;
        Some(match spare.asker {
            Some(_) => Err(spare.connection),
            None => Ok(self.spares.swap_remove(at).connection),
        })
    }

    /// Takes a frame from a checker or a spare. An error ends that connection.
    pub fn reply(&mut self, id: ConnectionId, reply: Reply) -> Result<(), &'static str> {
        if let Some(spare) = self.spares.iter_mut().find(|spare| spare.connection == id) {
            let is_in = reply.is_ok() || (spare.account.password.is_none() && shows_login(reply));
            let asker = spare.asker.take_if(|_| is_in).ok_or("it refused a login")?;
            if spare.account.password.is_some() {
                (self.findings).push_back((asker, Finding::Login(spare.account.clone(), true)));
            }
            return Ok(());
        }
        let checker = self.checkers.get_mut(id).ok_or("it has no purpose")?;
        checker.has_answered = true;
        let is_unknown = reply.is_error_of("ERR unknown command");
        if checker.owed.front().is_some_and(Vec::is_empty) && reply.frame() != b"+RESET\r\n" {
            self.lacks_reset = true;
            return Err("it refuses RESET");
        }
        if is_unknown && memchr::memmem::find(reply.frame(), b"HELLO").is_some() {
            self.lacks_hello = true;
            return Err("it has no HELLO");
        }
        let askers = checker.owed.pop_front();
        for (client, occasion) in askers.ok_or("it sent a reply that nothing asked for")? {
            let is_sure = !is_unknown;
            let finding = match reply {
                _ if shows_login(reply) || is_unknown => Finding::Open { occasion, is_sure },
                _ if reply.is_error_of("NOAUTH") => Finding::Locked(occasion),
                _ => Finding::TurnedAway(reply.frame().into()),
            };
            self.findings.push_back((client, finding));
        }
        match self.reusable == Some(id) || !checker.owed.is_empty() {
            true => Ok(()),
            false => Err("it has done its one check"),
        }
    }

    /// For a checker or a spare that has closed.
    pub fn closed(&mut self, id: ConnectionId, cause: &str) {
        self.reusable.take_if(|reusable| *reusable == id);
        for spare in self.spares.extract_if(.., |spare| spare.connection == id) {
            let asker = spare.asker.filter(|_| spare.account.password.is_some());
            (self.findings).extend(asker.map(|id| (id, Finding::Login(spare.account, false))));
        }
        let Some(checker) = self.checkers.remove(id) else {
            return;
        };
        for (client, occasion) in checker.owed.into_iter().flatten() {
            match checker.has_answered {
                true => self.waiting.push((client, occasion)),
                false => (self.findings).push_back((client, Finding::Unreachable(cause.into()))),
            }
        }
    }

    /// The idle checkers and spares, each with whether it is worth keeping. `lacks_lane` is asked
    /// about the accounts of old spares.
    pub fn idle_connections(
        &self,
        mut lacks_lane: impl FnMut(&Arc<Account>) -> bool,
        now: Instant,
    ) -> Vec<(ConnectionId, bool)> {
        let checkers = self
            .checkers
            .iter()
            .filter(|(_, checker)| checker.owed.is_empty());
        let spares = self.spares.iter().filter(|spare| spare.asker.is_none());
        let judge = |spare: &Spare| {
            let is_young = now - spare.since < SPARE_LIFETIME;
            (spare.connection, is_young || lacks_lane(&spare.account))
        };
        checkers
            .map(|(id, _)| (id, false))
            .chain(spares.map(judge))
            .collect()
    }
}
