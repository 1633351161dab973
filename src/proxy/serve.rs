//! Starts the engine, runs it, and stops it.
//!
//! The serving thread writes the log itself, because handing each batch to another thread costs
//! two wake-ups. A disk can stall that write, so a second thread stands by, and takes over the
//! serving until it meets a stall of its own.

use std::future::poll_fn;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;
use std::{io, thread};

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::coop::unconstrained;
use tokio_util::sync::CancellationToken;

use super::Listeners;
use super::driver::{self, Driver};
use super::engine::Engine;
use super::scripts::Registry;
use super::wire::{Ready, Token, lock};
use crate::aof::{self, Gap, Log};
use crate::backend::Target;
use crate::config::Settings;
use crate::control::Control;
use crate::metrics::Metrics;
use crate::mirror::{Journal, Mirror, SharedMirror};
use crate::shadow::{Loader, Shadow};

/// A write of the log that spans two looks this far apart has stalled.
const STANDBY_INTERVAL: Duration = Duration::from_millis(10);
const ACCEPT_QUEUE: usize = 256;
/// A log does not say how exact its deadlines are. The check after the start narrows this.
const LOADED_SLACK_MS: u16 = 1000;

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

#[derive(Clone)]
struct Handle(Arc<Mutex<Engine>>);

struct Signals([Signal; 3]);

impl Signals {
    async fn next(&mut self) {
        let [terminate, interrupt, quit] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = quit.recv() => {}
        }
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
    let mut signals = Signals([
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::quit())?,
    ]);
    let ready = Arc::new(Ready::default());
    let mirror = match load(&runtime, &mut signals, dir, &settings, &metrics, &ready) {
        Err(aof::Error::Cancelled) => return Ok(()),
        mirror => mirror?,
    };
    let scripts = Registry::open(dir)?;

    let (accept, accepted) = mpsc::channel(ACCEPT_QUEUE);
    let stop = CancellationToken::new();
    listeners.spawn(metrics.clone(), accept, stop.clone());
    let mirror = SharedMirror::new(mirror);
    let control = Control::new(
        mirror.clone(),
        target.has_named_user(),
        target.to_string(),
        metrics.clone(),
    );
    let waker = ready.waker(Token::Nudge);
    let driver = Mutex::new(Driver::new(control, mirror.clone(), target.clone(), waker));
    let engine = Engine::new(mirror, scripts, settings, target, metrics, ready, accepted);
    let engine = Handle(Arc::new(Mutex::new(engine)));
    runtime.spawn(stop_on_signal(signals, engine.clone(), stop));
    drop(entered);

    let seat = Seat::default();
    thread::scope(|scope| {
        let standby = thread::Builder::new().name("standby".into());
        standby.spawn_scoped(scope, || seat.serve(false, &runtime, &engine, &driver))?;
        seat.serve(true, &runtime, &engine, &driver);
        io::Result::Ok(())
    })?;
    drop(driver);
    // This drops the tasks, and with them every other handle, without waiting for a name look-up.
    runtime.shutdown_background();
    let engine = Arc::into_inner(engine.0).and_then(|engine| engine.into_inner().ok());
    let Engine {
        mirror, scripts, ..
    } = engine.ok_or_else(|| io::Error::other("the engine is still in use"))?;
    scripts.close();
    let mirror = mirror.into_inner();
    mirror
        .ok_or_else(|| io::Error::other("the mirror is still in use"))?
        .close()?;
    tracing::info!("stopped");
    Ok(())
}

/// Loads on this thread, while another listens for a signal to give up.
fn load(
    runtime: &Runtime,
    signals: &mut Signals,
    dir: &Path,
    settings: &Settings,
    metrics: &Arc<Metrics>,
    ready: &Arc<Ready>,
) -> Result<Mirror, aof::Error> {
    let (cancel, loaded, ready) = (
        AtomicBool::new(false),
        CancellationToken::new(),
        ready.clone(),
    );
    let wake = Arc::new(move || ready.push(Token::Nudge));
    let mirror = thread::scope(|scope| {
        scope.spawn(|| {
            let signalled = runtime.block_on(loaded.run_until_cancelled(signals.next()));
            cancel.store(signalled.is_some(), Ordering::Relaxed);
        });
        let _guard = loaded.drop_guard_ref();
        metrics.loading.set(1);
        let mirror = open(dir, settings, metrics.clone(), wake, &cancel);
        metrics.loading.set(0);
        mirror
    })?;
    if cancel.into_inner() {
        mirror.close()?;
        return Err(aof::Error::Cancelled);
    }
    Ok(mirror)
}

fn open(
    dir: &Path,
    settings: &Settings,
    metrics: Arc<Metrics>,
    wake: Arc<dyn Fn() + Send + Sync>,
    cancel: &AtomicBool,
) -> Result<Mirror, aof::Error> {
    let mut shadow = Shadow::default();
    shadow.set_slack(LOADED_SLACK_MS);
    let mut loader = Loader::new(shadow);
    let mut apply = |db, args: &[&[u8]]| loader.apply(db, args).map_err(|e| e.to_string());
    let mut log = Log::open(
        dir,
        settings.log.clone(),
        metrics.clone(),
        wake,
        cancel,
        &mut apply,
    )?;
    log.gap_since_last_run(Gap::Sync);
    let journal: Box<dyn Journal> = Box::new(log);
    Ok(Mirror::new(
        loader.finish(),
        journal,
        settings.mirror.clone(),
        metrics,
        driver::now(),
    ))
}

async fn stop_on_signal(mut signals: Signals, engine: Handle, stop: CancellationToken) {
    signals.next().await;
    tracing::info!("stopping: answering the requests that have arrived");
    stop.cancel();
    let within = lock(&engine.0).settings.proxy.shutdown_timeout;
    lock(&engine.0).begin_stopping(within);
    signals.next().await;
    lock(&engine.0).begin_stopping(Duration::ZERO);
}

/// The right to serve, which one of two threads has.
#[derive(Default)]
struct Seat {
    /// The number of the write for which the serving thread has left the seat, or 0.
    vacated_for: AtomicU64,
    writes: AtomicU64,
    stopped: OnceLock<()>,
}

impl Seat {
    fn serve(&self, mut seated: bool, runtime: &Runtime, engine: &Handle, driver: &Mutex<Driver>) {
        while seated || self.stand_by() {
            let turns = poll_fn(|cx| {
                let mut engine = lock(&engine.0);
                let turn = engine.turn(cx);
                if lock(driver).turn() {
                    cx.waker().wake_by_ref();
                }
                turn
            });
            let Some(job) = runtime.block_on(unconstrained(turns)) else {
                self.stopped.get_or_init(|| ());
                return;
            };
            let write = self.writes.fetch_add(1, Ordering::Relaxed) + 1;
            self.vacated_for.store(write, Ordering::Release);
            job.run();
            seated = self.claim(write);
            if !seated {
                lock(&engine.0).ready.push(Token::Nudge);
            }
        }
    }

    /// Waits for a stalled write and takes the seat. False once the proxy has stopped.
    fn stand_by(&self) -> bool {
        while self.stopped.get().is_none() {
            let write = self.vacated_for.load(Ordering::Acquire);
            thread::sleep(STANDBY_INTERVAL);
            if write != 0 && self.claim(write) {
                return true;
            }
        }
        false
    }

    fn claim(&self, write: u64) -> bool {
        self.vacated_for
            .compare_exchange(write, 0, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
    }
}
