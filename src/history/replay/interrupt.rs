//! Turns a signal into a request to stop, so that a replay can set the true deadlines first.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::signal::unix::{SignalKind, signal};

use crate::history::{self, Error};

pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// A second signal ends the process at once, in case the target hangs.
    pub fn watch() -> Result<Interrupt, Error> {
        let runtime = history::runtime()?;
        let listen = |kind| {
            let _context = runtime.enter();
            signal(kind).map_err(|error| Error::Failed(format!("cannot handle signals: {error}")))
        };
        let (mut interrupt, mut terminate) = (
            listen(SignalKind::interrupt())?,
            listen(SignalKind::terminate())?,
        );
        let raised = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&raised);
        std::thread::spawn(move || {
            loop {
                runtime.block_on(async {
                    tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
                });
                if flag.swap(true, Ordering::Relaxed) {
                    std::process::exit(2);
                }
            }
        });
        Ok(Interrupt(raised))
    }

    #[inline]
    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
