//! Redis 7's list of the files that make up a log.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use super::error::{During, Error};
use super::format::{Part, parse_u64};
use super::{disk, paths};
use crate::resp::{self, is};

const MAX_BYTES: u64 = 16 << 20;

/// A file that the manifest names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listed {
    pub name: String,
    pub seq: u64,
}

impl Listed {
    pub fn new(part: Part, seq: u64) -> Listed {
        let name = paths::file_name(part, seq);
        Listed { name, seq }
    }
}

/// The files in force. Entries of type `h`, which Redis is about to delete, are left out.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Listed>,
    pub incrs: Vec<Listed>,
    /// The log's size after its last rewrite, in a field that Redis skips.
    pub baseline_bytes: Option<u64>,
}

impl Manifest {
    /// The manifest of a generation that has just begun.
    pub fn generation(seq: u64, baseline_bytes: u64) -> Manifest {
        Manifest {
            base: Some(Listed::new(Part::Base, seq)),
            incrs: vec![Listed::new(Part::Incr, seq)],
            baseline_bytes: Some(baseline_bytes),
        }
    }

    pub fn read(path: &Path) -> Result<Manifest, Error> {
        let mut text = Vec::new();
        let file = File::open(path).during("open", path)?;
        let read = file.take(MAX_BYTES + 1).read_to_end(&mut text);
        if read.during("read", path)? as u64 > MAX_BYTES {
            return Err(Error::manifest(path, "this is too large for a manifest"));
        }
        Manifest::parse(&text).map_err(|cause| Error::manifest(path, cause))
    }

    /// Replaces the manifest at `path`, durably and in one step.
    pub fn store(&self, path: &Path) -> Result<(), Error> {
        self.stage(path)?;
        Manifest::publish(path)
    }

    /// The slow half of [`store`](Self::store). Files created before it survive a power loss.
    pub fn stage(&self, path: &Path) -> Result<(), Error> {
        let temp = paths::temp(path);
        let mut file = disk::create(&temp)?;
        let written = file.write_all(self.encode().as_bytes());
        written.during("write", &temp)?;
        file.sync_data().during("fsync", &temp)?;
        disk::sync_parent(path)
    }

    /// Puts the staged manifest in force.
    pub fn publish(path: &Path) -> Result<(), Error> {
        disk::rename(&paths::temp(path), path)?;
        disk::sync_parent(path)
    }

    pub fn parse(text: &[u8]) -> Result<Manifest, String> {
        let mut manifest = Manifest::default();
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            if !line.starts_with(b"#") {
                let blame = |cause| format!("line {} of the manifest {cause}", index + 1);
                manifest.add_line(line).map_err(blame)?;
            }
        }
        if manifest.files().next().is_none() {
            return Err("the manifest is empty".into());
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let line = line.strip_suffix(b"\n").ok_or("has no line end")?;
        if line.trim_ascii().is_empty() {
            return Err("is blank");
        }
        let words = resp::split_words(line).filter(|words| words.len() % 2 == 0);
        let words = words.ok_or("is malformed")?;
        let value = |key| {
            let pair = words.chunks_exact(2).rfind(|pair| is(&pair[0], key));
            pair.map(|pair| pair[1].as_slice())
        };
        let name = value("file").and_then(|name| std::str::from_utf8(name).ok());
        let is_bare = |name: &&str| !name.contains(['/', '\\']) && !name.contains(char::is_control);
        let name = name.filter(|name| is_bare(name) && !matches!(*name, "" | "." | ".."));
        let seq = value("seq").and_then(parse_u64).filter(|&seq| seq > 0);
        let listed = Listed {
            name: name.ok_or("has no plain file name")?.to_owned(),
            seq: seq.ok_or("has no sequence number")?,
        };
        match value("type") {
            Some(b"h") => {}
            Some(b"b") if self.base.is_some() => return Err("names a second base"),
            Some(b"b") => {
                self.base = Some(listed);
                self.baseline_bytes = value("baseline").and_then(parse_u64);
            }
            Some(b"i") if self.incrs.last().is_some_and(|last| last.seq >= listed.seq) => {
                return Err("is out of order");
            }
            Some(b"i") => self.incrs.push(listed),
            _ => return Err("has no known type"),
        }
        Ok(())
    }

    /// The base, then the incremental files.
    pub fn files(&self) -> impl Iterator<Item = (Part, &Listed)> {
        let base = self.base.iter().map(|listed| (Part::Base, listed));
        base.chain(self.incrs.iter().map(|listed| (Part::Incr, listed)))
    }

    pub fn encode(&self) -> String {
        let mut text = String::new();
        for (part, Listed { name, seq }) in self.files() {
            let name = match name.contains([' ', '"', '\'']) {
                true => format!("\"{}\"", name.replace('"', "\\\"")),
                false => name.clone(),
            };
            let _ = match (part, self.baseline_bytes) {
                (Part::Incr, _) => writeln!(text, "file {name} seq {seq} type i"),
                (Part::Base, None) => writeln!(text, "file {name} seq {seq} type b"),
                (Part::Base, Some(bytes)) => {
                    writeln!(text, "file {name} seq {seq} type b baseline {bytes}")
                }
            };
        }
        text
    }
}
