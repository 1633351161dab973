//! Which system call the writer starts next, and when: the fsync policies.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;

use super::io::{self, IncrFile, Outcome, Rotation, WriteJob};
use super::{MarkerUpdate, Queued, RunningSync, Writer};
use crate::config::{Fsync, LogSettings};
use crate::metrics::Metrics;

/// How long an fsync may run before a write beside it counts as delayed.
const SLOW_FSYNC: Duration = Duration::from_secs(2);
const MAX_GATHERING: Duration = Duration::from_millis(2);

impl Writer {
    fn is_pausing(&self, now: Instant) -> bool {
        (self.fault.as_ref()).is_some_and(|fault| fault.is_final || now < fault.retry_at)
    }

    /// Until when the next write should wait for more records, so that they share its fsync.
    /// Waiting for longer than an fsync takes would gain nothing.
    #[inline]
    pub fn gather(&mut self, now: Instant) -> Option<Instant> {
        if self.buffered_bytes() == 0 || !self.is_quiet() {
            return None;
        }
        let wait = self.last_sync_took.min(MAX_GATHERING);
        let until = *self.gathering_until.get_or_insert(now + wait);
        (now < until).then_some(until)
    }

    /// The next write, if one is due.
    #[inline]
    pub fn next_write(&mut self, now: Instant, settings: &LogSettings) -> Option<WriteJob> {
        let is_blocked = self.writing.is_some() || self.is_suspect || self.is_pausing(now);
        let is_next = !matches!(self.queue.front(), Some(Queued::Rotate(_)));
        if self.buffered_bytes() == 0 || is_blocked || !is_next {
            return None;
        }
        if self.syncing.is_some() && !self.may_write_beside_fsync(now, settings) {
            return None;
        }
        let chunk = match self.queue.pop_front() {
            Some(Queued::Write(chunk)) => chunk,
            _ => self.take_chunk()?,
        };
        (self.writing, self.postponed_since, self.gathering_until) = (Some(now), None, None);
        Some(WriteJob {
            incr: self.incr.clone(),
            offset: self.written.len,
            chunk,
            report: self.worker.report.clone(),
        })
    }

    fn may_write_beside_fsync(&mut self, now: Instant, settings: &LogSettings) -> bool {
        match settings.appendfsync {
            // Group commit: it could not be acknowledged before the next fsync anyway.
            Fsync::Always => return false,
            Fsync::Everysec if settings.aof_postpone_flush => {
                let since = *self.postponed_since.get_or_insert(now);
                if now.saturating_duration_since(since) < SLOW_FSYNC {
                    return false;
                }
            }
            Fsync::Everysec | Fsync::No => {}
        }
        if let Some(sync) = &mut self.syncing
            && now.saturating_duration_since(sync.started) >= SLOW_FSYNC
        {
            self.metrics.delayed_fsync_total.inc();
            if !std::mem::replace(&mut sync.is_reported_slow, true) {
                warn!("an fsync is taking over 2 s (is the disk busy?); writing without waiting");
            }
        }
        true
    }

    /// Starts what is due on the writer's thread.
    #[inline]
    pub fn start_due(&mut self, now: Instant, policy: Fsync) {
        if self.running_marker_update.is_none() {
            self.start_marker_update(now);
        }
        if self.syncing.is_some() || (self.is_suspect && self.writing.is_some()) {
            return;
        }
        let may_retry = !self.is_pausing(now);
        if self.is_suspect {
            if may_retry {
                self.start_sync(now);
            }
            return;
        }
        let is_rotation = |queued: &mut Queued| matches!(queued, Queued::Rotate(_));
        if self.writing.is_none()
            && may_retry
            && let Some(Queued::Rotate(rotation)) = self.queue.pop_front_if(is_rotation)
        {
            return self.start_rotation(now, rotation);
        }
        let is_due = match policy {
            Fsync::Always => true,
            Fsync::Everysec => now.saturating_duration_since(self.last_sync).as_secs() >= 1,
            Fsync::No => false,
        };
        let is_wanted = self.synced.mark < self.wanted_sync;
        if self.unsynced.is_some() && (is_due || is_wanted) {
            self.start_sync(now);
        }
    }

    fn begin_sync(&mut self, now: Instant) -> (Arc<IncrFile>, Arc<Metrics>) {
        self.last_sync = now;
        self.syncing = Some(RunningSync {
            covers: self.written,
            oldest: self.unsynced.take(),
            started: now,
            is_reported_slow: false,
        });
        (self.incr.clone(), self.metrics.clone())
    }

    fn start_sync(&mut self, now: Instant) {
        let from = match self.is_suspect {
            true => self.synced.len,
            false => self.written.len,
        };
        let suspect = from..self.written.len;
        let (incr, metrics) = self.begin_sync(now);
        self.worker.run(move || {
            let rewritten = incr.write_again(suspect);
            Outcome::Synced(rewritten.and_then(|()| incr.sync(&metrics.fsync_duration_seconds)))
        });
    }

    /// Redis refuses a torn file that is not the last, so the old file is synced first.
    fn start_rotation(&mut self, now: Instant, mut rotation: Rotation) {
        self.writing = Some(now);
        let ((incr, metrics), dir) = (self.begin_sync(now), self.dir.clone());
        self.worker.run(move || {
            let synced = incr.sync(&metrics.fsync_duration_seconds);
            let published = synced.map(|()| rotation.publish(&dir));
            Outcome::Rotated(rotation, published)
        });
    }

    #[inline]
    fn start_marker_update(&mut self, now: Instant) {
        let is_due =
            |update: &mut MarkerUpdate| update.mark <= self.synced.mark && update.not_before <= now;
        if let Some(update) = self.marker_update.take_if(is_due) {
            self.running_marker_update = Some(update);
            let dir = self.dir.clone();
            (self.worker).run(move || Outcome::Noted(io::note_hole(&dir, update.hole)));
        }
    }
}
