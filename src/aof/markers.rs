//! Empty files that tell the next start, or retention, what the log itself cannot.
//!
//! The serving thread only asks for them. The history's thread makes them, so that a seal is
//! there before retention next looks.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::disk;
use super::error::Error;
use super::paths::Paths;

/// A fact that must outlive the process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    /// The backend came back empty, and `--on-empty-backend` has not been carried out yet.
    Emptied,
    /// A refill has begun, so what the backend holds may be only a part of the data.
    Refilling,
    /// The open gaps stand for checks that have found nothing missing from the log so far.
    Whole,
}

impl Marker {
    pub(super) fn path(self, dir: &Paths) -> PathBuf {
        dir.root.join(match self {
            Marker::Emptied => "backend.emptied",
            Marker::Refilling => "backend.refilling",
            Marker::Whole => "log.whole",
        })
    }

    pub(super) fn find_all(dir: &Paths) -> Vec<Marker> {
        let all = [Marker::Emptied, Marker::Refilling, Marker::Whole].into_iter();
        all.filter(|marker| marker.path(dir).exists()).collect()
    }
}

#[derive(Clone, PartialEq, Eq)]
struct Change {
    path: PathBuf,
    exists: bool,
}

/// The files that are yet to be made or deleted, with one entry for each.
#[derive(Default)]
pub struct PendingMarkers(Mutex<Vec<Change>>);

impl PendingMarkers {
    fn changes(&self) -> MutexGuard<'_, Vec<Change>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set(&self, path: PathBuf, exists: bool) {
        let mut changes = self.changes();
        changes.retain(|change| change.path != path);
        changes.push(Change { path, exists });
    }

    pub fn is_empty(&self) -> bool {
        self.changes().is_empty()
    }

    pub fn has_seal(&self, dir: &Paths) -> bool {
        let is_seal = |change: &Change| change.path.starts_with(&dir.history);
        self.changes().iter().any(is_seal)
    }

    /// Carries out the changes in order. One that fails stays pending, with those behind it.
    pub fn store(&self) -> Result<(), Error> {
        let changes = self.changes().clone();
        for change in &changes {
            if change.exists {
                disk::create_dir(disk::parent(&change.path))?;
                disk::create(&change.path)?;
            } else {
                disk::remove(&change.path)?;
            }
            self.changes().retain(|pending| pending != change);
        }
        (changes.iter()).try_for_each(|change| disk::sync_parent(&change.path))
    }
}
