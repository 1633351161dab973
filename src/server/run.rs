//! Starts the proxy, runs it, and stops it.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::runtime::Builder;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::event_loop::EventLoop;
use super::listener::Listeners;
use super::load::load;
use super::script_files::ScriptFiles;
use super::signals::Signals;
use super::socket::{Ready, lock};
use super::standby;
use crate::aof;
use crate::backend::Target;
use crate::config::Settings;
use crate::control::Control;
use crate::metrics::Metrics;
use crate::mirror::SharedMirror;
use crate::proxy::{Core, Proxy};

const ACCEPT_QUEUE: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Log(#[from] aof::Error),
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
}

impl Error {
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Log(error) if error.is_damage())
    }
}

/// Loads the log in `dir` and serves until SIGTERM, SIGINT or SIGQUIT.
pub fn serve(
    dir: &Path,
    settings: Settings,
    target: Target,
    listeners: Listeners,
    metrics: Arc<Metrics>,
) -> Result<(), Error> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let entered = runtime.enter();
    let mut signals = Signals::new()?;
    let ready = Arc::new(Ready::default());
    let mirror = match load(&runtime, &mut signals, dir, &settings, &metrics, &ready) {
        Err(aof::Error::Cancelled) => return Ok(()),
        mirror => SharedMirror::new(mirror?),
    };
    let (scripts, sources) = ScriptFiles::open(dir)?;
    let (accept, accepted) = mpsc::channel(ACCEPT_QUEUE);
    let stop = CancellationToken::new();
    listeners.spawn(metrics.clone(), accept, stop.clone());
    let core = Core {
        control: Control::new(
            mirror.clone(),
            target.has_named_user(),
            target.to_string(),
            metrics.clone(),
        ),
        proxy: Proxy::new(settings, target.user(), sources, metrics, Instant::now()),
        mirror,
    };
    let event_loop = Arc::new(Mutex::new(EventLoop::new(
        core, scripts, target, accepted, ready,
    )));
    runtime.spawn(stop_on_signal(signals, event_loop.clone(), stop));
    drop(entered);

    standby::run(&runtime, &event_loop)?;
    // This drops the tasks, and with them every other handle, without waiting for a name look-up.
    runtime.shutdown_background();
    let in_use = || io::Error::other("the log is still in use");
    let event_loop =
        Arc::into_inner(event_loop).and_then(|event_loop| event_loop.into_inner().ok());
    let EventLoop { core, scripts, .. } = event_loop.ok_or_else(in_use)?;
    scripts.close();
    drop(core.control);
    core.mirror.into_inner().ok_or_else(in_use)?.close()?;
    tracing::info!("stopped");
    Ok(())
}

async fn stop_on_signal(
    mut signals: Signals,
    event_loop: Arc<Mutex<EventLoop>>,
    stop: CancellationToken,
) {
    signals.next().await;
    tracing::info!("stopping: answering the requests that have arrived");
    stop.cancel();
    let within = lock(&event_loop).core.proxy.shutdown_timeout();
    lock(&event_loop).begin_stopping(within);
    signals.next().await;
    lock(&event_loop).begin_stopping(Duration::ZERO);
}
