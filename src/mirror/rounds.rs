//! Rounds of read-backs, and the replies that wait for them.

use std::collections::VecDeque;
use std::time::Instant;

/// What a reply waits for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Ticket {
    /// A mark in the log.
    pub(super) mark: u64,
    pub(super) round: u64,
    /// The number of a write whose read-back must be in the log, ahead of whatever follows.
    pub(super) write: u64,
}

impl Ticket {
    /// For the reply to a read that may show this write.
    pub fn after_write(write: u64) -> Self {
        Self {
            write,
            ..Self::default()
        }
    }

    pub fn is_for_write(self) -> bool {
        self.write == 0
    }

    #[inline]
    pub fn is_covered_by(self, released: Ticket) -> bool {
        self.mark <= released.mark && self.round <= released.round && self.write <= released.write
    }
}

/// What the sequencer tells of the writes in flight.
#[derive(Debug, Clone, Copy, Default)]
pub struct Writes {
    /// The number up to which all have been answered or lost.
    pub ended: u64,
    pub is_idle: bool,
    pub has_waiters: bool,
}

/// Whether all writes pause. They do only while keys that nobody has named are looked for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum WritePause {
    #[default]
    None,
    Wanted,
    /// No write is in flight.
    Granted,
    /// The keys are known and being read. Unless that takes long, later writes stay behind them.
    Until(Instant),
}

/// A round reads the keys that were in doubt when it began.
#[derive(Default)]
pub(super) struct Rounds {
    pub pause: WritePause,
    /// A reply waits for the next round, even if a later write has settled its doubt.
    is_awaited: bool,
    begun: u64,
    /// While one is under way, the writes that had ended when it began.
    running: Option<u64>,
    /// Finished rounds whose repairs the log has not yet released.
    unreleased: VecDeque<(u64, u64)>,
    released: Ticket,
}

impl Rounds {
    /// Notes that a reply waits for the next round, and returns its number.
    pub fn owe(&mut self) -> u64 {
        self.is_awaited = true;
        self.begun + 1
    }

    #[inline]
    pub fn is_owed(&self) -> bool {
        self.pause != WritePause::None || self.is_awaited || self.running.is_some()
    }

    pub fn begin(&mut self, writes_ended: u64) {
        (self.begun, self.is_awaited, self.running) = (self.begun + 1, false, Some(writes_ended));
    }

    /// Ends the round, whose repairs reach up to `mark` in the log.
    pub fn finish(&mut self, mark: u64) {
        self.pause = WritePause::None;
        self.released.write = self.running.take().unwrap_or(0).max(self.released.write);
        self.unreleased.pop_back_if(|(last, _)| *last == mark);
        self.unreleased.push_back((mark, self.begun));
    }

    /// Leaves the work of the round under way to the next.
    pub fn interrupt(&mut self) {
        self.pause = WritePause::None;
        self.is_awaited |= self.running.take().is_some();
    }

    /// Which replies may leave, now that the log has released `mark`.
    pub fn released(&mut self, mark: u64, writes_ended: u64) -> Ticket {
        while let Some((_, round)) = self.unreleased.pop_front_if(|(done, _)| *done <= mark) {
            self.released.round = round;
        }
        if !self.is_awaited && self.running.is_none() {
            self.released.write = writes_ended;
        }
        self.released.mark = mark;
        self.released
    }
}
