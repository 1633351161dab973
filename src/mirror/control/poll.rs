//! Looks for pushes that bypass the proxy to keys that clients are blocked on.
//! These are reads, so they need no write turn, however many clients wait.

use super::{Control, Fault, Shared};
use crate::fetch::Pace;
use crate::mirror::awaited::{Awaited, Want};
use crate::resp::Reply;
use crate::shadow::Shadow;

/// `XINFO STREAM` replies with two whole entries. Where they are this large together, a try costs less.
const LARGE_ENTRY_BYTES: usize = 16 << 10;
const MOST_KEYS: usize = 512;

impl<S: Shared> Control<'_, S> {
    pub(super) async fn poll(&mut self, mut keys: Vec<Awaited>) -> Result<(), Fault> {
        keys.sort_by_key(|awaited| awaited.db);
        self.shared.with(|mirror| {
            let store = &mut mirror.store;
            let large = keys.extract_if(.., |awaited| has_large_entries(awaited, &store.shadow));
            store
                .touched
                .on_backend
                .extend(large.map(|awaited| awaited.id()));
        });
        let budget_bytes = self.memory.budget.bytes(self.info.usage);
        for mut rest in keys.chunk_by(|a, b| a.db == b.db) {
            self.select(rest[0].db).await?;
            let mut pace = Pace::default();
            while !rest.is_empty() {
                let keys;
                (keys, rest) = rest.split_at(pace.count(MOST_KEYS).min(rest.len()));
                let bytes = self.poll_together(keys).await?;
                pace.learn(keys.len(), bytes, budget_bytes);
            }
        }
        Ok(())
    }

    /// One round trip. Returns the size of the replies.
    async fn poll_together(&mut self, keys: &[Awaited]) -> Result<usize, Fault> {
        for Awaited { key, want, .. } in keys {
            match want {
                Want::Entry(_) => self.connection.push(&[b"XINFO", b"STREAM", key]),
                Want::ListItem | Want::Member => self.connection.push(&[b"EXISTS", key]),
            }
        }
        let mut replies = Vec::new();
        for _ in keys {
            replies.push(self.connection.reply().await?);
        }
        // A try tells a waiter that its master has become a replica.
        let is_replica = self.info.follows.is_some();
        self.shared.with(|mirror| {
            for (awaited, reply) in keys.iter().zip(&replies) {
                if is_replica || is_news(awaited, Reply::new(reply), &mirror.store.shadow) {
                    mirror.store.touched.on_backend.push(awaited.id());
                }
            }
        });
        Ok(replies.iter().map(|reply| reply.len()).sum())
    }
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
