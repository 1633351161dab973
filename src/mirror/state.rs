//! The mirror as the proxy sees it: when writes may go, and when replies may leave.

use std::sync::Arc;
use std::time::Instant;

use super::awaited::{Awaited, Touched};
use super::clock::{Clock, Now, Window};
use super::doubts::Doubts;
use super::journal::Journal;
use super::link::{Backend, Link, Question};
use super::links::Links;
use super::own_writes::OwnWrites;
use super::requests::{Bell, Requests};
use super::rounds::{Rounds, Ticket, Writes};
use super::store::Store;
use crate::aof::{self, Gap};
use crate::capture::Effects;
use crate::config::{MirrorSettings, Settings};
use crate::metrics::Metrics;
use crate::shadow::Shadow;

/// Expiries logged in one turn of the event loop, so that a mass expiry does not stall clients.
const EXPIRIES_PER_TURN: usize = 1000;

pub struct Mirror {
    pub(super) store: Store,
    pub(super) backend: Backend,
    pub(super) settings: MirrorSettings,
    pub(super) metrics: Arc<Metrics>,
    pub(super) clock: Clock,
    pub(super) doubts: Doubts,
    pub(super) rounds: Rounds,
    /// Present while the backend reports its changes.
    pub(super) own_writes: Option<OwnWrites>,
    /// A comparison is owed.
    pub(super) unsure: bool,
    pub(super) lacks: Option<Gap>,
    /// The mark in the log of the latest repair.
    pub(super) repaired_mark: u64,
    pub(super) requests: Requests,
    pub(super) bell: Bell,
    pub(super) effects: Effects,
    pub(super) commits: u64,
    pub(super) swaps: u64,
    pub(super) writes: Writes,
    pub(super) links: Links,
    /// While a round reads what unwrapped calls changed: whether that was a key they did not declare.
    pub(super) has_strayed: Option<bool>,
    pub(super) stray_verdict: Option<bool>,
}

impl Mirror {
    /// `shadow` is what `journal` loads to.
    pub fn new(
        shadow: Shadow,
        journal: Box<dyn Journal>,
        settings: MirrorSettings,
        metrics: Arc<Metrics>,
        now: Now,
    ) -> Self {
        let mut mirror = Self {
            lacks: journal.inherited_gap(),
            store: Store::new(shadow, journal, now.wall_ms(), metrics.clone()),
            backend: Backend::default(),
            settings,
            metrics,
            clock: Clock::new(now),
            doubts: Doubts::default(),
            rounds: Rounds::default(),
            own_writes: None,
            unsure: false,
            repaired_mark: 0,
            requests: Requests::default(),
            bell: Bell::default(),
            effects: Effects::default(),
            commits: 0,
            swaps: 0,
            writes: Writes::default(),
            links: Links::default(),
            has_strayed: None,
            stray_verdict: None,
        };
        mirror.mark_whole();
        mirror
    }

    #[inline]
    pub fn shadow(&self) -> &Shadow {
        &self.store.shadow
    }

    #[inline]
    pub fn journal(&self) -> &dyn Journal {
        &*self.store.log
    }

    pub fn journal_mut(&mut self) -> &mut dyn Journal {
        &mut *self.store.log
    }

    #[inline]
    pub fn backend(&self) -> &Backend {
        &self.backend
    }

    pub fn backend_mut(&mut self) -> &mut Backend {
        &mut self.backend
    }

    pub fn doubts(&self) -> &Doubts {
        &self.doubts
    }

    pub fn doubts_mut(&mut self) -> &mut Doubts {
        &mut self.doubts
    }

    pub fn touched_mut(&mut self) -> &mut Touched {
        &mut self.store.touched
    }

    pub fn settings(&self) -> &MirrorSettings {
        &self.settings
    }

    /// Applies new settings to the mirror and its log. Call it between records.
    pub fn configure(&mut self, settings: &Settings) {
        self.store
            .log
            .configure(self.store.now_ms, settings.log.clone());
        self.settings = settings.mirror.clone();
        self.look_at_backend();
    }

    /// Flushes and fsyncs the log.
    pub fn close(self) -> Result<(), aof::Error> {
        // Freeing a large dataset piece by piece would only delay the exit.
        std::mem::forget(self.store.shadow);
        self.store.log.close()
    }

    /// Time stands still between two calls. A reply counts as having arrived by this time, so
    /// read the clocks after the sockets.
    pub fn set_time(&mut self, now: Now) {
        self.clock.local = now;
        self.store.now_ms = now.wall_ms();
    }

    pub fn now(&self) -> Now {
        self.clock.local
    }

    /// What the backend's clock can show at this moment.
    pub fn backend_time(&self) -> Window {
        self.clock.now()
    }

    /// The backend's clock minus the local wall clock.
    pub fn clock_offset_ms(&self) -> i64 {
        self.clock.offset_ms()
    }

    /// Takes in the reply to a `TIME` that was sent at `sent`.
    pub fn sample_clock(&mut self, sent: Instant, backend_us: i64) {
        let jump_ms = self
            .clock
            .sample(sent, self.clock.local.instant, backend_us);
        // Keys near their deadlines may have been judged by the old clock.
        if jump_ms > 50 && self.backend.link == Link::Up {
            tracing::info!("the backend's clock jumped; comparing every key");
            self.compare_soon();
        }
        self.store
            .log
            .clock_offset(self.store.now_ms, self.clock.offset_ms());
    }

    /// Lets the log collect finished work and start more.
    pub fn poll_log(&mut self, now: Instant) {
        let Store {
            log,
            shadow,
            now_ms,
            ..
        } = &mut self.store;
        log.poll(now, *now_ms, &|emit| shadow.dump(emit));
    }

    /// Logs expiries that no write in flight, all sent after `oldest`, can have come before.
    /// True if more are due.
    pub fn expire(&mut self, oldest: Instant) -> bool {
        let allowed = matches!(self.backend.link, Link::Up | Link::NoAccess);
        let log = &self.store.log;
        allowed
            && !log.is_congested()
            && log.failure().is_none()
            && self.store.expire(
                self.clock.window(oldest, oldest).earliest_ms,
                EXPIRIES_PER_TURN,
                // A read-back must be compared with the shadow as it was when the read began.
                |db, key| self.doubts.is_being_read(db, key),
            )
    }

    #[inline]
    pub(super) fn ticket(&mut self, awaits_read_back: bool) -> Ticket {
        let mut ticket = Ticket {
            mark: self.store.log.appended(),
            ..Ticket::default()
        };
        if awaits_read_back && self.backend.link == Link::NoAccess {
            self.doubts = Doubts::default();
        } else if awaits_read_back {
            ticket.round = self.rounds.owe();
            self.bell.ring();
        }
        ticket
    }

    /// How many requests have been committed.
    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// How many times databases have been swapped.
    pub fn swaps(&self) -> u64 {
        self.swaps
    }

    /// Whether clients have written since there were `commits`, or wait to.
    pub fn has_writers_since(&self, commits: u64) -> bool {
        self.commits != commits || self.writes.has_waiters
    }

    /// Rings whenever there is something new for `control`.
    pub fn bell(&self) -> Bell {
        self.bell.clone()
    }

    pub fn take_requests(&mut self) -> Requests {
        std::mem::take(&mut self.requests)
    }

    /// Has `control` look at the backend now, or try again to reach it.
    pub fn look_at_backend(&mut self) {
        if self.backend.link == Link::Down {
            self.backend.link = Link::Connecting;
        }
        self.requests.look = true;
        self.bell.ring();
    }

    /// Has the backend asked. The answer then shows in [`Backend`].
    pub fn ask(&mut self, question: Question) {
        if !self.backend.questions.contains(&question) {
            self.backend.questions.push_back(question);
            self.bell.ring();
        }
    }

    /// Has these keys looked at on the backend, in place of any that still wait for that.
    pub fn poll(&mut self, keys: Vec<Awaited>) {
        if !keys.is_empty() && self.backend.link == Link::Up {
            self.requests.poll = keys;
            self.bell.ring();
        }
    }

    /// Has every key compared with the backend, at a brisk pace.
    pub fn compare_soon(&mut self) {
        (self.requests.compare, self.unsure) = (true, true);
        self.bell.ring();
    }

    /// Tells the mirror whether such a comparison is still under way.
    pub fn set_comparing(&mut self, is_comparing: bool) {
        self.unsure = is_comparing || self.requests.compare;
    }

    /// Trusts no key until it has been checked again.
    pub(super) fn resync(&mut self) {
        if self.backend.link != Link::NoAccess {
            self.doubts.distrust_all(0);
            self.gap(Gap::Sync, true);
            self.requests.sync = true;
            self.bell.ring();
        }
    }

    /// Whether no key awaits a check.
    pub fn is_in_sync(&self) -> bool {
        self.backend.link == Link::Up
            && self.doubts.is_empty()
            && !self.doubts.is_syncing()
            && !self.store.log.has_open_gap()
            && !self.unsure
            && self.store.log.released() >= self.repaired_mark
    }

    pub fn publish_gauges(&self) {
        let (metrics, shadow) = (&self.metrics, &self.store.shadow);
        metrics.in_sync.set(self.is_in_sync().into());
        metrics
            .watching_backend
            .set(self.own_writes.is_some().into());
        metrics.shadow_keys.set(shadow.key_count() as i64);
        metrics
            .shadow_memory_bytes
            .set(shadow.memory_bytes() as i64);
    }
}
