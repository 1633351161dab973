//! The backend's reports of changed keys (`CLIENT TRACKING ON BCAST`), on the control connection.
//! They cost the backend CPU, so by default they are on only while they are needed.

use std::time::{Duration, Instant};

use super::sweep::Goal;
use super::{Control, Fault, Shared};
use crate::aof::Reason;
use crate::config::Watch;
use crate::mirror::doubts::Blame;
use crate::mirror::watch::Expected;
use crate::resp::Reply;

const READING_INTERVAL: Duration = Duration::from_millis(100);
/// How long reports stay on after they were last needed.
const LINGER: Duration = Duration::from_secs(300);
/// For this long after an eviction, a key that vanishes is taken to be evicted.
const EVICTING: Duration = Duration::from_secs(5);
/// More reported keys than this would hold writers for too long, and are left to a sweep.
const MAX_REPORTED_KEYS: usize = 20_000;

#[derive(Default)]
pub(super) struct Tracking {
    /// Present while reports are on.
    last_read: Option<Instant>,
    last_needed: Option<Instant>,
    last_eviction: Option<Instant>,
    pub refused: bool,
}

impl Tracking {
    pub fn need(&mut self) {
        self.last_needed = Some(Instant::now());
    }

    pub fn saw_evictions(&mut self) {
        self.need();
        self.last_eviction = self.last_needed;
    }

    pub fn is_on(&self) -> bool {
        self.last_read.is_some()
    }

    fn is_wanted(&self, watch: Watch) -> bool {
        !self.refused
            && match watch {
                Watch::Always => true,
                Watch::Never => false,
                Watch::Auto => self.last_needed.is_some_and(|at| at.elapsed() < LINGER),
            }
    }

    pub fn next_reading(&self) -> Option<Instant> {
        self.last_read.map(|at| at + READING_INTERVAL)
    }

    /// Whether reports are to be read, or turned on or off.
    pub fn is_due(&self, watch: Watch) -> bool {
        self.is_on() != self.is_wanted(watch)
            || self.next_reading().is_some_and(|at| at <= Instant::now())
    }
}

impl<S: Shared> Control<'_, S> {
    pub(super) fn do_without_tracking(&mut self) {
        self.tracking.refused = true;
        self.memory.say_once(
                "the backend refuses CLIENT TRACKING: evictions, outside writes and the undeclared keys of functions are found by comparison, later",
            );
    }

    /// With no write in flight: turns reports on or off as needed.
    pub(super) async fn switch_tracking(&mut self) -> Result<(), Fault> {
        let (watch, asked) = self.shared.with(|mirror| {
            (
                mirror.settings.watch_backend,
                std::mem::take(&mut mirror.requests.watch),
            )
        });
        if asked {
            self.tracking.need();
        }
        let wanted = self.tracking.is_wanted(watch);
        if wanted == self.tracking.is_on() {
            return Ok(());
        }
        if !wanted {
            self.call(&[b"CLIENT", b"TRACKING", b"OFF"]).await?;
        } else if Reply::new(&self.call(&[b"HELLO", b"3"]).await?).is_error()
            || Reply::new(
                &self
                    .call(&[b"CLIENT", b"TRACKING", b"ON", b"BCAST"])
                    .await?,
            )
            .is_error()
        {
            self.do_without_tracking();
        }
        let on = wanted && !self.tracking.refused;
        self.connection.take_pushes();
        self.tracking.last_read = on.then(Instant::now);
        self.shared.with(|mirror| {
            mirror.expected = on.then(Expected::default);
            mirror.can_watch = !self.tracking.refused;
        });
        Ok(())
    }

    /// With no write in flight: doubts the keys whose reports the proxy's writes do not explain.
    pub(super) async fn read_reports(&mut self) -> Result<(), Fault> {
        if !self.tracking.is_on() {
            if self
                .shared
                .with(|mirror| mirror.doubts.reports.take().is_some())
            {
                self.sweeps.request(Goal::Drift);
            }
            return Ok(());
        }
        // The reply comes behind every report of an answered write. Reports name no database.
        self.count_keys().await?;
        let mut dbs: Vec<u32> = self.info.dbs.iter().map(|(db, _)| *db).collect();
        let (reports, mut overflowed) = self.connection.take_pushes();
        self.tracking.last_read = Some(Instant::now());
        let evicting = self
            .tracking
            .last_eviction
            .is_some_and(|at| at.elapsed() < EVICTING);

        self.shared.with(|mirror| {
            let mut expected = mirror
                .expected
                .replace(Expected::default())
                .unwrap_or_default();
            let outside = Blame::routine(if evicting {
                Reason::Evicted
            } else {
                Reason::Drift
            });
            let is_owed = mirror.doubts.reports.is_some();
            let blame = mirror.doubts.reports.take().map_or(outside, |blame| Blame {
                routine: true,
                ..blame
            });
            dbs.extend(mirror.store.shadow.dbs().map(|(db, _)| db));
            dbs.sort_unstable();
            dbs.dedup();
            // A transaction gives one report for a key, whichever of its calls wrote it.
            let mut room = if is_owed {
                usize::MAX
            } else {
                MAX_REPORTED_KEYS
            };
            for report in &reports {
                let Some(keys) = Reply::new(report)
                    .items()
                    .and_then(|mut parts| parts.nth(1))
                else {
                    continue;
                };
                if keys.is_null() && !expected.flushed {
                    mirror.resync();
                }
                let keys = keys.items().into_iter().flatten().filter_map(Reply::bytes);
                for key in keys.filter(|key| is_owed || !expected.explains(key)) {
                    if room == 0 {
                        overflowed = true;
                        return;
                    }
                    room = room.saturating_sub(dbs.len());
                    dbs.iter()
                        .for_each(|&db| mirror.doubts.add(db, key, &blame));
                }
            }
        });
        if overflowed {
            self.sweeps.request(Goal::Drift);
        }
        Ok(())
    }
}
