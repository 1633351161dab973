//! Rounds of read-backs, and the replies that wait for them.

use std::collections::VecDeque;

/// What a reply waits for: a mark in the log, and a round of read-backs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Ticket {
    pub(super) mark: u64,
    pub(super) round: u64,
}

impl Ticket {
    #[inline]
    pub fn is_covered_by(self, released: Ticket) -> bool {
        self.mark <= released.mark && self.round <= released.round
    }
}

/// Whether writes pause for a round.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum WritePause {
    #[default]
    None,
    Wanted,
    /// No write is in flight.
    Granted,
}

#[derive(Default)]
pub(super) struct Rounds {
    pub pause: WritePause,
    /// A reply waits for the next round, even if a later write has settled its doubt.
    is_awaited: bool,
    done: u64,
    /// Finished rounds whose repairs the log has not yet released.
    unreleased: VecDeque<Ticket>,
    released: u64,
}

impl Rounds {
    /// Notes that a reply waits for the next round, and returns its number.
    pub fn owe(&mut self) -> u64 {
        self.is_awaited = true;
        self.done + 1
    }

    #[inline]
    pub fn is_owed(&self) -> bool {
        self.pause != WritePause::None || self.is_awaited
    }

    /// Ends a round whose repairs reach up to `mark` in the log.
    pub fn finish(&mut self, mark: u64) {
        self.done += 1;
        self.is_awaited = false;
        self.unreleased.pop_back_if(|last| last.mark == mark);
        let round = self.done;
        self.unreleased.push_back(Ticket { mark, round });
    }

    /// Which replies may leave, now that the log has released `mark`.
    pub fn released(&mut self, mark: u64) -> Ticket {
        while let Some(done) = self.unreleased.pop_front_if(|done| done.mark <= mark) {
            self.released = done.round;
        }
        let round = self.released;
        Ticket { mark, round }
    }
}
