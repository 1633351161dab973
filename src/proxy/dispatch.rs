//! Takes a client's requests one by one, and decides what becomes of each.

use bytes::Bytes;

use super::account::Extra;
use super::client::{Barrier, Findings, Socket, State, Verdict, Wait};
use super::conversation::{Conversation, Done, Wire};
use super::fence::Framing;
use super::op::{Call, Probe, Role, Task};
use super::plan::{self, Plan, Request, keep_apart, plan};
use super::pubsub::is_subscription;
use super::session::{Login, may_hide_state, sets_reply_mode};
use super::{admin, blocking, claims, gate, hello, local, local_only, replication, transaction};
use crate::capture;
use crate::mirror::{Meaning, Question};
use crate::resp::{Cmd, Kind, Limits, ProtocolError, encode, is, split};

const NO_DEBUGGER: &str =
    "ERR the Lua debugger does not work through aofmirror; connect to the backend itself";
const MAY_BE_RENAMED: &str = "ERR aofmirror refuses this unknown command: it may be SELECT or CLIENT REPLY \
    under another name, and the backend does not let the proxy's user look it up with COMMAND";

/// Sends as many of the client's requests as may go now. Returns true if it stopped only to let
/// blocked clients go first.
#[inline]
pub fn run(talk: &mut Conversation) -> bool {
    loop {
        let client = &*talk.client;
        let outcome = match client.state {
            State::Open if !client.flight.has_room() || is_backed_up(talk) => None,
            State::Open => next(talk),
            State::Blocked(_) => blocking::try_again(talk),
            State::Replica => replication::pass_reports(talk),
            State::Waiting(_) | State::Closing => None,
        };
        if outcome.is_none() || talk.shared.sequencer.blocked.has_news() {
            return outcome.is_some();
        }
    }
}

/// Whether so many replies are unread that no more requests are sent.
#[inline]
pub fn is_backed_up(talk: &Conversation) -> bool {
    let limit = match talk.client.session.is_logged_in() {
        true => talk.shared.settings.proxy.client_output_buffer_limit / 4,
        false => 256 << 10,
    };
    talk.client.outbox.len() as u64 > limit && talk.client.socket != Socket::Gone
}

#[inline]
fn next(talk: &mut Conversation) -> Option<Done> {
    if let Login::Unchecked = talk.client.session.login {
        gate::greet(talk)?;
    }
    let client = &mut *talk.client;
    let limits = Limits {
        max_bulk_bytes: talk.shared.settings.proxy.proto_max_bulk_len as usize,
        logged_in: client.session.is_logged_in() || client.findings.verdict == Verdict::Passed,
    };
    let (frame, is_new) = match client.inbox.take(limits) {
        Ok(request) => request?,
        Err(error) => return protocol_error(talk, &error),
    };
    if is_new {
        let session = &mut client.session;
        client.findings.is_muted = std::mem::take(&mut session.skip_reply) || session.replies_off;
    }
    let outcome = dispatch(talk, &frame, &split(&frame));
    let client = &mut *talk.client;
    if outcome.is_none() {
        if !client.is_closing() {
            client.inbox.keep(frame);
        }
        return None;
    }
    let is_muted = client.findings.is_muted;
    client.findings = Findings {
        is_muted,
        ..Findings::default()
    };
    client.flight.may_retry = !std::mem::take(&mut client.session.has_prefix) && !is_muted;
    if matches!(client.state, State::Open) && client.flight.barrier < Barrier::Blocking && !is_muted
    {
        client.flight.since.get_or_insert(talk.now);
    }
    outcome
}

fn protocol_error(talk: &mut Conversation, error: &ProtocolError) -> Option<Done> {
    talk.drain()?;
    if talk.client.is_unidentified() {
        return talk.wait(Wait::Login);
    }
    if error.0.starts_with("unauthenticated") && talk.client.findings.verdict != Verdict::Refused {
        gate::pass(talk, false)?;
        return gate::ask_again(talk);
    }
    talk.reject("protocol", &format!("ERR {error}"));
    None
}

#[inline]
fn dispatch(talk: &mut Conversation, frame: &Bytes, args: &[&[u8]]) -> Option<Done> {
    let mut request = Request::new(frame, args);
    if talk.client.is_unidentified() {
        // A login need not wait to hear whether one is needed.
        let is_login = match request.known {
            Some((Cmd::Hello, _)) => args.iter().any(|arg| is(arg, "AUTH")),
            known => matches!(known, Some((Cmd::Auth, _))),
        };
        match talk.client.session.login {
            Login::Checking if is_login => talk.client.session.login = Login::Required,
            Login::Required if is_login && talk.client.outbox.end() == 0 => {}
            _ => return talk.wait(Wait::Login),
        }
    }
    if request.known.is_none()
        && let Some(done) = look_up(talk, &mut request)?
    {
        return Some(done);
    }
    let refusal = match (gate::vet(talk, &request)?, request.known) {
        (None, Some((cmd, Kind::Own))) => local_only::refusal(talk, cmd, args)?,
        (refusal, _) => refusal,
    };
    let in_multi = talk.client.session.multi.is_some();
    let done = match (refusal, request.known) {
        (Some(error), _) if in_multi => transaction::spoil(talk, error),
        (Some(error), _) => talk.reply(&error),
        (_, Some((Cmd::Script, _))) if starts_debugger(args) => {
            talk.reply(&local::error(NO_DEBUGGER))
        }
        (_, Some((cmd @ (Cmd::Discard | Cmd::Reset | Cmd::Quit), _))) => {
            send_own(talk, cmd, &request)
        }
        (_, Some((Cmd::Exec, _))) if in_multi => transaction::exec(talk, &request),
        _ if in_multi => transaction::queue(talk, &request),
        (_, Some((cmd, Kind::Own))) => send_own(talk, cmd, &request),
        (_, Some((cmd, Kind::Blocking))) => blocking::begin(talk, cmd, &request),
        _ => send_data(talk, &request),
    }?;
    talk.shared.commands[request.counter()].inc();
    Some(done)
}

/// Finds out what the backend takes an unknown command for, and deals with those that must not
/// reach it.
#[cold]
fn look_up(talk: &mut Conversation, request: &mut Request) -> Option<Option<Done>> {
    let (name, args) = (request.args[0], request.args);
    // Servers hang up on these, in case a web page has been made to send commands.
    if is(name, "POST") || is(name, "Host:") {
        talk.drain()?;
        talk.shared.metrics.count_rejection("protocol");
        talk.close();
        return Some(Some(Done));
    }
    gate::pass(talk, true)?;
    match talk.mirror.backend().meaning(name) {
        None => {
            talk.mirror.ask(Question::Meaning(name.into()));
            return talk.wait(Wait::Answer);
        }
        // Who knows the new name of BGREWRITEAOF means the backend's.
        Some(Meaning::Renamed(cmd))
            if cmd.kind_of(args) == Kind::Own && cmd != Cmd::BgRewriteAof =>
        {
            request.known = Some((cmd, Kind::Own));
        }
        Some(Meaning::Hidden) if may_hide_state(args) => {
            return talk.reply(&local::error(MAY_BE_RENAMED)).map(Some);
        }
        Some(_) => {}
    }
    Some(None)
}

/// The debugger has a protocol of its own, in which writes could not be followed.
fn starts_debugger(args: &[&[u8]]) -> bool {
    matches!(args, [_, sub, mode] if is(sub, "DEBUG") && (is(mode, "YES") || is(mode, "SYNC")))
}

/// Sends a command that reads or writes data, over a lane if it can.
#[inline]
fn send_data(talk: &mut Conversation, request: &Request) -> Option<Done> {
    let Plan { mut call, stand_in } = plan(talk, request)?;
    let wire = plan::wire(&stand_in, request);
    keep_apart(talk, call.framing)?;
    let route = match (call.framing, request.known) {
        (Framing::Counted, Some(_)) => talk.data_route(wire.len())?,
        _ => talk.own_route()?,
    };
    let permit = if call.role.writes() {
        let claim = claims::of_call(talk, &call.role, request.args);
        match talk.permit(route, claim)? {
            Ok(permit) => Some(permit),
            Err(error) => return talk.reply(&local::error(&error)),
        }
    } else {
        blocking::await_hand_over(talk, route)?;
        None
    };
    let probe = match call.role {
        Role::Write(cmd) => {
            capture::probe(cmd, request.args).filter(|_| !talk.was_refused(Extra::XLen))
        }
        _ => None,
    };
    call.probe = probe.as_ref().map_or(Probe::None, |_| Probe::Sent);
    let task = match (&call.role, request.known) {
        (Role::Read, Some((Cmd::Publish | Cmd::SPublish, _))) => Task::Forward,
        (Role::Read, Some(_)) => Task::Read(call.frame),
        _ => Task::Call(call),
    };
    talk.send(route, wire, 1 + usize::from(probe.is_some()), task, permit);
    if let Some(probe) = probe {
        encode::command(talk.shared.pool.writer(route, talk.now).tail(), &probe);
    }
    // An unknown command may block, and a write behind it would hold its keys meanwhile. And how
    // a script is sent depends on what an earlier SCRIPT command has done.
    if matches!(request.known, None | Some((Cmd::Script, _))) {
        talk.client.flight.raise(Barrier::Replies);
    }
    Some(Done)
}

/// Clients switch replies off to save round trips. So once the backend has allowed it, the mode
/// changes at once, and the backend's word follows along with the writes.
fn set_reply_mode(talk: &mut Conversation, args: &[&[u8]]) -> Option<Done> {
    keep_apart(talk, Framing::Counted)?;
    let route = talk.data_route(0)?;
    talk.client.session.set_reply_mode(args[2]);
    talk.client.findings.is_muted = !is(args[2], "ON");
    let stand_in = encode::to_vec(&[args[0], b"REPLY", b"ON"]);
    talk.send(route, Wire::Made(&stand_in), 1, Task::ReplyMode, None);
    Some(Done)
}

/// Sends a command that belongs to a connection over the client's own.
fn send_own(talk: &mut Conversation, cmd: Cmd, request: &Request) -> Option<Done> {
    let args = request.args;
    match cmd {
        Cmd::Quit => {
            talk.reply(&local::status("OK"))?;
            talk.close();
            return Some(Done);
        }
        Cmd::Mirror | Cmd::BgRewriteAof => return admin::begin(talk, cmd, request),
        Cmd::Multi if args.len() == 1 && transaction::send_whole(talk, request.frame)? => {
            return Some(Done);
        }
        Cmd::Wait | Cmd::WaitAof
            if talk.client.routes.wrote_on.is_some() && replication::timeout_ms(args).is_some() =>
        {
            return replication::begin_wait(talk, request.frame);
        }
        Cmd::Client
            if sets_reply_mode(cmd, args)
                && talk.client.session.may_set_reply_mode
                && !talk.client.session.needs_own() =>
        {
            return set_reply_mode(talk, args);
        }
        // The backend would not answer it.
        Cmd::Monitor if args.len() == 1 && talk.client.session.monitoring => return Some(Done),
        // Some servers leave a failed login unanswered if they still owe other replies.
        Cmd::Auth | Cmd::Hello => talk.drain()?,
        _ => {}
    }
    let Plan { call, stand_in } = plan(talk, request)?;
    keep_apart(talk, Framing::Counted)?;
    keep_apart(talk, call.framing)?;
    let own = talk.own_route()?;
    let (resp3, server) = (talk.client.session.resp3, talk.mirror.backend().server());
    let task = match cmd {
        Cmd::Hello => match hello::split_logins(args, resp3, server) {
            Some((first, rest)) => {
                let frame = Bytes::from(first);
                let call = Call {
                    frame: frame.clone(),
                    ..call
                };
                talk.ask(own, &frame, 1, Task::PartialHello(call, rest.into()));
                return Some(Done);
            }
            None => Task::Call(call),
        },
        Cmd::Sync | Cmd::PSync => Task::Replicate,
        _ if is_subscription(cmd) => Task::Subscribe(cmd, (args.len() > 1).then(|| args.len() - 1)),
        _ => Task::Call(call),
    };
    let wire = plan::wire(&stand_in, request);
    talk.send(own, wire, 1, task, None);
    talk.client.flight.raise(match cmd {
        Cmd::XRead | Cmd::Wait | Cmd::WaitAof => Barrier::Blocking,
        _ => Barrier::Replies,
    });
    Some(Done)
}
