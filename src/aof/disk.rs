//! File operations that keep data private, and whose errors name the file.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use super::error::{During, Error};
use super::paths::Paths;

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

/// Creates a file, or empties it.
pub fn create(path: &Path) -> Result<File, Error> {
    let opened = private().create(true).truncate(true).open(path);
    opened.during("create", path)
}

pub fn open_to_write(path: &Path) -> Result<File, Error> {
    private().open(path).during("open", path)
}

/// Creates a directory, durably, unless it exists.
pub fn create_dir(path: &Path) -> Result<(), Error> {
    if path.is_dir() {
        return Ok(());
    }
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.during("create", path)?;
    sync_parent(path)
}

pub fn sync_dir(dir: &Path) -> Result<(), Error> {
    let synced = File::open(dir).and_then(|dir| dir.sync_all());
    synced.during("fsync", dir)
}

/// The directory that holds `path`.
pub fn parent(path: &Path) -> &Path {
    let parent = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    parent.unwrap_or(".".as_ref())
}

/// Makes the name of `path` survive a power loss.
pub fn sync_parent(path: &Path) -> Result<(), Error> {
    sync_dir(parent(path))
}

pub fn rename(from: &Path, to: &Path) -> Result<(), Error> {
    fs::rename(from, to).during("rename", from)
}

/// Deletes a file if it exists.
pub fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path).during("delete", path) {
        Err(error) if error.is_not_found() => Ok(()),
        removed => removed,
    }
}

/// Takes the data directory for as long as the returned file is open.
pub fn lock(dir: &Paths) -> Result<File, Error> {
    let path = dir.lock();
    let file = private().create(true).open(&path).during("open", &path)?;
    // A killed proxy's child, or a passing `is_locked`, may hold it for a moment.
    for _ in 0..50 {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error).during("lock", &path),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
    let cause = "another aofmirror is using this data directory; stop it first";
    Err(Error::unusable(&dir.root, cause))
}

/// Whether a proxy is running on the data directory.
pub fn is_locked(dir: &Paths) -> bool {
    let is_held = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
    File::open(dir.lock()).is_ok_and(is_held)
}
