//! The state of one client.

use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, Bytes, BytesMut};

use super::UpstreamId;
use super::blocked::Parked;
use super::listener::Origin;
use super::login::Verdict;
use super::output::Output;
use super::scripts::Facts;
use super::session::Session;
use super::wire::{KEPT_BYTES, Wire};
use crate::aof;
use crate::resp::{Limits, ProtocolError, Request, RequestScanner};

/// A client's requests in flight are limited so that their replies come to about this much.
const WINDOW_BYTES: usize = 8 << 20;
const MAX_WINDOW: usize = 2048;
/// No further request is sent while this much is unanswered.
const MAX_BYTES_IN_FLIGHT: usize = 1 << 20;

/// A queue in which a client waits before its next request can go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Nothing,
    Turn,
    Connection,
    Login,
    Backend,
    /// For the backend's answer to a question of the proxy's.
    Answer,
}

pub struct Client {
    /// `None` once closed. The rest stays until the replies in flight have been committed.
    pub wire: Option<Wire>,
    pub identity: Arc<aof::Client>,
    pub session: Session,
    pub input: BytesMut,
    scanner: RequestScanner,
    /// The next request, once it is complete.
    pub head: Option<Bytes>,
    /// What has been found out about the next request.
    pub verdict: Option<Verdict>,
    pub facts: Facts,
    pub muted: bool,
    pub output: Output,

    pub own: Option<UpstreamId>,
    pub own_used: Instant,
    /// Its own connection has carried nothing but logins, each answered before the next was sent.
    pub own_is_clean: bool,
    pub backend_id: Option<i64>,
    pub lane: Option<UpstreamId>,
    /// Its lane could not be opened, so it uses its own connection until then.
    pub no_lane_until: Option<Instant>,
    /// The lane of its last write, unless that went over its own connection.
    pub wrote_on: Option<UpstreamId>,
    /// Where all its requests in flight are.
    pub route: UpstreamId,
    pub in_flight: usize,
    pub bytes_in_flight: usize,
    window: usize,
    /// Nothing more is sent until everything in flight is answered.
    pub barrier: bool,
    /// Its newest request in flight may yet need a fence.
    pub may_need_fence: bool,
    /// What is in flight may wait in the backend for ever.
    pub blocks: bool,
    pub wait: Wait,
    pub parked: Option<Box<Parked>>,
    pub origin: Origin,
    /// The backend's `enable-*` settings have been asked for in its name.
    pub has_asked_settings: bool,
    /// Its newest request can be sent again, if the backend lacks the proxy's copy of a script.
    pub may_retry: bool,
    /// When it last sent or was answered something. `None` if it waited in the listener's backlog.
    pub active: Option<Instant>,
    /// Protected mode has nothing against it.
    pub admitted: bool,
    /// It is a replica: bytes pass both ways unread.
    pub tunnel: bool,
    /// When its oldest unanswered request was sent.
    pub since: Option<Instant>,

    /// All complete requests have been taken from `input`.
    pub starved: bool,
    pub read_paused: bool,
    pub write_blocked: bool,
    pub at_eof: bool,
    /// It gets the replies that it is owed and no more. Holds the time of its last progress.
    pub closing: Option<Instant>,
    pub is_runnable: bool,
    pub is_flushable: bool,
    pub is_holding: bool,
}

impl Client {
    pub fn new(wire: Wire, identity: Arc<aof::Client>, origin: Origin, now: Instant) -> Self {
        Self {
            wire: Some(wire),
            identity,
            session: Session::default(),
            input: BytesMut::new(),
            scanner: RequestScanner::default(),
            head: None,
            verdict: None,
            facts: Facts::default(),
            muted: false,
            output: Output::default(),
            own: None,
            own_used: now,
            own_is_clean: true,
            backend_id: None,
            lane: None,
            no_lane_until: None,
            wrote_on: None,
            route: 0,
            in_flight: 0,
            bytes_in_flight: 0,
            window: 32,
            barrier: false,
            may_need_fence: false,
            blocks: false,
            wait: Wait::Nothing,
            parked: None,
            origin,
            has_asked_settings: false,
            may_retry: false,
            active: Some(now),
            admitted: origin == Origin::Local,
            tunnel: false,
            since: None,
            starved: true,
            read_paused: false,
            write_blocked: false,
            at_eof: false,
            closing: None,
            is_runnable: false,
            is_flushable: false,
            is_holding: false,
        }
    }

    #[inline]
    pub fn may_send(&self) -> bool {
        self.in_flight < self.window
            && self.bytes_in_flight < MAX_BYTES_IN_FLIGHT
            && !(self.barrier && self.in_flight > 0)
    }

    /// Shrinks the window at once for a large reply, and lets it grow slowly.
    #[inline]
    pub fn adapt_window(&mut self, reply_bytes: usize) {
        if reply_bytes * self.window > WINDOW_BYTES {
            self.window = (WINDOW_BYTES / reply_bytes).max(2);
        } else if self.window < MAX_WINDOW {
            self.window += 1;
        }
    }

    /// Makes the next request the head, if it is complete.
    #[inline]
    pub fn scan(&mut self, limits: Limits) -> Result<(), ProtocolError> {
        while self.head.is_none() {
            let request = self.scanner.scan(&self.input, limits)?;
            self.starved = request.is_none();
            match request {
                None => return Ok(()),
                Some(Request::Array { len }) => self.head = Some(self.take_input(len)),
                Some(Request::Inline { len, frame }) => {
                    self.input.advance(len);
                    self.head = Some(frame.into());
                }
                Some(Request::Empty { len }) => self.input.advance(len),
            }
            if self.head.is_some() {
                self.muted =
                    std::mem::take(&mut self.session.skip_reply) || self.session.replies_off;
            }
        }
        Ok(())
    }

    /// Puts requests back, ahead of those that have not been sent.
    pub fn put_back(&mut self, requests: &[Bytes]) {
        let mut input = BytesMut::new();
        input.extend(requests.iter().cloned().chain(self.head.take()));
        input.extend_from_slice(&self.input);
        (self.input, self.scanner, self.starved) = (input, RequestScanner::default(), false);
    }

    #[inline]
    pub fn take_input(&mut self, len: usize) -> Bytes {
        let taken = self.input.split_to(len).freeze();
        // What is left must not keep a huge buffer alive.
        if len > KEPT_BYTES && self.input.len() < len {
            self.input = BytesMut::from(&self.input[..]);
        }
        taken
    }
}

/// How the log names a client in this state. `issued` counts the identities so far.
pub fn identity(issued: &mut u64, addr: String, session: &Session) -> Arc<aof::Client> {
    *issued += 1;
    let user = session.login.user();
    Arc::new(aof::Client {
        id: *issued,
        addr,
        name: session.name.clone(),
        user: user.unwrap_or_default().into(),
        is_user_uncertain: user.is_none(),
    })
}
