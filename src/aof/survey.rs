//! Tells generations from file names and headers: those in the history, and all of them when the
//! manifest is of no use.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::disk;
use super::error::Error;
use super::format::Part;
use super::layout::{Generation, Layout, LogFile};
use super::manifest::Manifest;
use super::paths::{self, Paths};
use super::record::{Hole, Position};
use super::recovery::check_listing;

impl Layout {
    /// [`Layout::open`], or else what the files of ours that are there make up, together with why
    /// it came to that. Such a layout may lack the newest writes, and is only for reading.
    pub fn salvage(path: &Path) -> Result<(Layout, Option<Error>), Error> {
        let error = match Layout::open(path).and_then(|it| check_listing(&it).map(|()| it)) {
            Ok(layout) => return Ok((layout, None)),
            Err(error @ Error::Manifest { .. }) => error,
            Err(error @ Error::Unusable { .. }) if path.is_dir() => error,
            Err(error) => return Err(error),
        };
        let given = if path.is_dir() {
            path
        } else {
            disk::parent(path)
        };
        let dir = Paths::around(given);
        let mut generations = find(&[given, &dir.log, &dir.history], &dir, None)?;
        if generations.iter().all(|each| each.time_ms().is_none()) {
            return Err(error);
        }
        link(&mut generations, dir.marked_holes()?.first().copied());
        let layout = Layout {
            generations,
            manifest_path: None,
            paths: None,
            manifest: Manifest::default(),
            orphans: Vec::new(),
        };
        Ok((layout, Some(error)))
    }

    pub(super) fn add_history(&mut self, dir: &Paths) -> Result<(), Error> {
        let in_force = self.current().files().map(|file| file.seq).min();
        // Files move from the first directory to the second, so this order misses none.
        let retired = find(&[&dir.log, &dir.history], dir, in_force)?;
        self.generations.splice(..0, retired);
        link(&mut self.generations, dir.marked_holes()?.first().copied());
        let names = paths::list(&dir.history)?;
        let mut seals: Vec<Position> = names
            .iter()
            .filter_map(|name| paths::parse_seal_marker(name))
            .collect();
        seals.sort();
        for each in &mut self.generations {
            let holds = |seal: &&Position| each.incrs.iter().any(|incr| incr.seq == seal.file);
            each.seals = seals.iter().filter(holds).copied().collect();
        }
        Ok(())
    }
}

/// The generations that the files in `places` make up, leaving out those from number `below` on.
fn find(places: &[&Path], dir: &Paths, below: Option<u64>) -> Result<Vec<Generation>, Error> {
    let mut found = BTreeMap::new();
    for place in places {
        for name in paths::list(place)? {
            let is_wanted = |(seq, _): &(u64, Part)| below.is_none_or(|below| *seq < below);
            if let Some(key) = paths::parse_file_name(&name).filter(is_wanted) {
                found.entry(key).or_insert_with(|| place.join(name));
            }
        }
    }
    let mut all: Vec<Generation> = Vec::new();
    for ((seq, part), path) in found {
        let file = match LogFile::inspect(path, part, seq, Some(dir)) {
            Err(error) if error.is_not_found() => continue,
            file => file?,
        };
        match all.last_mut() {
            Some(last) if part == Part::Incr && last.is_continued_by(&file) => last.add(file),
            _ => {
                let mut next = Generation::default();
                next.add(file);
                all.push(next);
            }
        }
    }
    all.retain_mut(|each| match &each.base {
        Some(base) if base.header.is_some() && each.incrs.is_empty() => {
            let name = paths::file_name(Part::Incr, base.seq);
            each.missing_incr = Some(base.path.with_file_name(name));
            // Retention deletes the base first, and may have done so since it was listed.
            base.open().is_ok()
        }
        _ => true,
    });
    Ok(all)
}

/// Notes what lies between each generation and the next. `marked` is the hole after the last.
fn link(generations: &mut [Generation], marked: Option<Hole>) {
    let mut next = (None, marked);
    for each in generations.iter_mut().rev() {
        let last = each.incrs.last().map(|incr| incr.seq + 1);
        each.is_followed_by_dropped = next.0.is_some() && next.0 != last;
        each.hole = next.1.filter(|_| !each.is_followed_by_dropped);
        next = (Some(each.position().file), each.hole_before());
    }
}

/// A data directory that a proxy has run on.
pub struct Home(Paths);

impl Home {
    /// The one at exactly this path.
    pub fn at(root: &Path) -> Option<Home> {
        let dir = Paths::new(root);
        let has_log = dir.log.is_dir() || dir.history.is_dir();
        (has_log && dir.lock().is_file()).then_some(Home(dir))
    }

    /// The one whose log `path` names, or names a part of.
    pub fn of_log(path: &Path) -> Option<Home> {
        let path: PathBuf = path.canonicalize().ok()?;
        let holds = |home: &Home| {
            path == home.0.root
                || path.starts_with(&home.0.log)
                || path.starts_with(&home.0.history)
        };
        path.ancestors().filter_map(Home::at).find(holds)
    }

    pub fn root(&self) -> &Path {
        &self.0.root
    }

    /// Whether a proxy is running on it.
    pub fn is_live(&self) -> bool {
        disk::is_locked(&self.0)
    }

    /// What its proxy gives as `aof_directory_id` in `MIRROR INFO`.
    pub fn id(&self) -> Option<String> {
        self.0.lock().metadata().ok().as_ref().map(directory_id)
    }
}

/// From the lock file, which is never written. It is the same under any mount, and not for a copy.
pub(super) fn directory_id(lock: &Metadata) -> String {
    format!(
        "{:x}-{:x}-{:x}",
        lock.ino(),
        lock.mtime(),
        lock.mtime_nsec()
    )
}
