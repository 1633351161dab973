//! The writes in flight, in the order in which they were sent.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::claim::{Claim, ConnectionId};

/// Replies wait this long for that of an earlier write, and then pass it. They are of other keys,
/// so the log stays exact, and only a cut between the two may show the later one alone.
const PATIENCE: Duration = Duration::from_secs(1);

struct Write {
    connection: ConnectionId,
    sent: Instant,
    /// `None` once it has ended.
    claim: Option<Claim>,
}

/// Writes are numbered from 1.
#[derive(Default)]
pub struct Order {
    writes: VecDeque<Write>,
    /// All up to this number have ended.
    ended: u64,
    /// All up to this number have ended, or may be passed.
    passed: u64,
    /// The newest write on another connection than the newest of all.
    newest_elsewhere: u64,
    /// The oldest write whose reply is here but has to wait, and since when.
    waiting: Option<(u64, Instant)>,
}

impl Order {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn ended(&self) -> u64 {
        self.ended
    }

    #[inline]
    pub fn next_number(&self) -> u64 {
        self.ended + self.writes.len() as u64 + 1
    }

    pub fn oldest(&self) -> Option<(ConnectionId, Instant)> {
        (self.writes.front()).map(|write| (write.connection, write.sent))
    }

    pub fn is_all_on(&self, connection: ConnectionId) -> bool {
        (self.writes.back())
            .is_none_or(|last| last.connection == connection && self.newest_elsewhere <= self.ended)
    }

    #[inline]
    pub fn push(&mut self, connection: ConnectionId, claim: Claim, sent: Instant) {
        if (self.writes.back()).is_some_and(|last| last.connection != connection) {
            self.newest_elsewhere = self.next_number() - 1;
        }
        self.writes.push_back(Write {
            connection,
            sent,
            claim: Some(claim),
        });
    }

    /// The connection with the write that the log takes next.
    #[inline]
    pub fn next_connection(&self) -> Option<ConnectionId> {
        let write = self.writes.get((self.passed - self.ended) as usize)?;
        Some(write.connection)
    }

    /// Asked when a write's reply is here.
    #[inline]
    pub fn is_next(&mut self, number: u64, now: Instant) -> bool {
        let is_next = number <= self.passed + 1;
        if !is_next && self.waiting.is_none_or(|(waiting, _)| number < waiting) {
            self.waiting = Some((number, self.waiting.map_or(now, |(_, since)| since)));
        }
        is_next
    }

    /// Lets a reply pass that has waited too long. Returns whether one may.
    pub fn lose_patience(&mut self, now: Instant) -> bool {
        let Some((number, _)) = self.waiting.take_if(|(_, since)| now - *since >= PATIENCE) else {
            return false;
        };
        self.passed = self.passed.max(number - 1);
        self.skip_ended();
        true
    }

    #[inline]
    pub fn end(&mut self, number: u64) -> Option<Claim> {
        let at = number.checked_sub(self.ended + 1)?;
        let claim = self.writes.get_mut(at as usize)?.claim.take();
        self.waiting.take_if(|(waiting, _)| *waiting == number);
        self.skip_ended();
        claim
    }

    #[inline]
    fn skip_ended(&mut self) {
        while self.writes.pop_front_if(|w| w.claim.is_none()).is_some() {
            self.ended += 1;
        }
        self.passed = self.passed.max(self.ended);
        let has_ended = |write: &Write| write.claim.is_none();
        while (self.writes.get((self.passed - self.ended) as usize)).is_some_and(has_ended) {
            self.passed += 1;
        }
    }
}
