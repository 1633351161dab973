//! What the proxy does not know: keys to read back, and keys not yet checked after a start.

use hashbrown::HashSet;

use super::doubted::{Doubted, Trigger, Unresolved};
use super::hashing::{Map, key_id};
use super::unread::Unread;
use crate::aof::Reason;

/// No write is forwarded while a read-back waits, so the writes in flight bound their number.
#[derive(Default)]
pub struct Doubts {
    keys: Map<u64, Doubted>,
    pub(super) commands: Vec<Unresolved>,
    pub(super) functions: Option<Trigger>,
    /// A call ran whose keys only the backend's change reports can tell.
    pub(super) reports: Option<Trigger>,
    pub(super) unread: Unread,
    /// During a sync, the keys checked so far; every other key is unknown.
    checked: Option<HashSet<u64>>,
}

impl Doubts {
    /// Whether nothing waits to be read back.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty()
            && self.commands.is_empty()
            && self.functions.is_none()
            && self.reports.is_none()
    }

    pub fn add(&mut self, db: u32, key: &[u8], trigger: &Trigger) {
        self.keys.entry(key_id(db, key)).or_insert_with(|| Doubted {
            db,
            key: key.to_vec(),
            trigger: trigger.clone(),
        });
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
        let doubted = self.keys.get(&id).or_else(|| self.unread.get(id));
        doubted
            .map(|doubted| doubted.trigger.reason)
            .or(unchecked.then_some(Reason::Sync))
    }

    /// Notes that the shadow is right about this key.
    pub(super) fn settle(&mut self, db: u32, key: &[u8]) {
        let id = key_id(db, key);
        self.keys.remove(&id);
        self.unread.remove(id);
        if let Some(checked) = &mut self.checked {
            checked.insert(id);
        }
    }

    /// Keeps a key in doubt without having anything wait for it.
    pub(super) fn put_off(&mut self, doubted: Doubted) {
        self.keys.remove(&key_id(doubted.db, &doubted.key));
        self.unread.add(doubted);
    }

    pub fn take_keys(&mut self) -> impl Iterator<Item = Doubted> + use<> {
        std::mem::take(&mut self.keys).into_values()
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

    /// Up to `limit` doubted keys of one database. They stay in doubt until settled.
    pub fn batch(&self, limit: usize) -> Vec<Doubted> {
        let db = self.keys.values().next().map(|doubted| doubted.db);
        let same_db = self.keys.values().filter(|doubted| Some(doubted.db) == db);
        same_db.take(limit).cloned().collect()
    }

    /// Makes doubts follow their keys through `SWAPDB`.
    pub(super) fn swap(&mut self, a: u32, b: u32) {
        let swapped = |db| match db {
            _ if db == a => b,
            _ if db == b => a,
            _ => db,
        };
        for Doubted { db, key, trigger } in self.take_keys() {
            self.add(swapped(db), &key, &trigger);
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
