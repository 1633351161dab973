//! Which writes the read-backs keep waiting, and when a read-back may begin.

use std::time::Duration;

use super::doubted::Doubted;
use super::hashing::KeyId;
use super::rounds::{Ticket, WritePause, Writes};
use super::state::Mirror;

/// How long all writes wait for the keys of a call that did not name them. A cut of the log behind
/// a longer read-back may have later writes to other keys, and not yet that call's.
const MAX_PAUSE: Duration = Duration::from_millis(20);
const SMALL_ITEMS: usize = 1024;

impl Mirror {
    /// Whether no write may start for now.
    #[inline]
    pub fn holds_all_writes(&self) -> bool {
        self.rounds.pause != WritePause::None
            || self.doubts.has_unnamed()
            || self.doubts.is_full()
            || self.store.log.is_congested()
    }

    #[inline]
    pub fn holds_key(&self, key: KeyId) -> bool {
        self.doubts.holds(key)
    }

    /// Whether a round is under way or due.
    #[inline]
    pub fn owes_read_back(&self) -> bool {
        self.rounds.is_owed() || !self.doubts.is_empty()
    }

    /// Whether the backend may have a client's write that the log still lacks.
    #[inline]
    pub fn hides_writes(&self) -> bool {
        self.doubts.has_keys()
    }

    /// The same for this key, or with `None` for any.
    pub fn hides_write(&self, key: Option<KeyId>) -> bool {
        self.doubts.hides_write(key)
    }

    /// What has been logged and read back so far.
    pub fn released(&mut self) -> Ticket {
        (self.rounds).released(self.store.log.released(), self.writes.ended)
    }

    /// Takes in the state of the writes. `is_free` says that none in flight may touch a key.
    #[inline]
    pub fn follow_writes(&mut self, writes: Writes, is_free: impl Fn(KeyId) -> bool) {
        self.writes = writes;
        match self.rounds.pause {
            WritePause::Wanted if writes.is_idle => {
                self.rounds.pause = WritePause::Granted;
                self.bell.ring();
            }
            WritePause::Until(until) if until <= self.now().instant => {
                self.rounds.pause = WritePause::None
            }
            _ => {}
        }
        if self.doubts.clear_for_reading(is_free) {
            self.bell.ring();
        }
    }

    /// Whether the next round must begin with no write in flight.
    pub fn needs_pause(&self) -> bool {
        self.rounds.pause != WritePause::None || self.doubts.has_unnamed()
    }

    /// Asks that all writes pause. True once none is in flight.
    pub fn pause_writes(&mut self) -> bool {
        if self.rounds.pause != WritePause::Granted {
            self.rounds.pause = WritePause::Wanted;
        }
        self.rounds.pause == WritePause::Granted
    }

    /// Begins a round for the keys in doubt and for `checks`, which holds writes to those alone.
    /// `is_for_unnamed` if a call's keys have just been found out.
    pub fn begin_round(&mut self, checks: Vec<Doubted>, is_for_unnamed: bool) {
        self.rounds.begin(self.writes.ended);
        self.doubts.choose(checks);
        if self.rounds.pause == WritePause::Granted {
            self.doubts.clear_for_reading(|_| true);
        }
        self.rounds.pause = match is_for_unnamed {
            true => WritePause::Until(self.now().instant + MAX_PAUSE),
            false => WritePause::None,
        };
    }

    /// With no write in flight, after calls whose keys the reports must tell: the keys that those
    /// declared, if they are all small enough to be read along with the reports.
    pub fn declared_keys(&mut self, limit: usize) -> Vec<Doubted> {
        if self.doubts.reports.is_none() || self.own_writes.is_none() {
            return Vec::new();
        }
        self.doubts.choose(Vec::new());
        self.doubts.clear_for_reading(|_| true);
        let (batch, shadow) = (self.doubts.batch(limit), &self.store.shadow);
        let is_small = |key: &Doubted| {
            shadow
                .get(key.db, &key.key)
                .is_none_or(|entry| entry.len() <= SMALL_ITEMS)
        };
        if batch.iter().all(is_small) {
            batch
        } else {
            Vec::new()
        }
    }

    /// The replies that waited for the round now wait for the log.
    pub fn end_round(&mut self) {
        self.rounds.finish(self.store.log.appended());
        self.stray_verdict = self.has_strayed.take().or(self.stray_verdict);
    }

    /// Lets all replies go that wait for a round, since none can be made.
    pub(super) fn skip_rounds(&mut self) {
        self.has_strayed = None;
        self.rounds.begin(self.writes.ended);
        self.end_round();
    }

    /// Whether the unwrapped calls of the last round changed a key that they did not declare.
    pub fn take_stray_verdict(&mut self) -> Option<bool> {
        self.stray_verdict.take()
    }
}
