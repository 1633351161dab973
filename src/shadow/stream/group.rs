//! A consumer group.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::sync::Arc;

use super::Id;

/// With their share of half-full tree nodes.
const PENDING_BYTES: usize = 128;
const CONSUMER_BYTES: usize = 128;

#[derive(Debug, Clone, Default)]
pub struct Group {
    /// The last ID delivered.
    pub last_id: Id,
    /// `None` where the server does not know, or does not count.
    pub entries_read: Option<u64>,
    pending: BTreeMap<Id, Pending>,
    consumers: BTreeMap<Arc<[u8]>, BTreeSet<Id>>,
}

/// An entry that was delivered and not acknowledged. The entry itself may be gone.
#[derive(Debug, Clone)]
pub struct Pending {
    pub consumer: Arc<[u8]>,
    pub delivered_ms: i64,
    pub deliveries: u64,
}

impl Group {
    pub fn new(last_id: Id, entries_read: Option<u64>) -> Self {
        Self {
            last_id,
            entries_read,
            ..Self::default()
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.pending.len() * PENDING_BYTES
            + self.consumers.len() * CONSUMER_BYTES
    }

    pub fn pending(&self, id: Id) -> Option<&Pending> {
        self.pending.get(&id)
    }

    pub fn is_pending(&self, id: Id) -> bool {
        self.pending.contains_key(&id)
    }

    /// A range that starts above its end is a panic.
    pub fn pending_in(&self, range: impl RangeBounds<Id>) -> impl Iterator<Item = (Id, &Pending)> {
        self.pending
            .range(range)
            .map(|(&id, pending)| (id, pending))
    }

    pub fn has_consumer(&self, name: &[u8]) -> bool {
        self.consumers.contains_key(name)
    }

    pub(super) fn idle_consumers(&self) -> impl Iterator<Item = &[u8]> {
        let idle = self.consumers.iter().filter(|(_, ids)| ids.is_empty());
        idle.map(|(name, _)| &**name)
    }

    /// Whether the consumer is new.
    pub fn add_consumer(&mut self, name: &[u8]) -> bool {
        let is_new = !self.has_consumer(name);
        if is_new {
            self.consumers.insert(name.into(), BTreeSet::new());
        }
        is_new
    }

    /// The number of pending entries that go with the consumer.
    pub(super) fn remove_consumer(&mut self, name: &[u8]) -> usize {
        let ids = self.consumers.remove(name).unwrap_or_default();
        for id in &ids {
            self.pending.remove(id);
        }
        ids.len()
    }

    /// Makes `id` pending with `consumer`, whoever had it.
    pub fn assign(&mut self, id: Id, consumer: &[u8], delivered_ms: i64, deliveries: u64) {
        self.acknowledge(id);
        let known = self.consumers.get_key_value(consumer);
        let consumer = known.map_or_else(|| consumer.into(), |(name, _)| Arc::clone(name));
        self.consumers
            .entry(Arc::clone(&consumer))
            .or_default()
            .insert(id);
        let pending = Pending {
            consumer,
            delivered_ms,
            deliveries,
        };
        self.pending.insert(id, pending);
    }

    /// Whether `id` was pending.
    pub(super) fn acknowledge(&mut self, id: Id) -> bool {
        let pending = self.pending.remove(&id);
        let owner = pending.and_then(|pending| self.consumers.get_mut(&pending.consumer));
        owner.is_some_and(|ids| ids.remove(&id))
    }

    /// Equal in all but `entries_read`.
    pub(super) fn matches(&self, other: &Group, tolerance_ms: u64) -> bool {
        self.last_id == other.last_id
            && self.consumers == other.consumers
            && (self.pending.values().zip(other.pending.values())).all(|(ours, theirs)| {
                ours.deliveries == theirs.deliveries
                    && ours.delivered_ms.abs_diff(theirs.delivered_ms) <= tolerance_ms
            })
    }
}
