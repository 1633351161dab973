//! Streams, with their groups, consumers and pending entries.

mod apply;
mod entries;
mod group;
mod id;
mod rebuild;
mod syntax;

use std::collections::BTreeMap;

pub use apply::apply;
pub use group::Group;
pub use id::Id;
pub use syntax::{Claim, Limit, Refs, Removal, Trim};

use super::Difference;
use entries::Entries;

/// A delivery time is estimated from the call's time in flight, which a busy machine stretches.
pub const DELIVERY_TOLERANCE_MS: u32 = 2000;

/// What Redis 7 and later count in order to tell a group's lag.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    pub entries_added: u64,
    pub max_deleted: Id,
}

#[derive(Debug, Clone, Default)]
pub struct Stream {
    entries: Entries,
    last_id: Id,
    counters: Counters,
    /// The stream belongs to a server before Redis 7, which refuses the options that set counters.
    /// The log carries this fact as an `XSETID` without options.
    uncounted: bool,
    groups: BTreeMap<Box<[u8]>, Group>,
    groups_bytes: usize,
}

impl Stream {
    /// A stream without entries or groups. `counters` is `None` for a server that has none.
    pub fn new(last_id: Id, counters: Option<Counters>) -> Self {
        Self {
            last_id,
            counters: counters.unwrap_or_default(),
            uncounted: counters.is_none(),
            ..Self::default()
        }
    }

    /// Adds an entry behind the others and leaves the counters alone. False if it is out of order.
    pub fn push(&mut self, id: Id, fields: &[&[u8]]) -> bool {
        let in_order = self.entries.last().unwrap_or_default() < id;
        if in_order {
            self.entries.push(id, fields);
        }
        in_order
    }

    pub fn insert_group(&mut self, name: &[u8], group: Group) {
        self.remove_group(name);
        self.groups_bytes += name.len() + group.memory_bytes();
        self.groups.insert(name.into(), group);
    }

    fn remove_group(&mut self, name: &[u8]) -> bool {
        let group = self.groups.remove(name);
        if let Some(group) = &group {
            self.groups_bytes -= name.len() + group.memory_bytes();
        }
        group.is_some()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.entries.memory_bytes() + self.groups_bytes
    }

    /// The size of the first entry and the last, give or take a few kilobytes.
    pub fn end_entries_bytes(&self) -> usize {
        self.entries.end_blocks_bytes()
    }

    pub fn last_id(&self) -> Id {
        self.last_id
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Whether the stream's server keeps [`Counters`].
    pub fn is_counted(&self) -> bool {
        !self.uncounted
    }

    pub fn contains(&self, id: Id) -> bool {
        self.entries.contains(id)
    }

    /// The entries' IDs above `id`, in order.
    pub fn ids_after(&self, id: Id) -> impl Iterator<Item = Id> {
        self.entries.ids_after(id)
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.get(name)
    }

    pub fn groups(&self) -> impl Iterator<Item = (&[u8], &Group)> {
        self.groups.iter().map(|(name, group)| (&**name, group))
    }

    /// The IDs of entries that every group has read and acknowledged, in order.
    pub fn acknowledged(&self) -> impl Iterator<Item = Id> {
        let read_by_all = self.groups.values().map(|group| group.last_id).min();
        self.ids_after(Id::ZERO)
            .take_while(move |&id| id <= read_by_all.unwrap_or(Id::MAX))
            .filter(|&id| !self.is_referenced(id))
    }

    fn is_referenced(&self, id: Id) -> bool {
        let mut groups = self.groups.values();
        groups.any(|group| group.last_id < id || group.is_pending(id))
    }

    /// Whether `XREADGROUP` with `>` would answer at once: with entries, or that the group is missing.
    pub fn deliverable(&self, group: &[u8]) -> bool {
        self.group(group)
            .is_none_or(|group| self.entries.last().is_some_and(|last| last > group.last_id))
    }

    /// `None` if the two are equal. Counters are compared only when both have them.
    pub fn difference(&self, other: &Stream) -> Option<Difference> {
        let counted = self.is_counted() && other.is_counted();
        if self.last_id != other.last_id
            || (counted && self.counters != other.counters)
            || self.entries != other.entries
        {
            return Some(Difference::Value);
        }
        let same_groups = self.groups.keys().eq(other.groups.keys())
            && (self.groups.values().zip(other.groups.values())).all(|(ours, theirs)| {
                (!counted || ours.entries_read == theirs.entries_read)
                    && ours.matches(theirs, DELIVERY_TOLERANCE_MS.into())
            });
        (!same_groups).then_some(Difference::Groups)
    }
}
