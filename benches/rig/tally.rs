//! The figures of one group.

use std::time::Duration;

use serde_json::{Value, json};

/// Slower rounds than this share the last bucket.
const BUCKETS_US: usize = 2_000_000;

pub struct Tally {
    /// How many rounds took each number of microseconds. Pages that stay zero cost no memory.
    buckets: Vec<u32>,
    slowest: Duration,
    rounds_in_time: u64,
}

impl Tally {
    pub fn new() -> Tally {
        Tally {
            buckets: vec![0; BUCKETS_US],
            slowest: Duration::ZERO,
            rounds_in_time: 0,
        }
    }

    /// A round that ends late adds no throughput, but its latency counts: it may be the worst.
    pub fn add(&mut self, latency: Duration, is_in_time: bool) {
        self.buckets[(latency.as_micros() as usize).min(BUCKETS_US - 1)] += 1;
        self.slowest = self.slowest.max(latency);
        self.rounds_in_time += u64::from(is_in_time);
    }

    pub fn figures(&self, length: Duration) -> Value {
        let used = &self.buckets[..=(self.slowest.as_micros() as usize).min(BUCKETS_US - 1)];
        let counts = || used.iter().map(|&count| u64::from(count));
        let all: u64 = counts().sum();
        let percentile_ms = |percent: u64| {
            let mut seen = 0;
            let us = counts().position(|count| {
                seen += count;
                seen * 100 >= all * percent
            });
            us.unwrap_or(0) as f64 / 1000.0
        };
        json!({
            "ops/s": (self.rounds_in_time as f64 / length.as_secs_f64() * 10.0).round() / 10.0,
            "p50 ms": percentile_ms(50),
            "p99 ms": percentile_ms(99),
            "max ms": self.slowest.as_micros() as f64 / 1000.0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_round_counts_for_latency_alone() {
        let mut tally = Tally::new();
        (1..=99).for_each(|ms| tally.add(Duration::from_millis(ms), true));
        tally.add(Duration::from_secs(5), false);
        let expected = json!({"ops/s": 49.5, "p50 ms": 50.0, "p99 ms": 99.0, "max ms": 5000.0});
        assert_eq!(tally.figures(Duration::from_secs(2)), expected);
    }
}
