//! How much may be asked of a server at once.

use super::usage::Usage;
use crate::capture::Server;
use crate::shadow::Type;

/// Enough to hide the cost of a round trip, and under any usual limit on a client's output.
const MOST_BYTES: usize = 256 << 10;
/// About what a server sets aside for every connection anyway.
pub(super) const LEAST_BYTES: usize = 32 << 10;
/// The replies for a key besides its value.
pub(super) const FRAMING_BYTES: usize = 32;
/// A server that uses less has few values worth measuring.
const SMALL_SERVER_BYTES: usize = 8 << 20;
/// What an item of a collection is taken to weigh when nothing says otherwise.
const USUAL_ITEM_BYTES: usize = 64;
/// This many connections lost in a row over values that cannot be paged are no coincidence.
const STRIKES: u32 = 3;

/// The server that is read.
#[derive(Debug, Clone, Copy, Default)]
pub struct Source {
    pub server: Server,
    pub cluster: bool,
    /// Its clock minus the local wall clock, for a server that has only `PTTL` and refuses `TIME`.
    pub clock_offset_ms: i64,
    pub usage: Usage,
    /// The login is not `default`, so a command may be refused and noted in `ACL LOG`.
    pub has_named_user: bool,
}

/// How many items of unknown size to ask for next. It starts at one and follows the replies.
#[derive(Debug, Clone, Copy, Default)]
pub struct Pace(usize);

impl Pace {
    pub fn count(self, most: usize) -> usize {
        self.0.min(most).max(1)
    }

    /// Aims at half of `budget_bytes`, since the next items may be larger.
    pub fn learn(&mut self, items: usize, bytes: usize, budget_bytes: usize) {
        let items = items.max(1);
        let fitting = budget_bytes / 2 / bytes.div_ceil(items).max(1);
        self.0 = fitting.min(self.0.max(items * 4));
    }
}

/// What reading a server has taught about it. It should outlive a connection.
#[derive(Debug, Default)]
pub struct Budget {
    /// For the pages of `SCAN`.
    pub names: Pace,
    /// For collections and modules' values, whose sizes are only estimates.
    pub(super) values: Pace,
    /// By type: the size of an item in recent values that nothing had measured rightly.
    item_bytes: [usize; Type::Opaque as usize + 1],
    /// Each command that the reader can do without, once tried, and whether it is allowed.
    tried: Vec<(&'static str, bool)>,
    /// A reply was far larger than expected.
    was_surprised: bool,
    /// Connections lost with much in flight. A limit on clients cannot be seen in any other way.
    cuts: u32,
    /// Those lost in a row over one whole value, and the size of the smallest such.
    strikes: u32,
    fatal_bytes: usize,
}

impl Budget {
    /// How many bytes of replies may be on their way. `usage` is a moment old, and a reply takes
    /// more memory than its length, so only a small share of what is free is counted on.
    pub fn bytes(&self, usage: Usage) -> usize {
        let allowed = MOST_BYTES.checked_shr(self.cuts).unwrap_or(0);
        allowed.min(usage.free_bytes() / 8).max(LEAST_BYTES)
    }

    pub(super) fn is_allowed(&self, command: &str) -> Option<bool> {
        let tried = self.tried.iter().find(|tried| tried.0 == command);
        tried.map(|tried| tried.1)
    }

    pub(super) fn note_tried(&mut self, command: &'static str, is_allowed: bool) {
        if !is_allowed && self.is_allowed(command) != Some(false) {
            tracing::info!(
                "the backend refuses {command}, so reading a large value may cost it more memory"
            );
        }
        self.tried.retain(|tried| tried.0 != command);
        self.tried.push((command, is_allowed));
    }

    /// Whether knowing sizes is worth a possible entry in `ACL LOG`.
    pub(super) fn wants_sizes(&self, source: &Source) -> bool {
        !source.has_named_user
            || self.was_surprised
            || source.usage.max_bytes > 0
            || source.usage.used_bytes > SMALL_SERVER_BYTES
    }

    /// The likely size of the reply with a whole value of `count` items.
    pub(super) fn estimate(&self, kind: Type, count: usize, measured: Option<usize>) -> usize {
        let by_experience = count.saturating_mul(self.item_bytes[kind as usize]);
        by_experience.max(measured.unwrap_or(count.saturating_mul(USUAL_ITEM_BYTES)))
    }

    /// Takes in the true size. Even a measure is too low for a list that the server compresses.
    pub(super) fn learn(
        &mut self,
        kind: Type,
        count: usize,
        measured: Option<usize>,
        bytes: usize,
    ) {
        let known = &mut self.item_bytes[kind as usize];
        *known -= known.div_ceil(64);
        if measured.is_none_or(|measured| bytes / 2 > measured) {
            *known = (*known).max(bytes / count.max(1));
            self.was_surprised |= bytes > LEAST_BYTES;
        }
    }

    /// The connection was lost while `bytes` were expected, in one reply if `is_whole`.
    pub(super) fn note_cut(&mut self, bytes: usize, is_whole: bool) {
        self.was_surprised = true;
        if !is_whole {
            self.cuts = self.cuts.saturating_add((bytes > LEAST_BYTES).into());
        } else if self.strikes == 0 {
            (self.strikes, self.fatal_bytes) = (1, bytes);
        } else {
            (self.strikes, self.fatal_bytes) = (self.strikes + 1, self.fatal_bytes.min(bytes));
        }
    }

    pub(super) fn note_whole_read(&mut self, bytes: usize) {
        if bytes >= self.fatal_bytes {
            self.strikes = 0;
        }
    }

    /// Whether the server is known to close a connection that asks for this much in one reply.
    pub(super) fn is_fatal(&self, bytes: usize) -> bool {
        self.strikes >= STRIKES && bytes >= self.fatal_bytes
    }

    /// Whether one reply of this size, though over the budget, does no harm that is known.
    pub(super) fn can_spare(&self, bytes: usize, usage: Usage) -> bool {
        self.cuts == 0 && self.strikes == 0 && bytes <= usage.free_bytes() / 4
    }
}
