//! The writer's system calls. Each runs with no access to the writer, and reports an outcome.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use prometheus::Histogram;

use crate::aof::disk;
use crate::aof::encoder::Batches;
use crate::aof::error::{During, Error};
use crate::aof::format::{self, Flaw};
use crate::aof::manifest::Manifest;
use crate::aof::paths::Paths;
use crate::aof::record::Hole;

/// An incremental file that is open for writing.
pub struct IncrFile {
    pub file: File,
    pub path: PathBuf,
    pub seq: u64,
}

/// Batches on their way to the file.
pub struct Chunk {
    pub batches: Batches,
    /// The mark that is written once they are.
    pub mark: u64,
}

/// The change to the next incremental file.
pub struct Rotation {
    pub next: IncrFile,
    /// Lists `next`.
    pub manifest: Manifest,
    /// The manifest lies ready under its temporary name.
    pub is_staged: bool,
}

pub enum Outcome {
    Written(Chunk, Result<(), Error>),
    Synced(Result<(), SyncError>),
    /// The old file was synced first, and the rest tried only if that worked.
    Rotated(Rotation, Result<Result<(), Error>, SyncError>),
    Noted(Result<(), Error>),
    Closed,
}

pub enum SyncError {
    /// What was not synced may be lost, whatever a later fsync says.
    Failed(Error),
    /// It is lost: it could not be read back to be written again.
    Lost(Error),
}

/// One plain write of the log.
#[must_use = "the log waits for this write"]
pub struct WriteJob {
    pub(super) incr: Arc<IncrFile>,
    pub(super) offset: u64,
    pub(super) chunk: Chunk,
    pub(super) report: SyncSender<Outcome>,
}

impl WriteJob {
    /// Blocks for as long as the disk does. Call [`Log::poll`](crate::aof::Log::poll) next.
    pub fn run(self) {
        let IncrFile { file, path, .. } = &*self.incr;
        let written = file.write_all_at(&self.chunk.batches.bytes, self.offset);
        if written.is_err() {
            // If this fails too the file has a torn tail, until a retry writes over it.
            let _ = file.set_len(self.offset);
        }
        let outcome = Outcome::Written(self.chunk, written.during("write", path));
        let _ = self.report.send(outcome);
    }
}

impl IncrFile {
    pub fn sync(&self, durations: &Histogram) -> Result<(), SyncError> {
        let synced = durations.observe_closure_duration(|| self.file.sync_data());
        synced
            .during("fsync", &self.path)
            .map_err(SyncError::Failed)
    }

    /// After a failed fsync the kernel calls its pages clean, so they must be made dirty again.
    /// Their checksums tell whether it still has them.
    pub fn write_again(&self, range: Range<u64>) -> Result<(), SyncError> {
        let lost = |offset| {
            let cause = "a failed fsync lost what was written here";
            SyncError::Lost(Error::damage(&self.path, offset, cause))
        };
        let (mut offset, mut bytes) = (range.start, Vec::new());
        while offset < range.end {
            let left = usize::try_from(range.end - offset).unwrap_or(usize::MAX);
            let mut need = left.min(1 << 20);
            let sound = loop {
                bytes.resize(need, 0);
                let read = self.file.read_exact_at(&mut bytes, offset);
                read.map_err(|_: io::Error| lost(offset))?;
                match sound_prefix(&bytes, offset) {
                    Ok(len) => break len,
                    Err(Flaw::Short(len)) if len <= left => need = len,
                    Err(_) => return Err(lost(offset)),
                }
            };
            let written = self.file.write_all_at(&bytes[..sound], offset);
            (written.during("write", &self.path)).map_err(SyncError::Failed)?;
            offset += sound as u64;
        }
        Ok(())
    }
}

/// The length of the whole batches, one at least, that `bytes` start with.
fn sound_prefix(bytes: &[u8], offset: u64) -> Result<usize, Flaw> {
    let signature = format::signature(format::VERSION);
    if offset == 0 && bytes.starts_with(&signature) {
        return Ok(signature.len());
    }
    let mut len = format::parse_batch(bytes, offset)?.end;
    while let Ok(payload) = format::parse_batch(&bytes[len..], offset + len as u64) {
        len += payload.end;
    }
    Ok(len)
}

impl Rotation {
    pub fn publish(&mut self, dir: &Paths) -> Result<(), Error> {
        match std::mem::take(&mut self.is_staged) {
            true => Manifest::publish(&dir.manifest()),
            false => self.manifest.store(&dir.manifest()),
        }
    }
}

/// Leaves a marker for a hole, or with `None` removes all markers.
pub fn note_hole(dir: &Paths, hole: Option<Hole>) -> Result<(), Error> {
    if let Some(hole) = hole {
        disk::create(&dir.hole_marker(hole))?;
    } else {
        for hole in dir.marked_holes()? {
            disk::remove(&dir.hole_marker(hole))?;
        }
    }
    disk::sync_dir(&dir.root)
}
