//! What can go wrong with a log's files.

use std::io;
use std::path::{Path, PathBuf};

use super::format::VERSION;

/// Each is one line that names the file.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {}: {source}", path.display())]
    Io {
        action: &'static str,
        path: PathBuf,
        source: io::Error,
    },
    /// Everything before `offset` is sound.
    #[error("{} is damaged at offset {offset}: {cause}", path.display())]
    Damage {
        path: PathBuf,
        offset: u64,
        cause: String,
    },
    /// The manifest is unreadable, or does not agree with the files.
    #[error("{}: {cause}", path.display())]
    Manifest { path: PathBuf, cause: String },
    #[error(
        "{} is in log format version {version}, and this release reads version {VERSION}; \
         use a newer aofmirror", path.display()
    )]
    NewerFormat { path: PathBuf, version: u64 },
    /// Nothing is damaged, but this cannot be done here.
    #[error("{}: {cause}", path.display())]
    Unusable { path: PathBuf, cause: String },
    #[error("{error}; {advice}")]
    Advised { error: Box<Error>, advice: String },
    #[error("loading the log was interrupted")]
    Cancelled,
}

impl Error {
    /// Whether the files are at fault, rather than the attempt to use them.
    pub fn is_damage(&self) -> bool {
        match self {
            Error::Damage { .. } | Error::Manifest { .. } => true,
            Error::Advised { error, .. } => error.is_damage(),
            _ => false,
        }
    }

    pub(super) fn damage(path: &Path, offset: u64, cause: impl Into<String>) -> Error {
        let (path, cause) = (path.to_owned(), cause.into());
        Error::Damage {
            path,
            offset,
            cause,
        }
    }

    pub(super) fn manifest(path: &Path, cause: impl Into<String>) -> Error {
        let (path, cause) = (path.to_owned(), cause.into());
        Error::Manifest { path, cause }
    }

    pub(super) fn unusable(path: &Path, cause: impl Into<String>) -> Error {
        let (path, cause) = (path.to_owned(), cause.into());
        Error::Unusable { path, cause }
    }

    pub(super) fn is_not_found(&self) -> bool {
        matches!(self, Error::Io { source, .. } if source.kind() == io::ErrorKind::NotFound)
    }
}

/// Adds the action and the file to an I/O error.
pub(super) trait During<T> {
    fn during(self, action: &'static str, path: &Path) -> Result<T, Error>;
}

impl<T> During<T> for io::Result<T> {
    fn during(self, action: &'static str, path: &Path) -> Result<T, Error> {
        self.map_err(|source| Error::Io {
            action,
            path: path.to_owned(),
            source,
        })
    }
}
