//! kill -9 and power loss under load. The log is judged before any repair can run.

use std::path::Path;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use crate::faults;
use crate::log_files::{assert_tidy, recover};
use crate::proxy::Proxy;
use crate::support::{Client, Flavor, Server, Value, oracle, wait_until};

const WRITERS: usize = 4;

/// When each writer was told that its counters had reached which value.
#[derive(Default)]
struct Ledger([Mutex<Vec<(Instant, i64)>>; WRITERS]);

impl Ledger {
    /// Runs `meanwhile` under load. It must end the proxy, which ends the load.
    fn load(proxy: &mut Proxy, meanwhile: impl FnOnce(&mut Proxy)) -> Ledger {
        let ledger = Ledger::default();
        thread::scope(|scope| {
            for (writer, told) in ledger.0.iter().enumerate() {
                let client = proxy.client();
                scope.spawn(move || write_until_closed(client, writer, told));
            }
            let has_begun = |told: &Mutex<Vec<_>>| !told.lock().unwrap().is_empty();
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                wait_until("every writer", || ledger.0.iter().all(has_begun));
                meanwhile(proxy);
            }));
            proxy.kill();
            outcome.unwrap();
        });
        ledger
    }

    /// Stock Redis must find every write acknowledged by `until`, and no half of a transaction,
    /// both in the files as they are and after aofmirror has recovered them.
    fn judge(&self, dir: &Path, until: Instant) {
        for is_recovered in [false, true] {
            if is_recovered {
                recover(dir);
                assert_tidy(dir);
                oracle::assert_check_aof_accepts(dir);
            }
            let copy = oracle::load(dir, Flavor::Redis70, &[]);
            for (writer, told) in self.0.iter().enumerate() {
                let told = told.lock().unwrap();
                let owed = told
                    .iter()
                    .rfind(|(at, _)| *at <= until)
                    .map_or(0, |told| told.1);
                let get = |name| copy.client().ok(&format!("INCRBY {name}:{writer} 0")).int();
                let (left, right) = (get("left"), get("right"));
                assert!(
                    left >= owed,
                    "writer {writer} was told {owed}, and the log has {left}"
                );
                assert_eq!(left, right, "half a transaction was loaded");
            }
        }
    }
}

fn write_until_closed(mut client: Client, writer: usize, told: &Mutex<Vec<(Instant, i64)>>) {
    let depth = 1 + writer * 3;
    let filler = "x".repeat(writer * 200 + 1);
    let unit = format!(
        "MULTI\r\nINCR left:{writer}\r\nSET filler:{writer} {filler}\r\nINCR right:{writer}\r\nEXEC\r\n"
    );
    while client.try_send_raw(unit.repeat(depth).as_bytes()).is_ok() {
        for _ in 0..depth * 5 {
            match client.try_read() {
                Ok(Value::Array(replies)) => {
                    told.lock()
                        .unwrap()
                        .push((Instant::now(), replies[0].int()));
                }
                Ok(_) => {}
                Err(_) => return,
            }
        }
    }
}

const OFTEN: [&str; 4] = [
    "--auto-aof-rewrite-min-size",
    "32kb",
    "--history-max-size",
    "1mb",
];

/// `CRASH_KILLS` sets the number of kills.
#[test]
fn random_kills_lose_no_acknowledged_write() {
    let kills = std::env::var("CRASH_KILLS").map_or(5, |text| text.parse().unwrap());
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &OFTEN);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..kills {
        let policy = ["always", "everysec", "no"][rng.usize(..3)];
        proxy.env = vec![("AOFMIRROR_APPENDFSYNC".into(), policy.into())];
        proxy.restart();
        // Writes that reached only the backend before the last kill have been found. Their
        // repairs are in the file once a later write is acknowledged.
        proxy.client().ok("INCR starts");
        proxy.assert_log_equals_backend(&backend);
        let pause = Duration::from_micros(rng.u64(..300_000));
        let ledger = Ledger::load(&mut proxy, |_| thread::sleep(pause));
        ledger.judge(&proxy.dir(), Instant::now());
    }
}

#[test]
fn a_kill_or_power_loss_at_each_step_of_a_rewrite_loses_no_acknowledged_write() {
    for step in 1.. {
        let (_backend, mut proxy, faults) = faults::start(&["--appendfsync", "always"]);
        let mut is_done = false;
        let ledger = Ledger::load(&mut proxy, |proxy| {
            faults.on("kill-at", &step.to_string());
            proxy.client().start("BGREWRITEAOF");
            wait_until("the kill or the end of the rewrite", || {
                is_done = proxy.stderr().contains("the rewrite is done");
                is_done || proxy.try_http("/healthz").is_none()
            });
        });
        ledger.judge(faults.after_power_loss().path(), Instant::now());
        ledger.judge(&proxy.dir(), Instant::now());
        if is_done {
            return assert!(step > 12, "the shim saw only {step} steps");
        }
    }
}

#[test]
fn a_kill_at_each_step_of_turning_the_log_on_leaves_it_whole_or_known_to_be_stale() {
    for step in 1.. {
        let (_backend, mut proxy, faults) = faults::start(&["--appendfsync", "always"]);
        proxy.allow_warning("the log is off");
        proxy
            .client()
            .ok("SET k before; MIRROR CONFIG SET appendonly no; SET k after");
        faults.on("kill-at", &step.to_string());
        proxy.client().start("MIRROR CONFIG SET appendonly yes");
        let mut is_done = false;
        wait_until("the kill or the end of the rewrite", || {
            is_done = proxy.stderr().contains("the rewrite is done");
            is_done || proxy.try_http("/healthz").is_none()
        });
        proxy.kill();
        for dir in [faults.after_power_loss().path(), &proxy.dir()] {
            let is_stale = recover(dir).contains("ends in a gap");
            assert_tidy(dir);
            let value = oracle::load(dir, Flavor::Redis70, &[]).client().ok("GET k");
            assert_eq!(value.text(), if is_stale { "before" } else { "after" });
            assert!(!(is_done && is_stale));
        }
        if is_done {
            return assert!(step > 10, "the shim saw only {step} steps");
        }
    }
}

#[test]
fn power_loss_costs_nothing_under_always_and_two_seconds_at_most_under_everysec() {
    for (policy, flags, allowance) in [
        ("always", &OFTEN[..], 0),
        ("everysec", &OFTEN, 2),
        ("everysec", &[], 2),
    ] {
        let flags = [flags, &["--appendfsync", policy]].concat();
        let (_backend, mut proxy, faults) = faults::start(&flags);
        let allowance = Duration::from_secs(allowance);
        let mut lost_at = Instant::now();
        let ledger = Ledger::load(&mut proxy, |_| {
            thread::sleep(allowance + Duration::from_millis(900));
            lost_at = Instant::now();
        });
        let until = if allowance.is_zero() {
            Instant::now()
        } else {
            lost_at - allowance
        };
        ledger.judge(faults.after_power_loss().path(), until);
    }
}

#[test]
fn without_fsync_a_power_loss_takes_what_a_clean_stop_keeps() {
    let (backend, mut proxy, faults) = faults::start(&["--appendfsync", "no"]);
    proxy.client().ok("SET k v");
    let copy = oracle::load(faults.after_power_loss().path(), Flavor::Redis70, &[]);
    assert_eq!(copy.client().ok("DBSIZE").int(), 0);
    proxy.stop();
    oracle::assert_log_equals(faults.after_power_loss().path(), &backend);
}
