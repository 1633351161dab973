//! What the proxy must know of a client's connection state.
//!
//! The state itself lives on the client's own backend connection. This copy changes only when the
//! backend has said yes.

use super::op::Call;
use super::pubsub::Subscriptions;
use crate::resp::{Cmd, Reply, is, parse_db};

const DEFAULT_USER: &[u8] = b"default";

/// Clients that agree on all of this can share a lane. The database is part of it so that a lane
/// never depends on a `SELECT` that an ACL could refuse.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct LaneKey {
    pub user: Vec<u8>,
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

pub struct Session {
    pub key: LaneKey,
    /// Kept to open a lane as this user.
    pub password: Option<Vec<u8>>,
    /// The backend has run a command for this very client.
    pub logged_in: bool,
    pub name: Vec<u8>,
    pub multi: Option<Queued>,
    pub subscriptions: Subscriptions,
    pub monitoring: bool,
    pub watching: bool,
    pub asking: bool,
    pub replies_off: bool,
    pub skip_reply: bool,
    /// A mode is set that changes how data commands behave.
    pub pinned: bool,
    /// The backend has refused this user a `MULTI`.
    pub lacks_multi: bool,
}

impl Default for Session {
    fn default() -> Self {
        Self {
            key: LaneKey {
                user: DEFAULT_USER.into(),
                resp3: false,
                db: 0,
            },
            password: None,
            logged_in: false,
            name: Vec::new(),
            multi: None,
            subscriptions: Subscriptions::default(),
            monitoring: false,
            watching: false,
            asking: false,
            replies_off: false,
            skip_reply: false,
            pinned: false,
            lacks_multi: false,
        }
    }
}

impl Session {
    /// Whether even data commands must use the client's own connection.
    #[inline]
    pub fn needs_own(&self) -> bool {
        !self.logged_in
            || self.pinned
            || self.watching
            || self.asking
            || self.monitoring
            || self.multi.is_some()
            || self.subscriptions.any()
    }

    /// Follows a command that the backend has run on the client's own connection.
    pub fn observe(&mut self, cmd: Cmd, args: &[&[u8]], reply: Reply) {
        if reply.is_error() {
            // Older servers keep the login of a HELLO whose later option fails, and do not say so.
            let logs_in = cmd == Cmd::Hello && args.iter().any(|arg| is(arg, "AUTH"));
            self.pinned |= logs_in && reply.is_error_of("ERR");
            return;
        }
        // Only for commands that no server, present or future, can run without a login.
        self.logged_in |= matches!(
            cmd,
            Cmd::Auth | Cmd::Hello | Cmd::Select | Cmd::Watch | Cmd::Asking
        );
        match (cmd, &args[1..]) {
            (Cmd::Auth, [password]) => self.log_in(DEFAULT_USER, password),
            (Cmd::Auth, [user, password]) => self.log_in(user, password),
            (Cmd::Hello, [version, options @ ..]) => self.hello(version, options),
            (Cmd::Select, [db]) => self.key.db = parse_db(db).unwrap_or(self.key.db),
            (Cmd::Client, [sub, rest @ ..]) => self.client(sub, rest),
            (Cmd::Reset, _) => *self = Self::default(),
            (Cmd::Multi, _) => self.multi = Some(Queued::default()),
            (Cmd::Discard, _) => self.end_transaction(),
            (Cmd::Watch, _) => self.watching = true,
            (Cmd::Unwatch, _) => self.watching = false,
            (Cmd::Asking, _) => self.asking = true,
            (Cmd::Monitor, _) => self.monitoring = true,
            (Cmd::ReadOnly, _) => self.pinned = true,
            _ => {}
        }
    }

    pub fn end_transaction(&mut self) {
        (self.multi, self.watching) = (None, false);
    }

    fn log_in(&mut self, user: &[u8], password: &[u8]) {
        (self.key.user, self.password) = (user.into(), Some(password.into()));
    }

    fn hello(&mut self, version: &[u8], mut options: &[&[u8]]) {
        self.key.resp3 = version == b"3";
        loop {
            options = match options {
                [option, user, password, rest @ ..] if is(option, "AUTH") => {
                    self.log_in(user, password);
                    rest
                }
                [option, name, rest @ ..] if is(option, "SETNAME") => {
                    self.name = name.to_vec();
                    rest
                }
                _ => return,
            };
        }
    }

    fn client(&mut self, sub: &[u8], rest: &[&[u8]]) {
        let is_any = |words: &[&str]| words.iter().any(|word| is(sub, word));
        match rest {
            [name] if is(sub, "SETNAME") => self.name = name.to_vec(),
            [mode] if is(sub, "REPLY") && is(mode, "SKIP") => self.skip_reply = true,
            [mode] if is(sub, "REPLY") => self.replies_off = is(mode, "OFF"),
            [mode, ..] if is_any(&["TRACKING", "NO-TOUCH", "IMPORT-SOURCE"]) => {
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
    matches!((cmd, args), (Cmd::Client, [_, sub, mode])
        if is(sub, "REPLY") && ["ON", "OFF", "SKIP"].iter().any(|word| is(mode, word)))
}
