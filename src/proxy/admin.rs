//! `BGREWRITEAOF` and `MIRROR`, which the proxy answers itself.
//!
//! A client may use them when the backend would let it run `BGREWRITEAOF`, `INFO` or `CONFIG`.
//! A command that would change something is tested by queueing it in a transaction that is then
//! discarded.

use std::fmt::Write;

use bytes::Bytes;

use super::conversation::{Conversation, Done};
use super::fence::Framing;
use super::local;
use super::op::Task;
use super::plan::{Request, keep_apart};
use crate::aof::RewriteRequest;
use crate::resp::{Cmd, Reply, encode, is, split};

/// The test for a client that has just been in a transaction, and so may open one.
pub const REWRITE_TEST: &[u8] = b"MULTI\r\nBGREWRITEAOF\r\nDISCARD\r\n";
pub const REWRITE_TEST_REPLIES: usize = 3;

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

pub fn begin(talk: &mut Conversation, cmd: Cmd, request: &Request) -> Option<Done> {
    let Some(order) = Order::parse(request.args) else {
        let usage = if cmd == Cmd::Mirror {
            USAGE
        } else {
            "ERR wrong number of arguments for 'bgrewriteaof' command"
        };
        return talk.reply(&local::error(usage));
    };
    let (test, is_harmless) = order.test();
    if !is_harmless && talk.client.session.watching {
        return talk.reply(&local::error(
            "ERR UNWATCH first: testing the permission for this command would end the WATCH",
        ));
    }
    keep_apart(talk, Framing::Counted)?;
    let (own, frame) = (talk.own_route()?, request.frame.clone());
    match is_harmless {
        true => talk.ask(own, test, 1, Task::Test(frame)),
        false => talk.ask(own, b"MULTI\r\n", 1, Task::BeginTest(frame)),
    }
    Some(Done)
}

/// Goes on only inside a transaction, where the tested command cannot run.
pub fn test_in_transaction(talk: &mut Conversation, frame: Bytes, multi: Reply) {
    let own = talk.client.flight.route;
    let test = Order::parse(&split(&frame)).map(|order| order.test().0);
    match test.filter(|_| multi.is_ok()) {
        Some(test) => talk.ask(own, &[test, b"DISCARD\r\n"].concat(), 2, Task::Test(frame)),
        // The backend cannot judge for a user who has no transactions.
        None if is_admin(talk)
            && (multi.is_error_of("NOPERM") || multi.is_error_of("ERR unknown command")) =>
        {
            obey(talk, &frame)
        }
        None => talk.client.outbox.push(multi.frame()),
    }
}

pub fn tested<'r>(talk: &mut Conversation, frame: &[u8], replies: impl Iterator<Item = Reply<'r>>) {
    let changes_settings = matches!(Order::parse(&split(frame)), Some(Order::Set(_)));
    match judge(talk, replies, changes_settings) {
        Ok(()) => obey(talk, frame),
        Err(error) => talk.client.outbox.push(&error),
    }
}

fn is_admin(talk: &Conversation) -> bool {
    let user = talk.client.session.login.user();
    (talk.shared.settings.admin_users.iter()).any(|admin| user == Some(admin.as_bytes()))
}

fn obey(talk: &mut Conversation, frame: &[u8]) {
    let args = split(frame);
    let reply = match Order::parse(&args) {
        None => local::error(USAGE),
        Some(Order::Rewrite) => rewrite(talk, false),
        Some(Order::Info) => local::bulk(&info(talk)),
        Some(Order::Get(patterns)) => config_get(talk, patterns, talk.client.session.resp3),
        Some(Order::Set(pairs)) => config_set(talk, pairs),
    };
    talk.client.outbox.push(&reply);
}

/// `replies` end in those to [`REWRITE_TEST`].
pub fn rewrite_after_exec(talk: &mut Conversation, replies: &[Reply]) -> Vec<u8> {
    let tested = replies.len().saturating_sub(REWRITE_TEST_REPLIES - 1);
    judge(talk, replies[tested..].iter().copied(), false)
        .map_or_else(|error| error, |()| rewrite(talk, true))
}

/// Judges the reply to the tested command, and to the `DISCARD` if there was one.
fn judge<'r>(
    talk: &mut Conversation,
    mut replies: impl Iterator<Item = Reply<'r>>,
    changes_settings: bool,
) -> Result<(), Vec<u8>> {
    let tested = replies.next().ok_or_else(|| local::error(USAGE))?;
    if let Some(discard) = replies.next().filter(|discard| discard.is_error()) {
        // Its connection is stuck in the transaction.
        talk.close();
        return Err(discard.frame().into());
    }
    if tested.is_error_of("ERR unknown") {
        // Applications often share the proxy's user, so it may do only what loses nothing.
        let own_user = &talk.shared.own_user[..];
        let is_own_user = talk.client.session.login.user() == Some(own_user);
        let is_allowed = is_admin(talk) || (is_own_user && !changes_settings);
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

fn rewrite(talk: &mut Conversation, in_transaction: bool) -> Vec<u8> {
    match talk.mirror.journal_mut().request_rewrite() {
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

fn info(talk: &Conversation) -> String {
    let mirror = &*talk.mirror;
    let flag = |value: bool| u8::from(value).to_string();
    let own = vec![
        ("aofmirror_version", env!("CARGO_PKG_VERSION").into()),
        (
            "backend_up",
            talk.shared.metrics.backend_up.get().to_string(),
        ),
        ("halted", talk.shared.metrics.halted.get().to_string()),
        ("in_sync", flag(mirror.is_in_sync())),
        ("shadow_keys", mirror.shadow().key_count().to_string()),
        ("shadow_memory", mirror.shadow().memory_bytes().to_string()),
        (
            "connected_clients",
            talk.shared.metrics.clients.get().to_string(),
        ),
        (
            "blocked_clients",
            talk.shared.sequencer.blocked.len().to_string(),
        ),
        ("lanes", talk.shared.pool.lanes().len().to_string()),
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

fn config_get(talk: &Conversation, patterns: &[&[u8]], resp3: bool) -> Vec<u8> {
    let found: std::collections::BTreeMap<_, _> = patterns
        .iter()
        .flat_map(|pattern| talk.shared.settings.get(pattern))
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
fn config_set(talk: &mut Conversation, pairs: &[&[u8]]) -> Vec<u8> {
    let mut settings = talk.shared.settings.clone();
    if let Err(cause) = pairs
        .chunks_exact(2)
        .try_for_each(|pair| settings.set(pair[0], pair[1]))
    {
        return local::error(&format!("ERR {cause}"));
    }
    let changed = settings
        .get(b"*")
        .into_iter()
        .zip(talk.shared.settings.get(b"*"));
    for ((name, value), _) in changed.filter(|(new, old)| new != old) {
        tracing::info!(by = talk.client.identity.addr, "set {name} to {value}");
    }
    talk.mirror.configure(&settings);
    talk.shared.settings = settings;
    local::status("OK")
}
