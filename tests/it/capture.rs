//! What is logged for particular commands, and cases that have gone wrong for other tools.

use std::process::{Command, Stdio};

use crate::proxy::{Proxy, pair};
use crate::support::load::in_parallel;
use crate::support::{Flavor, Server, Value, now_ms, tools, wait_until};

on_every_server!(restore_and_migrate_are_logged,);

#[test]
fn values_that_look_like_the_log_itself_are_kept_byte_for_byte() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    let all_bytes: Vec<u8> = (0..=255).collect();
    let values = [&all_bytes[..], b"x\r\n#TS:1\r\n*1\r\n", b"", b"file", b"#"];
    for value in values {
        assert_eq!(client.call(&[b"SET", value, value]), "OK");
        client.call(&[&b"RPUSH"[..], b"list", value]);
    }
    for _ in 0..2 {
        let copy = proxy.load_log(&backend);
        for value in values {
            assert_eq!(copy.client().call(&[b"GET", value]).bytes(), value);
        }
        proxy.assert_log_equals_backend(&backend);
        proxy.restart();
        assert_eq!(proxy.metric("repairs_total"), 0.0);
        proxy.rewrite();
    }
}

#[test]
fn racing_transactions_are_contiguous_and_lack_their_failed_commands() {
    let (backend, proxy) = pair(Flavor::Redis70);
    in_parallel(2, |number| {
        let mut client = proxy.client();
        let lines = format!("MULTI; SET s{number} x; LPUSH s{number} y; INCR n{number}; EXEC");
        for round in 1..=100 {
            let replies = match number {
                0 => client.ok(&lines),
                _ => client.burst(&lines)[4].clone(),
            };
            replies[1].assert_error("WRONGTYPE");
            assert_eq!(replies[2], round);
        }
    });
    let commands = proxy.logged_commands();
    assert_eq!(commands.len(), 800);
    for block in commands.chunks(4) {
        let is_of = |n| {
            block
                == [
                    "MULTI",
                    &format!("SET s{n} x"),
                    &format!("INCR n{n}"),
                    "EXEC",
                ]
        };
        assert!(is_of(0) || is_of(1), "{block:?}");
    }
    proxy.assert_captured(&backend);
}

#[test]
fn relative_times_are_logged_as_deadlines() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    let earliest_ms = now_ms() + 1_000_000;
    client.ok("SETEX a 1000 v; psetex b 1000000 v; SET c v EX 1000; MSET d v e v f v");
    client.ok("EXPIRE d 1000; PEXPIRE e 1000000; GETEX f EX 1000");
    let in_time = earliest_ms - 1000..now_ms() + 1_001_000;
    let mut shapes = proxy.logged_commands();
    for command in shapes.iter_mut().filter(|c| c.starts_with("PEXPIREAT")) {
        let deadline = command.split_off("PEXPIREAT k".len());
        assert!(in_time.contains(&deadline.trim().parse().unwrap()));
    }
    let expected = "MULTI, SET a v, PEXPIREAT a, EXEC, MULTI, SET b v, PEXPIREAT b, EXEC, \
        MULTI, SET c v, PEXPIREAT c, EXEC, MSET d v e v f v, PEXPIREAT d, PEXPIREAT e, PEXPIREAT f";
    assert_eq!(shapes.join(", "), expected);
    proxy.assert_captured(&backend);
}

#[test]
fn reads_errors_and_writes_that_change_nothing_are_not_logged() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("SET k v; SADD set a");
    client.burst("GET k; INCR k; SET k; SETNX k w; SET k w NX; DEL none; SADD set a; LPOP none");
    client.burst("EXPIRE none 5; PERSIST k; SREM set b; MULTI; SET x 1; DISCARD; MULTI; EXEC");
    client.burst("MULTI; SET x 1; NOSUCHCOMMAND; EXEC; PUBLISH channel message");
    assert_eq!(proxy.logged_commands(), ["SET k v", "SADD set a"]);
    proxy.assert_captured(&backend);
}

#[test]
fn select_is_logged_only_when_the_database_changes() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("SELECT 3; SET a 1");
    let selects = || proxy.incremental_log().matches("SELECT").count();
    let before = selects();
    client.ok("SET b 1; SELECT 5; GET a; SELECT 3; SET c 1");
    assert_eq!(selects(), before);
    client.ok("SELECT 15; SET a 2; SWAPDB 3 15; MOVE b 0; COPY c c DB 7");
    proxy.assert_captured(&backend);
}

#[test]
fn float_sums_are_logged_as_the_backend_computed_them() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    let sum = client.ok("SET f 0.1 EX 1000; INCRBYFLOAT f 0.2");
    client.ok("HSET h f 0.1; HINCRBYFLOAT h f 0.2");
    assert!(!proxy.logged_commands().concat().contains("INCRBYFLOAT"));
    assert_eq!(proxy.load_log(&backend).client().run("GET f"), sum);
    proxy.assert_captured(&backend);
}

#[test]
fn a_key_made_persistent_after_a_rewrite_outlives_its_old_deadline() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    let mut ttl_ms = 1000;
    // On a busy machine the key may expire before the rewrite ends: then give it longer.
    loop {
        client.ok(&format!("SET n 40 PX {ttl_ms}; SET timer 1 PX {ttl_ms}"));
        proxy.rewrite();
        if client.burst("INCR n; PERSIST n").words() == "41 1" {
            break;
        }
        ttl_ms *= 2;
    }
    wait_until("the old deadline", || client.run("EXISTS timer") == 0);
    let loaded = proxy.load_log(&backend).client().burst("GET n; TTL n");
    assert_eq!(loaded.words(), "41 -1");
    proxy.restart();
    assert_eq!(proxy.metric("repairs_total"), 0.0);
}

#[test]
fn a_write_after_an_expiry_starts_from_nothing() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("SET m 5 PX 200");
    wait_until("the expiry", || client.run("GET m") == Value::Nil);
    assert_eq!(client.run("INCR m"), 1);
    let loaded = proxy.load_log(&backend).client().burst("GET m; TTL m");
    assert_eq!(loaded.words(), "1 -1");
    proxy.restart();
    assert_eq!(proxy.metric("repairs_total"), 0.0);
}

#[test]
fn mass_insertion_by_redis_cli_is_logged_whole() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let lines: String = (0..30_000).map(|n| format!("SET k{n} {n}\r\n")).collect();
    std::fs::write(proxy.path("input"), lines).unwrap();
    let mut cli = Command::new(tools::program("redis-cli"));
    cli.args(["-h", "127.0.0.1", "-p", &proxy.port().to_string(), "--pipe"]);
    cli.stdin(Stdio::from(
        std::fs::File::open(proxy.path("input")).unwrap(),
    ));
    let said = String::from_utf8(cli.output().unwrap().stdout).unwrap();
    assert!(said.contains("errors: 0, replies: 30000"), "{said}");
    proxy.assert_captured(&backend);
}

#[test]
fn a_reply_leaves_only_after_its_record_is_in_the_file() {
    for policy in ["always", "everysec", "no"] {
        let backend = Server::start(Flavor::Redis70);
        let proxy = Proxy::start_with(&backend, &["--appendfsync", policy]);
        in_parallel(4, |number| {
            let mut client = proxy.client();
            for round in 0..25 {
                let value = format!("<{number}.{round}>");
                client.call(&["RPUSH", "list", &value]);
                assert!(proxy.incremental_log().contains(&value), "{policy}");
            }
        });
    }
}

#[test]
fn results_that_are_dear_to_compute_are_read_back_before_the_reply() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("RPUSH list 3 1 2; ZADD z 1 a 2 b; PFADD hll a b");
    proxy.assert_no_readbacks();
    client.burst("SORT list STORE sorted; RPUSH sorted 4; RENAME sorted moved; LPOP moved");
    client.burst("MULTI; ZUNIONSTORE u 2 z z; ZINCRBY u 1 a; COPY u v; EXEC; PFMERGE both hll");
    proxy.assert_log_equals_backend(&backend);
    assert!(proxy.metric("readbacks_total{reason=\"command\"}") >= 3.0);
    proxy.assert_readbacks_only_for(&["command"]);
}

fn restore_and_migrate_are_logged(flavor: Flavor) {
    let (backend, proxy) = pair(flavor);
    let (target, target_proxy) = pair(flavor);
    let mut client = proxy.client();
    let payload = client.ok("HSET hash a 1; SET timed v EX 1000; RPUSH kept a; DUMP hash");
    let restore = [&b"RESTORE"[..], b"copy", b"1000000", payload.bytes()];
    assert_eq!(client.call(&restore), "OK");
    let port = target_proxy.port().to_string();
    client.ok(&format!("MIGRATE 127.0.0.1 {port} kept 0 60000 COPY"));
    let many = [
        "MIGRATE",
        "127.0.0.1",
        &port,
        "",
        "2",
        "60000",
        "KEYS",
        "hash",
        "timed",
        "none",
    ];
    assert_eq!(client.call(&many), "OK");
    assert_eq!(client.run("KEYS *").sorted().words(), "copy kept");
    assert_eq!(target.client().ok("SELECT 2; DBSIZE"), 2);
    proxy.assert_log_equals_backend(&backend);
    target_proxy.assert_log_equals_backend(&target);
}

#[test]
fn a_reply_that_waits_for_a_read_back_leaves_when_the_key_is_overwritten_first() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("RPUSH list 2 1");
    for (overwrite, reply) in [("DEL sorted", "2 1"), ("SET sorted v", "2 OK")] {
        let replies = client.burst(&format!("SORT list STORE sorted; {overwrite}"));
        assert_eq!(replies.words(), reply);
        let replies = client.burst(&format!("MULTI; SORT list STORE sorted; {overwrite}; EXEC"));
        assert_eq!(replies[3].words(), reply);
    }
    proxy.assert_log_equals_backend(&backend);
}
