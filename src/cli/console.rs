//! Standard output, standard error and the progress bar, which must not write over each other.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::failure::Failure;
use crate::history::{Report, Sink, Task, text};

#[derive(Clone)]
pub struct Console {
    /// It draws only on a terminal, and only once there is progress, so quick runs do not flicker.
    bar: ProgressBar,
}

impl Console {
    pub fn new() -> Console {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% eta {eta}");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        Console {
            bar: ProgressBar::hidden().with_style(style),
        }
    }

    /// Shows here what the work reports.
    pub fn sink(&self) -> Sink {
        let console = self.clone();
        Sink::new(move |report| console.show(report))
    }

    fn show(&self, report: Report) {
        match report {
            Report::Note(message) => self.note(message),
            Report::Warning(message) => self.warn(message),
            Report::Error(message) => self.say(format_args!("error: {message}")),
            Report::Begin(task, total) => self.start_progress(task, total),
            Report::MoreWork(units) => self.bar.inc_length(units),
            Report::Advance(_) if self.bar.is_finished() => {}
            Report::Advance(units) => {
                if self.bar.position() == 0 {
                    self.bar.set_draw_target(ProgressDrawTarget::stderr());
                }
                self.bar.inc(units);
            }
            Report::End => self.end_progress(),
        }
    }

    pub fn start_progress(&self, task: Task, total: u64) {
        self.bar.set_draw_target(ProgressDrawTarget::hidden());
        self.bar.reset();
        self.bar.set_length(total);
        self.bar.set_message(match task {
            Task::Reading => "reading",
            Task::Checking => "checking",
            Task::Loading => "loading",
            Task::Comparing => "comparing",
            Task::Restoring => "restoring",
            Task::Replaying => "replaying",
        });
    }

    /// Takes the progress bar off the screen.
    pub fn end_progress(&self) {
        self.bar.finish_and_clear();
    }

    /// A line on standard error.
    pub fn say(&self, line: impl Display) {
        let line = terminated(line);
        // There is nowhere left to report a failure to.
        let _ = self.bar.suspend(|| io::stderr().write_all(line.as_bytes()));
    }

    pub fn note(&self, message: impl Display) {
        self.say(format_args!("note: {message}"));
    }

    pub fn warn(&self, message: impl Display) {
        self.say(format_args!("warning: {message}"));
    }

    /// Whether a person is there to see a question and answer it.
    pub fn can_ask(&self) -> bool {
        io::stdin().is_terminal() && io::stderr().is_terminal()
    }

    /// Gives the warnings, and asks whether to go on.
    pub fn confirm(&self, warnings: &[impl Display]) -> bool {
        self.end_progress();
        warnings.iter().for_each(|warning| self.warn(warning));
        self.say("Go on? [y/N]");
        let mut answer = String::new();
        let _ = io::stdin().read_line(&mut answer);
        ["y", "yes"].contains(&&*answer.trim().to_ascii_lowercase())
    }

    /// Bytes on standard output.
    pub fn write(&self, bytes: &[u8]) -> Result<(), Failure> {
        let write = || {
            let mut out = io::stdout().lock();
            out.write_all(bytes).and_then(|()| out.flush())
        };
        self.bar.suspend(write).map_err(Failure::of_output)
    }

    /// A line of a report whose exit code matters, so that a closed pipe must not end it.
    pub fn print(&self, line: impl Display) -> Result<(), Failure> {
        match self.write(terminated(line).as_bytes()) {
            Err(Failure::ClosedPipe) => Ok(()),
            other => other,
        }
    }

    /// Sleeps, and fails as a write would if the output has lost its reader.
    pub fn wait(&self, time: Duration) -> Result<(), Failure> {
        let out = io::stdout();
        let mut watched = [PollFd::new(out.as_fd(), PollFlags::empty())];
        let closed = PollFlags::POLLERR | PollFlags::POLLHUP;
        let _ = poll(&mut watched, PollTimeout::ZERO);
        if watched[0]
            .revents()
            .is_some_and(|seen| seen.intersects(closed))
        {
            return Err(Failure::ClosedPipe);
        }
        std::thread::sleep(time);
        Ok(())
    }
}

/// A path may hold anything, so no line is taken on trust.
fn terminated(line: impl Display) -> String {
    text::line(&line.to_string()) + "\n"
}
