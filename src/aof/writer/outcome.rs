//! What the writer makes of each system call that has ended.

use std::time::{Duration, Instant};

use tracing::{error, info};

use super::io::{Chunk, Outcome, Rotation, SyncError};
use super::{Fault, MarkerUpdate, Moment, Queued, Writer};
use crate::aof::error::Error;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// A buffer that grew beyond this for one burst is not kept.
const MAX_SPARE_BYTES: usize = 8 << 20;

impl Writer {
    /// Takes in what has ended. Returns whether a write was among it.
    #[inline]
    pub fn collect(&mut self, now: Instant) -> bool {
        let mut has_written = false;
        while let Ok(outcome) = self.worker.outcomes.try_recv() {
            has_written |= matches!(outcome, Outcome::Written(..));
            self.take_in(outcome, now);
        }
        has_written
    }

    /// Blocks until something has ended, or for a short while.
    pub fn wait(&mut self) {
        if let Ok(outcome) = self.worker.outcomes.recv_timeout(Duration::from_millis(10)) {
            self.take_in(outcome, Instant::now());
        }
    }

    fn take_in(&mut self, outcome: Outcome, now: Instant) {
        match outcome {
            Outcome::Written(chunk, result) => self.after_write(chunk, result, now),
            Outcome::Synced(result) => {
                let was_suspect = self.is_suspect;
                self.after_sync(result, now);
                if was_suspect && self.queue.is_empty() {
                    self.recover();
                }
            }
            Outcome::Rotated(rotation, result) => self.after_rotation(rotation, result, now),
            Outcome::Noted(result) => {
                let update = self
                    .running_marker_update
                    .take()
                    .filter(|_| result.is_err());
                let not_before = now + 4 * RETRY_PAUSE;
                let again = update.map(|update| MarkerUpdate {
                    not_before,
                    ..update
                });
                self.marker_update = self.marker_update.or(again);
            }
            Outcome::Closed => {}
        }
    }

    fn after_write(&mut self, chunk: Chunk, result: Result<(), Error>, now: Instant) {
        let at = self.writing.take().unwrap_or(now);
        if let Err(error) = result {
            self.queue.push_front(Queued::Write(chunk));
            return self.fail("write", error, now);
        }
        let (mut bytes, time_ms) = (chunk.batches.bytes, chunk.batches.first_ms);
        self.queued_bytes -= bytes.len();
        self.written.len += bytes.len() as u64;
        self.written.mark = chunk.mark;
        self.unsynced.get_or_insert(Moment { at, time_ms });
        if bytes.capacity() <= MAX_SPARE_BYTES {
            bytes.clear();
            self.spare = bytes;
        }
        self.recover();
    }

    fn after_sync(&mut self, result: Result<(), SyncError>, now: Instant) {
        let Some(sync) = self.syncing.take() else {
            return;
        };
        self.last_sync_took = now.saturating_duration_since(sync.started);
        self.is_suspect = result.is_err();
        let (error, is_final) = match result {
            Ok(()) => return self.synced = sync.covers,
            Err(SyncError::Failed(error)) => (error, false),
            Err(SyncError::Lost(error)) => (error, true),
        };
        self.unsynced = sync.oldest.or(self.unsynced);
        self.fail("fsync", error, now);
        if let Some(fault) = &mut self.fault {
            fault.is_final = is_final;
        }
    }

    fn after_rotation(
        &mut self,
        rotation: Rotation,
        result: Result<Result<(), Error>, SyncError>,
        now: Instant,
    ) {
        self.writing = None;
        match result {
            Ok(Ok(())) => {
                self.after_sync(Ok(()), now);
                self.is_rotating = false;
                self.manifest = rotation.manifest;
                self.switch_to(rotation.next);
                return self.recover();
            }
            Ok(Err(error)) => {
                self.after_sync(Ok(()), now);
                self.fail("manifest", error, now);
            }
            Err(error) => self.after_sync(Err(error), now),
        }
        self.queue.push_front(Queued::Rotate(rotation));
    }

    fn fail(&mut self, operation: &str, error: Error, now: Instant) {
        let errors = &self.metrics.log_errors_total;
        errors.with_label_values(&[operation]).inc();
        if self.fault.as_ref().is_some_and(|fault| fault.is_final) {
            return;
        }
        let message = error.to_string();
        if (self.fault.as_ref()).is_none_or(|fault| fault.message != message) {
            error!("{message}");
        }
        self.fault = Some(Fault {
            error,
            message,
            is_final: false,
            retry_at: now + RETRY_PAUSE,
        });
    }

    #[inline]
    fn recover(&mut self) {
        if !self.is_suspect && self.fault.take().is_some() {
            info!("the log can be written again");
        }
    }
}
