//! A connection to the backend that carries clients' requests, and the matching of its replies.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::engine::Engine;
use super::fence::{Fence, Framing};
use super::login::{Checker, Spare};
use super::op::{Grant, Op, Role, Task};
use super::output::Output;
use super::wire::{KEPT_BYTES, READS_PER_TURN, Token, Wire};
use super::{ClientId, UpstreamId};
use crate::backend::Stream;
use crate::mirror::Ticket;
use crate::resp::{Cmd, Reply, ReplyScanner, split};
use crate::shadow::WARM_KEYS;

/// Messages are left in the backend, under its own limits, while this much is unread.
const PUSH_BACKLOG_BYTES: usize = 1 << 20;
/// Taking a larger request apart once more would cost more than a cache miss.
const MAX_WARMED_BYTES: usize = 2048;
const SLOW_SCRIPT: Duration = Duration::from_millis(10);
const UNFINISHED_REPLY: Duration = Duration::from_secs(3);

pub enum Owner {
    Lane,
    Client(ClientId),
    Checker(Checker),
    Spare(Spare),
}

type Connecting = Pin<Box<dyn Future<Output = io::Result<Stream>> + Send>>;

enum Socket {
    Connecting(Connecting, Waker),
    Open(Wire),
}

pub struct Upstream {
    socket: Socket,
    pub owner: Owner,
    pub output: Output,
    pub ops: VecDeque<Op>,
    /// Replies still owed to a lane's login.
    pub setup: usize,
    pub has_replied: bool,
    /// Clients that wait for it to open.
    pub waiters: Vec<ClientId>,
    /// The start of a reply.
    input: Vec<u8>,
    scanner: ReplyScanner,
    /// The replies so far of an op that needs several.
    pub gathered: Vec<u8>,
    /// Once one is sent, everything ahead of its reply belongs to the ops in flight.
    pub fence: Option<Fence>,
    /// When something was last read, and the backend's count of heartbeats then.
    last_read: Option<(Instant, u64)>,
    read_paused: bool,
    is_flushable: bool,
}

impl Upstream {
    pub fn new(owner: Owner, connecting: Connecting, waker: Waker) -> Self {
        Self {
            socket: Socket::Connecting(connecting, waker),
            owner,
            output: Output::default(),
            ops: VecDeque::new(),
            setup: 0,
            has_replied: false,
            waiters: Vec::new(),
            input: Vec::new(),
            scanner: ReplyScanner::default(),
            gathered: Vec::new(),
            fence: None,
            last_read: None,
            read_paused: false,
            is_flushable: false,
        }
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.setup == 0 && matches!(self.socket, Socket::Open(_))
    }
}

impl Upstream {
    /// The backend answers `BUSY` on every connection but the one whose script runs. A request
    /// that is sent there waits for the script, and runs behind it whoever has given up.
    #[inline]
    pub fn is_held_up_by_script(&self, now: Instant) -> bool {
        let is_old = |since: Instant| now - since > SLOW_SCRIPT;
        let is_script = |call: &super::op::Call| matches!(call.role, Role::Wrapped(..));
        self.ops.front().is_some_and(|op| is_old(op.sent))
            && matches!(self.owner, Owner::Lane)
            && self.last_read.is_none_or(|(at, _)| is_old(at))
            && (self.ops.iter()).any(|op| op.task.calls().iter().any(is_script))
    }
}

impl Engine {
    /// Queues bytes for the backend. They leave together at the end of the turn.
    #[inline]
    pub(super) fn write_upstream(&mut self, id: UpstreamId, bytes: &[u8]) {
        let upstream = &mut self.upstreams[id];
        upstream.output.push(bytes);
        if !std::mem::replace(&mut upstream.is_flushable, true) {
            self.unsent.push(id);
        }
    }

    /// Sends `bytes`, which get `replies` replies, for a client whose route is `to`.
    #[inline]
    pub(super) fn send(
        &mut self,
        id: ClientId,
        to: UpstreamId,
        bytes: &[u8],
        replies: usize,
        task: Task,
        grant: Option<Grant>,
    ) {
        self.write_upstream(to, bytes);
        let client = &mut self.clients[id];
        client.route = to;
        client.in_flight += 1;
        client.bytes_in_flight += bytes.len();
        let framing = task.framing();
        let is_login =
            |call: &super::op::Call| matches!(call.role.cmd(), Some(Cmd::Auth | Cmd::Hello));
        client.own_is_clean &= client.own != Some(to)
            || matches!(&task, Task::Call(call) | Task::PartialHello(call, _) if is_login(call));
        client.may_need_fence = framing == Framing::FencedOnError;
        // A fence would cover the requests behind a muted one too.
        client.barrier |= client.may_need_fence && client.muted;
        let op = Op {
            client: id,
            task,
            replies,
            bytes: bytes.len(),
            sent: self.now,
            muted: client.muted,
            grant,
            framing,
        };
        self.upstreams[to].ops.push_back(op);
        if framing == Framing::Fenced {
            self.send_fence(id, to);
        }
        self.resume_reading(to);
    }

    /// Sends a request whose reply decides what the client may do next.
    pub(super) fn ask(
        &mut self,
        id: ClientId,
        to: UpstreamId,
        bytes: &[u8],
        replies: usize,
        task: Task,
    ) {
        self.clients[id].barrier = true;
        self.send(id, to, bytes, replies, task, None);
    }

    pub(super) fn flush_upstreams(&mut self) {
        while let Some(id) = self.unsent.pop() {
            let Some(upstream) = self.upstreams.get_mut(id) else {
                continue;
            };
            upstream.is_flushable = false;
            let Socket::Open(wire) = &mut upstream.socket else {
                continue;
            };
            match wire.write(upstream.output.sendable(Ticket::default())) {
                Ok((written, _)) => upstream.output.advance(written),
                // Replies that came before the failure are still to be read.
                Err(_) => {
                    upstream.output = Output::default();
                    upstream.read_paused = false;
                    self.ready.push(Token::Upstream(id));
                }
            }
            if let Owner::Client(client) = upstream.owner
                && self.clients[client].tunnel
                && upstream.output.len() == 0
                && !self.clients[client].input.is_empty()
            {
                self.make_runnable(client);
            }
        }
    }

    /// A reply may never end: a module's can be short of an item, and a fence can go unanswered.
    /// If that client's write holds the turn, every other writer would wait with it.
    pub(super) fn end_unfinished_reply(&mut self) {
        let holder = self
            .upstreams
            .get(self.turn.holder)
            .filter(|_| self.turn.in_flight > 0);
        let Some(upstream) = holder.filter(|holder| matches!(holder.owner, Owner::Client(_)))
        else {
            return;
        };
        let is_stale = |(at, heartbeats): (Instant, u64)| {
            self.now - at > UNFINISHED_REPLY
                && self.mirror.lock().backend().heartbeats() > heartbeats + 3
        };
        if !upstream.input.is_empty() && upstream.last_read.is_some_and(is_stale) {
            tracing::warn!(
                "closed a client whose write got half a reply from a backend that answers others"
            );
            self.lose(self.turn.holder, "half a reply");
        }
    }

    fn should_pause(&self, upstream: &Upstream) -> bool {
        matches!(upstream.owner, Owner::Client(client)
            if upstream.ops.is_empty() && self.clients[client].output.len() > PUSH_BACKLOG_BYTES)
    }

    #[inline]
    pub(super) fn resume_reading(&mut self, id: UpstreamId) {
        if self.upstreams[id].read_paused && !self.should_pause(&self.upstreams[id]) {
            self.upstreams[id].read_paused = false;
            self.ready.push(Token::Upstream(id));
        }
    }

    /// The connection has opened, or can be read or written.
    pub(super) fn upstream_ready(&mut self, id: UpstreamId) {
        let Some(upstream) = self.upstreams.get_mut(id) else {
            return;
        };
        if let Socket::Connecting(connecting, waker) = &mut upstream.socket {
            match connecting.as_mut().poll(&mut Context::from_waker(waker)) {
                Poll::Pending => return,
                Poll::Ready(Err(error)) => return self.lose(id, &error.to_string()),
                Poll::Ready(Ok(stream)) => {
                    upstream.socket = Socket::Open(Wire::new(stream, waker.clone()))
                }
            }
            self.opened(id);
        }
        self.write_upstream(id, b"");
        let mut scratch = std::mem::take(&mut self.scratch);
        let outcome = self.read_upstream(id, &mut scratch);
        self.scratch = scratch;
        match outcome {
            Err(cause) => self.lose(id, &cause),
            Ok(()) => self.opened(id),
        }
    }

    fn read_upstream(&mut self, id: UpstreamId, scratch: &mut [u8]) -> Result<(), String> {
        for _ in 0..READS_PER_TURN {
            let paused = self.should_pause(&self.upstreams[id]);
            let upstream = &mut self.upstreams[id];
            upstream.read_paused = paused;
            let (Socket::Open(wire), false) = (&mut upstream.socket, paused) else {
                return Ok(());
            };
            let fresh = match wire.read(scratch).map_err(|error| error.to_string())? {
                None => return Ok(()),
                Some(0) => return Err("the backend closed it".into()),
                Some(len) => &scratch[..len],
            };
            self.now = Instant::now();
            upstream.last_read = Some((self.now, self.mirror.lock().backend().heartbeats()));
            let mut input = std::mem::take(&mut upstream.input);
            if input.is_empty() {
                let used = self.consume(id, fresh)?;
                input.extend_from_slice(&fresh[used..]);
            } else {
                input.extend_from_slice(fresh);
                let used = self.consume(id, &input)?;
                input.drain(..used);
                if used > 0 {
                    input.shrink_to(KEPT_BYTES);
                }
            }
            self.upstreams[id].input = input;
        }
        self.ready.push(Token::Upstream(id));
        Ok(())
    }

    /// Readies the shadow for the writes that are answered next.
    fn warm_shadow(&self, id: UpstreamId) {
        let ops = &self.upstreams[id].ops;
        let keys = ops.iter().take(WARM_KEYS).filter_map(|op| match &op.task {
            Task::Call(call) if call.frame.len() <= MAX_WARMED_BYTES => {
                split(&call.frame).get(1).copied()
            }
            _ => None,
        });
        if let Some(op) = ops.front() {
            self.mirror
                .lock()
                .shadow()
                .warm(self.clients[op.client].session.db, keys);
        }
    }

    /// Handles the complete frames in `bytes`, and returns their length.
    fn consume(&mut self, id: UpstreamId, bytes: &[u8]) -> Result<usize, String> {
        let (mut at, mut frames) = (0, 0usize);
        while at < bytes.len() {
            if frames.is_multiple_of(WARM_KEYS) && self.turn.in_flight > 1 && self.turn.holder == id
            {
                self.warm_shadow(id);
            }
            frames += 1;
            if let Owner::Client(client) = self.upstreams[id].owner
                && self.tunnel_replies(client, id, &bytes[at..])
            {
                return Ok(bytes.len());
            }
            if self.upstreams[id].fence.is_some() {
                match self.consume_fenced(id, &bytes[at..])? {
                    Some(len) => at += len,
                    None => break,
                }
                continue;
            }
            let scanned = self.upstreams[id].scanner.scan(&bytes[at..]);
            let Some(len) = scanned.map_err(|error| error.to_string())? else {
                break;
            };
            if self.frame(id, Reply::new(&bytes[at..at + len]))? {
                at += len;
            }
        }
        Ok(at)
    }
}
