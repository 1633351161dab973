//! The append-only log: its format, writer, reader, recovery and rewrite.
//!
//! To read one, list it with [`Layout`] and take a [`Reader`] from each [`LogFile`].
//! docs/log-format.md specifies the files, and docs/durability.md what happens on each fault.

mod error;
mod format;
mod layout;
mod manifest;
mod paths;
mod reader;
mod record;

pub use error::Error;
pub use format::{Header, Part};
pub use layout::{Generation, Layout, LogFile};
pub use reader::{Effect, Entry, LoggedStep, Mark, Note, Reader, Record, Torn, TornKind};
pub use record::{Cause, Client, Gap, Hole, Position, Reason, Step, Unit};
