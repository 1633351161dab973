//! Sends the shadow to a backend that has lost it. No client is served meanwhile, so the shadow
//! stands still. A key that the backend holds is left alone: it is newer, or an earlier try put it
//! there whole. So a refill can be cut off anywhere and begun again.

mod batch;

use std::time::Duration;

use bytes::Bytes;

use self::batch::{Batch, STAGING_PREFIX, Staged};
use super::backoff::Backoff;
use super::fault::{Fault, RETRY, is_passing};
use super::session::{BATCH_KEYS, Session};
use crate::aof::Marker;
use crate::backend::Pipeline;
use crate::mirror::{Link, Mirror};
use crate::resp::Reply;

/// In flight at once, unless one command is larger.
const FLIGHT_BYTES: usize = 256 << 10;
/// A small key takes several times its command's size in memory, so near `maxmemory` a flight is
/// this part of what is left.
const ROOM_SHARE: usize = 8;

/// The tries so far.
pub struct Tries {
    waits: Backoff,
    failures: Backoff,
    cause: String,
    /// The `maxmemory` under which a try evicted keys. It would only do so again.
    evicted_under: Option<usize>,
}

impl Default for Tries {
    fn default() -> Self {
        Self {
            waits: Backoff::new(RETRY, Duration::from_millis(500)),
            failures: Backoff::new(Duration::from_secs(1), Duration::from_secs(30)),
            cause: String::new(),
            evicted_under: None,
        }
    }
}

/// One try.
#[derive(Default)]
struct Refill {
    evicted_before: u64,
    /// After a failure, the proxy stays halted until a try has succeeded.
    stays_halted: bool,
    sent: usize,
    kept: usize,
    elsewhere: usize,
}

/// Refills the backend, if a try is due. After `Later` the next one is.
pub async fn try_refill(session: &mut Session<'_>, tries: &mut Tries) -> Result<(), Fault> {
    if tries.failures.until(session.now()).is_some()
        || tries.evicted_under == Some(session.info.maxmemory)
    {
        return Err(Fault::Denied(tries.cause.clone()));
    }
    let mut refill = Refill {
        evicted_before: session.info.evicted_keys,
        stays_halted: tries.failures.has_failed(),
        ..Refill::default()
    };
    let outcome = send_all(session, &mut refill).await;
    match &outcome {
        Ok(()) => refill.report(),
        Err(Fault::Later(error)) => {
            if !tries.waits.has_failed() {
                tracing::info!("the refill waits for the backend ({error})");
            }
            session
                .mirror
                .with(|mirror| mirror.turn_clients_away(Link::RefillWaits, error.clone()));
            session
                .connection
                .idle_until(tries.waits.fail(session.now()))
                .await?;
            session.info = session.look().await?;
        }
        Err(Fault::Denied(cause)) => {
            let has_evicted = session.info.evicted_keys > refill.evicted_before;
            tries.evicted_under = has_evicted.then_some(session.info.maxmemory);
            tries.cause.clone_from(cause);
            tries.failures.fail(session.now());
        }
        Err(Fault::Lost(_)) => {}
    }
    outcome
}

async fn send_all(session: &mut Session<'_>, refill: &mut Refill) -> Result<(), Fault> {
    remove_unfinished_keys(session).await?;
    let (dbs, libraries): (Vec<_>, Vec<_>) = session.mirror.with(|mirror| {
        mirror.journal_mut().set_marker(Marker::Refilling, true);
        let shadow = mirror.shadow();
        (
            shadow.dbs().map(|(db, _)| db).collect(),
            shadow.libraries().map(|(_, code)| code.to_vec()).collect(),
        )
    });
    session.wait_for_disk().await;
    for code in libraries {
        match session
            .connection
            .require(&[b"FUNCTION", b"LOAD", &code])
            .await
        {
            Err(Fault::Denied(text)) if text.ends_with("already exists") => {}
            outcome => drop(outcome?),
        }
    }
    for db in dbs {
        if !session.connection.select(db).await? {
            return Err(Fault::Denied(format!("it has no database {db}")));
        }
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            let keys;
            (cursor, keys) = session.mirror.with(|mirror| next_keys(mirror, db, from));
            let missing = find_missing(session, keys, refill).await?;
            send_keys(session, db, &missing, refill).await?;
        }
    }
    check_evictions(session, refill).await
}

async fn find_missing(
    session: &mut Session<'_>,
    keys: Vec<Vec<u8>>,
    refill: &mut Refill,
) -> Result<Vec<Vec<u8>>, Fault> {
    let replies = session.connection.exists(&keys).await?;
    let mut missing = Vec::new();
    for (key, reply) in keys.into_iter().zip(&replies) {
        match Reply::new(reply) {
            reply if reply.is_error_of("MOVED ") => refill.elsewhere += 1,
            reply if accepted(reply)?.int() == Some(0) => missing.push(key),
            _ => refill.kept += 1,
        }
    }
    Ok(missing)
}

async fn send_keys(
    session: &mut Session<'_>,
    db: u32,
    keys: &[Vec<u8>],
    refill: &mut Refill,
) -> Result<(), Fault> {
    refill.sent += keys.len();
    let mut keys = keys.iter().peekable();
    while keys.peek().is_some() {
        let mut batch = Batch::default();
        session.mirror.with(|mirror| {
            while let Some(key) = keys.next_if(|_| batch.len_bytes() < FLIGHT_BYTES) {
                if let Some(entry) = mirror.shadow().get(db, key) {
                    batch.add(key, entry, session.info.cluster);
                }
            }
        });
        let mut outcome = build(session, &batch, refill).await;
        if outcome.is_ok() && !batch.staged.is_empty() {
            outcome = rename(session, &mut batch.staged, refill).await;
        }
        if !matches!(outcome, Err(Fault::Lost(_))) {
            let left = batch.staged.iter().map(|staged| &staged.name);
            outcome = outcome.and(delete(session, left).await);
        }
        outcome?;
    }
    Ok(())
}

/// Sends the batch in flights that the backend has room for.
async fn build(session: &mut Session<'_>, batch: &Batch, refill: &mut Refill) -> Result<(), Fault> {
    let mut commands = batch.commands().peekable();
    while let Some(first) = commands.next() {
        check_evictions(session, refill).await?;
        let room = session.info.room_before_eviction();
        // An allocator rounds a size up by a quarter at most.
        if first.len() + first.len() / 4 > room {
            let cause = "the rest does not fit in its maxmemory, and would evict keys";
            return Err(Fault::Denied(cause.into()));
        }
        session.connection.push_frame(first);
        let budget = FLIGHT_BYTES.min(room / ROOM_SHARE);
        let (mut count, mut bytes) = (1, first.len());
        while let Some(command) = commands.next_if(|next| bytes + next.len() <= budget) {
            session.connection.push_frame(command);
            (count, bytes) = (count + 1, bytes + command.len());
        }
        for reply in session.connection.replies(count).await? {
            // Only `SET NX` answers with a null.
            if accepted(Reply::new(&reply))?.is_null() {
                refill.keep_newer();
            }
        }
        if !refill.stays_halted {
            session
                .mirror
                .with(|mirror| mirror.backend_mut().set_link(Link::Connecting));
        }
    }
    Ok(())
}

/// Gives whole values their names, and leaves in `staged` those that did not get them.
async fn rename(
    session: &mut Session<'_>,
    staged: &mut Vec<Staged>,
    refill: &mut Refill,
) -> Result<(), Fault> {
    // A value that was evicted between two of its pages is not whole.
    check_evictions(session, refill).await?;
    for Staged { name, key, .. } in staged.iter() {
        session.connection.push(&[b"RENAMENX", name, key]);
    }
    let replies = session.connection.replies(staged.len()).await?;
    let mut outcome = Ok(());
    for (each, reply) in std::mem::take(staged).into_iter().zip(&replies) {
        let reply = Reply::new(reply);
        match reply.int() {
            Some(1) => continue,
            Some(_) => refill.keep_newer(),
            None if each.may_expire && reply.is_error_of("ERR no such key") => continue,
            None => outcome = outcome.and(accepted(reply).map(drop)),
        }
        staged.push(each);
    }
    outcome
}

async fn check_evictions(session: &mut Session<'_>, refill: &Refill) -> Result<(), Fault> {
    session.info = session.look().await?;
    match session.info.evicted_keys > refill.evicted_before {
        true => Err(Fault::Denied("it evicts keys; raise its maxmemory".into())),
        false => Ok(()),
    }
}

async fn delete(
    session: &mut Session<'_>,
    keys: impl Iterator<Item = impl AsRef<[u8]>>,
) -> Result<(), Fault> {
    let count = keys
        .map(|key| session.connection.push(&[b"DEL", key.as_ref()]))
        .count();
    let is_done = |reply: &Bytes| accepted(Reply::new(reply)).map(drop);
    session
        .connection
        .replies(count)
        .await?
        .iter()
        .try_for_each(is_done)
}

/// Deletes what an earlier refill has left under staging names.
pub async fn remove_unfinished_keys(session: &mut Session<'_>) -> Result<(), Fault> {
    if !session.has_marker(Marker::Refilling) {
        return Ok(());
    }
    session.count_keys().await?;
    let (pattern, count) = (format!("{STAGING_PREFIX}*"), BATCH_KEYS.to_string());
    for (db, _) in session.info.dbs.clone() {
        session.connection.select(db).await?;
        let mut cursor = Bytes::from_static(b"0");
        loop {
            let (pattern, count) = (pattern.as_bytes(), count.as_bytes());
            let scan: [&[u8]; _] = [b"SCAN", &cursor, b"MATCH", pattern, b"COUNT", count];
            let page = session.connection.require(&scan).await?;
            let mut parts = Reply::new(&page).items().into_iter().flatten();
            let next = parts.next().and_then(Reply::bytes).unwrap_or(b"0");
            let names = parts.next().and_then(Reply::strings).unwrap_or_default();
            delete(session, names.into_iter()).await?;
            if next == b"0" {
                break;
            }
            cursor = Bytes::copy_from_slice(next);
        }
    }
    Ok(())
}

impl Refill {
    /// Someone has written a key since it was found missing.
    fn keep_newer(&mut self) {
        self.sent = self.sent.saturating_sub(1);
        self.kept += 1;
    }

    fn report(&self) {
        if self.elsewhere > 0 {
            let keys = self.elsewhere;
            tracing::warn!(keys, "left out of the refill: other nodes own their slots");
        }
        let (keys, already_there) = (self.sent, self.kept);
        tracing::info!(keys, already_there, "refilled the backend from the log");
    }
}

fn accepted(reply: Reply<'_>) -> Result<Reply<'_>, Fault> {
    let Some(error) = reply.error().map(|text| text.escape_ascii().to_string()) else {
        return Ok(reply);
    };
    Err(match reply {
        _ if is_passing(reply) => Fault::Later(error),
        // Clients get this error, and must not be sent after another key's slot.
        _ if reply.is_error_of("MOVED ") || reply.is_error_of("ASK ") => {
            Fault::Later("TRYAGAIN a slot is moving while the backend is refilled".into())
        }
        // The rest of this error quotes the arguments, which are users' data.
        _ => Fault::Denied(error.split(", with args").next().unwrap_or(&error).into()),
    })
}

/// Some keys that have not expired, from `cursor` on, and the cursor for the next.
fn next_keys(mirror: &Mirror, db: u32, mut cursor: u64) -> (Option<u64>, Vec<Vec<u8>>) {
    let (now, mut keys, mut bytes) = (mirror.backend_time(), Vec::new(), 0);
    while keys.len() < BATCH_KEYS && bytes < FLIGHT_BYTES {
        cursor = mirror.shadow().scan(db, cursor, &mut |key, entry| {
            if !entry.deadline().is_some_and(|at| now.is_past(at)) {
                bytes += key.len();
                keys.push(key.to_vec());
            }
        });
        if cursor == 0 {
            return (None, keys);
        }
    }
    (Some(cursor), keys)
}
