//! The clients that wait in a blocking command, by key and by deadline.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use hashbrown::HashMap;

use super::ClientId;
use super::attempt::Form;
use super::op::Call;
use crate::mirror::{Awaited, Touched, key_id};
use crate::resp::Cmd;

/// A blocking command that has not been answered.
pub struct Parked {
    pub call: Call,
    pub cmd: Cmd,
    pub keys: Vec<Awaited>,
    pub deadline: Option<Instant>,
    /// Its place in line, once it has one.
    pub place: Option<u64>,
    pub backend_id: Option<i64>,
    /// The try that is in flight.
    pub attempt: Option<Form>,
    /// A try has found nothing, so the backend has accepted its arguments.
    pub waited: bool,
    /// It cannot be tried inside `MULTI`.
    pub bare: bool,
    /// `CLIENT UNBLOCK` came during a try; whether with an error.
    pub unblocked: Option<bool>,
}

/// A key, what is wanted of it, and a place in the line of those who want that.
pub type Spot = (u64, u64, u64);

#[derive(Default)]
pub struct Blocked {
    /// The client at each spot, and which of its keys this is.
    waiters: BTreeMap<Spot, (ClientId, usize)>,
    deadlines: BTreeMap<(Instant, u64), ClientId>,
    backend_ids: HashMap<i64, ClientId>,
    count: usize,
    places: u64,
    /// Keys that may be able to serve their waiters.
    news: VecDeque<u64>,
    /// For each of those, whether to try whatever the shadow says.
    insists: HashMap<u64, bool>,
}

impl Blocked {
    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Puts a client at the end of the line, unless it is in line.
    pub fn insert(&mut self, id: ClientId, parked: &mut Parked) {
        if parked.place.is_some() {
            return;
        }
        self.places += 1;
        self.count += 1;
        let place = *parked.place.insert(self.places);
        for (index, key) in parked.keys.iter().enumerate() {
            self.waiters
                .insert((key.id(), key.want_id(), place), (id, index));
        }
        self.deadlines
            .extend(parked.deadline.map(|deadline| ((deadline, place), id)));
        self.backend_ids
            .extend(parked.backend_id.map(|backend_id| (backend_id, id)));
    }

    pub fn remove(&mut self, parked: &Parked) {
        let Some(place) = parked.place else {
            return;
        };
        self.count -= 1;
        for key in &parked.keys {
            self.waiters.remove(&(key.id(), key.want_id(), place));
        }
        parked
            .deadline
            .and_then(|deadline| self.deadlines.remove(&(deadline, place)));
        parked
            .backend_id
            .and_then(|backend_id| self.backend_ids.remove(&backend_id));
    }

    /// The first waiter at `from` or behind it on the same key.
    pub fn next_waiter(&self, from: Spot) -> Option<(Spot, (ClientId, usize))> {
        let (&spot, &waiter) = self
            .waiters
            .range(from..=(from.0, u64::MAX, u64::MAX))
            .next()?;
        Some((spot, waiter))
    }

    fn is_awaited(&self, key: u64) -> bool {
        self.next_waiter((key, 0, 0)).is_some()
    }

    /// The first waiter on each key, for one part in `parts` of the keys.
    pub fn first_waiters(
        &self,
        part: u64,
        parts: u64,
    ) -> impl Iterator<Item = (u64, (ClientId, usize))> {
        let width = u64::MAX / parts;
        let first_from = |key| {
            self.waiters
                .range((key, 0, 0)..)
                .next()
                .map(|(spot, waiter)| (spot.0, *waiter))
        };
        std::iter::successors(first_from(part * width), move |(key, _)| {
            first_from(key.checked_add(1)?)
        })
        .take_while(move |(key, _)| part + 1 == parts || *key < (part + 1) * width)
    }

    pub fn client_with(&self, backend_id: i64) -> Option<ClientId> {
        self.backend_ids.get(&backend_id).copied()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines
            .first_key_value()
            .map(|((deadline, _), _)| *deadline)
    }

    pub fn pop_timed_out(&mut self, now: Instant) -> Option<ClientId> {
        Some(
            self.deadlines
                .first_entry()
                .filter(|first| first.key().0 <= now)?
                .remove(),
        )
    }

    /// Whether this write can put something on a key that a client waits on.
    pub fn may_be_served_by(&self, db: u32, cmd: Cmd, args: &[&[u8]]) -> bool {
        use Cmd::*;
        let skip = match cmd {
            SwapDb => return true,
            LMove | RPopLPush | BLMove | BRPopLPush | Rename | RenameNx | Copy | Move => 1,
            LPush | RPush | ZAdd | ZIncrBy | GeoAdd | XAdd | ZRangeStore | ZDiffStore | Eval
            | EvalSha | FCall => 0,
            _ => return false,
        };
        let keys = cmd.keys(db, args);
        keys.iter()
            .skip(skip)
            .any(|&(db, key)| self.is_awaited(key_id(db, key)))
    }

    fn note(&mut self, key: u64, insist: bool) {
        if self.is_awaited(key) {
            let news = || {
                self.news.push_back(key);
                false
            };
            *self.insists.entry(key).or_insert_with(news) |= insist;
        }
    }

    pub fn review(&mut self, parked: &Parked) {
        parked
            .keys
            .iter()
            .for_each(|key| self.note(key.id(), false));
    }

    /// Takes in what has changed since the last call.
    pub fn follow(&mut self, touched: &mut Touched) {
        touched.keys.drain(..).for_each(|key| self.note(key, false));
        touched
            .on_backend
            .drain(..)
            .for_each(|key| self.note(key, true));
        if std::mem::take(&mut touched.whole_db) {
            let keys: Vec<_> = self.first_waiters(0, 1).map(|(key, _)| key).collect();
            keys.into_iter().for_each(|key| self.note(key, false));
        }
        touched.wanted = !self.is_empty();
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    pub fn first_news(&self) -> Option<(u64, bool)> {
        let key = *self.news.front()?;
        Some((key, *self.insists.get(&key)?))
    }

    pub fn pop_news(&mut self) {
        self.news
            .pop_front()
            .and_then(|key| self.insists.remove(&key));
    }
}
