//! Hashes, the deadlines of their fields, and the commands on both.

use std::collections::BTreeSet;

use super::args::{self, Args, SYNTAX};
use super::db::Db;
use super::deadline::{BAD_TIME, Condition, Deadline, Expiry};
use super::map::{Map, MapRef};
use super::string::SetOptions;
use super::{Applied, ApplyError};
use crate::resp::is;

/// An entry of [`Deadlines::by_time`] with a short field, in a tree of average fill.
const BY_TIME_BYTES: usize = 72;

#[derive(Clone, Default)]
pub struct Hash {
    fields: Map,
    /// Absent while no field has one.
    deadlines: Option<Box<Deadlines>>,
}

#[derive(Clone, Copy)]
pub struct HashRef<'a> {
    pub fields: MapRef<'a>,
    deadlines: Option<&'a Deadlines>,
}

#[derive(Clone, Default)]
struct Deadlines {
    by_field: Map,
    /// By [`Deadline::latest_ms`].
    by_time: BTreeSet<(i64, Box<[u8]>)>,
    /// No deadline here has more.
    max_slack_ms: u16,
}

impl Hash {
    pub fn from_packed(bytes: Vec<u8>) -> Self {
        Self {
            fields: Map::Packed(bytes),
            deadlines: None,
        }
    }

    pub fn packed(&self) -> Option<&[u8]> {
        self.fields.packed().filter(|_| self.deadlines.is_none())
    }

    pub fn view(&self) -> HashRef<'_> {
        HashRef {
            fields: self.fields.view(),
            deadlines: self.deadlines.as_deref(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        let timed =
            |all: &Deadlines| all.by_field.memory_bytes() + all.by_time.len() * BY_TIME_BYTES;
        self.fields.memory_bytes() + self.deadlines.as_deref().map_or(0, timed)
    }

    pub fn narrow_slack(&mut self, truth: HashRef) {
        for (field, truth) in truth.deadlines() {
            if let Some(own) = self.view().deadline(field) {
                self.expire(field, Expiry::At(own.narrowed(truth)));
            }
        }
    }

    /// Returns whether the field is new.
    fn set(&mut self, field: &[u8], value: &[u8], expiry: Expiry) -> bool {
        self.expire(field, expiry);
        self.fields.insert(field, value)
    }

    fn remove(&mut self, field: &[u8]) -> bool {
        self.expire(field, Expiry::Clear);
        self.fields.remove(field)
    }

    fn expire(&mut self, field: &[u8], expiry: Expiry) {
        let old = self.view().deadline(field);
        let new = expiry.after(old);
        if new == old {
            return;
        }
        let all = self.deadlines.get_or_insert_default();
        if let Some(old) = old {
            all.by_time.remove(&(old.latest_ms(), field.into()));
        }
        if let Some(new) = new {
            all.by_field.insert(field, &new.to_bytes());
            all.by_time.insert((new.latest_ms(), field.into()));
            all.max_slack_ms = all.max_slack_ms.max(new.slack_ms);
        } else if all.by_time.is_empty() {
            self.deadlines = None;
        } else {
            all.by_field.remove(field);
        }
    }
}

impl<'a> From<MapRef<'a>> for HashRef<'a> {
    fn from(fields: MapRef<'a>) -> Self {
        Self {
            fields,
            deadlines: None,
        }
    }
}

impl<'a> HashRef<'a> {
    pub fn deadline(self, field: &[u8]) -> Option<Deadline> {
        Deadline::from_bytes(self.deadlines?.by_field.view().get(field)?)
    }

    pub fn deadlines(self) -> impl Iterator<Item = (&'a [u8], Deadline)> {
        let all = self.by_field().iter();
        all.filter_map(|(field, bytes)| Some((field, Deadline::from_bytes(bytes)?)))
    }

    pub fn deadlines_agree(self, other: HashRef, tolerance_ms: i64) -> bool {
        self.by_field().matches(other.by_field(), |a, b| {
            Deadline::agree(
                Deadline::from_bytes(a),
                Deadline::from_bytes(b),
                tolerance_ms,
            )
        })
    }

    pub fn next_due_ms(self) -> Option<i64> {
        Some(self.deadlines?.by_time.first()?.0)
    }

    /// The fields whose deadlines are certainly before `before_ms`.
    pub fn expired(self, before_ms: i64) -> impl Iterator<Item = &'a [u8]> {
        let all = self.deadlines.into_iter().flat_map(|all| &all.by_time);
        all.map_while(move |(latest_ms, field)| (*latest_ms < before_ms).then_some(&field[..]))
    }

    /// The fields whose deadlines may be before `before_ms`.
    pub fn due(self, before_ms: i64) -> Vec<(Vec<u8>, Deadline)> {
        let reach_ms = self
            .deadlines
            .map_or(0, |all| 2 * i64::from(all.max_slack_ms));
        let due = |field: &[u8]| {
            let deadline = self.deadline(field)?;
            (deadline.earliest_ms() < before_ms).then(|| (field.to_vec(), deadline))
        };
        let candidates = self.expired(before_ms.saturating_add(reach_ms));
        candidates.filter_map(due).collect()
    }

    fn by_field(self) -> MapRef<'a> {
        self.deadlines
            .map(|all| all.by_field.view())
            .unwrap_or_default()
    }
}

/// Splits `option... FIELDS n item...` into the options and the items, each of `width` arguments.
fn split_fields(args: Args<'_>, width: usize) -> Result<(Args<'_>, Args<'_>), ApplyError> {
    let at = args
        .iter()
        .position(|arg| is(arg, "FIELDS"))
        .ok_or(SYNTAX)?;
    match args::counted(&args[at + 1..], width)? {
        (items, []) => Ok((&args[..at], items)),
        _ => Err(SYNTAX),
    }
}

/// The fields of a command that has no options before `FIELDS`.
pub fn only_fields(args: Args<'_>) -> Result<Args<'_>, ApplyError> {
    match split_fields(args, 1)? {
        ([], fields) => Ok(fields),
        _ => Err(SYNTAX),
    }
}

pub fn hset(db: &mut Db, key: &[u8], pairs: Args) -> Applied {
    let pairs = args::pairs(pairs)?;
    db.edit(key, |hash: &mut Hash| {
        let is_new = |[field, value]: &&[&[u8]; 2]| hash.set(field, value, Expiry::Clear);
        pairs.iter().filter(is_new).count() as i64
    })
}

pub fn hsetnx(db: &mut Db, key: &[u8], field: &[u8], value: &[u8]) -> Applied {
    db.edit(key, |hash: &mut Hash| {
        (!hash.fields.view().contains(field) && hash.fields.insert(field, value)).into()
    })
}

pub fn hsetex(db: &mut Db, key: &[u8], args: Args, slack_ms: u16) -> Applied {
    let (options, pairs) = split_fields(args, 2)?;
    // Valkey also takes conditions on the key.
    let mut key_only = Condition::default();
    let options: Vec<_> = options
        .iter()
        .copied()
        .filter(|word| !key_only.read(word))
        .collect();
    let options = SetOptions::parse(&options, ["FNX", "FXX"], slack_ms)?.for_many()?;
    if key_only.checked()?.gt || key_only.lt {
        return Err(SYNTAX);
    }
    let pairs = args::pairs(pairs)?;
    db.edit(key, |hash: &mut Hash| {
        let fields = hash.fields.view();
        if key_only.xx && fields.is_empty() || key_only.nx && !fields.is_empty() {
            return 0;
        }
        if !pairs
            .iter()
            .all(|[field, _]| options.only.allows(fields.contains(field)))
        {
            return 0;
        }
        for [field, value] in pairs {
            hash.set(field, value, options.expiry);
        }
        1
    })
}

pub fn hdel(db: &mut Db, key: &[u8], fields: Args) -> Applied {
    db.edit(key, |hash: &mut Hash| {
        fields.iter().filter(|field| hash.remove(field)).count() as i64
    })
}

pub fn hincrby(db: &mut Db, key: &[u8], field: &[u8], step: i64) -> Applied {
    db.upsert(key, |hash: &mut Hash, _| {
        let sum = args::add(hash.fields.view().get(field), step)?;
        hash.fields
            .insert(field, itoa::Buffer::new().format(sum).as_bytes());
        Ok(sum)
    })
}

pub fn expire_at(db: &mut Db, key: &[u8], deadline: Deadline, args: Args) -> Applied {
    let (options, fields) = split_fields(args, 1)?;
    let only = Condition::parse(options)?;
    if deadline.at_ms < 0 {
        return Err(BAD_TIME);
    }
    db.edit(key, |hash: &mut Hash| {
        for field in fields {
            let view = hash.view();
            if view.fields.contains(field) && only.allows(view.deadline(field), deadline) {
                hash.expire(field, Expiry::At(deadline));
            }
        }
        0
    })
}

/// `HGETEX` and `HPERSIST`.
pub fn retime(db: &mut Db, key: &[u8], fields: Args, expiry: Expiry) -> Applied {
    db.edit(key, |hash: &mut Hash| {
        for field in fields {
            if hash.fields.view().contains(field) {
                hash.expire(field, expiry);
            }
        }
        0
    })
}

pub fn hgetex(db: &mut Db, key: &[u8], args: Args, slack_ms: u16) -> Applied {
    let (options, fields) = split_fields(args, 1)?;
    retime(db, key, fields, Expiry::parse_for_read(options, slack_ms)?)
}
