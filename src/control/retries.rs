//! Work that the backend refuses is tried again, at a falling pace, while clients are served.

use std::time::{Duration, Instant};

use super::backoff::Backoff;
use super::fault::{Fault, RETRY};
use super::read_back::ReadBack;
use super::session::{BATCH_KEYS, Session};
use super::sweep::sweep;
use crate::config::MirrorSettings;
use crate::mirror::Mirror;

/// Each key that an ACL refuses is an entry of `ACL LOG`, so few are tried while that lasts.
const PROBE_KEYS: usize = 8;

pub struct Retries {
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

impl Retries {
    /// Reads some of the keys that were put off. Returns when to try more.
    pub async fn retry_unread(
        &mut self,
        session: &mut Session<'_>,
        read_back: &mut ReadBack,
    ) -> Result<Option<Instant>, Fault> {
        let before = session.mirror.with(Mirror::review_unread);
        if before == 0 {
            self.unread.reset();
            return Ok(None);
        }
        if let Some(until) = self.unread.until(session.now()) {
            return Ok(Some(until));
        }
        let limit = match self.unread.has_failed() {
            true => PROBE_KEYS,
            false => BATCH_KEYS,
        };
        let (started, until) = (session.now(), self.unread.fail(session.now()));
        let keys = session
            .mirror
            .with(|mirror| mirror.doubts_mut().next_unread(limit));
        read_back.check(session, keys).await?;
        if session.mirror.with(Mirror::review_unread) >= before {
            return Ok(Some(until));
        }
        self.unread.reset();
        session.connection.port.yield_now().await;
        // As in a sync, writers get half of the time.
        Ok(Some(session.now() + (session.now() - started)))
    }

    /// [`sweep`], unless the backend has lately refused it.
    pub async fn sweep_unless_refused(
        &mut self,
        session: &mut Session<'_>,
        read_back: &mut ReadBack,
        settings: &MirrorSettings,
    ) -> Result<Option<Instant>, Fault> {
        let outcome = match self.sweeps.until(session.now()) {
            Some(until) => Ok(Some(until)),
            None => (sweep(session, read_back, settings).await).inspect(|_| self.sweeps.reset()),
        };
        if let Err(Fault::Later(cause)) = &outcome {
            if !self.sweeps.has_failed() {
                tracing::info!("the comparison of keys waits for the backend ({cause})");
            }
            self.sweeps.fail(session.now());
        }
        let unsure = read_back.monitor.sweeps.suspects_drift();
        session.mirror.with(|mirror| mirror.set_comparing(unsure));
        outcome
    }
}
