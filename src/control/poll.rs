//! Looks for pushes that bypass the proxy to keys that clients are blocked on.
//! These are reads, so they hold no key, however many clients wait.

use super::fault::Fault;
use super::session::Session;
use crate::backend::Pipeline;
use crate::fetch::Pace;
use crate::mirror::{Awaited, Want};
use crate::resp::Reply;
use crate::shadow::Shadow;

/// `XINFO STREAM` replies with two whole entries. Where they are this large together, a try costs less.
const LARGE_ENTRY_BYTES: usize = 16 << 10;
const MOST_KEYS: usize = 512;

pub async fn poll(session: &mut Session<'_>, mut keys: Vec<Awaited>) -> Result<(), Fault> {
    keys.sort_by_key(|awaited| awaited.db);
    session.mirror.with(|mirror| {
        let large = keys.extract_if(.., |awaited| has_large_entries(awaited, mirror.shadow()));
        let large: Vec<_> = large.map(|awaited| awaited.id()).collect();
        mirror.touched_mut().on_backend.extend(large);
    });
    let budget_bytes = session.known.budget.bytes(session.info.usage);
    for mut rest in keys.chunk_by(|a, b| a.db == b.db) {
        session.connection.select(rest[0].db).await?;
        let mut pace = Pace::default();
        while !rest.is_empty() {
            let keys;
            (keys, rest) = rest.split_at(pace.count(MOST_KEYS).min(rest.len()));
            let bytes = poll_together(session, keys).await?;
            pace.learn(keys.len(), bytes, budget_bytes);
        }
    }
    Ok(())
}

/// One round trip. Returns the size of the replies.
async fn poll_together(session: &mut Session<'_>, keys: &[Awaited]) -> Result<usize, Fault> {
    for Awaited { key, want, .. } in keys {
        match want {
            Want::Entry(_) => session.connection.push(&[b"XINFO", b"STREAM", key]),
            Want::ListItem | Want::Member => session.connection.push(&[b"EXISTS", key]),
        }
    }
    let replies = session.connection.replies(keys.len()).await?;
    // A try tells a waiter that its master has become a replica.
    let is_replica = session.info.follows.is_some();
    session.mirror.with(|mirror| {
        for (awaited, reply) in keys.iter().zip(&replies) {
            if is_replica || is_news(awaited, Reply::new(reply), mirror.shadow()) {
                mirror.touched_mut().on_backend.push(awaited.id());
            }
        }
    });
    Ok(replies.iter().map(|reply| reply.len()).sum())
}

fn has_large_entries(awaited: &Awaited, shadow: &Shadow) -> bool {
    let entry = shadow.get(awaited.db, &awaited.key);
    let stream = entry.and_then(|entry| entry.stream());
    stream.is_some_and(|stream| stream.end_entries_bytes() > LARGE_ENTRY_BYTES)
}

/// A write in flight can make this true too, which costs one needless try.
fn is_news(awaited: &Awaited, reply: Reply, shadow: &Shadow) -> bool {
    let entry = shadow.get(awaited.db, &awaited.key);
    match awaited.want {
        _ if reply.is_error() => !reply.is_error_of("ASK ") && !reply.is_error_of("BUSY "),
        Want::ListItem | Want::Member => reply.int() == Some(1) && entry.is_none(),
        Want::Entry(_) => {
            let ours = entry
                .and_then(|entry| entry.stream())
                .map(|stream| stream.last_id().text());
            reply.field("last-generated-id").and_then(Reply::bytes) != ours.as_deref()
        }
    }
}
