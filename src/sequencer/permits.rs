//! Hands out permits to write. Nothing else can start a write.

use std::collections::BTreeSet;
use std::time::Instant;

use super::blocked::Blocked;
use super::claim::{Claim, ClientId, ConnectionId, Keep, Scope};
use super::locks::{Lock, Locks};
use super::order::Order;
use super::queue::{Queue, Rank, Waiting};
use crate::mirror::{KeyId, Mirror, Writes};

/// What the sequencer must know of the read-backs, which hold keys too.
pub trait Readers {
    /// No write may start.
    fn hold_everything(&self) -> bool;
    fn hold_anything(&self) -> bool;
    fn hold(&self, key: KeyId) -> bool;
    /// Asked with nothing else in flight. `None` until the backend's reports are on and caught up
    /// with; then whether they will name the keys that the next calls change.
    fn prepare_reports(&mut self) -> Option<bool>;
}

impl Readers for Mirror {
    #[inline]
    fn hold_everything(&self) -> bool {
        self.holds_all_writes()
    }

    fn hold_anything(&self) -> bool {
        self.owes_read_back()
    }

    #[inline]
    fn hold(&self, key: KeyId) -> bool {
        self.holds_key(key)
    }

    fn prepare_reports(&mut self) -> Option<bool> {
        self.watch_next_call()
    }
}

/// Leave to send one write. It must be given back, with the reply or without.
#[derive(Debug)]
#[must_use]
pub struct Permit {
    number: u64,
    pub scope: Scope,
    /// The backend will report which keys it changes.
    pub is_reported: bool,
}

/// Why a claim has to wait.
#[derive(PartialEq, Eq)]
enum Obstacle {
    Writes,
    Readers,
}

#[derive(Default)]
pub struct Sequencer {
    locks: Locks,
    queue: Queue,
    order: Order,
    pub blocked: Blocked,
    turn: u64,
    asked: u64,
    /// Waiting claims whose way may have cleared, and those that only the readers keep back.
    to_review: BTreeSet<Rank>,
    behind_readers: BTreeSet<Rank>,
}

impl Sequencer {
    /// Starts a turn of the event loop.
    pub fn begin_turn(&mut self, readers: &impl Readers) {
        self.turn += 1;
        if !readers.hold_everything() {
            self.to_review.append(&mut self.behind_readers);
        }
    }

    /// Gives a permit, or else keeps the client's place until [`Sequencer::next_ready`] names it.
    #[inline]
    pub fn acquire(
        &mut self,
        client: ClientId,
        connection: ConnectionId,
        claim: Claim,
        readers: &mut impl Readers,
        now: Instant,
    ) -> Option<Permit> {
        self.asked += 1;
        let kept = self.leave_queue(client);
        let rank = kept.unwrap_or_else(|| self.queue.new_rank(&claim));
        let is_reported =
            self.obstacle(&claim, connection, rank, readers)
                .and_then(|()| match claim.needs_reports {
                    true => readers.prepare_reports().ok_or(Obstacle::Readers),
                    false => Ok(false),
                });
        let is_reported = match is_reported {
            Ok(is_reported) => is_reported,
            Err(obstacle) => {
                (self.behind_readers).extend((obstacle == Obstacle::Readers).then_some(rank));
                let waiting = Waiting {
                    client,
                    connection,
                    claim,
                };
                self.queue.insert(rank, waiting);
                return None;
            }
        };
        let (number, scope) = (self.order.next_number(), claim.scope);
        if !self.queue.is_empty() {
            self.invite_company(&claim, connection);
        }
        self.locks.take(&claim, connection, self.turn, number);
        (claim.feeds.iter()).for_each(|&(key, items)| self.blocked.expect(key, items));
        self.order.push(connection, claim, now);
        Some(Permit {
            number,
            scope,
            is_reported,
        })
    }

    /// Whether the log takes this write now that its reply is here. If not, the reply must wait
    /// until [`Sequencer::next_to_log`] names its connection.
    #[inline]
    pub fn may_log(&mut self, permit: &Permit, now: Instant) -> bool {
        self.order.is_next(permit.number, now)
    }

    #[inline]
    pub fn next_to_log(&self) -> Option<ConnectionId> {
        self.order.next_connection()
    }

    /// Returns whether replies may now pass a write that stays unanswered.
    pub fn lose_patience(&mut self, now: Instant) -> bool {
        self.order.lose_patience(now)
    }

    #[inline]
    pub fn release(&mut self, permit: Permit) {
        let Some(claim) = self.order.end(permit.number) else {
            return;
        };
        (claim.feeds.iter()).for_each(|&(key, items)| self.blocked.arrived(key, items));
        let (queue, to_review) = (&self.queue, &mut self.to_review);
        if queue.is_empty() {
            return self.locks.give_back(&claim, |_| {});
        }
        (self.locks).give_back(&claim, |key| to_review.extend(queue.line(key).next()));
        to_review.extend(queue.first_wide());
        if claim.scope != Scope::Keys && self.locks.everything().is_none() {
            to_review.extend(queue.all());
        }
    }

    /// A waiting client that may now have its permit. It must ask again at once, or cancel.
    pub fn next_ready(&mut self, readers: &impl Readers) -> Option<ClientId> {
        while let Some(rank) = self.to_review.pop_first() {
            let Some(waiting) = self.queue.get(rank) else {
                continue;
            };
            match self.obstacle(&waiting.claim, waiting.connection, rank, readers) {
                Ok(()) => return Some(waiting.client),
                Err(Obstacle::Readers) => drop(self.behind_readers.insert(rank)),
                Err(Obstacle::Writes) => {}
            }
        }
        None
    }

    /// Gives up a client's place, if it has one.
    #[inline]
    pub fn cancel(&mut self, client: ClientId) {
        self.leave_queue(client);
    }

    #[inline]
    fn leave_queue(&mut self, client: ClientId) -> Option<Rank> {
        if self.queue.is_empty() {
            return None;
        }
        let was_first_wide = self.queue.first_wide();
        let (rank, claim) = self.queue.remove(client)?;
        self.behind_readers.remove(&rank);
        for &(key, _) in &claim.keys {
            self.to_review.extend(self.queue.line(key).next());
        }
        let next_wide = self.queue.first_wide();
        self.to_review.extend(next_wide);
        if was_first_wide == Some(rank) {
            let freed = self.queue.all().take_while(|&rank| Some(rank) != next_wide);
            self.to_review.extend(freed);
        }
        Some(rank)
    }

    /// When a run of writes begins, has those looked at who could join it.
    fn invite_company(&mut self, claim: &Claim, connection: ConnectionId) {
        if claim.scope != Scope::Keys && self.locks.everything().is_none() {
            return self.to_review.extend(self.queue.all());
        }
        let is_alike =
            |rank: &Rank| (self.queue.get(*rank)).is_some_and(|w| w.connection == connection);
        for &(key, _) in &claim.keys {
            if self.locks.of(key).is_none() {
                self.to_review.extend(self.queue.line(key).filter(is_alike));
            }
        }
    }

    #[inline]
    fn obstacle(
        &self,
        claim: &Claim,
        connection: ConnectionId,
        rank: Rank,
        readers: &impl Readers,
    ) -> Result<(), Obstacle> {
        if readers.hold_everything() {
            return Err(Obstacle::Readers);
        }
        // An urgent claim keeps its place in line, so that blocked clients are served in order.
        let may_pass = |lock: &Lock| lock.turn == self.turn && !claim.is_urgent;
        let is_ahead = |other: Option<Rank>| other.is_some_and(|other| other < rank);
        let joins = match (claim.scope, self.locks.everything()) {
            (_, None) => false,
            (Scope::Batch, Some((Scope::Batch, lock))) => may_pass(lock),
            (Scope::Keys | Scope::Everything, Some((Scope::Everything, lock)))
                if lock.holder == connection =>
            {
                may_pass(lock)
            }
            _ => return Err(Obstacle::Writes),
        };
        let is_clear = match claim.scope {
            Scope::Keys => joins || !is_ahead(self.queue.first_wide()),
            _ if !joins && is_ahead(self.queue.all().next()) => false,
            Scope::Everything => self.order.is_all_on(connection) && !self.locks.has_read_backs(),
            Scope::Batch | Scope::Alone => {
                self.order.is_empty() || self.locks.everything().is_some()
            }
        };
        if !is_clear {
            return Err(Obstacle::Writes);
        }
        if claim.scope != Scope::Keys && readers.hold_anything() {
            return Err(Obstacle::Readers);
        }
        for &(key, _) in &claim.keys {
            let ahead = match self.queue.is_empty() {
                true => None,
                false => self.queue.line(key).next().filter(|&first| first < rank),
            };
            let lock = self.locks.of(key);
            let is_open =
                lock.is_none_or(|lock| lock.holder == connection && lock.keep == Keep::Shared);
            let passes = |first: Rank| first.is_ordinary && (joins || lock.is_some_and(may_pass));
            if !is_open || !ahead.is_none_or(passes) {
                return Err(Obstacle::Writes);
            }
            if readers.hold(key) {
                return Err(Obstacle::Readers);
            }
        }
        Ok(())
    }

    /// Lets no write follow those in flight on this key, so that blocked clients come next.
    pub fn close(&mut self, key: KeyId) {
        self.locks.close(key);
    }

    /// Whether a blocked client is about to take from this key, over another connection than this.
    pub fn is_handing_over(&self, key: KeyId, connection: ConnectionId) -> bool {
        let is_urgent = |rank: Rank| !rank.is_ordinary;
        self.queue.line(key).next().is_some_and(is_urgent)
            || (self.locks.of(key)).is_some_and(|l| l.holder != connection || l.keep > Keep::Shared)
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.order.is_empty()
    }

    pub fn has_waiters(&self) -> bool {
        !self.queue.is_empty()
    }

    /// How often a permit has been asked for.
    pub fn asked(&self) -> u64 {
        self.asked
    }

    /// Lets a read-back begin once no write that may touch its keys is in flight.
    #[inline]
    pub fn serve_readers(&self, mirror: &mut Mirror) {
        let is_free = |key| self.locks.everything().is_none() && self.locks.of(key).is_none();
        let writes = Writes {
            ended: self.order.ended(),
            is_idle: self.order.is_empty(),
            has_waiters: self.has_waiters(),
        };
        mirror.follow_writes(writes, is_free);
    }

    /// The connection of the oldest write in flight, and when that was sent.
    pub fn oldest(&self) -> Option<(ConnectionId, Instant)> {
        self.order.oldest()
    }

    /// The number of the newest write.
    pub fn newest(&self) -> u64 {
        self.order.next_number() - 1
    }

    #[inline]
    pub fn has_read_backs(&self) -> bool {
        self.locks.has_read_backs()
    }

    /// The number of a write in flight whose result only a read-back will log: one on this key,
    /// or with `None` on any.
    pub fn unlogged_write(&self, key: Option<KeyId>) -> Option<u64> {
        let Some(key) = key else {
            return self.has_read_backs().then(|| self.newest());
        };
        let lock = self.locks.of(key)?;
        (lock.keep == Keep::UntilReadBack).then_some(lock.newest)
    }
}
