//! A hash table from bytes to either a few bytes or any value, without an allocation for each key.
//!
//! A short key and value are one record, `key length, value length, key, value`, kept with the
//! others of its size class. That saves the allocator's header and a pointer, and a walk reads
//! memory in order. A class stays dense, since a removal moves its last record into the hole.

use std::mem::take;

use smallvec::SmallVec;

use super::WARM_KEYS;
use super::index::{CLASSES, Index, Slot, hash_of};
use super::pages::Pages;

const HEADER_BYTES: usize = 2;
const CLASS_STEP_BYTES: usize = 8;
/// The class of everything that is not a short record.
const BOXED: usize = CLASSES - 1;
pub const MAX_RECORD_BYTES: usize = BOXED * CLASS_STEP_BYTES;
/// A slot and its control byte, in a table of average load.
const INDEX_BYTES: usize = 15;
const WARM_FROM_LEN: usize = 4096;

/// Whether a value of this length can be held inline.
pub fn fits(key: &[u8], value_len: usize) -> bool {
    HEADER_BYTES + key.len() + value_len <= MAX_RECORD_BYTES
}

/// What the allocator takes for a block of `len` bytes.
pub fn allocated(len: usize) -> usize {
    if len == 0 { 0 } else { len.max(16) + 16 }
}

pub enum Held<'a, V> {
    Inline(&'a [u8]),
    Boxed(&'a V),
}

/// The result of a look-up. It holds until the table next changes.
#[derive(Clone, Copy)]
pub struct Place {
    pub hash: u32,
    slot: Option<Slot>,
}

#[derive(Clone)]
pub struct Dict<V> {
    index: Index,
    inline: Vec<Pages<u8>>,
    boxed: Pages<(Box<[u8]>, V)>,
    len: usize,
    bytes: usize,
}

impl<V: Default> Default for Dict<V> {
    fn default() -> Self {
        Self {
            index: Index::default(),
            inline: Vec::new(),
            boxed: Pages::new(1),
            len: 0,
            bytes: 0,
        }
    }
}

impl<V: Default> Dict<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Leaves out what boxed values point to.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.bytes + self.len * INDEX_BYTES
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Place {
        let hash = hash_of(key);
        let slot = self.index.with_hash(hash).find(|&s| self.read(s).0 == key);
        Place { hash, slot }
    }

    /// Each step has a short loop of its own, so that the processor runs ahead through it.
    pub fn warm<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        // A small table is in the cache anyway.
        if self.len < WARM_FROM_LEN {
            return;
        }
        let hashes: SmallVec<[u32; WARM_KEYS]> = keys.take(WARM_KEYS).map(hash_of).collect();
        let mut slots = [None; WARM_KEYS];
        for (slot, &hash) in slots.iter_mut().zip(&hashes) {
            *slot = self.index.with_hash(hash).next();
        }
        let mut touched = 0;
        for (_, &hash) in slots.iter().zip(&hashes).filter(|(slot, _)| slot.is_none()) {
            touched ^= self.index.near(hash).map_or(0, |near| near.class() as u8);
        }
        for slot in slots.into_iter().flatten() {
            touched ^= match slot.class() {
                BOXED => self.boxed.get(slot.position())[0].0.len() as u8,
                class => {
                    let record = self.inline[class].get(slot.position());
                    record[0] ^ record[record.len() - 1]
                }
            };
        }
        std::hint::black_box(touched);
    }

    #[inline]
    pub fn get(&self, place: Place) -> Option<Held<'_, V>> {
        Some(self.read(place.slot?).1)
    }

    pub fn boxed_mut(&mut self, place: Place) -> Option<&mut V> {
        let slot = place.slot.filter(|slot| slot.class() == BOXED)?;
        Some(&mut self.boxed.get_mut(slot.position())[0].1)
    }

    /// Stores the concatenation of `parts`, which [`fits`]. Returns the boxed value that it replaces.
    #[inline]
    pub fn put_inline(&mut self, place: Place, key: &[u8], parts: &[&[u8]]) -> Option<V> {
        let value_len: usize = parts.iter().map(|part| part.len()).sum();
        let class = (HEADER_BYTES + key.len() + value_len - 1) / CLASS_STEP_BYTES;
        let (position, old) = match place.slot {
            Some(slot) if slot.class() == class => (slot.position(), None),
            _ => {
                while self.inline.len() <= class {
                    let width = (self.inline.len() + 1) * CLASS_STEP_BYTES;
                    self.inline.push(Pages::new(width));
                }
                self.bytes += self.inline[class].record_bytes();
                let position = self.inline[class].push();
                (position, self.repoint(place, class, position))
            }
        };
        let record = self.inline[class].get_mut(position);
        record[..HEADER_BYTES].copy_from_slice(&[key.len() as u8, value_len as u8]);
        let mut at = HEADER_BYTES;
        for part in [key].iter().chain(parts) {
            record[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        old
    }

    /// Stores `value`. Returns the boxed value that it replaces.
    pub fn put_boxed(&mut self, place: Place, key: &[u8], value: V) -> Option<V> {
        if let Some(old) = self.boxed_mut(place) {
            return Some(std::mem::replace(old, value));
        }
        let position = self.boxed.push();
        self.boxed.get_mut(position)[0] = (key.into(), value);
        self.bytes += self.boxed.record_bytes() + allocated(key.len());
        self.repoint(place, BOXED, position)
    }

    /// Removes the key, if it is there. Returns its value, if that was boxed.
    pub fn remove(&mut self, place: Place) -> Option<V> {
        let slot = place.slot?;
        self.index.remove(slot);
        self.len -= 1;
        self.release(slot)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Held<'_, V>)> {
        let inline = self.inline.iter().flat_map(Pages::iter).map(Self::inline);
        inline.chain(self.boxed.iter().map(Self::boxed))
    }

    /// The entries whose [`Place::hash`] is `hash`.
    pub fn with_hash(&self, hash: u32) -> impl Iterator<Item = (&[u8], Held<'_, V>)> {
        self.index.with_hash(hash).map(|slot| self.read(slot))
    }

    /// One step of a walk in hash order, and the next cursor, or 0 at the end.
    pub fn scan(&self, cursor: u64) -> (impl Iterator<Item = (&[u8], Held<'_, V>)>, u64) {
        let (slots, next) = self.index.scan(cursor);
        (slots.map(|slot| self.read(slot)), next)
    }

    #[inline]
    fn read(&self, slot: Slot) -> (&[u8], Held<'_, V>) {
        match slot.class() {
            BOXED => Self::boxed(self.boxed.get(slot.position())),
            class => Self::inline(self.inline[class].get(slot.position())),
        }
    }

    #[inline]
    fn inline(record: &[u8]) -> (&[u8], Held<'_, V>) {
        let (key, rest) = record[HEADER_BYTES..].split_at(record[0].into());
        (key, Held::Inline(&rest[..record[1].into()]))
    }

    fn boxed(record: &[(Box<[u8]>, V)]) -> (&[u8], Held<'_, V>) {
        (&record[0].0, Held::Boxed(&record[0].1))
    }

    /// Points a key at its new record, and frees the one it had in another class.
    fn repoint(&mut self, place: Place, class: usize, position: usize) -> Option<V> {
        let new = Slot::new(place.hash, class, position);
        let Some(old) = place.slot else {
            self.index.insert(new);
            self.len += 1;
            return None;
        };
        self.index.replace(old, new);
        self.release(old)
    }

    /// Frees a record that the index no longer points at.
    fn release(&mut self, slot: Slot) -> Option<V> {
        let (class, position) = (slot.class(), slot.position());
        let (value, last) = if class == BOXED {
            let (key, value) = take(&mut self.boxed.get_mut(position)[0]);
            self.bytes -= self.boxed.record_bytes() + allocated(key.len());
            self.boxed.swap_remove(position);
            (Some(value), self.boxed.len())
        } else {
            self.bytes -= self.inline[class].record_bytes();
            self.inline[class].swap_remove(position);
            (None, self.inline[class].len())
        };
        if position < last {
            let hash = hash_of(self.read(slot).0);
            let [from, to] = [last, position].map(|at| Slot::new(hash, class, at));
            self.index.replace(from, to);
        }
        value
    }
}
