//! A backend that comes back without its data must not cost the user the only copy.

use std::time::{Duration, Instant};

use super::read_back::BATCH_KEYS;
use super::refill::Tries;
use super::{Control, Fault, HEARTBEAT, Shared};
use crate::aof::Marker;
use crate::config::OnEmptyBackend;
use crate::mirror::clock::Window;
use crate::mirror::{Link, Mirror};
use crate::resp::Reply;
use crate::shadow::Entry;

/// A stray write that came before the proxy's look must not hide that a backend is empty.
const EMPTIED_FACTOR: usize = 100;
const SHRUNK_FACTOR: usize = 2;
/// Clients wait no longer than this for a disk that hangs.
const DISK_PATIENCE: Duration = Duration::from_millis(500);
const DISK_POLL: Duration = Duration::from_millis(2);

const RESTORE_OR_ADOPT: &str =
    "restore the backend, or run MIRROR CONFIG SET on-empty-backend adopt";

/// How far the proxy has come with a backend that is empty.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Emptiness {
    #[default]
    Unseen,
    Seen,
    SealFailed,
    Sealed,
}

impl<S: Shared> Control<'_, S> {
    /// Applies `--on-empty-backend`, or seals a restore point if much of the data is gone.
    pub(super) async fn guard_only_copy(&mut self) -> Result<(), Fault> {
        if !self.notice_emptiness().await? {
            self.seal_if_shrunk();
            return Ok(());
        }
        self.shared
            .with(|mirror| mirror.store.log.set_marker(Marker::Emptied, true));
        let mut tries = Tries::default();
        while let Some(remedy) = self.apply_policy(&mut tries).await? {
            let reason =
                format!("the backend came back empty, and aofmirror waits for a person: {remedy}");
            self.shared.with(|mirror| mirror.halt(&reason));
            if self.wait_for_a_person().await? {
                break;
            }
        }
        self.memory.emptiness = Emptiness::Unseen;
        self.shared.with(|mirror| {
            mirror.backend.link = Link::Connecting;
            mirror.store.log.set_marker(Marker::Emptied, false);
            mirror.store.log.set_marker(Marker::Refilling, false);
        });
        self.wait_for_disk().await;
        self.info = self.look().await?;
        Ok(())
    }

    /// Whether the backend has come back empty, now or before a restart of either side.
    pub(super) async fn notice_emptiness(&mut self) -> Result<bool, Fault> {
        let may_be_new = !self.is_same_process() && self.info.follows.is_none();
        let is_emptied = self.has_marker(Marker::Emptied)
            || (may_be_new
                && self.has_shrunk(SHRUNK_FACTOR)
                && (self.has_shrunk(EMPTIED_FACTOR)
                    || self.lacks_sample(EMPTIED_FACTOR).await? == Some(true)));
        if is_emptied && self.memory.emptiness == Emptiness::Unseen {
            self.memory.emptiness = Emptiness::Seen;
            self.metrics.backend_emptied_total.inc();
        }
        Ok(is_emptied)
    }

    /// Returns what a person has to do, unless the matter is settled.
    async fn apply_policy(&mut self, tries: &mut Tries) -> Result<Option<String>, Fault> {
        loop {
            let is_sealed = self.seal_once().await;
            // A replica cannot be refilled, and its master will fill it.
            if self.info.follows.is_some() {
                return Ok(None);
            }
            let (policy, is_logging, lacks) = self.shared.with(|mirror| {
                let policy = mirror.settings.on_empty_backend;
                (policy, mirror.store.log.is_on(), mirror.lacks)
            });
            if policy != OnEmptyBackend::Restore {
                *tries = Tries::default();
            }
            return Ok(Some(match (policy, lacks) {
                // Who has turned the log off has chosen to keep no copy.
                (OnEmptyBackend::Adopt, _) if is_sealed || !is_logging => {
                    return self.adopt().await.map(|()| None);
                }
                (OnEmptyBackend::Adopt, _) => {
                    "let the log be written again, or run MIRROR CONFIG SET on-empty-backend restore".into()
                }
                (_, Some(gap)) => format!(
                    "the log has an open gap ({}), so a refill could lack writes; {RESTORE_OR_ADOPT}",
                    gap.as_str()
                ),
                (OnEmptyBackend::Restore, None) => match self.try_refill(tries).await {
                    Ok(()) => return Ok(None),
                    Err(Fault::Later(_)) => continue,
                    Err(Fault::Denied(cause)) => format!(
                        "cannot refill the backend ({cause}); mend that, or run MIRROR CONFIG SET on-empty-backend adopt"
                    ),
                    Err(fault) => return Err(fault),
                },
                (OnEmptyBackend::Halt, None) if self.has_marker(Marker::Refilling) => {
                    "a refill is unfinished; run MIRROR CONFIG SET on-empty-backend restore (or adopt)".into()
                }
                (OnEmptyBackend::Halt, None) => format!("{RESTORE_OR_ADOPT} (or restore)"),
            }));
        }
    }

    /// Logs that every key is gone, in commands that a server with the backend's options loads.
    async fn adopt(&mut self) -> Result<(), Fault> {
        match self.remove_unfinished_keys().await {
            // They are then logged like any other key.
            Err(Fault::Denied(_) | Fault::Later(_)) => {}
            outcome => outcome?,
        }
        let known = self.call(&[b"COMMAND", b"INFO", b"FLUSHALL"]).await?;
        let entry = Reply::new(&known).items().and_then(|mut all| all.next());
        if entry.is_some_and(|entry| !entry.is_null()) {
            self.shared.with(Mirror::log_flush);
            return Ok(());
        }
        let mut cursor = 0;
        while self.shared.with(|mirror| mirror.log_deletions(&mut cursor)) {
            tokio::time::sleep(DISK_POLL).await;
        }
        Ok(())
    }

    /// Returns whether someone has filled the backend, and has finished.
    async fn wait_for_a_person(&mut self) -> Result<bool, Fault> {
        self.idle_until(Instant::now() + HEARTBEAT).await?;
        let before = self.info.keys();
        self.info = self.look().await?;
        Ok(self.info.keys() <= before
            && !self.has_marker(Marker::Refilling)
            && !self.has_shrunk(SHRUNK_FACTOR)
            && self.lacks_sample(SHRUNK_FACTOR).await? != Some(true))
    }

    /// Whether the shadow holds over `factor` times as many keys as the backend.
    fn has_shrunk(&self, factor: usize) -> bool {
        let keys = self.info.keys().saturating_mul(factor);
        self.shared.with(|mirror| holds_more_than(mirror, keys))
    }

    /// Like `has_shrunk`, but by the names of some keys, so that stray keys do not count.
    /// `None` if the backend does not tell.
    async fn lacks_sample(&mut self, factor: usize) -> Result<Option<bool>, Fault> {
        let (mut asked, mut found) = (0, 0);
        for (db, keys) in self.shared.with(|mirror| sample(mirror)) {
            asked += keys.len();
            match self.select(db).await {
                Ok(true) => {}
                Ok(false) => continue,
                Err(Fault::Later(_)) => return Ok(None),
                Err(fault) => return Err(fault),
            }
            for reply in self.exists(&keys).await? {
                match Reply::new(&reply).int() {
                    Some(count) => found += usize::from(count > 0),
                    None => return Ok(None),
                }
            }
        }
        Ok(Some(asked > found * factor))
    }

    /// A restart from an old snapshot, or a full sync from the wrong master, loses data too.
    pub(super) fn seal_if_shrunk(&mut self) {
        if self.has_shrunk(SHRUNK_FACTOR) {
            self.metrics.backend_emptied_total.inc();
            let cause = "the backend holds less than half of the keys in the log";
            self.seal(cause, true);
        }
    }

    /// Returns whether a restore point holds the data that the backend has lost.
    pub(super) async fn seal_once(&mut self) -> bool {
        let state = self.memory.emptiness;
        let is_sealed = state == Emptiness::Sealed
            || (self.seal("the backend came back empty", state == Emptiness::Seen)
                && self.wait_for_disk().await);
        self.memory.emptiness = match is_sealed {
            true => Emptiness::Sealed,
            false => Emptiness::SealFailed,
        };
        is_sealed
    }

    fn seal(&self, cause: &str, is_first_try: bool) -> bool {
        let sealed = self.shared.with(|mirror| {
            let sealed = mirror.store.log.seal(mirror.store.now_ms);
            sealed.map(|position| (position, mirror.dir.clone()))
        });
        match &sealed {
            Ok((position, dir)) => tracing::warn!(
                "{cause}; sealed a restore point. To bring the data back: aofmirror restore {} --before {position} --to SERVER",
                dir.display()
            ),
            Err(error) if is_first_try => {
                tracing::error!("{cause}, and a restore point cannot be sealed: {error}")
            }
            Err(_) => {}
        }
        sealed.is_ok()
    }

    pub(super) fn has_marker(&self, marker: Marker) -> bool {
        self.shared
            .with(|mirror| mirror.store.log.has_marker(marker))
    }

    /// Gives markers and records a moment to reach their files, where they outlive the process.
    /// False if the log cannot be written.
    pub(super) async fn wait_for_disk(&self) -> bool {
        let until = Instant::now() + DISK_PATIENCE;
        loop {
            let (is_failing, is_stored) = self.shared.with(|mirror| {
                let log = &mirror.store.log;
                (log.trouble().is_some(), log.is_stored())
            });
            if is_stored || Instant::now() >= until {
                return !is_failing;
            }
            tokio::time::sleep(DISK_POLL).await;
        }
    }
}

pub(super) fn has_data_to_lose(mirror: &Mirror) -> bool {
    mirror.store.log.has_marker(Marker::Emptied) || holds_more_than(mirror, 0)
}

/// Whether the backend cannot have lost the key to plain expiry.
fn is_lasting(entry: Entry, now: Window) -> bool {
    entry.deadline().is_none_or(|at| !now.may_be_past(at))
}

/// Whether the shadow holds more than `keys` lasting keys.
fn holds_more_than(mirror: &Mirror, keys: usize) -> bool {
    let (now, shadow) = (mirror.clock.now(), &mirror.store.shadow);
    let mut lasting = 0;
    shadow.key_count() > keys
        && shadow.dbs().any(|(db, _)| {
            let mut cursor = 0;
            loop {
                cursor = shadow.scan(db, cursor, &mut |_, entry| {
                    lasting += usize::from(is_lasting(entry, now));
                });
                if lasting > keys || cursor == 0 {
                    return lasting > keys;
                }
            }
        })
}

/// Lasting keys of each database, in proportion to its size.
fn sample(mirror: &Mirror) -> Vec<(u32, Vec<Vec<u8>>)> {
    let (now, shadow) = (mirror.clock.now(), &mirror.store.shadow);
    let of_db = |(db, count): (u32, usize)| {
        let share = (count * BATCH_KEYS).div_ceil(shadow.key_count());
        let (mut keys, mut cursor) = (Vec::new(), 0);
        loop {
            cursor = shadow.scan(db, cursor, &mut |key, entry| {
                if keys.len() < share && is_lasting(entry, now) {
                    keys.push(key.to_vec());
                }
            });
            if keys.len() >= share || cursor == 0 {
                return (db, keys);
            }
        }
    };
    shadow.dbs().map(of_db).collect()
}
