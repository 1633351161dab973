//! Pauses that double for as long as something keeps failing.

use std::time::{Duration, Instant};

pub(super) struct Backoff {
    first: Duration,
    longest: Duration,
    /// The latest pause and its end.
    paused: Option<(Duration, Instant)>,
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self {
            first,
            longest,
            paused: None,
        }
    }

    /// Starts the next pause, and returns its end.
    pub fn fail(&mut self, now: Instant) -> Instant {
        let doubled = |(last, _): (Duration, _)| (last * 2).min(self.longest);
        let pause = self.paused.map_or(self.first, doubled);
        self.paused.insert((pause, now + pause)).1
    }

    pub fn reset(&mut self) {
        self.paused = None;
    }

    pub fn has_failed(&self) -> bool {
        self.paused.is_some()
    }

    /// The end of the pause, while it lasts.
    pub fn until(&self, now: Instant) -> Option<Instant> {
        let (_, until) = self.paused?;
        (now < until).then_some(until)
    }
}
