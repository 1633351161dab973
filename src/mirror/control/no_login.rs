//! The time between two tries of a login that the backend refuses.
//!
//! A restart that loses the data can lose the proxy's user too, or bring a new password. So
//! under `halt` and `restore` clients are served only from a backend that is known to hold its
//! data, and a connection without a login stays open to show when that process ends.

use std::time::Instant;

use super::empty::has_data_to_lose;
use super::reconnect::Memory;
use super::{Control, Fault, HEARTBEAT, RETRY, Shared};
use crate::aof::Marker;
use crate::backend::{Connection, Target};
use crate::config::OnEmptyBackend;
use crate::mirror::{Link, Mirror};

const EMPTIED: &str = "the backend came back empty and refuses aofmirror's own login: \
    mend the login, or run MIRROR CONFIG SET on-empty-backend adopt";
const UNKNOWN: &str = "the backend refuses aofmirror's own login, and may have come back empty: \
    mend the login, or run MIRROR CONFIG SET on-empty-backend adopt";

fn must_guard(mirror: &mut Mirror) -> bool {
    mirror.settings.on_empty_backend != OnEmptyBackend::Adopt && has_data_to_lose(mirror)
}

/// Decides whether clients are served, until `until` or until there is a new password to try.
pub(super) async fn wait_for_login(
    shared: &impl Shared,
    memory: &mut Memory,
    target: &Target,
    until: Instant,
) -> Result<(), Fault> {
    while !shared.with(must_guard) {
        shared.with(Mirror::serve_unchecked);
        tokio::time::sleep_until(until.min(Instant::now() + HEARTBEAT).into()).await;
        if is_time_to_try(target, until).await {
            return Ok(());
        }
    }
    let connection = Connection::open(&target.without_login()).await?;
    let mut control = Control::new(shared, memory, connection);
    let mut doubt = match shared.with(|mirror| mirror.backend.link) {
        // Clients have been served by this very process.
        Link::NoAccess => None,
        _ => control.reason_to_halt().await?,
    };
    loop {
        shared.with(|mirror| {
            doubt = doubt.filter(|_| must_guard(mirror));
            match doubt {
                Some(reason) => mirror.halt(reason),
                None => mirror.serve_unchecked(),
            }
        });
        // An empty line keeps the backend's idle timeout away, and needs no permission.
        control.connection.push_frame(b"\r\n");
        (control.idle_until(until.min(Instant::now() + HEARTBEAT))).await?;
        if is_time_to_try(target, until).await {
            return Ok(());
        }
    }
}

async fn is_time_to_try(target: &Target, until: Instant) -> bool {
    Instant::now() >= until || target.reread_password().await
}

impl<S: Shared> Control<'_, S> {
    /// Looks at the backend, if it shows itself to anyone.
    async fn reason_to_halt(&mut self) -> Result<Option<&'static str>, Fault> {
        let seen = loop {
            match self.look().await {
                Err(Fault::Later(cause)) => {
                    self.shared.with(|mirror| mirror.put_off_doubts(&cause));
                    tokio::time::sleep(RETRY).await;
                }
                seen => break seen,
            }
        };
        self.metrics.backend_up.set(0);
        self.info = match seen {
            Err(Fault::Denied(_)) if self.has_marker(Marker::Emptied) => return Ok(Some(EMPTIED)),
            Err(Fault::Denied(_)) => return Ok(Some(UNKNOWN)),
            seen => seen?,
        };
        let is_emptied = self.notice_emptiness().await?;
        if is_emptied {
            self.shared
                .with(|mirror| mirror.store.log.set_marker(Marker::Emptied, true));
            self.seal_once().await;
        }
        Ok(is_emptied.then_some(EMPTIED))
    }
}
