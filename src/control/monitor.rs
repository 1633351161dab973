//! The heartbeat, which notices what calls for a check of the keys.

use std::time::Instant;

use super::empty::seal_if_shrunk;
use super::fault::Fault;
use super::questions::answer_questions;
use super::schedule::{Goal, Sweeps};
use super::session::{HEARTBEAT, Session};
use super::tracking::Tracking;

/// More room than this is not reserved on the word of `INFO`.
const MAX_RESERVED_KEYS: usize = 1 << 28;

pub struct Monitor {
    pub next_heartbeat: Instant,
    pub tracking: Tracking,
    pub sweeps: Sweeps,
}

impl Monitor {
    pub fn new(now: Instant) -> Self {
        Self {
            next_heartbeat: now,
            tracking: Tracking::default(),
            sweeps: Sweeps::default(),
        }
    }

    pub async fn heartbeat(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        self.next_heartbeat = session.now() + HEARTBEAT;
        let info = session.look().await?;
        let before = std::mem::replace(&mut session.info, info);
        session.sample_clock().await?;
        answer_questions(session).await?;
        session
            .mirror
            .with(|mirror| mirror.backend_mut().note_readable());
        if session.info.evicted_keys > before.evicted_keys {
            self.tracking.saw_evictions(session.now());
            self.sweeps.request(Goal::Evictions);
        }
        if session.info.follows.is_some() {
            self.tracking.need(session.now());
        }
        if session.info.follows != before.follows || session.known.reloaded {
            tracing::info!(
                replica = session.info.follows.is_some(),
                "the backend changed role or reloaded its data; checking every key"
            );
            seal_if_shrunk(session);
            self.begin_sync(session);
        }
        Ok(())
    }

    /// Distrusts every key, and starts the sweep that checks them.
    pub fn begin_sync(&mut self, session: &mut Session) {
        let keys = session.info.keys().min(MAX_RESERVED_KEYS);
        session.mirror.with(|mirror| mirror.begin_sync(keys));
        session.known.reloaded = false;
        self.sweeps.restart_sync();
    }
}
