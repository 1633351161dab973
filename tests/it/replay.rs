//! `aofmirror replay`.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::proxy::{self, Proxy};
use crate::support::oracle::{self, Snapshot};
use crate::support::{Family, Flavor, Generator, Server, now_ms, wait_until};
use crate::tool::{Aof, Background, Cluster, audit, column, moment, run, send};

const PAST: &str = "1600000000000";
const FUTURE: i64 = 4_102_444_800_000;

on_every_server!(
    a_random_run_replays_exactly,
    a_run_with_racing_deadlines_replays_exactly,
    past_deadlines_wait_for_the_end_of_the_replay
);

fn replayed(flavor: Flavor, lines: &str, flags: &str) -> Server {
    let target = Server::start(flavor);
    let log = Aof::new(
        &lines
            .replace("PAST", PAST)
            .replace("FUTURE", &FUTURE.to_string()),
    );
    send("replay", &log.path, &target, flags).exits(0);
    target
}

fn keys(server: &Server) -> String {
    let name = |(db, key): &(u32, Vec<u8>)| format!("{db}:{}", key.escape_ascii());
    let snapshot = Snapshot::take(&mut server.client());
    snapshot.keys.keys().map(name).collect::<Vec<_>>().join(" ")
}

fn a_random_run_replays_exactly(flavor: Flavor) {
    let (backend, proxy) = proxy::pair(flavor);
    let (mut generator, mut client) = (Generator::new(11, flavor), proxy.client());
    client.pipeline(&generator.batch(1000));
    proxy.rewrite();
    client.pipeline(&generator.batch(2000));
    for flags in ["", "--since 0"] {
        let target = Server::start(flavor);
        send("replay", &proxy.dir(), &target, flags).exits(0);
        oracle::assert_same(&backend, &target);
    }

    // Some keys alone, though commands move data between them and the others.
    let target = Server::start(flavor);
    send(
        "replay",
        &proxy.dir(),
        &target,
        "--since 0 --key *:a --db 0,1",
    )
    .exits(0);
    let mut expected = Snapshot::take(&mut backend.client());
    expected
        .keys
        .retain(|(db, key), _| *db < 2 && key.ends_with(b":a"));
    expected.libraries.clear();
    assert!(!expected.keys.is_empty());
    oracle::assert_same_snapshot(&expected, &Snapshot::take(&mut target.client()));
}

/// From our log, and from the one that the backend wrote for the same run.
fn a_run_with_racing_deadlines_replays_exactly(flavor: Flavor) {
    let backend = Server::start_with(flavor, &["--appendonly", "yes"]);
    let mut proxy = Proxy::start(&backend);
    let generator = Generator::new(12, flavor).without(&[Family::Streams]);
    let (mut generator, mut client) = (generator.short_ttls(), proxy.client());
    for _ in 0..100 {
        client.pipeline(&generator.batch(20));
    }
    let assert_replays = |log: &Path| {
        let target = Server::start(flavor);
        send("replay", log, &target, "").exits(0);
        oracle::assert_same(&backend, &target);
    };
    assert_replays(&proxy.dir());
    proxy.stop();
    // Redis's own log does not always load to what it held, so there the loaded state is the truth.
    backend.client().ok("DEBUG LOADAOF");
    assert_replays(backend.dir());
}

fn past_deadlines_wait_for_the_end_of_the_replay(flavor: Flavor) {
    let log = "SET n 40; PEXPIREAT n PAST; INCR n; PERSIST n; \
               SET m 5 PXAT PAST; INCR m; \
               SET again 5 PXAT PAST; DEL again; INCR again; \
               SET longer 1 PXAT PAST; INCR longer; PEXPIREAT longer FUTURE GT; \
               RPUSH emptied a; PEXPIREAT emptied PAST; LPOP emptied; RPUSH emptied b; \
               SET a 1 PXAT PAST; RENAME a b; SET a 2; COPY b c; COPY b d; PERSIST d; MOVE c 1; \
               SELECT 2; SET s 1 PXAT PAST; SWAPDB 2 3; SET s 2 PXAT FUTURE";
    let target = replayed(flavor, log, "");
    assert_eq!(keys(&target), "0:a 0:again 0:d 0:emptied 0:longer 0:n 2:s");
    let replies = target
        .client()
        .burst("MGET n again longer a d; TTL n; TTL emptied; TTL d");
    assert_eq!(replies.words(), "41 1 2 2 1 -1 -1 -1");
    assert!(target.client().ok("PTTL longer").int() > FUTURE - now_ms() - 60_000);
}

#[test]
fn past_field_deadlines_wait_too() {
    let log = "HSET h n 40 gone 1 set 1 later 1; HPEXPIREAT h PAST FIELDS 4 n gone set later; \
               HINCRBY h n 1; HPERSIST h FIELDS 1 n; HSET h set 2; RENAME h moved; \
               HPEXPIREAT moved FUTURE GT FIELDS 2 later n; HSETEX moved PXAT PAST FIELDS 1 new 1; \
               HSET all f 1; HPEXPIREAT all PAST FIELDS 1 f; HINCRBY all f 1";
    for flavor in [Flavor::Redis82, Flavor::Valkey9] {
        let target = replayed(flavor, log, "");
        let mut client = target.client();
        assert_eq!(keys(&target), "0:moved");
        assert_eq!(
            client.burst("HLEN moved; HMGET moved n set later").words(),
            "3 41 2 1"
        );
        assert_eq!(
            client.ok("HPEXPIRETIME moved FIELDS 3 n set later").words(),
            format!("-1 -1 {FUTURE}")
        );
    }
}

#[test]
fn speed_keeps_the_pace_and_a_deadline_may_pass_meanwhile() {
    let soon_ms = now_ms() + 300;
    let log = format!("#TS:1600000000; SET n 40 PXAT {soon_ms}; #TS:1600000010; INCR n; PERSIST n");
    let started = Instant::now();
    let target = replayed(Flavor::Redis70, &log, "--speed 10");
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert_eq!(target.client().burst("GET n; TTL n").words(), "41 -1");
}

#[test]
fn an_interrupted_replay_leaves_no_key_immortal() {
    let log = Aof::new(&format!(
        "#TS:1600000000; SET old 1 PXAT {PAST}; SET kept 1; #TS:1700000000; SET late 1"
    ));
    for is_killed in [false, true] {
        let target = Server::start(Flavor::Redis70);
        let replay = Background::start(
            "replay",
            &log.path,
            &format!("--to {} --speed 1", target.addr()),
        );
        wait_until("the first writes", || {
            target.client().ok("EXISTS old kept") == 2
        });
        if is_killed {
            drop(replay);
            assert!(matches!(target.client().ok("TTL old").int(), -2 | 0..=600));
        } else {
            replay.interrupt().exits(2);
            assert_eq!(keys(&target), "0:kept");
        }
    }
}

#[test]
fn a_follower_keeps_a_server_in_step_across_rewrites() {
    let (backend, proxy) = proxy::pair(Flavor::Redis70);
    let (mut client, staging) = (proxy.client(), Server::start(Flavor::Redis70));
    client.ok("SET before 1");
    let follower = Background::start(
        "replay",
        &proxy.dir(),
        &format!("--to {} --follow", staging.addr()),
    );
    for round in 0..3 {
        client.ok(&format!(
            "RPUSH list {round}; SET brief 1 PX 50; SET session 1 EX 300"
        ));
        proxy.rewrite();
    }
    client.ok("SET done 1");
    wait_until("the follower", || {
        staging.client().burst("EXISTS done; EXISTS brief").words() == "1 0"
    });
    wait_until("a true deadline", || {
        staging.client().ok("TTL session").int() <= 300
    });
    follower.interrupt().exits(0);
    oracle::assert_same(&backend, &staging);
}

#[test]
fn filters_choose_writes_and_keep_their_expiries() {
    let (backend, proxy) = proxy::pair(Flavor::Redis70);
    let (mut chosen, mut other) = (proxy.client(), proxy.client());
    chosen.ok("CLIENT SETNAME chosen; SET early 1");
    let since = moment();
    chosen.ok("SET m 5 PX 20");
    other.ok("SET other 1");
    wait_until("the expiry", || {
        !audit(&proxy.dir(), "--type expiry").is_empty()
    });
    chosen.ok("INCR m");
    let until = moment();
    chosen.ok("SET late 1");
    let target = Server::start(backend.flavor);
    send(
        "replay",
        &proxy.dir(),
        &target,
        &format!("--client chosen --since {since} --until {until}"),
    )
    .exits(0);
    assert_eq!(keys(&target), "0:m");
    assert_eq!(target.client().burst("GET m; TTL m").words(), "1 -1");
}

#[test]
fn a_flush_under_a_key_filter_spares_the_other_keys_of_the_target() {
    let target = Server::start(Flavor::Redis70);
    target.client().ok("SET theirs 1");
    let log = Aof::new(
        "SET k1 1; FLUSHALL; MSET k2 2 x 3; RENAME x k3; RPUSH q a b; LMOVE q k4 LEFT RIGHT",
    );
    send("replay", &log.path, &target, "--key k*")
        .exits(0)
        .says("is not empty");
    assert_eq!(keys(&target), "0:k2 0:k3 0:k4 0:theirs");
    assert_eq!(
        target.client().burst("MGET k2 k3; LRANGE k4 0 -1").words(),
        "2 3 a"
    );
}

#[test]
fn a_transaction_that_the_user_may_not_write_is_reported_and_runs_not_at_all() {
    let target = Server::start(Flavor::Redis70);
    target
        .client()
        .ok("ACL SETUSER limited on >secret ~open* +@all");
    let log = Aof::new("MULTI; SET open1 1; SELECT 1; SET closed 1; EXEC; SET open2 1");
    let output = run(
        "replay",
        &log.path,
        &format!("--to redis://limited:secret@{}", target.addr()),
    );
    let output = output
        .exits(1)
        .says("1:0: SET closed in db 1: NOPERM")
        .says(": 1 error");
    assert!(!output.stderr.contains("secret"));
    assert_eq!(keys(&target), "1:open2");
}

#[test]
fn an_error_inside_a_transaction_is_reported() {
    let target = Server::start(Flavor::Redis70);
    let log = Aof::new("MULTI; SET s x; LPUSH s y; EXEC");
    send("replay", &log.path, &target, "")
        .exits(1)
        .says("LPUSH s in db 0: WRONGTYPE");
}

#[test]
fn writes_for_a_database_that_the_target_lacks_land_nowhere_else() {
    let target = Server::start_with(Flavor::Redis70, &["--databases", "2"]);
    let log = Aof::new("SET a 1; SELECT 5; SET b 1");
    send("replay", &log.path, &target, "")
        .exits(2)
        .says("cannot select database 5");
    assert_eq!(keys(&target), "0:a");
}

#[test]
fn transactions_arrive_as_transactions() {
    let backend = Server::start(Flavor::Redis70);
    let proxy = Proxy::start(&backend);
    let log = Aof::new("SET alone 1; MULTI; SET a 1; SET b 1; EXEC");
    run("replay", &log.path, &format!("--to {}", proxy.addr())).exits(0);
    assert_eq!(
        column(&audit(&proxy.dir(), "--type write"), "/transaction"),
        "false true true"
    );
}

#[test]
fn a_cluster_gets_each_key_in_its_slot() {
    let cluster = Cluster::start();
    cluster.0[0].client().ok("SET {b}theirs 1");
    let many: Vec<_> = (0..5000)
        .map(|at| format!("RPUSH list{} {at}", at % 500))
        .collect();
    let log = Aof::new(&format!(
        "SET flushed 1; FLUSHALL; {}; MSET a 1 b 2 c 3 d 4; DEL c d; RENAME a {{b}}moved; \
         MULTI; INCR b; SET {{b}}2 x; EXEC; SET n 40 PXAT {PAST}; INCR n; PERSIST n; SET old 1 PXAT {PAST}",
        many.join("; ")
    ));
    send("replay", &log.path, &cluster.0[1], "").exits(0);
    assert_eq!(cluster.key_count(), 505);
    assert_eq!(
        cluster.read("MGET b {b}moved {b}2 {b}theirs").words(),
        "3 1 x 1"
    );
    assert_eq!(cluster.read("GET n"), "41");
    assert_eq!(cluster.read("LRANGE list7 0 2").words(), "7 507 1007");

    let log = Aof::new("MULTI; SET a 7; SET b 7; EXEC");
    send("replay", &log.path, &cluster.0[0], "")
        .exits(2)
        .says("--split-transactions");
    assert_eq!(cluster.read("GET b"), "3");
    send("replay", &log.path, &cluster.0[0], "--split-transactions").exits(0);
    assert_eq!([cluster.read("GET a"), cluster.read("GET b")], ["7", "7"]);
}

#[test]
fn a_slot_that_moves_during_a_replay_is_followed() {
    let cluster = Cluster::start();
    let log = Aof::new("RPUSH b 1");
    let append = |lines| {
        let mut file = std::fs::File::options()
            .append(true)
            .open(&log.path)
            .unwrap();
        std::io::copy(
            &mut std::fs::File::open(&Aof::new(lines).path).unwrap(),
            &mut file,
        )
        .unwrap();
    };
    let follower = Background::start(
        "replay",
        &log.path,
        &format!("--to {} --follow", cluster.0[0].addr()),
    );
    let await_list = |items: &str| {
        wait_until("the follower", || {
            cluster.read("LRANGE b 0 -1").words() == items
        })
    };
    await_list("1");
    cluster.set_slot_of_b(["MIGRATING", "IMPORTING"]);
    append("RPUSH {b}new 1; MULTI; RPUSH {b}new 2; RPUSH {b}new 3; EXEC; RPUSH b 2");
    await_list("1 2");
    let moved = cluster.0[0].client().ok(&format!(
        "MIGRATE 127.0.0.1 {} b 0 5000",
        cluster.0[1].port()
    ));
    assert_eq!(moved, "OK");
    cluster.set_slot_of_b(["NODE", "NODE"]);
    append("RPUSH b 3; RPUSH b 4");
    await_list("1 2 3 4");
    follower.interrupt().exits(0);
    assert_eq!(
        cluster.0[1].client().ok("LRANGE {b}new 0 -1").words(),
        "1 2 3"
    );
}

#[test]
fn a_random_run_on_one_server_replays_exactly_into_a_cluster() {
    let (backend, proxy) = proxy::pair(Flavor::Redis70);
    proxy
        .client()
        .pipeline(&Generator::new(13, Flavor::Redis70).batch(4000));
    let cluster = Cluster::start();
    send(
        "replay",
        &proxy.dir(),
        &cluster.0[0],
        "--db 0 --split-transactions",
    )
    .exits(0);
    let [mut expected, mut actual, rest] =
        [&backend, &cluster.0[0], &cluster.0[1]].map(|server| Snapshot::take(&mut server.client()));
    expected.keys.retain(|(db, _), _| *db == 0);
    expected.libraries.clear();
    actual.keys.extend(rest.keys);
    assert!(!expected.keys.is_empty());
    oracle::assert_same_snapshot(&expected, &actual);
}

#[test]
fn the_advice_after_an_interrupt_leads_to_the_right_end_state() {
    for (deadline, advice) in [("", "--after"), (&*format!(" PXAT {PAST}"), "--resume")] {
        let target = Server::start(Flavor::Redis70);
        let log = Aof::new(&format!(
            "#TS:1600000000; RPUSH once 1; SET n 40{deadline}; #TS:1700000000; INCR n; PERSIST n"
        ));
        let flags = format!("--to {} --speed 1", target.addr());
        let replay = Background::start("replay", &log.path, &flags);
        wait_until("the first writes", || target.client().ok("EXISTS n") == 1);
        let output = replay.interrupt().exits(2).says(advice);
        let (_, flags) = output.stderr.split_once("go on with ").unwrap();
        send("replay", &log.path, &target, flags).exits(0);
        let state = target.client().burst("GET n; TTL n; LLEN once");
        assert_eq!(state.words(), "41 -1 1");
    }
}

#[test]
fn a_follower_stops_at_a_hole() {
    let hole = "MIRROR CONFIG SET appendonly no; SET unseen 1; MIRROR CONFIG SET appendonly yes";
    for (history_size, is_overtaken) in [("1gb", false), ("0", false), ("0", true)] {
        let [backend, staging] = [Flavor::Redis70; 2].map(Server::start);
        let mut proxy = Proxy::start_with(&backend, &["--history-max-size", history_size]);
        proxy.allow_warning("the log is off");
        proxy.client().ok("SET seen 1");
        let flags = format!("--to {} --follow", staging.addr());
        let follower = Background::start("replay", &proxy.dir(), &flags);
        wait_until("the follower", || keys(&staging) == "0:seen");
        follower.signal(Signal::SIGSTOP);
        if is_overtaken {
            proxy.rewrite();
            proxy.client().ok("SET unseen 1");
            proxy.rewrite();
        } else {
            proxy.client().ok(hole);
            proxy.wait_metric("rewrites_total", |count| count > 0.0);
        }
        wait_until("retention", || {
            history_size != "0" || proxy::files_under(&proxy.dir().join("history")).is_empty()
        });
        follower.signal(Signal::SIGCONT);
        follower.wait().exits(2).says("empty the target and replay");
        staging.client().ok("FLUSHALL");
        send("replay", &proxy.dir(), &staging, "").exits(0);
        assert_eq!(keys(&staging), "0:seen 0:unseen");
    }
}

#[test]
fn a_filter_on_senders_reaches_back_over_rewrites() {
    let (_backend, proxy) = proxy::pair(Flavor::Redis70);
    proxy.client().ok("INCR n; SET other 1");
    proxy.rewrite();
    proxy.client().ok("INCR n");
    let target = Server::start(Flavor::Redis70);
    send("replay", &proxy.dir(), &target, "--command incr").exits(0);
    assert_eq!(target.client().burst("GET n; DBSIZE").words(), "2 1");
}

#[test]
fn a_follower_refuses_the_proxy_of_its_own_log_and_no_other() {
    let [(_backend, own), (_other_backend, other)] = [Flavor::Redis70; 2].map(proxy::pair);
    own.client().ok("INCR n");
    let follow = |proxy: &Proxy| {
        Background::start("replay", &own.dir(), &format!("--to {} -f", proxy.addr()))
    };
    follow(&own).wait().exits(2).says("writes this log");
    assert_eq!(own.client().ok("GET n"), "1");
    let _follower = follow(&other);
    wait_until("the follower", || other.client().ok("EXISTS n") == 1);
}

#[test]
fn nothing_is_sent_behind_a_multi_or_select_that_is_refused() {
    let log = Aof::new("MULTI; SET a 1; SET b 1; EXEC; SELECT 1; SET c 1; SELECT 0; SET d 1");
    for (rules, refusal, replayed) in [
        ("-multi", "refused MULTI", ""),
        ("-select +select|1", "cannot select database 0", "0:a 0:b"),
    ] {
        let target = Server::start(Flavor::Redis70);
        (target.client()).ok(&format!("ACL SETUSER u on >p ~* +@all {rules}"));
        let to = format!("--to redis://u:p@{}", target.addr());
        let output = run("restore", &log.path, &format!("{to} --force"));
        output.exits(2).says(refusal);
        assert_eq!(keys(&target), "");
        run("replay", &log.path, &to).exits(2).says(refusal);
        assert_eq!(keys(&target), replayed);
    }
}
