//! What the log is known to lack, and how the mirror goes on when the backend cannot be read.

use super::doubted::Doubted;
use super::doubts::Doubts;
use super::link::Link;
use super::state::Mirror;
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

    /// The open gap for which the shadow is known to lack writes, and so is unfit for a refill.
    pub fn lacks(&self) -> Option<Gap> {
        self.lacks
    }

    /// Distrusts every key, for a sync with a backend that holds so many.
    pub fn begin_sync(&mut self, backend_keys: usize) {
        self.doubts.distrust_all(backend_keys);
        self.requests.sync = false;
        let ours = self.store.shadow.key_count();
        if backend_keys > ours {
            self.lack(Gap::Sync);
        } else if ours > 0 {
            self.gap(Gap::Sync, true);
        }
    }

    /// Every key has been checked. Trusts them all, unless another sync is owed.
    pub fn end_sync(&mut self) {
        if self.requests.sync {
            return;
        }
        self.doubts.trust_the_rest();
        self.gap(Gap::Sync, false);
        let keys = self.store.shadow.key_count();
        match self.store.log.has_open_gap() {
            true => tracing::info!(keys, "checked every key that the backend lets it read"),
            false => tracing::info!(keys, "the log is in sync with the backend"),
        }
    }

    /// The backend is loading a dataset, which may be any.
    pub fn note_loading(&mut self) {
        self.resync();
        if self.backend.link != Link::Up {
            self.backend.link = Link::Loading;
        }
    }

    /// The control connection has ended. Returns whether a check ends unfinished with it.
    pub fn detach(&mut self, was_denied: bool) -> bool {
        let missed = self.own_writes.take().is_some() || self.unsure;
        self.rounds.interrupt();
        self.doubts.drop_checks(&[]);
        self.backend.busy = None;
        match (was_denied, self.backend.link) {
            // The refusal came from the very process that the shadow follows.
            (true, Link::Up) => self.serve_unchecked(),
            (true, _) => {}
            // It may be only this connection that was closed, so clients wait for one attempt.
            (false, Link::Up) => self.backend.link = Link::Connecting,
            (false, _) => self.backend.link = Link::Down,
        }
        missed
    }

    /// Leaves a key that cannot be read for later.
    pub fn put_off(&mut self, doubted: Doubted, cause: &str) {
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
    pub fn put_off_doubts(&mut self, cause: &str) {
        if self.doubts.take_unnamed() {
            self.resync();
        }
        for doubted in self.doubts.take_keys() {
            self.put_off(doubted, cause);
        }
        self.backend.refuses_reads = true;
        self.skip_rounds();
    }

    /// Closes the gap once all that was put off has been read. Returns how many keys are left.
    pub fn review_unread(&mut self) -> usize {
        if self.doubts.unread.is_empty() {
            if self.doubts.unread.has_overflowed {
                self.resync();
            }
            self.gap(Gap::NoAccess, false);
        }
        self.doubts.unread.len()
    }

    /// Serves clients although the proxy itself has no access, and so keeps no doubts.
    pub fn serve_unchecked(&mut self) {
        self.backend.link = Link::NoAccess;
        self.lack(Gap::NoAccess);
        self.doubts = Doubts::default();
        self.skip_rounds();
    }

    /// Serves no data until `control` says otherwise. Clients get `error`.
    pub fn turn_clients_away(&mut self, link: Link, error: String) {
        (self.backend.link, self.backend.error) = (link, error);
        self.put_off_doubts("the backend has lost its data");
    }

    pub fn halt(&mut self, reason: &str) {
        let error = format!("HALTED {reason}");
        if self.backend.link != Link::Halted || self.backend.error != error {
            tracing::error!("halted: {reason}");
        }
        self.turn_clients_away(Link::Halted, error);
    }
}
