//! What the mirror makes of the backend's reports of changed keys.

use bytes::Bytes;
use hashbrown::HashSet;

use super::doubted::{Doubted, Trigger};
use super::hashing::key_id;
use super::link::Link;
use super::own_writes::OwnWrites;
use super::rounds::WritePause;
use super::state::Mirror;
use crate::aof::Reason;
use crate::config::Watch;
use crate::resp::Reply;

/// More reported keys than this would hold writers for too long, and are left to a sweep.
const MAX_REPORTED_KEYS: usize = 20_000;

impl Mirror {
    /// Asked, with no write in flight, before a call that may write any key. `None` means wait:
    /// the backend's change reports are being turned on or caught up with. Otherwise, whether
    /// they will tell what the call wrote.
    pub fn watch_next_call(&mut self) -> Option<bool> {
        if self.backend.refuses_tracking
            || self.backend.refuses_reads
            || self.settings.watch_backend == Watch::Never
            || self.backend.link != Link::Up
        {
            return Some(false);
        }
        self.requests.watch = true;
        if self.own_writes.as_ref().is_some_and(OwnWrites::is_empty) {
            return Some(true);
        }
        self.rounds.pause = WritePause::Wanted;
        self.bell.ring();
        None
    }

    /// Whether a call has asked for reports since the last look.
    pub fn take_watch_request(&mut self) -> bool {
        std::mem::take(&mut self.requests.watch)
    }

    /// Reports were turned on or off, with no write in flight.
    pub fn note_tracking(&mut self, is_on: bool, is_refused: bool) {
        self.own_writes = is_on.then(OwnWrites::default);
        self.backend.refuses_tracking = is_refused;
    }

    /// With no write in flight: doubts, in the shadow's databases and in `dbs`, the keys whose
    /// reports the proxy's writes do not explain, other than those just `read`. False if there were too many.
    pub fn doubt_reported(
        &mut self,
        reports: &[Bytes],
        mut dbs: Vec<u32>,
        outside: Reason,
        read: &[Doubted],
    ) -> bool {
        let read: HashSet<_> = read.iter().map(|read| key_id(read.db, &read.key)).collect();
        let mut own_writes = self
            .own_writes
            .replace(OwnWrites::default())
            .unwrap_or_default();
        let is_owed = self.doubts.reports.is_some();
        self.has_strayed = is_owed.then_some(false);
        let mut trigger = self
            .doubts
            .reports
            .take()
            .unwrap_or(Trigger::routine(outside));
        trigger.routine = true;
        dbs.extend(self.store.shadow.dbs().map(|(db, _)| db));
        dbs.sort_unstable();
        dbs.dedup();
        let mut room = if is_owed {
            usize::MAX
        } else {
            MAX_REPORTED_KEYS
        };
        for report in reports {
            let Some(keys) = Reply::new(report)
                .items()
                .and_then(|mut parts| parts.nth(1))
            else {
                continue;
            };
            if keys.is_null() && !own_writes.flushed {
                self.resync();
            }
            let keys = keys.items().into_iter().flatten().filter_map(Reply::bytes);
            // A transaction gives one report for a key, whichever of its calls wrote it.
            for key in keys.filter(|key| is_owed || !own_writes.explains(key)) {
                if room == 0 {
                    return false;
                }
                room = room.saturating_sub(dbs.len());
                dbs.iter()
                    .filter(|&&db| !read.contains(&key_id(db, key)))
                    .for_each(|&db| self.doubts.add(db, key, &trigger));
            }
        }
        true
    }
}
