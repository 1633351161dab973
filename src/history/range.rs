//! Where in the stream a command starts and stops.

use std::path::Path;

use super::error::Error;
use super::sink::Sink;
use super::{base, listing};
use crate::aof::{Entry, Layout, LogFile, Position};

/// A stretch of the stream. Times and `from` are inclusive.
#[derive(Debug, Clone, Copy, Default)]
pub struct Range {
    pub since_ms: Option<i64>,
    pub from: Option<Position>,
    pub until_ms: Option<i64>,
    pub before: Option<Position>,
}

impl Range {
    pub fn check(&self, layout: &Layout) -> Result<(), Error> {
        let mut positions = self.from.into_iter().chain(self.before);
        positions.try_for_each(|position| check_position(layout, position))
    }

    pub fn has_start(&self) -> bool {
        self.since_ms.is_some() || self.from.is_some()
    }

    /// `None` sorts first, so what has no time counts as earlier than all that has.
    #[inline]
    pub fn has_begun(&self, position: Position, time_ms: Option<i64>) -> bool {
        Some(position) >= self.from && time_ms >= self.since_ms
    }

    #[inline]
    pub fn is_over(&self, position: Position, time_ms: Option<i64>) -> bool {
        self.before.is_some_and(|before| position >= before)
            || self.until_ms.is_some_and(|until| time_ms > Some(until))
    }
}

/// A position that is mistyped, from another log, or dropped by retention must not pass for another.
fn check_position(layout: &Layout, position: Position) -> Result<(), Error> {
    // `--after` the very end starts one byte beyond it.
    let holds = |file: &LogFile| file.seq == position.file && position.offset <= file.size + 1;
    if layout.incrs().any(holds) {
        return Ok(());
    }
    let first = layout.generations[0].position();
    let last = layout.incrs().last().map(|file| Position {
        file: file.seq,
        offset: file.size,
    });
    Err(Error::Failed(format!(
        "position {position} is not in this log, which runs from {first} to {}; take one from `aofmirror audit`",
        last.unwrap_or(first),
    )))
}

/// Whether the log can be read, and no entry in it starts at this position.
pub fn is_no_boundary(path: &Path, position: Position) -> bool {
    let checked = listing::reopen(path).and_then(|layout| check_boundary(&layout, position));
    matches!(checked, Err(Error::Failed(_)))
}

/// Fails for a position inside a record, which would pass for the one behind that record.
pub fn check_boundary(layout: &Layout, position: Position) -> Result<(), Error> {
    check_position(layout, position)?;
    let file = layout.incrs().find(|file| file.seq == position.file);
    let Some(file) = file.filter(|_| position.offset > 0) else {
        return Ok(());
    };
    let (mut reader, _) = base::open(file, &Sink::silent(), &mut |_, _| Ok(()))?;
    while reader.offset() < position.offset {
        let start = match reader.next()? {
            Some(Entry::Record(record)) => record.position,
            Some(Entry::Mark(mark)) => mark.position,
            None => break,
        };
        if start == position {
            return Ok(());
        }
    }
    if reader.offset() == position.offset {
        return Ok(());
    }
    Err(Error::Failed(format!(
        "no write starts at position {position}; take one from `aofmirror audit`"
    )))
}
