//! Logs that Redis and Valkey wrote.

use std::fs;
use std::path::PathBuf;

use crate::proxy::files_under;
use crate::support::{Family, Flavor, Generator, Server, oracle, tools, wait_until};
use crate::tool::{Aof, audit, column, run, send};

on_every_server!(
    an_rdb_base_and_the_writes_after_it_replay_exactly,
    a_base_in_command_form_replays_exactly,
    damaged_rdb_data_is_reported_and_never_crashes,
);

fn start(flavor: Flavor, preamble: &str, more: &[&str]) -> Server {
    let flags = ["--appendonly", "yes", "--aof-use-rdb-preamble", preamble];
    Server::start_with(flavor, &[&flags, more].concat())
}

fn rewrite(server: &Server) {
    let mut client = server.client();
    client.ok("BGREWRITEAOF");
    wait_until("the rewrite", || {
        client.info("aof_rewrite_in_progress") == "0"
    });
}

fn file_ending(server: &Server, end: &str) -> PathBuf {
    let mut files = files_under(server.dir()).into_iter();
    files
        .find(|path| path.to_string_lossy().ends_with(end))
        .unwrap()
}

/// Each type in its compact and its large encoding, and numbers and strings of every width.
fn fill(server: &Server, large: usize) {
    let mut client = server.client();
    let numbers = "0 12 -1 127 -4096 4095 -32768 8388607 -2147483648 9223372036854775807";
    let long = [
        "x".repeat(70),
        "abc".repeat(large * 3),
        "y".repeat(large * 30),
    ]
    .join(" ");
    client.ok(&format!(
        "RPUSH list {numbers} {long}; HSET hash {numbers}; ZADD zset {numbers}"
    ));
    client.ok(&format!(
        "SADD ints {numbers}; SADD shorts 1 -2; SADD set a b; MSET {numbers} long {long}"
    ));
    client.ok("ZADD zset inf top -inf bottom 0.1 tenth; PEXPIREAT list 4102444800123");
    for at in 0..large {
        client.burst(&format!(
            "SADD bigset m{at}; ZADD bigzset {at}.5e-7 m{at}; HSET bighash f{at} {at}"
        ));
    }
    client.ok("XADD s 1-1 a 1; XADD s 5-1 a 2; XADD s 6-1 b 3 c 4; XADD s 7-0 a 5; XADD s 9-0 a 6");
    client.ok("XGROUP CREATE s g 0; XREADGROUP GROUP g reader STREAMS s >; XGROUP CREATECONSUMER s g idle");
    client.ok("XTRIM s MINID 5; XDEL s 6-1 9-0; XGROUP CREATE empty g $ MKSTREAM");
    if matches!(server.flavor, Flavor::Redis82 | Flavor::Valkey9) {
        client.ok("HPEXPIREAT hash 4102444800123 FIELDS 1 0; HPEXPIREAT bighash 4102444800123 FIELDS 1 f1");
        client.ok("HPEXPIREAT bighash 4102444900000 FIELDS 1 f2");
    }
    if server.flavor != Flavor::Redis62 {
        client.call(&[
            "FUNCTION",
            "LOAD",
            "#!lua name=one\nredis.register_function('one', function() end)",
        ]);
    }
}

fn assert_replays(server: &Server) {
    let target = Server::start(server.flavor);
    send("replay", server.dir(), &target, "").exits(0);
    oracle::assert_same(server, &target);
    run("check", server.dir(), "")
        .exits(0)
        .says("the log is sound");
}

/// What a server logs for streams does not rebuild their counters, so those stay out of it.
fn write_at_random(server: &Server, seed: u64) {
    let mut generator = Generator::new(seed, server.flavor).without(&[Family::Streams]);
    server.client().pipeline(&generator.batch(1500));
}

fn an_rdb_base_and_the_writes_after_it_replay_exactly(flavor: Flavor) {
    let server = start(flavor, "yes", &[]);
    write_at_random(&server, 1);
    fill(&server, 600);
    rewrite(&server);
    assert_replays(&server);
    assert_eq!(audit(server.dir(), "").len(), 0, "a base is not new writes");
    server
        .client()
        .ok("SELECT 3; MULTI; SET after 1; INCR after; EXEC");
    let entries = audit(server.dir(), "--key after");
    assert_eq!(column(&entries, "/command"), "SET INCR");
    assert_eq!(column(&entries, "/transaction"), "true true");
    assert_eq!(column(&entries, "/db"), "3 3");
    write_at_random(&server, 2);
    assert_replays(&server);
}

fn a_base_in_command_form_replays_exactly(flavor: Flavor) {
    let server = start(flavor, "no", &[]);
    write_at_random(&server, 3);
    rewrite(&server);
    write_at_random(&server, 4);
    assert_replays(&server);
}

fn damaged_rdb_data_is_reported_and_never_crashes(flavor: Flavor) {
    let server = Server::start(flavor);
    fill(&server, 3);
    server.client().ok("SAVE");
    let sound = fs::read(server.dir().join("dump.rdb")).unwrap();
    let mut random = fastrand::Rng::with_seed(7);
    for round in 0..100 {
        let (mut bytes, at) = (sound.clone(), random.usize(9..sound.len()));
        match round % 10 {
            0 => bytes.truncate(at),
            _ => bytes[at] ^= random.u8(1..),
        }
        let output = run("check", &Aof::of_bytes(&bytes).path, "")
            .says("appendonly.aof")
            .says("at offset");
        assert!(matches!(output.code, 1 | 2), "byte {at}: {}", output.stderr);
    }
}

#[test]
fn an_unknown_rdb_version_or_type_is_named() {
    let target = Server::start(Flavor::Redis70);
    for (bytes, named) in [
        (&b"REDIS0099\xff"[..], "unknown RDB version REDIS0099"),
        (b"VALKEY081\xff", "unknown RDB version VALKEY081"),
        (
            b"REDIS0012\xfe\x00\x63\x01k\x01v\xff",
            "unknown RDB type 99",
        ),
        (
            b"VALKEY080\xfe\x00\x18\x01k\x01v\xff",
            "unknown RDB type 24",
        ),
    ] {
        let log = Aof::of_bytes(bytes);
        run("audit", &log.path, "").exits(2).says(named);
        run("check", &log.path, "--fix").exits(2).says(named);
        send("replay", &log.path, &target, "").exits(2).says(named);
    }
}

#[test]
fn a_directory_a_manifest_and_a_file_all_name_the_log() {
    let server = start(Flavor::Redis70, "yes", &["--aof-timestamp-enabled", "yes"]);
    server.client().ok("SET k v");
    let log_dir = server.dir().join("appendonlydir");
    for path in [
        server.dir(),
        &log_dir,
        &file_ending(&server, ".manifest"),
        &file_ending(&server, "incr.aof"),
    ] {
        assert_eq!(
            column(&audit(path, "--since 2020-01-01"), "/effects/0"),
            r#"["SET","k","v"]"#
        );
        assert_eq!(audit(path, "--until 2020-01-01").len(), 0);
        run("check", path, "").exits(0);
    }
}

#[test]
fn times_are_refused_for_a_log_that_has_none() {
    let log = Aof::new("SET k v");
    assert_eq!(column(&audit(&log.path, ""), "/time"), "null");
    for flags in ["--since 2020-01-01", "--until 2020-01-01"] {
        run("audit", &log.path, flags)
            .exits(2)
            .says("without timestamps");
    }
}

#[test]
fn a_module_value_in_an_rdb_base_is_sent_whole() {
    let module = tools::installed("servers/falkordb.so");
    let flags = ["--loadmodule", module.to_str().unwrap()];
    let (server, target) = (
        start(Flavor::Redis82, "yes", &flags),
        Server::start_with(Flavor::Redis82, &flags),
    );
    server
        .client()
        .call(&["GRAPH.QUERY", "graph", "CREATE (:Person {name: 'Ada'})"]);
    rewrite(&server);
    send("replay", server.dir(), &target, "--key graph")
        .exits(0)
        .says("has data outside keys");
    assert_eq!(target.client().ok("TYPE graph"), "graphdata");
}
