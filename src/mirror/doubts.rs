//! What the proxy does not know: keys to read back, and keys not yet checked after a start.

use std::sync::Arc;

use bytes::Bytes;
use hashbrown::{HashMap, HashSet};

use super::store::key_id;
use super::unread::Unread;
use crate::aof::{Cause, Client, Reason, Step};

/// Why a key is in doubt, and whose command put it there.
#[derive(Clone)]
pub struct Blame {
    pub reason: Reason,
    pub by: Option<(Arc<Client>, Vec<u8>)>,
    /// A mere check, which counts as a read-back only if the key differs.
    pub routine: bool,
}

impl Blame {
    pub fn routine(reason: Reason) -> Self {
        Self {
            reason,
            by: None,
            routine: true,
        }
    }

    pub fn step(&self) -> Step<'_> {
        Step {
            cause: Cause::Repair(self.reason),
            client: self.by.as_ref().map(|(client, _)| &**client),
            command: self.by.as_ref().map_or(b"", |(_, command)| command),
            script: None,
        }
    }
}

#[derive(Clone)]
pub struct Doubted {
    pub db: u32,
    pub key: Vec<u8>,
    pub blame: Blame,
}

/// A command whose keys only the backend can name.
#[derive(Clone)]
pub struct Unresolved {
    pub db: u32,
    pub frame: Bytes,
    pub blame: Blame,
}

/// No write is forwarded while a read-back waits, so the writes in flight bound their number.
#[derive(Default)]
pub struct Doubts {
    keys: HashMap<u64, Doubted>,
    pub commands: Vec<Unresolved>,
    pub functions: Option<Blame>,
    /// A call ran whose keys only the backend's change reports can tell.
    pub reports: Option<Blame>,
    pub unread: Unread,
    /// During a sync, the keys checked so far; every other key is unknown.
    checked: Option<HashSet<u64>>,
}

impl Doubts {
    /// Whether nothing waits to be read back.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
            && self.commands.is_empty()
            && self.functions.is_none()
            && self.reports.is_none()
    }

    pub fn add(&mut self, db: u32, key: &[u8], blame: &Blame) {
        self.keys.entry(key_id(db, key)).or_insert_with(|| Doubted {
            db,
            key: key.to_vec(),
            blame: blame.clone(),
        });
    }

    /// Whether [`Doubts::of`] can give a reason for any key at all.
    #[inline]
    pub fn any_key(&self) -> bool {
        self.checked.is_some() || !self.keys.is_empty() || !self.unread.is_empty()
    }

    /// Why any key may have been written by an earlier call of the same transaction or script.
    #[inline]
    pub fn about_unnamed_keys(&self) -> Option<Reason> {
        let command = self.commands.first().map(|command| &command.blame);
        let reports = self.reports.as_ref().filter(|blame| !blame.routine);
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
            .map(|doubted| doubted.blame.reason)
            .or(unchecked.then_some(Reason::Sync))
    }

    /// Notes that the shadow is right about this key.
    pub fn settle(&mut self, db: u32, key: &[u8]) {
        let id = key_id(db, key);
        self.keys.remove(&id);
        self.unread.remove(id);
        if let Some(checked) = &mut self.checked {
            checked.insert(id);
        }
    }

    /// Keeps a key in doubt without having anything wait for it.
    pub fn put_off(&mut self, doubted: Doubted) {
        self.keys.remove(&key_id(doubted.db, &doubted.key));
        self.unread.add(doubted);
    }

    pub fn take_keys(&mut self) -> impl Iterator<Item = Doubted> + use<> {
        std::mem::take(&mut self.keys).into_values()
    }

    /// Drops the doubts that name no key. True if a write caused one.
    pub fn take_unnamed(&mut self) -> bool {
        let functions = self.functions.take().is_some_and(|blame| !blame.routine);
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
    pub fn swap(&mut self, a: u32, b: u32) {
        let swapped = |db| match db {
            _ if db == a => b,
            _ if db == b => a,
            _ => db,
        };
        for Doubted { db, key, blame } in self.take_keys() {
            self.add(swapped(db), &key, &blame);
        }
        for doubted in self.unread.take_all() {
            let db = swapped(doubted.db);
            self.unread.add(Doubted { db, ..doubted });
        }
    }

    /// Starts a sync, with room for `keys` so that the set need not grow while serving.
    pub fn distrust_all(&mut self, keys: usize) {
        self.checked = Some(HashSet::with_capacity(keys));
        self.unread.has_overflowed = false;
    }

    pub fn trust_the_rest(&mut self) {
        self.checked = None;
    }

    pub fn is_syncing(&self) -> bool {
        self.checked.is_some()
    }
}
