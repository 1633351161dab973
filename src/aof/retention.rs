//! On a thread of its own: stores markers, keeps the history within its limits, and measures
//! it and the disk.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::sync::{Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sys::statvfs::statvfs;
use tracing::{info, warn};

use super::disk;
use super::ending::Ending;
use super::error::Error;
use super::layout::{Generation, Layout, LogFile};
use super::markers::PendingMarkers;
use super::paths::{self, Paths};
use super::record::Position;
use crate::config::LogSettings;
use crate::metrics::Metrics;

const TICK: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_age: Duration,
    pub max_bytes: u64,
}

impl Limits {
    fn of(settings: &LogSettings) -> Limits {
        Limits {
            max_age: settings.history_max_age,
            max_bytes: settings.history_max_size,
        }
    }
}

/// The thread, which ends when this is dropped.
pub struct Upkeep {
    limits: Arc<Mutex<Limits>>,
    markers: Arc<PendingMarkers>,
    nudge: SyncSender<()>,
    thread: JoinHandle<()>,
}

impl Upkeep {
    pub fn spawn(
        dir: Arc<Paths>,
        settings: &LogSettings,
        metrics: Arc<Metrics>,
    ) -> io::Result<Self> {
        let limits = Arc::new(Mutex::new(Limits::of(settings)));
        let ((nudge, nudged), shared) = (mpsc::sync_channel(1), limits.clone());
        let markers = Arc::new(PendingMarkers::default());
        let pending = markers.clone();
        let run = move || {
            let (mut due, mut was_failing) = (Instant::now(), false);
            loop {
                let stored = pending.store();
                if let (Err(error), false) = (&stored, was_failing) {
                    let errors = &metrics.log_errors_total;
                    errors.with_label_values(&["history"]).inc();
                    warn!("cannot store a marker: {error}");
                }
                was_failing = stored.is_err();
                if due <= Instant::now() && !pending.has_seal(&dir) {
                    let limits = *shared.lock().unwrap_or_else(PoisonError::into_inner);
                    tend_history(&dir, limits, &metrics);
                    due = Instant::now() + MAX_PAUSE.min(limits.max_age / 10);
                }
                measure_disk(&dir, &metrics);
                match nudged.recv_timeout(TICK) {
                    Ok(()) => due = Instant::now(),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        };
        Ok(Upkeep {
            limits,
            markers,
            nudge,
            thread: thread::Builder::new()
                .name("aof-history".into())
                .spawn(run)?,
        })
    }

    pub fn run_now(&self, settings: &LogSettings) {
        *self.limits.lock().unwrap_or_else(PoisonError::into_inner) = Limits::of(settings);
        let _ = self.nudge.try_send(());
    }

    /// Has an empty file made or deleted, until that succeeds.
    pub fn set_marker(&self, path: PathBuf, exists: bool) {
        self.markers.set(path, exists);
        let _ = self.nudge.try_send(());
    }

    pub fn has_stored_markers(&self) -> bool {
        self.markers.is_empty()
    }

    /// Waits for the thread to end.
    pub fn finish(self) {
        drop(self.nudge);
        let _ = self.thread.join();
    }
}

fn measure_disk(dir: &Paths, metrics: &Metrics) {
    if let Ok(disk) = statvfs(&dir.root) {
        let bytes = |blocks| (blocks as i64).saturating_mul(disk.fragment_size() as i64);
        metrics.disk_free_bytes.set(bytes(disk.blocks_available()));
        metrics.disk_size_bytes.set(bytes(disk.blocks()));
    }
}

fn tend_history(dir: &Paths, limits: Limits, metrics: &Metrics) {
    match enforce(dir, limits, jiff::Timestamp::now().as_millisecond()) {
        Ok(kept) => {
            let retired = &kept[..kept.len() - 1];
            let size: u64 = retired.iter().map(Generation::size).sum();
            metrics.history_size_bytes.set(size as i64);
            let oldest_ms = kept.iter().find_map(Generation::time_ms).unwrap_or(0);
            (metrics.history_oldest_timestamp_seconds).set(oldest_ms / 1000);
        }
        Err(error) => {
            let errors = &metrics.log_errors_total;
            errors.with_label_values(&["history"]).inc();
            warn!("cannot keep the history within its limits: {error}");
        }
    }
}

/// Drops the oldest generations that exceed the limits, and returns those that remain. Sealed
/// ones neither go nor count.
pub fn enforce(dir: &Paths, limits: Limits, now_ms: i64) -> Result<Vec<Generation>, Error> {
    let Layout {
        mut generations,
        orphans,
        ..
    } = Layout::of_manifest(&dir.manifest())?;
    let max_age_ms = i64::try_from(limits.max_age.as_millis()).unwrap_or(i64::MAX);
    let mut kept = generations.split_off(generations.len() - 1);
    let (mut size, mut is_beyond, mut dropped) = (0, false, Vec::new());
    // Until a file has been moved, the manifest that let go of it may not be durable.
    let is_retired = |file: &LogFile| file.path.starts_with(&dir.history);
    let mut ended_ms = kept[0].time_ms();
    for generation in generations.into_iter().rev() {
        let is_old = ended_ms.is_some_and(|ms| now_ms.saturating_sub(ms) > max_age_ms);
        ended_ms = generation.time_ms().or(ended_ms);
        if generation.seals.is_empty() {
            size += generation.size();
            is_beyond |= is_old || size > limits.max_bytes;
        }
        match is_beyond && generation.seals.is_empty() && generation.files().all(is_retired) {
            true => dropped.push(generation),
            false => kept.push(generation),
        }
    }
    kept.reverse();
    // Files without a base are what an interrupted deletion leaves.
    let mut unsealed = kept.iter().filter(|each| each.seals.is_empty());
    let oldest = unsealed
        .next()
        .or(kept.last())
        .map(|each| each.position().file);
    for file in orphans
        .iter()
        .filter(|file| is_retired(file) && Some(file.seq) < oldest)
    {
        disk::remove(&file.path)?;
    }
    if !dropped.is_empty() {
        mark_ends(dir, &kept, &dropped)?;
    }
    for generation in dropped.iter().rev() {
        // The base goes first, so that what a crash leaves is not taken for a whole generation.
        generation
            .files()
            .try_for_each(|file| disk::remove(&file.path))?;
        let (from, size) = (generation.position(), generation.size());
        info!(%from, size, "dropped the oldest generation from the history");
    }
    Ok(kept)
}

/// Keeps what the dropped files tell of the size of kept ones, and no marker that is of no use.
fn mark_ends(dir: &Paths, kept: &[Generation], dropped: &[Generation]) -> Result<(), Error> {
    let kept = || kept.iter().flat_map(|each| &each.incrs);
    for file in kept() {
        let mut dropped = dropped.iter().flat_map(|each| &each.incrs);
        let Some(next) = dropped.find(|next| next.seq == file.seq + 1) else {
            continue;
        };
        let offset = Ending::of(file, Some(next)).size.unwrap_or(file.size);
        // On a full disk, making room matters more.
        let _ = disk::create(&dir.end_marker(Position {
            file: file.seq,
            offset,
        }));
    }
    let names = paths::list(&dir.history)?;
    let ends = names
        .iter()
        .filter_map(|name| paths::parse_end_marker(name));
    let mut stale = ends.filter(|end| kept().all(|file| file.seq != end.file));
    stale.try_for_each(|end| disk::remove(&dir.end_marker(end)))
}
