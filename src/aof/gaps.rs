//! The log's marks, and the holes that open when it is turned off or gives up on its file.

use std::time::Instant;

use tracing::{info, warn};

use super::encoder::Encoder;
use super::format::Header;
use super::log::Log;
use super::markers::Marker;
use super::reader::Note;
use super::record::{Gap, Hole};
use crate::config::OnLogError;

/// The clock offset is recorded again when it has moved this far.
const NOTABLE_CLOCK_MS: u64 = 20;

impl Log {
    /// Whatever the last run could not log is now for the check against the backend to find.
    pub(super) fn take_over_gaps(&mut self, marked: Option<Hole>) {
        if let Some(hole) = marked {
            self.gap(hole.since_ms, hole.gap, true);
            self.writer.note_hole(None);
        }
        let is_whole = self.has_marker(Marker::Whole);
        let is_loss = |gap: &Gap| !is_whole || matches!(gap, Gap::LogOff | Gap::LogError);
        self.inherited_gap = self.open_gaps.iter().copied().rfind(is_loss);
        let (now_ms, appendonly) = (self.now_ms, self.settings.appendonly);
        for gap in self.open_gaps.clone() {
            if matches!(gap, Gap::LogOff | Gap::LogError) {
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
            self.gap_since_last_run(Gap::LogOff);
            self.turn_off();
        }
    }

    /// Why the log that was loaded lacks writes, if it does.
    pub fn inherited_gap(&self) -> Option<Gap> {
        self.inherited_gap
    }

    pub fn has_open_gap(&self) -> bool {
        !self.open_gaps.is_empty()
    }

    /// Opens a gap that reaches back over the time that the proxy was down. Call it at the start.
    pub fn gap_since_last_run(&mut self, gap: Gap) {
        if let Some(since_ms) = self.down_since_ms.take() {
            self.gap(since_ms.min(self.now_ms), gap, true);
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

    pub(super) fn mark(&mut self, time_ms: i64, note: Note) -> Option<u64> {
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
            // Other gaps may have closed during the hole, where no file could say so.
            for gap in Gap::ALL
                .into_iter()
                .filter(|gap| !self.open_gaps.contains(gap))
            {
                encoder.mark(header.time_ms, Note::gap(gap, false));
            }
        }
        for &gap in &self.open_gaps {
            encoder.mark(header.time_ms, Note::still(gap));
        }
        if let Some(offset_ms) = self.clock_offset_ms {
            encoder.mark(header.time_ms, Note::clock_offset(offset_ms));
        }
        encoder
    }

    /// Gives up on the current file, unless the policy is to wait until it can be written.
    pub(super) fn abandon_if_due(&mut self, now: Instant) {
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
    pub fn trouble(&self) -> Option<&str> {
        let fault = self.writer.fault.as_ref();
        (fault.map(|fault| fault.message.as_str())).or(self.hole_cause.as_deref())
    }

    /// Why writes must be refused for now.
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.trouble().filter(|_| self.is_refusing())
    }

    pub(super) fn turn_off(&mut self) {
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
}
