//! What to restore, and where to.

use std::path::PathBuf;

use crate::backend::Target;
use crate::history::filter::Keys;
use crate::history::range::Range;

pub enum Destination {
    Directory(PathBuf),
    File(PathBuf),
    Server(Target),
}

/// What to do where something exists already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Keep,
    Replace,
}

pub struct Options {
    pub range: Range,
    pub keys: Keys,
    pub shift_ttl: bool,
    pub existing: Existing,
    pub dry_run: bool,
}

impl std::fmt::Display for Destination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Destination::Directory(path) | Destination::File(path) => path.display().fmt(f),
            Destination::Server(target) => target.fmt(f),
        }
    }
}
