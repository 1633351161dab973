//! A disk that is full, fails or stalls.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use crate::faults::{self, Faults};
use crate::log_files::{assert_tidy, recover, run};
use crate::proxy::{Proxy, files_under};
use crate::support::{Client, Flavor, Server, Value, encode, oracle, tools, wait_until};

fn start(flags: &[&str]) -> (Server, Proxy, Faults) {
    let (backend, mut proxy, faults) = faults::start(flags);
    for expected in ["cannot ", "gap", "fsync"] {
        proxy.allow_warning(expected);
    }
    proxy.client().ok("SET before 1");
    (backend, proxy, faults)
}

/// Sends a write that reaches the backend, and whose reply must then be held back.
fn held_write(proxy: &Proxy, backend: &Server) -> Client {
    let mut client = proxy.client();
    client.start("SET held 1");
    wait_until("the write", || {
        backend.client().ok("EXISTS held").int() == 1
    });
    assert!(client.is_silent());
    client
}

fn assert_refuses_writes_but_serves_reads(proxy: &Proxy, backend: &Server) {
    proxy.wait_metric("aof_last_write_ok", |ok| ok == 0.0);
    proxy.client().run("SET refused 1").assert_error("MISCONF");
    assert_eq!(backend.client().ok("EXISTS refused").int(), 0);
    assert_eq!(proxy.client().ok("GET before").text(), "1");
}

/// The log must be whole again, on the disk and not only in the page cache.
fn assert_recovers(mut proxy: Proxy, backend: &Server, faults: &Faults) -> String {
    proxy.wait_metric("aof_last_write_ok", |ok| ok == 1.0);
    proxy.client().ok("SET after 1");
    proxy.assert_captured(backend);
    proxy.stop();
    let disk = faults.after_power_loss();
    oracle::assert_log_equals(disk.path(), backend);
    assert!(!recover(disk.path()).contains("ends in a gap"));
    run(&proxy.dir(), &["audit"]).1
}

#[test]
fn a_full_disk_holds_the_reply_refuses_later_writes_and_recovers() {
    let (backend, proxy, faults) = start(&[]);
    faults.on("full", "");
    let mut held = held_write(&proxy, &backend);
    assert_refuses_writes_but_serves_reads(&proxy, &backend);
    assert!(proxy.metric("log_errors_total{op=\"write\"}") >= 1.0);
    assert!(proxy.metric("aof_buffer_bytes") > 0.0);
    wait_until("the short write to be cut back", || {
        proxy.incremental_log().ends_with("before\r\n$1\r\n1\r\n")
    });
    let scheduled = proxy.client().ok("BGREWRITEAOF").text();
    assert!(scheduled.contains("scheduled"), "{scheduled}");
    assert!(held.is_silent());

    faults.off("full");
    assert_eq!(held.read().text(), "OK");
    proxy.wait_metric("rewrites_total{result=\"ok\"}", |count| count == 1.0);
    let audit = assert_recovers(proxy, &backend, &faults);
    assert!(
        audit.contains("held") && !audit.contains("log_error"),
        "{audit}"
    );
}

#[test]
fn a_file_size_limit_counts_as_a_full_disk() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &["--on-log-error", "pass"]);
    proxy.launcher = vec!["prlimit".into(), "--fsize=100000".into()];
    proxy.allow_warning("");
    proxy.restart();
    for _ in 0..3 {
        proxy.client().ok(&format!("SET k {}", "x".repeat(40_000)));
    }
    proxy.wait_stderr("the log is whole again");
    proxy.assert_captured(&backend);
}

#[test]
fn under_pass_a_full_disk_leaves_a_gap_that_a_rewrite_heals() {
    let (backend, proxy, faults) = start(&["--on-log-error", "pass"]);
    faults.on("full", "");
    proxy.client().ok("SET unlogged 1; INCR unlogged");
    proxy.wait_metric("rewrites_total{result=\"error\"}", |count| count >= 1.0);
    assert_eq!(proxy.metric("aof_last_write_ok"), 0.0);
    assert_eq!(proxy.metric("aof_buffer_bytes"), 0.0);
    faults.off("full");
    let audit = assert_recovers(proxy, &backend, &faults);
    assert!(
        audit.contains("log_error") && !audit.contains("unlogged"),
        "{audit}"
    );
}

#[test]
fn a_gap_on_a_full_disk_is_still_known_after_a_power_loss() {
    let (_backend, mut proxy, faults) = start(&["--on-log-error", "pass"]);
    faults.on("full", "");
    proxy.client().ok("SET unlogged 1");
    wait_until("the marker", || {
        let files = files_under(faults.after_power_loss().path());
        files
            .iter()
            .any(|path| path.to_string_lossy().contains("/gap.log_error."))
    });
    proxy.kill();
    assert!(recover(faults.after_power_loss().path()).contains("ends in a gap"));
}

#[test]
fn what_a_failed_fsync_covered_is_written_again_before_it_counts() {
    let (backend, proxy, faults) = start(&["--appendfsync", "always"]);
    faults.on("fail-fsync", "incr");
    let mut held = held_write(&proxy, &backend);
    assert_refuses_writes_but_serves_reads(&proxy, &backend);
    proxy.wait_metric("log_errors_total{op=\"fsync\"}", |count| count >= 2.0);
    assert!(held.is_silent() && proxy.metric("fsync_lag_seconds") > 0.0);
    faults.off("fail-fsync");
    assert_eq!(held.read().text(), "OK");
    oracle::assert_log_equals(faults.after_power_loss().path(), &backend);
    assert!(!assert_recovers(proxy, &backend, &faults).contains("log_error"));
}

#[test]
fn what_a_failed_fsync_lost_is_acknowledged_only_after_a_rewrite() {
    let (backend, proxy, faults) = start(&["--appendfsync", "always"]);
    faults.on("stall-write", "base");
    faults.on("drop-cache", "");
    faults.on("fail-fsync", "1.incr");
    let mut held = held_write(&proxy, &backend);
    proxy.wait_stderr("the rewrite child has started");
    assert_refuses_writes_but_serves_reads(&proxy, &backend);
    assert!(held.is_silent());
    faults.off("stall-write");
    assert_eq!(held.read().text(), "OK");
    oracle::assert_log_equals(faults.after_power_loss().path(), &backend);
    assert!(assert_recovers(proxy, &backend, &faults).contains("log_error"));
}

#[test]
fn a_manifest_that_cannot_be_changed_at_the_cut_holds_writes_until_it_can() {
    let (backend, proxy, faults) = start(&[]);
    faults.on("fail-rename", "manifest");
    proxy.client().ok("BGREWRITEAOF");
    assert_refuses_writes_but_serves_reads(&proxy, &backend);
    assert!(proxy.metric("log_errors_total{op=\"manifest\"}") >= 1.0);
    faults.off("fail-rename");
    proxy.wait_metric("rewrites_total{result=\"ok\"}", |count| count == 1.0);
    assert_recovers(proxy, &backend, &faults);
}

#[test]
fn random_faults_end_in_a_whole_log_under_either_policy() {
    for (seed, policy) in [(1, "refuse"), (2, "pass")] {
        let flags = ["--on-log-error", policy, "--appendfsync", "always"];
        let (backend, mut proxy, faults) = start(&flags);
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut clients = Vec::new();
        for round in 0..30 {
            let fault = ["full", "fail-fsync", "fail-rename", "stall-fsync"][rng.usize(..4)];
            let mut client = proxy.client();
            client.start(&format!("RPUSH list {round}; BGREWRITEAOF; INCR counter"));
            clients.push(client);
            std::thread::sleep(std::time::Duration::from_micros(rng.u64(..4000)));
            faults.on(
                fault,
                ["", "incr", "base", "manifest", "dir"][rng.usize(..5)],
            );
            std::thread::sleep(std::time::Duration::from_millis(rng.u64(..30)));
            faults.off(fault);
            if rng.u8(..3) == 0 {
                proxy.client().run("BGREWRITEAOF");
                proxy.wait_metric("aof_last_write_ok", |ok| ok == 1.0);
            }
        }
        for mut client in clients {
            let replies = [(); 3].map(|()| client.read());
            assert!(policy == "refuse" || !replies[2].is_error(), "{replies:?}");
        }
        proxy.wait_metric("aof_last_write_ok", |ok| ok == 1.0);
        proxy.allow_warning("history");
        proxy.wait_metric("rewrite_scheduled", |count| count == 0.0);
        proxy.rewrite();
        assert_recovers(proxy, &backend, &faults);
    }
}

#[test]
fn writes_go_ahead_of_a_slow_fsync_and_are_counted() {
    let (backend, proxy, faults) = start(&[]);
    faults.on("stall-fsync", "incr");
    wait_until("a delayed fsync", || {
        proxy.client().ok("INCR counter");
        proxy.metric("delayed_fsync_total") > 0.0
    });
    assert!(proxy.metric("fsync_lag_seconds") >= 2.0);
    proxy.wait_stderr("an fsync is taking over 2 s");
    proxy.assert_log_equals_backend(&backend);
    faults.off("stall-fsync");
    proxy.wait_metric("fsync_lag_seconds", |lag| lag == 0.0);
    assert!(proxy.metric("fsync_duration_seconds_sum") >= 2.0);
}

#[test]
fn with_postponed_flushes_replies_run_ahead_of_the_file_for_a_while() {
    let (backend, proxy, faults) = start(&["--aof-postpone-flush", "yes"]);
    faults.on("stall-fsync", "incr");
    wait_until("a reply ahead of its record", || {
        proxy.client().ok("INCR counter");
        proxy.metric("aof_buffer_bytes") > 0.0
    });
    proxy.wait_metric("aof_buffer_bytes", |bytes| bytes == 0.0);
    assert!(proxy.metric("delayed_fsync_total") >= 1.0);
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn while_the_disk_stalls_readers_and_http_are_served_and_writers_wait() {
    for (fault, policy) in [("stall-write", "everysec"), ("stall-fsync", "always")] {
        let (backend, proxy, faults) = start(&["--appendfsync", policy]);
        faults.on(fault, "incr");
        let mut held = held_write(&proxy, &backend);
        assert_eq!(proxy.client().ok("GET before").text(), "1");
        assert_eq!(proxy.http("/healthz").0, 200);
        proxy.wait_metric("fsync_lag_seconds", |lag| lag > 0.0);
        assert!(held.is_silent());
        faults.off(fault);
        assert_eq!(held.read().text(), "OK");
        proxy.assert_captured(&backend);
    }
}

#[test]
fn under_always_a_reply_does_not_wait_for_a_later_write_that_the_backend_holds() {
    let (backend, proxy, faults) = start(&["--appendfsync", "always"]);
    let [mut second, mut last] = [(); 2].map(|()| proxy.client());
    last.ok("GET before");
    faults.on("stall-fsync", "incr");
    let mut first = held_write(&proxy, &backend);
    second.start("SET second 1");
    proxy.wait_metric("aof_buffer_bytes", |bytes| bytes > 0.0);
    backend.client().ok("CLIENT PAUSE 600000 WRITE");
    last.start("SET last 1");
    wait_until("the paused write", || {
        backend.client().info("blocked_clients") == "1"
    });
    faults.off("stall-fsync");
    assert_eq!([first.read().text(), second.read().text()], ["OK", "OK"]);
    assert!(last.is_silent());
    backend.client().ok("CLIENT UNPAUSE");
    assert_eq!(last.read().text(), "OK");
    proxy.assert_captured(&backend);
}

#[test]
fn a_stalled_disk_slows_writers_in_bounded_memory() {
    let (backend, proxy, faults) = start(&[]);
    let before = proxy.memory_bytes("VmHWM");
    faults.on("stall-write", "incr");
    let (mut client, mut request) = (proxy.client(), Vec::new());
    encode(&["SET", "k", &"x".repeat(1 << 20)], &mut request);
    let socket = client.socket().try_clone().unwrap();
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| (0..300).for_each(|_| (&socket).write_all(&request).unwrap()));
        proxy.wait_metric("aof_buffer_bytes", |bytes| bytes >= f64::from(1 << 20));
        assert!((0..10).all(|_| client.is_silent()) && !sender.is_finished());
        faults.off("stall-write");
        assert!((0..300).all(|_| client.read() == Value::Status("OK".into())));
    });
    let growth = proxy.memory_bytes("VmHWM") - before;
    assert!(growth < 150 << 20, "memory grew by {growth}");
    proxy.assert_captured(&backend);
}

#[test]
fn half_a_million_piped_sets_reach_a_slow_disk_in_bounded_memory() {
    let (backend, proxy, faults) = start(&[]);
    let (mut input, value) = (Vec::new(), "x".repeat(200));
    for index in 0..500_000 {
        encode(
            &["SET", &format!("key:{}", index % 1000), &value],
            &mut input,
        );
    }
    fs::write(proxy.path("input"), &input).unwrap();
    let before = proxy.memory_bytes("VmHWM");
    faults.on("slow-write", "incr");
    let mut cli = Command::new(tools::program("redis-cli"));
    cli.args([
        "-p",
        &proxy.port().to_string(),
        "--pipe",
        "--pipe-timeout",
        "0",
    ]);
    let output = cli.stdin(File::open(proxy.path("input")).unwrap()).output();
    let said = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(said.contains("errors: 0, replies: 500000"), "{said}");
    let growth = proxy.memory_bytes("VmHWM") - before;
    assert!(growth < input.len() as u64 / 2, "memory grew by {growth}");

    proxy.wait_metric("rewrite_in_progress", |count| count == 0.0);
    proxy.assert_captured(&backend);
    let (_, audit) = run(&proxy.dir(), &["audit", "--json", "--key", "key:7"]);
    assert_eq!(audit.lines().count(), 500);
    assert_tidy(&proxy.dir());
}
