//! What the proxy does not know: keys to read back, and keys not yet checked after a start.

use hashbrown::HashSet;

use super::doubted::{Doubted, Trigger, Unresolved};
use super::hashing::{KeyId, Map, key_id};
use super::unread::Unread;
use crate::aof::Reason;

/// With this much in doubt, no write starts until some of it has been read.
const MAX_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    NextRound,
    /// It belongs to this round, which waits for the writes in flight on it.
    Chosen,
    Clear,
    Reading,
}

fn cost_bytes(doubted: &Doubted) -> usize {
    size_of::<(KeyId, Doubted)>() + doubted.key.len()
}

/// No write starts on a key in doubt.
#[derive(Default)]
pub struct Doubts {
    keys: Map<KeyId, (Doubted, Stage)>,
    bytes: usize,
    /// Keys that this round merely compares. Until no write is in flight on them, they are held
    /// but not in doubt.
    checks: Map<KeyId, Doubted>,
    /// Some key is a check, or is chosen.
    is_waiting: bool,
    pub(super) commands: Vec<Unresolved>,
    pub(super) functions: Option<Trigger>,
    /// A call ran whose keys only the backend's change reports can tell.
    pub(super) reports: Option<Trigger>,
    pub(super) unread: Unread,
    /// During a sync, the keys checked so far; every other key is unknown.
    checked: Option<HashSet<KeyId>>,
}

impl Doubts {
    /// Whether nothing waits to be read back.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.has_unnamed()
    }

    #[inline]
    pub(super) fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Whether something is in doubt whose keys nobody has named yet.
    #[inline]
    pub fn has_unnamed(&self) -> bool {
        !self.commands.is_empty() || self.functions.is_some() || self.reports.is_some()
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    #[inline]
    pub(super) fn holds(&self, id: KeyId) -> bool {
        (self.has_keys() && self.keys.contains_key(&id))
            || (self.is_waiting && self.checks.contains_key(&id))
    }

    pub(super) fn hides_write(&self, id: Option<KeyId>) -> bool {
        let is_hidden = |(doubted, _): &(Doubted, Stage)| {
            doubted.trigger.by.is_some() && doubted.trigger.reason != Reason::Sync
        };
        match id {
            Some(id) => self.keys.get(&id).is_some_and(is_hidden),
            None => self.keys.values().any(is_hidden),
        }
    }

    pub(super) fn add(&mut self, db: u32, key: &[u8], trigger: &Trigger) {
        match self.keys.get_mut(&key_id(db, key)) {
            // What is on its way from the backend may be older than the cause of this doubt.
            Some((_, stage @ (Stage::Clear | Stage::Reading))) => {
                (*stage, self.is_waiting) = (Stage::Chosen, true)
            }
            Some(_) => {}
            None => {
                let (key, trigger) = (key.to_vec(), trigger.clone());
                self.insert(Doubted { db, key, trigger }, Stage::NextRound);
            }
        }
    }

    fn insert(&mut self, doubted: Doubted, stage: Stage) {
        self.bytes += cost_bytes(&doubted);
        self.keys
            .insert(key_id(doubted.db, &doubted.key), (doubted, stage));
    }

    fn remove(&mut self, id: KeyId) {
        self.bytes -= self
            .keys
            .remove(&id)
            .map_or(0, |(doubted, _)| cost_bytes(&doubted));
    }

    /// Makes all keys in doubt, and `checks`, this round's.
    pub(super) fn choose(&mut self, checks: Vec<Doubted>) {
        self.keys
            .values_mut()
            .for_each(|(_, stage)| *stage = Stage::Chosen);
        let with_id = |check: Doubted| (key_id(check.db, &check.key), check);
        self.checks = checks.into_iter().map(with_id).collect();
        self.is_waiting = !self.keys.is_empty() || !self.checks.is_empty();
    }

    /// Returns true when this round's keys have just become free of writes in flight.
    #[inline]
    pub(super) fn clear_for_reading(&mut self, is_free: impl Fn(KeyId) -> bool) -> bool {
        let chosen = || {
            self.keys
                .iter()
                .filter(|(_, doubt)| doubt.1 == Stage::Chosen)
                .map(|(id, _)| id)
        };
        if !self.is_waiting || !chosen().chain(self.checks.keys()).all(|&id| is_free(id)) {
            return false;
        }
        for (_, stage) in self
            .keys
            .values_mut()
            .filter(|doubt| doubt.1 == Stage::Chosen)
        {
            *stage = Stage::Clear;
        }
        for (id, check) in std::mem::take(&mut self.checks) {
            match self.keys.get_mut(&id) {
                Some((_, stage)) => *stage = Stage::Clear,
                None => self.insert(check, Stage::Clear),
            }
        }
        self.is_waiting = false;
        true
    }

    /// Whether this round still waits for writes in flight.
    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Whether a read of this key is under way, and nothing has touched the key since it began.
    pub(super) fn is_being_read(&self, db: u32, key: &[u8]) -> bool {
        self.has_keys()
            && self
                .keys
                .get(&key_id(db, key))
                .is_some_and(|doubt| doubt.1 == Stage::Reading)
    }

    /// Gives up the checks of a round that cannot go on. Its caller repeats them.
    pub fn drop_checks(&mut self, checks: &[Doubted]) {
        (self.checks, self.is_waiting) = (Map::default(), false);
        for check in checks {
            let id = key_id(check.db, &check.key);
            let is_check = |(doubted, _): &(Doubted, Stage)| {
                doubted.trigger.routine && doubted.trigger.by.is_none()
            };
            if self.keys.get(&id).is_some_and(is_check) {
                self.remove(id);
            }
        }
    }

    /// Whether [`Doubts::of`] can give a reason for any key at all.
    #[inline]
    pub(super) fn any_key(&self) -> bool {
        self.checked.is_some() || !self.keys.is_empty() || !self.unread.is_empty()
    }

    /// Why any key may have been written by an earlier call of the same transaction or script.
    #[inline]
    pub(super) fn about_unnamed_keys(&self) -> Option<Reason> {
        let command = self.commands.first().map(|command| &command.trigger);
        let reports = self.reports.as_ref().filter(|trigger| !trigger.routine);
        Some(reports.or(command)?.reason)
    }

    /// Why the shadow cannot be trusted for this key.
    pub fn of(&self, db: u32, key: &[u8]) -> Option<Reason> {
        let id = key_id(db, key);
        let unchecked = self
            .checked
            .as_ref()
            .is_some_and(|checked| !checked.contains(&id));
        let doubted =
            (self.keys.get(&id).map(|(doubted, _)| doubted)).or_else(|| self.unread.get(id));
        doubted
            .map(|doubted| doubted.trigger.reason)
            .or(unchecked.then_some(Reason::Sync))
    }

    /// Notes that the shadow is right about this key.
    pub(super) fn settle(&mut self, db: u32, key: &[u8]) {
        let id = key_id(db, key);
        self.remove(id);
        self.unread.remove(id);
        if let Some(checked) = &mut self.checked {
            checked.insert(id);
        }
    }

    /// Keeps a key in doubt without having anything wait for it.
    pub(super) fn put_off(&mut self, doubted: Doubted) {
        self.remove(key_id(doubted.db, &doubted.key));
        self.unread.add(doubted);
    }

    pub(super) fn take_keys(&mut self) -> impl Iterator<Item = Doubted> + use<> {
        self.drop_checks(&[]);
        self.bytes = 0;
        std::mem::take(&mut self.keys)
            .into_values()
            .map(|(doubted, _)| doubted)
    }

    /// Why the function libraries are to be read back, if they are.
    pub fn functions(&self) -> Option<Trigger> {
        self.functions.clone()
    }

    pub fn add_functions(&mut self, trigger: Trigger) {
        self.functions.get_or_insert(trigger);
    }

    pub fn settle_functions(&mut self) {
        self.functions = None;
    }

    /// The next command whose keys the backend must name.
    pub fn next_command(&self) -> Option<Unresolved> {
        self.commands.last().cloned()
    }

    /// Gives up on the backend's change reports. True if a call relied on them.
    pub fn take_reports(&mut self) -> bool {
        self.reports.take().is_some()
    }

    /// Up to `limit` of the keys that were put off, each in its turn.
    pub fn next_unread(&mut self, limit: usize) -> Vec<Doubted> {
        self.unread.next_try(limit)
    }

    /// Drops the doubts that name no key. True if a write caused one.
    pub(super) fn take_unnamed(&mut self) -> bool {
        let functions = self
            .functions
            .take()
            .is_some_and(|trigger| !trigger.routine);
        let commands = !std::mem::take(&mut self.commands).is_empty();
        self.reports.take().is_some() || functions || commands
    }

    /// Up to `limit` of this round's keys in one database, which are about to be read. They stay
    /// in doubt until settled.
    pub fn batch(&mut self, limit: usize) -> Vec<Doubted> {
        let mut db = None;
        let is_next = |(doubted, stage): &&mut (Doubted, Stage)| {
            matches!(stage, Stage::Clear | Stage::Reading)
                && *db.get_or_insert(doubted.db) == doubted.db
        };
        let begin = |(doubted, stage): &mut (Doubted, Stage)| {
            *stage = Stage::Reading;
            doubted.clone()
        };
        self.keys
            .values_mut()
            .filter(is_next)
            .take(limit)
            .map(begin)
            .collect()
    }

    /// Makes doubts follow their keys through `SWAPDB`.
    pub(super) fn swap(&mut self, a: u32, b: u32) {
        let swapped = |db| match db {
            _ if db == a => b,
            _ if db == b => a,
            _ => db,
        };
        self.bytes = 0;
        for (doubted, stage) in std::mem::take(&mut self.keys).into_values() {
            let db = swapped(doubted.db);
            self.insert(Doubted { db, ..doubted }, stage);
        }
        for doubted in self.unread.take_all() {
            let db = swapped(doubted.db);
            self.unread.add(Doubted { db, ..doubted });
        }
    }

    /// Starts a sync, with room for `keys` so that the set need not grow while serving.
    pub(super) fn distrust_all(&mut self, keys: usize) {
        self.checked = Some(HashSet::with_capacity(keys));
        self.unread.has_overflowed = false;
    }

    pub(super) fn trust_the_rest(&mut self) {
        self.checked = None;
    }

    pub fn is_syncing(&self) -> bool {
        self.checked.is_some()
    }
}
