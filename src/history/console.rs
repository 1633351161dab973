//! Standard output, standard error and the progress bar, which must not write over each other.

use std::fmt::Display;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::{Error, text};

/// It draws only on a terminal, and only once there is progress, so quick runs do not flicker.
static BAR: LazyLock<ProgressBar> = LazyLock::new(|| {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% eta {eta}");
    ProgressBar::hidden().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
});

/// Starts the bar anew, for `total` units of work.
pub fn start_progress(what: &'static str, total: u64) {
    BAR.set_draw_target(ProgressDrawTarget::hidden());
    BAR.reset();
    BAR.set_length(total);
    BAR.set_message(what);
}

pub fn add_work(units: u64) {
    BAR.inc_length(units);
}

pub fn advance(units: u64) {
    if !BAR.is_finished() {
        if BAR.position() == 0 {
            BAR.set_draw_target(ProgressDrawTarget::stderr());
        }
        BAR.inc(units);
    }
}

/// Takes the progress bar off the screen.
pub fn end_progress() {
    BAR.finish_and_clear();
}

/// Reports a file's offsets as progress, seldom enough to cost nothing.
#[derive(Default)]
pub struct Meter(u64);

impl Meter {
    #[inline]
    pub fn reach(&mut self, offset: u64) {
        if offset > self.0 + (1 << 20) {
            advance(offset - std::mem::replace(&mut self.0, offset));
        }
    }
}

/// A path may hold anything, so no line is taken on trust.
fn terminated(line: impl Display) -> String {
    text::line(&line.to_string()) + "\n"
}

/// A line on standard error.
pub fn say(line: impl Display) {
    // There is nowhere left to report a failure to.
    let _ = BAR.suspend(|| io::stderr().write_all(terminated(line).as_bytes()));
}

/// Bytes on standard output.
pub fn write(bytes: &[u8]) -> Result<(), Error> {
    let write = || {
        let mut out = io::stdout().lock();
        out.write_all(bytes).and_then(|()| out.flush())
    };
    BAR.suspend(write).map_err(Error::Output)
}

/// Sleeps, and fails as a write would if the output has lost its reader.
pub fn wait(time: Duration) -> Result<(), Error> {
    let out = io::stdout();
    let mut watched = [PollFd::new(out.as_fd(), PollFlags::empty())];
    let closed = PollFlags::POLLERR | PollFlags::POLLHUP;
    let _ = poll(&mut watched, PollTimeout::ZERO);
    if watched[0]
        .revents()
        .is_some_and(|seen| seen.intersects(closed))
    {
        return Err(Error::Output(io::ErrorKind::BrokenPipe.into()));
    }
    std::thread::sleep(time);
    Ok(())
}

/// A line of a report whose exit code matters, so that a closed pipe must not end it.
pub fn print(line: impl Display) -> Result<(), Error> {
    match write(terminated(line).as_bytes()) {
        Err(error) if error.is_closed_pipe() => Ok(()),
        other => other,
    }
}
