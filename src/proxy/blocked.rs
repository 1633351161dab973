//! The clients that wait in a blocking command, by key and by deadline.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use hashbrown::{HashMap, HashSet};

use super::ClientId;
use super::op::Call;
use crate::mirror::{Touched, key_id};
use crate::resp::Cmd;

/// A blocking command that has not been answered.
pub struct Parked {
    pub call: Call,
    pub cmd: Cmd,
    /// The keys that it waits on.
    pub keys: Vec<u64>,
    pub deadline: Option<Instant>,
    /// Its place in line, once it has one.
    pub place: Option<u64>,
    pub backend_id: Option<i64>,
    /// A try is in flight.
    pub attempting: bool,
    /// A try has found nothing, so the backend has accepted its arguments.
    pub waited: bool,
    /// It cannot be tried inside `MULTI`.
    pub bare: bool,
    /// `CLIENT UNBLOCK` came during a try; whether with an error.
    pub unblocked: Option<bool>,
}

#[derive(Default)]
pub struct Blocked {
    /// By key, then by place in line.
    waiters: BTreeMap<(u64, u64), ClientId>,
    deadlines: BTreeMap<(Instant, u64), ClientId>,
    backend_ids: HashMap<i64, ClientId>,
    count: usize,
    places: u64,
    /// Keys that may be able to serve their waiters, and whether to try whatever the shadow says.
    news: VecDeque<(u64, bool)>,
    in_news: HashSet<u64>,
}

/// The keys that a blocking command takes from.
pub fn sources<'a>(cmd: Cmd, args: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let count = if matches!(cmd, Cmd::BLMove | Cmd::BRPopLPush) {
        1
    } else {
        usize::MAX
    };
    cmd.keys(0, args)
        .into_iter()
        .take(count)
        .map(|(_, key)| key)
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
        self.waiters
            .extend(parked.keys.iter().map(|&key| ((key, place), id)));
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
        for &key in &parked.keys {
            self.waiters.remove(&(key, place));
        }
        parked
            .deadline
            .and_then(|deadline| self.deadlines.remove(&(deadline, place)));
        parked
            .backend_id
            .and_then(|backend_id| self.backend_ids.remove(&backend_id));
    }

    /// The first client on `key` whose place is `from` or later.
    pub fn next_waiter(&self, key: u64, from: u64) -> Option<(u64, ClientId)> {
        let (&(_, place), &id) = self.waiters.range((key, from)..=(key, u64::MAX)).next()?;
        Some((place, id))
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
            .any(|&(db, key)| self.next_waiter(key_id(db, key), 0).is_some())
    }

    fn note(&mut self, key: u64, insist: bool) {
        if self.next_waiter(key, 0).is_some() && self.in_news.insert(key) {
            self.news.push_back((key, insist));
        }
    }

    pub fn review(&mut self, parked: &Parked) {
        parked.keys.iter().for_each(|&key| self.note(key, false));
    }

    /// Takes in what has been written since the last call.
    pub fn follow(&mut self, touched: &mut Touched) {
        touched.keys.drain(..).for_each(|key| self.note(key, false));
        if std::mem::take(&mut touched.whole_db) {
            self.note_range(0, u64::MAX, false);
        }
        touched.wanted = !self.is_empty();
    }

    /// Has one part in `parts` of the keys tried, in case something was pushed behind the proxy's back.
    pub fn poll(&mut self, part: u64, parts: u64) {
        let width = u64::MAX / parts;
        self.note_range(
            part * width,
            if part + 1 == parts {
                u64::MAX
            } else {
                (part + 1) * width
            },
            true,
        );
    }

    fn note_range(&mut self, mut from: u64, to: u64, insist: bool) {
        while let Some((&(key, _), _)) = self.waiters.range((from, 0)..=(to, u64::MAX)).next() {
            self.note(key, insist);
            if key == to {
                break;
            }
            from = key + 1;
        }
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    pub fn first_news(&self) -> Option<(u64, bool)> {
        self.news.front().copied()
    }

    pub fn pop_news(&mut self) {
        if let Some((key, _)) = self.news.pop_front() {
            self.in_news.remove(&key);
        }
    }
}
