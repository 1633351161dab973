//! Loads the data directory.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::event_loop::now;
use super::signals::Signals;
use super::socket::{Ready, Token};
use crate::aof::{self, Gap, Log};
use crate::config::Settings;
use crate::metrics::Metrics;
use crate::mirror::{Journal, Mirror};
use crate::shadow::{Loader, Shadow};

/// A log does not say how exact its deadlines are. The check after the start narrows this.
const LOADED_SLACK_MS: u16 = 1000;

/// Loads on this thread, while another listens for a signal to give up.
pub fn load(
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
        now(),
    ))
}
