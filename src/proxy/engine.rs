//! The event loop's state, and one turn of it.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use prometheus::IntCounter;
use slab::Slab;
use tokio::sync::mpsc;
use tokio::time::Sleep;

use super::account::{Account, Accounts};
use super::blocked::Blocked;
use super::client::{Client, Wait};
use super::fence::Fences;
use super::listener::Accepted;
use super::login::Checks;
use super::scripts::Registry;
use super::session::LaneKey;
use super::turn::Turn;
use super::upstream::Upstream;
use super::wire::{Ready, Token};
use super::{ClientId, UpstreamId, local};
use crate::aof::WriteJob;
use crate::backend::Target;
use crate::config::Settings;
use crate::metrics::Metrics;
use crate::mirror::{Link, SharedMirror, Ticket};

const TICK: Duration = Duration::from_millis(50);
const TICKS_PER_TENDING: u64 = 8;
/// The keys with blocked clients are polled in parts, each once a second.
const TICKS_PER_POLL: u64 = 4;
const POLL_PARTS: u64 = 5;
/// Writes that ran but cannot be logged wait this long for the log to recover, and then get an error.
const LOG_FAILURE_GRACE: Duration = Duration::from_secs(2);
const READ_BYTES: usize = 64 << 10;

pub struct Engine {
    pub(super) mirror: SharedMirror,
    pub(super) settings: Settings,
    pub(super) target: Target,
    pub(super) metrics: Arc<Metrics>,
    /// Reads, writes and others.
    pub(super) commands: [IntCounter; 3],
    pub(super) ready: Arc<Ready>,
    pub(super) now: Instant,
    pub(super) scratch: Vec<u8>,

    pub(super) clients: Slab<Client>,
    pub(super) identities: u64,
    pub(super) upstreams: Slab<Upstream>,
    pub(super) lanes: HashMap<LaneKey, UpstreamId>,
    pub(super) turn: Turn,
    pub(super) blocked: Blocked,
    pub(super) scripts: Registry,
    pub(super) accounts: Accounts,
    pub(super) checks: Checks,
    pub(super) spares: Vec<(Arc<Account>, UpstreamId)>,
    pub(super) fences: Fences,

    /// Clients that may have something to send, or to be sent; and those whose replies are held.
    pub(super) runnable: VecDeque<ClientId>,
    pub(super) flushable: Vec<ClientId>,
    pub(super) holding: Vec<ClientId>,
    pub(super) unsent: Vec<UpstreamId>,

    tokens: Vec<Token>,
    accepted: mpsc::Receiver<Accepted>,
    accept_waker: Waker,
    timer: Pin<Box<Sleep>>,
    timer_waker: Waker,
    next_tick: Instant,
    ticks: u64,
    more_expiries: bool,
    /// What clients have last been told of.
    released: Ticket,
    link: (Link, bool),
    answers: u64,
    pub(super) askers: Vec<ClientId>,
    log_failing_since: Option<Instant>,
    stop_by: Option<Instant>,
}

impl Engine {
    /// Must be called within the runtime.
    pub fn new(
        mirror: SharedMirror,
        scripts: Registry,
        settings: Settings,
        target: Target,
        metrics: Arc<Metrics>,
        ready: Arc<Ready>,
        accepted: mpsc::Receiver<Accepted>,
    ) -> Self {
        ready.push(Token::Accept);
        let now = Instant::now();
        Self {
            mirror,
            settings,
            target,
            commands: ["read", "write", "other"]
                .map(|kind| metrics.commands_total.with_label_values(&[kind])),
            metrics,
            now,
            scratch: vec![0; READ_BYTES],
            clients: Slab::new(),
            identities: 0,
            upstreams: Slab::new(),
            lanes: HashMap::new(),
            turn: Turn::default(),
            blocked: Blocked::default(),
            scripts,
            accounts: Accounts::default(),
            checks: Checks::default(),
            spares: Vec::new(),
            fences: Fences::default(),
            runnable: VecDeque::new(),
            flushable: Vec::new(),
            holding: Vec::new(),
            unsent: Vec::new(),
            tokens: Vec::new(),
            accepted,
            accept_waker: ready.waker(Token::Accept),
            timer: Box::pin(tokio::time::sleep_until(now.into())),
            timer_waker: ready.waker(Token::Nudge),
            ready,
            next_tick: now,
            ticks: 0,
            more_expiries: false,
            released: Ticket::default(),
            link: (Link::Connecting, false),
            answers: 0,
            askers: Vec::new(),
            log_failing_since: None,
            stop_by: None,
        }
    }

    /// Does all that can be done now. Gives a write of the log for the caller to run before the
    /// next turn, or `None` once the proxy has stopped.
    pub fn turn(&mut self, cx: &mut Context) -> Poll<Option<WriteJob>> {
        let mut tokens = std::mem::take(&mut self.tokens);
        self.ready.take(&mut tokens, cx.waker());
        let now = super::driver::now();
        self.now = now.instant;
        self.mirror.lock().set_time(now);
        self.mirror.lock().poll_log(self.now);
        self.flush_clients();

        self.follow_backend();
        for token in tokens.drain(..) {
            match token {
                Token::Client(id) => self.client_ready(id),
                Token::Upstream(id) => self.upstream_ready(id),
                Token::Accept => self.accept_all(),
                Token::Nudge => {}
            }
        }
        self.tokens = tokens;
        self.keep_time();
        self.dispatch_all();
        self.send_checks();
        self.flush_upstreams();
        // This turn may itself have asked for a reconnect, whose failure must show as a change.
        self.follow_backend();
        let gathering_until = match self.turn.in_flight {
            0 => None,
            _ => self.mirror.lock().journal_mut().gather(self.now),
        };
        self.arm_timer(gathering_until);
        self.publish_gauges();
        if gathering_until.is_none()
            && let Some(job) = self.mirror.lock().journal_mut().flush(self.now)
        {
            return Poll::Ready(Some(job));
        }
        self.flush_clients();

        if self
            .stop_by
            .is_some_and(|deadline| self.clients.is_empty() || deadline <= self.now)
        {
            return Poll::Ready(None);
        }
        if !self.runnable.is_empty() || !self.flushable.is_empty() || self.more_expiries {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Takes no more requests, and stops when those that have arrived are answered.
    pub fn begin_stopping(&mut self, within: Duration) {
        self.stop_by = Some(Instant::now() + within.min(Duration::from_secs(1 << 30)));
        self.accepted.close();
        for id in self.client_ids() {
            self.client_ready(id);
            self.clients[id].at_eof = true;
        }
        self.ready.push(Token::Nudge);
    }

    pub(super) fn client_ids(&self) -> Vec<ClientId> {
        self.clients.iter().map(|(id, _)| id).collect()
    }

    fn accept_all(&mut self) {
        while let Poll::Ready(Some(accepted)) = self
            .accepted
            .poll_recv(&mut Context::from_waker(&self.accept_waker))
        {
            if self.stop_by.is_none() {
                self.accept(accepted);
            }
        }
    }

    fn dispatch_all(&mut self) {
        self.blocked.follow(self.mirror.lock().touched_mut());
        // Those who have waited for the turn come before those who have only just been answered.
        self.pass_turn();
        while let Some(id) = self.runnable.pop_front() {
            if let Some(client) = self.clients.get_mut(id) {
                client.is_runnable = false;
                self.run(id);
            }
        }
        self.pass_turn();
    }

    fn flush_clients(&mut self) {
        let released = self.mirror.lock().released();
        if std::mem::replace(&mut self.released, released) != released {
            self.review_holding();
        }
        let mut flushable = std::mem::take(&mut self.flushable);
        for id in flushable.drain(..) {
            self.flush_client(id, released);
        }
        flushable.append(&mut self.flushable);
        self.flushable = flushable;
    }

    fn review_holding(&mut self) {
        while let Some(id) = self.holding.pop() {
            if let Some(client) = self.clients.get_mut(id) {
                client.is_holding = false;
                self.make_flushable(id);
            }
        }
    }

    fn follow_backend(&mut self) {
        let (link, answers) = self.mirror.with(|mirror| {
            let backend = mirror.backend();
            (
                (backend.link(), backend.busy().is_some()),
                backend.answers(),
            )
        });
        let has_changed = std::mem::replace(&mut self.link, link) != link;
        if std::mem::replace(&mut self.answers, answers) != answers || has_changed {
            for id in std::mem::take(&mut self.askers) {
                self.resume(id, Wait::Answer);
            }
        }
        if !has_changed {
            return;
        }
        for lane in Vec::from_iter(self.lanes.values().copied()) {
            self.opened(lane);
        }
        self.dismiss_turn_queue();
        for id in self.client_ids() {
            match link.0 {
                Link::Down
                    if self.clients[id].wait == Wait::Backend
                        && !self.clients[id].session.is_logged_in() =>
                {
                    self.reject(id, "backend_down", "ERR aofmirror cannot reach its backend");
                }
                // A reply that waits for a read-back would wait for as long as the backend is away.
                Link::Down
                    if self.clients[id].output.is_held() && self.mirror.lock().wants_quiet() =>
                {
                    self.disconnect(id)
                }
                Link::Down if self.clients[id].session.is_logged_in() => self.begin_closing(id),
                _ => self.resume(id, Wait::Backend),
            }
        }
    }

    fn keep_time(&mut self) {
        self.time_out_blocked();
        let is_tick = self.now >= self.next_tick;
        if is_tick || self.more_expiries {
            let holder = self
                .upstreams
                .get(self.turn.holder)
                .filter(|_| self.turn.in_flight > 0);
            let oldest = holder
                .and_then(|holder| holder.ops.front())
                .map_or(self.now, |op| op.sent);
            self.more_expiries = self.mirror.lock().expire(oldest);
        }
        if !is_tick {
            return;
        }
        self.next_tick = self.now + TICK;
        self.ticks += 1;
        if self.ticks.is_multiple_of(TICKS_PER_POLL) {
            self.poll_blocked(self.ticks / TICKS_PER_POLL % POLL_PARTS, POLL_PARTS);
        }
        self.follow_log_failure();
        if self.ticks.is_multiple_of(TICKS_PER_TENDING) {
            self.tend_connections();
            self.end_lingering();
            self.end_unfinished_reply();
            self.accounts.tidy(self.now);
        }
    }

    fn follow_log_failure(&mut self) {
        let Some(cause) = self.mirror.lock().journal().failure().map(str::to_owned) else {
            self.log_failing_since = None;
            return;
        };
        let error = local::error(&format!(
            "MISCONF the backend ran this write, but aofmirror cannot log it yet: {cause}"
        ));
        self.dismiss_turn_queue();
        if self.now - *self.log_failing_since.get_or_insert(self.now) >= LOG_FAILURE_GRACE {
            for &id in &self.holding {
                if let Some(client) = self.clients.get_mut(id) {
                    client.output.replace_held(self.released, &error);
                }
            }
            self.review_holding();
        }
    }

    fn arm_timer(&mut self, gathering_until: Option<Instant>) {
        let deadlines = [self.blocked.next_deadline(), gathering_until];
        let deadline = deadlines
            .into_iter()
            .flatten()
            .fold(self.next_tick, Instant::min);
        if self.timer.deadline() != deadline.into() {
            self.timer.as_mut().reset(deadline.into());
            if self
                .timer
                .as_mut()
                .poll(&mut Context::from_waker(&self.timer_waker))
                .is_ready()
            {
                self.ready.push(Token::Nudge);
            }
        }
    }

    fn publish_gauges(&self) {
        let (metrics, link) = (&self.metrics, self.mirror.lock().backend().link());
        self.mirror.lock().publish_gauges();
        metrics.clients.set(self.clients.len() as i64);
        metrics.blocked_clients.set(self.blocked.len() as i64);
        metrics.lanes.set(self.lanes.len() as i64);
        metrics.halted.set((link == Link::Halted).into());
        metrics
            .ready
            .set((matches!(link, Link::Up | Link::NoAccess) && self.stop_by.is_none()).into());
    }
}
