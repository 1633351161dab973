//! The forked child that writes a base, and how its parent reads its report.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Write};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::thread;
use std::time::{Duration, Instant};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::aof::base::{self, Dump};
use crate::aof::disk;
use crate::aof::error::{During, Error};
use crate::aof::fork::{self, Child, HEARTBEAT};
use crate::aof::format::Header;

const HEARTBEAT_BYTES: u64 = 1 << 20;
const WRITE_BACK_BYTES: u64 = 4 << 20;
const SYNC_BYTES: u64 = 32 << 20;
/// The child gives way for at most this many times as long as it has worked, so that a busy
/// machine slows a rewrite and cannot starve it.
const MAX_GIVING_WAY: u32 = 4;
/// A yield that takes longer than this has let something else run.
const CONTENDED_YIELD: Duration = Duration::from_micros(30);
const PAUSE: Duration = Duration::from_millis(1);

/// How long a child may be silent. It is longer when one fsync covers the whole base.
const PATIENCE: Duration = Duration::from_secs(60);
const PATIENCE_FOR_ONE_FSYNC: Duration = Duration::from_secs(600);

/// A base that is written and synced, under its temporary name.
#[derive(Clone, Copy)]
pub struct Written {
    pub size: u64,
    pub cow_bytes: u64,
}

struct Output<'a> {
    file: &'a File,
    pipe: &'a mut PipeWriter,
    len: u64,
    syncs_as_it_goes: bool,
    started: Instant,
    gave_way: Duration,
}

impl Output<'_> {
    /// Leaves the processor to whoever wants it. Only a sleep lets the kernel see it as free, and
    /// move the proxy or the backend there. A low priority would too, but could starve the child.
    fn give_way(&mut self) {
        let now = Instant::now();
        let worked = (now - self.started).saturating_sub(self.gave_way);
        if self.gave_way < worked * MAX_GIVING_WAY {
            thread::yield_now();
            if now.elapsed() > CONTENDED_YIELD {
                thread::sleep(PAUSE);
            }
            self.gave_way += now.elapsed();
        }
    }

    /// Starts the disk on what is written, and frees the cache of what it has. Nothing reads a
    /// base soon, and the memory is needed for the pages that the parent copies.
    fn write_back(&self) {
        let _ = posix_fadvise(self.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
}

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self
            .file
            .write(&bytes[..bytes.len().min(HEARTBEAT_BYTES as usize)])?;
        let (before, after) = (self.len, self.len + len as u64);
        let has_passed = |step: u64| before / step != after / step;
        self.len = after;
        if self.syncs_as_it_goes && has_passed(SYNC_BYTES) {
            self.file.sync_data()?;
        }
        if self.syncs_as_it_goes && has_passed(WRITE_BACK_BYTES) {
            self.write_back();
        }
        if has_passed(HEARTBEAT_BYTES) {
            self.pipe.write_all(&[HEARTBEAT])?;
        }
        self.give_way();
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Forks a child that writes the dataset, as it is now, to `path`.
pub fn spawn(
    path: &Path,
    header: &Header,
    syncs_as_it_goes: bool,
    dump: Dump,
) -> io::Result<Child> {
    let write = |pipe: &mut PipeWriter| -> Result<u64, Error> {
        let file = &disk::create(path)?;
        let mut output = Output {
            file,
            pipe,
            len: 0,
            syncs_as_it_goes,
            started: Instant::now(),
            gave_way: Duration::ZERO,
        };
        let size = base::write(&mut output, header, dump).during("write", path)?;
        file.sync_data().during("fsync", path)?;
        Ok(size)
    };
    fork::spawn(|pipe| {
        let report = match write(pipe) {
            Ok(size) => format!("+{size} {}\n", private_dirty_bytes().unwrap_or(0)),
            Err(error) => error.to_string(),
        };
        let _ = pipe.write_all(report.as_bytes());
    })
}

/// The pages that parent and child no longer share. Only Linux tells.
fn private_dirty_bytes() -> Option<u64> {
    let figures = fs::read_to_string("/proc/self/smaps_rollup").ok()?;
    let (_, rest) = figures.split_once("Private_Dirty:")?;
    Some(rest.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// Blocks until the child has ended.
pub fn wait(child: Child, cancel: &AtomicBool, syncs_as_it_goes: bool) -> Result<Written, String> {
    let patience = match syncs_as_it_goes {
        true => PATIENCE,
        false => PATIENCE_FOR_ONE_FSYNC,
    };
    let report = child.wait(cancel, patience)?;
    let parse = || {
        let figures = report.strip_prefix('+')?.strip_suffix('\n')?;
        let (size, cow_bytes) = figures.split_once(' ')?;
        let (size, cow_bytes) = (size.parse().ok()?, cow_bytes.parse().ok()?);
        Some(Written { size, cow_bytes })
    };
    match parse() {
        Some(written) => Ok(written),
        None if report.is_empty() => Err("the child ended without finishing".into()),
        None => Err(report),
    }
}
