//! Saves round trips by asking for a value along with its size, or even with its type.
//!
//! A guess asks only for the start of a value, and all those of one trip keep to the least budget.
//! One that turns out to be the whole value is kept. Only a wrong type makes the server count an error.

use bytes::Bytes;

use super::budget::{FRAMING_BYTES, LEAST_BYTES};
use super::trip::{Miss, Trip};
use crate::backend::Pipeline;
use crate::shadow::{Entry, Type};

const GETRANGE: &str = "GETRANGE";

/// What a key most likely holds, if it exists.
#[derive(Debug, Clone, Copy)]
pub struct Hint {
    pub kind: Type,
    /// Bytes of a string or items of a collection; 0 if unknown.
    pub len: usize,
    /// A size that the caller knows no item to exceed. A page of a list or sorted set is bounded
    /// only in items, so without this it waits for `MEMORY USAGE` wherever sizes are measured.
    pub max_item_bytes: Option<usize>,
}

impl Hint {
    pub fn of_type(kind: Type) -> Self {
        Self {
            kind,
            len: 0,
            max_item_bytes: None,
        }
    }

    /// The key is probably much as it was.
    pub fn like(entry: Entry) -> Self {
        Self {
            len: entry.len(),
            ..Self::of_type(entry.kind())
        }
    }
}

/// Hands out the room of one trip.
pub(super) struct Guesses {
    share_bytes: usize,
    strings_left: usize,
    estimates_left: usize,
}

impl Guesses {
    /// For a trip about so many keys. `measures` if `MEMORY USAGE` is known to be allowed.
    pub fn new(trip: &Trip<impl Pipeline>, keys: usize, measures: bool) -> Self {
        let strings_left = match trip.budget.is_allowed(GETRANGE) {
            Some(true) => usize::MAX,
            // An ACL that has `MEMORY USAGE` is not the least one, which lacks both.
            None if measures || !trip.source.has_named_user => 1,
            _ => 0,
        };
        let estimates_left = match trip.budget.wants_sizes(trip.source) {
            true => 0,
            false => trip.budget.values.count(usize::MAX),
        };
        let share_bytes = (LEAST_BYTES / keys.max(1)).saturating_sub(FRAMING_BYTES);
        Self {
            share_bytes,
            strings_left,
            estimates_left,
        }
    }

    /// Asks for the start of the value, if that is safe and may well be all of it.
    pub fn push(
        &mut self,
        trip: &mut Trip<impl Pipeline>,
        key: &[u8],
        hint: Hint,
    ) -> Option<Guess> {
        let (command, options): (_, &[&[u8]]) = match hint.kind {
            Type::String => (GETRANGE, &[]),
            Type::List => ("LRANGE", &[]),
            Type::ZSet => ("ZRANGE", &[b"WITHSCORES"]),
            _ => return None,
        };
        let (item_bytes, left) = match (hint.kind, hint.max_item_bytes) {
            (Type::String, _) => (1, Some(&mut self.strings_left)),
            (_, Some(bytes)) => (bytes.saturating_add(2 * FRAMING_BYTES), None),
            (kind, None) => (
                trip.budget.estimate(kind, 1, None),
                Some(&mut self.estimates_left),
            ),
        };
        let len = self.share_bytes / item_bytes;
        if hint.len >= len {
            return None;
        }
        if let Some(left) = left {
            *left = left.checked_sub(1)?;
        }
        let last = (len - 1).to_string();
        trip.push(&[&[command.as_bytes(), key, b"0", last.as_bytes()], options].concat());
        Some(Guess {
            kind: hint.kind,
            len,
        })
    }
}

/// A request for the first `len` bytes or items.
pub(super) struct Guess {
    kind: Type,
    len: usize,
}

impl Guess {
    /// The reply, if it is the whole of a value that had `count` bytes or items a moment before.
    pub fn whole(
        self,
        trip: &mut Trip<impl Pipeline>,
        frame: Bytes,
        count: Option<usize>,
    ) -> Option<Bytes> {
        let reply = Miss::check(&frame);
        if self.kind == Type::String {
            trip.note_outcome(GETRANGE, &reply);
        }
        let strings = reply.ok()?.strings()?;
        let len = match self.kind {
            Type::String => strings.first()?.len(),
            Type::ZSet => strings.len() / 2,
            _ => strings.len(),
        };
        drop(strings);
        (len < self.len && Some(len) == count).then_some(frame)
    }
}
