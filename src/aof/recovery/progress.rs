//! Shows how far loading has got: a bar on a terminal, and a message now and then.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tracing::info;

use crate::aof::error::Error;

const STEP_BYTES: u64 = 1 << 20;
const MESSAGE_PAUSE: Duration = Duration::from_secs(2);

pub struct Progress<'a> {
    total_bytes: u64,
    finished_bytes: u64,
    /// The offset in the current file at which to look up again.
    next_offset: u64,
    started: Instant,
    last_message: Instant,
    bar: ProgressBar,
    cancel: &'a AtomicBool,
}

impl<'a> Progress<'a> {
    pub fn new(total_bytes: u64, cancel: &'a AtomicBool) -> Self {
        let bar = ProgressBar::new(total_bytes).with_finish(ProgressFinish::AndClear);
        if let Ok(style) = ProgressStyle::with_template("loading {wide_bar} {bytes}/{total_bytes}")
        {
            bar.set_style(style);
        }
        Progress {
            total_bytes,
            finished_bytes: 0,
            next_offset: 0,
            started: Instant::now(),
            last_message: Instant::now(),
            bar,
            cancel,
        }
    }

    /// Fails once loading is cancelled.
    #[inline]
    pub fn reach(&mut self, offset: u64) -> Result<(), Error> {
        if offset < self.next_offset {
            return Ok(());
        }
        self.next_offset = offset + STEP_BYTES;
        let bytes = self.finished_bytes + offset;
        self.bar.set_position(bytes);
        if self.bar.is_hidden() && self.last_message.elapsed() >= MESSAGE_PAUSE {
            self.last_message = Instant::now();
            info!(bytes, of = self.total_bytes, "loading the log");
        }
        match self.cancel.load(Ordering::Relaxed) {
            true => Err(Error::Cancelled),
            false => Ok(()),
        }
    }

    pub fn finish_file(&mut self, size: u64) {
        self.finished_bytes += size;
        self.next_offset = 0;
    }

    pub fn finish(self, records: u64) {
        self.bar.finish_and_clear();
        let seconds = self.started.elapsed().as_secs_f64();
        info!(records, bytes = self.total_bytes, seconds, "loaded the log");
    }
}
