//! What a call did: commands to log, and keys to read back.

use std::ops::Range;

use crate::resp::encode;

/// Why keys must be read back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Doubt {
    /// The reply does not say what the command wrote.
    #[default]
    Command,
    /// The reply cannot have come from what the shadow holds.
    Contradiction,
    /// A deadline fell inside the call's time in flight.
    Expiry,
}

/// One deterministic command.
#[derive(Debug, Clone, Copy)]
pub struct Effect<'a> {
    /// An encoded command; `None` means the request itself, unchanged.
    pub frame: Option<&'a [u8]>,
    /// What the shadow must return for it, or else its keys are read back as a contradiction.
    pub expect: Option<i64>,
}

/// The outcome of one call. Reusing it spares allocations.
#[derive(Debug, Default)]
pub struct Effects {
    frames: Vec<u8>,
    /// Each effect's place in `frames`, and its expectation.
    items: Vec<(Option<Range<usize>>, Option<i64>)>,
    pub(super) relative: bool,
    doubts: Vec<(u32, Vec<u8>)>,
    reason: Doubt,
    pub(super) functions_in_doubt: bool,
}

/// One huge command must not pin its size in memory for good.
const KEPT_CAPACITY: usize = 64 * 1024;

impl Effects {
    /// The effects in order. All run in the call's database.
    pub fn iter(&self) -> impl Iterator<Item = Effect<'_>> {
        self.items.iter().map(|(place, expect)| Effect {
            frame: place.clone().map(|place| &self.frames[place]),
            expect: *expect,
        })
    }

    /// Whether a deadline in the effects was counted from the estimated time, and so needs slack.
    pub fn is_relative(&self) -> bool {
        self.relative
    }

    /// Keys to read back, with their databases. There may be effects as well.
    pub fn doubts(&self) -> &[(u32, Vec<u8>)] {
        &self.doubts
    }

    pub fn doubt_reason(&self) -> Doubt {
        self.reason
    }

    /// Whether the function libraries must be read back.
    pub fn doubts_functions(&self) -> bool {
        self.functions_in_doubt
    }

    pub(super) fn clear(&mut self) {
        self.frames.clear();
        self.frames.shrink_to(KEPT_CAPACITY);
        self.items.clear();
        self.items.shrink_to(KEPT_CAPACITY);
        self.doubts.clear();
        (self.relative, self.functions_in_doubt) = (false, false);
        self.reason = Doubt::default();
    }

    /// Adds the request itself.
    pub(super) fn keep(&mut self, expect: Option<i64>) {
        self.items.push((None, expect));
    }

    pub(super) fn push(&mut self, args: &[&[u8]], expect: Option<i64>) {
        let start = self.frames.len();
        encode::command(&mut self.frames, args);
        self.items.push((Some(start..self.frames.len()), expect));
    }

    /// The first reason given stands for all the keys.
    pub(super) fn doubt(&mut self, db: u32, key: &[u8], reason: Doubt) {
        if self.doubts.is_empty() {
            self.reason = reason;
        }
        if !matches!(self.doubts.last(), Some(last) if last.0 == db && last.1 == key) {
            self.doubts.push((db, key.to_vec()));
        }
    }
}
