//! What a reader yields. All of it borrows from the reader's buffer.

use super::note::Note;
use super::parse::{EffectIndex, Parser, StepIndex};
use crate::aof::record::{Position, Step, Unit};
use crate::resp::{self, Args};

/// The next thing in a file.
pub enum Entry<'a> {
    Record(Record<'a>),
    Mark(Mark),
}

/// A note in the stream that changes no data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mark {
    pub position: Position,
    pub time_ms: i64,
    pub note: Note,
}

/// One or more steps that load together or not at all.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// Its steps share it, since the stream can be resumed only between records.
    pub position: Position,
    /// `None` in a file that Redis wrote without timestamps; with them, whole seconds.
    pub time_ms: Option<i64>,
    pub unit: Unit,
    pub(super) bytes: &'a [u8],
    pub(super) parser: &'a Parser,
}

/// A step as it was logged. It has at least one effect. In a base, and in a file that Redis
/// wrote, each command is a write of its own with no client.
#[derive(Clone, Copy)]
pub struct LoggedStep<'a> {
    pub step: Step<'a>,
    bytes: &'a [u8],
    effects: &'a [EffectIndex],
}

/// A command to run in a database. Never `SELECT`, `MULTI` or `EXEC`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Effect<'a> {
    pub db: u32,
    /// Valid RESP, with at least one argument.
    pub frame: &'a [u8],
}

impl<'a> Effect<'a> {
    /// The command's name and arguments.
    #[inline]
    pub fn args(self) -> Args<'a> {
        resp::split(self.frame)
    }
}

fn effects<'a>(
    bytes: &'a [u8],
    indexes: &'a [EffectIndex],
) -> impl ExactSizeIterator<Item = Effect<'a>> + Clone {
    indexes.iter().map(|index| Effect {
        db: index.db,
        frame: &bytes[index.frame.clone()],
    })
}

impl<'a> Record<'a> {
    /// The effects of all steps, in order.
    pub fn effects(self) -> impl ExactSizeIterator<Item = Effect<'a>> + Clone {
        effects(self.bytes, &self.parser.effects)
    }

    pub fn steps(self) -> impl ExactSizeIterator<Item = LoggedStep<'a>> + Clone {
        self.parser.steps.iter().map(move |index| self.step(index))
    }

    fn step(self, index: &'a StepIndex) -> LoggedStep<'a> {
        let script = |at: usize| self.bytes.get(at..)?.first_chunk();
        LoggedStep {
            step: Step {
                cause: index.cause,
                client: index.slot.and_then(|slot| self.parser.client(slot)),
                command: &self.parser.names[index.command.clone()],
                script: index.script_at.and_then(script),
            },
            bytes: self.bytes,
            effects: &self.parser.effects[index.effects.clone()],
        }
    }
}

impl<'a> LoggedStep<'a> {
    pub fn effects(self) -> impl ExactSizeIterator<Item = Effect<'a>> + Clone {
        effects(self.bytes, self.effects)
    }
}
