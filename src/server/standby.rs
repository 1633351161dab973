//! Keeps clients served while the disk stalls.
//!
//! The serving thread writes the log itself, because handing each batch to another thread costs
//! two wake-ups. A disk can stall that write, so a second thread stands by, and takes over the
//! serving until it meets a stall of its own.

use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;
use std::{io, thread};

use tokio::runtime::Runtime;
use tokio::task::coop::unconstrained;

use super::event_loop::EventLoop;
use super::socket::lock;

/// A write of the log that spans two looks this far apart has stalled.
const STANDBY_INTERVAL: Duration = Duration::from_millis(10);

/// Runs the event loop until it stops.
pub fn run(runtime: &Runtime, event_loop: &Mutex<EventLoop>) -> io::Result<()> {
    let primary = Primary::default();
    thread::scope(|scope| {
        let standby = thread::Builder::new().name("standby".into());
        standby.spawn_scoped(scope, || primary.serve(false, runtime, event_loop))?;
        primary.serve(true, runtime, event_loop);
        Ok(())
    })
}

/// Which of the two threads serves.
#[derive(Default)]
struct Primary {
    /// The number of the write that the serving thread is away for, or 0.
    away_for: AtomicU64,
    writes: AtomicU64,
    stopped: OnceLock<()>,
}

impl Primary {
    fn serve(&self, mut is_primary: bool, runtime: &Runtime, event_loop: &Mutex<EventLoop>) {
        while is_primary || self.stand_by() {
            let turns = poll_fn(|cx| lock(event_loop).turn(cx));
            let Some(job) = runtime.block_on(unconstrained(turns)) else {
                self.stopped.get_or_init(|| ());
                return;
            };
            let write = self.writes.fetch_add(1, Ordering::Relaxed) + 1;
            self.away_for.store(write, Ordering::Release);
            job.run();
            is_primary = self.claim(write);
            if !is_primary {
                lock(event_loop).nudge();
            }
        }
    }

    /// Waits for a stalled write and takes over. False once the proxy has stopped.
    fn stand_by(&self) -> bool {
        while self.stopped.get().is_none() {
            let write = self.away_for.load(Ordering::Acquire);
            thread::sleep(STANDBY_INTERVAL);
            if write != 0 && self.claim(write) {
                return true;
            }
        }
        false
    }

    fn claim(&self, write: u64) -> bool {
        self.away_for
            .compare_exchange(write, 0, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
    }
}
