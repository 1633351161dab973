//! Replication as clients see it: `WAIT`, and a replica's `PSYNC`.

use std::time::Instant;

use bytes::Bytes;

use super::client::Barrier;
use super::conversation::{Conversation, Done};
use super::op::Task;
use crate::resp::{Args, Cmd, Limits, Reply, encode, parse_int, split};
use crate::sequencer::ConnectionId;

/// Clients that wait on the same lane take turns of this length.
const WAIT_SLICE_MS: i64 = 100;

/// The timeout of a well-formed `WAIT` or `WAITAOF`, zero meaning for ever.
pub fn timeout_ms(args: &[&[u8]]) -> Option<i64> {
    parse_int(args.get(2..)?.last()?).filter(|timeout| (0..1 << 62).contains(timeout))
}

/// `WAIT` covers the writes of the connection that sends it. So it goes down the lane that carried
/// the client's last write, which the other clients leave, and from then on the client writes on
/// its own connection.
pub fn begin_wait(talk: &mut Conversation, frame: &Bytes) -> Option<Done> {
    talk.drain()?;
    let lane = talk.client.routes.wrote_on?;
    talk.shared.pool.retire_lane(lane);
    talk.client.session.pinned = true;
    send_slice(talk, lane, frame.clone(), talk.now);
    Some(Done)
}

fn send_slice(talk: &mut Conversation, lane: ConnectionId, frame: Bytes, began: Instant) {
    let timeout = timeout_ms(&split(&frame));
    let left = (timeout.filter(|&timeout| timeout > 0))
        .map(|timeout| timeout - (talk.now - began).as_millis() as i64);
    let slice = left
        .unwrap_or(WAIT_SLICE_MS)
        .clamp(1, WAIT_SLICE_MS)
        .to_string();
    let mut args: Args = split(&frame);
    if let Some(last) = args.last_mut().filter(|_| timeout.is_some()) {
        *last = slice.as_bytes();
    }
    let bytes = encode::to_vec(&args);
    drop(args);
    talk.ask(lane, &bytes, 1, Task::Wait(frame, began));
    talk.client.flight.raise(Barrier::Blocking);
}

pub fn waited(talk: &mut Conversation, frame: Bytes, began: Instant, reply: Reply) {
    let args = split(&frame);
    let counts: Vec<_> = reply.items().map_or_else(|| vec![reply], Iterator::collect);
    let is_short = |(count, wanted): (&Reply, &&[u8])| {
        (count.int().zip(parse_int(wanted))).is_some_and(|(count, wanted)| count < wanted)
    };
    let has_time = timeout_ms(&args)
        .is_some_and(|timeout| timeout == 0 || (talk.now - began).as_millis() < timeout as u128);
    let goes_on = has_time && counts.iter().zip(args.iter().skip(1)).any(is_short);
    drop(args);
    if goes_on && !talk.client.is_closing() {
        send_slice(talk, talk.client.flight.route, frame, began);
    } else {
        talk.client.outbox.push(reply.frame());
    }
}

/// Whether these bytes, in answer to `SYNC` or `PSYNC`, begin the stream for a replica.
pub fn is_accepted(bytes: &[u8]) -> bool {
    matches!(bytes, [b'+' | b'$' | b'\n', ..])
}

/// A replica only reports its progress. Anything else would run with nobody reading the reply.
pub fn pass_reports(talk: &mut Conversation) -> Option<Done> {
    let (client, pool) = (&mut *talk.client, &mut talk.shared.pool);
    let own = (client.routes.own)
        .filter(|&own| pool[own].outbox.len() == 0 && !client.inbox.is_starved())?;
    // While it loads, a replica sends bare line breaks as a sign of life.
    let outbox = pool.writer(own, talk.now);
    outbox.push(b"\n");
    let limits = Limits {
        max_bulk_bytes: 1 << 10,
        logged_in: true,
    };
    while let Ok(request) = client.inbox.take(limits) {
        let (frame, _) = request?;
        match split(&frame).first().and_then(|name| Cmd::lookup(name)) {
            Some(Cmd::ReplConf | Cmd::Ping) => outbox.push(&frame),
            _ => break,
        }
    }
    talk.shared.metrics.count_rejection("protocol");
    talk.disconnect();
    None
}
