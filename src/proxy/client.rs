//! The state of one client.

use std::sync::Arc;
use std::time::Instant;

use super::attempt::Parked;
use super::inbox::Inbox;
use super::outbox::Outbox;
use super::scripts::Facts;
use super::session::{Login, Session};
use crate::aof;
use crate::mirror::KeyId;
use crate::sequencer::ConnectionId;

/// A client's requests in flight are limited so that their replies come to about this much.
const WINDOW_BYTES: usize = 8 << 20;
const MAX_WINDOW: usize = 2048;
/// No further request is sent while this much is unanswered.
const MAX_BYTES_IN_FLIGHT: usize = 1 << 20;

/// A client that has just connected.
pub struct Arrival {
    /// As `CLIENT LIST` spells it.
    pub addr: String,
    pub origin: Origin,
    /// It connected while the log was loading, and may have given up since.
    pub has_waited: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// 127.0.0.1, ::1 or a Unix socket.
    Local,
    /// The rest of 127.0.0.0/8, from where a service mesh hands outside traffic over.
    Loopback,
    Remote,
}

pub enum State {
    /// Its requests are sent as they come.
    Open,
    /// Its next request has to wait.
    Waiting(Wait),
    /// It is in a blocking command.
    Blocked(Box<Parked>),
    /// The backend's bytes pass to it unread.
    Replica,
    /// It gets the replies that it is owed and no more.
    Closing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// For the sequencer's leave to write.
    Permit,
    /// For a connection to open, or for a script on it to end.
    Connection,
    /// For the backend's word on who it is.
    Login,
    /// For the proxy to have looked at what the backend holds.
    Backend,
    /// For the backend's answer to a question of the proxy's.
    Answer,
    /// For blocked clients to take what it has pushed.
    HandOver,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Socket {
    Open,
    /// It is not read until the client's requests have moved on.
    Paused,
    /// The client has sent its last byte.
    Ended,
    /// Nothing can be written to it either.
    Gone,
}

/// What must happen to the requests in flight before the next may follow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Barrier {
    None,
    /// Their replies may need a fence, so only more of that sort may follow.
    SameSort,
    /// They must be answered.
    Replies,
    /// The same, and they may wait in the backend for ever.
    Blocking,
}

/// A client's requests in flight. They are all on one connection, which keeps its replies in order.
pub struct Flight {
    pub route: ConnectionId,
    pub requests: usize,
    pub bytes: usize,
    pub barrier: Barrier,
    /// The newest can be sent again, if the backend lacks the proxy's copy of a script.
    pub may_retry: bool,
    /// When the oldest unanswered request was sent.
    pub since: Option<Instant>,
    window: usize,
}

impl Flight {
    #[inline]
    pub fn has_room(&self) -> bool {
        self.requests < self.window
            && self.bytes < MAX_BYTES_IN_FLIGHT
            && self.barrier < Barrier::Replies
    }

    #[inline]
    pub fn raise(&mut self, barrier: Barrier) {
        if self.requests > 0 {
            self.barrier = self.barrier.max(barrier);
        }
    }

    /// Shrinks the window at once for a large reply, and lets it grow slowly.
    #[inline]
    pub fn land(&mut self, request_bytes: usize, reply_bytes: usize) {
        (self.requests, self.bytes) = (self.requests - 1, self.bytes - request_bytes);
        if self.requests == 0 {
            self.barrier = Barrier::None;
        }
        if reply_bytes * self.window > WINDOW_BYTES {
            self.window = (WINDOW_BYTES / reply_bytes).max(2);
        } else if self.window < MAX_WINDOW {
            self.window += 1;
        }
    }
}

/// The backend connections that a client uses.
#[derive(Default)]
pub struct Routes {
    pub own: Option<ConnectionId>,
    /// The backend's ID of that connection.
    pub own_id: Option<i64>,
    pub lane: Option<ConnectionId>,
    /// Its lane has failed it, so it uses its own connection until then.
    pub no_lane_until: Option<Instant>,
    /// The lane of its last write, unless that went over its own connection.
    pub wrote_on: Option<ConnectionId>,
}

/// Whether the backend lets a client in that has not logged in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Unasked,
    Asked,
    Passed,
    Refused,
}

/// What has been found out about the next request. It holds for that one alone.
#[derive(Default)]
pub struct Findings {
    /// `CLIENT REPLY` has turned its reply off.
    pub is_muted: bool,
    pub verdict: Verdict,
    pub scripts: Facts,
    /// The backend's `enable-*` settings have been asked for in the client's name.
    pub has_asked_settings: bool,
}

pub struct Client {
    pub state: State,
    pub socket: Socket,
    pub origin: Origin,
    /// How the log names it.
    pub identity: Arc<aof::Client>,
    pub session: Session,
    /// Protected mode has nothing against it.
    pub is_admitted: bool,
    pub inbox: Inbox,
    pub findings: Findings,
    pub routes: Routes,
    pub flight: Flight,
    /// Keys that it has just pushed to while blocked clients waited on them.
    pub fed: Vec<KeyId>,
    pub outbox: Outbox,
    /// When it last sent or got something. `None` if it waited in the listener's backlog.
    pub active: Option<Instant>,
}

impl Client {
    pub fn new(identity: Arc<aof::Client>, origin: Origin, is_admitted: bool) -> Self {
        Self {
            state: State::Open,
            socket: Socket::Open,
            origin,
            identity,
            session: Session::default(),
            is_admitted,
            inbox: Inbox::default(),
            findings: Findings::default(),
            routes: Routes::default(),
            flight: Flight {
                route: ConnectionId::default(),
                requests: 0,
                bytes: 0,
                barrier: Barrier::None,
                may_retry: false,
                since: None,
                window: 32,
            },
            fed: Vec::new(),
            outbox: Outbox::default(),
            active: None,
        }
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        matches!(self.state, State::Closing)
    }

    #[inline]
    pub fn has_left(&self) -> bool {
        matches!(self.socket, Socket::Ended | Socket::Gone)
    }

    #[inline]
    pub fn waits_for(&self, wait: Wait) -> bool {
        matches!(self.state, State::Waiting(own) if own == wait)
    }

    /// Whether the backend has yet to say who it is. Its replies wait meanwhile: once it has the
    /// one to its login, its password may be retired.
    #[inline]
    pub fn is_unidentified(&self) -> bool {
        !self.is_admitted
            || matches!(
                self.session.login,
                Login::Unchecked | Login::Checking | Login::Claimed(_)
            )
    }
}
