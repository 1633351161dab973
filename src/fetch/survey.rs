//! Learns the types and sizes of keys, before any value is asked for.

use super::budget::Budget;
use super::trip::{FetchError, Miss, Trip};
use super::value;
use crate::backend::Pipeline;
use crate::resp::Reply;
use crate::shadow::Type;

const MEMORY_USAGE: &str = "MEMORY USAGE";
/// Exact for all but the largest values, over which it would stall the server.
const SAMPLES: &[u8] = b"65536";

/// A key that exists.
#[derive(Clone, Copy)]
pub(super) struct Found<'k> {
    /// Its place among the keys that were asked for.
    pub index: usize,
    pub key: &'k [u8],
    pub kind: Type,
    /// Bytes of a string or items of a collection, if the server tells.
    pub count: Option<usize>,
    /// What the value takes in the server's memory.
    pub memory_bytes: Option<usize>,
}

impl Found<'_> {
    /// The size of the reply with the whole value, by the server's own figures.
    fn measured(&self) -> Option<usize> {
        // A number may take two bytes in memory and twenty in a reply, and a stream lists each
        // pending entry twice.
        let (factor, item_bytes) = match self.kind {
            Type::String => return self.count,
            Type::List => (1, 16),
            Type::Stream => (2, 96),
            _ => (1, 32),
        };
        let framing = self.count.unwrap_or(0).saturating_mul(item_bytes);
        Some(framing.saturating_add(self.memory_bytes?.saturating_mul(factor)))
    }

    pub fn estimate(&self, budget: &Budget) -> usize {
        budget.estimate(self.kind, self.count.unwrap_or(1), self.measured())
    }

    /// Tells `budget` how large the value turned out.
    pub fn teach(&self, budget: &mut Budget, bytes: usize) {
        if self.kind != Type::String || self.count.is_none() {
            budget.learn(self.kind, self.count.unwrap_or(1), self.measured(), bytes);
        }
    }
}

pub(super) fn number(frame: &[u8]) -> Option<usize> {
    Reply::new(frame).int()?.try_into().ok()
}

/// Takes two round trips. Returns the keys that exist, and why each of the others is not read.
pub(super) async fn survey<'k>(
    trip: &mut Trip<'_, impl Pipeline>,
    keys: &[(usize, &'k [u8])],
) -> Result<(Vec<Found<'k>>, Vec<(usize, Miss)>), FetchError> {
    let (mut found, mut misses) = (Vec::new(), Vec::new());
    keys.iter().for_each(|(_, key)| trip.push(&[b"TYPE", key]));
    for (&(index, key), frame) in keys.iter().zip(trip.replies().await?) {
        match Miss::check(&frame).map(|reply| reply.bytes().and_then(value::kind)) {
            Ok(Some(kind)) => found.push(Found {
                index,
                key,
                kind,
                count: None,
                memory_bytes: None,
            }),
            Ok(None) => misses.push((index, Miss::Absent)),
            Err(miss) => misses.push((index, miss)),
        }
    }

    let wants_sizes = trip.budget.wants_sizes(trip.source);
    if let Some(first) = found.iter().find(|found| found.kind != Type::String)
        && wants_sizes
        && trip.budget.is_allowed(MEMORY_USAGE).is_none()
    {
        trip.call_optional(MEMORY_USAGE, &[first.key]).await?;
    }
    let measures = trip.budget.is_allowed(MEMORY_USAGE) == Some(true);
    let mut asked = Vec::with_capacity(found.len());
    for (at, Found { key, kind, .. }) in found.iter().enumerate() {
        if let Some(command) = value::count_command(*kind)
            && trip.budget.is_allowed(command) != Some(false)
        {
            trip.push(&[command.as_bytes(), key]);
            asked.push((at, command));
        }
        if measures && *kind != Type::String {
            trip.push(&[b"MEMORY", b"USAGE", key, b"SAMPLES", SAMPLES]);
            asked.push((at, MEMORY_USAGE));
        }
    }
    for ((at, command), frame) in asked.into_iter().zip(trip.replies().await?) {
        match (command, Miss::check(&frame)) {
            (_, Err(miss)) if miss.is_about_the_command() => trip.budget.note_tried(command, false),
            (MEMORY_USAGE, _) => found[at].memory_bytes = number(&frame),
            _ => found[at].count = number(&frame),
        }
    }
    Ok((found, misses))
}
