//! What the proxy must know of a client's connection state.
//!
//! The state itself lives on the client's own backend connection. This copy changes only when the
//! backend has said yes.

use std::sync::Arc;

use super::account::{Account, DEFAULT_USER};
use super::hello;
use super::op::Call;
use super::pubsub::Subscriptions;
use crate::capture::Server;
use crate::resp::{Cmd, Reply, is, parse_db};

/// Who a client is.
#[derive(Default)]
pub enum Login {
    /// It is new, or has sent `RESET`.
    #[default]
    Unchecked,
    /// The backend has been asked whether it needs a password.
    Checking,
    /// The backend wants a password that it has not given.
    Required,
    /// Its own connection has accepted these credentials, and another has yet to.
    Claimed(Account),
    /// Accepted on a connection that had carried nothing else of any client's.
    Verified(Arc<Account>),
    /// Only the backend knows, so it stays on its own connection.
    Uncertain,
}

impl Login {
    /// The user that the client's commands run as, if that is known.
    pub fn user(&self) -> Option<&[u8]> {
        match self {
            Login::Unchecked | Login::Checking | Login::Required => Some(DEFAULT_USER),
            Login::Verified(account) => Some(&account.user),
            Login::Claimed(_) | Login::Uncertain => None,
        }
    }
}

/// Clients that agree on all of this can share a lane. The password is part of it, so a lane
/// carries only those who gave what it was opened with. The database is, so that a lane never
/// depends on a `SELECT` that an ACL could refuse.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct LaneKey {
    pub account: Arc<Account>,
    pub resp3: bool,
    pub db: u32,
}

/// A transaction that is being queued on the client's own connection.
#[derive(Default)]
pub struct Queued {
    pub calls: Vec<Call>,
    pub bytes: usize,
    /// Scripts that it loads, and that its later calls may therefore run.
    pub loaded: Vec<[u8; 40]>,
}

#[derive(Default)]
pub struct Session {
    pub login: Login,
    pub resp3: bool,
    pub db: u32,
    pub name: Vec<u8>,
    pub multi: Option<Queued>,
    pub subscriptions: Subscriptions,
    pub monitoring: bool,
    pub tracking: bool,
    pub watching: bool,
    /// `ASKING` or `CLIENT CACHING` has set a flag that the next command on the connection uses up.
    pub has_prefix: bool,
    pub replies_off: bool,
    pub skip_reply: bool,
    /// The backend has accepted a `CLIENT REPLY` under this login.
    pub may_set_reply_mode: bool,
    /// A mode is set that changes how data commands behave.
    pub pinned: bool,
}

impl Session {
    #[inline]
    pub fn is_logged_in(&self) -> bool {
        !matches!(
            self.login,
            Login::Unchecked | Login::Checking | Login::Required
        )
    }

    /// Whether even data commands must use the client's own connection.
    #[inline]
    pub fn needs_own(&self) -> bool {
        !matches!(self.login, Login::Verified(_))
            || self.pinned
            || self.watching
            || self.has_prefix
            || self.multi.is_some()
            || self.gets_pushes()
    }

    /// Whether the backend may send frames that no request has asked for.
    #[inline]
    pub fn gets_pushes(&self) -> bool {
        self.monitoring || self.tracking || self.subscriptions.any()
    }

    pub fn lane_key(&self) -> Option<LaneKey> {
        let Login::Verified(account) = &self.login else {
            return None;
        };
        Some(LaneKey {
            account: account.clone(),
            resp3: self.resp3,
            db: self.db,
        })
    }

    /// Follows a command that the backend has run on the client's own connection.
    pub fn observe(&mut self, cmd: Cmd, args: &[&[u8]], reply: Reply, server: Server) {
        match (cmd, &args[1..]) {
            (Cmd::Hello, [_, ..]) => self.hello(args, reply, server),
            _ if reply.is_error() => {}
            (Cmd::Auth, [password]) => self.claim(Account::new(DEFAULT_USER, password)),
            (Cmd::Auth, [user, password]) => self.claim(Account::new(user, password)),
            (Cmd::Select, [db]) => self.db = parse_db(db).unwrap_or(self.db),
            (Cmd::Client, [sub, rest @ ..]) => self.client(sub, rest),
            (Cmd::Reset, _) => *self = Self::default(),
            (Cmd::Multi, _) => self.multi = Some(Queued::default()),
            (Cmd::Discard, _) => self.end_transaction(),
            (Cmd::Watch, _) => self.watching = true,
            (Cmd::Unwatch, _) => self.watching = false,
            (Cmd::Asking, _) => self.has_prefix = true,
            (Cmd::Monitor, _) => self.monitoring = true,
            (Cmd::ReadOnly, _) => self.pinned = true,
            _ => {}
        }
    }

    /// Follows a command that the backend knows under a name of the operator's choosing, and
    /// that the proxy cannot look up.
    pub fn observe_renamed(&mut self, args: &[&[u8]], reply: Reply) {
        // Whatever it did to the connection must hold for the client's later commands too.
        self.pinned |= !reply.is_error();
        let may_be_auth = reply.is_ok() && matches!(args.len(), 2 | 3);
        let may_be_hello = args.iter().skip(2).any(|arg| is(arg, "AUTH"));
        if may_be_auth || may_be_hello || reply.frame() == b"+RESET\r\n" {
            self.login = Login::Uncertain;
        }
    }

    pub fn end_transaction(&mut self) {
        (self.multi, self.watching) = (None, false);
    }

    pub fn set_reply_mode(&mut self, mode: &[u8]) {
        self.may_set_reply_mode = true;
        match is(mode, "SKIP") {
            true => self.skip_reply = true,
            false => self.replies_off = is(mode, "OFF"),
        }
    }

    fn claim(&mut self, account: Account) {
        self.may_set_reply_mode = false;
        // Its lane would need a SELECT that the new user may not be allowed.
        self.pinned |= self.db != 0 && self.login.user() != Some(&account.user);
        self.login = Login::Claimed(account);
    }

    fn hello(&mut self, args: &[&[u8]], reply: Reply, server: Server) {
        let changes = hello::changes(args, reply, server);
        if !reply.is_error() {
            self.resp3 = args[1] == b"3";
        }
        if let Some(name) = changes.name {
            self.name = name.into();
        }
        match changes.account {
            _ if changes.is_ambiguous => self.login = Login::Uncertain,
            Some(account) => self.claim(account),
            None => {}
        }
    }

    fn client(&mut self, sub: &[u8], rest: &[&[u8]]) {
        let is_any = |words: &[&str]| words.iter().any(|word| is(sub, word));
        match rest {
            [name] if is(sub, "SETNAME") => self.name = name.to_vec(),
            [mode] if is(sub, "REPLY") => self.set_reply_mode(mode),
            [_] if is(sub, "CACHING") => self.has_prefix = true,
            [mode, ..] if is(sub, "TRACKING") => self.tracking = is(mode, "ON"),
            [mode, ..] if is_any(&["NO-EVICT", "NO-TOUCH", "IMPORT-SOURCE"]) => {
                self.pinned |= is(mode, "ON")
            }
            modes if is(sub, "CAPA") => {
                self.pinned |= modes.iter().any(|mode| is(mode, "REDIRECT"))
            }
            _ => {}
        }
    }
}

/// Whether this is `CLIENT REPLY`, which the proxy carries out itself: it needs every reply.
pub fn sets_reply_mode(cmd: Cmd, args: &[&[u8]]) -> bool {
    cmd == Cmd::Client && looks_like_reply_mode(args)
}

fn looks_like_reply_mode(args: &[&[u8]]) -> bool {
    matches!(args, [_, sub, mode]
        if is(sub, "REPLY") && ["ON", "OFF", "SKIP"].iter().any(|word| is(mode, word)))
}

/// Whether a command of unknown meaning may be one that the proxy has to follow: `CLIENT REPLY`
/// or `SELECT`. Modules put a dot in their names.
pub fn may_hide_state(args: &[&[u8]]) -> bool {
    looks_like_reply_mode(args)
        || matches!(args, [name, db] if !name.contains(&b'.') && parse_db(db).is_some())
}
