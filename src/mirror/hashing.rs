//! Hashes of keys. Their secret is random, but fixed in tests, so that a seed gives the same run.

use std::hash::BuildHasher;
use std::sync::LazyLock;

#[cfg(test)]
use foldhash::{fast::FixedState as Fast, quality::FixedState as Quality};
#[cfg(not(test))]
use foldhash::{fast::RandomState as Fast, quality::RandomState as Quality};

/// For a map whose order shows in what the proxy does.
pub type Map<K, V> = hashbrown::HashMap<K, V, Fast>;

/// Stands for a key in the sets that the proxy keeps beside the shadow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId(u64);

impl KeyId {
    /// Which of so many equal parts of all keys it is in.
    pub fn part(self, parts: u64) -> u64 {
        self.0 % parts
    }

    pub fn successor(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

#[inline]
pub fn key_id(db: u32, key: &[u8]) -> KeyId {
    static HASHER: LazyLock<Quality> = LazyLock::new(Quality::default);
    KeyId(HASHER.hash_one((db, key)))
}
