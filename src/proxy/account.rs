//! The credentials that clients are logged in with.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};

use crate::aof;

pub const DEFAULT_USER: &[u8] = b"default";
/// After this long the proxy tries again, in case the user was given the command.
const REFUSAL_MEMORY: Duration = Duration::from_secs(3600);

/// A user and the password that was given for it. It has no `Debug`, so it cannot be printed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Account {
    pub user: Vec<u8>,
    /// `None` for a client that never logged in, on a backend that asks for no password.
    pub password: Option<Vec<u8>>,
}

impl Account {
    pub fn anonymous() -> Self {
        Self {
            user: DEFAULT_USER.into(),
            password: None,
        }
    }

    pub fn new(user: &[u8], password: &[u8]) -> Self {
        Self {
            user: user.into(),
            password: Some(password.into()),
        }
    }
}

/// A command that the proxy adds to a client's own, and that an ACL may refuse.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extra {
    Multi,
    ScriptExists,
    ScriptLoad,
    XLen,
}

#[derive(Default)]
pub struct Accounts {
    in_use: HashSet<Arc<Account>>,
    /// Each refusal is an entry in the backend's `ACL LOG`, so none is asked for twice.
    refusals: HashMap<Vec<u8>, [Option<Instant>; 4]>,
    identities: u64,
}

impl Accounts {
    /// A new name for a client in the log. `user` is `None` if it is uncertain.
    pub fn identity(&mut self, addr: String, user: Option<&[u8]>, name: &[u8]) -> Arc<aof::Client> {
        self.identities += 1;
        Arc::new(aof::Client {
            id: self.identities,
            addr,
            name: name.into(),
            user: user.unwrap_or_default().into(),
            is_user_uncertain: user.is_none(),
        })
    }

    /// The one copy of these credentials.
    pub fn share(&mut self, account: Account) -> Arc<Account> {
        self.in_use.get_or_insert(Arc::new(account)).clone()
    }

    /// Whether a client or a connection is logged in with these credentials.
    pub fn is_in_use(&self, account: &Account) -> bool {
        let shared = self.in_use.get(account);
        shared.is_some_and(|shared| Arc::strong_count(shared) > 1)
    }

    pub fn note_refusal(&mut self, user: &[u8], extra: Extra, now: Instant) {
        self.refusals.entry_ref(user).or_default()[extra as usize] = Some(now);
    }

    pub fn was_refused(&self, user: &[u8], extra: Extra) -> bool {
        !self.refusals.is_empty()
            && (self.refusals.get(user)).is_some_and(|refusals| refusals[extra as usize].is_some())
    }

    /// Drops the passwords that nobody uses, and old refusals.
    pub fn tidy(&mut self, now: Instant) {
        self.in_use.retain(|account| Arc::strong_count(account) > 1);
        self.refusals.retain(|_, refusals| {
            for refusal in refusals.iter_mut() {
                refusal.take_if(|at| now - *at > REFUSAL_MEMORY);
            }
            refusals.iter().any(Option::is_some)
        });
    }
}
