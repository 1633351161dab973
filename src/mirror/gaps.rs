//! What the log is known to lack, and how the mirror goes on when the backend cannot be read.

use super::doubts::{Doubted, Doubts};
use super::state::Hold;
use super::{Link, Mirror};
use crate::aof::{Gap, Marker};

impl Mirror {
    pub(super) fn gap(&mut self, gap: Gap, open: bool) {
        self.store.log.gap(self.store.now_ms, gap, open);
        if !self.store.log.has_open_gap() && !open {
            self.lacks = None;
        }
        self.mark_whole();
    }

    /// Opens a gap that stands for writes which the shadow lacks, and not merely for a check.
    pub(super) fn lack(&mut self, gap: Gap) {
        self.lacks.get_or_insert(gap);
        self.gap(gap, true);
    }

    /// Every start opens a gap, which the next start must not take for lost writes.
    pub(super) fn mark_whole(&mut self) {
        let log = &mut self.store.log;
        log.set_marker(Marker::Whole, self.lacks.is_none() && log.has_open_gap());
    }

    /// Leaves a key that cannot be read for later.
    pub(super) fn put_off(&mut self, doubted: Doubted, cause: &str) {
        if self.doubts.unread.is_empty() {
            let key = doubted.key[..doubted.key.len().min(100)].escape_ascii();
            tracing::warn!(%key, error = cause, "a key cannot be read back, so the log may be wrong about it until the backend lets the proxy's user read it");
        }
        self.doubts.put_off(doubted);
        match self.backend.link {
            Link::Up => self.lack(Gap::NoAccess),
            // No client is served, so these are the keys of writes that were cut off.
            _ => self.gap(Gap::NoAccess, true),
        }
    }

    /// The backend cannot be read just now: lets writes go on and held replies leave.
    pub(super) fn put_off_doubts(&mut self, cause: &str) {
        if self.doubts.take_unnamed() {
            self.resync();
        }
        for doubted in self.doubts.take_keys() {
            self.put_off(doubted, cause);
        }
        self.backend.refuses_reads = true;
        self.hold = Hold::None;
        self.finish_round();
    }

    /// Closes the gap once all that was put off has been read.
    pub(super) fn review_unread(&mut self) {
        if self.doubts.unread.is_empty() {
            if self.doubts.unread.has_overflowed {
                self.resync();
            }
            self.gap(Gap::NoAccess, false);
        }
    }

    /// Serves clients although the proxy itself has no access, and so keeps no doubts.
    pub(super) fn serve_unchecked(&mut self) {
        self.backend.link = Link::NoAccess;
        self.lack(Gap::NoAccess);
        self.doubts = Doubts::default();
        self.finish_round();
    }

    /// Serves no data until the control task says otherwise. Clients get `error`.
    pub(super) fn turn_clients_away(&mut self, link: Link, error: String) {
        (self.backend.link, self.backend.error) = (link, error);
        self.put_off_doubts("the backend has lost its data");
    }

    pub(super) fn halt(&mut self, reason: &str) {
        let error = format!("HALTED {reason}");
        if self.backend.link != Link::Halted || self.backend.error != error {
            tracing::error!("halted: {reason}");
        }
        self.turn_clients_away(Link::Halted, error);
    }
}
