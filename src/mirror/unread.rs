//! Keys in doubt that the backend would not let the proxy read. They hold up no write and no reply.

use std::collections::BTreeMap;

use super::doubted::Doubted;
use super::hashing::{KeyId, key_id};

const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Unread {
    keys: BTreeMap<KeyId, Doubted>,
    bytes: usize,
    /// Where the next try begins, so that a key that stays unreadable does not starve the others.
    next_id: KeyId,
    /// Some keys did not fit, and only a sync can find them.
    pub has_overflowed: bool,
}

fn cost_bytes(doubted: &Doubted) -> usize {
    let by = doubted.trigger.by.as_ref();
    let trigger = by.map_or(0, |(client, command)| {
        client.name.len() + client.user.len() + command.len()
    });
    size_of::<(KeyId, Doubted)>() + doubted.key.len() + trigger
}

impl Unread {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn get(&self, id: KeyId) -> Option<&Doubted> {
        self.keys.get(&id)
    }

    pub fn add(&mut self, doubted: Doubted) {
        let (id, bytes) = (key_id(doubted.db, &doubted.key), cost_bytes(&doubted));
        if self.keys.contains_key(&id) {
            return;
        }
        // With nothing kept, an overflow would start one sync after the other.
        if self.bytes + bytes > MAX_BYTES && !self.is_empty() {
            self.has_overflowed = true;
        } else {
            self.bytes += bytes;
            self.keys.insert(id, doubted);
        }
    }

    pub fn remove(&mut self, id: KeyId) {
        let removed = self.keys.remove(&id);
        self.bytes -= removed.as_ref().map_or(0, cost_bytes);
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Doubted> + use<> {
        self.bytes = 0;
        std::mem::take(&mut self.keys).into_values()
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Up to `limit` keys to try again, each in its turn. They stay here until they are read.
    pub fn next_try(&mut self, limit: usize) -> Vec<Doubted> {
        let (later, earlier) = (
            self.keys.range(self.next_id..),
            self.keys.range(..self.next_id),
        );
        let mut keys = Vec::new();
        for (id, doubted) in later.chain(earlier).take(limit) {
            self.next_id = id.successor().unwrap_or_default();
            keys.push(doubted.clone());
        }
        keys
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::aof::Reason;
    use crate::mirror::doubted::Trigger;

    #[test]
    fn keys_are_kept_within_the_bound_and_each_gets_its_turn() {
        let mut unread = Unread::default();
        for n in 0..50 {
            let (key, trigger) = (vec![n; 100_000], Trigger::routine(Reason::Drift));
            unread.add(Doubted {
                db: 0,
                key,
                trigger,
            });
            assert_eq!(unread.has_overflowed, n >= 41);
        }
        let tried = (0..6).flat_map(|_| unread.next_try(8));
        let tried = BTreeSet::from_iter(tried.map(|doubted| doubted.key));
        assert_eq!(tried.len(), 41);
        tried.iter().for_each(|key| unread.remove(key_id(0, key)));
        assert_eq!(unread.bytes, 0);
    }
}
