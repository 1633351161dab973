//! Finishes an op once all its replies are in, or once they never will be.

use super::answer::answer;
use super::client::State;
use super::conversation::Conversation;
use super::fence::Framing;
use super::op::{Call, Form, Op, Probe, Role, Sent, Task};
use super::pairing::Frames;
use super::plan::extra_for;
use super::session::{Login, sets_reply_mode};
use super::{admin, blocking, pubsub, replication, results, transaction};
use crate::aof::Unit;
use crate::mirror::{LocalOnly, Meaning, Ticket, key_id};
use crate::resp::{Cmd, Reply, split};

#[inline]
pub fn complete(talk: &mut Conversation, Op { mut sent, task, .. }: Op, replies: &Frames) {
    let start = talk.client.outbox.end();
    talk.client.flight.land(sent.bytes, replies.len());
    let unlogged = unlogged_write(talk, &sent, &task);
    let (only, mut each) = (Reply::new(replies), Reply::each(replies));
    let outbox = &mut talk.client.outbox;
    match task {
        // The right was taken away meanwhile, and replies have been left out that it should get.
        Task::ReplyMode if only.is_error() => {
            sent.is_muted = false;
            outbox.push(replies);
            talk.close();
        }
        Task::Forward | Task::ReplyMode | Task::Read(_) | Task::Subscribe(..) | Task::Replicate => {
            match replies {
                // The backend sends notices even while replies are off.
                _ if sent.is_muted && !matches!(task, Task::Subscribe(..)) => {}
                Frames::Owned(frames) => outbox.push_frame(frames),
                Frames::Borrowed(frames) => outbox.push(frames),
            }
        }
        // MULTI has run under another name.
        Task::Call(call)
            if matches!(call.role, Role::Write(_)) && replies.starts_with(b"+QUEUED") =>
        {
            lose_pairing(talk)
        }
        Task::Attempt(_, Form::InMulti)
            if each
                .clone()
                .last()
                .is_some_and(|exec| exec.is_error_of("ERR unknown command")) =>
        {
            leave_open_transaction(talk);
            talk.close();
        }
        Task::Call(call) => {
            let (reply, probe) = match call.probe {
                Probe::Sent => (each.next().unwrap_or(only), each.next()),
                _ => (only, None),
            };
            answer(talk, &sent, Unit::Single, |answer| {
                answer.call(&call, reply, probe)
            });
            sent.is_muted =
                (sent.is_muted && is_still_muted(talk, &call)) || retry(talk, call, reply);
        }
        Task::PartialHello(call, rest) => {
            answer(talk, &sent, Unit::Single, |answer| {
                answer.call(&call, only, None)
            });
            if !only.is_error() && !talk.client.is_closing() {
                sent.is_muted = true;
                talk.client.inbox.keep(rest);
            }
        }
        Task::Queue(call) => queued(talk, call, only),
        Task::Exec(calls) => executed(talk, &sent, &calls, replies),
        Task::Transaction(calls) => transacted(talk, &sent, &calls, replies),
        Task::Refuse(error) => outbox.push(&error),
        Task::Abort(error) => {
            outbox.push(&error);
            talk.client.session.end_transaction();
        }
        Task::Attempt(call, form) => blocking::tried(talk, &sent, &call, form, replies),
        Task::Wait(frame, began) => replication::waited(talk, frame, began, only),
        Task::LocalOnly => {
            if let known @ LocalOnly::Known(_) = LocalOnly::from_reply(only) {
                talk.mirror.backend_mut().learn_local_only(known);
            }
        }
        Task::ScriptQuestion(question) => {
            if only.is_error_of("NOPERM") {
                talk.note_refusal(extra_for(&question));
            }
            (talk.shared.scripts).answered(&question, only, &mut talk.client.findings.scripts)
        }
        Task::BeginTest(frame) => admin::test_in_transaction(talk, frame, only),
        Task::Test(frame) => admin::tested(talk, &frame, each),
        Task::BackendId => {
            talk.client.routes.own_id = Some(only.field("id").and_then(Reply::int).unwrap_or(-1))
        }
    }
    if sent.is_muted && !is_notice(replies) {
        talk.client.outbox.retract(start);
    }
    if let Some(ticket) = unlogged {
        talk.client.outbox.hold(start, ticket);
    }
    finish(talk, sent, replies.len());
}

fn is_notice(replies: &[u8]) -> bool {
    pubsub::Subscriptions::default()
        .follow(Reply::new(replies))
        .is_some()
}

#[inline]
fn finish(talk: &mut Conversation, sent: Sent, reply_bytes: usize) {
    talk.client.active = Some(talk.now);
    if let Some(permit) = sent.permit {
        talk.shared.sequencer.release(permit);
    }
    check_backlog(talk, reply_bytes);
}

/// Closes a client that lets its replies pile up. The newest may be of any size.
#[inline]
pub fn check_backlog(talk: &mut Conversation, newest_bytes: usize) {
    let limit = talk.shared.settings.proxy.client_output_buffer_limit;
    if talk.client.outbox.len().saturating_sub(newest_bytes) as u64 > limit {
        tracing::warn!(
            addr = talk.client.identity.addr,
            "closed a client whose unread replies exceed --client-output-buffer-limit"
        );
        talk.shared.metrics.count_rejection("output_buffer");
        talk.disconnect();
    }
}

/// What the reply to a read must wait for, if it may show a write that only a read-back will log.
/// Otherwise the client could act on it, and the log would have the consequence before the cause.
#[inline]
fn unlogged_write(talk: &Conversation, sent: &Sent, task: &Task) -> Option<Ticket> {
    let (sequencer, mirror) = (&talk.shared.sequencer, &*talk.mirror);
    if !(sequencer.has_read_backs() || mirror.hides_writes()) {
        return None;
    }
    let newest = |key| {
        let is_hidden = || mirror.hides_write(key).then(|| sequencer.newest());
        sequencer.unlogged_write(key).or_else(is_hidden)
    };
    let of_frame = |frame: &[u8]| {
        let args = split(frame);
        match Cmd::lookup(args.first()?) {
            Some(Cmd::Scan | Cmd::Keys | Cmd::DbSize | Cmd::RandomKey) => newest(None),
            _ => (args[1..]
                .iter()
                .filter_map(|arg| newest(Some(key_id(talk.client.session.db, arg)))))
            .max(),
        }
    };
    let write = match task {
        Task::Read(frame) => of_frame(frame),
        _ => task
            .calls()
            .iter()
            // A transaction's permit holds the keys of its writes, but not those of its reads.
            .filter(|call| sent.permit.is_none() || !call.role.writes())
            .filter_map(|call| of_frame(&call.frame))
            .max(),
    };
    write.map(Ticket::after_write)
}

/// `CLIENT REPLY ON` and `RESET` are answered even though replies were off.
fn is_still_muted(talk: &Conversation, call: &Call) -> bool {
    let may_turn_on = match call.role {
        Role::Observed(Cmd::Reset) => true,
        Role::Observed(cmd) => sets_reply_mode(cmd, &split(&call.frame)),
        _ => false,
    };
    !may_turn_on || talk.client.session.replies_off
}

/// Has a script called again if the backend's cache was flushed behind the proxy's back, since the
/// original may be there again. Returns whether it did.
#[inline]
fn retry(talk: &mut Conversation, call: Call, reply: Reply) -> bool {
    let client = &mut *talk.client;
    let retries = matches!(call.role, Role::Wrapped(Cmd::EvalSha, _))
        && reply.is_error_of("NOSCRIPT")
        && client.flight.requests == 0
        && client.flight.may_retry
        && !client.is_closing();
    if retries {
        client.inbox.put_back(&[call.frame]);
    }
    retries
}

/// Passes on `replies` as they are, and has whatever the ops may have written read back.
pub fn complete_unpaired(talk: &mut Conversation, ops: Vec<Op>, replies: &[u8]) {
    let last = ops.len().saturating_sub(1);
    for (at, Op { sent, task, .. }) in ops.into_iter().enumerate() {
        talk.client.flight.land(sent.bytes, 0);
        let (calls, is_exec) = (task.calls(), matches!(task, Task::Exec(_)));
        answer(talk, &sent, Unit::Single, |answer| {
            answer.blur(calls);
            if at == last && !sent.is_muted && !is_exec {
                answer.out.extend_from_slice(replies);
            }
        });
        let is_unlisted = |call: &Call| matches!(call.role, Role::Unlisted { .. });
        // Such a notice is forged, or else the server has ended a subscription just then.
        let has_notice = talk.client.session.subscriptions.any()
            && !matches!(task, Task::Subscribe(..))
            && memchr::memmem::find(replies, b"\nsunsubscribe\r").is_some();
        if is_exec || has_notice || (calls.iter().any(is_unlisted) && !replies.is_empty()) {
            lose_pairing(talk);
        }
        finish(talk, sent, replies.len());
    }
}

/// Closes a client whose connection is in a state that the proxy cannot tell.
fn lose_pairing(talk: &mut Conversation) {
    tracing::warn!(
        addr = talk.client.identity.addr,
        "closed a client whose replies cannot be paired with its requests"
    );
    talk.client.session.login = Login::Uncertain;
    talk.shared.metrics.count_rejection("protocol");
    talk.close();
}

/// For an op whose connection is gone.
pub fn abandon(talk: &mut Conversation, Op { sent, task, .. }: Op) {
    talk.client.flight.land(sent.bytes, 0);
    if sent.permit.is_some() {
        answer(talk, &sent, Unit::Single, |answer| {
            task.calls().iter().for_each(|call| answer.lose(call))
        });
    }
    finish(talk, sent, 0);
}

/// For the op whose reply has begun a replica's stream.
pub fn become_replica(talk: &mut Conversation, Op { sent, .. }: Op) {
    talk.client.flight.land(sent.bytes, 0);
    if !talk.client.is_closing() {
        talk.client.state = State::Replica;
    }
}

fn queued(talk: &mut Conversation, call: Call, reply: Reply) {
    let client = &mut *talk.client;
    client.outbox.push(reply.frame());
    if !reply.is_error() && reply.frame() != b"+QUEUED\r\n" {
        // It was EXEC, DISCARD or RESET under another name.
        if (client.session.multi.take()).is_some_and(|queued| !queued.calls.is_empty()) {
            talk.mirror.compare_soon();
        }
        return lose_pairing(talk);
    }
    if let Some(queued) = client.session.multi.as_mut().filter(|_| !reply.is_error()) {
        queued.bytes += call.frame.len() + size_of::<Call>();
        // A copy, so that a small call does not keep a whole read buffer alive.
        let frame = call.frame.to_vec().into();
        queued.calls.push(Call { frame, ..call });
    }
}

/// `replies` may end in messages, if the transaction has subscribed.
fn executed(talk: &mut Conversation, sent: &Sent, calls: &[Call], replies: &[u8]) {
    let session = &mut talk.client.session;
    if Reply::new(replies).is_error_of("ERR unknown command") {
        // Without EXEC the transaction stays open, and can only fail.
        session.multi.get_or_insert_default();
        talk.client
            .outbox
            .push(Reply::each(replies).next().map_or(replies, Reply::frame));
        return leave_open_transaction(talk);
    }
    session.end_transaction();
    let mut frames = Reply::each(replies);
    // An irregular reply has only the first line of an array.
    let reply = (sent.framing != Framing::Fenced)
        .then(|| frames.next())
        .flatten();
    let Some(mut results) = reply.unwrap_or(Reply::new(replies)).items() else {
        return talk.client.outbox.push(reply.map_or(replies, Reply::frame));
    };
    let has_db = |db| db == 0 || talk.mirror.shadow().dbs().any(|(used, _)| used >= db);
    let outcomes = results::pair(
        calls,
        &mut results,
        session.subscriptions,
        session.resp3,
        has_db,
    );
    let mut rest = results.clone();
    let Some(outcomes) = outcomes.filter(|_| {
        rest.all(|push| pubsub::is_push(push) && !is_notice(push.frame())) && rest.rest().is_empty()
    }) else {
        answer(talk, sent, Unit::Transaction, |answer| answer.blur(calls));
        return lose_pairing(talk);
    };
    let added: Vec<_> = reply.map_or(Vec::new(), |_| frames.collect());
    let rewrite = match calls.iter().any(transaction::is_rewrite) {
        true => admin::rewrite_after_exec(talk, &added),
        false => Vec::new(),
    };
    answer(talk, sent, Unit::Transaction, |answer| {
        answer.exec(calls, &outcomes, added.iter().copied(), &rewrite);
        results.for_each(|push| answer.pass_push(push));
    });
}

/// A lane that is stuck in a transaction would queue other clients' commands.
fn leave_open_transaction(talk: &mut Conversation) {
    let route = talk.client.flight.route;
    talk.mirror
        .backend_mut()
        .learn_meaning(b"EXEC".into(), Meaning::Missing);
    if talk.client.routes.own != Some(route) {
        talk.shared.pool[route].is_spoilt = true;
        lose_pairing(talk);
    }
}

fn transacted(talk: &mut Conversation, sent: &Sent, calls: &[Call], replies: &[u8]) {
    let mut each = Reply::each(replies);
    let mut next = || each.next().unwrap_or(Reply::new(b""));
    let multi = next();
    talk.client.outbox.push(multi.frame());
    for call in calls {
        let reply = next();
        if multi.is_error() {
            // With no transaction open, each command has simply run.
            answer(talk, sent, Unit::Single, |answer| {
                answer.call(call, reply, None)
            });
        } else {
            talk.client.outbox.push(reply.frame());
        }
    }
    let was_watching = talk.client.session.watching;
    executed(talk, sent, calls, each.rest());
    talk.client.session.watching = was_watching && multi.is_error();
}
