//! The log as the serving thread sees it. Only `open`, `seal` and `close` block.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::base::Dump;
use super::encoder::Encoder;
use super::error::{During, Error};
use super::format::Header;
use super::paths::Paths;
use super::reader::Note;
use super::record::{Gap, Hole, Position, Step, Unit};
use super::recovery::{self, Apply};
use super::retention::Upkeep;
use super::rewrite::Rewrites;
use super::worker::Wake;
use super::writer::{WriteJob, Writer};
use super::{disk, fork};
use crate::config::{Fsync, LogSettings, OnLogError};
use crate::metrics::Metrics;

/// With this much waiting for the disk, the proxy forwards no more writes.
const CONGESTED_BYTES: usize = 16 << 20;

/// The clock offset is recorded again when it has moved this far.
const NOTABLE_CLOCK_MS: u64 = 20;

/// How long `seal` and `close` wait for the disk.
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
    open_gaps: Vec<Gap>,
    clock_offset_ms: Option<i64>,
    was_stale: bool,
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
            dir,
            metrics,
            now_ms: jiff::Timestamp::now().as_millisecond(),
            released: 0,
            open_gaps: recovered.open_gaps,
            clock_offset_ms: None,
            was_stale: false,
            wake,
            _lock: lock,
        };
        log.take_over_gaps(recovered.marked_hole);
        log.publish_state();
        Ok(log)
    }

    /// Whatever the last run could not log is now for the check against the backend to find.
    fn take_over_gaps(&mut self, marked: Option<Hole>) {
        if let Some(hole) = marked {
            self.gap(hole.since_ms, hole.gap, true);
            self.writer.note_hole(None);
        }
        let (now_ms, appendonly) = (self.now_ms, self.settings.appendonly);
        for gap in self.open_gaps.clone() {
            if matches!(gap, Gap::LogOff | Gap::LogError) {
                self.was_stale = true;
                let gap = gap.as_str();
                warn!(
                    gap,
                    "the log ends in a gap: it lacks writes that the backend may hold"
                );
            }
            if gap != Gap::Sync && appendonly {
                self.gap(now_ms, Gap::Sync, true);
                self.gap(now_ms, gap, false);
            }
        }
        if !appendonly {
            self.turn_off();
        }
    }

    /// Whether the log that was loaded ended while it was off or failing, and so lacks writes.
    /// If so, [`Gap::Sync`] is open.
    pub fn was_stale(&self) -> bool {
        self.was_stale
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

    /// Opens or closes a gap, unless it is so already.
    pub fn gap(&mut self, now_ms: i64, gap: Gap, open: bool) {
        if self.open_gaps.contains(&gap) != open {
            self.open_gaps.retain(|&other| other != gap);
            self.open_gaps.extend(open.then_some(gap));
            self.mark(now_ms, Note::gap(gap, open));
        }
    }

    /// Records the backend's clock, if it has moved notably against the proxy's.
    pub fn clock_offset(&mut self, now_ms: i64, backend_minus_proxy_ms: i64) {
        let has_moved = |known: i64| known.abs_diff(backend_minus_proxy_ms) >= NOTABLE_CLOCK_MS;
        if self.clock_offset_ms.is_none_or(has_moved) {
            self.clock_offset_ms = Some(backend_minus_proxy_ms);
            self.mark(now_ms, Note::clock_offset(backend_minus_proxy_ms));
        }
    }

    fn mark(&mut self, time_ms: i64, note: Note) -> Option<u64> {
        let offset = self.writer.encoder.as_mut()?.mark(time_ms, note);
        self.writer.appended += 1;
        Some(offset)
    }

    /// An encoder for a new file, which repeats all that a reader of it alone needs to know.
    pub(super) fn start_file(&self, header: &Header) -> Encoder {
        let mut encoder = Encoder::start(header);
        if let Some(Hole { gap, since_ms }) = header.hole {
            match gap {
                Gap::LogOff => encoder.mark(header.time_ms, Note::still(gap)),
                _ => encoder.mark(since_ms, Note::gap(gap, true)),
            };
            encoder.mark(header.time_ms, Note::gap(gap, false));
        }
        for &gap in &self.open_gaps {
            encoder.mark(header.time_ms, Note::still(gap));
        }
        if let Some(offset_ms) = self.clock_offset_ms {
            encoder.mark(header.time_ms, Note::clock_offset(offset_ms));
        }
        encoder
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

    /// Gives up on the current file, unless the policy is to wait until it can be written.
    fn abandon_if_due(&mut self, now: Instant) {
        let fault = self.writer.fault.as_ref();
        let is_final = self.must_abandon || fault.is_some_and(|fault| fault.is_final);
        let is_worth_retrying = self.is_refusing() && self.hole.is_none() && !is_final;
        if is_worth_retrying || !self.writer.is_quiet() {
            return;
        }
        if let Some(fault) = fault {
            self.hole_cause = Some(fault.message.clone());
            match self.hole {
                Some(_) => self.back_off(now),
                None => self.end_backoff(),
            }
            warn!("the log has a gap from here until a rewrite succeeds");
        }
        self.must_abandon = false;
        self.rewrites.cancel();
        let since_ms = self.writer.abandon().unwrap_or(self.now_ms);
        let gap = Gap::LogError;
        let hole = self.hole.get_or_insert(Hole { gap, since_ms });
        hole.since_ms = hole.since_ms.min(since_ms);
        self.writer.note_hole(self.hole);
    }

    pub(super) fn close_hole(&mut self) {
        (self.hole, self.hole_cause) = (None, None);
        self.writer.note_hole(None);
        info!("the log is whole again");
    }

    fn is_refusing(&self) -> bool {
        self.settings.appendonly && self.settings.on_log_error == OnLogError::Refuse
    }

    /// Why the log cannot be written, whatever the policy.
    pub(super) fn trouble(&self) -> Option<&str> {
        let fault = self.writer.fault.as_ref();
        (fault.map(|fault| fault.message.as_str())).or(self.hole_cause.as_deref())
    }

    /// Why writes must be refused for now.
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.trouble().filter(|_| self.is_refusing())
    }

    /// Whether so much waits for the disk that no more writes should be forwarded for now.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.writer.buffered_bytes() >= CONGESTED_BYTES
    }

    pub fn settings(&self) -> &LogSettings {
        &self.settings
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

    fn turn_off(&mut self) {
        let (gap, since_ms) = (Gap::LogOff, self.now_ms);
        self.gap(since_ms, gap, true);
        // The hole says it from here on, and the file that ends the hole closes it.
        (self.open_gaps).retain(|open| !matches!(open, Gap::LogOff | Gap::LogError));
        self.writer.request_sync();
        self.writer.stop();
        self.hole.get_or_insert(Hole { gap, since_ms });
        self.rewrites.is_scheduled = false;
        self.rewrites.cancel();
        warn!("the log is off: writes are forwarded but not logged");
    }

    /// Makes a durable restore point that retention leaves alone: `restore --before` it gives the
    /// dataset as of now. Fails while the log is off or failing, as no file holds that dataset.
    pub fn seal(&mut self, now_ms: i64) -> io::Result<Position> {
        self.now_ms = now_ms;
        let offset = self.hole.is_none().then(|| self.mark(now_ms, Note::Sealed));
        self.settle().map_err(io::Error::other)?;
        let Some(offset) = offset.flatten().filter(|_| self.trouble().is_none()) else {
            return Err(io::Error::other(self.trouble().unwrap_or("the log is off")));
        };
        let file = self.writer.seq();
        let position = Position { file, offset };
        let sealed = disk::create_dir(&self.dir.history)
            .and_then(|()| disk::create(&self.dir.seal_marker(position)))
            .and_then(|_| disk::sync_dir(&self.dir.history));
        sealed.map(|()| position).map_err(io::Error::other)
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
