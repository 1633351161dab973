//! Which connection holds which key, and which holds them all.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::claim::{Claim, ConnectionId, Keep, Scope};
use crate::mirror::KeyId;

/// A connection's run of writes on a key, or on everything.
#[derive(Clone, Copy)]
pub struct Lock {
    pub holder: ConnectionId,
    writes: u32,
    /// The turn of the event loop in which the run began. In that turn all who wait for the same
    /// connection may join it, so that they share a round trip.
    pub turn: u64,
    pub keep: Keep,
    /// The number of its newest write.
    pub newest: u64,
}

#[derive(Default)]
pub struct Locks {
    keys: HashMap<KeyId, Lock>,
    everything: Option<(Scope, Lock)>,
    read_backs: usize,
}

impl Locks {
    #[inline]
    pub fn of(&self, key: KeyId) -> Option<&Lock> {
        self.keys.get(&key)
    }

    #[inline]
    pub fn everything(&self) -> Option<&(Scope, Lock)> {
        self.everything.as_ref()
    }

    /// Whether some key is kept until it is read back.
    #[inline]
    pub fn has_read_backs(&self) -> bool {
        self.read_backs > 0
    }

    #[inline]
    pub fn take(&mut self, claim: &Claim, holder: ConnectionId, turn: u64, write: u64) {
        let free = Lock {
            holder,
            writes: 0,
            turn,
            keep: Keep::Shared,
            newest: write,
        };
        for &(key, keep) in &claim.keys {
            let lock = self.keys.entry(key).or_insert(free);
            (lock.writes, lock.keep, lock.newest) = (lock.writes + 1, lock.keep.max(keep), write);
            self.read_backs += usize::from(keep == Keep::UntilReadBack);
        }
        if claim.scope != Scope::Keys {
            self.everything.get_or_insert((claim.scope, free)).1.writes += 1;
        }
    }

    /// Lets no further write follow those that hold the key.
    pub fn close(&mut self, key: KeyId) {
        if let Some(lock) = self.keys.get_mut(&key) {
            lock.keep = lock.keep.max(Keep::UntilReply);
        }
    }

    /// Calls `freed` for each key that nothing holds any more.
    #[inline]
    pub fn give_back(&mut self, claim: &Claim, mut freed: impl FnMut(KeyId)) {
        for &(key, keep) in &claim.keys {
            self.read_backs -= usize::from(keep == Keep::UntilReadBack);
            if let Entry::Occupied(mut lock) = self.keys.entry(key) {
                lock.get_mut().writes -= 1;
                if lock.get().writes == 0 {
                    lock.remove();
                    freed(key);
                }
            }
        }
        if claim.scope != Scope::Keys {
            self.everything.take_if(|(_, lock)| {
                lock.writes -= 1;
                lock.writes == 0
            });
        }
    }
}
