//! A backend that comes back without its data must not cost the user the only copy.

use super::fault::Fault;
use super::known::Emptiness;
use super::refill::{Tries, remove_unfinished_keys, try_refill};
use super::session::{BATCH_KEYS, DISK_POLL, HEARTBEAT, Session};
use crate::aof::Marker;
use crate::config::OnEmptyBackend;
use crate::mirror::{Link, Mirror, Window};
use crate::resp::Reply;
use crate::shadow::Entry;

/// A stray write that came before the proxy's look must not hide that a backend is empty.
const EMPTIED_FACTOR: usize = 100;
const SHRUNK_FACTOR: usize = 2;
const RESTORE_OR_ADOPT: &str =
    "restore the backend, or run MIRROR CONFIG SET on-empty-backend adopt";

/// Applies `--on-empty-backend`, or seals a restore point if much of the data is gone.
pub async fn guard_only_copy(session: &mut Session<'_>) -> Result<(), Fault> {
    if !notice_emptiness(session).await? {
        seal_if_shrunk(session);
        return Ok(());
    }
    session
        .mirror
        .with(|mirror| mirror.journal_mut().set_marker(Marker::Emptied, true));
    let mut tries = Tries::default();
    while let Some(remedy) = apply_policy(session, &mut tries).await? {
        let reason =
            format!("the backend came back empty, and aofmirror waits for a person: {remedy}");
        session.mirror.with(|mirror| mirror.halt(&reason));
        if wait_for_a_person(session).await? {
            break;
        }
    }
    session.known.emptiness = Emptiness::Unseen;
    session.mirror.with(|mirror| {
        mirror.backend_mut().set_link(Link::Connecting);
        mirror.journal_mut().set_marker(Marker::Emptied, false);
        mirror.journal_mut().set_marker(Marker::Refilling, false);
    });
    session.wait_for_disk().await;
    session.info = session.look().await?;
    Ok(())
}

/// Whether the backend has come back empty, now or before a restart of either side.
pub async fn notice_emptiness(session: &mut Session<'_>) -> Result<bool, Fault> {
    let may_be_new = !session.is_same_process() && session.info.follows.is_none();
    let is_emptied = session.has_marker(Marker::Emptied)
        || (may_be_new
            && has_shrunk(session, SHRUNK_FACTOR)
            && (has_shrunk(session, EMPTIED_FACTOR)
                || lacks_sample(session, EMPTIED_FACTOR).await? == Some(true)));
    if is_emptied && session.known.emptiness == Emptiness::Unseen {
        session.known.emptiness = Emptiness::Seen;
        session.known.metrics.backend_emptied_total.inc();
    }
    Ok(is_emptied)
}

/// Returns what a person has to do, unless the matter is settled.
async fn apply_policy(
    session: &mut Session<'_>,
    tries: &mut Tries,
) -> Result<Option<String>, Fault> {
    loop {
        let is_sealed = seal_once(session).await;
        // A replica cannot be refilled, and its master will fill it.
        if session.info.follows.is_some() {
            return Ok(None);
        }
        let (policy, is_logging, lacks) = session.mirror.with(|mirror| {
            let policy = mirror.settings().on_empty_backend;
            (policy, mirror.journal().is_on(), mirror.lacks())
        });
        if policy != OnEmptyBackend::Restore {
            *tries = Tries::default();
        }
        return Ok(Some(match (policy, lacks) {
            // Who has turned the log off has chosen to keep no copy.
            (OnEmptyBackend::Adopt, _) if is_sealed || !is_logging => {
                return adopt(session).await.map(|()| None);
            }
            (OnEmptyBackend::Adopt, _) => {
                "let the log be written again, or run MIRROR CONFIG SET on-empty-backend restore"
                    .into()
            }
            (_, Some(gap)) => format!(
                "the log has an open gap ({}), so a refill could lack writes; {RESTORE_OR_ADOPT}",
                gap.as_str()
            ),
            (OnEmptyBackend::Restore, None) => match try_refill(session, tries).await {
                Ok(()) => return Ok(None),
                Err(Fault::Later(_)) => continue,
                Err(Fault::Denied(cause)) => format!(
                    "cannot refill the backend ({cause}); mend that, or run MIRROR CONFIG SET on-empty-backend adopt"
                ),
                Err(fault) => return Err(fault),
            },
            (OnEmptyBackend::Halt, None) if session.has_marker(Marker::Refilling) => {
                "a refill is unfinished; run MIRROR CONFIG SET on-empty-backend restore (or adopt)"
                    .into()
            }
            (OnEmptyBackend::Halt, None) => format!("{RESTORE_OR_ADOPT} (or restore)"),
        }));
    }
}

/// Logs that every key is gone, in commands that a server with the backend's options loads.
async fn adopt(session: &mut Session<'_>) -> Result<(), Fault> {
    match remove_unfinished_keys(session).await {
        // They are then logged like any other key.
        Err(Fault::Denied(_) | Fault::Later(_)) => {}
        outcome => outcome?,
    }
    let known = session
        .connection
        .call(&[b"COMMAND", b"INFO", b"FLUSHALL"])
        .await?;
    let entry = Reply::new(&known).items().and_then(|mut all| all.next());
    if entry.is_some_and(|entry| !entry.is_null()) {
        session.mirror.with(Mirror::log_flush);
        return Ok(());
    }
    let mut cursor = 0;
    while session
        .mirror
        .with(|mirror| mirror.log_deletions(&mut cursor))
    {
        session.connection.port.sleep(DISK_POLL).await;
    }
    Ok(())
}

/// Returns whether someone has filled the backend, and has finished.
async fn wait_for_a_person(session: &mut Session<'_>) -> Result<bool, Fault> {
    session
        .connection
        .idle_until(session.now() + HEARTBEAT)
        .await?;
    let before = session.info.keys();
    session.info = session.look().await?;
    Ok(session.info.keys() <= before
        && !session.has_marker(Marker::Refilling)
        && !has_shrunk(session, SHRUNK_FACTOR)
        && lacks_sample(session, SHRUNK_FACTOR).await? != Some(true))
}

/// Whether the shadow holds over `factor` times as many keys as the backend.
fn has_shrunk(session: &Session, factor: usize) -> bool {
    let keys = session.info.keys().saturating_mul(factor);
    session.mirror.with(|mirror| holds_more_than(mirror, keys))
}

/// Like `has_shrunk`, but by the names of some keys, so that stray keys do not count.
/// `None` if the backend does not tell.
async fn lacks_sample(session: &mut Session<'_>, factor: usize) -> Result<Option<bool>, Fault> {
    let (mut asked, mut found) = (0, 0);
    for (db, keys) in session.mirror.with(|mirror| sample(mirror)) {
        asked += keys.len();
        match session.connection.select(db).await {
            Ok(true) => {}
            Ok(false) => continue,
            Err(Fault::Later(_)) => return Ok(None),
            Err(fault) => return Err(fault),
        }
        for reply in session.connection.exists(&keys).await? {
            match Reply::new(&reply).int() {
                Some(count) => found += usize::from(count > 0),
                None => return Ok(None),
            }
        }
    }
    Ok(Some(asked > found * factor))
}

/// A restart from an old snapshot, or a full sync from the wrong master, loses data too.
pub fn seal_if_shrunk(session: &mut Session<'_>) {
    if has_shrunk(session, SHRUNK_FACTOR) {
        session.known.metrics.backend_emptied_total.inc();
        let cause = "the backend holds less than half of the keys in the log";
        seal(session, cause, true);
    }
}

/// Returns whether a restore point holds the data that the backend has lost.
pub async fn seal_once(session: &mut Session<'_>) -> bool {
    let state = session.known.emptiness;
    let is_sealed = state == Emptiness::Sealed
        || (seal(
            session,
            "the backend came back empty",
            state == Emptiness::Seen,
        ) && session.wait_for_disk().await);
    session.known.emptiness = match is_sealed {
        true => Emptiness::Sealed,
        false => Emptiness::SealFailed,
    };
    is_sealed
}

fn seal(session: &Session, cause: &str, is_first_try: bool) -> bool {
    let sealed = session.mirror.with(|mirror| {
        let now_ms = mirror.now().wall_ms();
        let sealed = mirror.journal_mut().seal(now_ms);
        sealed.map(|position| (position, mirror.journal().directory().to_owned()))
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

pub fn has_data_to_lose(mirror: &Mirror) -> bool {
    mirror.journal().has_marker(Marker::Emptied) || holds_more_than(mirror, 0)
}

/// Whether the backend cannot have lost the key to plain expiry.
fn is_lasting(entry: Entry, now: Window) -> bool {
    entry.deadline().is_none_or(|at| !now.may_be_past(at))
}

/// Whether the shadow holds more than `keys` lasting keys.
fn holds_more_than(mirror: &Mirror, keys: usize) -> bool {
    let (now, shadow) = (mirror.backend_time(), mirror.shadow());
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
    let (now, shadow) = (mirror.backend_time(), mirror.shadow());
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
