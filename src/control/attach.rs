//! What happens on a new control connection before clients are served.

use std::time::Duration;

use super::commands::learn_commands;
use super::empty::guard_only_copy;
use super::fault::Fault;
use super::read_back::ReadBack;
use super::schedule::Goal;
use super::session::Session;
use super::sweep::sweep;
use crate::aof::Marker;
use crate::mirror::{Link, Mirror};
use crate::resp::Reply;

/// Clients wait this long for a sync, so that a small dataset is whole before the first write.
const HEAD_START: Duration = Duration::from_millis(100);
/// More keys than this cannot be checked in that time, so nobody waits for them.
const HEAD_START_KEYS: usize = 50_000;

pub async fn attach(session: &mut Session<'_>, read_back: &mut ReadBack) -> Result<(), Fault> {
    session.info = session.look().await?;
    // Serving without read-backs goes on until it is clear that they will work.
    match session
        .connection
        .require(&[b"SCAN", b"0", b"COUNT", b"1"])
        .await
    {
        Ok(_) | Err(Fault::Later(_)) => {}
        Err(fault) => return Err(fault),
    }
    for _ in 0..3 {
        session.sample_clock().await?;
    }
    let named = session
        .connection
        .call(&[b"CLIENT", b"SETNAME", b"aofmirror"])
        .await?;
    if Reply::new(&named).is_error_of("ERR unknown command") {
        read_back.monitor.tracking.do_without(session);
    }
    if session.info.server.has_redis(7, 2) {
        session.no_touch = Reply::new(
            &session
                .connection
                .call(&[b"CLIENT", b"NO-TOUCH", b"ON"])
                .await?,
        )
        .is_ok();
    }
    if session.info.cluster {
        session.connection.call(&[b"READONLY"]).await?;
    }
    learn_commands(session).await?;

    let info = &session.info;
    let followed = session.known.followed.as_ref();
    let same_process = session.is_same_process();
    let same_data = same_process
        && !session.known.reloaded
        && !session.has_marker(Marker::Emptied)
        && followed.is_some_and(|old| old.follows == info.follows);
    let syncing = session.mirror.with(|mirror| {
        let refuses_tracking = read_back.monitor.tracking.refused;
        mirror
            .backend_mut()
            .attach(info.server, same_process, refuses_tracking);
        mirror.doubts().is_syncing()
    });
    if !same_data {
        guard_only_copy(session).await?;
    }
    if !same_data || syncing {
        read_back.monitor.begin_sync(session);
    } else if session.known.missed {
        read_back.monitor.sweeps.request(Goal::Drift);
    } else if session.info.evicted_keys > 0 {
        // The last connection took with it the count that it had seen, and any sweep that it owed.
        read_back.monitor.sweeps.request(Goal::Evictions);
    }
    session.known.missed = false;
    session.mirror.with(Mirror::review_unread);

    let settings = session.mirror.with(|mirror| mirror.settings().clone());
    let until = session.now() + HEAD_START;
    let is_small = session.info.keys() <= HEAD_START_KEYS;
    while is_small && read_back.monitor.sweeps.is_syncing() && session.now() < until {
        match sweep(session, read_back, &settings).await {
            // Clients get the backend's own answer, and may be the ones to mend it.
            Err(Fault::Later(cause)) => {
                session.mirror.with(|mirror| mirror.put_off_doubts(&cause));
                break;
            }
            outcome => {
                let next = outcome?.unwrap_or(until).min(until);
                if read_back.monitor.sweeps.is_syncing() {
                    session.connection.port.sleep_until(next).await;
                }
            }
        }
    }
    session
        .mirror
        .with(|mirror| mirror.backend_mut().set_link(Link::Up));
    let (major, minor) = session.info.server.version;
    let product = if session.info.server.valkey {
        "Valkey"
    } else {
        "Redis"
    };
    tracing::info!(
        keys = session.info.keys(),
        "connected to the backend, {product} {major}.{minor}"
    );
    Ok(())
}
