//! Runs a function in a forked copy of the process. This is the only unsafe code.
//!
//! The child has one thread, and whatever lock another thread held stays held in it. So it
//! touches no tokio, tracing, prometheus or stdio; malloc is safe through its fork handlers.

#![allow(unsafe_code)]

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{SigHandler, Signal, kill, signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getpid, getppid};

/// A child writes this byte to show that it is making progress.
pub const HEARTBEAT: u8 = 0;

const MAX_REPORT_BYTES: usize = 4096;

/// A running child. It is killed and reaped when this is dropped.
pub struct Child {
    /// `None` once it is reaped, when the number may be another process's.
    pid: Option<Pid>,
    pipe: PipeReader,
}

/// Makes a write beyond `ulimit -f` fail like one on a full disk, rather than kill the process.
pub fn ignore_file_size_signal() {
    // SAFETY: no handler is installed, so no code runs in a signal's context.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) };
}

/// Forks. The child runs `work`, which writes heartbeats and then its report to the pipe.
pub fn spawn(work: impl FnOnce(&mut PipeWriter)) -> io::Result<Child> {
    let ((pipe, mut report), parent) = (io::pipe()?, getpid());
    // SAFETY: the child keeps to the rules at the top of this file, and never returns from here.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        let pid = Some(child);
        return Ok(Child { pid, pipe });
    }
    drop(pipe);
    let finished = catch_unwind(AssertUnwindSafe(|| {
        detach(report.as_raw_fd());
        // The parent may have died before the child asked to die with it.
        if getppid() == parent {
            work(&mut report);
        }
    }));
    // SAFETY: `_exit` runs no destructor or exit handler, all of which belong to the parent.
    unsafe { libc::_exit(finished.is_err().into()) }
}

/// Sheds what the child inherited, except the descriptor `keep`.
fn detach(keep: RawFd) {
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL);
    for inherited in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT] {
        // SAFETY: no handler is installed. The parent's would write to a descriptor closed below.
        let _ = unsafe { signal(inherited, SigHandler::SigDfl) };
    }
    let open: Vec<RawFd> = match std::fs::read_dir("/dev/fd") {
        Ok(entries) => entries
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .collect(),
        Err(_) => {
            let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
            (0..limit.min(1 << 20) as RawFd).collect()
        }
    };
    for descriptor in open.into_iter().filter(|&open| open > 2 && open != keep) {
        // SAFETY: the objects that own these descriptors are neither used nor dropped in the child.
        unsafe { libc::close(descriptor) };
    }
    // Short of memory, the kernel should take the child and leave the proxy.
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
}

impl Child {
    pub fn pid(&self) -> Option<i32> {
        self.pid.map(Pid::as_raw)
    }

    /// Blocks until the child ends, and returns its report. Kills it when `cancel` is set, or
    /// when it has been silent for `patience`.
    pub fn wait(mut self, cancel: &AtomicBool, patience: Duration) -> Result<String, String> {
        let (mut report, mut heard) = (Vec::new(), Instant::now());
        loop {
            if cancel.load(Ordering::Relaxed) {
                return Err("it was cancelled".into());
            }
            let mut readable = [PollFd::new(self.pipe.as_fd(), PollFlags::POLLIN)];
            if !matches!(poll(&mut readable, 20u8), Ok(1)) {
                if heard.elapsed() > patience {
                    return Err(format!("the child made no progress for {patience:?}"));
                }
                continue;
            }
            let mut bytes = [0; 512];
            match self.pipe.read(&mut bytes) {
                Ok(0) => break,
                Ok(len) => report.extend(bytes[..len].iter().filter(|&&byte| byte != HEARTBEAT)),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(format!("cannot hear the child: {error}")),
            }
            report.truncate(MAX_REPORT_BYTES);
            heard = Instant::now();
        }
        match self.reap() {
            Some(WaitStatus::Signaled(_, signal, _)) => {
                Err(format!("the child was killed by {signal}"))
            }
            _ => Ok(String::from_utf8_lossy(&report).into_owned()),
        }
    }

    fn reap(&mut self) -> Option<WaitStatus> {
        let pid = self.pid.take()?;
        loop {
            match waitpid(pid, None) {
                Err(Errno::EINTR) => {}
                status => return status.ok(),
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Some(pid) = self.pid {
            let _ = kill(pid, Signal::SIGKILL);
            self.reap();
        }
    }
}
