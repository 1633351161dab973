//! Blocking commands wait in the proxy, since one that waited in the backend would hold its keys.

use std::time::Duration;

use bytes::Bytes;

use super::account::Extra;
use super::answer::answer;
use super::attempt::{self, Parked, Stage, Timeout};
use super::client::{State, Wait};
use super::conversation::{Conversation, Done, Wire};
use super::fence::Framing;
use super::op::{Call, Form, Sent, Task};
use super::plan::{Request, keep_apart, plan};
use super::{claims, gate, local};
use crate::aof::Unit;
use crate::mirror::{Awaited, Want};
use crate::resp::{Cmd, Reply, encode, is, split};
use crate::sequencer::{ConnectionId, Waiter};
use crate::shadow::Type;

/// A pusher's reads wait no longer than this for a queue that is never at rest.
const MAX_HAND_OVER: Duration = Duration::from_millis(100);

/// The keys that a blocking command takes from.
fn awaited(db: u32, cmd: Cmd, frame: &Bytes) -> Vec<Awaited> {
    let args = split(frame);
    let group = args.windows(2).find(|pair| is(pair[0], "GROUP"));
    let (want, count) = match cmd {
        Cmd::XReadGroup => {
            let group = group.map(|pair| frame.slice_ref(pair[1]));
            (Want::Entry(group.unwrap_or_default()), usize::MAX)
        }
        Cmd::BZPopMin | Cmd::BZPopMax | Cmd::BZMPop => (Want::Member, usize::MAX),
        Cmd::BLMove | Cmd::BRPopLPush => (Want::ListItem, 1),
        _ => (Want::ListItem, usize::MAX),
    };
    let keys = cmd.keys(db, &args).into_iter().take(count);
    keys.map(|(db, key)| Awaited {
        db,
        key: frame.slice_ref(key),
        want: want.clone(),
    })
    .collect()
}

/// Sends the first try.
pub fn begin(talk: &mut Conversation, cmd: Cmd, request: &Request) -> Option<Done> {
    keep_apart(talk, Framing::Counted)?;
    let has_exec = gate::has_exec(talk)?;
    let client = &*talk.client;
    // CLIENT UNBLOCK can name only a client that has a connection of its own.
    if client.routes.own.is_some() && client.routes.own_id.is_none() && !client.session.has_prefix {
        let own = talk.own_route()?;
        // Unlike CLIENT ID, this needs no permission.
        talk.ask(own, &encode::to_vec(&[b"HELLO"]), 1, Task::BackendId);
        return None;
    }
    let timeout = (cmd.timeout_at(request.args)).map(|at| Timeout::parse(cmd, request.args[at]));
    let mut parked = Parked {
        cmd,
        keys: awaited(client.session.db, cmd, request.frame),
        deadline: match timeout {
            Some(Timeout::After(wait)) => talk.now.checked_add(wait),
            _ => None,
        },
        // An EXEC would use up its WATCH.
        is_bare: client.session.watching || !has_exec || talk.was_refused(Extra::Multi),
        call: plan(talk, request)?.call,
        place: None,
        stage: Stage::Trying { dismissal: None },
    };
    let is_empty = |key: &Awaited| key.available(talk.mirror.shadow()) == Some(0);
    let is_valid = matches!(timeout, Some(Timeout::Never | Timeout::After(_)));
    let form = match parked.is_bare {
        false => Form::InMulti,
        true if is_valid && parked.keys.iter().all(is_empty) => Form::CheckOnly,
        true => Form::Bare,
    };
    if let Err(error) = send_try(talk, &mut parked, form)? {
        return talk.reply(&local::error(&error));
    }
    talk.client.state = State::Blocked(Box::new(parked));
    Some(Done)
}

fn send_try(
    talk: &mut Conversation,
    parked: &mut Parked,
    form: Form,
) -> Option<Result<(), String>> {
    let call = &parked.call;
    let route = talk.data_route(call.frame.len())?;
    let mut claim = claims::of_call(talk, &call.role, &split(&call.frame));
    claim.is_urgent = parked.place.is_some();
    let permit = talk.permit(route, claim)?;
    let (bytes, replies) = attempt::encode(
        parked.cmd,
        &call.frame,
        form,
        talk.mirror.backend().server(),
    );
    let task = Task::Attempt(call.clone(), form);
    Some(permit.map(|permit| {
        talk.send(route, Wire::Made(&bytes), replies, task, Some(permit));
        parked.stage = Stage::Trying { dismissal: None };
    }))
}

/// Runs `action` on the client's blocking command, which stays if that returns true.
fn with_parked(
    talk: &mut Conversation,
    action: impl FnOnce(&mut Conversation, &mut Parked) -> bool,
) {
    // As `Waiting`, nothing that `action` calls takes the client for free to send.
    let state = std::mem::replace(&mut talk.client.state, State::Waiting(Wait::Permit));
    let State::Blocked(mut parked) = state else {
        return talk.client.state = state;
    };
    if action(talk, &mut parked) {
        return talk.client.state = State::Blocked(parked);
    }
    let sequencer = &mut talk.shared.sequencer;
    sequencer.cancel(talk.id);
    parked
        .place
        .into_iter()
        .for_each(|at| sequencer.blocked.remove(at));
    talk.client.state = State::Open;
}

/// Sends another try for a client that has been woken.
pub fn try_again(talk: &mut Conversation) -> Option<Done> {
    let mut outcome = None;
    with_parked(talk, |talk, parked| {
        // While writes are refused it stays woken, and is run again when they are not.
        let is_refused = talk.mirror.journal().failure().is_some();
        if matches!(parked.stage, Stage::Woken) && !is_refused {
            let form = if parked.is_bare {
                Form::Bare
            } else {
                Form::InMulti
            };
            outcome = send_try(talk, parked, form)
                .and_then(Result::ok)
                .map(|()| Done);
        }
        true
    });
    outcome
}

/// Where a client that was waiting gets another error than a new call does.
fn error_for_waiter(talk: &Conversation, parked: &Parked, reply: Reply) -> Option<&'static str> {
    if parked.place.is_none() || !reply.is_error() {
        return None;
    }
    if reply.is_error_of("READONLY") {
        return Some(
            "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
        );
    }
    let is_gone = reply.is_error_of("NOGROUP") || reply.is_error_of("WRONGTYPE");
    if parked.cmd != Cmd::XReadGroup || !is_gone || talk.mirror.backend().server().has_redis(7, 2) {
        return None;
    }
    let is_stream = |key: &Awaited| {
        (talk.mirror.shadow().get(key.db, &key.key))
            .is_some_and(|entry| entry.kind() == Type::Stream)
    };
    match parked.keys.iter().all(is_stream) {
        true => Some("NOGROUP the consumer group this client was blocked on no longer exists"),
        false => Some("UNBLOCKED the stream key no longer exists"),
    }
}

/// Takes the replies to a try.
pub fn tried(talk: &mut Conversation, sent: &Sent, call: &Call, form: Form, replies: &[u8]) {
    let (mut result, mut is_hidden) = (attempt::result(replies, form), false);
    if let State::Blocked(parked) = &talk.client.state {
        let reply = Reply::new(&result);
        // Redis leaves a client waiting while its key holds another type.
        let can_serve = |key: &Awaited| key.available(talk.mirror.shadow()) > Some(0);
        is_hidden = reply.is_error_of("WRONGTYPE")
            && parked.place.is_some()
            && !parked.keys.iter().any(can_serve);
        result = error_for_waiter(talk, parked, reply).map_or(result, local::error);
    }
    let reply = Reply::new(&result);
    let lacks_multi = form == Form::InMulti && replies.starts_with(b"-NOPERM");
    if lacks_multi {
        talk.note_refusal(Extra::Multi);
    }
    // A full backend queues nothing in MULTI, though it lets a pop run.
    let is_full = form == Form::InMulti && reply.is_error_of("OOM");
    let waits_on = reply.is_null() || is_full || (is_hidden && reply.is_error_of("WRONGTYPE"));
    let was_not_run = is_full || (form == Form::CheckOnly && waits_on);
    answer(talk, sent, Unit::Single, |answer| {
        let start = answer.out.len();
        if !was_not_run {
            answer.call(call, reply, None);
        }
        if waits_on {
            answer.out.truncate(start);
        }
    });
    with_parked(talk, |talk, parked| {
        if !waits_on {
            return false;
        }
        let Stage::Trying { dismissal } = std::mem::replace(&mut parked.stage, Stage::Idle) else {
            return true;
        };
        let has_timed_out = parked.deadline.is_some_and(|deadline| deadline <= talk.now);
        if let Some(with_error) = dismissal.or(has_timed_out.then_some(false)) {
            answer_with_nothing(talk, with_error);
            return false;
        }
        parked.is_bare |= is_full || lacks_multi;
        let place = *parked.place.get_or_insert_with(|| {
            // A copy, so that a long wait does not keep a whole read buffer alive.
            parked.call.frame = Bytes::copy_from_slice(&call.frame);
            parked.keys = awaited(talk.client.session.db, parked.cmd, &parked.call.frame);
            talk.shared.sequencer.blocked.insert(Waiter {
                client: talk.id,
                keys: parked.keys.clone(),
                deadline: parked.deadline,
                backend_id: talk.client.routes.own_id,
            })
        });
        talk.shared.sequencer.blocked.end_try(place, was_not_run);
        talk.mirror.touched_mut().wanted = true;
        true
    });
}

/// Ends a client's wait with nothing. A try in flight has the last word.
pub fn dismiss(talk: &mut Conversation, with_error: bool) {
    with_parked(talk, |talk, parked| {
        if let Stage::Trying { dismissal } = &mut parked.stage {
            dismissal.get_or_insert(with_error);
            return true;
        }
        answer_with_nothing(talk, with_error);
        false
    });
}

fn answer_with_nothing(talk: &mut Conversation, with_error: bool) {
    let reply = match (with_error, talk.client.session.resp3) {
        (true, _) => local::error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
        (false, true) => b"_\r\n".into(),
        (false, false) => b"*-1\r\n".into(),
    };
    if !talk.client.findings.is_muted {
        talk.client.outbox.push(&reply);
    }
}

/// A client's reads must see what blocked clients have taken of its push. On its own connection
/// their tries are ahead of those reads anyway.
#[inline]
pub fn await_hand_over(talk: &mut Conversation, route: ConnectionId) -> Option<()> {
    let client = &mut *talk.client;
    if client.fed.is_empty() {
        return Some(());
    }
    let is_patient = client
        .active
        .is_some_and(|since| talk.now - since < MAX_HAND_OVER);
    let sequencer = &talk.shared.sequencer;
    client
        .fed
        .retain(|&key| is_patient && sequencer.is_handing_over(key, route));
    if client.fed.is_empty() {
        Some(())
    } else {
        talk.wait(Wait::HandOver)
    }
}
