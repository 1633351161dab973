//! A backend that comes back without its data must not cost the user the only copy.

use std::time::Instant;

use super::{Control, Fault, HEARTBEAT, Shared};
use crate::config::OnEmptyBackend;
use crate::mirror::{Link, Mirror};
use crate::resp::{Reply, encode};

/// A stray write that came before the proxy's look must not hide that a backend is empty.
const EMPTIED_FACTOR: usize = 100;
const SHRUNK_FACTOR: usize = 2;
const EMPTIED: &str = "the backend came back empty";
/// Commands are sent to an emptied backend in batches of about this size.
const REFILL_BYTES: usize = 1 << 20;

impl<S: Shared> Control<'_, S> {
    /// Applies `--on-empty-backend`, or seals a restore point if much of the data is gone.
    pub(super) async fn guard_only_copy(&mut self, same_process: bool) -> Result<(), Fault> {
        if !self.memory.refilling {
            // A replica cannot be refilled, and its master will fill it.
            let may_be_emptied = !same_process && self.info.follows.is_none();
            if !may_be_emptied || !self.has_shrunk(EMPTIED_FACTOR) {
                self.seal_if_shrunk();
                return Ok(());
            }
            self.metrics.backend_emptied_total.inc();
        }
        let mut sealed = self.seal(EMPTIED, true);
        let mut refused = false;
        loop {
            let policy = self.shared.with(|mirror| mirror.settings.on_empty_backend);
            let is_logging = self.shared.with(|mirror| mirror.store.log.is_on());
            let remedy = match policy {
                // Who has turned the log off has chosen to keep no copy.
                OnEmptyBackend::Adopt if sealed || !is_logging => {
                    self.shared.with(Mirror::adopt_emptiness);
                    break;
                }
                OnEmptyBackend::Adopt => {
                    sealed = self.seal(EMPTIED, false);
                    "let the log be written again, or run MIRROR CONFIG SET on-empty-backend restore"
                }
                OnEmptyBackend::Restore if !refused => match self.refill().await {
                    Err(Fault::Denied(text)) => {
                        tracing::error!("cannot refill the backend ({text})");
                        refused = true;
                        "mend that and restart the proxy, or run MIRROR CONFIG SET on-empty-backend adopt"
                    }
                    outcome => break outcome?,
                },
                OnEmptyBackend::Restore | OnEmptyBackend::Halt => {
                    "restore the backend, or run MIRROR CONFIG SET on-empty-backend adopt (or restore)"
                }
            };
            if self.wait_for_a_person(remedy).await? && !refused {
                break;
            }
        }
        self.memory.refilling = false;
        self.shared
            .with(|mirror| mirror.backend.link = Link::Connecting);
        self.info = self.look().await?;
        Ok(())
    }

    /// Returns whether someone has filled the backend, and has finished.
    async fn wait_for_a_person(&mut self, remedy: &str) -> Result<bool, Fault> {
        if self
            .shared
            .with(|mirror| std::mem::replace(&mut mirror.backend.link, Link::Halted))
            != Link::Halted
        {
            tracing::error!("halted: {remedy}");
        }
        let until = Instant::now() + HEARTBEAT;
        while Instant::now() < until {
            self.idle(until).await?;
        }
        let before = self.info.keys();
        self.info = self.look().await?;
        Ok(self.info.keys() <= before && !self.has_shrunk(SHRUNK_FACTOR))
    }

    /// Whether the shadow holds over `factor` times as many keys as the backend.
    fn has_shrunk(&self, factor: usize) -> bool {
        let keys = self.info.keys().saturating_mul(factor);
        self.shared.with(|mirror| holds_more_than(mirror, keys))
    }

    /// A restart from an old snapshot, or a full sync from the wrong master, loses data too.
    pub(super) fn seal_if_shrunk(&mut self) {
        if self.has_shrunk(SHRUNK_FACTOR) {
            self.metrics.backend_emptied_total.inc();
            self.seal(
                "the backend holds less than half of the keys in the log",
                true,
            );
        }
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

    /// Sends the shadow to the backend. No client is served meanwhile, so it stands still.
    async fn refill(&mut self) -> Result<(), Fault> {
        self.memory.refilling = true;
        let (dbs, libraries): (Vec<_>, Vec<_>) = self.shared.with(|mirror| {
            mirror.backend.link = Link::Connecting;
            let shadow = &mirror.store.shadow;
            (
                shadow.dbs().collect(),
                shadow.libraries().map(|(_, code)| code.to_vec()).collect(),
            )
        });
        for code in libraries {
            self.require(&[b"FUNCTION", b"LOAD", b"REPLACE", &code])
                .await?;
        }
        for &(db, _) in &dbs {
            if !self.select(db).await? {
                return Err(Fault::Denied(format!("it has no database {db}")));
            }
            let mut cursor = Some(0);
            while let Some(from) = cursor {
                let mut commands = Vec::new();
                let count;
                (cursor, count) = self
                    .shared
                    .with(|mirror| encode_keys(mirror, db, from, &mut commands));
                self.connection.push_frame(&commands);
                let mut refusal = None;
                for _ in 0..count {
                    let reply = self.connection.reply().await?;
                    refusal = refusal.or(Reply::new(&reply)
                        .error()
                        .map(|text| text.escape_ascii().to_string()));
                }
                refusal.map_or(Ok(()), |text| Err(Fault::Denied(text)))?;
            }
        }
        let keys: usize = dbs.iter().map(|(_, keys)| keys).sum();
        tracing::info!(keys, "refilled the backend from the log");
        Ok(())
    }
}

/// Encodes a batch of keys from `cursor` on. Returns the next cursor and the number of commands.
fn encode_keys(
    mirror: &Mirror,
    db: u32,
    mut cursor: u64,
    out: &mut Vec<u8>,
) -> (Option<u64>, usize) {
    let mut count = 0;
    while out.len() < REFILL_BYTES {
        cursor = mirror.store.shadow.scan(db, cursor, &mut |key, entry| {
            let mut emit = |args: &[&[u8]]| {
                encode::command(out, args);
                count += 1;
            };
            // An earlier attempt may have left part of the key.
            emit(&[b"DEL", key]);
            entry.commands(key, &mut emit);
        });
        if cursor == 0 {
            return (None, count);
        }
    }
    (Some(cursor), count)
}

/// Whether the shadow holds more than `keys` keys that the backend cannot have lost to plain expiry.
fn holds_more_than(mirror: &Mirror, keys: usize) -> bool {
    let now = Instant::now();
    let (window, shadow) = (mirror.clock.window(now, now), &mirror.store.shadow);
    let mut lasting = 0;
    shadow.key_count() > keys
        && shadow.dbs().any(|(db, _)| {
            let mut cursor = 0;
            loop {
                cursor = shadow.scan(db, cursor, &mut |_, entry| {
                    lasting +=
                        usize::from(entry.deadline().is_none_or(|at| !window.may_be_past(at)));
                });
                if lasting > keys || cursor == 0 {
                    return lasting > keys;
                }
            }
        })
}
