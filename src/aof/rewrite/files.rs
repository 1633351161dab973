//! The file operations of a rewrite. A crash between any two leaves a log that loads.

use std::path::PathBuf;

use crate::aof::disk;
use crate::aof::error::Error;
use crate::aof::format::Part;
use crate::aof::manifest::{Listed, Manifest};
use crate::aof::paths::{self, Paths};
use crate::aof::writer::{IncrFile, Rotation};

/// The files that one rewrite makes.
#[derive(Clone, Copy)]
pub struct Plan {
    pub seq: u64,
    /// The old log has a hole, so the new incremental file may not be listed behind it. It keeps
    /// a temporary name until its base is done.
    pub is_detached: bool,
}

impl Plan {
    pub fn temp_base(self, dir: &Paths) -> PathBuf {
        paths::temp(&dir.file(Part::Base, self.seq))
    }

    fn incr(self, dir: &Paths) -> PathBuf {
        let path = dir.file(Part::Incr, self.seq);
        match self.is_detached {
            true => paths::temp(&path),
            false => path,
        }
    }

    /// Does all that can be done before the cut, so that writers wait for little at it. This
    /// also finds a full disk before a fork is spent on it.
    pub fn prepare(
        mut self,
        dir: &Paths,
        mut manifest: Manifest,
    ) -> (Plan, Result<Rotation, Error>) {
        // A manifest whose change was reported as failed may list these all the same.
        while self.is_detached && dir.file(Part::Incr, self.seq).exists() {
            self.seq += 1;
        }
        manifest.incrs.push(Listed::new(Part::Incr, self.seq));
        let prepared = disk::create(&self.incr(dir)).and_then(|file| {
            manifest.stage(&dir.manifest())?;
            let (path, seq) = (dir.file(Part::Incr, self.seq), self.seq);
            Ok(Rotation {
                next: IncrFile { file, path, seq },
                manifest,
                is_staged: true,
            })
        });
        (self, prepared)
    }

    /// Removes what a failed rewrite leaves. After the cut, the stream needs its new file.
    pub fn discard(self, dir: &Paths, is_cut: bool) {
        let _ = disk::remove(&self.temp_base(dir));
        if self.is_detached || !is_cut {
            let _ = disk::remove(&self.incr(dir));
            let _ = disk::remove(&paths::temp(&dir.manifest()));
        }
    }

    /// Puts the new generation in force.
    pub fn commit(self, dir: &Paths, manifest: &Manifest) -> Result<(), Error> {
        let (base, incr) = (
            dir.file(Part::Base, self.seq),
            dir.file(Part::Incr, self.seq),
        );
        let stage = || {
            disk::rename(&self.temp_base(dir), &base)?;
            if self.is_detached {
                disk::rename(&self.incr(dir), &incr)?;
            }
            manifest.stage(&dir.manifest())
        };
        if let Err(error) = stage() {
            let _ = disk::remove(&base);
            if self.is_detached {
                let _ = disk::remove(&incr);
            }
            let _ = disk::remove(&paths::temp(&dir.manifest()));
            return Err(error);
        }
        // If this fails, either manifest may be in force, so the files of both stay.
        Manifest::publish(&dir.manifest())
    }
}

/// Moves the files before number `seq` to the history.
pub fn retire(dir: &Paths, seq: u64) -> Result<(), Error> {
    let mut names = paths::list(&dir.log)?;
    names.retain(|name| paths::parse_file_name(name).is_some_and(|(own, _)| own < seq));
    if names.is_empty() {
        return Ok(());
    }
    disk::create_dir(&dir.history)?;
    for name in names {
        disk::rename(&dir.log.join(&name), &dir.history.join(&name))?;
    }
    disk::sync_dir(&dir.history)?;
    disk::sync_dir(&dir.log)
}
