//! `aofmirror restore`.

use std::fs;

use crate::proxy::{self, Proxy};
use crate::support::oracle::{self, Snapshot};
use crate::support::{Flavor, Generator, Server, now_ms, tools, wait_until};
use crate::tool::{self, Aof, Cluster, audit, column, moment, run, send};

on_every_server!(every_moment_of_a_random_run_is_restored_exactly);

fn every_moment_of_a_random_run_is_restored_exactly(flavor: Flavor) {
    let (backend, mut proxy) = proxy::pair(flavor);
    let (mut generator, mut client) = (Generator::new(21, flavor), proxy.client());
    let mut moments = Vec::new();
    for round in 0..15 {
        client.pipeline(&generator.batch(150));
        moments.push((Snapshot::take(&mut backend.client()), moment()));
        if round % 4 == 1 {
            proxy.rewrite();
        }
    }
    proxy.stop();
    let (originals, target) = (tool::contents(&proxy.dir()), Server::start(flavor));
    for (round, (expected, until)) in moments.iter().enumerate() {
        let restored = if round % 3 == 0 {
            let out = proxy.path(&format!("out{round}"));
            run(
                "restore",
                &proxy.dir(),
                &format!("--until {until} --out {}", out.display()),
            )
            .exits(0);
            Snapshot::take(&mut oracle::load_like(&out, &backend).client())
        } else {
            target.client().burst("FLUSHALL; FUNCTION FLUSH");
            let force = if round % 3 == 1 { "--force" } else { "" };
            send(
                "restore",
                &proxy.dir(),
                &target,
                &format!("--until {until} {force}"),
            )
            .exits(0);
            Snapshot::take(&mut target.client())
        };
        oracle::assert_same_snapshot(expected, &restored);
    }
    assert!(originals == tool::contents(&proxy.dir()));
}

#[test]
fn a_flush_two_rewrites_ago_is_named_and_undone() {
    let (_backend, proxy) = proxy::pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("SET k good");
    let until = moment();
    client.ok("CLIENT SETNAME culprit; MULTI; SET k bad; FLUSHALL; EXEC");
    proxy.rewrite();
    proxy.rewrite();
    let flush = audit(&proxy.dir(), "--key k --command flushall");
    assert_eq!(column(&flush, "/client/name"), "culprit");
    for flags in [
        format!("--until {until}"),
        format!("--before {}", column(&flush, "/position")),
    ] {
        let target = Server::start(Flavor::Redis70);
        send("restore", &proxy.dir(), &target, &flags)
            .exits(0)
            .says("restored 1 key as of");
        assert_eq!(target.client().ok("GET k"), "good");
    }
}

#[test]
fn a_time_before_the_oldest_base_is_refused_naming_the_earliest() {
    let (backend, proxy) = proxy::pair(Flavor::Redis70);
    let output = send("restore", &proxy.dir(), &backend, "--until 2020-01-01").exits(2);
    let (_, rest) = output
        .stderr
        .split_once("the earliest time that it holds is ")
        .unwrap();
    let earliest = rest.split(' ').next().unwrap();
    send(
        "restore",
        &proxy.dir(),
        &backend,
        &format!("--until {earliest} --dry-run"),
    )
    .exits(0);
}

#[test]
fn keys_on_a_server_are_overwritten_only_by_force() {
    let (log, target) = (
        Aof::new("RPUSH list old; SET string old; SET other old"),
        Server::start(Flavor::Redis70),
    );
    let mut client = target.client();
    client.ok("RPUSH list new; SET theirs new");
    let mut state = || {
        client
            .burst("LRANGE list 0 -1; EXISTS string other; GET theirs")
            .words()
    };
    send("restore", &log.path, &target, "")
        .exits(2)
        .says("already has 1 key of these (list)");
    send("restore", &log.path, &target, "--force --dry-run")
        .exits(0)
        .says("would restore 3 keys")
        .says("db0  string");
    assert_eq!(state(), "new 0 new");
    send(
        "restore",
        &log.path,
        &target,
        "--skip-existing --key list --key s*",
    )
    .exits(0)
    .says("kept 1");
    assert_eq!(state(), "new 1 new");
    send("restore", &log.path, &target, "--force").exits(0);
    assert_eq!(state(), "old 2 new");
}

#[test]
fn a_key_that_a_client_creates_during_the_restore_is_kept() {
    let writes: Vec<_> = (0..4000).map(|at| format!("SET k{at} old")).collect();
    let (log, target) = (Aof::new(&writes.join("; ")), Server::start(Flavor::Redis70));
    let mut client = target.client();
    std::thread::scope(|scope| {
        let restore = scope.spawn(|| send("restore", &log.path, &target, "--skip-existing"));
        while client.ok("DBSIZE") == 0 && !restore.is_finished() {}
        let won: Vec<_> = (0..4000)
            .step_by(7)
            .filter(|at| client.ok(&format!("SETNX k{at} new")) == 1)
            .collect();
        restore
            .join()
            .unwrap()
            .exits(0)
            .says(&format!("restored {} keys", 4000 - won.len()));
        won.iter()
            .for_each(|at| assert_eq!(client.ok(&format!("GET k{at}")), "new"));
    });
    assert_eq!(client.ok("DBSIZE"), 4000);
}

#[test]
fn files_are_overwritten_only_by_force_and_the_input_never() {
    let (_backend, mut proxy) = proxy::pair(Flavor::Redis70);
    proxy.client().ok("SET k v");
    proxy.stop();
    let (dir, originals) = (proxy.dir(), tool::contents(&proxy.dir()));
    for (flag, name) in [("--out", "dir"), ("--out-file", "file")] {
        let flags = format!("{flag} {}", proxy.path(name).display());
        run("restore", &dir, &format!("{flags} --dry-run")).exits(0);
        assert!(!proxy.path(name).exists());
        run("restore", &dir, &flags).exits(0);
        run("restore", &dir, &flags).exits(2).says("--force");
        run("restore", &dir, &format!("{flags} --force")).exits(0);
    }
    assert_eq!(
        oracle::load(&proxy.path("dir"), Flavor::Redis70, &[])
            .client()
            .ok("GET k"),
        "v"
    );
    run("restore", &dir, &format!("--force --out {}", dir.display())).exits(2);
    let own_file = dir.join("appendonlydir/appendonly.aof.manifest");
    run(
        "restore",
        &dir,
        &format!("--force --out-file {}", own_file.display()),
    )
    .exits(2);
    for flags in [
        "--out DIR/history",
        "--out DIR/../new/../data/new",
        "--out-file DIR/lock",
        "--out-file -",
    ] {
        let flags = flags.replace("DIR", dir.to_str().unwrap());
        run("restore", &dir, &format!("--force {flags}")).exits(2);
    }
    assert!(originals == tool::contents(&dir));
}

#[test]
fn a_single_file_loads_on_redis_6_2_or_says_what_cannot() {
    let (backend, proxy) = proxy::pair(Flavor::Redis82);
    let mut client = proxy.client();
    client.ok("SETEX s 5000 v; HSET h f v; XADD x 1-1 a b; XADD x 2-1 a b; XGROUP CREATE x g 0");
    client.ok("XREADGROUP GROUP g c STREAMS x >; XDEL x 1-1; SELECT 1; ZADD z 0.1 m");
    let mut old = Server::stopped(Flavor::Redis62, &["--appendonly", "yes"]);
    let flags = format!(
        "--force --out-file {}",
        old.dir().join("appendonly.aof").display()
    );
    assert_eq!(run("restore", &proxy.dir(), &flags).exits(0).stderr, "");
    old.restart();
    let expected = Snapshot::take(&mut backend.client());
    oracle::assert_same_snapshot(&expected, &Snapshot::take(&mut old.client()));
    old.client().ok("FLUSHALL");
    send("restore", &proxy.dir(), &old, "").exits(0);
    oracle::assert_same_snapshot(&expected, &Snapshot::take(&mut old.client()));

    client.ok("SELECT 0; HEXPIRE h 5000 FIELDS 1 f");
    run("restore", &proxy.dir(), &flags)
        .exits(0)
        .says("Redis 6.2 cannot load this file: hash fields with deadlines, as in h,");
}

#[test]
fn shifted_keys_and_fields_get_the_time_that_they_had_left() {
    let log = Aof::new(
        "#TS:1600000000; SET k v; PEXPIREAT k 1600001100000; SET dead v; PEXPIREAT dead 1600000050000; \
         HSET h f v; HPEXPIREAT h 1600002100000 FIELDS 1 f; #TS:1600000100; FLUSHALL",
    );
    let before = column(&audit(&log.path, "--command flushall"), "/position");
    let target = Server::start(Flavor::Redis82);
    let mut client = target.client();
    send("restore", &log.path, &target, &format!("--before {before}"))
        .exits(0)
        .says("left out 1 key whose")
        .says("--shift-ttl");
    assert_eq!(client.ok("DBSIZE"), 0);
    send(
        "restore",
        &log.path,
        &target,
        &format!("--before {before} --shift-ttl"),
    )
    .exits(0)
    .says("restored 2 keys");
    assert!((940..=1000).contains(&client.ok("TTL k").int()));
    assert!((1940..=2000).contains(&client.ok("HTTL h FIELDS 1 f")[0].int()));
}

#[test]
fn time_left_is_measured_on_the_clock_of_the_backend() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    let library = tools::libfaketime().display().to_string();
    proxy.env = [
        ("LD_PRELOAD", &library[..]),
        ("FAKETIME", "-600"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ]
    .map(|(name, value)| (name.into(), value.into()))
    .into();
    proxy.allow_warning("clock");
    proxy.restart();
    proxy.client().ok("SET k v EX 1000");
    let target = Server::start(Flavor::Redis70);
    send("restore", &proxy.dir(), &target, "--shift-ttl").exits(0);
    assert!((940..=1002).contains(&target.client().ok("TTL k").int()));
}

#[test]
fn a_time_in_a_gap_gets_a_warning() {
    let (backend, mut proxy) = proxy::pair(Flavor::Redis70);
    proxy.allow_warning("");
    let mut client = proxy.client();
    client.ok("SET k 1");
    let before = moment();
    client.ok("MIRROR CONFIG SET appendonly no; SET k 2");
    let inside = moment();
    client.ok("MIRROR CONFIG SET appendonly yes");
    wait_until("the gap to close", || {
        column(&audit(&proxy.dir(), &format!("--since {before}")), "/open") == "true false"
    });
    let warnings = |until| {
        send(
            "restore",
            &proxy.dir(),
            &backend,
            &format!("--until {until} --dry-run --force"),
        )
        .stderr
    };
    assert!(warnings(inside).contains("falls in a gap") && warnings(inside).contains("log_off"));
    assert!(!warnings(before).contains("gap") && !warnings(now_ms()).contains("gap"));
    let reaching_in = audit(&proxy.dir(), &format!("--since {inside} --until {inside}"));
    assert_eq!(column(&reaching_in, "/reason"), "log_off");
}

#[test]
fn a_time_that_retention_has_dropped_is_refused() {
    let (backend, mut proxy) = proxy::pair(Flavor::Redis70);
    proxy.client().ok("SET k 1");
    proxy.rewrite();
    proxy.client().ok("SET k 2");
    let until = moment();
    proxy.rewrite();
    proxy.stop();
    let middle = column(&audit(&proxy.dir(), "--key k")[1..], "/position");
    for part in ["base", "incr"] {
        let seq = middle.split(':').next().unwrap();
        fs::remove_file(
            proxy
                .dir()
                .join(format!("history/appendonly.aof.{seq}.{part}.aof")),
        )
        .unwrap();
    }
    send(
        "restore",
        &proxy.dir(),
        &backend,
        &format!("--until {until} --force"),
    )
    .exits(2)
    .says("retention has dropped");
    run("audit", &proxy.dir(), "")
        .exits(0)
        .says("[gap opens: dropped]");
}

#[test]
fn a_cluster_is_restored_while_a_slot_migrates() {
    let cluster = Cluster::start();
    cluster.0[0].client().ok("SET {b}theirs new");
    cluster.set_slot_of_b(["MIGRATING", "IMPORTING"]);
    let writes: Vec<_> = (0..300).map(|at| format!("SET k{at} {at}")).collect();
    let log = Aof::new(&format!(
        "{}; MSET b 1 {{b}}2 2 {{b}}theirs old",
        writes.join("; ")
    ));
    send("restore", &log.path, &cluster.0[0], "")
        .exits(2)
        .says("{b}theirs");
    send("restore", &log.path, &cluster.0[0], "--skip-existing")
        .exits(0)
        .says("restored 302 keys");
    assert_eq!(cluster.key_count(), 303);
    assert_eq!(
        [cluster.read("GET {b}2"), cluster.read("GET {b}theirs")],
        ["2", "new"]
    );
    send("restore", &log.path, &cluster.0[1], "--force --key k*")
        .exits(0)
        .says("restored 300 keys");
    assert_eq!(cluster.read("GET k7"), "7");
}

#[test]
fn a_time_when_the_proxy_was_down_gets_a_warning() {
    let (backend, mut proxy) = proxy::pair(Flavor::Redis70);
    proxy.client().ok("SET k 1");
    let dir = proxy.dir();
    let restore = |until: i64| {
        let flags = format!("--until {until} --dry-run --force");
        send("restore", &dir, &backend, &flags).exits(0)
    };
    assert!(!restore(moment()).stderr.contains("warning"));
    proxy.stop();
    backend.client().ok("SET k 2");
    let down = moment();
    restore(down).says("no proxy is writing it");
    proxy.restart();
    restore(down).says("falls in a gap").says("was down");
    wait_until("the gap to close", || {
        !restore(moment()).stderr.contains("warning")
    });
}

#[test]
fn a_position_inside_a_record_is_refused() {
    let (log, target) = (Aof::new("SET a 1; SET b 2"), Server::start(Flavor::Redis70));
    for name in ["restore", "replay"] {
        for position in ["1:26", "1:28", "1:55"] {
            send(name, &log.path, &target, &format!("--before {position}"))
                .exits(2)
                .says("no write starts at");
        }
    }
    send("restore", &log.path, &target, "--before 1:27").exits(0);
    assert_eq!(target.client().ok("KEYS *").words(), "a");
}

#[test]
fn reads_are_skipped_and_relative_times_count_from_their_record() {
    let log = Aof::new(&format!(
        "#TS:{}; PFADD p x; PFCOUNT p; PING; PUBLISH c m; SETEX a 2000 1; SET b 1 NX EX 2000; \
         SET c 1; EXPIRE c 2000; PSETEX d 2000000 1; SET e 1; GETEX e PX 2000000; SETEX gone 5 1",
        now_ms() / 1000 - 1000
    ));
    let target = Server::start(Flavor::Redis70);
    send("restore", &log.path, &target, "").exits(0);
    let mut client = target.client();
    assert_eq!(client.burst("PFCOUNT p; DBSIZE").words(), "1 6");
    for key in ["a", "b", "c", "d", "e"] {
        assert!((900..=1000).contains(&client.ok(&format!("TTL {key}")).int()));
    }
}

#[test]
fn a_command_that_only_a_server_can_compute_fails_only_the_keys_that_it_reaches() {
    let log = Aof::new(
        "ZADD z 1 m; ZUNIONSTORE union 1 z; COPY union copy; SET x 1; RENAME x good; \
         ZUNIONSTORE again 1 z; DEL again; SET again 2; RENAME again good2",
    );
    for name in ["restore", "replay"] {
        let target = Server::start(Flavor::Redis70);
        send(name, &log.path, &target, "--key good* --key z").exits(0);
        let state = target.client().burst("MGET good good2; DBSIZE");
        assert_eq!(state.words(), "1 2 3");
        for key in ["union", "copy"] {
            send(name, &log.path, &target, &format!("--key {key}"))
                .exits(2)
                .says(&format!("(key {key})"));
        }
    }
}
