//! Tells the backend's reports of outside changes from its reports of the proxy's own writes.
//!
//! `CLIENT TRACKING BCAST` names a changed key at most once for each command. So between two
//! moments with no write in flight, a key reported more often than the proxy wrote it was changed
//! by someone else. Reports name no database, so neither do the counts.

use hashbrown::HashMap;

use super::hashing::{KeyId, key_id};

const MAX_KEYS: usize = 500_000;

/// The proxy's writes since the reports were last read.
#[derive(Default)]
pub struct OwnWrites {
    /// For each key, how many commits wrote it, and the last one that did.
    writes: HashMap<KeyId, (u32, u64)>,
    pub flushed: bool,
}

impl OwnWrites {
    pub fn note(&mut self, key: &[u8], commit: u64) {
        // A key left out is merely checked.
        if self.writes.len() < MAX_KEYS {
            let (count, last) = self.writes.entry(key_id(0, key)).or_default();
            *count += u32::from(std::mem::replace(last, commit) != commit);
        }
    }

    /// Whether one of the proxy's writes accounts for this report.
    pub fn explains(&mut self, key: &[u8]) -> bool {
        let Some((count @ 1.., _)) = self.writes.get_mut(&key_id(0, key)) else {
            return false;
        };
        *count -= 1;
        true
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && !self.flushed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_commit_explains_one_report() {
        let mut own_writes = OwnWrites::default();
        for commit in [1, 1, 2] {
            own_writes.note(b"k", commit);
        }
        let explained = [b"k", b"k", b"k", b"x"].map(|key| own_writes.explains(key));
        assert_eq!(explained, [true, true, false, false]);
    }
}
