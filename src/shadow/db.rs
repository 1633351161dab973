//! One database: its keys, and their order by deadline.
//!
//! A short value lives in its key's record, as `tag, [deadline], flat value`.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Slot;

use super::deadline::{Deadline, Expiry};
use super::dict::{self, Dict, Held, Place};
use super::value::{Content, Type, Value, ValueRef};
use super::{ApplyError, Entry, reclaim};

/// Set in a tag, beside the type, when a deadline follows.
const HAS_DEADLINE: u8 = 0x80;
/// An entry of the schedule, in a tree of average fill.
const SCHEDULE_BYTES: usize = 32;

/// A key's value and deadline, owned.
#[derive(Clone, Default)]
pub struct Stored {
    pub value: Value,
    pub deadline: Option<Deadline>,
}

impl Stored {
    pub fn view(&self) -> Entry<'_> {
        Entry {
            value: self.value.view(),
            deadline: self.deadline,
        }
    }

    pub fn narrow_slack(&mut self, truth: Entry) {
        if let (Some(own), Some(truth)) = (self.deadline, truth.deadline) {
            self.deadline = Some(own.narrowed(truth));
        }
        if let (Value::Hash(hash), ValueRef::Hash(truth)) = (&mut self.value, truth.value) {
            hash.narrow_slack(truth);
        }
    }

    fn discard(self) {
        let bytes = self.value.memory_bytes();
        reclaim::discard(self, bytes);
    }
}

#[derive(Default)]
pub struct Db {
    keys: Dict<Stored>,
    /// Counts keys by [`Entry::next_due_ms`] and hash. The hash leads back to them without a copy.
    schedule: BTreeMap<(i64, u32), u32>,
    boxed_bytes: usize,
}

impl Db {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.keys.memory_bytes() + self.boxed_bytes + self.schedule.len() * SCHEDULE_BYTES
    }

    pub fn has_deadlines(&self) -> bool {
        !self.schedule.is_empty()
    }

    pub fn get(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.keys.get(self.keys.find(key)).map(view)
    }

    pub fn warm<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        self.keys.warm(keys);
    }

    /// The value of `key` as `pick` reads it. A value that it does not accept is of the wrong type.
    pub fn read<'a, T>(
        &'a self,
        key: &[u8],
        pick: impl FnOnce(Entry<'a>) -> Option<T>,
    ) -> Result<Option<T>, ApplyError> {
        let picked = |entry| pick(entry).ok_or(ApplyError::WrongType);
        self.get(key).map(picked).transpose()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Entry<'_>)> {
        self.keys.iter().map(|(key, held)| (key, view(held)))
    }

    pub fn scan(&self, cursor: u64, visit: &mut dyn FnMut(&[u8], Entry<'_>)) -> u64 {
        let (keys, next) = self.keys.scan(cursor);
        keys.for_each(|(key, held)| visit(key, view(held)));
        next
    }

    /// Keys, and fields of keys that live on, whose deadlines are certainly before `before_ms`.
    pub fn due(&self, before_ms: i64) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let times = self.schedule.range(..(before_ms, 0));
        let keys = times.flat_map(|(&(due_ms, hash), _)| {
            let candidates = self.keys.with_hash(hash).map(|(k, held)| (k, view(held)));
            candidates.filter(move |(_, entry)| entry.next_due_ms() == Some(due_ms))
        });
        keys.flat_map(move |(key, entry)| {
            let is_over = entry.deadline.is_some_and(|d| d.latest_ms() < before_ms);
            let hash = entry.hash().filter(|_| !is_over);
            let fields = hash
                .into_iter()
                .flat_map(move |hash| hash.expired(before_ms));
            let whole = is_over.then_some(None);
            whole
                .into_iter()
                .chain(fields.map(Some))
                .map(move |field| (key, field))
        })
    }

    /// Sets a string, whatever the key held. Overwriting one of the same size allocates nothing.
    pub fn set_string(&mut self, key: &[u8], bytes: &[u8], expiry: Expiry) {
        let place = self.keys.find(key);
        let old = self.keys.get(place).map(view);
        let deadline = expiry.after(old.and_then(|old| old.deadline));
        let was_due_ms = old.and_then(Entry::next_due_ms);
        self.reschedule(place, was_due_ms, deadline.map(Deadline::latest_ms));

        let replaced = if fits(key, bytes, deadline) {
            self.put_flat(place, key, Type::String, bytes, deadline)
        } else if let Some(stored) = self.keys.boxed_mut(place)
            && let Value::String(buffer) = &mut stored.value
            && (bytes.len()..=bytes.len() + bytes.len() / 4).contains(&buffer.capacity())
        {
            bytes.clone_into(buffer);
            stored.deadline = deadline;
            None
        } else {
            let value = Value::String(bytes.to_vec());
            self.put_boxed(place, key, Stored { value, deadline })
        };
        if let Some(replaced) = replaced {
            self.boxed_bytes -= replaced.value.memory_bytes();
            replaced.discard();
        }
    }

    /// Hands a key's content to `change`, and keeps what that leaves, but for an empty collection.
    pub fn update<R>(&mut self, key: &[u8], change: impl FnOnce(&mut Option<Stored>) -> R) -> R {
        let place = self.keys.find(key);
        let mut stored = self.check_out(place);
        let was_due_ms = stored.as_ref().and_then(|s| s.view().next_due_ms());
        let result = change(&mut stored);

        let Some(stored) = stored.filter(|stored| !stored.value.is_spent()) else {
            self.reschedule(place, was_due_ms, None);
            self.keys.remove(place);
            return result;
        };
        let entry = stored.view();
        self.reschedule(place, was_due_ms, entry.next_due_ms());
        match stored.value.flat() {
            Some(flat) if fits(key, flat, stored.deadline) => {
                self.put_flat(place, key, entry.kind(), flat, stored.deadline)
            }
            _ => self.put_boxed(place, key, stored),
        };
        result
    }

    /// Changes a value of type `T`. `change` starts from an empty one if the key is missing, is
    /// told whether it exists, and must fail before it changes anything.
    pub fn upsert<T: Content, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T, bool) -> Result<R, ApplyError>,
    ) -> Result<R, ApplyError> {
        self.update(key, |stored| {
            if let Some(Stored { value, .. }) = stored {
                return change(T::within(value).ok_or(ApplyError::WrongType)?, true);
            }
            let mut content = T::default();
            let result = change(&mut content, false)?;
            stored.get_or_insert_default().value = content.into_value();
            Ok(result)
        })
    }

    /// [`Db::upsert`] for a change that cannot fail.
    pub fn edit<T: Content, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<R, ApplyError> {
        self.upsert(key, |content, _| Ok(change(content)))
    }

    pub fn take(&mut self, key: &[u8]) -> Option<Stored> {
        self.update(key, Option::take)
    }

    /// Replaces or deletes a key. Returns whether it existed.
    pub fn put(&mut self, key: &[u8], new: Option<Stored>) -> bool {
        let old = self.update(key, |stored| std::mem::replace(stored, new));
        old.map(Stored::discard).is_some()
    }

    /// Replaces a key with a value that has no deadline.
    pub fn store(&mut self, key: &[u8], content: impl Content) {
        let (value, deadline) = (content.into_value(), None);
        self.put(key, Some(Stored { value, deadline }));
    }

    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.put(key, None)
    }

    /// Copies an inline value out, or takes a boxed one and leaves a blank for the caller to fill.
    fn check_out(&mut self, place: Place) -> Option<Stored> {
        if let Held::Inline(record) = self.keys.get(place)? {
            let (tag, deadline, flat) = decode(record);
            let value = Value::from_flat(tag, flat);
            return Some(Stored { value, deadline });
        }
        let stored = std::mem::take(self.keys.boxed_mut(place)?);
        self.boxed_bytes -= stored.value.memory_bytes();
        Some(stored)
    }

    #[inline]
    fn put_flat(
        &mut self,
        place: Place,
        key: &[u8],
        kind: Type,
        flat: &[u8],
        deadline: Option<Deadline>,
    ) -> Option<Stored> {
        let tag = kind as u8;
        match deadline.map(Deadline::to_bytes) {
            Some(time) => self
                .keys
                .put_inline(place, key, &[&[tag | HAS_DEADLINE], &time, flat]),
            None => self.keys.put_inline(place, key, &[&[tag], flat]),
        }
    }

    fn put_boxed(&mut self, place: Place, key: &[u8], stored: Stored) -> Option<Stored> {
        self.boxed_bytes += stored.value.memory_bytes();
        self.keys.put_boxed(place, key, stored)
    }

    fn reschedule(&mut self, place: Place, old_ms: Option<i64>, new_ms: Option<i64>) {
        if old_ms == new_ms {
            return;
        }
        if let Some(old_ms) = old_ms
            && let Slot::Occupied(mut count) = self.schedule.entry((old_ms, place.hash))
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        if let Some(new_ms) = new_ms {
            *self.schedule.entry((new_ms, place.hash)).or_default() += 1;
        }
    }
}

fn fits(key: &[u8], flat: &[u8], deadline: Option<Deadline>) -> bool {
    dict::fits(
        key,
        1 + deadline.map_or(0, |_| Deadline::BYTES) + flat.len(),
    )
}

#[inline]
fn decode(record: &[u8]) -> (u8, Option<Deadline>, &[u8]) {
    let (tag, rest) = (record[0], &record[1..]);
    if tag & HAS_DEADLINE == 0 {
        return (tag, None, rest);
    }
    let (time, flat) = rest.split_at(Deadline::BYTES);
    (tag & !HAS_DEADLINE, Deadline::from_bytes(time), flat)
}

#[inline]
fn view(held: Held<'_, Stored>) -> Entry<'_> {
    match held {
        Held::Boxed(stored) => stored.view(),
        Held::Inline(record) => {
            let (tag, deadline, flat) = decode(record);
            let value = ValueRef::from_flat(tag, flat);
            Entry { value, deadline }
        }
    }
}
