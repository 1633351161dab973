//! Hashes that may outlive their last field on the backend.
//!
//! A server reclaims an expired field some time after its deadline. Until then the hash exists,
//! keeps its own deadline, and hands that on to a field that is added. So a write to a key that
//! the shadow lacks, and that lately lost a field to expiry, has an unknown result.

use hashbrown::HashSet;

use super::hashing::{KeyId, key_id};

/// Servers reclaim a field within a second or so. A key is remembered for one to two of these.
const GENERATION_MS: i64 = 30_000;
const MAX_KEYS: usize = 1_000_000;

/// By name alone, so that `MOVE` and `SWAPDB` change nothing.
#[derive(Default)]
pub struct LingeringHashes {
    young: HashSet<KeyId>,
    old: HashSet<KeyId>,
    turned_ms: i64,
}

impl LingeringHashes {
    pub fn note(&mut self, key: &[u8]) {
        if self.young.len() >= MAX_KEYS {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key_id(0, key));
    }

    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        let is_in = |keys: &HashSet<KeyId>| !keys.is_empty() && keys.contains(&key_id(0, key));
        is_in(&self.young) || is_in(&self.old)
    }

    pub fn age(&mut self, now_ms: i64) {
        if now_ms.abs_diff(self.turned_ms) >= GENERATION_MS as u64 {
            self.turned_ms = now_ms;
            self.old = std::mem::take(&mut self.young);
        }
    }
}
