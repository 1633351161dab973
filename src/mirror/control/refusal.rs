//! Work that the backend refuses is tried again, at a falling pace, while clients are served.

use std::time::{Duration, Instant};

use super::backoff::Backoff;
use super::read_back::BATCH_KEYS;
use super::{Control, Fault, RETRY, Shared};
use crate::config::MirrorSettings;
use crate::mirror::Mirror;
use crate::mirror::doubts::Doubted;
use crate::resp::Reply;

/// Each key that an ACL refuses is an entry of `ACL LOG`, so few are tried while that lasts.
const PROBE_KEYS: usize = 8;
/// The one `CLUSTERDOWN` that concerns some keys and not others.
pub(super) const SLOT_NOT_SERVED: &str = "CLUSTERDOWN Hash slot not served";

/// Whether the error tells of a state of the backend that can end by itself.
pub(super) fn is_passing(reply: Reply) -> bool {
    let codes = ["BUSY ", "LOADING", "CLUSTERDOWN", "MASTERDOWN", "TRYAGAIN"];
    codes.iter().any(|code| reply.is_error_of(code))
}

pub(super) struct Retries {
    unread: Backoff,
    sweeps: Backoff,
}

impl Default for Retries {
    fn default() -> Self {
        Self {
            unread: Backoff::new(4 * RETRY, Duration::from_secs(5)),
            sweeps: Backoff::new(RETRY, Duration::from_secs(1)),
        }
    }
}

impl<S: Shared> Control<'_, S> {
    /// Reads some of the keys that were put off. Returns when to try more.
    pub(super) async fn retry_unread(&mut self) -> Result<Option<Instant>, Fault> {
        let count = |mirror: &mut Mirror| {
            mirror.review_unread();
            mirror.doubts.unread.len()
        };
        let before = self.shared.with(count);
        if before == 0 {
            self.retries.unread.reset();
            return Ok(None);
        }
        if let Some(until) = self.retries.unread.until() {
            return Ok(Some(until));
        }
        let limit = match self.retries.unread.has_failed() {
            true => PROBE_KEYS,
            false => BATCH_KEYS,
        };
        let (started, until) = (Instant::now(), self.retries.unread.fail());
        let keys = self
            .shared
            .with(|mirror| mirror.doubts.unread.next_try(limit));
        self.check(keys).await?;
        if self.shared.with(count) >= before {
            return Ok(Some(until));
        }
        self.retries.unread.reset();
        // As in a sync, writers get half of the time.
        Ok(Some(Instant::now() + started.elapsed()))
    }

    /// [`Control::sweep`], unless the backend has lately refused it.
    pub(super) async fn sweep_unless_refused(
        &mut self,
        settings: &MirrorSettings,
    ) -> Result<Option<Instant>, Fault> {
        let outcome = match self.retries.sweeps.until() {
            Some(until) => Ok(Some(until)),
            None => (self.sweep(settings).await).inspect(|_| self.retries.sweeps.reset()),
        };
        if let Err(Fault::Later(cause)) = &outcome {
            if !self.retries.sweeps.has_failed() {
                tracing::info!("the comparison of keys waits for the backend ({cause})");
            }
            self.retries.sweeps.fail();
        }
        let unsure = self.sweeps.suspects_drift();
        self.shared
            .with(|mirror| mirror.unsure = unsure || mirror.requests.compare);
        outcome
    }

    /// Puts off the keys of slots that no node serves, so that the others can be read.
    /// Returns whether there were any.
    pub(super) async fn put_off_unserved(&mut self, batch: Vec<Doubted>) -> Result<bool, Fault> {
        let replies = self
            .exists(batch.iter().map(|doubted| &doubted.key))
            .await?;
        let mut found = false;
        self.shared.with(|mirror| {
            for (doubted, reply) in batch.into_iter().zip(replies) {
                if Reply::new(&reply).is_error_of(SLOT_NOT_SERVED) {
                    mirror.put_off(doubted, SLOT_NOT_SERVED);
                    found = true;
                }
            }
        });
        Ok(found)
    }
}
