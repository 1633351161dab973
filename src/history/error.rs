//! What stops work on a log.

use std::io;
use std::path::Path;

use crate::{aof, backend};

/// Each is one line that names the file or the server.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Log(#[from] aof::Error),
    #[error(transparent)]
    Backend(#[from] backend::Error),
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub(super) fn damage(path: &Path, offset: u64, cause: impl ToString) -> Error {
        let (path, cause) = (path.to_owned(), cause.to_string());
        Error::Log(aof::Error::Damage {
            path,
            offset,
            cause,
        })
    }

    pub(super) fn io(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Error {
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
