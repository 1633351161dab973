//! The time between two tries of a login that the backend refuses.
//!
//! A restart that loses the data can lose the proxy's user too, or bring a new password. So
//! under `halt` and `restore` clients are served only from a backend that is known to hold its
//! data, and a connection without a login stays open to show when that process ends.

use std::time::Instant;

use super::connection::Connection;
use super::empty::{has_data_to_lose, notice_emptiness, seal_once};
use super::fault::{Fault, RETRY};
use super::known::KnownBackend;
use super::port::Port;
use super::session::{HEARTBEAT, Session};
use crate::aof::Marker;
use crate::config::OnEmptyBackend;
use crate::mirror::{Link, Mirror};

const EMPTIED: &str = "the backend came back empty and refuses aofmirror's own login: \
    mend the login, or run MIRROR CONFIG SET on-empty-backend adopt";
const UNKNOWN: &str = "the backend refuses aofmirror's own login, and may have come back empty: \
    mend the login, or run MIRROR CONFIG SET on-empty-backend adopt";

fn must_guard(mirror: &mut Mirror) -> bool {
    mirror.settings().on_empty_backend != OnEmptyBackend::Adopt && has_data_to_lose(mirror)
}

/// Decides whether clients are served, until `until` or until there is a new password to try.
pub async fn wait_for_login(
    port: &Port,
    known: &mut KnownBackend,
    until: Instant,
) -> Result<(), Fault> {
    let shared = known.mirror.clone();
    while !shared.with(must_guard) {
        shared.with(Mirror::serve_unchecked);
        port.sleep_until(until.min(port.now() + HEARTBEAT)).await;
        if is_time_to_try(port, until).await {
            return Ok(());
        }
    }
    let connection = Connection::open(port, false).await?;
    let mut session = Session::new(known, connection);
    let mut doubt = match shared.with(|mirror| mirror.backend().link()) {
        // Clients have been served by this very process.
        Link::NoAccess => None,
        _ => reason_to_halt(&mut session).await?,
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
        session.connection.push_frame(b"\r\n");
        (session
            .connection
            .idle_until(until.min(port.now() + HEARTBEAT)))
        .await?;
        if is_time_to_try(port, until).await {
            return Ok(());
        }
    }
}

async fn is_time_to_try(port: &Port, until: Instant) -> bool {
    port.now() >= until || port.reread_password().await
}

/// Looks at the backend, if it shows itself to anyone.
async fn reason_to_halt(session: &mut Session<'_>) -> Result<Option<&'static str>, Fault> {
    let seen = loop {
        match session.look().await {
            Err(Fault::Later(cause)) => {
                session.mirror.with(|mirror| mirror.put_off_doubts(&cause));
                session.connection.port.sleep(RETRY).await;
            }
            seen => break seen,
        }
    };
    session.known.metrics.backend_up.set(0);
    session.info = match seen {
        Err(Fault::Denied(_)) if session.has_marker(Marker::Emptied) => return Ok(Some(EMPTIED)),
        Err(Fault::Denied(_)) => return Ok(Some(UNKNOWN)),
        seen => seen?,
    };
    let is_emptied = notice_emptiness(session).await?;
    if is_emptied {
        session
            .mirror
            .with(|mirror| mirror.journal_mut().set_marker(Marker::Emptied, true));
        seal_once(session).await;
    }
    Ok(is_emptied.then_some(EMPTIED))
}
