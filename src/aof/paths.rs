//! The names of everything in a data directory.

use std::fs;
use std::path::{Path, PathBuf};

use super::error::{During, Error};
use super::format::Part;
use super::record::{Gap, Hole, Position};

pub const LOG_DIR: &str = "appendonlydir";
pub const HISTORY_DIR: &str = "history";
pub const MANIFEST: &str = "appendonly.aof.manifest";
pub const TEMP_PREFIX: &str = "temp-";

/// A data directory.
#[derive(Debug, Clone)]
pub struct Paths {
    pub root: PathBuf,
    pub log: PathBuf,
    pub history: PathBuf,
}

impl Paths {
    pub fn new(root: &Path) -> Paths {
        Paths {
            root: root.to_owned(),
            log: root.join(LOG_DIR),
            history: root.join(HISTORY_DIR),
        }
    }

    /// The data directory that `dir` is, or is the `appendonlydir` of.
    pub fn around(dir: &Path) -> Paths {
        match dir.parent().filter(|_| dir.ends_with(LOG_DIR)) {
            Some(root) if root.as_os_str().is_empty() => Paths::new(".".as_ref()),
            root => Paths::new(root.unwrap_or(dir)),
        }
    }

    pub fn manifest(&self) -> PathBuf {
        self.log.join(MANIFEST)
    }

    pub fn file(&self, part: Part, seq: u64) -> PathBuf {
        self.log.join(file_name(part, seq))
    }

    pub fn lock(&self) -> PathBuf {
        self.root.join("lock")
    }

    pub fn set_aside(&self) -> PathBuf {
        self.root.join("set-aside")
    }

    /// An empty file, since it has to be made on a full disk.
    pub fn hole_marker(&self, hole: Hole) -> PathBuf {
        let name = format!("gap.{}.{}", hole.gap.as_str(), hole.since_ms);
        self.root.join(name)
    }

    /// The holes that have a marker, earliest first.
    pub fn marked_holes(&self) -> Result<Vec<Hole>, Error> {
        let parse = |name: &String| {
            let (gap, since_ms) = name.strip_prefix("gap.")?.split_once('.')?;
            let (gap, since_ms) = (Gap::from_word(gap.as_bytes())?, since_ms.parse().ok()?);
            Some(Hole { gap, since_ms })
        };
        let mut holes: Vec<Hole> = list(&self.root)?.iter().filter_map(parse).collect();
        holes.sort_by_key(|hole| hole.since_ms);
        Ok(holes)
    }

    pub fn seal_marker(&self, position: Position) -> PathBuf {
        let name = format!("sealed.{}.{}", position.file, position.offset);
        self.history.join(name)
    }

    /// Tells a file's size once the next file, whose header did, is dropped.
    pub fn end_marker(&self, end: Position) -> PathBuf {
        self.history
            .join(format!("end.{}.{}", end.file, end.offset))
    }
}

pub fn parse_seal_marker(name: &str) -> Option<Position> {
    parse_marker(name, "sealed.")
}

pub fn parse_end_marker(name: &str) -> Option<Position> {
    parse_marker(name, "end.")
}

fn parse_marker(name: &str, prefix: &str) -> Option<Position> {
    name.strip_prefix(prefix)?
        .replacen('.', ":", 1)
        .parse()
        .ok()
}

pub fn file_name(part: Part, seq: u64) -> String {
    format!("appendonly.aof.{seq}.{}.aof", part.as_str())
}

/// Accepts only what [`file_name`] gives.
pub fn parse_file_name(name: &str) -> Option<(u64, Part)> {
    let (seq, _) = name.strip_prefix("appendonly.aof.")?.split_once('.')?;
    let seq = u64::try_from(seq.parse::<i64>().ok()?).ok()?;
    let mut parts = [Part::Base, Part::Incr].into_iter();
    Some((seq, parts.find(|&part| file_name(part, seq) == name)?))
}

/// The name that a file has until it is complete.
pub fn temp(path: &Path) -> PathBuf {
    let mut name = std::ffi::OsString::from(TEMP_PREFIX);
    name.push(path.file_name().unwrap_or_default());
    path.with_file_name(name)
}

/// The names in a directory; none if it does not exist.
pub fn list(dir: &Path) -> Result<Vec<String>, Error> {
    let entries = match fs::read_dir(dir).during("list", dir) {
        Err(error) if error.is_not_found() => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut names = Vec::new();
    for entry in entries {
        names.extend(entry.during("list", dir)?.file_name().into_string());
    }
    names.sort();
    Ok(names)
}
