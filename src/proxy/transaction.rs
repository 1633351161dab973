//! Sends transactions. One that has arrived whole goes over a lane in one piece. Any other is
//! queued on the client's own connection, and needs a permit only for its `EXEC`.

use bytes::Bytes;

use super::account::Extra;
use super::client::Barrier;
use super::conversation::{Conversation, Done, MAX_LANE_REQUEST_BYTES, Wire};
use super::fence::Framing;
use super::op::{Call, Task, exec_framing};
use super::plan::{self, Plan, Request, keep_apart, plan};
use super::probes::add_probes;
use super::{admin, claims, gate, local};
use crate::resp::{self, Cmd, Kind, Limits, RequestScanner, encode, split};

/// The requests behind a `MULTI` up to its `EXEC`, if all are here and fit for a lane.
fn whole(input: &[u8]) -> Option<Vec<Bytes>> {
    let limits = Limits {
        max_bulk_bytes: MAX_LANE_REQUEST_BYTES,
        logged_in: true,
    };
    let input = &input[..input.len().min(MAX_LANE_REQUEST_BYTES)];
    let (mut ends, mut at) = (Vec::new(), 0);
    loop {
        let Ok(Some(resp::Request::Array { len })) =
            RequestScanner::default().scan(&input[at..], limits)
        else {
            return None;
        };
        let args = split(&input[at..at + len]);
        let cmd = Cmd::lookup(args.first()?)?;
        ends.push(at..at + len);
        at += len;
        match cmd.kind_of(&args) {
            Kind::Own if cmd == Cmd::Exec => break,
            // Were MULTI refused, a blocking command would block the lane.
            Kind::Own | Kind::Blocking => return None,
            // It changes what is known of the scripts behind it.
            _ if cmd == Cmd::Script => return None,
            _ => {}
        }
    }
    let whole = Bytes::copy_from_slice(&input[..at]);
    Some(ends.into_iter().map(|range| whole.slice(range)).collect())
}

/// False if the transaction has to be queued step by step.
pub fn send_whole(talk: &mut Conversation, multi: &[u8]) -> Option<bool> {
    let session = &talk.client.session;
    let may_refuse =
        talk.mirror.journal().failure().is_some() || talk.mirror.backend().busy().is_some();
    let is_unfit = may_refuse || !session.is_logged_in() || talk.client.findings.is_muted;
    let frames = whole(talk.client.inbox.rest()).filter(|_| !is_unfit && !session.has_prefix);
    let Some((exec, queued)) = frames.as_ref().and_then(|frames| frames.split_last()) else {
        return Some(false);
    };
    if !gate::has_exec(talk)? {
        return Some(false);
    }
    let (mut calls, mut counts, mut bytes) = (Vec::new(), [0, 0, 1], multi.to_vec());
    for frame in queued {
        let args = split(frame);
        let request = Request::new(frame, &args);
        let Plan { call, stand_in } = plan(talk, &request)?;
        if call.framing != Framing::Counted
            || talk.mirror.backend().turns_away(call.role.cmd()).is_some()
        {
            return Some(false);
        }
        bytes.extend_from_slice(stand_in.as_deref().unwrap_or(frame));
        calls.push(call);
        counts[request.counter()] += 1;
    }
    bytes.extend_from_slice(exec);
    keep_apart(talk, Framing::Counted)?;
    let route = talk.data_route(0)?;
    let permit = match claims::of_transaction(talk, &calls) {
        Some(claim) => Some(talk.permit(route, claim)?.ok()?),
        None => None,
    };
    let mut replies = calls.len() + 2;
    if !talk.was_refused(Extra::XLen) {
        replies += add_probes(&mut calls, &mut bytes);
    }
    talk.send(
        route,
        Wire::Made(&bytes),
        replies,
        Task::Transaction(calls),
        permit,
    );
    // Its EXEC ends a WATCH, after which the client may use its lane again.
    if talk.client.session.watching {
        talk.client.flight.raise(Barrier::Replies);
    }
    (talk.client.inbox).split_off(exec.len() + queued.iter().map(Bytes::len).sum::<usize>());
    (talk.shared.commands.iter().zip(counts)).for_each(|(counter, count)| counter.inc_by(count));
    Some(true)
}

pub fn queue(talk: &mut Conversation, request: &Request) -> Option<Done> {
    let own = talk.own_route()?;
    let Plan { call, mut stand_in } = plan(talk, request)?;
    if call.role.cmd() == Some(Cmd::BgRewriteAof) && request.args.len() == 1 {
        // It keeps the place in EXEC's reply. The permission is tested behind the EXEC.
        stand_in = Some(encode::to_vec(&[b"PING"]));
    }
    talk.send(
        own,
        plan::wire(&stand_in, request),
        1,
        Task::Queue(call),
        None,
    );
    Some(Done)
}

/// Answers with an error that, like the backend's own, makes the open transaction fail.
pub fn spoil(talk: &mut Conversation, error: Vec<u8>) -> Option<Done> {
    let own = talk.own_route()?;
    talk.send(
        own,
        Wire::Made(b"aofmirror-refused\r\n"),
        1,
        Task::Refuse(error),
        None,
    );
    Some(Done)
}

pub fn exec(talk: &mut Conversation, request: &Request) -> Option<Done> {
    talk.drain()?;
    let own = talk.own_route()?;
    let claim = claims::of_transaction(talk, &talk.client.session.multi.as_ref()?.calls);
    let permit = match claim.map(|claim| talk.permit(own, claim)) {
        None => None,
        Some(permit) => match permit? {
            Ok(permit) => Some(permit),
            Err(cause) => {
                let error = format!("EXECABORT Transaction discarded because of: {cause}");
                // Unlike DISCARD, a malformed EXEC ends a transaction whatever the ACL says.
                let abort = encode::to_vec(&[request.args[0], b"abort"]);
                talk.ask(own, &abort, 1, Task::Abort(local::error(&error)));
                return Some(Done);
            }
        },
    };
    let queued = talk.client.session.multi.as_mut().map(std::mem::take);
    let (mut calls, mut bytes, mut replies) =
        (queued.unwrap_or_default().calls, request.frame.to_vec(), 1);
    // What the proxy adds could not be told from the rest of an irregular reply.
    if exec_framing(&calls) != Framing::Fenced {
        if !talk.was_refused(Extra::XLen) {
            replies += add_probes(&mut calls, &mut bytes);
        }
        if calls.iter().any(is_rewrite) {
            bytes.extend_from_slice(admin::REWRITE_TEST);
            replies += admin::REWRITE_TEST_REPLIES;
        }
    }
    talk.send(own, Wire::Made(&bytes), replies, Task::Exec(calls), permit);
    talk.client.flight.raise(Barrier::Replies);
    Some(Done)
}

pub fn is_rewrite(call: &Call) -> bool {
    call.role.cmd() == Some(Cmd::BgRewriteAof)
}
