//! The view of one key: reading it, comparing it, and writing it out as commands.

use std::fmt;

use smallvec::SmallVec;

use super::chunks::ListRef;
use super::hash::HashRef;
use super::map::MapRef;
use super::order::Scored;
use super::stream::Stream;
use super::value::{Type, ValueRef};
use super::zset::{MAX_PACKED_MEMBER_BYTES, ZSetRef};
use super::{Deadline, score};

/// As in Redis's own rewrite.
const ITEMS_PER_COMMAND: usize = 64;

type Emit<'a> = &'a mut dyn FnMut(&[&[u8]]);
type Command<'a> = SmallVec<[&'a [u8]; 2 + 2 * ITEMS_PER_COMMAND]>;

/// The first way in which two keys differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Difference {
    Type,
    Value,
    Deadline,
    Groups,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Type => "type",
            Self::Value => "value",
            Self::Deadline => "deadline",
            Self::Groups => "groups",
        })
    }
}

/// A key's value and deadline. Asked about another type, it answers as if nothing were there.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub(super) value: ValueRef<'a>,
    pub(super) deadline: Option<Deadline>,
}

macro_rules! views {
    ($($visibility:vis $name:ident: $variant:ident($view:ty);)+) => {$(
        $visibility fn $name(self) -> Option<$view> {
            match self.value {
                ValueRef::$variant(view) => Some(view),
                _ => None,
            }
        }
    )+};
}

impl<'a> Entry<'a> {
    views! {
        pub string: String(&'a [u8]);
        pub stream: Stream(&'a Stream);
        pub(super) list: List(ListRef<'a>);
        pub(super) set: Set(MapRef<'a>);
        pub(super) zset: ZSet(ZSetRef<'a>);
        pub(super) hash: Hash(HashRef<'a>);
    }

    pub fn kind(self) -> Type {
        self.value.kind()
    }

    /// The bytes of a string or an opaque value, or the items of a collection.
    pub fn len(self) -> usize {
        match self.value {
            ValueRef::String(bytes) | ValueRef::Opaque(bytes) => bytes.len(),
            ValueRef::List(list) => list.len(),
            ValueRef::Set(set) => set.len(),
            ValueRef::ZSet(zset) => zset.scores.len(),
            ValueRef::Hash(hash) => hash.fields.len(),
            ValueRef::Stream(stream) => stream.len(),
        }
    }

    pub fn deadline(self) -> Option<Deadline> {
        self.deadline
    }

    pub fn field_deadline(self, field: &[u8]) -> Option<Deadline> {
        self.hash()?.deadline(field)
    }

    /// The fields that may have expired: those with `at_ms - slack_ms < before_ms`.
    pub fn fields_due(self, before_ms: i64) -> Vec<(Vec<u8>, Deadline)> {
        self.hash().map_or(Vec::new(), |hash| hash.due(before_ms))
    }

    /// A negative index counts from the end.
    pub fn list_get(self, index: i64) -> Option<&'a [u8]> {
        self.list()?.get(index)
    }

    pub fn hash_get(self, field: &[u8]) -> Option<&'a [u8]> {
        self.hash()?.fields.get(field)
    }

    pub fn set_contains(self, member: &[u8]) -> bool {
        self.set().is_some_and(|set| set.contains(member))
    }

    pub fn score(self, member: &[u8]) -> Option<f64> {
        self.zset()?.score(member)
    }

    /// The first moment by which the key or one of its fields has certainly expired.
    pub(super) fn next_due_ms(self) -> Option<i64> {
        let own = self.deadline.map(Deadline::latest_ms);
        match (own, self.hash().and_then(HashRef::next_due_ms)) {
            (Some(own), Some(field)) => Some(own.min(field)),
            (own, field) => own.or(field),
        }
    }

    /// Emits the commands that build this key from nothing, deadlines included.
    pub fn commands(self, key: &[u8], emit: Emit) {
        match self.value {
            ValueRef::String(bytes) => emit(&[b"SET", key, bytes]),
            ValueRef::Opaque(payload) => emit(&[b"RESTORE", key, b"0", payload, b"REPLACE"]),
            ValueRef::List(list) => batches(b"RPUSH", key, list.iter().map(|item| [item]), emit),
            ValueRef::Set(set) => batches(b"SADD", key, set.iter().map(|(m, _)| [m]), emit),
            ValueRef::ZSet(zset) => zset_commands(key, zset, emit),
            ValueRef::Hash(hash) => hash_commands(key, hash, emit),
            ValueRef::Stream(stream) => stream.commands(key, emit),
        }
        if let Some(deadline) = self.deadline {
            let mut time = itoa::Buffer::new();
            emit(&[b"PEXPIREAT", key, time.format(deadline.at_ms).as_bytes()]);
        }
    }

    /// `None` if both are equal. Deadlines are equal within both slacks plus `tolerance_ms`.
    pub fn difference(self, other: Entry<'_>, tolerance_ms: i64) -> Option<Difference> {
        use ValueRef as V;
        let same_value = match (self.value, other.value) {
            (V::String(a), V::String(b)) | (V::Opaque(a), V::Opaque(b)) => a == b,
            (V::List(a), V::List(b)) => a.len() == b.len() && a.iter().eq(b.iter()),
            (V::Set(a), V::Set(b)) => a.matches(b, |_, _| true),
            (V::ZSet(a), V::ZSet(b)) => a.matches(b),
            (V::Hash(a), V::Hash(b)) => a.fields.matches(b.fields, |a, b| a == b),
            (V::Stream(a), V::Stream(b)) => match a.difference(b) {
                None => true,
                difference => return difference,
            },
            _ => return Some(Difference::Type),
        };
        if !same_value {
            return Some(Difference::Value);
        }
        let hashes = self.hash().zip(other.hash());
        let same_deadlines = Deadline::agree(self.deadline, other.deadline, tolerance_ms)
            && hashes.is_none_or(|(a, b)| a.deadlines_agree(b, tolerance_ms));
        (!same_deadlines).then_some(Difference::Deadline)
    }
}

fn batches<'a, const WIDTH: usize>(
    name: &'a [u8],
    key: &'a [u8],
    items: impl Iterator<Item = [&'a [u8]; WIDTH]>,
    emit: Emit,
) {
    let mut command = Command::from_slice(&[name, key]);
    items.for_each(|item| {
        command.extend(item);
        if command.len() == 2 + WIDTH * ITEMS_PER_COMMAND {
            emit(&command);
            command.truncate(2);
        }
    });
    if command.len() > 2 {
        emit(&command);
    }
}

fn hash_commands(key: &[u8], hash: HashRef, emit: Emit) {
    batches(b"HSET", key, hash.fields.iter().map(<[_; 2]>::from), emit);
    for (field, deadline) in hash.deadlines() {
        let mut time = itoa::Buffer::new();
        let time = time.format(deadline.at_ms).as_bytes();
        emit(&[b"HPEXPIREAT", key, time, b"FIELDS", b"1", field]);
    }
}

fn zset_commands(key: &[u8], zset: ZSetRef, emit: Emit) {
    let Some(early) = zset.early_negative_zeros() else {
        return zadd_all(key, zset, emit);
    };
    // Each -0 must meet the encoding that it met at first. A long member forces the change.
    batches(
        b"ZADD",
        key,
        early.into_iter().map(|member| [b"-0", member]),
        emit,
    );
    let mut wedge = vec![b'-'; MAX_PACKED_MEMBER_BYTES + 1];
    while zset.scores.contains(&wedge) {
        wedge.push(b'-');
    }
    emit(&[b"ZADD", key, b"0", &wedge]);
    zadd_all(key, zset, emit);
    emit(&[b"ZREM", key, &wedge]);
}

fn zadd_all(key: &[u8], zset: ZSetRef, emit: Emit) {
    let (len, mut text) = (zset.scores.len(), Vec::new());
    let mut batch = Vec::with_capacity(len.min(ITEMS_PER_COMMAND));
    let mut left = len;
    zset.visit(0..len, &mut |(number, member): Scored| {
        let start = text.len();
        score::write(&mut text, number);
        batch.push((start..text.len(), member));
        left -= 1;
        if left == 0 || batch.len() == ITEMS_PER_COMMAND {
            let items = batch.drain(..).map(|(at, member)| [&text[at], member]);
            batches(b"ZADD", key, items, emit);
            text.clear();
        }
    });
}
