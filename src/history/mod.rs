//! What the log is for: audit, replay, restore, verify and check.
//!
//! Each takes a log of ours or one that Redis wrote, takes no lock, and is safe beside a live
//! proxy. Each returns data, and tells the caller's [`Sink`] of warnings and progress on the way.
//! Nothing here prints, asks or handles a signal.

pub mod advice;
pub mod audit;
mod base;
pub mod check;
mod dataset;
mod error;
mod filter;
mod gaps;
mod listing;
mod loader;
mod range;
mod rdb;
pub mod replay;
pub mod restore;
mod runtime;
mod send;
mod sink;
mod stream;
pub mod text;
pub mod time;
pub mod verify;

pub use error::Error;
pub use filter::{EntryType, Keys, Pattern, Senders};
pub use range::{Range, is_no_boundary};
pub use sink::{Report, Sink, Task};
pub use stream::{Halt, POLL_INTERVAL};
