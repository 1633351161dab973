//! What happens on a new control connection before clients are served.

use std::time::{Duration, Instant};

use super::sweep::Goal;
use super::{Control, Fault, Shared};
use crate::aof::{Gap, Marker};
use crate::mirror::{Link, Mirror};
use crate::resp::Reply;

/// Clients wait this long for a sync, so that a small dataset is whole before the first write.
const HEAD_START: Duration = Duration::from_millis(100);
/// More keys than this cannot be checked in that time, so nobody waits for them.
const HEAD_START_KEYS: usize = 50_000;
/// More room than this is not reserved on the word of `INFO`.
const MAX_RESERVED_KEYS: usize = 1 << 28;

impl<S: Shared> Control<'_, S> {
    pub(super) async fn attach(&mut self) -> Result<(), Fault> {
        self.info = self.look().await?;
        // Serving without read-backs goes on until it is clear that they will work.
        match self.require(&[b"SCAN", b"0", b"COUNT", b"1"]).await {
            Ok(_) | Err(Fault::Later(_)) => {}
            Err(fault) => return Err(fault),
        }
        for _ in 0..3 {
            self.sample_clock().await?;
        }
        let named = self.call(&[b"CLIENT", b"SETNAME", b"aofmirror"]).await?;
        if Reply::new(&named).is_error_of("ERR unknown command") {
            self.do_without_tracking();
        }
        if self.info.server.has_redis(7, 2) {
            self.no_touch = Reply::new(&self.call(&[b"CLIENT", b"NO-TOUCH", b"ON"]).await?).is_ok();
        }
        if self.info.cluster {
            self.call(&[b"READONLY"]).await?;
        }
        self.learn_commands().await?;

        let info = &self.info;
        let followed = self.memory.followed.as_ref();
        let same_process = self.is_same_process();
        let same_data = same_process
            && !self.memory.reloaded
            && !self.has_marker(Marker::Emptied)
            && followed.is_some_and(|old| old.follows == info.follows);
        let syncing = self.shared.with(|mirror| {
            mirror.backend.server = info.server;
            if !same_process {
                mirror.backend.forget_process();
            }
            mirror.can_watch = !self.tracking.refused;
            if matches!(mirror.backend.link, Link::NoAccess | Link::Loading) {
                mirror.backend.link = Link::Connecting;
            }
            mirror.doubts.is_syncing()
        });
        if !same_data {
            self.guard_only_copy().await?;
        }
        if !same_data || syncing {
            self.begin_sync();
        } else if self.memory.missed {
            self.sweeps.request(Goal::Drift);
        }
        self.memory.missed = false;
        self.shared.with(Mirror::review_unread);

        let settings = self.shared.with(|mirror| mirror.settings.clone());
        let started = Instant::now();
        let is_small = self.info.keys() <= HEAD_START_KEYS;
        while is_small && self.sweeps.is_syncing() && started.elapsed() < HEAD_START {
            match self.sweep(&settings).await {
                // Clients get the backend's own answer, and may be the ones to mend it.
                Err(Fault::Later(cause)) => {
                    self.shared.with(|mirror| mirror.put_off_doubts(&cause));
                    break;
                }
                outcome => outcome?,
            };
        }
        self.shared.with(|mirror| mirror.backend.link = Link::Up);
        let (major, minor) = self.info.server.version;
        let product = if self.info.server.valkey {
            "Valkey"
        } else {
            "Redis"
        };
        tracing::info!(
            keys = self.info.keys(),
            "connected to the backend, {product} {major}.{minor}"
        );
        Ok(())
    }

    /// Whether this is the process whose dataset the shadow has followed.
    pub(super) fn is_same_process(&self) -> bool {
        let (followed, run_id) = (self.memory.followed.as_ref(), &self.info.run_id);
        followed.is_some_and(|old| old.run_id == *run_id && !run_id.is_empty())
    }

    /// Distrusts every key, and starts the sweep that checks them.
    pub(super) fn begin_sync(&mut self) {
        let keys = self.info.keys().min(MAX_RESERVED_KEYS);
        self.shared.with(|mirror| {
            mirror.doubts.distrust_all(keys);
            mirror.requests.sync = false;
            let ours = mirror.store.shadow.key_count();
            if keys > ours {
                mirror.lack(Gap::Sync);
            } else if ours > 0 {
                mirror.gap(Gap::Sync, true);
            }
        });
        self.memory.reloaded = false;
        self.sweeps.restart_sync();
    }
}
