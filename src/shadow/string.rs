//! Commands on strings.

use super::args::{self, Args, SYNTAX};
use super::db::Db;
use super::deadline::Expiry;
use super::{Applied, ApplyError, Entry};
use crate::resp::is;

/// The default of `proto-max-bulk-len`. It bounds what an offset alone can make us allocate.
pub const MAX_BYTES: usize = 512 << 20;

/// When a write goes ahead.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Only<'a> {
    #[default]
    Always,
    Missing,
    Present,
    EqualTo(&'a [u8]),
}

impl Only<'_> {
    pub fn allows(self, exists: bool) -> bool {
        self != if exists { Self::Missing } else { Self::Present }
    }
}

/// The options of `SET`, `MSETEX` and `HSETEX`.
pub struct SetOptions<'a> {
    pub only: Only<'a>,
    pub expiry: Expiry,
    get: bool,
}

impl<'a> SetOptions<'a> {
    /// `words` are the command's names for "only if missing" and "only if present".
    pub fn parse(options: Args<'a>, words: [&str; 2], slack_ms: u16) -> Result<Self, ApplyError> {
        let (mut only, mut expiry, mut get) = (Only::Always, Expiry::Clear, false);
        let mut options = options.iter();
        while let Some(word) = options.next() {
            let condition = match word {
                _ if is(word, words[0]) => Only::Missing,
                _ if is(word, words[1]) => Only::Present,
                _ if is(word, "IFEQ") => Only::EqualTo(options.next().ok_or(SYNTAX)?),
                _ if is(word, "GET") => {
                    get = true;
                    continue;
                }
                _ => {
                    expiry = match (expiry, Expiry::parse(word, &mut options, slack_ms)?) {
                        (_, Expiry::Clear)
                        | (Expiry::Keep, Expiry::At(_))
                        | (Expiry::At(_), Expiry::Keep) => return Err(SYNTAX),
                        (_, new) => new,
                    };
                    continue;
                }
            };
            if only != Only::Always && only != condition {
                return Err(SYNTAX);
            }
            only = condition;
        }
        Ok(Self { only, expiry, get })
    }

    /// Refuses the options that only `SET` has.
    pub fn for_many(self) -> Result<Self, ApplyError> {
        if self.get || matches!(self.only, Only::EqualTo(_)) {
            return Err(SYNTAX);
        }
        Ok(self)
    }
}

pub fn set(db: &mut Db, key: &[u8], value: &[u8], options: Args, slack_ms: u16) -> Applied {
    let SetOptions { only, expiry, get } = SetOptions::parse(options, ["NX", "XX"], slack_ms)?;
    if get {
        db.read(key, Entry::string)?;
    }
    let allowed = match only {
        Only::Always => true,
        Only::EqualTo(expected) => db.read(key, Entry::string)? == Some(expected),
        _ => only.allows(db.get(key).is_some()),
    };
    if allowed {
        db.set_string(key, value, expiry);
    }
    Ok(0)
}

/// Sets all of the pairs or none. Returns 1 if it set them.
pub fn set_all(db: &mut Db, pairs: Args, only: Only, expiry: Expiry) -> Applied {
    let pairs = args::pairs(pairs)?;
    if only != Only::Always
        && !pairs
            .iter()
            .all(|[key, _]| only.allows(db.get(key).is_some()))
    {
        return Ok(0);
    }
    for [key, value] in pairs {
        db.set_string(key, value, expiry);
    }
    Ok(1)
}

pub fn msetex(db: &mut Db, args: Args, slack_ms: u16) -> Applied {
    let (pairs, options) = args::counted(args, 2)?;
    let options = SetOptions::parse(options, ["NX", "XX"], slack_ms)?.for_many()?;
    set_all(db, pairs, options.only, options.expiry)
}

/// Deletes a string, if it equals `expected` where that is given. Returns 1 if it did.
pub fn delete(db: &mut Db, key: &[u8], expected: Option<&[u8]>) -> Applied {
    let value = db.read(key, Entry::string)?;
    Ok(((expected.is_none() || value == expected) && db.delete(key)).into())
}

pub fn getex(db: &mut Db, key: &[u8], options: Args, slack_ms: u16) -> Applied {
    let expiry = Expiry::parse_for_read(options, slack_ms)?;
    db.read(key, Entry::string)?;
    db.update(key, |stored| {
        if let Some(stored) = stored {
            stored.deadline = expiry.after(stored.deadline);
        }
    });
    Ok(0)
}

pub fn append(db: &mut Db, key: &[u8], tail: &[u8]) -> Applied {
    db.edit(key, |bytes: &mut Vec<u8>| {
        bytes.extend_from_slice(tail);
        bytes.len() as i64
    })
}

pub fn setrange(db: &mut Db, key: &[u8], offset: usize, part: &[u8]) -> Applied {
    if part.is_empty() {
        return Ok(db.read(key, Entry::string)?.map_or(0, <[u8]>::len) as i64);
    }
    let end = offset.saturating_add(part.len());
    if end > MAX_BYTES {
        return Err(ApplyError::Invalid("string would exceed 512 MB"));
    }
    db.edit(key, |bytes: &mut Vec<u8>| {
        pad(bytes, end);
        bytes[offset..end].copy_from_slice(part);
        bytes.len() as i64
    })
}

pub fn increment(db: &mut Db, key: &[u8], step: i64) -> Applied {
    db.upsert(key, |bytes: &mut Vec<u8>, exists| {
        let sum = args::add(exists.then_some(bytes), step)?;
        itoa::Buffer::new().format(sum).as_bytes().clone_into(bytes);
        Ok(sum)
    })
}

pub fn decrement(db: &mut Db, key: &[u8], step: i64) -> Applied {
    let step = step.checked_neg();
    increment(
        db,
        key,
        step.ok_or(ApplyError::Invalid("decrement would overflow"))?,
    )
}

/// Lengthens `bytes` with zeros to at least `len`.
pub fn pad(bytes: &mut Vec<u8>, len: usize) {
    if bytes.is_empty() {
        // Fresh zeroed memory is not touched, so a far offset is quick.
        *bytes = vec![0; len];
    } else if bytes.len() < len {
        bytes.resize(len, 0);
    }
}
