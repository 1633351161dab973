//! The life of one control connection.

use std::time::Instant;

use super::attach::attach;
use super::fault::{Fault, RETRY};
use super::poll::poll;
use super::questions::answer_questions;
use super::read_back::ReadBack;
use super::retries::Retries;
use super::schedule::Goal;
use super::session::Session;
use crate::mirror::Mirror;

/// Works until the connection fails.
pub async fn serve(session: &mut Session<'_>) -> Fault {
    let (mut read_back, mut retries) = (ReadBack::new(session.now()), Retries::default());
    let mut attached = false;
    loop {
        let outcome = match attached {
            true => step(session, &mut read_back, &mut retries).await,
            false => attach(session, &mut read_back).await,
        };
        match outcome {
            Ok(()) => attached = true,
            Err(Fault::Later(cause)) => {
                session.mirror.with(|mirror| mirror.put_off_doubts(&cause));
                read_back.monitor.next_heartbeat = session.now();
                session.connection.port.sleep(RETRY).await;
            }
            Err(fault) => return fault,
        }
    }
}

async fn step(
    session: &mut Session<'_>,
    read_back: &mut ReadBack,
    retries: &mut Retries,
) -> Result<(), Fault> {
    let requests = session.mirror.with(Mirror::take_requests);
    let settings = session.mirror.with(|mirror| mirror.settings().clone());
    let monitor = &mut read_back.monitor;
    if requests.watch {
        monitor.tracking.need(session.now());
    }
    if requests.compare {
        monitor.sweeps.request(Goal::Drift);
    }
    if requests.sync {
        monitor.sweeps.restart_sync();
    }
    if requests.look || session.now() >= monitor.next_heartbeat {
        monitor.heartbeat(session).await?;
        read_back.read_lost_keys_again(session).await?;
    }
    answer_questions(session).await?;
    let owed = session.mirror.with(|mirror| mirror.owes_read_back());
    if owed
        || read_back
            .monitor
            .tracking
            .is_due(settings.watch_backend, session.now())
    {
        read_back.round(session, Vec::new()).await?;
    }
    poll(session, requests.poll).await?;
    let next_sweep = retries
        .sweep_unless_refused(session, read_back, &settings)
        .await?;
    let next_retry = retries.retry_unread(session, read_back).await?;
    let monitor = &read_back.monitor;
    let next = [monitor.tracking.next_reading(), next_sweep, next_retry];
    let next = next
        .into_iter()
        .flatten()
        .fold(monitor.next_heartbeat, Instant::min);
    session.connection.idle(next).await
}
