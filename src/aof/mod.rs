//! The append-only log: its format, writer, reader, recovery and rewrite.
//!
//! The proxy writes through [`Log`]. To read a log, list it with [`Layout`] and take a [`Reader`]
//! from each [`LogFile`]; [`check`] and [`fix`] judge and mend it as a start would.
//! docs/log-format.md specifies the files, and docs/durability.md what happens on each fault.

mod base;
mod disk;
mod encoder;
mod ending;
mod error;
mod fork;
mod format;
#[cfg(fuzzing)]
pub mod fuzzing;
mod gaps;
mod layout;
mod log;
mod manifest;
mod markers;
mod packed;
mod paths;
mod reader;
mod record;
mod recovery;
mod retention;
mod rewrite;
mod status;
mod survey;
#[cfg(test)]
mod tests;
mod worker;
mod writer;

pub use base::{Dump, create};
pub use ending::Ending;
pub use error::Error;
pub use layout::{Generation, Layout, LogFile};
pub use log::Log;
pub use markers::Marker;
pub use packed::{packing, unread_files};
pub use reader::{Effect, Entry, LoggedStep, Note, Reader, Record};
pub use record::{Cause, Client, Gap, Position, Reason, Step, Unit};
pub use recovery::{Checked, Owner, Problem, check, fix};
pub use rewrite::RewriteRequest;
pub use survey::Home;
pub use writer::WriteJob;
