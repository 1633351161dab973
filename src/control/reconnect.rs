//! Keeps a control connection open, and decides what clients get while there is none.

use std::time::Duration;

use super::backoff::Backoff;
use super::connected::serve;
use super::connection::Connection;
use super::fault::Fault;
use super::known::KnownBackend;
use super::no_login::wait_for_login;
use super::port::Port;
use super::session::Session;
use crate::mirror::Link;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Each wrong password and each refused command counts in the backend's `ACL LOG`.
const LOGINS: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));

/// Runs for as long as the proxy serves.
pub async fn keep_connected(port: Port, mut known: KnownBackend) {
    let (shared, metrics) = (known.mirror.clone(), known.metrics.clone());
    let link = || shared.with(|mirror| mirror.backend().link());
    let detach =
        |fault: &Fault| shared.with(|mirror| mirror.detach(matches!(fault, Fault::Denied(_))));
    let (mut pause, mut logins) = (FIRST_PAUSE, LOGINS);
    let mut last_said = String::new();
    let mut say = |message: String, is_news: bool| {
        if is_news || message != last_said {
            tracing::warn!("{message}");
            last_said = message;
        }
    };
    loop {
        let mut fault = match Connection::open(&port, true).await {
            Err(error) => error.into(),
            Ok(connection) => {
                let mut session = Session::new(&mut known, connection);
                let fault = serve(&mut session).await;
                let info = session.info;
                if link() == Link::Up {
                    known.followed = Some(info);
                }
                fault
            }
        };
        let was_up = link() == Link::Up;
        known.missed |= detach(&fault);
        metrics.backend_up.set(0);
        if was_up {
            (pause, logins) = (FIRST_PAUSE, LOGINS);
        }
        if let Fault::Denied(text) = &fault {
            known.reloaded = true;
            let message = format!(
                "the backend refuses the proxy's own connection, so nothing is read back and the log may be incomplete; \
                 give --backend a user that may read every key ({text})"
            );
            say(message, was_up);
            let until = match text.contains("WRONGPASS") || text.contains("NOPERM") {
                true => logins.fail(port.now()),
                false => logins.fail(port.now()).min(port.now() + LONGEST_PAUSE),
            };
            match wait_for_login(&port, &mut known, until).await {
                Ok(()) => continue,
                Err(lost) => fault = lost,
            }
            detach(&fault);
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
        port.sleep(FIRST_PAUSE).await;
        let resume = port.now() + (pause - FIRST_PAUSE);
        while link() != Link::Connecting && port.is_called_by(resume).await {}
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
