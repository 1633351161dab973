//! Keeps a control connection open, and decides what clients get while there is none.

use std::time::{Duration, Instant};

use super::info::Info;
use super::{Control, Fault, Shared};
use crate::aof::Gap;
use crate::backend::{Connection, Target};
use crate::mirror::doubts::Doubts;
use crate::mirror::state::Hold;
use crate::mirror::{Link, Mirror};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// What outlives a connection.
#[derive(Default)]
pub(super) struct Memory {
    /// The backend whose dataset the shadow follows, if there has been one.
    pub followed: Option<Info>,
    /// It has loaded a dataset since.
    pub reloaded: bool,
    /// A refill of an emptied backend has begun and not ended.
    pub refilling: bool,
    /// A check was under way or change reports were on, so something may have been missed.
    pub missed: bool,
    said: Vec<&'static str>,
}

impl Memory {
    pub fn say_once(&mut self, message: &'static str) {
        if !self.said.contains(&message) {
            self.said.push(message);
            tracing::warn!("{message}");
        }
    }
}

/// Runs for as long as the proxy serves.
pub async fn run_control(shared: impl Shared, target: Target) {
    let (metrics, called) = shared.with(|mirror| (mirror.metrics.clone(), mirror.control.clone()));
    let mut memory = Memory::default();
    let mut pause = FIRST_PAUSE;
    let mut last_said = String::new();
    loop {
        let fault = match Connection::open(&target).await {
            Err(error) => error.into(),
            Ok(connection) => {
                let mut control = Control {
                    shared: &shared,
                    memory: &mut memory,
                    metrics: metrics.clone(),
                    called: called.clone(),
                    connection,
                    db: 0,
                    info: Info::default(),
                    next_heartbeat: Instant::now(),
                    no_touch: false,
                    tracking: Default::default(),
                    sweeps: Default::default(),
                    read_again: Vec::new(),
                };
                let fault = control.serve().await;
                let info = control.info;
                if shared.with(|mirror| mirror.backend.link == Link::Up) {
                    memory.followed = Some(info);
                }
                fault
            }
        };
        let (was_up, missed) = shared.with(|mirror| detach(mirror, &fault));
        memory.missed |= missed;
        metrics.backend_up.set(0);
        let message = match fault {
            Fault::Denied(text) => {
                memory.reloaded = true;
                format!(
                    "the backend refuses the proxy's own connection, so nothing is read back and the log may be incomplete; \
                     give --backend a user that may read every key ({text})"
                )
            }
            Fault::Lost(error) if was_up => {
                metrics.backend_disconnects_total.inc();
                pause = FIRST_PAUSE;
                format!("lost the backend; reconnecting ({error})")
            }
            Fault::Lost(error) => format!("cannot reach the backend; retrying ({error})"),
            Fault::Later => continue,
        };
        if was_up || message != last_said {
            tracing::warn!("{message}");
            last_said = message;
        }
        // A new client cuts the back-off short, down to the first pause.
        tokio::time::sleep(FIRST_PAUSE).await;
        let resume = tokio::time::Instant::now() + (pause - FIRST_PAUSE);
        while shared.with(|mirror| mirror.backend.link != Link::Connecting)
            && tokio::time::timeout_at(resume, called.notified())
                .await
                .is_ok()
        {}
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Returns whether the link was up, and whether a check ends unfinished with it.
fn detach(mirror: &mut Mirror, fault: &Fault) -> (bool, bool) {
    let was_up = mirror.backend.link == Link::Up;
    let missed = mirror.expected.take().is_some() || mirror.unsure;
    mirror.hold = Hold::None;
    mirror.backend.busy = false;
    mirror.backend.link = match fault {
        Fault::Denied(_) => Link::NoAccess,
        // It may be only this connection that was closed, so clients wait for one attempt.
        _ if was_up => Link::Connecting,
        _ => Link::Down,
    };
    if mirror.backend.link == Link::NoAccess {
        mirror.gap(Gap::NoAccess, true);
        mirror.doubts = Doubts::default();
        mirror.finish_round();
    }
    (was_up, missed)
}
