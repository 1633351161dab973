//! The log as the serving thread sees it. Only `open` and `close` block.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use super::base::Dump;
use super::error::{During, Error};
use super::markers::Marker;
use super::paths::Paths;
use super::reader::Note;
use super::record::{Gap, Hole, Position, Step, Unit};
use super::recovery::{self, Apply};
use super::retention::Upkeep;
use super::rewrite::Rewrites;
use super::worker::Wake;
use super::writer::{WriteJob, Writer};
use super::{disk, fork, survey};
use crate::config::{Fsync, LogSettings};
use crate::metrics::Metrics;

/// With this much waiting for the disk, the proxy forwards no more writes.
const CONGESTED_BYTES: usize = 16 << 20;

/// How long `close` waits for the disk.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The open log of a data directory.
pub struct Log {
    pub(super) settings: LogSettings,
    pub(super) writer: Writer,
    pub(super) rewrites: Rewrites,
    pub(super) upkeep: Upkeep,
    /// The files in force lack writes, until a rewrite replaces them.
    pub(super) hole: Option<Hole>,
    /// The error that opened the hole, if one did.
    pub(super) hole_cause: Option<String>,
    /// The current file will never be listed, so there is no use in writing it.
    pub(super) must_abandon: bool,
    pub(super) dir: Arc<Paths>,
    pub(super) metrics: Arc<Metrics>,
    /// The latest time that the log was told.
    pub(super) now_ms: i64,
    released: u64,
    pub(super) open_gaps: Vec<Gap>,
    /// The gap in which the last run left the log, unless it lacked nothing.
    pub(super) inherited_gap: Option<Gap>,
    markers: Vec<Marker>,
    pub(super) clock_offset_ms: Option<i64>,
    /// Since when no proxy had been logging, if one ever had.
    pub(super) down_since_ms: Option<i64>,
    pub(super) directory_id: String,
    wake: Wake,
    _lock: File,
}

impl Log {
    /// Locks the directory, recovers it, and gives `apply` every command of the log. `wake` is
    /// called from any thread when [`poll`](Self::poll) has something to do.
    pub fn open(
        dir: &Path,
        settings: LogSettings,
        metrics: Arc<Metrics>,
        wake: Wake,
        cancel: &AtomicBool,
        apply: Apply,
    ) -> Result<Log, Error> {
        let root = dir;
        disk::create_dir(root)?;
        let dir = Arc::new(Paths::new(root));
        let lock = disk::lock(&dir)?;
        fork::ignore_file_size_signal();
        let recovered = recovery::recover(&dir, settings.aof_load_truncated, cancel, apply)?;

        let start = "start a thread for";
        let writer = Writer::new(recovered.tail, dir.clone(), wake.clone(), metrics.clone());
        let upkeep = Upkeep::spawn(dir.clone(), &settings, metrics.clone());
        let mut log = Log {
            writer: writer.during(start, root)?,
            rewrites: Rewrites::new(wake.clone()).during(start, root)?,
            upkeep: upkeep.during(start, root)?,
            settings,
            hole: None,
            hole_cause: None,
            must_abandon: false,
            inherited_gap: None,
            markers: Marker::find_all(&dir),
            dir,
            metrics,
            now_ms: jiff::Timestamp::now().as_millisecond(),
            released: 0,
            open_gaps: recovered.open_gaps,
            clock_offset_ms: None,
            down_since_ms: recovered.last_ms.map(|ms| ms.saturating_add(1)),
            directory_id: survey::directory_id(&lock.metadata().during("read", root)?),
            wake,
            _lock: lock,
        };
        log.take_over_gaps(recovered.marked_hole);
        log.publish_state();
        Ok(log)
    }

    /// Starts a record, which loads whole or not at all.
    #[inline]
    pub fn begin(&mut self, now_ms: i64, unit: Unit) {
        self.now_ms = now_ms;
        if let Some(encoder) = &mut self.writer.encoder {
            encoder.begin(now_ms, unit);
        }
    }

    /// Starts a step. One without effects writes nothing.
    #[inline]
    pub fn step(&mut self, step: &Step) {
        if let Some(encoder) = &mut self.writer.encoder {
            encoder.step(step);
        }
    }

    /// Adds one encoded command to the step.
    #[inline]
    pub fn effect(&mut self, db: u32, frame: &[u8]) {
        match &mut self.writer.encoder {
            Some(encoder) => encoder.effect(db, frame),
            None => self.writer.appended += 1,
        }
    }

    #[inline]
    pub fn end(&mut self) {
        match &mut self.writer.encoder {
            Some(encoder) => self.writer.appended += u64::from(encoder.end()),
            None => self.release(),
        }
    }

    /// Frees a client's slot in the client table. It gets another if it writes again.
    pub fn forget_client(&mut self, id: u64) {
        if let Some(encoder) = &mut self.writer.encoder {
            encoder.forget_client(id);
        }
    }

    /// A reply taken at this mark may leave once [`released`](Self::released) reaches it.
    #[inline]
    pub fn appended(&self) -> u64 {
        self.writer.appended
    }

    #[inline]
    pub fn released(&self) -> u64 {
        self.released
    }

    #[inline]
    fn release(&mut self) {
        let writer = &self.writer;
        let is_dropping = writer.encoder.is_none() && writer.buffered_bytes() == 0;
        let safe = match self.settings.appendfsync {
            _ if self.hole.is_some() && self.failure().is_some() => return,
            Fsync::Always if !(is_dropping && writer.is_settled()) => writer.synced.mark,
            _ if is_dropping || writer.is_postponing() => writer.appended,
            _ => writer.written.mark,
        };
        self.released = self.released.max(safe);
    }

    /// For a caller that expects more records: until when it should put off [`flush`](Self::flush).
    #[inline]
    pub fn gather(&mut self, now: Instant) -> Option<Instant> {
        let syncs_each_batch = self.settings.appendfsync == Fsync::Always;
        syncs_each_batch.then(|| self.writer.gather(now))?
    }

    /// Seals the batch, at the end of each turn of the event loop. The caller runs the job at once.
    #[inline]
    pub fn flush(&mut self, now: Instant) -> Option<WriteJob> {
        let job = self.writer.next_write(now, &self.settings);
        let before = self.released;
        self.release();
        if self.released != before {
            (self.wake)();
        }
        job
    }

    /// Collects results, and starts fsyncs and rewrites. Call it between records: after each job
    /// and wake, and at least every 100 ms. `dump` gives the dataset as all records so far leave it.
    pub fn poll(&mut self, now: Instant, now_ms: i64, dump: Dump) {
        self.now_ms = now_ms;
        let has_written = self.writer.collect(now);
        self.advance(now, Some(dump));
        if has_written && self.writer.buffered_bytes() > 0 {
            // The turn's `flush` is over, and more is waiting.
            (self.wake)();
        }
        self.publish_state();
        let lag = self.writer.lag(now).as_secs_f64();
        self.metrics.fsync_lag_seconds.set(lag);
    }

    fn advance(&mut self, now: Instant, dump: Option<Dump>) {
        self.advance_rewrite(now, dump);
        if self.writer.fault.is_some() || self.must_abandon {
            self.abandon_if_due(now);
        }
        if dump.is_some() {
            self.start_rewrite_if_due(now);
        }
        let is_skipping = self.settings.no_appendfsync_on_rewrite && self.rewrites.is_past_cut();
        let policy = match self.settings.appendfsync {
            Fsync::Everysec if is_skipping => Fsync::No,
            policy => policy,
        };
        self.writer.start_due(now, policy);
        self.release();
    }

    /// Whether so much waits for the disk that no more writes should be forwarded for now.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.writer.buffered_bytes() >= CONGESTED_BYTES
    }

    pub fn directory(&self) -> &Path {
        &self.dir.root
    }

    pub fn is_on(&self) -> bool {
        self.settings.appendonly
    }

    /// Call it between records.
    pub fn configure(&mut self, now_ms: i64, settings: LogSettings) {
        self.now_ms = now_ms;
        let was_on = std::mem::replace(&mut self.settings, settings).appendonly;
        match (was_on, self.settings.appendonly) {
            (true, false) => self.turn_off(),
            (false, true) => self.rewrites.is_scheduled = true,
            _ => {}
        }
        self.upkeep.run_now(&self.settings);
        self.publish_state();
        (self.wake)();
    }

    /// Makes a restore point that retention leaves alone: `restore --before` it gives the dataset
    /// as of now. Fails while the log is off or failing, as no file holds that dataset.
    /// It does not wait for the disk, since no later record can get there first.
    pub fn seal(&mut self, now_ms: i64) -> io::Result<Position> {
        self.now_ms = now_ms;
        let is_sound = self.hole.is_none() && self.trouble().is_none();
        let Some(offset) = is_sound.then(|| self.mark(now_ms, Note::Sealed)).flatten() else {
            return Err(io::Error::other(self.trouble().unwrap_or("the log is off")));
        };
        let file = self.writer.seq() + u64::from(self.writer.is_rotating());
        let position = Position { file, offset };
        self.writer.request_sync();
        self.upkeep.set_marker(self.dir.seal_marker(position), true);
        (self.wake)();
        Ok(position)
    }

    pub fn has_marker(&self, marker: Marker) -> bool {
        self.markers.contains(&marker)
    }

    /// Sets or clears a marker. Its file follows soon: see [`is_stored`](Self::is_stored).
    pub fn set_marker(&mut self, marker: Marker, is_set: bool) {
        if self.has_marker(marker) != is_set {
            self.markers.retain(|&other| other != marker);
            self.markers.extend(is_set.then_some(marker));
            self.upkeep.set_marker(marker.path(&self.dir), is_set);
        }
    }

    /// Whether every record, seal and marker so far would outlive a crash of the process.
    pub fn is_stored(&self) -> bool {
        self.writer.buffered_bytes() == 0 && self.upkeep.has_stored_markers()
    }

    /// Blocks until all that is appended is synced, or has failed once more.
    fn settle(&mut self) -> Result<(), Error> {
        let started = Instant::now();
        self.writer.retry_now(started);
        self.writer.request_sync();
        let outcome = loop {
            let now = Instant::now();
            self.writer.collect(now);
            self.advance(now, None);
            if let Some(job) = self.writer.next_write(now, &self.settings) {
                job.run();
            } else if self.writer.is_idle() {
                break Ok(());
            } else if now > started + SETTLE_TIMEOUT {
                break Err(io::ErrorKind::TimedOut.into()).during("fsync", &self.dir.log);
            } else {
                self.writer.wait();
            }
        };
        (self.wake)();
        outcome
    }

    /// Ends a rewrite, writes what is buffered and syncs it.
    pub fn close(mut self) -> Result<(), Error> {
        self.rewrites.cancel();
        self.settle()?;
        while self.rewrites.running_since().is_some() {
            self.writer.wait();
            self.advance(Instant::now(), None);
        }
        self.settle()?;
        let fault = self.writer.fault.take();
        self.writer.finish();
        self.rewrites.finish();
        self.upkeep.finish();
        fault.map_or(Ok(()), |fault| Err(fault.error))
    }
}
