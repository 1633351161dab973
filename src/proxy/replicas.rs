//! Replication as clients see it: `WAIT`, and a replica's `PSYNC`.

use std::time::Instant;

use bytes::Bytes;

use super::dispatch::{Done, Request};
use super::engine::Engine;
use super::op::{Op, Task};
use super::{ClientId, UpstreamId};
use crate::resp::{Args, Cmd, Limits, Reply, encode, parse_int, split};

/// Clients that wait on the same lane take turns of this length.
const WAIT_SLICE_MS: i64 = 100;

/// The timeout of a well-formed `WAIT` or `WAITAOF`, zero meaning for ever.
fn timeout_ms(args: &[&[u8]]) -> Option<i64> {
    parse_int(args.get(2..)?.last()?).filter(|timeout| (0..1 << 62).contains(timeout))
}

impl Engine {
    /// `WAIT` covers the writes of the connection that sends it. So it goes down the lane that
    /// carried the client's last write, which the other clients leave, and from then on the client
    /// writes on its own connection.
    pub(super) fn dispatch_wait(&mut self, id: ClientId, request: &Request) -> Option<Done> {
        self.drain(id)?;
        let lane = self.clients[id].wrote_on?;
        self.forget_lane(lane);
        self.clients[id].session.pinned = true;
        self.wait_slice(id, lane, request.frame.clone(), self.now);
        Some(Done)
    }

    fn wait_slice(&mut self, id: ClientId, lane: UpstreamId, frame: Bytes, began: Instant) {
        let timeout = timeout_ms(&split(&frame));
        let left = timeout
            .filter(|&timeout| timeout > 0)
            .map(|timeout| timeout - (self.now - began).as_millis() as i64);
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
        self.clients[id].blocks = true;
        self.ask(id, lane, &bytes, 1, Task::Wait(frame, began));
    }

    pub(super) fn waited(
        &mut self,
        id: ClientId,
        lane: UpstreamId,
        frame: Bytes,
        began: Instant,
        reply: Reply,
    ) {
        let args = split(&frame);
        let counts: Vec<_> = reply.items().map_or_else(|| vec![reply], Iterator::collect);
        let is_short = |(count, wanted): (&Reply, &&[u8])| {
            count
                .int()
                .zip(parse_int(wanted))
                .is_some_and(|(count, wanted)| count < wanted)
        };
        let has_time = timeout_ms(&args).is_some_and(|timeout| {
            timeout == 0 || (self.now - began).as_millis() < timeout as u128
        });
        let goes_on = has_time && counts.iter().zip(args.iter().skip(1)).any(is_short);
        drop(args);
        if goes_on && self.clients[id].closing.is_none() {
            self.wait_slice(id, lane, frame, began);
        } else {
            self.clients[id].output.push(reply.frame());
        }
    }

    /// Passes the backend's bytes to a client that is, or hereby becomes, a replica.
    #[inline]
    pub(super) fn tunnel_replies(&mut self, id: ClientId, own: UpstreamId, bytes: &[u8]) -> bool {
        // Only once the backend has agreed: a replica cannot write, but a refused client could.
        let is_accepted = |op: &mut Op| {
            matches!(op.task, Task::Replicate) && matches!(bytes, [b'+' | b'$' | b'\n', ..])
        };
        let is_plain = !self.clients[id].session.monitoring;
        if let Some(op) = self.upstreams[own]
            .ops
            .pop_front_if(|op| is_plain && is_accepted(op))
        {
            self.clients[id].tunnel = true;
            self.complete(own, op, b"");
        }
        let client = &mut self.clients[id];
        if client.tunnel {
            client.output.push(bytes);
            self.make_flushable(id);
        }
        self.clients[id].tunnel
    }

    /// A replica only reports its progress. Anything else would run with nobody reading the reply.
    pub(super) fn tunnel_requests(&mut self, id: ClientId) -> Option<Done> {
        let client = &mut self.clients[id];
        let own = (client.own).filter(|&own| self.upstreams[own].output.len() == 0)?;
        // While it loads, a replica sends bare line breaks as a sign of life.
        let mut reports = Vec::from_iter((!client.input.is_empty()).then_some(b'\n'));
        let limits = Limits {
            max_bulk_bytes: 1 << 10,
            logged_in: true,
        };
        let mut is_replica = true;
        while is_replica {
            is_replica = client.scan(limits).is_ok();
            let Some(frame) = client.head.take() else {
                break;
            };
            let cmd = split(&frame).first().and_then(|name| Cmd::lookup(name));
            is_replica = matches!(cmd, Some(Cmd::ReplConf | Cmd::Ping));
            reports.extend(frame.iter().filter(|_| is_replica));
        }
        self.write_upstream(own, &reports);
        if !is_replica {
            self.count_rejection("protocol");
            self.disconnect(id);
        }
        None
    }
}
