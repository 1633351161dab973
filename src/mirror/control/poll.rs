//! Looks for pushes that bypass the proxy to keys that clients are blocked on.
//! These are reads, so they need no write turn, however many clients wait.

use super::{Control, Fault, Shared};
use crate::mirror::awaited::{Awaited, Want};
use crate::resp::Reply;
use crate::shadow::Shadow;

impl<S: Shared> Control<'_, S> {
    pub(super) async fn poll(&mut self, mut keys: Vec<Awaited>) -> Result<(), Fault> {
        keys.sort_by_key(|awaited| awaited.db);
        for keys in keys.chunk_by(|a, b| a.db == b.db) {
            self.select(keys[0].db).await?;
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
        }
        Ok(())
    }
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
