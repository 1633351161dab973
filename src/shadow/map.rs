//! A map from bytes to bytes, packed while it is small. Sets, hashes and sorted sets build on it.

use std::collections::HashMap;
use std::ops::Range;

use super::dict::{self, Dict, Held, allocated};
use super::hashing::SipState;
use super::packed::{self, Items};

const MAX_PACKED_ENTRIES: usize = 128;
/// Room for any sorted set that Redis keeps packed.
const MAX_PACKED_BYTES: usize = 10 << 10;

#[derive(Clone)]
pub enum Map {
    /// Keys and values in turn.
    Packed(Vec<u8>),
    Table(Box<Table>),
}

#[derive(Clone, Copy)]
pub enum MapRef<'a> {
    Packed(&'a [u8]),
    Table(&'a Table),
}

#[derive(Clone, Default)]
pub struct Table {
    dict: Dict<Box<[u8]>>,
    boxed_bytes: usize,
}

impl Default for Map {
    fn default() -> Self {
        Self::Packed(Vec::new())
    }
}

impl Default for MapRef<'_> {
    fn default() -> Self {
        Self::Packed(&[])
    }
}

impl Map {
    pub fn view(&self) -> MapRef<'_> {
        match self {
            Self::Packed(bytes) => MapRef::Packed(bytes),
            Self::Table(table) => MapRef::Table(table),
        }
    }

    pub fn packed(&self) -> Option<&[u8]> {
        match self {
            Self::Packed(bytes) => Some(bytes),
            Self::Table(_) => None,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::Packed(bytes) => allocated(bytes.capacity()),
            Self::Table(table) => table.dict.memory_bytes() + table.boxed_bytes,
        }
    }

    /// Returns whether the key is new.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> bool {
        let bytes = match self {
            Self::Packed(bytes) => bytes,
            Self::Table(table) => return table.insert(key, value),
        };
        let has_room = bytes.len() + key.len() + value.len() <= MAX_PACKED_BYTES;
        match locate(bytes, key) {
            Ok(old) if has_room || old.len() >= packed::size(value) => {
                packed::splice(bytes, old, value);
                false
            }
            Err(entries) if has_room && entries < MAX_PACKED_ENTRIES => {
                packed::push(bytes, key);
                packed::push(bytes, value);
                true
            }
            _ => {
                self.unpack();
                self.insert(key, value)
            }
        }
    }

    /// Turns a packed map into a table, for good.
    pub fn unpack(&mut self) {
        if let Self::Packed(bytes) = self {
            let mut table = Box::<Table>::default();
            for (key, value) in entries(bytes) {
                table.insert(key, value);
            }
            *self = Self::Table(table);
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        match self {
            Self::Packed(bytes) => locate(bytes, key)
                .map(|value| drop(bytes.drain(value.start - packed::size(key)..value.end)))
                .is_ok(),
            Self::Table(table) => {
                let len = table.dict.len();
                let old = table.dict.remove(table.dict.find(key));
                table.forget(old);
                table.dict.len() < len
            }
        }
    }
}

impl Table {
    fn insert(&mut self, key: &[u8], value: &[u8]) -> bool {
        let (len, place) = (self.dict.len(), self.dict.find(key));
        let old = if dict::fits(key, value.len()) {
            self.dict.put_inline(place, key, &[value])
        } else {
            self.boxed_bytes += allocated(value.len());
            self.dict.put_boxed(place, key, value.into())
        };
        self.forget(old);
        self.dict.len() > len
    }

    fn forget(&mut self, value: Option<Box<[u8]>>) {
        self.boxed_bytes -= value.map_or(0, |value| allocated(value.len()));
    }
}

impl<'a> MapRef<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Packed(bytes) => entries(bytes).count(),
            Self::Table(table) => table.dict.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        match self {
            Self::Packed(bytes) => bytes.is_empty(),
            Self::Table(table) => table.dict.len() == 0,
        }
    }

    pub fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        match self {
            Self::Packed(bytes) => entries(bytes).find(|entry| entry.0 == key).map(|e| e.1),
            Self::Table(table) => table.dict.get(table.dict.find(key)).map(bytes_of),
        }
    }

    pub fn contains(self, key: &[u8]) -> bool {
        self.get(key).is_some()
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let (bytes, table) = match self {
            Self::Packed(bytes) => (bytes, None),
            Self::Table(table) => (&[][..], Some(table)),
        };
        let large = table.into_iter().flat_map(|table| table.dict.iter());
        entries(bytes).chain(large.map(|(key, held)| (key, bytes_of(held))))
    }

    /// Whether both have the same keys, with values that `same` accepts.
    pub fn matches(self, other: MapRef, same: impl Fn(&[u8], &[u8]) -> bool) -> bool {
        let is_in_other = |(key, value)| other.get(key).is_some_and(|theirs| same(value, theirs));
        self.len() == other.len() && self.iter().all(is_in_other)
    }

    /// The entries whose keys are in none of `others`.
    pub fn without(self, others: &[MapRef]) -> HashMap<&'a [u8], &'a [u8], SipState> {
        let mut kept: HashMap<_, _, _> = self.iter().collect();
        let len = kept.len();
        for other in others {
            // Walk whichever side is shorter.
            if other.len() < len {
                for (key, _) in other.iter() {
                    kept.remove(key);
                }
            } else {
                kept.retain(|key, _| !other.contains(key));
            }
        }
        kept
    }
}

fn bytes_of(held: Held<'_, Box<[u8]>>) -> &[u8] {
    match held {
        Held::Inline(bytes) => bytes,
        Held::Boxed(bytes) => bytes,
    }
}

fn entries(bytes: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut items = Items(bytes);
    std::iter::from_fn(move || Some((items.next()?, items.next()?)))
}

/// Where the value of `key` lies, with its length; or else the number of entries.
fn locate(bytes: &[u8], key: &[u8]) -> Result<Range<usize>, usize> {
    let (mut items, mut entries) = (Items(bytes), 0);
    while let Some(candidate) = items.next() {
        let start = bytes.len() - items.0.len();
        items.next();
        if candidate == key {
            return Ok(start..bytes.len() - items.0.len());
        }
        entries += 1;
    }
    Err(entries)
}
