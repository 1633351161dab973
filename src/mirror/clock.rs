//! An estimate of the backend's clock, with its error.

use std::time::Instant;

use crate::shadow::Deadline;

/// How fast two clocks may part: the most that NTP slews.
const DRIFT_PER_MILLION: i64 = 500;
/// Servers cache the time for the length of a command, and round it down.
const MARGIN_MS: i64 = 1;

/// A reading of both local clocks, which only the driver takes.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    /// Since 1970.
    pub wall_us: i64,
}

impl Now {
    pub fn wall_ms(self) -> i64 {
        self.wall_us / 1000
    }
}

/// The span of the backend's clock in which something happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    pub earliest_ms: i64,
    pub latest_ms: i64,
}

impl Window {
    pub fn middle_ms(self) -> i64 {
        self.earliest_ms.midpoint(self.latest_ms)
    }

    /// Whether the deadline had passed before the window, whatever its error.
    pub fn is_past(self, deadline: Deadline) -> bool {
        deadline.at_ms.saturating_add(deadline.slack_ms.into()) < self.earliest_ms
    }

    /// Whether the deadline can have passed by the end of the window.
    pub fn may_be_past(self, deadline: Deadline) -> bool {
        deadline.at_ms.saturating_sub(deadline.slack_ms.into()) <= self.latest_ms
    }

    /// How far the truth can be from the middle, if a deadline can record that much.
    pub fn slack_ms(self) -> Option<u16> {
        u16::try_from(self.latest_ms - self.middle_ms()).ok()
    }
}

/// Bounds on the backend's time at `anchor`. It starts out trusting the local wall clock.
pub struct Clock {
    pub local: Now,
    anchor: Instant,
    low_us: i64,
    high_us: i64,
    sampled: Option<Instant>,
}

impl Clock {
    pub fn new(now: Now) -> Self {
        Self {
            local: now,
            anchor: now.instant,
            low_us: now.wall_us,
            high_us: now.wall_us,
            sampled: None,
        }
    }

    fn since_anchor_us(&self, at: Instant) -> i64 {
        at.saturating_duration_since(self.anchor).as_micros() as i64
    }

    /// Takes in a reply to `TIME`. Returns by how many milliseconds the backend's clock has jumped.
    pub fn sample(&mut self, sent: Instant, received: Instant, backend_us: i64) -> i64 {
        let mut low = backend_us - self.since_anchor_us(received);
        let mut high = backend_us - self.since_anchor_us(sent);
        let mut jump_us = 0;
        if let Some(last) = self.sampled.replace(received) {
            // A slow reply says little, so the old bounds stay wherever they agree with it.
            let drift = (received - last).as_micros() as i64 * DRIFT_PER_MILLION / 1_000_000;
            let both = (low.max(self.low_us - drift), high.min(self.high_us + drift));
            match both.0 - both.1 {
                ..=0 => (low, high) = both,
                apart => jump_us = apart,
            }
        }
        (self.low_us, self.high_us) = (low, high);
        jump_us / 1000
    }

    /// When, on the backend, a command in flight between these instants can have run.
    #[inline]
    pub fn window(&self, sent: Instant, received: Instant) -> Window {
        Window {
            earliest_ms: (self.low_us + self.since_anchor_us(sent)) / 1000 - MARGIN_MS,
            latest_ms: (self.high_us + self.since_anchor_us(received)) / 1000 + MARGIN_MS,
        }
    }

    /// What the backend's clock can show at this moment.
    pub fn now(&self) -> Window {
        self.window(self.local.instant, self.local.instant)
    }

    /// The backend's clock minus the local wall clock.
    pub fn offset_ms(&self) -> i64 {
        let backend_us =
            self.low_us.midpoint(self.high_us) + self.since_anchor_us(self.local.instant);
        (backend_us - self.local.wall_us + 500).div_euclid(1000)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_slow_sample_keeps_the_tight_bounds_and_a_jump_replaces_them() {
        let start = Instant::now();
        let mut clock = Clock::new(Now {
            instant: start,
            wall_us: 0,
        });
        let at = |ms| start + Duration::from_millis(ms);
        assert_eq!(clock.sample(at(0), at(1), 5_000_500), 0);
        assert_eq!(clock.sample(at(100), at(400), 5_350_000), 0);
        let expected = Window {
            earliest_ms: 5498,
            latest_ms: 5511,
        };
        assert_eq!(clock.window(at(500), at(510)), expected);

        assert!(clock.sample(at(600), at(601), 65_600_000) > 59_000);
        assert_eq!(clock.window(at(600), at(600)).latest_ms, 65_601);
    }
}
