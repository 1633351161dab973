//! Keeps a log its owner's when someone else, usually root, mends or replaces it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use nix::libc::O_NOFOLLOW;

use crate::aof::error::{During, Error};

/// The owner, group and mode of a file or directory.
pub struct Owner(Metadata);

impl Owner {
    pub fn of(path: &Path) -> Result<Owner, Error> {
        path.metadata().map(Owner).during("read", path)
    }

    /// Gives them to something that has just been created.
    pub fn claim(&self, path: &Path) -> Result<(), Error> {
        let claim = || {
            // Whoever owns the directory could have put a link in its place.
            let mut options = File::options();
            let file = options.read(true).custom_flags(O_NOFOLLOW).open(path)?;
            let (uid, gid) = (Some(self.0.uid()), Some(self.0.gid()));
            let owned = fchown(&file, uid, gid).or_else(|_| fchown(&file, None, gid));
            // Only root can give a file away, and some file systems have no owners or modes.
            for outcome in [owned, file.set_permissions(self.0.permissions())] {
                use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
                match outcome.as_ref().map_err(io::Error::kind) {
                    Err(PermissionDenied | Unsupported | InvalidInput) => {}
                    _ => outcome?,
                }
            }
            io::Result::Ok(())
        };
        claim().during("set the owner of", path)
    }
}
