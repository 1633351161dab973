//! Turns a signal into a request to stop, so that a replay can set the true deadlines first.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

pub struct Interrupt(Arc<AtomicBool>);

/// Whether SIGHUP, the lowest bit of the mask, was ignored when the process started.
fn is_under_nohup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.is_some_and(|mask| u64::from_str_radix(mask.trim(), 16).is_ok_and(|mask| mask & 1 == 1))
}

impl Interrupt {
    /// A second signal ends the process at once, in case the target hangs.
    pub fn watch() -> io::Result<Interrupt> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let listen = |kind| {
            let _context = runtime.enter();
            signal(kind)
        };
        let mut kinds = vec![
            SignalKind::interrupt(),
            SignalKind::terminate(),
            SignalKind::quit(),
        ];
        kinds.extend(Some(SignalKind::hangup()).filter(|_| !is_under_nohup()));
        let mut signals = kinds
            .into_iter()
            .map(listen)
            .collect::<Result<Vec<_>, _>>()?;
        let raised = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&raised);
        std::thread::spawn(move || {
            loop {
                runtime.block_on(poll_fn(|cx| {
                    match signals.iter_mut().any(|each| each.poll_recv(cx).is_ready()) {
                        true => Poll::Ready(()),
                        false => Poll::Pending,
                    }
                }));
                if flag.swap(true, Ordering::Relaxed) {
                    std::process::exit(2);
                }
            }
        });
        Ok(Interrupt(raised))
    }

    pub fn flag(&self) -> &AtomicBool {
        &self.0
    }
}
