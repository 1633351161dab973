//! From a key's hash to the place of its record, in shards that split one at a time.
//!
//! This is extendible hashing: the leading bits of a hash choose a shard, and a full shard splits
//! on its next bit. So growth never pauses for longer than one shard takes, and a walk in hash
//! order is indifferent to it.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use hashbrown::HashTable;

use super::hashing::SipState;

const HASH_BITS: u32 = 27;
pub const CLASSES: usize = 32;
/// What a table of 4,096 buckets holds.
const SHARD_SLOTS: usize = 3584;
/// Bounds the directory. A shard this deep grows instead of splitting.
const MAX_DEPTH: u32 = 21;
const SCAN_STEP_SLOTS: usize = 100;

/// SipHash, with one secret for the process, so that a cursor outlives `SWAPDB`.
pub fn hash_of(key: &[u8]) -> u32 {
    static SECRET: LazyLock<SipState> = LazyLock::new(SipState::default);
    let mut hasher = SECRET.build_hasher();
    hasher.write(key);
    (hasher.finish() >> (64 - HASH_BITS)) as u32
}

/// The hashes in a shard share their leading bits, but a table wants all 64 to vary.
fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// A key's hash and the place of its record. Keeping the hash lets a shard split without reading keys.
#[derive(Clone, Copy, PartialEq)]
pub struct Slot {
    hash_and_class: u32,
    position: u32,
}

impl Slot {
    pub fn new(hash: u32, class: usize, position: usize) -> Self {
        Self {
            hash_and_class: hash * CLASSES as u32 + class as u32,
            position: u32::try_from(position).expect("Redis holds at most 2^32 keys or members"),
        }
    }

    pub fn hash(self) -> u32 {
        self.hash_and_class / CLASSES as u32
    }

    pub fn class(self) -> usize {
        self.hash_and_class as usize % CLASSES
    }

    pub fn position(self) -> usize {
        self.position as usize
    }

    fn table_hash(&self) -> u64 {
        spread(self.hash())
    }
}

#[derive(Clone, Default)]
struct Shard {
    slots: HashTable<Slot>,
    /// How many leading bits its hashes share.
    depth: u32,
}

#[derive(Clone)]
pub struct Index {
    /// The number of the shard for each value of the leading `depth` bits.
    directory: Vec<u32>,
    depth: u32,
    shards: Vec<Shard>,
}

impl Default for Index {
    fn default() -> Self {
        Self {
            directory: vec![0],
            depth: 0,
            shards: vec![Shard::default()],
        }
    }
}

impl Index {
    #[inline]
    fn shard_of(&self, hash: u32) -> usize {
        self.directory[(hash >> (HASH_BITS - self.depth)) as usize] as usize
    }

    #[inline]
    pub fn with_hash(&self, hash: u32) -> impl Iterator<Item = Slot> {
        let candidates = self.shards[self.shard_of(hash)]
            .slots
            .iter_hash(spread(hash));
        candidates.copied().filter(move |slot| slot.hash() == hash)
    }

    /// A slot that likely shares a cache line with where one of this hash would be put.
    #[inline]
    pub fn near(&self, hash: u32) -> Option<Slot> {
        let table = &self.shards[self.shard_of(hash)].slots;
        let first = spread(hash) as usize & (table.num_buckets() - 1);
        (first..first + 4)
            .find_map(|at| table.get_bucket(at))
            .copied()
    }

    pub fn insert(&mut self, slot: Slot) {
        let shard = &self.shards[self.shard_of(slot.hash())];
        if shard.slots.len() >= SHARD_SLOTS && shard.depth < MAX_DEPTH {
            self.split(slot.hash());
        }
        self.table(slot)
            .insert_unique(slot.table_hash(), slot, Slot::table_hash);
    }

    /// `new` has the same hash as `old`.
    pub fn replace(&mut self, old: Slot, new: Slot) {
        if let Some(slot) = self.table(old).find_mut(old.table_hash(), |&s| s == old) {
            *slot = new;
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        let table = self.table(slot);
        if let Ok(entry) = table.find_entry(slot.table_hash(), |&s| s == slot) {
            entry.remove();
        }
        if table.len() < table.capacity() / 8 {
            table.shrink_to(table.len() * 2, Slot::table_hash);
        }
    }

    /// The slots in a short range of hashes from `cursor` on, and the next cursor, or 0 at the end.
    pub fn scan(&self, cursor: u64) -> (impl Iterator<Item = Slot>, u64) {
        let start = (cursor % (1 << HASH_BITS)) as u32;
        let shard = &self.shards[self.shard_of(start)];
        let width = 1u32 << (HASH_BITS - shard.depth);
        let steps = shard.slots.len() / SCAN_STEP_SLOTS + 1;
        let end = (start + width.div_ceil(steps as u32)).min((start / width + 1) * width);
        let slots = shard.slots.iter().copied();
        (
            slots.filter(move |slot| (start..end).contains(&slot.hash())),
            u64::from(end % (1 << HASH_BITS)),
        )
    }

    fn table(&mut self, slot: Slot) -> &mut HashTable<Slot> {
        let number = self.shard_of(slot.hash());
        &mut self.shards[number].slots
    }

    fn split(&mut self, hash: u32) {
        let number = self.shard_of(hash);
        let depth = self.shards[number].depth + 1;
        if depth > self.depth {
            self.directory = self.directory.iter().flat_map(|&n| [n, n]).collect();
            self.depth = depth;
        }
        let mut halves = [(); 2].map(|()| Shard {
            slots: HashTable::with_capacity(SHARD_SLOTS),
            depth,
        });
        for &slot in &self.shards[number].slots {
            let half = &mut halves[(slot.hash() >> (HASH_BITS - depth)) as usize & 1];
            half.slots
                .insert_unique(slot.table_hash(), slot, Slot::table_hash);
        }
        let width = 1 << (self.depth - depth);
        let upper_prefix = (hash >> (HASH_BITS - depth)) as usize | 1;
        self.directory[upper_prefix * width..][..width].fill(self.shards.len() as u32);
        let [lower, upper] = halves;
        self.shards[number] = lower;
        self.shards.push(upper);
    }
}
