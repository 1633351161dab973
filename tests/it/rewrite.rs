//! When a rewrite starts, what it writes, and what a failed one leaves.

use std::fs;
use std::path::Path;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::faults;
use crate::log_files::assert_tidy;
use crate::proxy::{Proxy, files_under, pair};
use crate::support::load::repeat;
use crate::support::{Flavor, Server, oracle, wait_for, wait_until};

const OK: &str = "rewrites_total{result=\"ok\"}";
const FAILED: &str = "rewrites_total{result=\"error\"}";

/// Starts a rewrite whose child stalls, and gives the child.
pub fn start_stalled_rewrite(proxy: &Proxy) -> Pid {
    proxy.client().ok("BGREWRITEAOF");
    wait_until("the child's file", || {
        let files = fs::read_dir(proxy.dir().join("appendonlydir")).unwrap();
        let mut names = files.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.any(|name| name.starts_with("temp-") && name.contains("base"))
    });
    wait_for("the child", || {
        let threads = fs::read_dir(format!("/proc/{}/task", proxy.pid())).unwrap();
        let mut parents = threads.map(|thread| thread.unwrap().path().join("children"));
        let child = parents.find_map(|path| fs::read_to_string(path).ok()?.trim().parse().ok());
        child.map(Pid::from_raw)
    })
}

fn wait_gone(child: Pid) {
    wait_until("the child to end", || {
        let status = fs::read_to_string(format!("/proc/{child}/status"));
        status.map_or(true, |status| status.contains("zombie"))
    });
}

fn wait_idle(proxy: &Proxy) {
    wait_until("rewrites to end", || {
        let is_below =
            proxy.metric("aof_current_size_bytes") < proxy.metric("rewrite_trigger_bytes");
        is_below && proxy.metric("rewrite_in_progress") == 0.0
    });
}

fn base_text(dir: &Path) -> String {
    let files = files_under(&dir.join("appendonlydir"));
    let base = files
        .iter()
        .find(|path| path.to_string_lossy().ends_with(".base.aof"));
    fs::read_to_string(base.unwrap()).unwrap()
}

#[test]
fn growth_starts_rewrites_but_idling_does_not_and_restarts_keep_the_baseline() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::start_with(&backend, &["--auto-aof-rewrite-min-size", "1mb"]);
    let set = format!("SET key:# {}", "x".repeat(10_000));
    repeat(&mut proxy.client(), 90, &set);
    assert_eq!(
        proxy.metric("rewrites_total") + proxy.metric("rewrite_in_progress"),
        0.0
    );
    repeat(&mut proxy.client(), 500, &set);
    proxy.wait_metric(OK, |count| count >= 1.0);
    wait_idle(&proxy);
    let rewrites = proxy.metric("rewrites_total");
    std::thread::sleep(std::time::Duration::from_millis(1200));
    assert_eq!(proxy.metric("rewrites_total"), rewrites);

    // Each run adds a fifth of the baseline, which alone never starts a rewrite.
    proxy.rewrite();
    let baseline = proxy.metric("aof_base_size_bytes");
    assert!((5e6..5.1e6).contains(&baseline), "{baseline}");
    for _ in 0..5 {
        proxy.restart();
        assert_eq!(proxy.metric("aof_base_size_bytes"), baseline);
        assert_eq!(proxy.metric("rewrites_total"), 0.0);
        repeat(&mut proxy.client(), 104, &set);
    }
    proxy.wait_metric(OK, |count| count == 1.0);
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_percentage_of_zero_turns_automatic_rewrites_off() {
    let backend = Server::start(Flavor::Redis70);
    let flags = [
        "--auto-aof-rewrite-min-size",
        "1kb",
        "--auto-aof-rewrite-percentage",
        "0",
    ];
    let proxy = Proxy::start_with(&backend, &flags);
    repeat(&mut proxy.client(), 1000, "SET key:# value");
    assert_eq!(
        proxy.metric("rewrites_total") + proxy.metric("rewrite_in_progress"),
        0.0
    );
    proxy
        .client()
        .ok("MIRROR CONFIG SET auto-aof-rewrite-percentage 100");
    proxy.wait_metric(OK, |count| count == 1.0);
}

#[test]
fn a_base_has_short_commands_and_neither_empty_databases_nor_expired_keys() {
    let (backend, proxy) = pair(Flavor::Redis70);
    repeat(&mut proxy.client(), 200, "RPUSH list #");
    proxy
        .client()
        .ok("SET brief 1 PX 1; SELECT 3; SET gone 1; DEL gone");
    proxy.wait_metric("shadow_keys", |keys| keys == 1.0);
    proxy.rewrite();
    let base = base_text(&proxy.dir());
    let lengths = base.lines().filter_map(|line| line.strip_prefix('*'));
    assert_eq!(Vec::from_iter(lengths), ["2", "66", "66", "66", "10"]);
    assert_eq!(files_under(&proxy.dir().join("history")).len(), 2);
    for metric in [
        "rewrite_duration_seconds_count",
        "fork_duration_seconds_count",
    ] {
        assert_eq!(proxy.metric(metric), 1.0);
    }
    assert!(proxy.metric("rewrite_cow_bytes") > 0.0);
    proxy.wait_metric("history_size_bytes", |bytes| bytes > 0.0);
    proxy.assert_captured(&backend);
}

#[test]
fn killed_children_and_a_killed_parent_leave_no_file_or_process_behind() {
    let (backend, mut proxy, faults) = faults::start(&[]);
    proxy.allow_warning("killed by SIG");
    faults.on("stall-write", "base");
    for kills in 1..=5 {
        let child = start_stalled_rewrite(&proxy);
        proxy.client().ok("INCR counter");
        proxy
            .client()
            .run("BGREWRITEAOF")
            .assert_error("already in progress");
        kill(child, [Signal::SIGKILL, Signal::SIGTERM][kills % 2]).unwrap();
        proxy.wait_metric(FAILED, |count| count == kills as f64);
        assert_tidy(&proxy.dir());
    }
    let child = start_stalled_rewrite(&proxy);
    proxy.client().ok("INCR counter");
    proxy.kill();
    wait_gone(child);
    oracle::assert_log_equals(&proxy.dir(), &backend);

    faults.off("stall-write");
    proxy.restart();
    assert_tidy(&proxy.dir());
    proxy.rewrite();
    assert_eq!(files_under(&proxy.dir().join("appendonlydir")).len(), 3);
    assert_eq!(proxy.metric("repairs_total"), 0.0);
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn turning_the_log_off_or_stopping_the_proxy_ends_the_child() {
    let (_backend, mut proxy, faults) = faults::start(&[]);
    proxy.allow_warning("the log is off");
    faults.on("stall-write", "base");
    let child = start_stalled_rewrite(&proxy);
    proxy.stop();
    wait_gone(child);
    assert_tidy(&proxy.dir());

    proxy.restart();
    let child = start_stalled_rewrite(&proxy);
    proxy.client().ok("MIRROR CONFIG SET appendonly no");
    wait_gone(child);
    proxy.wait_metric("rewrite_in_progress", |count| count == 0.0);
    assert_eq!(proxy.metric("rewrites_total"), 0.0);
    assert_tidy(&proxy.dir());
}

#[test]
fn failed_forks_are_counted_leak_nothing_and_back_off() {
    let (backend, mut proxy, faults) = faults::start(&[]);
    proxy.allow_warning("cannot fork");
    faults.on("fail-fork", "");
    let mut client = proxy.client();
    let mut fail = |count: u32| {
        client.ok("INCR counter; BGREWRITEAOF");
        proxy.wait_metric(FAILED, |failed| failed == f64::from(count));
    };
    fail(1);
    let descriptors = proxy.descriptors();
    (2..=100).for_each(fail);
    wait_until("the descriptors of before", || {
        proxy.descriptors() <= descriptors
    });
    assert_tidy(&proxy.dir());

    // A rewrite is due now, and would work, but it waits.
    faults.off("fail-fork");
    client.ok("MIRROR CONFIG SET auto-aof-rewrite-min-size 1; INCR counter; INCR counter");
    assert!(proxy.metric("aof_current_size_bytes") > proxy.metric("rewrite_trigger_bytes"));
    assert_eq!(proxy.metric(OK) + proxy.metric("rewrite_in_progress"), 0.0);
    proxy.rewrite();
    proxy.assert_captured(&backend);
}

#[test]
fn a_rewrite_that_fills_the_disk_leaves_the_old_log_and_is_tried_again() {
    let (backend, mut proxy, faults) = faults::start(&["--auto-aof-rewrite-min-size", "10kb"]);
    proxy.allow_warning("No space left");
    faults.on("full", "base");
    repeat(&mut proxy.client(), 1000, "SET key:# value");
    proxy.wait_metric(FAILED, |count| count >= 1.0);
    proxy.client().ok("SET still served");
    oracle::assert_log_equals(&proxy.dir(), &backend);
    faults.off("full");
    proxy.wait_metric(OK, |count| count == 1.0);
    proxy.assert_captured(&backend);
}

#[test]
fn a_large_base_is_synced_as_it_is_written_unless_that_is_turned_off() {
    let (_backend, proxy, faults) = faults::start(&[]);
    repeat(
        &mut proxy.client(),
        40,
        &format!("SET key:# {}", "x".repeat(1 << 20)),
    );
    for (seq, is_on, first_sync_mib) in [(2, "yes", 32), (3, "no", 40)] {
        let setting = format!("MIRROR CONFIG SET aof-rewrite-incremental-fsync {is_on}");
        proxy.client().ok(&setting);
        faults.on("stall-fsync", "base");
        start_stalled_rewrite(&proxy);
        let path = proxy
            .dir()
            .join(format!("appendonlydir/temp-appendonly.aof.{seq}.base.aof"));
        let written_mib = || fs::metadata(&path).unwrap().len() >> 20;
        wait_until("the first fsync", || written_mib() >= first_sync_mib);
        std::thread::sleep(std::time::Duration::from_millis(200));
        assert!(written_mib() <= first_sync_mib + 1);
        faults.off("stall-fsync");
        proxy.wait_metric(OK, |count| count == f64::from(seq - 1));
    }
}

#[test]
fn no_appendfsync_on_rewrite_puts_fsyncs_off_until_the_rewrite_ends() {
    let (_backend, proxy, faults) = faults::start(&["--no-appendfsync-on-rewrite", "yes"]);
    faults.on("stall-write", "base");
    start_stalled_rewrite(&proxy);
    proxy.client().ok("SET k v");
    let fsyncs = proxy.metric("fsync_duration_seconds_count");
    proxy.wait_metric("fsync_lag_seconds", |lag| lag > 2.0);
    assert_eq!(proxy.metric("fsync_duration_seconds_count"), fsyncs);
    faults.off("stall-write");
    proxy.wait_metric("fsync_lag_seconds", |lag| lag == 0.0);
}

#[test]
fn history_is_kept_within_its_limits() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    for _ in 0..4 {
        proxy.client().ok(&format!("SET k {}", "x".repeat(10_000)));
        proxy.rewrite();
    }
    let count = || fs::read_dir(proxy.dir().join("history")).unwrap().count();
    assert_eq!(count(), 8);
    proxy.client().ok("MIRROR CONFIG SET history-max-size 45kb");
    proxy.wait_metric("history_size_bytes", |bytes| {
        (40_000.0..46_080.0).contains(&bytes)
    });
    assert_eq!(count(), 4);
    proxy.client().ok("MIRROR CONFIG SET history-max-age 1");
    proxy.wait_metric("history_size_bytes", |bytes| bytes == 0.0);
    assert_eq!(count(), 0);
    assert!(proxy.metric("history_oldest_timestamp_seconds") > 1e9);
}
