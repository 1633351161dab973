//! `BGREWRITEAOF` and `MIRROR`, which the proxy answers itself.
//!
//! A client may use them when the backend would let it run `BGREWRITEAOF`, `INFO` or `CONFIG`.
//! A command that would change something is tested by queueing it in a transaction that is then
//! discarded.

use std::fmt::Write;

use bytes::Bytes;

use super::account::DEFAULT_USER;
use super::dispatch::{Done, Request};
use super::engine::Engine;
use super::op::Task;
use super::wire::Token;
use super::{ClientId, UpstreamId, local};
use crate::aof::RewriteRequest;
use crate::resp::{Cmd, Reply, encode, is, split};

/// The test for a client that has just been in a transaction, and so may open one.
pub const REWRITE_PERMIT: &[u8] = b"MULTI\r\nBGREWRITEAOF\r\nDISCARD\r\n";
pub const REWRITE_PERMIT_REPLIES: usize = 3;

const USAGE: &str =
    "ERR try MIRROR INFO, MIRROR CONFIG GET pattern, or MIRROR CONFIG SET name value";

const NO_JUDGE: &str = "NOPERM the backend lacks the command that grants this, so only a user named in --admin-user may";

enum Order<'a> {
    Rewrite,
    Info,
    Get(&'a [&'a [u8]]),
    Set(&'a [&'a [u8]]),
}

impl<'a> Order<'a> {
    fn parse(args: &'a [&'a [u8]]) -> Option<Self> {
        match args {
            [name] if is(name, "BGREWRITEAOF") => Some(Self::Rewrite),
            [name, ..] if !is(name, "MIRROR") => None,
            [_, sub] if is(sub, "INFO") => Some(Self::Info),
            [_, sub, verb, rest @ ..] if is(sub, "CONFIG") && !rest.is_empty() => match verb {
                _ if is(verb, "GET") => Some(Self::Get(rest)),
                _ if is(verb, "SET") && rest.len() % 2 == 0 => Some(Self::Set(rest)),
                _ => None,
            },
            _ => None,
        }
    }

    /// The backend's command that stands for this one, and whether it is harmless to run.
    fn test(&self) -> (&'static [u8], bool) {
        match self {
            Self::Rewrite => (b"BGREWRITEAOF\r\n", false),
            Self::Info => (b"INFO cluster\r\n", true),
            Self::Get(_) => (b"CONFIG GET appendonly\r\n", true),
            Self::Set(_) => (b"CONFIG SET aofmirror test\r\n", false),
        }
    }
}

impl Engine {
    pub(super) fn dispatch_admin(
        &mut self,
        id: ClientId,
        cmd: Cmd,
        request: &Request,
    ) -> Option<Done> {
        let Some(order) = Order::parse(request.args) else {
            let usage = if cmd == Cmd::Mirror {
                USAGE
            } else {
                "ERR wrong number of arguments for 'bgrewriteaof' command"
            };
            return self.reply(id, &local::error(usage));
        };
        let (test, is_harmless) = order.test();
        if !is_harmless && self.clients[id].session.watching {
            return self.reply(id, &local::error("ERR UNWATCH first: testing the permission for this command would end the WATCH"));
        }
        let (own, frame) = (self.own_route(id)?, request.frame.clone());
        match is_harmless {
            true => self.ask(id, own, test, 1, Task::Permit(frame)),
            false => self.ask(id, own, b"MULTI\r\n", 1, Task::PermitBegin(frame)),
        }
        Some(Done)
    }

    /// Goes on only inside a transaction, where the tested command cannot run.
    pub(super) fn test_permit(
        &mut self,
        id: ClientId,
        own: UpstreamId,
        frame: Bytes,
        multi: Reply,
    ) {
        let test = Order::parse(&split(&frame)).map(|order| order.test().0);
        match test.filter(|_| multi.is_ok()) {
            Some(test) => self.ask(
                id,
                own,
                &[test, b"DISCARD\r\n"].concat(),
                2,
                Task::Permit(frame),
            ),
            // The backend cannot judge for a user who has no transactions.
            None if self.is_admin(id)
                && (multi.is_error_of("NOPERM") || multi.is_error_of("ERR unknown command")) =>
            {
                self.obey(id, &frame)
            }
            None => self.clients[id].output.push(multi.frame()),
        }
    }

    pub(super) fn permit_tested<'r>(
        &mut self,
        id: ClientId,
        frame: &[u8],
        replies: impl Iterator<Item = Reply<'r>>,
    ) {
        let changes_settings = matches!(Order::parse(&split(frame)), Some(Order::Set(_)));
        match self.permit(id, replies, changes_settings) {
            Ok(()) => self.obey(id, frame),
            Err(error) => self.clients[id].output.push(&error),
        }
    }

    fn is_admin(&self, id: ClientId) -> bool {
        let user = self.clients[id].session.login.user();
        (self.settings.admin_users.iter()).any(|admin| user == Some(admin.as_bytes()))
    }

    fn obey(&mut self, id: ClientId, frame: &[u8]) {
        let args = split(frame);
        let reply = match Order::parse(&args) {
            None => local::error(USAGE),
            Some(Order::Rewrite) => self.rewrite(false),
            Some(Order::Info) => local::bulk(&self.info()),
            Some(Order::Get(patterns)) => self.config_get(patterns, self.clients[id].session.resp3),
            Some(Order::Set(pairs)) => self.config_set(id, pairs),
        };
        self.clients[id].output.push(&reply);
    }

    /// `replies` are those to [`REWRITE_PERMIT`].
    pub(super) fn rewrite_after_exec(&mut self, id: ClientId, replies: &[Reply]) -> Vec<u8> {
        self.permit(id, replies.iter().skip(1).copied(), false)
            .map_or_else(|error| error, |()| self.rewrite(true))
    }

    /// Judges the reply to the tested command, and to the `DISCARD` if there was one.
    fn permit<'r>(
        &mut self,
        id: ClientId,
        mut replies: impl Iterator<Item = Reply<'r>>,
        changes_settings: bool,
    ) -> Result<(), Vec<u8>> {
        let tested = replies.next().ok_or_else(|| local::error(USAGE))?;
        if let Some(discard) = replies.next().filter(|discard| discard.is_error()) {
            // Its connection is stuck in the transaction.
            self.begin_closing(id);
            return Err(discard.frame().into());
        }
        if tested.is_error_of("ERR unknown") {
            // Applications often share the proxy's user, so it may do only what loses nothing.
            let own_user = self.target.user().unwrap_or(DEFAULT_USER);
            let is_own_user = self.clients[id].session.login.user() == Some(own_user);
            let is_allowed = self.is_admin(id) || (is_own_user && !changes_settings);
            return is_allowed
                .then_some(())
                .ok_or_else(|| local::error(NO_JUDGE));
        }
        // The backend tests these only after the ACL.
        let passed = ["OOM", "LOADING", "MASTERDOWN"]
            .iter()
            .any(|code| tested.is_error_of(code));
        (passed || !tested.is_error())
            .then_some(())
            .ok_or_else(|| tested.frame().into())
    }

    fn rewrite(&mut self, in_transaction: bool) -> Vec<u8> {
        self.ready.push(Token::Nudge);
        match self.mirror.lock().journal_mut().request_rewrite() {
            RewriteRequest::Started if !in_transaction => {
                local::status("Background append only file rewriting started")
            }
            RewriteRequest::Started | RewriteRequest::Scheduled => {
                local::status("Background append only file rewriting scheduled")
            }
            RewriteRequest::AlreadyRunning => {
                local::error("ERR Background append only file rewriting already in progress")
            }
            RewriteRequest::LogOff => local::error(
                "ERR the log is off; MIRROR CONFIG SET appendonly yes turns it on with a rewrite",
            ),
        }
    }

    fn info(&self) -> String {
        let mirror = self.mirror.lock();
        let flag = |value: bool| u8::from(value).to_string();
        let own = vec![
            ("aofmirror_version", env!("CARGO_PKG_VERSION").into()),
            ("backend_up", self.metrics.backend_up.get().to_string()),
            ("halted", self.metrics.halted.get().to_string()),
            ("in_sync", flag(mirror.is_in_sync())),
            ("shadow_keys", mirror.shadow().key_count().to_string()),
            ("shadow_memory", mirror.shadow().memory_bytes().to_string()),
            ("connected_clients", self.clients.len().to_string()),
            ("blocked_clients", self.blocked.len().to_string()),
            ("lanes", self.lanes.len().to_string()),
        ];
        let mut text = String::new();
        for (section, fields) in [
            ("# Mirror", own),
            ("\r\n# Persistence", mirror.journal().info()),
        ] {
            let _ = write!(text, "{section}\r\n");
            for (name, value) in fields {
                let _ = write!(text, "{name}:{value}\r\n");
            }
        }
        text
    }

    fn config_get(&self, patterns: &[&[u8]], resp3: bool) -> Vec<u8> {
        let found: std::collections::BTreeMap<_, _> = patterns
            .iter()
            .flat_map(|pattern| self.settings.get(pattern))
            .collect();
        let mut reply = Vec::new();
        match resp3 {
            true => encode::header(&mut reply, b'%', found.len()),
            false => encode::header(&mut reply, b'*', found.len() * 2),
        }
        for (name, value) in found {
            reply.extend([name, &value].into_iter().flat_map(local::bulk));
        }
        reply
    }

    /// Changes all of the settings or none.
    fn config_set(&mut self, id: ClientId, pairs: &[&[u8]]) -> Vec<u8> {
        let mut settings = self.settings.clone();
        if let Err(cause) = pairs
            .chunks_exact(2)
            .try_for_each(|pair| settings.set(pair[0], pair[1]))
        {
            return local::error(&format!("ERR {cause}"));
        }
        let changed = settings.get(b"*").into_iter().zip(self.settings.get(b"*"));
        for ((name, value), _) in changed.filter(|(new, old)| new != old) {
            tracing::info!(by = self.clients[id].identity.addr, "set {name} to {value}");
        }
        self.mirror.lock().configure(&settings);
        self.settings = settings;
        self.ready.push(Token::Nudge);
        local::status("OK")
    }
}
