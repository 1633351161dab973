//! Takes encoded batches to the disk in stream order, and knows how far they have got.
//!
//! One write and one fsync are under way at most. What fails stays queued and is tried again,
//! until the log decides to [`abandon`](Writer::abandon) it.

mod io;
mod outcome;
mod start;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::io::{Chunk, Outcome};
pub use self::io::{IncrFile, Rotation, WriteJob};
use super::encoder::Encoder;
use super::error::Error;
use super::manifest::Manifest;
use super::paths::Paths;
use super::record::Hole;
use super::worker::{Wake, Worker};
use crate::metrics::Metrics;

/// How far the stream has got.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub mark: u64,
    /// The size of the current file.
    pub len: u64,
}

/// When something was written, on both clocks.
#[derive(Clone, Copy)]
struct Moment {
    at: Instant,
    time_ms: i64,
}

struct RunningSync {
    covers: Progress,
    oldest: Option<Moment>,
    started: Instant,
    is_reported_slow: bool,
}

/// Why the log cannot be written.
pub struct Fault {
    pub error: Error,
    pub message: String,
    /// Trying again cannot help.
    pub is_final: bool,
    retry_at: Instant,
}

enum Queued {
    Write(Chunk),
    Rotate(Rotation),
}

/// A change to the hole marker, due once `mark` is synced.
#[derive(Clone, Copy)]
struct MarkerUpdate {
    hole: Option<Hole>,
    mark: u64,
    not_before: Instant,
}

pub struct Writer {
    /// The end of the stream. `None` while records are dropped.
    pub encoder: Option<Encoder>,
    /// Counts records and marks, dropped ones too.
    pub appended: u64,
    pub written: Progress,
    pub synced: Progress,
    /// The size of the files in force before the current one.
    earlier_bytes: u64,
    /// Whether the manifest lists the current file.
    is_listed: bool,
    pub manifest: Manifest,
    pub fault: Option<Fault>,
    incr: Arc<IncrFile>,
    /// What a cut or a failure has put ahead of the encoder's buffer.
    queue: VecDeque<Queued>,
    /// In the queue or being written.
    queued_bytes: usize,
    spare: Vec<u8>,
    /// When the running write or rotation began.
    writing: Option<Instant>,
    is_rotating: bool,
    syncing: Option<RunningSync>,
    /// An fsync failed, and what it should have synced has not been written again.
    is_suspect: bool,
    /// The oldest write that no fsync covers, not even the running one.
    unsynced: Option<Moment>,
    last_sync: Instant,
    last_sync_took: Duration,
    gathering_until: Option<Instant>,
    /// Sync up to here, whatever the policy.
    wanted_sync: u64,
    postponed_since: Option<Instant>,
    marker_update: Option<MarkerUpdate>,
    running_marker_update: Option<MarkerUpdate>,
    dir: Arc<Paths>,
    worker: Worker<Outcome>,
    metrics: Arc<Metrics>,
}

/// The log as recovery leaves it.
pub struct Tail {
    pub incr: IncrFile,
    pub len: u64,
    pub earlier_bytes: u64,
    pub manifest: Manifest,
    pub encoder: Encoder,
}

impl Writer {
    pub fn new(
        tail: Tail,
        dir: Arc<Paths>,
        wake: Wake,
        metrics: Arc<Metrics>,
    ) -> std::io::Result<Writer> {
        let start = Progress {
            mark: 0,
            len: tail.len,
        };
        Ok(Writer {
            appended: u64::from(tail.encoder.buffered_bytes() > 0),
            encoder: Some(tail.encoder),
            written: start,
            synced: start,
            earlier_bytes: tail.earlier_bytes,
            is_listed: true,
            manifest: tail.manifest,
            fault: None,
            incr: Arc::new(tail.incr),
            queue: VecDeque::new(),
            queued_bytes: 0,
            spare: Vec::new(),
            writing: None,
            is_rotating: false,
            syncing: None,
            is_suspect: false,
            unsynced: None,
            last_sync: Instant::now(),
            last_sync_took: Duration::ZERO,
            gathering_until: None,
            wanted_sync: 0,
            postponed_since: None,
            marker_update: None,
            running_marker_update: None,
            dir,
            worker: Worker::spawn("aof-fsync", wake)?,
            metrics,
        })
    }

    /// The number of the file that is being written.
    pub fn seq(&self) -> u64 {
        self.incr.seq
    }

    /// The size of the files in force.
    pub fn size_bytes(&self) -> u64 {
        self.earlier_bytes + if self.is_listed { self.written.len } else { 0 }
    }

    /// A rewrite has put a base, and the current file, in force.
    pub fn rebase(&mut self, manifest: Manifest, base_bytes: u64) {
        (self.manifest, self.earlier_bytes, self.is_listed) = (manifest, base_bytes, true);
    }

    pub fn buffered_bytes(&self) -> usize {
        self.queued_bytes + self.encoder.as_ref().map_or(0, Encoder::buffered_bytes)
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    pub fn is_rotating(&self) -> bool {
        self.is_rotating
    }

    /// No system call is under way on the current file.
    pub fn is_quiet(&self) -> bool {
        self.writing.is_none() && self.syncing.is_none()
    }

    /// Everything that was not dropped is synced.
    pub fn is_settled(&self) -> bool {
        let is_empty = self.buffered_bytes() == 0 && !self.is_rotating;
        is_empty && self.is_quiet() && self.unsynced.is_none()
    }

    /// Nothing is under way, and nothing is left but to try again what has failed.
    pub fn is_idle(&self) -> bool {
        let is_stuck = self.fault.is_some() && self.is_quiet();
        (self.is_settled() || is_stuck) && self.running_marker_update.is_none()
    }

    /// Whether replies may run ahead of the file for now.
    pub fn is_postponing(&self) -> bool {
        self.postponed_since.is_some() && self.fault.is_none()
    }

    /// The age of the oldest write that is not synced.
    pub fn lag(&self, now: Instant) -> Duration {
        let oldest = self.oldest_unsynced().map(|oldest| oldest.at);
        (oldest.or(self.writing)).map_or(Duration::ZERO, |at| now.saturating_duration_since(at))
    }

    fn oldest_unsynced(&self) -> Option<Moment> {
        let running = self.syncing.as_ref().and_then(|sync| sync.oldest);
        running.or(self.unsynced)
    }

    /// Asks for an fsync of all that is appended, and returns the mark to wait for.
    pub fn request_sync(&mut self) -> u64 {
        self.wanted_sync = self.appended;
        self.wanted_sync
    }

    /// Sets or clears the hole marker. Clearing waits for what is appended to be synced.
    pub fn note_hole(&mut self, hole: Option<Hole>) {
        self.marker_update = Some(MarkerUpdate {
            hole,
            mark: hole.map_or_else(|| self.request_sync(), |_| 0),
            not_before: self.last_sync,
        });
    }

    fn take_chunk(&mut self) -> Option<Chunk> {
        let batches = self.encoder.as_mut()?.take(&mut self.spare)?;
        self.queued_bytes += batches.bytes.len();
        let mark = self.appended;
        Some(Chunk { batches, mark })
    }

    /// Ends the stream's current file here, and returns the size that it will have.
    pub fn stop(&mut self) -> Option<u64> {
        let chunk = self.take_chunk();
        self.queue.extend(chunk.map(Queued::Write));
        Some(self.encoder.take()?.close_batch())
    }

    /// After [`stop`](Self::stop): goes on in a file that the manifest will list first.
    pub fn rotate(&mut self, rotation: Rotation, encoder: Encoder) {
        self.queue.push_back(Queued::Rotate(rotation));
        self.is_rotating = true;
        self.appended += 1;
        self.encoder = Some(encoder);
    }

    /// When settled and stopped: goes on in a file that the manifest does not list yet.
    pub fn restart(&mut self, incr: IncrFile, encoder: Encoder) {
        self.switch_to(incr);
        self.is_listed = false;
        self.appended += 1;
        self.encoder = Some(encoder);
    }

    fn switch_to(&mut self, incr: IncrFile) {
        self.earlier_bytes = self.size_bytes();
        (self.written.len, self.synced.len) = (0, 0);
        let old = std::mem::replace(&mut self.incr, Arc::new(incr));
        // Closing a file that was deleted frees its blocks, which takes time.
        self.worker.run(move || {
            drop(old);
            Outcome::Closed
        });
    }

    /// When quiet: gives up all that is not safe, and returns the time of the first of it.
    pub fn abandon(&mut self) -> Option<i64> {
        let suspect = self.unsynced.take_if(|_| self.is_suspect);
        let queued = self.queue.drain(..).find_map(|queued| match queued {
            Queued::Write(chunk) => Some(chunk.batches.first_ms),
            Queued::Rotate(_) => None,
        });
        let encoded = self.encoder.take().and_then(|encoder| encoder.first_ms());
        (self.fault, self.postponed_since) = (None, None);
        (self.is_suspect, self.is_rotating, self.queued_bytes) = (false, false, 0);
        self.request_sync();
        suspect.map(|oldest| oldest.time_ms).or(queued).or(encoded)
    }

    /// Lets a failed operation be tried again without the usual pause.
    pub fn retry_now(&mut self, now: Instant) {
        if let Some(fault) = &mut self.fault {
            fault.retry_at = now;
        }
    }

    /// Waits for the writer's thread to end.
    pub fn finish(self) {
        self.worker.finish();
    }
}
