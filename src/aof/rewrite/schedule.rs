//! When a rewrite starts: on request, on growth, or to end a hole.

use std::time::{Duration, Instant};

use crate::aof::log::Log;

const MAX_BACKOFF: Duration = Duration::from_secs(600);
/// While the log has a hole, nothing but a rewrite can end it.
const MAX_BACKOFF_IN_HOLE: Duration = Duration::from_secs(8);

/// The answer to `BGREWRITEAOF`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RewriteRequest {
    /// It counts as running, and forks in a `poll` once the next file is ready.
    Started,
    Scheduled,
    AlreadyRunning,
    LogOff,
}

impl Log {
    /// Starts a rewrite now if it can, even while automatic ones are backing off.
    pub fn request_rewrite(&mut self) -> RewriteRequest {
        let running = self.rewrites.running.as_ref();
        let answer = if !self.settings.appendonly {
            RewriteRequest::LogOff
        } else if running.is_some_and(|running| !running.is_cancelled()) {
            RewriteRequest::AlreadyRunning
        } else if self.can_start_rewrite() {
            self.start_rewrite(Instant::now(), "requested");
            RewriteRequest::Started
        } else {
            self.rewrites.is_scheduled = true;
            RewriteRequest::Scheduled
        };
        self.publish_state();
        answer
    }

    /// The size at which a rewrite starts by itself.
    pub(in crate::aof) fn rewrite_trigger_bytes(&self) -> Option<u64> {
        let percentage = self.settings.auto_aof_rewrite_percentage;
        let baseline = self.baseline_bytes();
        let growth = (baseline.saturating_mul(percentage) / 100).max(1);
        let trigger = baseline.saturating_add(growth);
        (percentage > 0).then_some(trigger.max(self.settings.auto_aof_rewrite_min_size))
    }

    fn can_start_rewrite(&self) -> bool {
        let is_ready = match self.hole {
            Some(_) => self.writer.is_settled() && self.writer.encoder.is_none(),
            None => !self.writer.is_rotating(),
        };
        is_ready && self.writer.fault.is_none() && self.rewrites.running.is_none()
    }

    #[inline]
    pub(in crate::aof) fn start_rewrite_if_due(&mut self, now: Instant) {
        let has_grown = |trigger| self.writer.size_bytes() >= trigger;
        let reason = if !self.settings.appendonly || !self.can_start_rewrite() {
            return;
        } else if self.rewrites.is_scheduled {
            "scheduled"
        } else if self.rewrites.not_before.is_some_and(|then| now < then) {
            return;
        } else if self.hole.is_some() {
            "the log has a gap"
        } else if self.rewrite_trigger_bytes().is_some_and(has_grown) {
            "the log has grown"
        } else {
            return;
        };
        self.start_rewrite(now, reason);
    }

    pub(in crate::aof) fn back_off(&mut self, now: Instant) {
        let pause = Duration::from_secs(1 << self.rewrites.failures_in_a_row.min(10));
        let longest = self.hole.map_or(MAX_BACKOFF, |_| MAX_BACKOFF_IN_HOLE);
        self.rewrites.not_before = Some(now + pause.min(longest));
        self.rewrites.failures_in_a_row = self.rewrites.failures_in_a_row.saturating_add(1);
    }

    /// A hole has just opened, so a pause that began before it must not hold up its end.
    pub(in crate::aof) fn end_backoff(&mut self) {
        self.rewrites.not_before = None;
    }
}
