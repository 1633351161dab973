//! Commands on keys of any type, and on whole databases.

use super::args::{Args, SYNTAX, count, db_number, int};
use super::db::{Db, Stored};
use super::deadline::{Condition, Deadline};
use super::value::Value;
use super::{Applied, ApplyError, Shadow, reclaim};
use crate::resp::is;

const SAME_KEY: ApplyError = ApplyError::Invalid("source and destination are the same");

pub fn del(db: &mut Db, keys: Args) -> Applied {
    Ok(keys.iter().filter(|key| db.delete(key)).count() as i64)
}

/// Returns 1 if the key moved.
pub fn rename(db: &mut Db, source: &[u8], target: &[u8], replaces: bool) -> Applied {
    db.get(source).ok_or(ApplyError::Invalid("no such key"))?;
    if source == target || !replaces && db.get(target).is_some() {
        return Ok(0);
    }
    let stored = db.take(source);
    db.put(target, stored);
    Ok(1)
}

pub fn expire_at(db: &mut Db, key: &[u8], deadline: Deadline, options: Args) -> Applied {
    let only = Condition::parse(options)?;
    Ok(db.update(key, |stored| match stored {
        Some(stored) if only.allows(stored.deadline, deadline) => {
            stored.deadline = Some(deadline);
            1
        }
        _ => 0,
    }))
}

pub fn persist(db: &mut Db, key: &[u8]) -> Applied {
    let old = db.update(key, |stored| stored.as_mut()?.deadline.take());
    Ok(old.is_some().into())
}

/// Keeps the payload as it is, whatever type it holds.
pub fn restore(
    db: &mut Db,
    [key, time, payload]: [&[u8]; 3],
    options: Args,
    slack_ms: u16,
) -> Applied {
    let (mut replaces, mut is_absolute) = (false, false);
    let mut options = options.iter();
    while let Some(word) = options.next() {
        match word {
            _ if is(word, "REPLACE") => replaces = true,
            _ if is(word, "ABSTTL") => is_absolute = true,
            _ if is(word, "IDLETIME") || is(word, "FREQ") => {
                count(options.next().ok_or(SYNTAX)?)?;
            }
            _ => return Err(SYNTAX),
        }
    }
    let deadline = match count(time)? {
        0 => None,
        _ if is_absolute => Some(Deadline::parse(time, 1, slack_ms)?),
        _ => return Err(ApplyError::Unsupported),
    };
    if !replaces && db.get(key).is_some() {
        return Err(ApplyError::Invalid("target key already exists"));
    }
    let value = Value::Opaque(payload.to_vec());
    db.put(key, Some(Stored { value, deadline }));
    Ok(0)
}

/// Accepts the optional `SYNC` or `ASYNC` of a flush.
pub fn flush_mode(options: Args) -> Result<(), ApplyError> {
    match options {
        [] => Ok(()),
        [mode] if is(mode, "SYNC") || is(mode, "ASYNC") => Ok(()),
        _ => Err(SYNTAX),
    }
}

impl Shadow {
    pub(super) fn copy(&mut self, db: u32, source: &[u8], target: &[u8], options: Args) -> Applied {
        let (mut target_db, mut replaces) = (db, false);
        let mut options = options.iter();
        while let Some(word) = options.next() {
            match word {
                _ if is(word, "REPLACE") => replaces = true,
                _ if is(word, "DB") => {
                    target_db = db_number(int(options.next().ok_or(SYNTAX)?)?)?
                }
                _ => return Err(SYNTAX),
            }
        }
        if (db, source) == (target_db, target) {
            return Err(SAME_KEY);
        }
        if self.get(db, source).is_none() || !replaces && self.get(target_db, target).is_some() {
            return Ok(0);
        }
        let copy = self.in_db(db, |db| db.update(source, |stored| stored.clone()));
        self.in_db(target_db, |db| db.put(target, copy));
        Ok(1)
    }

    pub(super) fn move_key(&mut self, db: u32, key: &[u8], target_db: u32) -> Applied {
        if db == target_db {
            return Err(SAME_KEY);
        }
        if self.get(db, key).is_none() || self.get(target_db, key).is_some() {
            return Ok(0);
        }
        let stored = self.in_db(db, |db| db.take(key));
        self.in_db(target_db, |db| db.put(key, stored));
        Ok(1)
    }

    pub(super) fn swap(&mut self, one: u32, other: u32) -> Applied {
        let moved = [
            (other, self.dbs.remove(&one)),
            (one, self.dbs.remove(&other)),
        ];
        self.dbs.extend(
            moved
                .into_iter()
                .filter_map(|(number, db)| Some((number, db?))),
        );
        Ok(0)
    }

    /// Empties one database, or all of them.
    pub(super) fn flush(&mut self, only: Option<u32>, options: Args) -> Applied {
        flush_mode(options)?;
        let numbers = only.map_or(0..=u32::MAX, |number| number..=number);
        let flushed: Vec<Db> = self
            .dbs
            .extract_if(numbers, |_, _| true)
            .map(|(_, db)| db)
            .collect();
        let bytes = flushed.iter().map(Db::memory_bytes).sum();
        reclaim::discard(flushed, bytes);
        Ok(0)
    }
}
