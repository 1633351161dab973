//! A seeded simulator that drives [`Core`](crate::proxy::Core) in virtual time.
//!
//! | File | Job |
//! |---|---|
//! | `scenario` | What a seed lets happen |
//! | `world`, `driver` | The events of one run, and the core's turns |
//! | `client`, `history` | What clients send, and what became of each request |
//! | `backend`, `data`, `wire` | A model of the server, which shares no code with the proxy |
//! | `journal` | A log in memory |
//! | `checks` | What must hold after a run |
//!
//! `scripts/simulate 1 SEED` prints all that happens in one run.

mod backend;
mod checks;
mod client;
mod data;
mod driver;
mod history;
mod journal;
mod scenario;
mod wire;
mod world;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{env, panic, thread};

use world::World;

const FIXED_SEEDS: Range<u64> = 0..600;
/// A search ends when it has found this many.
const MAX_FAILURES: u64 = 10;

/// Panics if a check fails. Returns a digest of all that the core sent and logged.
fn run(seed: u64, is_traced: bool) -> u64 {
    let mut world = World::new(seed, is_traced);
    world.run();
    checks::check(&world);
    world.digest()
}

/// Runs the seeds on all cores.
fn search(seeds: Range<u64>) {
    let (next, failures) = (AtomicU64::new(seeds.start), AtomicU64::new(0));
    let is_traced = seeds.end - seeds.start == 1;
    let work = || {
        while failures.load(Ordering::Relaxed) < MAX_FAILURES {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            if seed >= seeds.end {
                return;
            }
            if let Err(cause) = panic::catch_unwind(|| run(seed, is_traced)) {
                let cause = cause.downcast_ref::<String>().map_or("a panic", |s| s);
                println!("seed {seed} failed: {cause}");
                failures.fetch_add(1, Ordering::Relaxed);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let failures = failures.into_inner();
    assert_eq!(failures, 0, "to trace one: scripts/simulate 1 SEED");
}

#[test]
fn fixed_seeds_pass_every_check() {
    search(FIXED_SEEDS);
}

#[test]
fn a_seed_gives_the_same_run() {
    for seed in 0..40 {
        assert_eq!(run(seed, false), run(seed, false), "seed {seed}");
    }
    assert_ne!(run(0, false), run(1, false));
}

#[test]
#[ignore = "scripts/simulate runs it"]
fn chosen_seeds_pass_every_check() {
    let number = |name| -> u64 { env::var(name).expect(name).parse().expect(name) };
    let (first, count) = (number("SIM_FIRST"), number("SIM_SEEDS"));
    search(first..first + count);
    println!("{count} seeds from {first} passed");
}
