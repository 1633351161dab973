//! What to replay, and how.

use crate::aof::{Effect, Position, Record};
use crate::history::filter::{Keys, Senders};
use crate::history::range::Range;

pub struct Options {
    pub range: Range,
    /// Where a replay that began with a base was stopped. The range starts right behind it.
    pub resume: Option<Position>,
    pub keys: Keys,
    pub senders: Senders,
    /// A multiple of the original pace.
    pub speed: Option<f64>,
    pub follow: bool,
    pub split_transactions: bool,
    /// Send the whole log to its own proxy, though that holds the data.
    pub force: bool,
}

impl Options {
    /// Whether the target gets the whole dataset, and not only some writes. A base has no clients
    /// and no commands of its own to match.
    pub(super) fn is_from_base(&self) -> bool {
        self.resume.is_some() || !self.range.has_start() && self.senders.is_all()
    }

    pub(super) fn is_whole_log(&self) -> bool {
        let has_end = self.range.until_ms.is_some() || self.range.before.is_some();
        !self.range.has_start() && !has_end && self.senders.is_all() && self.keys.is_all()
    }

    /// Whether a base is sent ahead of the writes.
    pub(super) fn sends_base(&self) -> bool {
        !self.range.has_start() && self.is_from_base()
    }

    pub(super) fn chosen_effects<'a>(
        &self,
        record: Record<'a>,
    ) -> impl Iterator<Item = Effect<'a>> {
        let chosen = record.steps().filter(|logged| self.senders.has(logged));
        chosen.flat_map(|logged| logged.effects())
    }
}
