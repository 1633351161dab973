//! One connection to the backend.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::op::{Call, Op, Role};
use super::outbox::Outbox;
use super::pairing::Replies;
use crate::sequencer::ClientId;

const SLOW_SCRIPT: Duration = Duration::from_millis(10);

pub enum Purpose {
    /// Clients share it, once this many replies to its setup have come.
    Lane { setup: usize },
    /// One client's own. It is clean while it has carried nothing but logins, one at a time.
    Own { client: ClientId, is_clean: bool },
    /// It asks whether new clients need a password.
    Checker,
    /// It checks a login, and can then become a lane.
    Spare,
}

#[derive(PartialEq, Eq)]
pub enum Phase {
    Connecting,
    Open,
    /// It is not read while its client is behind with its messages.
    Paused,
    /// It has closed for this cause. Replies that came first are still to be handled.
    Closed {
        cause: String,
        was_open: bool,
    },
}

pub struct Connection {
    pub purpose: Purpose,
    pub phase: Phase,
    pub outbox: Outbox,
    pub ops: VecDeque<Op>,
    pub replies: Replies,
    /// It is a lane that takes no more clients.
    pub is_retired: bool,
    /// It is a lane whose further replies cannot be trusted.
    pub is_spoilt: bool,
    /// It carries the stream for a replica, which is not RESP.
    pub is_stream: bool,
    /// Its next reply waits for that of an earlier write.
    pub is_waiting_for_log: bool,
    /// The writes at its head whose keys are in the processor's cache.
    pub warmed: usize,
    /// Clients that wait to send on it.
    pub waiters: Vec<ClientId>,
    pub last_sent: Instant,
    pub has_input: bool,
    /// When something last came, and the backend's count of heartbeats then.
    pub last_read: (Instant, u64),
    /// It is on the pool's lists of those to write to, and of those with news.
    pub(super) is_listed: [bool; 2],
}

impl Connection {
    pub fn new(purpose: Purpose, now: Instant) -> Self {
        Self {
            purpose,
            phase: Phase::Connecting,
            outbox: Outbox::default(),
            ops: VecDeque::new(),
            replies: Replies::default(),
            is_retired: false,
            is_spoilt: false,
            is_stream: false,
            is_waiting_for_log: false,
            warmed: 0,
            waiters: Vec::new(),
            last_sent: now,
            has_input: false,
            last_read: (now, 0),
            is_listed: [false; 2],
        }
    }

    #[inline]
    pub fn client(&self) -> Option<ClientId> {
        match self.purpose {
            Purpose::Own { client, .. } => Some(client),
            _ => None,
        }
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Paused)
            && !matches!(self.purpose, Purpose::Lane { setup: 1.. })
    }

    /// The backend answers `BUSY` on every connection but the one whose script runs. A request
    /// that is sent there waits for the script, and runs behind it whoever has given up.
    #[inline]
    pub fn is_held_up_by_script(&self, now: Instant) -> bool {
        let is_old = |since: Instant| now > since + SLOW_SCRIPT;
        let is_script = |call: &Call| matches!(call.role, Role::Wrapped(..));
        is_old(self.last_read.0)
            && self.ops.front().is_some_and(|op| is_old(op.sent.at))
            && self.client().is_none()
            && (self.ops.iter()).any(|op| op.task.calls().iter().any(is_script))
    }
}
