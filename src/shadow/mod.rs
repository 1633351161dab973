//! The dataset in memory: what a server holds once it has loaded the log. No I/O and no clock.
//!
//! | Layer | Files |
//! |---|---|
//! | Commands | `apply` dispatches to one file for each type |
//! | Keys | `db` keeps values and their deadlines; `entry` is the view of one key |
//! | Containers | `dict` (on `index` and `pages`), `map`, `chunks`, `order`, `packed` |

mod apply;
mod args;
mod bits;
mod chunks;
mod db;
mod deadline;
mod dict;
mod entry;
mod function;
mod hash;
mod hashing;
mod hll;
mod index;
mod keys;
mod list;
mod loader;
mod map;
mod order;
mod packed;
mod pages;
mod reclaim;
mod score;
mod set;
pub mod stream;
mod string;
#[cfg(test)]
mod tests;
mod value;
mod zrange;
mod zset;

use std::collections::BTreeMap;

use db::Db;
pub use deadline::Deadline;
pub use entry::{Difference, Entry};
use function::Libraries;
pub use loader::Loader;
pub use value::Type;

/// How many keys [`Shadow::warm`] takes at once.
pub const WARM_KEYS: usize = 32;

/// Why a command was not applied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ApplyError {
    #[error("the key holds a value of another type")]
    WrongType,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("not a deterministic write that aofmirror can apply")]
    Unsupported,
}

/// The integer that Redis replies, or 0 where it replies something else.
type Applied = Result<i64, ApplyError>;

/// A key, or one field of a hash, whose deadline has certainly passed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Due {
    pub db: u32,
    pub key: Vec<u8>,
    pub field: Option<Vec<u8>>,
}

/// All databases and function libraries. Nothing expires until the caller deletes it.
#[derive(Default)]
pub struct Shadow {
    /// Only those that hold keys, so a database number by itself costs nothing.
    dbs: BTreeMap<u32, Db>,
    libraries: Libraries,
    slack_ms: u16,
}

impl Shadow {
    /// Sets the slack of the key and field deadlines that later commands give.
    pub fn set_slack(&mut self, slack_ms: u16) {
        self.slack_ms = slack_ms;
    }

    pub fn get(&self, db: u32, key: &[u8]) -> Option<Entry<'_>> {
        self.dbs.get(&db)?.get(key)
    }

    /// Brings these keys into the processor's cache. A look-up spends most of its time waiting for
    /// memory, and here the waits of many keys overlap.
    pub fn warm<'k>(&self, db: u32, keys: impl Iterator<Item = &'k [u8]>) {
        if let Some(db) = self.dbs.get(&db) {
            db.warm(keys);
        }
    }

    /// Whether any key or hash field in this database has a deadline.
    pub fn has_deadlines(&self, db: u32) -> bool {
        self.dbs.get(&db).is_some_and(Db::has_deadlines)
    }

    /// Up to `limit` keys and fields with `at_ms + slack_ms < before_ms`. They stay due until deleted.
    pub fn due(&self, before_ms: i64, limit: usize) -> Vec<Due> {
        let all = self.dbs.iter().flat_map(|(&db, keys)| {
            keys.due(before_ms).map(move |(key, field)| Due {
                db,
                key: key.to_vec(),
                field: field.map(<[u8]>::to_vec),
            })
        });
        all.take(limit).collect()
    }

    /// One step, of about a hundred keys at most, of a walk that starts and ends at cursor 0.
    ///
    /// A key that is present throughout is seen exactly once, whatever changes between steps.
    pub fn scan(&self, db: u32, cursor: u64, visit: &mut dyn FnMut(&[u8], Entry<'_>)) -> u64 {
        self.dbs.get(&db).map_or(0, |db| db.scan(cursor, visit))
    }

    /// The databases that hold keys, in order, with their key counts.
    pub fn dbs(&self) -> impl Iterator<Item = (u32, usize)> {
        self.dbs.iter().map(|(&number, db)| (number, db.len()))
    }

    pub fn key_count(&self) -> usize {
        self.dbs.values().map(Db::len).sum()
    }

    /// A running estimate.
    pub fn memory_bytes(&self) -> usize {
        self.libraries.memory_bytes() + self.dbs.values().map(Db::memory_bytes).sum::<usize>()
    }

    /// The whole dataset, function libraries first, as commands of at most 64 items.
    ///
    /// Takes no lock but the allocator's, so a forked child may call it.
    pub fn dump(&self, emit: &mut dyn FnMut(u32, &[&[u8]])) {
        for (_, code) in self.libraries() {
            emit(0, &[b"FUNCTION", b"LOAD", b"REPLACE", code]);
        }
        for (&number, db) in &self.dbs {
            db.iter()
                .for_each(|(key, entry)| entry.commands(key, &mut |args| emit(number, args)));
        }
    }

    /// The name and code of each function library, by name.
    pub fn libraries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.libraries.iter()
    }

    /// Fits the slack of a key and its fields to the deadlines that a read-back found in `truth`.
    pub fn narrow_slack(&mut self, db: u32, key: &[u8], truth: Entry<'_>) {
        self.in_db(db, |db| {
            db.update(key, |stored| {
                if let Some(stored) = stored {
                    stored.narrow_slack(truth);
                }
            });
        });
    }

    fn in_db<R>(&mut self, number: u32, change: impl FnOnce(&mut Db) -> R) -> R {
        let db = self.dbs.entry(number).or_default();
        let result = change(db);
        if db.len() == 0 {
            self.dbs.remove(&number);
        }
        result
    }
}
