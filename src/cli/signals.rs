//! Signals that would kill the process, though whoever sends them wants no such thing.

use std::{io, thread};

use nix::sys::signal::{SigSet, Signal};
use tracing::info;

/// Other programs take these as a request to reopen a log, reload or report.
const STRAY: [Signal; 7] = [
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
    Signal::SIGVTALRM,
    Signal::SIGPROF,
    Signal::SIGIO,
    Signal::SIGPWR,
];

/// Blocks them. Call it before any thread starts: threads and the rewrite child inherit the mask.
pub fn block_stray() -> io::Result<()> {
    Ok(SigSet::from_iter(STRAY).thread_block()?)
}

/// The proxy also outlives its terminal, and tells whoever hoped for a reload that there is none.
pub fn outlive_hangup_and_log_stray() -> io::Result<()> {
    let ignored = SigSet::from_iter(STRAY) | Signal::SIGHUP;
    ignored.thread_block()?;
    let log = move || {
        while let Ok(signal) = ignored.wait() {
            info!("ignoring {signal}; SIGTERM stops the proxy, and MIRROR CONFIG SET changes it");
        }
    };
    let thread = thread::Builder::new().name("signals".into());
    thread.spawn(log).map(drop)
}
