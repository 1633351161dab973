//! Judges whether two servers hold the same data, and loads a log into a stock server.
//!
//! Values, key and field deadlines, consumer groups and function libraries are compared one by
//! one, so that a difference can be named. `DEBUG DIGEST` then gives the servers' own verdict.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, io};

pub use super::snapshot::{Key, Snapshot};
use super::{Client, Flavor, Server, now_ms, show, tools, wait_for};

/// How far times may be apart: a command's time in flight on a very busy machine.
pub const TOLERANCE_MS: i64 = 2000;

const MANIFEST: &str = "appendonly.aof.manifest";

/// Fails unless a stock server started on a copy of the log in `data_dir` equals `backend`.
#[track_caller]
pub fn assert_log_equals(data_dir: &Path, backend: &Server) {
    assert_same(backend, &load_like(data_dir, backend));
}

/// Fails unless both servers hold the same. Nobody may be writing to them.
#[track_caller]
pub fn assert_same(expected: &Server, actual: &Server) {
    if let Err(report) = compare(&mut expected.client(), &mut actual.client(), TOLERANCE_MS) {
        panic!("{:?} and its copy differ:\n{report}", expected.flavor);
    }
}

/// Compares the servers behind two RESP2 connections. The error lists the differences.
pub fn compare(
    expected: &mut Client,
    actual: &mut Client,
    tolerance_ms: i64,
) -> Result<(), String> {
    let mut digests_differ_since = None;
    wait_for("expiring keys to settle", || {
        let (left, right) = (Snapshot::take(expected), Snapshot::take(actual));
        let differences = differences(&left, &right, tolerance_ms);
        if differences.iter().any(|found| !found.is_expiring) {
            return Some(Err(report(&differences)));
        }
        if !differences.is_empty() {
            return None;
        }
        let digests = (expected.run("DEBUG DIGEST"), actual.run("DEBUG DIGEST"));
        if digests.0.is_error() || digests.1.is_error() || digests.0 == digests.1 {
            return Some(Ok(()));
        }
        let suspects = keys_of_other_digest(expected, actual, &left);
        if !suspects.is_empty() && suspects.iter().all(|(_, key)| key.has_zero_score()) {
            return Some(Ok(()));
        }
        // The digest counts what has expired until the server gets round to deleting it.
        let since = digests_differ_since.get_or_insert_with(Instant::now);
        (since.elapsed() > Duration::from_secs(10)).then(|| {
            Err(format!(
                "equal when read, but DEBUG DIGEST differs: {suspects:?}"
            ))
        })
    })
}

/// Fails unless two snapshots are the same, leaving out keys that are about to expire.
#[track_caller]
pub fn assert_same_snapshot(expected: &Snapshot, actual: &Snapshot) {
    let mut differences = differences(expected, actual, TOLERANCE_MS);
    differences.retain(|found| !found.is_expiring);
    assert!(differences.is_empty(), "{}", report(&differences));
}

struct Difference {
    text: String,
    /// Something in the key expires about now, so a second look may find no difference.
    is_expiring: bool,
}

fn report(differences: &[Difference]) -> String {
    let lines: Vec<_> = differences.iter().take(12).map(|d| &d.text[..]).collect();
    format!("{}\n({} in all)", lines.join("\n"), differences.len())
}

fn keys_of_other_digest<'a>(
    expected: &mut Client,
    actual: &mut Client,
    snapshot: &'a Snapshot,
) -> Vec<(String, &'a Key)> {
    let mut found = Vec::new();
    for ((db, name), key) in &snapshot.keys {
        let digest = |client: &mut Client| {
            client.ok(&format!("SELECT {db}"));
            let digest = client.call(&[&b"DEBUG"[..], b"DIGEST-VALUE", name]);
            client.ok("SELECT 0");
            digest
        };
        if digest(expected) != digest(actual) {
            found.push((format!("db {db} key {}", show(&[name])), key));
        }
    }
    found
}

fn differences(expected: &Snapshot, actual: &Snapshot, tolerance_ms: i64) -> Vec<Difference> {
    let soon_ms = now_ms() + tolerance_ms;
    let mut found = Vec::new();
    let names: BTreeSet<_> = expected.keys.keys().chain(actual.keys.keys()).collect();
    for name in names {
        let (left, right) = (expected.keys.get(name), actual.keys.get(name));
        if let Some(text) = key_difference(left, right, tolerance_ms) {
            let keys = left.into_iter().chain(right);
            let mut deadlines = keys.flat_map(|key| key.deadlines.values());
            found.push(Difference {
                text: format!("db {} key {}: {text}", name.0, show(&[&name.1])),
                is_expiring: deadlines.any(|&at_ms| at_ms < soon_ms),
            });
        }
    }
    let libraries = mismatch(
        "library",
        &expected.libraries,
        &actual.libraries,
        String::eq,
    );
    found.extend(libraries.map(|text| Difference {
        text,
        is_expiring: false,
    }));
    found
}

fn key_difference(expected: Option<&Key>, actual: Option<&Key>, tolerance: i64) -> Option<String> {
    let brief = |key: Option<&Key>, from: usize| match key {
        None => "no key".into(),
        Some(Key { kind, items, .. }) => {
            let shown = &items[from..items.len().min(from + 6)];
            format!("{kind} of {} (from item {from}: {shown:?})", items.len())
        }
    };
    let contrast = |from| {
        let (expected, actual) = (brief(expected, from), brief(actual, from));
        Some(format!("expected {expected}, found {actual}"))
    };
    let (Some(left), Some(right)) = (expected, actual) else {
        return contrast(0);
    };
    if left.kind != right.kind || left.items != right.items {
        let pairs = left.items.iter().zip(&right.items);
        return contrast(pairs.take_while(|(a, b)| a == b).count());
    }
    let near = |a: &i64, b: &i64| a.abs_diff(*b) <= tolerance as u64;
    let both_count = !left.counters.is_empty() && !right.counters.is_empty();
    mismatch("deadline of", &left.deadlines, &right.deadlines, near)
        .or_else(|| mismatch("stream", &left.facts, &right.facts, String::eq))
        .or_else(|| mismatch("time of", &left.deliveries, &right.deliveries, near))
        .or_else(|| {
            mismatch("stream", &left.counters, &right.counters, String::eq).filter(|_| both_count)
        })
}

fn mismatch<T: Debug>(
    what: &str,
    expected: &BTreeMap<String, T>,
    actual: &BTreeMap<String, T>,
    same: impl Fn(&T, &T) -> bool,
) -> Option<String> {
    expected.keys().chain(actual.keys()).find_map(|name| {
        match (expected.get(name), actual.get(name)) {
            (Some(left), Some(right)) if same(left, right) => None,
            (left, right) => Some(format!("{what} {name}: expected {left:?}, found {right:?}")),
        }
    })
}

/// [`load`] with the version, module and number of databases that suit `backend`.
#[track_caller]
pub fn load_like(data_dir: &Path, backend: &Server) -> Server {
    let inherited = ["--loadmodule", "--databases"].into_iter();
    let args = inherited.filter_map(|flag| Some([flag, backend.arg(flag)?]));
    load(data_dir, backend.flavor, &Vec::from_iter(args.flatten()))
}

/// Starts a stock server on a copy of `data_dir/appendonlydir`, which may be in use.
/// Fails if the server complains of a command in it. A torn end is cut, as Redis does by default.
#[track_caller]
pub fn load(data_dir: &Path, flavor: Flavor, args: &[&str]) -> Server {
    let args = [&["--appendonly", "yes", "--appendfsync", "no"], args].concat();
    let mut server = Server::stopped(flavor.loader(), &args);
    copy_log(data_dir, server.dir());
    server.restart();
    let log = server.log();
    assert!(!log.contains("CRITICAL"), "a logged command failed:\n{log}");
    server
}

/// Fails unless `redis-check-aof` accepts a copy of the log in `data_dir`.
#[track_caller]
pub fn assert_check_aof_accepts(data_dir: &Path) {
    let copy = tempfile::tempdir().unwrap();
    copy_log(data_dir, copy.path());
    let mut check = Command::new(tools::program("redis-check-aof"));
    check.arg(copy.path().join("appendonlydir").join(MANIFEST));
    let output = check.output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "redis-check-aof says:\n{said}");
}

/// Copies the manifest and its files as of one moment, from one data directory to another.
#[track_caller]
pub fn copy_log(from: &Path, to: &Path) {
    let (from, to) = (from.join("appendonlydir"), to.join("appendonlydir"));
    assert!(from.join(MANIFEST).exists(), "no manifest in {from:?}");
    let attempt = || -> io::Result<bool> {
        let _ = fs::remove_dir_all(&to);
        fs::create_dir_all(&to)?;
        let manifest = fs::read_to_string(from.join(MANIFEST))?;
        fs::write(to.join(MANIFEST), &manifest)?;
        let entries = manifest.lines().filter(|line| !line.contains("type h"));
        let mut is_whole = true;
        for name in entries.filter_map(|line| line.strip_prefix("file ")?.split(' ').next()) {
            let copied = fs::copy(from.join(name), to.join(name))?;
            is_whole &= copied == fs::metadata(from.join(name))?.len();
        }
        Ok(is_whole && manifest == fs::read_to_string(from.join(MANIFEST))?)
    };
    wait_for("the files that the manifest lists to stand still", || {
        attempt().ok().filter(|&is_whole| is_whole)
    });
}
