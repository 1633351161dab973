//! The latest writes that carried data from one key to another, such as `RENAME`.
//!
//! A script that touches a key which it does not hold may have run before or after another
//! connection's write to it. Reading that key back is enough, unless the other write passed it on.

use std::collections::VecDeque;
use std::time::Instant;

use super::hashing::KeyId;

const MAX_KEYS: usize = 4096;

/// Each key, with the number and the time of its commit.
#[derive(Default)]
pub struct Links(VecDeque<(KeyId, u64, Instant)>);

impl Links {
    pub fn note(&mut self, key: KeyId, commit: u64, now: Instant) {
        if self.0.len() == MAX_KEYS {
            self.0.pop_front();
        }
        self.0.push_back((key, commit, now));
    }

    /// Whether a commit other than this one may have involved the key since then.
    pub fn may_involve(&self, key: KeyId, commit: u64, since: Instant) -> bool {
        let recent = || self.0.iter().rev().take_while(|link| link.2 >= since);
        recent().any(|link| link.0 == key && link.1 != commit) || recent().count() == MAX_KEYS
    }
}
