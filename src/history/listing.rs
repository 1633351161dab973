//! Lists a log for reading, also when its manifest is of no use.

use std::path::Path;

use super::error::Error;
use super::sink::Sink;
use crate::aof::{self, Layout};

/// Only the manifest tells of new files, so a follower cannot do without it.
pub fn open(path: &Path, follow: bool, sink: &Sink) -> Result<Layout, Error> {
    if follow {
        return Ok(Layout::open(path)?);
    }
    let (layout, cause) = Layout::salvage(path)?;
    if let Some(cause) = cause {
        warn_of_salvage(path, &cause, sink);
    }
    Ok(layout)
}

/// For a second look at a log that has been opened, and warned of, before.
pub fn reopen(path: &Path) -> Result<Layout, Error> {
    Ok(Layout::salvage(path)?.0)
}

pub fn warn_of_salvage(path: &Path, cause: &aof::Error, sink: &Sink) {
    let cause = match cause.is_damage() {
        true => cause.to_string(),
        false => format!("{} has no manifest", path.display()),
    };
    sink.warn(format_args!(
        "{cause}; going by the names and headers of the files, so the newest writes may be missing"
    ));
}
