//! Keeps a control connection open, and decides what clients get while there is none.

use std::time::{Duration, Instant};

use super::backoff::Backoff;
use super::empty::Emptiness;
use super::info::Info;
use super::no_login::wait_for_login;
use super::{Control, Fault, Shared};
use crate::backend::{Connection, Target};
use crate::fetch::Budget;
use crate::mirror::state::Hold;
use crate::mirror::{Link, Mirror};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Each wrong password and each refused command counts in the backend's `ACL LOG`.
const LOGINS: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));

/// What outlives a connection.
#[derive(Default)]
pub(super) struct Memory {
    /// The backend whose dataset the shadow follows, if there has been one.
    pub followed: Option<Info>,
    /// It has loaded a dataset since.
    pub reloaded: bool,
    pub emptiness: Emptiness,
    /// A check was under way or change reports were on, so something may have been missed.
    pub missed: bool,
    pub budget: Budget,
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
    let (mut pause, mut logins) = (FIRST_PAUSE, LOGINS);
    let mut last_said = String::new();
    let mut say = |message: String, is_news: bool| {
        if is_news || message != last_said {
            tracing::warn!("{message}");
            last_said = message;
        }
    };
    loop {
        let mut fault = match Connection::open(&target).await {
            Err(error) => error.into(),
            Ok(connection) => {
                let mut control = Control::new(&shared, &mut memory, connection);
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
        if was_up {
            (pause, logins) = (FIRST_PAUSE, LOGINS);
        }
        if let Fault::Denied(text) = &fault {
            memory.reloaded = true;
            let message = format!(
                "the backend refuses the proxy's own connection, so nothing is read back and the log may be incomplete; \
                 give --backend a user that may read every key ({text})"
            );
            say(message, was_up);
            let until = match text.contains("WRONGPASS") || text.contains("NOPERM") {
                true => logins.fail(),
                false => logins.fail().min(Instant::now() + LONGEST_PAUSE),
            };
            match wait_for_login(&shared, &mut memory, &target, until).await {
                Ok(()) => continue,
                Err(lost) => fault = lost,
            }
            shared.with(|mirror| detach(mirror, &fault));
        }
        match fault {
            Fault::Lost(error) if was_up => {
                metrics.backend_disconnects_total.inc();
                say(format!("lost the backend; reconnecting ({error})"), true);
            }
            Fault::Lost(error) => say(
                format!("cannot reach the backend; retrying ({error})"),
                false,
            ),
            Fault::Denied(_) | Fault::Later(_) => {}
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
    mirror.backend.busy = None;
    match fault {
        // The refusal came from the very process that the shadow follows.
        Fault::Denied(_) if was_up => mirror.serve_unchecked(),
        Fault::Denied(_) => {}
        // It may be only this connection that was closed, so clients wait for one attempt.
        _ if was_up => mirror.backend.link = Link::Connecting,
        _ => mirror.backend.link = Link::Down,
    }
    (was_up, missed)
}
