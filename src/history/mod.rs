//! What the log is for: audit, replay, restore, verify and check.
//!
//! Each takes a log of ours or one that Redis wrote, takes no lock, and is safe beside a live
//! proxy. Results go to standard output; notes, warnings and progress to standard error.

pub mod advice;
pub mod audit;
mod base;
pub mod check;
mod console;
mod dataset;
mod filter;
mod gaps;
mod listing;
mod loader;
mod range;
mod rdb;
pub mod replay;
pub mod restore;
mod send;
mod stream;
pub mod text;
pub mod time;
pub mod verify;

use std::io;
use std::path::Path;

pub use console::{end_progress, say};
pub use filter::{EntryType, Keys, Senders};
pub use range::{Range, is_no_boundary};

use crate::{aof, backend};

/// How a run that came to its end turned out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Fine,
    /// It found differences or damage, or the target refused commands. It has said which.
    Faults,
}

/// Each is one line that names the file or the server.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Log(#[from] aof::Error),
    #[error(transparent)]
    Backend(#[from] backend::Error),
    #[error("{0}")]
    Failed(String),
    #[error("cannot write the output: {0}")]
    Output(io::Error),
}

impl Error {
    /// Whoever read the output has seen enough.
    pub fn is_closed_pipe(&self) -> bool {
        matches!(self, Error::Output(error) if error.kind() == io::ErrorKind::BrokenPipe)
    }

    fn damage(path: &Path, offset: u64, cause: impl ToString) -> Error {
        let (path, cause) = (path.to_owned(), cause.to_string());
        Error::Log(aof::Error::Damage {
            path,
            offset,
            cause,
        })
    }

    fn io(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Error {
        move |source| {
            let path = path.to_owned();
            Error::Log(aof::Error::Io {
                action,
                path,
                source,
            })
        }
    }
}

fn runtime() -> Result<tokio::runtime::Runtime, Error> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.map_err(|error| Error::Failed(format!("cannot start the event loop: {error}")))
}
