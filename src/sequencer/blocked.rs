//! The clients that wait in a blocking command, by key and by deadline.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::claim::ClientId;
use crate::mirror::{Awaited, KeyId, Touched};

/// Those who wait on one key for the same thing: any item of a list, or an entry for one group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Line {
    pub key: KeyId,
    want: KeyId,
}

impl Line {
    fn of(awaited: &Awaited) -> Self {
        Self {
            key: awaited.id(),
            want: awaited.want_id(),
        }
    }
}

/// A client's place in all its lines. Lower came first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place(u64);

pub struct Waiter {
    pub client: ClientId,
    pub keys: Vec<Awaited>,
    pub deadline: Option<Instant>,
    /// The ID by which `CLIENT UNBLOCK` names it.
    pub backend_id: Option<i64>,
}

/// Why a key's waiters are looked at. A later cause covers the earlier ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    /// A try has found nothing, so only what is still on its way can serve.
    Miss,
    Change,
    /// The backend has something that the shadow lacks.
    Outside,
}

#[derive(Default)]
pub struct Blocked {
    /// Each waiter, and the line for which it is being tried.
    waiters: HashMap<Place, (Waiter, Option<Line>)>,
    /// Those that are not being tried, each with the index of that key among its own.
    idle: BTreeMap<(Line, Place), usize>,
    tries: HashMap<Line, usize>,
    awaited: HashMap<KeyId, usize>,
    deadlines: BTreeMap<(Instant, Place), ClientId>,
    backend_ids: HashMap<i64, ClientId>,
    places: u64,
    /// Items that writes in flight are likely to add.
    incoming: HashMap<KeyId, usize>,
    news: VecDeque<KeyId>,
    causes: HashMap<KeyId, Cause>,
    /// Clients that `CLIENT UNBLOCK` has named, and whether they get an error.
    unblocked: Vec<(ClientId, bool)>,
}

fn subtract<K: Eq + std::hash::Hash>(counts: &mut HashMap<K, usize>, key: K, amount: usize) {
    if let Entry::Occupied(mut count) = counts.entry(key) {
        *count.get_mut() -= amount;
        if *count.get() == 0 {
            count.remove();
        }
    }
}

impl Blocked {
    pub fn len(&self) -> usize {
        self.waiters.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    #[inline]
    pub fn is_awaited(&self, key: KeyId) -> bool {
        self.awaited.contains_key(&key)
    }

    /// Puts a client at the end of its lines.
    pub fn insert(&mut self, waiter: Waiter) -> Place {
        self.places += 1;
        let (place, client) = (Place(self.places), waiter.client);
        for key in &waiter.keys {
            *self.awaited.entry(key.id()).or_default() += 1;
        }
        (self.deadlines).extend(waiter.deadline.map(|at| ((at, place), client)));
        (self.backend_ids).extend(waiter.backend_id.map(|id| (id, client)));
        self.waiters.insert(place, (waiter, None));
        self.end_try(place, false);
        place
    }

    pub fn remove(&mut self, place: Place) {
        // Whatever it was being tried for may serve the next in line.
        let was_tried = self
            .waiters
            .get(&place)
            .is_some_and(|(_, line)| line.is_some());
        self.end_try(place, was_tried);
        let Some((waiter, _)) = self.waiters.remove(&place) else {
            return;
        };
        for key in &waiter.keys {
            self.idle.remove(&(Line::of(key), place));
            subtract(&mut self.awaited, key.id(), 1);
        }
        if let Some(at) = waiter.deadline {
            self.deadlines.remove(&(at, place));
        }
        if let Some(id) = waiter.backend_id {
            self.backend_ids.remove(&id);
        }
    }

    pub fn begin_try(&mut self, place: Place, line: Line) {
        if let Some((waiter, tried @ None)) = self.waiters.get_mut(&place) {
            *tried = Some(line);
            *self.tries.entry(line).or_default() += 1;
            for key in &waiter.keys {
                self.idle.remove(&(Line::of(key), place));
            }
        }
    }

    /// Puts a waiter back at its place. `trust_shadow` unless its try has just found nothing.
    pub fn end_try(&mut self, place: Place, trust_shadow: bool) {
        let Some((waiter, tried)) = self.waiters.get_mut(&place) else {
            return;
        };
        if let Some(line) = tried.take() {
            subtract(&mut self.tries, line, 1);
        }
        let lines: smallvec::SmallVec<[_; 2]> = waiter.keys.iter().map(Line::of).collect();
        for (index, line) in lines.into_iter().enumerate() {
            self.idle.insert((line, place), index);
            self.note(
                line.key,
                if trust_shadow {
                    Cause::Change
                } else {
                    Cause::Miss
                },
            );
        }
    }

    pub(super) fn expect(&mut self, key: KeyId, items: usize) {
        *self.incoming.entry(key).or_default() += items;
        self.note(key, Cause::Change);
    }

    pub(super) fn arrived(&mut self, key: KeyId, items: usize) {
        subtract(&mut self.incoming, key, items);
    }

    fn note(&mut self, key: KeyId, cause: Cause) {
        if self.is_awaited(key) {
            let known = self.causes.entry(key).or_insert_with(|| {
                self.news.push_back(key);
                cause
            });
            *known = cause.max(*known);
        }
    }

    /// Takes in what has changed since the last call.
    pub fn follow(&mut self, touched: &mut Touched) {
        (touched.keys.drain(..)).for_each(|key| self.note(key, Cause::Change));
        (touched.on_backend.drain(..)).for_each(|key| self.note(key, Cause::Outside));
        if std::mem::take(&mut touched.whole_db) {
            let keys: Vec<_> = self.idle.keys().map(|(line, _)| line.key).collect();
            (keys.into_iter()).for_each(|key| self.note(key, Cause::Change));
        }
        touched.wanted = !self.is_empty();
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    /// For one key with news: the waiters to try, first come first, each with its line and with
    /// whether its item is there already. `available` says how many the shadow can serve.
    pub fn next_to_try(
        &mut self,
        available: impl Fn(&Awaited) -> usize,
    ) -> Option<Vec<(ClientId, Line, bool)>> {
        let key = self.news.pop_front()?;
        let cause = self.causes.remove(&key)?;
        let incoming = self.incoming.get(&key).copied().unwrap_or(0);
        let (mut chosen, mut from) = (
            Vec::new(),
            Some(Line {
                key,
                want: KeyId::default(),
            }),
        );
        while let Some(start) = from.filter(|_| incoming > 0 || cause > Cause::Miss) {
            let mut waiters = self.idle.range((start, Place(0))..).peekable();
            let Some(&(&(line, first), &index)) = waiters.peek().filter(|w| w.0.0.key == key)
            else {
                break;
            };
            let there = available(&self.waiters[&first].0.keys[index]);
            let there = there.max((cause == Cause::Outside).into());
            let tried = self.tries.get(&line).copied().unwrap_or(0);
            let waiters = waiters.take_while(|((of, _), _)| *of == line);
            for (item, ((_, place), _)) in (tried..there + incoming).zip(waiters) {
                chosen.push((self.waiters[place].0.client, line, item < there));
            }
            from = line.want.successor().map(|want| Line { key, want });
        }
        Some(chosen)
    }

    /// What the first in line waits for, for one part in `parts` of the keys.
    pub fn sample(&self, part: u64, parts: u64) -> Vec<Awaited> {
        let (mut sample, mut last) = (Vec::new(), None);
        for ((line, place), &index) in &self.idle {
            if last.replace(line.key) != Some(line.key) && line.key.part(parts) == part {
                sample.push(self.waiters[place].0.keys[index].clone());
            }
        }
        sample
    }

    /// Returns whether the ID is a waiter's.
    pub fn unblock(&mut self, backend_id: i64, with_error: bool) -> bool {
        let client = self.backend_ids.get(&backend_id);
        self.unblocked
            .extend(client.map(|&client| (client, with_error)));
        client.is_some()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let ((deadline, _), _) = self.deadlines.first_key_value()?;
        Some(*deadline)
    }

    /// A waiter that is to be sent away with nothing, and whether with an error.
    pub fn next_to_dismiss(&mut self, now: Instant) -> Option<(ClientId, bool)> {
        self.unblocked.pop().or_else(|| {
            let first = self
                .deadlines
                .first_entry()
                .filter(|first| first.key().0 <= now)?;
            Some((first.remove(), false))
        })
    }
}
