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
pub fn key_id(db: u32, key: &[u8]) -> u64 {
    static HASHER: LazyLock<Quality> = LazyLock::new(Quality::default);
    HASHER.hash_one((db, key))
}
