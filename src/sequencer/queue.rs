//! The claims that wait. A claim stands in line for all its keys at once, so none can starve, and
//! no two can wait for each other.

use std::collections::{BTreeMap, BTreeSet};

use slotmap::SecondaryMap;

use super::claim::{Claim, ClientId, ConnectionId, Scope};
use crate::mirror::KeyId;

/// Lower comes first: urgent claims, and then the others, each by age.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub is_ordinary: bool,
    age: u64,
}

const FIRST: Rank = Rank {
    is_ordinary: false,
    age: 0,
};

pub struct Waiting {
    pub client: ClientId,
    pub connection: ConnectionId,
    pub claim: Claim,
}

#[derive(Default)]
pub struct Queue {
    claims: BTreeMap<Rank, Waiting>,
    ranks: SecondaryMap<ClientId, Rank>,
    by_key: BTreeSet<(KeyId, Rank)>,
    /// The claims on everything.
    wide: BTreeSet<Rank>,
    ages: u64,
}

impl Queue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    #[inline]
    pub fn new_rank(&mut self, claim: &Claim) -> Rank {
        self.ages += 1;
        Rank {
            is_ordinary: !claim.is_urgent,
            age: self.ages,
        }
    }

    pub fn get(&self, rank: Rank) -> Option<&Waiting> {
        self.claims.get(&rank)
    }

    pub fn all(&self) -> impl Iterator<Item = Rank> {
        self.claims.keys().copied()
    }

    pub fn first_wide(&self) -> Option<Rank> {
        self.wide.first().copied()
    }

    pub fn line(&self, key: KeyId) -> impl Iterator<Item = Rank> {
        let from = self.by_key.range((key, FIRST)..);
        from.map_while(move |&(of, rank)| (of == key).then_some(rank))
    }

    pub fn insert(&mut self, rank: Rank, waiting: Waiting) {
        self.ranks.insert(waiting.client, rank);
        (self.by_key).extend(waiting.claim.keys.iter().map(|&(key, _)| (key, rank)));
        if waiting.claim.scope != Scope::Keys {
            self.wide.insert(rank);
        }
        self.claims.insert(rank, waiting);
    }

    pub fn remove(&mut self, client: ClientId) -> Option<(Rank, Claim)> {
        let rank = self.ranks.remove(client)?;
        let claim = self.claims.remove(&rank)?.claim;
        for &(key, _) in &claim.keys {
            self.by_key.remove(&(key, rank));
        }
        self.wide.remove(&rank);
        Some((rank, claim))
    }
}
