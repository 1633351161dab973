//! A rewrite, step by step: prepare, cut and fork, wait for the child, commit.

mod child;
mod files;
mod schedule;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use self::child::Written;
use self::files::Plan;
pub use self::files::retire;
pub use self::schedule::RewriteRequest;
use super::base::Dump;
use super::error::Error;
use super::format::{Header, Part};
use super::log::Log;
use super::manifest::Manifest;
use super::worker::{Wake, Worker};
use super::writer::Rotation;

/// The cut waits for fsyncs until this little is unsynced, but for no more than a few.
const CUT_UNSYNCED_BYTES: u64 = 4 << 20;
const MAX_SYNCS_AHEAD: u8 = 3;

enum Outcome {
    Prepared(Plan, Result<Rotation, Error>),
    Written(Result<Written, String>),
    Committed(Manifest, Written, Result<(), Error>),
    Discarded(String),
}

enum Phase {
    /// The rewrite's thread has the next word.
    Busy,
    /// Waits until `mark` is synced, so that little is left to sync at the cut.
    SyncingAhead {
        rotation: Rotation,
        mark: u64,
        syncs: u8,
    },
    /// Waits until the stream has reached the new file.
    BaseDone(Written),
}

struct Running {
    plan: Plan,
    phase: Phase,
    is_cut: bool,
    cancel: Arc<AtomicBool>,
    started: Instant,
}

/// The running rewrite, and what is known of earlier ones.
pub struct Rewrites {
    running: Option<Running>,
    pub is_scheduled: bool,
    pub started: u64,
    pub failures_in_a_row: u32,
    pub last_duration: Option<Duration>,
    /// No rewrite starts by itself before this.
    not_before: Option<Instant>,
    worker: Worker<Outcome>,
}

impl Rewrites {
    pub fn new(wake: Wake) -> std::io::Result<Rewrites> {
        Ok(Rewrites {
            running: None,
            is_scheduled: false,
            started: 0,
            failures_in_a_row: 0,
            last_duration: None,
            not_before: None,
            worker: Worker::spawn("aof-rewrite", wake)?,
        })
    }

    pub fn running_since(&self) -> Option<Instant> {
        self.running.as_ref().map(|running| running.started)
    }

    pub fn is_past_cut(&self) -> bool {
        self.running.as_ref().is_some_and(|running| running.is_cut)
    }

    /// Stops the running rewrite, unless it is already being committed.
    pub fn cancel(&self) {
        if let Some(running) = &self.running {
            running.cancel.store(true, Ordering::Relaxed);
        }
    }

    /// Waits for the rewrite's thread to end.
    pub fn finish(self) {
        self.worker.finish();
    }
}

impl Running {
    fn is_cancelled(&self) -> bool {
        self.cancel.load(Ordering::Relaxed)
    }
}

impl Log {
    fn start_rewrite(&mut self, now: Instant, reason: &str) {
        info!(
            reason,
            size = self.writer.size_bytes(),
            "starting a rewrite"
        );
        let manifest = self.writer.manifest.clone();
        let plan = Plan {
            seq: manifest.incrs.last().map_or(0, |last| last.seq) + 1,
            is_detached: self.hole.is_some(),
        };
        let dir = self.dir.clone();
        self.rewrites.worker.run(move || {
            let (plan, prepared) = plan.prepare(&dir, manifest);
            Outcome::Prepared(plan, prepared)
        });
        self.rewrites.running = Some(Running {
            plan,
            phase: Phase::Busy,
            is_cut: false,
            cancel: Arc::default(),
            started: now,
        });
        self.rewrites.is_scheduled = false;
        self.rewrites.started += 1;
        let started = &self.metrics.rewrite_started_timestamp_seconds;
        started.set(self.now_ms / 1000);
    }

    /// Takes the running rewrite as far as it can go. Without `dump` it does not fork.
    #[inline]
    pub(super) fn advance_rewrite(&mut self, now: Instant, dump: Option<Dump>) {
        let Some(mut running) = self.rewrites.running.take() else {
            return;
        };
        match self.rewrites.worker.outcomes.try_recv() {
            Err(_) => {}
            Ok(Outcome::Prepared(plan, prepared)) => {
                running.plan = plan;
                match prepared {
                    Ok(rotation) => self.sync_ahead(&mut running, rotation, 1),
                    Err(error) => self.discard(&running, error.to_string()),
                }
            }
            Ok(Outcome::Written(Ok(written))) => running.phase = Phase::BaseDone(written),
            Ok(Outcome::Written(Err(cause))) => self.discard(&running, cause),
            Ok(Outcome::Committed(manifest, written, Ok(()))) => {
                return self.succeed(&running, manifest, written, now);
            }
            Ok(Outcome::Committed(_, _, Err(error))) => {
                let errors = &self.metrics.log_errors_total;
                errors.with_label_values(&["manifest"]).inc();
                self.discard(&running, error.to_string());
            }
            Ok(Outcome::Discarded(cause)) => return self.fail(&running, &cause, now),
        }
        let is_sound = self.writer.fault.is_none();
        match (std::mem::replace(&mut running.phase, Phase::Busy), dump) {
            (Phase::Busy, _) => {}
            _ if running.is_cancelled() => self.discard(&running, String::new()),
            (
                Phase::SyncingAhead {
                    rotation,
                    mark,
                    syncs,
                },
                Some(dump),
            ) if is_sound && (running.plan.is_detached || self.writer.synced.mark >= mark) => {
                let unsynced = self.writer.written.len - self.writer.synced.len;
                match unsynced > CUT_UNSYNCED_BYTES && syncs < MAX_SYNCS_AHEAD {
                    true => self.sync_ahead(&mut running, rotation, syncs + 1),
                    false => self.fork_and_cut(&mut running, rotation, dump),
                }
            }
            (Phase::BaseDone(written), _) if is_sound && !self.writer.is_rotating() => {
                self.commit(running.plan, written);
            }
            (waiting, _) => running.phase = waiting,
        }
        self.rewrites.running = Some(running);
    }

    fn sync_ahead(&mut self, running: &mut Running, rotation: Rotation, syncs: u8) {
        let mark = self.writer.request_sync();
        running.phase = Phase::SyncingAhead {
            rotation,
            mark,
            syncs,
        };
    }

    /// Nothing is appended between the fork and the cut, so the base stands for exactly this point.
    fn fork_and_cut(&mut self, running: &mut Running, rotation: Rotation, dump: Dump) {
        let (plan, cancel) = (running.plan, running.cancel.clone());
        let mut header = Header::new(Part::Base, plan.seq, self.now_ms);
        header.hole = self.hole;
        let syncs = self.settings.aof_rewrite_incremental_fsync;
        let before = Instant::now();
        let child = match child::spawn(&plan.temp_base(&self.dir), &header, syncs, dump) {
            Ok(child) => child,
            Err(error) => return self.discard(running, format!("cannot fork: {error}")),
        };
        let pause = before.elapsed().as_secs_f64();
        self.metrics.fork_duration_seconds.observe(pause);
        info!(pid = child.pid(), "the rewrite child has started");
        (self.rewrites.worker).run(move || Outcome::Written(child::wait(child, &cancel, syncs)));

        running.is_cut = true;
        header.part = Part::Incr;
        header.follows = self.writer.stop();
        let encoder = self.start_file(&header);
        match plan.is_detached {
            true => self.writer.restart(rotation.next, encoder),
            false => self.writer.rotate(rotation, encoder),
        }
    }

    fn commit(&mut self, plan: Plan, written: Written) {
        let incr_bytes = self.writer.written.len + self.writer.buffered_bytes() as u64;
        let manifest = Manifest::generation(plan.seq, written.size + incr_bytes);
        let (dir, metrics) = (self.dir.clone(), self.metrics.clone());
        self.rewrites.worker.run(move || {
            let committed = plan.commit(&dir, &manifest);
            if committed.is_ok()
                && let Err(error) = retire(&dir, plan.seq)
            {
                let errors = &metrics.log_errors_total;
                errors.with_label_values(&["history"]).inc();
                warn!("{error}; the next rewrite or start moves the old files to the history");
            }
            Outcome::Committed(manifest, written, committed)
        });
    }

    fn discard(&mut self, running: &Running, cause: String) {
        let (plan, is_cut, dir) = (running.plan, running.is_cut, self.dir.clone());
        self.rewrites.worker.run(move || {
            plan.discard(&dir, is_cut);
            Outcome::Discarded(cause)
        });
    }

    fn succeed(&mut self, running: &Running, manifest: Manifest, written: Written, now: Instant) {
        self.writer.rebase(manifest, written.size);
        if running.plan.is_detached && self.writer.encoder.is_some() {
            self.close_hole();
        }
        let duration = now.saturating_duration_since(running.started);
        self.rewrites.last_duration = Some(duration);
        (self.rewrites.failures_in_a_row, self.rewrites.not_before) = (0, None);
        let metrics = &self.metrics;
        metrics.rewrites_total.with_label_values(&["ok"]).inc();
        (metrics.rewrite_duration_seconds).observe(duration.as_secs_f64());
        metrics.rewrite_cow_bytes.set(written.cow_bytes as i64);
        self.upkeep.run_now(&self.settings);
        let (size, seconds) = (written.size, duration.as_secs_f64());
        info!(size, seconds, "the rewrite is done");
    }

    fn fail(&mut self, running: &Running, cause: &str, now: Instant) {
        if running.plan.is_detached && running.is_cut {
            self.must_abandon = true;
        }
        if running.is_cancelled() {
            return info!("the rewrite is stopped");
        }
        self.back_off(now);
        let rewrites = &self.metrics.rewrites_total;
        rewrites.with_label_values(&["error"]).inc();
        error!("the rewrite failed, and the old log stays in force: {cause}");
    }
}
