//! Which files a log has, history included. Takes no lock, and is safe beside a live proxy.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::disk;
use super::error::{During, Error};
use super::format::{Header, Part};
use super::manifest::Manifest;
use super::packed::packing;
use super::paths::{self, LOG_DIR, Paths};
use super::reader::{Reader, is_rdb};
use super::record::{Hole, Position};

/// One file, as it was when it was listed.
#[derive(Debug, Clone)]
pub struct LogFile {
    pub path: PathBuf,
    pub part: Part,
    /// For an incremental file, the `file` of its positions.
    pub seq: u64,
    pub size: u64,
    /// `None` if Redis wrote the file, if it is still empty, or if reading it will fail.
    pub header: Option<Header>,
    /// It starts in RDB form. Commands may follow: see [`Reader::new`].
    pub is_rdb: bool,
    /// Where a rewrite may have moved it since.
    retired_path: Option<PathBuf>,
}

/// A base and the incremental files that follow it. It restores without any other.
#[derive(Debug, Clone, Default)]
pub struct Generation {
    /// Lacking in some logs that Redis wrote, and where it has been deleted.
    pub base: Option<LogFile>,
    pub incrs: Vec<LogFile>,
    /// The restore points in it. Retention keeps a generation that has one.
    pub seals: Vec<Position>,
    /// Writes from this time until the next generation, or until now, are in no file. The files
    /// of this generation may not say so, as they could not be written.
    pub hole: Option<Hole>,
    /// The generations between this one and the next were dropped, so this one tells nothing
    /// about the time after its last record.
    pub is_followed_by_dropped: bool,
    /// The first incremental file, if only the base is there.
    pub missing_incr: Option<PathBuf>,
}

/// A log's generations.
#[derive(Debug, Clone)]
pub struct Layout {
    /// Oldest first, and never empty. The last is the one in force.
    pub generations: Vec<Generation>,
    /// `None` for a single file.
    pub manifest_path: Option<PathBuf>,
    /// The data directory, if the log is in one.
    pub(super) paths: Option<Paths>,
    pub(super) manifest: Manifest,
    /// Retired incremental files whose base is gone. [`Layout::open`] lists them as generations.
    pub(super) orphans: Vec<LogFile>,
}

impl LogFile {
    pub(super) fn inspect(
        path: PathBuf,
        part: Part,
        seq: u64,
        dir: Option<&Paths>,
    ) -> Result<Self, Error> {
        require_regular(&path)?;
        let retired_path = dir.zip(path.file_name());
        let mut found = LogFile {
            retired_path: retired_path.map(|(dir, name)| dir.history.join(name)),
            path,
            part,
            seq,
            size: 0,
            header: None,
            is_rdb: false,
        };
        let (file, path) = found.open_where_it_is()?;
        found.path = path.to_owned();
        found.size = file.metadata().during("read", &found.path)?.len();
        let mut start = Vec::new();
        let read = (&file).take(8).read_to_end(&mut start);
        read.during("read", &found.path)?;
        found.is_rdb = is_rdb(&start);
        // Damage is for whoever reads the file to report; the other files may be all they need.
        let header = Reader::new(file, &found.path, seq, 0).read_header();
        found.header = header.unwrap_or_default();
        Ok(found)
    }

    fn open_where_it_is(&self) -> Result<(File, &Path), Error> {
        let opened = File::open(&self.path).during("open", &self.path);
        if let (Err(error), Some(retired)) = (&opened, &self.retired_path)
            && error.is_not_found()
            && let Ok(file) = File::open(retired)
        {
            return Ok((file, retired));
        }
        Ok((opened?, &self.path))
    }

    /// Opens the file, also if a rewrite has retired it meanwhile.
    pub fn open(&self) -> Result<File, Error> {
        Ok(self.open_where_it_is()?.0)
    }

    /// A reader at the start of the file.
    pub fn reader(&self) -> Result<Reader, Error> {
        let (file, path) = self.open_where_it_is()?;
        Ok(Reader::new(file, path, self.seq, 0))
    }
}

impl Generation {
    /// The base, then the incremental files.
    pub fn files(&self) -> impl Iterator<Item = &LogFile> {
        self.base.iter().chain(&self.incrs)
    }

    /// The time that the base stands for. `None` if Redis wrote it.
    pub fn time_ms(&self) -> Option<i64> {
        Some(self.files().find_map(|file| file.header)?.time_ms)
    }

    /// The position that the base stands for.
    pub fn position(&self) -> Position {
        let first = self.incrs.first().or(self.base.as_ref());
        Position {
            file: first.map_or(0, |file| file.seq),
            offset: 0,
        }
    }

    pub fn size(&self) -> u64 {
        self.files().map(|file| file.size).sum()
    }

    /// Whether it is ours and has lost its base, so that it has writes to show but no dataset.
    pub fn is_baseless(&self) -> bool {
        self.base.is_none() && self.time_ms().is_some()
    }

    /// The hole that ends where it starts.
    pub fn hole_before(&self) -> Option<Hole> {
        self.files().find_map(|file| file.header?.hole)
    }

    /// Retention deletes a base first, so a base that is left alone is damage.
    pub fn missing_file(&self) -> Option<Error> {
        let cause = "the file is missing, though its base is there";
        Some(Error::manifest(self.missing_incr.as_ref()?, cause))
    }

    pub(super) fn add(&mut self, file: LogFile) {
        match file.part {
            Part::Base => self.base = Some(file),
            Part::Incr => self.incrs.push(file),
        }
    }

    pub(super) fn is_continued_by(&self, incr: &LogFile) -> bool {
        let Some(last) = self.incrs.last() else {
            let is_ours = |base: &LogFile| base.header.is_some();
            return (self.base.as_ref()).is_some_and(|base| base.seq == incr.seq || !is_ours(base));
        };
        last.seq + 1 == incr.seq && incr.header.is_none_or(|header| header.follows.is_some())
    }
}

impl Layout {
    /// Lists a data directory, an `appendonlydir`, a manifest or a single file. A single file
    /// counts as a base only if it says so itself.
    ///
    /// To follow a live log, list it again when its last file is at its end. Once a later file
    /// is listed the earlier one is final: read it to its end once more, then go on.
    pub fn open(path: &Path) -> Result<Layout, Error> {
        let is_manifest = |path: &Path| path.extension().is_some_and(|end| end == "manifest");
        if !path.metadata().during("open", path)?.is_dir() {
            return match is_manifest(path) {
                true => Layout::list(path),
                false => Layout::of_file(path),
            };
        }
        for dir in [path.join(LOG_DIR), path.to_owned()] {
            let mut names = paths::list(&dir)?;
            names
                .retain(|name| is_manifest(name.as_ref()) && !name.starts_with(paths::TEMP_PREFIX));
            match names.as_slice() {
                [] => {}
                [name] => return Layout::list(&dir.join(name)),
                _ if names.iter().any(|name| name == paths::MANIFEST) => {
                    return Layout::list(&dir.join(paths::MANIFEST));
                }
                _ => {
                    return Err(Error::unusable(
                        &dir,
                        "there are several manifests; name one",
                    ));
                }
            }
        }
        let classic = path.join("appendonly.aof");
        if classic.is_file() {
            return Layout::of_file(&classic);
        }
        let dir = Paths::new(path);
        let is_data = |name: &String| paths::parse_file_name(name).is_some();
        if paths::list(&dir.log)?.iter().any(is_data) {
            return Err(Error::manifest(&dir.manifest(), "the manifest is missing"));
        }
        let cause = "there is no log here; give a data directory, a manifest or an AOF file";
        Err(Error::unusable(path, cause))
    }

    /// The generation in force.
    pub fn current(&self) -> &Generation {
        &self.generations[self.generations.len() - 1]
    }

    /// Every incremental file, in the order of the stream.
    pub fn incrs(&self) -> impl Iterator<Item = &LogFile> {
        self.generations.iter().flat_map(|each| &each.incrs)
    }

    fn is_ours(&self) -> bool {
        self.current().time_ms().is_some()
    }

    fn of_file(path: &Path) -> Result<Layout, Error> {
        // Under the name of a log's own file, it counts as damage to that file.
        if path.extension().is_none_or(|end| end != "aof")
            && let Some(packing) = packing(path)
        {
            let cause = format!("it is {packing}; unpack it first, and give what it holds");
            return Err(Error::unusable(path, cause));
        }
        let mut file = LogFile::inspect(path.to_owned(), Part::Incr, 1, None)?;
        if let Some(header) = file.header {
            (file.part, file.seq) = (header.part, header.seq);
        }
        let mut only = Generation::default();
        only.add(file);
        Ok(Layout {
            generations: vec![only],
            manifest_path: None,
            paths: None,
            manifest: Manifest::default(),
            orphans: Vec::new(),
        })
    }

    /// As the proxy sees it: a retired generation counts only with its base.
    pub(super) fn of_manifest(manifest_path: &Path) -> Result<Layout, Error> {
        let mut layout = Layout::list(manifest_path)?;
        let retired = ..layout.generations.len() - 1;
        let baseless = (layout.generations).extract_if(retired, |each| each.base.is_none());
        layout.orphans = baseless.flat_map(|each| each.incrs).collect();
        Ok(layout)
    }

    fn list(manifest_path: &Path) -> Result<Layout, Error> {
        require_regular(manifest_path)?;
        let dir = data_directory(manifest_path);
        let manifest = Manifest::read(manifest_path)?;
        let mut current = Generation::default();
        for (part, listed) in manifest.files() {
            let path = manifest_path.with_file_name(&listed.name);
            match LogFile::inspect(path, part, listed.seq, dir.as_ref()) {
                Ok(file) => current.add(file),
                Err(error) if !error.is_not_found() => return Err(error),
                // A rewrite has replaced the manifest, and its files are deleted already.
                Err(_) if Manifest::read(manifest_path)? != manifest => {
                    return Layout::list(manifest_path);
                }
                Err(_) => {
                    let cause = format!("the manifest lists {}, which is missing", listed.name);
                    return Err(Error::manifest(manifest_path, cause));
                }
            }
        }
        let mut layout = Layout {
            generations: vec![current],
            manifest_path: Some(manifest_path.to_owned()),
            paths: dir.clone(),
            manifest,
            orphans: Vec::new(),
        };
        if let Some(dir) = dir.filter(|dir| dir.history.is_dir() || layout.is_ours()) {
            layout.add_history(&dir)?;
        }
        Ok(layout)
    }
}

/// A pipe has no size and cannot be read twice, and opening one may never return.
fn require_regular(path: &Path) -> Result<(), Error> {
    let cause = "this is not a regular file; save a pipe's data to a file first";
    match path.metadata() {
        Ok(facts) if !facts.is_file() => Err(Error::unusable(path, cause)),
        _ => Ok(()),
    }
}

/// The data directory around a manifest, if it is in an `appendonlydir`.
fn data_directory(manifest_path: &Path) -> Option<Paths> {
    let around = |manifest_path: &Path| {
        let log = manifest_path
            .parent()
            .filter(|dir| dir.ends_with(LOG_DIR))?;
        Some(Paths::new(disk::parent(log)))
    };
    around(manifest_path).or_else(|| around(&manifest_path.canonicalize().ok()?))
}
