//! Paced walks over the whole dataset.
//!
//! A sweep first scans the backend and compares each key it finds. Then it walks the shadow and
//! asks whether each key still exists. Neither walk holds up writers; only the comparisons do.

use std::time::{Duration, Instant};

use super::read_back::BATCH_KEYS;
use super::{Control, Fault, Shared};
use crate::aof::{Gap, Reason};
use crate::config::MirrorSettings;
use crate::fetch::count_command;
use crate::mirror::doubts::{Blame, Doubted};
use crate::resp::Reply;
use crate::shadow::{Entry, Type};

/// Between two background comparisons.
const REST: Duration = Duration::from_secs(5);
const BRISK_KEYS_PER_SECOND: u32 = 10_000;
/// While the shadow holds clearly more keys than an evicting backend.
const URGENT_KEYS_PER_SECOND: u32 = 500_000;
/// Reading a larger value would stall the backend, so in the background only its size is compared.
const MAX_BACKGROUND_ITEMS: usize = 50_000;
const MAX_BACKGROUND_BYTES: usize = 8 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// No key is trusted until it has been checked.
    Sync,
    /// Keys may have vanished, and nothing else has changed.
    Evictions,
    /// There is cause to think that some keys differ.
    Drift,
    Background,
}

const GOALS: [Goal; 4] = [Goal::Sync, Goal::Evictions, Goal::Drift, Goal::Background];

#[derive(Default)]
struct Sweep {
    /// Databases still to scan on the backend, then those still to walk in the shadow.
    scan: Vec<u32>,
    walk: Vec<u32>,
    cursor: u64,
}

#[derive(Default)]
struct Slot {
    running: Option<Sweep>,
    requested: bool,
    not_before: Option<Instant>,
}

/// At most one sweep for each goal, each at its own pace.
#[derive(Default)]
pub(super) struct Sweeps {
    slots: [Slot; GOALS.len()],
}

impl Sweeps {
    /// Asks for a sweep that starts after now.
    pub fn request(&mut self, goal: Goal) {
        self.slots[goal as usize].requested = true;
    }

    pub fn restart_sync(&mut self) {
        self.slots[Goal::Sync as usize] = Slot {
            requested: true,
            ..Slot::default()
        };
    }

    fn is_owed(&self, goal: Goal) -> bool {
        let slot = &self.slots[goal as usize];
        slot.requested || slot.running.is_some()
    }

    pub fn is_syncing(&self) -> bool {
        self.is_owed(Goal::Sync)
    }

    pub fn suspects_drift(&self) -> bool {
        self.is_owed(Goal::Drift)
    }
}

impl<S: Shared> Control<'_, S> {
    /// Takes one step of each sweep that is due. Returns when the next step is.
    pub(super) async fn sweep(
        &mut self,
        settings: &MirrorSettings,
    ) -> Result<Option<Instant>, Fault> {
        let mut next = None::<Instant>;
        for goal in GOALS {
            let wanted = match goal {
                Goal::Sync => self.sweeps.is_syncing(),
                _ if self.sweeps.is_syncing() => false,
                Goal::Background => settings.compare_keys_per_second > 0,
                _ => self.sweeps.is_owed(goal),
            };
            if !wanted {
                continue;
            }
            let rest = if goal == Goal::Background {
                REST
            } else {
                Duration::ZERO
            };
            let started = Instant::now();
            let mut due = *self.sweeps.slots[goal as usize]
                .not_before
                .get_or_insert(started + rest);
            if due <= started {
                let pause = self.advance(goal, settings).await?.unwrap_or(rest);
                due = Instant::now() + pause;
                self.sweeps.slots[goal as usize].not_before = Some(due);
            }
            next = Some(next.map_or(due, |next| next.min(due)));
        }
        Ok(next)
    }

    /// One batch. Returns the pause before the next, or `None` at the end of the sweep.
    async fn advance(
        &mut self,
        goal: Goal,
        settings: &MirrorSettings,
    ) -> Result<Option<Duration>, Fault> {
        let started = Instant::now();
        let (commits, shadow_keys) = self
            .shared
            .with(|mirror| (mirror.commits, mirror.store.shadow.key_count()));
        let rate = match goal {
            Goal::Sync => u32::MAX,
            Goal::Evictions if shadow_keys - shadow_keys / 50 > self.info.keys() => {
                URGENT_KEYS_PER_SECOND
            }
            Goal::Evictions | Goal::Drift => BRISK_KEYS_PER_SECOND,
            Goal::Background => settings.compare_keys_per_second.max(1),
        };
        let size = (rate as usize / 10).clamp(1, BATCH_KEYS);
        let Some(sweep) = &self.sweeps.slots[goal as usize].running else {
            self.start(goal).await?;
            return Ok(Some(Duration::ZERO));
        };
        let (scanning, cursor) = (!sweep.scan.is_empty(), sweep.cursor);
        let Some(&db) = sweep.scan.last().or(sweep.walk.last()) else {
            self.finish(goal).await?;
            return Ok(None);
        };
        let (cursor, seen, keys) = match scanning {
            true => self.scan_backend(goal, db, cursor, size).await?,
            false => self.walk_shadow(goal, db, cursor, size).await?,
        };
        let blame = Blame::routine(reason(goal));
        self.check(
            keys.into_iter()
                .map(|key| Doubted {
                    db,
                    key,
                    blame: blame.clone(),
                })
                .collect(),
        )
        .await?;

        // A heartbeat during the check may have restarted the sweep.
        if let Some(sweep) = &mut self.sweeps.slots[goal as usize].running {
            sweep.cursor = cursor;
            if cursor == 0 {
                sweep.scan.pop().or_else(|| sweep.walk.pop());
            }
        }
        // Writers get at least half of the time, and in the background nearly all of it.
        let writing = self
            .shared
            .with(|mirror| mirror.commits != commits || mirror.writers_wait);
        let share = match goal {
            Goal::Background => 50,
            _ => u32::from(writing),
        };
        let paced = Duration::from_secs(seen as u64) / rate;
        Ok(Some(
            paced
                .saturating_sub(started.elapsed())
                .max((started.elapsed() * share).min(REST)),
        ))
    }

    async fn start(&mut self, goal: Goal) -> Result<(), Fault> {
        self.count_keys().await?;
        let scanned = self
            .info
            .dbs
            .iter()
            .map(|(db, _)| *db)
            .filter(|_| goal != Goal::Evictions);
        let slot = &mut self.sweeps.slots[goal as usize];
        slot.requested = false;
        slot.running = Some(Sweep {
            scan: scanned.rev().collect(),
            walk: self
                .shared
                .with(|mirror| mirror.store.shadow.dbs().map(|(db, _)| db).collect()),
            cursor: 0,
        });
        Ok(())
    }

    async fn finish(&mut self, goal: Goal) -> Result<(), Fault> {
        if goal != Goal::Evictions && self.info.server.has_redis(7, 0) {
            self.shared.with(|mirror| {
                mirror
                    .doubts
                    .functions
                    .get_or_insert(Blame::routine(reason(goal)));
            });
            self.quietly(Vec::new()).await?;
        }
        if self.sweeps.slots[goal as usize].running.take().is_none() {
            return Ok(());
        }
        self.shared.with(|mirror| {
            if goal == Goal::Sync && !mirror.requests.sync {
                mirror.doubts.trust_the_rest();
                mirror.gap(Gap::Sync, false);
                let keys = mirror.store.shadow.key_count();
                match mirror.store.log.has_open_gap() {
                    true => tracing::info!(keys, "checked every key that the backend lets it read"),
                    false => tracing::info!(keys, "the log is in sync with the backend"),
                }
            }
        });
        Ok(())
    }

    /// Returns the next cursor, how many keys were seen, and those to compare.
    async fn scan_backend(
        &mut self,
        goal: Goal,
        db: u32,
        cursor: u64,
        size: usize,
    ) -> Result<(u64, usize, Vec<Vec<u8>>), Fault> {
        self.select(db).await?;
        let size = self.memory.budget.names.count(size);
        let (cursor, size) = (cursor.to_string(), size.to_string());
        let frame = self
            .require(&[b"SCAN", cursor.as_bytes(), b"COUNT", size.as_bytes()])
            .await?;
        let page = Reply::new(&frame).items().and_then(|mut parts| {
            let cursor = str::from_utf8(parts.next()?.bytes()?).ok()?.parse().ok()?;
            Some((
                cursor,
                parts
                    .next()?
                    .items()?
                    .filter_map(Reply::bytes)
                    .collect::<Vec<_>>(),
            ))
        });
        let (cursor, found) =
            page.ok_or_else(|| Fault::Denied("SCAN: a reply of an unknown form".into()))?;
        let budget = &mut self.memory.budget;
        let budget_bytes = budget.bytes(self.info.usage);
        budget.names.learn(found.len(), frame.len(), budget_bytes);

        let disturbs_eviction = self.info.evicts_by_use && !self.no_touch;
        let (mut keys, mut large) = (Vec::new(), Vec::new());
        self.shared.with(|mirror| {
            for &key in &found {
                match (goal, mirror.store.shadow.get(db, key)) {
                    (Goal::Sync, _) if mirror.doubts.of(db, key).is_none() => {}
                    (Goal::Background, Some(_)) if disturbs_eviction => {}
                    (Goal::Background, Some(entry)) if is_large(entry) => {
                        large.push((key, entry.kind()))
                    }
                    _ => keys.push(key.to_vec()),
                }
            }
        });
        for (key, kind) in large {
            if !self.same_size(db, key, kind).await? {
                keys.push(key.to_vec());
            }
        }
        Ok((cursor, found.len(), keys))
    }

    async fn same_size(&mut self, db: u32, key: &[u8], kind: Type) -> Result<bool, Fault> {
        let Some(command) = count_command(kind) else {
            return Ok(true);
        };
        self.take_turn().await?;
        let theirs = Reply::new(&self.call(&[command.as_bytes(), key]).await?).int();
        let ours = self.shared.with(|mirror| {
            mirror
                .store
                .shadow
                .get(db, key)
                .map(|entry| entry.len() as i64)
        });
        self.quietly(Vec::new()).await?;
        Ok(ours == theirs)
    }

    /// Like `scan_backend`, giving the keys of the shadow that the backend seems to lack.
    async fn walk_shadow(
        &mut self,
        goal: Goal,
        db: u32,
        mut cursor: u64,
        size: usize,
    ) -> Result<(u64, usize, Vec<Vec<u8>>), Fault> {
        let (mut seen, mut keys) = (0, Vec::new());
        self.shared.with(|mirror| {
            while seen < size {
                cursor = mirror.store.shadow.scan(db, cursor, &mut |key, _| {
                    seen += 1;
                    if goal != Goal::Sync || mirror.doubts.of(db, key).is_some() {
                        keys.push(key.to_vec());
                    }
                });
                if cursor == 0 {
                    break;
                }
            }
        });
        // A sync has scanned the backend, so nearly all that it has not checked are gone.
        if goal == Goal::Sync || !self.select(db).await? {
            return Ok((cursor, seen, keys));
        }
        let mut replies = self.exists(&keys).await?.into_iter();
        keys.retain(|_| {
            replies
                .next()
                .is_some_and(|reply| Reply::new(&reply).int() != Some(1))
        });
        Ok((cursor, seen, keys))
    }
}

fn reason(goal: Goal) -> Reason {
    match goal {
        Goal::Sync => Reason::Sync,
        Goal::Evictions => Reason::Evicted,
        Goal::Drift | Goal::Background => Reason::Drift,
    }
}

fn is_large(entry: Entry) -> bool {
    match entry.kind() {
        Type::String | Type::Opaque => entry.len() > MAX_BACKGROUND_BYTES,
        _ => entry.len() > MAX_BACKGROUND_ITEMS,
    }
}
