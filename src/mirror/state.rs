//! The mirror as the proxy sees it: when writes may go, and when replies may leave.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use tokio::sync::Notify;

use super::awaited::Awaited;
use super::clock::{Clock, wall_ms};
use super::doubts::Doubts;
use super::link::{Backend, Link, Question};
use super::store::Store;
use super::watch::Expected;
use crate::aof::{self, Gap, Log};
use crate::capture::Effects;
use crate::config::{MirrorSettings, Settings, Watch};
use crate::metrics::Metrics;
use crate::shadow::{Loader, Shadow};

/// A log does not say how exact its deadlines are. The check after the start narrows this.
const LOADED_SLACK_MS: u16 = 1000;
/// Expiries logged in one turn of the event loop, so that a mass expiry does not stall clients.
const EXPIRIES_PER_TURN: usize = 1000;

/// What a reply waits for: a mark in the log, and a round of read-backs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Ticket {
    mark: u64,
    round: u64,
}

impl Ticket {
    #[inline]
    pub fn is_covered_by(self, released: Ticket) -> bool {
        self.mark <= released.mark && self.round <= released.round
    }
}

/// The control task's claim on the write turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Hold {
    None,
    Wanted,
    Granted,
}

/// Work that the serving side leaves for the control task.
#[derive(Default)]
pub(super) struct Requests {
    pub look: bool,
    pub sync: bool,
    pub compare: bool,
    pub watch: bool,
    pub poll: Vec<Awaited>,
}

pub struct Mirror {
    pub store: Store,
    pub backend: Backend,
    pub settings: MirrorSettings,
    /// Some client waits for the write turn.
    pub writers_wait: bool,
    pub(super) dir: PathBuf,
    pub(super) metrics: Arc<Metrics>,
    pub(super) clock: Clock,
    pub(super) doubts: Doubts,
    /// Present while the backend reports its changes.
    pub(super) expected: Option<Expected>,
    pub(super) can_watch: bool,
    /// A comparison is owed.
    pub(super) unsure: bool,
    /// The open gap for which the shadow is known to lack writes, and so is unfit for a refill.
    pub(super) lacks: Option<Gap>,
    /// The mark in the log of the latest repair.
    pub(super) repaired_mark: u64,
    pub(super) hold: Hold,
    pub(super) requests: Requests,
    pub(super) control: Arc<Notify>,
    pub(super) effects: Effects,
    pub(super) commits: u64,
    /// A reply waits for the next round, even if a later write has settled its doubt.
    round_owed: bool,
    rounds_done: u64,
    /// Finished rounds whose repairs the log has not yet released.
    rounds_unreleased: VecDeque<Ticket>,
    released: Ticket,
}

impl Mirror {
    /// Loads the log in `dir`. See [`Log::open`] for `wake` and `cancel`.
    pub fn open(
        dir: &Path,
        settings: &Settings,
        metrics: Arc<Metrics>,
        wake: Arc<dyn Fn() + Send + Sync>,
        cancel: &AtomicBool,
    ) -> Result<Self, aof::Error> {
        let mut shadow = Shadow::default();
        shadow.set_slack(LOADED_SLACK_MS);
        let mut loader = Loader::new(shadow);
        let mut apply = |db, args: &[&[u8]]| loader.apply(db, args).map_err(|e| e.to_string());
        let mut log = Log::open(
            dir,
            settings.log.clone(),
            metrics.clone(),
            wake,
            cancel,
            &mut apply,
        )?;
        log.gap_since_last_run(Gap::Sync);
        let mut mirror = Self {
            lacks: log.inherited_gap(),
            store: Store::new(loader.finish(), log, metrics.clone()),
            backend: Backend::default(),
            settings: settings.mirror.clone(),
            writers_wait: false,
            dir: dir.into(),
            metrics,
            clock: Clock::new(),
            doubts: Doubts::default(),
            expected: None,
            can_watch: true,
            unsure: false,
            repaired_mark: 0,
            hold: Hold::None,
            requests: Requests::default(),
            control: Arc::default(),
            effects: Effects::default(),
            commits: 0,
            round_owed: false,
            rounds_done: 0,
            rounds_unreleased: VecDeque::new(),
            released: Ticket::default(),
        };
        mirror.mark_whole();
        Ok(mirror)
    }

    /// Flushes and fsyncs the log.
    pub fn close(self) -> Result<(), aof::Error> {
        // Freeing a large dataset piece by piece would only delay the exit.
        std::mem::forget(self.store.shadow);
        self.store.log.close()
    }

    /// Starts a turn of the event loop.
    pub fn read_wall_clock(&mut self) {
        self.store.now_ms = wall_ms();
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
        // A read-back must be compared with the shadow as it was when the read began.
        let allowed =
            matches!(self.backend.link, Link::Up | Link::NoAccess) && self.hold != Hold::Granted;
        let log = &self.store.log;
        allowed
            && !log.is_congested()
            && log.failure().is_none()
            && self.store.expire(
                self.clock.window(oldest, oldest).earliest_ms,
                EXPIRIES_PER_TURN,
            )
    }

    #[inline]
    pub(super) fn ticket(&mut self, awaits_read_back: bool) -> Ticket {
        let mut ticket = Ticket {
            mark: self.store.log.appended(),
            round: 0,
        };
        if awaits_read_back && self.backend.link == Link::NoAccess {
            self.doubts = Doubts::default();
        } else if awaits_read_back {
            ticket.round = self.rounds_done + 1;
            self.round_owed = true;
            self.control.notify_one();
        }
        ticket
    }

    /// Ends a round of read-backs: the replies that waited for it now wait for the log.
    pub(super) fn finish_round(&mut self) {
        self.rounds_done += 1;
        self.round_owed = false;
        let done = Ticket {
            mark: self.store.log.appended(),
            round: self.rounds_done,
        };
        self.rounds_unreleased
            .pop_back_if(|last| last.mark == done.mark);
        self.rounds_unreleased.push_back(done);
    }

    /// What has been logged and read back so far.
    pub fn released(&mut self) -> Ticket {
        let mark = self.store.log.released();
        self.released.mark = mark;
        while let Some(done) = self
            .rounds_unreleased
            .pop_front_if(|done| done.mark <= mark)
        {
            self.released.round = done.round;
        }
        self.released
    }

    /// Whether no further write may be forwarded for now.
    #[inline]
    pub fn wants_quiet(&self) -> bool {
        self.owes_round() || self.store.log.is_congested()
    }

    #[inline]
    pub(super) fn owes_round(&self) -> bool {
        self.hold != Hold::None || self.round_owed || !self.doubts.is_empty()
    }

    /// Tells the mirror that no write is in flight.
    pub fn is_quiet(&mut self) {
        if self.hold == Hold::Wanted {
            self.hold = Hold::Granted;
            self.control.notify_one();
        }
    }

    /// Asked, with no write in flight, before a call that may write any key. `None` means wait:
    /// the backend's change reports are being turned on or caught up with. Otherwise, whether
    /// they will tell what the call wrote.
    pub fn watch_next_call(&mut self) -> Option<bool> {
        if !self.can_watch
            || self.backend.refuses_reads
            || self.settings.watch_backend == Watch::Never
            || self.backend.link != Link::Up
        {
            return Some(false);
        }
        self.requests.watch = true;
        if self.expected.as_ref().is_some_and(Expected::is_empty) {
            return Some(true);
        }
        self.hold = Hold::Wanted;
        self.control.notify_one();
        None
    }

    /// Has the control task look at the backend now, or try again to reach it.
    pub fn look_at_backend(&mut self) {
        if self.backend.link == Link::Down {
            self.backend.link = Link::Connecting;
        }
        self.requests.look = true;
        self.control.notify_one();
    }

    /// Has the backend asked. [`Backend::answers`] rises with each answer.
    pub fn ask(&mut self, question: Question) {
        if !self.backend.questions.contains(&question) {
            self.backend.questions.push_back(question);
            self.control.notify_one();
        }
    }

    /// Has these keys looked at on the backend, in place of any that still wait for that.
    pub fn poll(&mut self, keys: Vec<Awaited>) {
        if !keys.is_empty() && self.backend.link == Link::Up {
            self.requests.poll = keys;
            self.control.notify_one();
        }
    }

    /// Has every key compared with the backend, at a brisk pace.
    pub fn compare_soon(&mut self) {
        (self.requests.compare, self.unsure) = (true, true);
        self.control.notify_one();
    }

    /// Trusts no key until it has been checked again.
    pub(super) fn resync(&mut self) {
        if self.backend.link != Link::NoAccess {
            self.doubts.distrust_all(0);
            self.gap(Gap::Sync, true);
            self.requests.sync = true;
            self.control.notify_one();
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
        metrics.watching_backend.set(self.expected.is_some().into());
        metrics.shadow_keys.set(shadow.key_count() as i64);
        metrics
            .shadow_memory_bytes
            .set(shadow.memory_bytes() as i64);
    }
}
