//! Random commands: the log must equal the backend, and the replies those of a twin server.

use crate::proxy::Proxy;
use crate::support::load::{in_parallel, race, repeat};
use crate::support::{Determinism, Family, Flavor, Generator, Server, Value, oracle, show};
use crate::twins::Twins;

on_every_server!(
    racing_clients_are_captured_without_a_read_back,
    rewrites_and_a_restart_keep_the_log_exact,
    replies_are_those_of_a_direct_connection,
    a_rewrite_keeps_large_values_of_every_type,
);

/// A repair that the background comparison made would hide a fault of capture.
const NO_COMPARISON: [&str; 2] = ["--compare-keys-per-second", "0"];

fn racing_clients_are_captured_without_a_read_back(flavor: Flavor) {
    let backend = Server::start_with(flavor, &["--hz", "200"]);
    let proxy = Proxy::start_with(&backend, &NO_COMPARISON);
    proxy.client().pipeline(&Generator::script_loads());
    for round in 0..8 {
        let generator = |seed| Generator::new(seed, flavor).without_readbacks();
        race(&proxy.addr(), round, 200, generator);
        proxy.assert_captured(&backend);
    }
}

fn rewrites_and_a_restart_keep_the_log_exact(flavor: Flavor) {
    let backend = Server::start_with(flavor, &["--hz", "200"]);
    let elsewhere = Server::start(flavor);
    let flags = [NO_COMPARISON, ["--auto-aof-rewrite-min-size", "16kb"]].concat();
    let mut proxy = Proxy::start_with(&backend, &flags);
    let mut round = 100;
    while round < 106 || proxy.metric("rewrites_total{result=\"ok\"}") < 3.0 {
        let generator = |seed| Generator::new(seed, flavor).migrate_to(elsewhere.port());
        race(&proxy.addr(), round, 250, generator);
        proxy.assert_log_equals_backend(&backend);
        round += 1;
        assert!(round < 140, "rewrites do not fire");
    }
    proxy.assert_zero_but_for("repairs_total", &["command", "script"]);
    assert_eq!(proxy.metric("rewrites_total{result=\"error\"}"), 0.0);

    // The check after a restart compares every key of the loaded shadow with the backend.
    proxy.restart();
    assert_eq!(proxy.metric("repairs_total"), 0.0);
    let keys = oracle::Snapshot::take(&mut backend.client()).keys.len();
    proxy.wait_metric("shadow_keys", |count| count == keys as f64);
    proxy.rewrite();
    proxy.assert_log_equals_backend(&backend);
}

fn replies_are_those_of_a_direct_connection(flavor: Flavor) {
    let twins = Twins::start_with(flavor, &[], &NO_COMPARISON);
    for seed in 0..4 {
        let mut clients = twins.clients();
        if seed % 2 == 1 {
            clients = clients.map(|client| client.resp3());
        }
        let mut generator = Generator::new(seed, flavor).deterministic();
        for depth in (1..40).cycle().take(80) {
            let commands = generator.batch(depth);
            clients.iter_mut().for_each(|to| to.send_all(&commands));
            for command in &commands {
                let [through, direct] = clients.each_mut().map(|from| from.read_raw());
                let is_alike = through == direct
                    || command.determinism == Determinism::Unordered
                        && Value::parse(&through).sorted() == Value::parse(&direct).sorted();
                let (through, direct) = (show(&[through]), show(&[direct]));
                assert!(is_alike, "{command:?}\ngave   {through}\ndirect {direct}");
            }
        }
        twins.proxy.assert_log_equals_backend(&twins.backend);
    }
}

fn a_rewrite_keeps_large_values_of_every_type(flavor: Flavor) {
    let (backend, mut proxy) = crate::proxy::pair(flavor);
    let mut client = proxy.client();
    for template in [
        "APPEND string #",
        "RPUSH list #",
        "SADD numbers #",
        "SADD words w#",
        "ZADD zset 0.# m#",
        "HSET hash f# #",
        "XADD stream #-1 f #",
        "PFADD hll a# b# c# d#",
    ] {
        repeat(&mut client, 700, template);
    }
    client.ok("XGROUP CREATE stream g 0; XREADGROUP GROUP g ann COUNT 300 STREAMS stream >");
    client.ok("XTRIM stream MAXLEN ~ 450; XADD stream MINID ~ 420 * f v; PFCOUNT hll");
    client.ok("SPOP numbers 300; LTRIM list 100 -100; ZREMRANGEBYRANK zset 200 300");
    proxy.assert_captured(&backend);
    proxy.rewrite();
    proxy.assert_captured(&backend);
    proxy.restart();
    assert_eq!(proxy.metric("repairs_total"), 0.0);
}

#[test]
fn each_family_is_captured_in_depth() {
    use Family::*;
    let backend = Server::start(Flavor::Redis82);
    let proxy = Proxy::start_with(&backend, &NO_COMPARISON);
    let groups: [&[Family]; 6] = [
        &[Strings, Bits, Expiry],
        &[Lists, Sets, Keys],
        &[SortedSets, Geo],
        &[Hashes, FieldExpiry],
        &[Streams],
        &[HyperLogLog],
    ];
    for (round, families) in (0..).zip(groups.repeat(2)) {
        race(&proxy.addr(), round, 150, |seed| {
            let generator = Generator::new(seed, backend.flavor);
            generator.only(families).without_readbacks()
        });
        proxy.assert_captured(&backend);
    }
}

#[test]
fn writes_on_different_routes_are_logged_in_the_order_they_ran() {
    let (backend, proxy) = crate::proxy::pair(Flavor::Redis70);
    backend.client().ok("ACL SETUSER other on >pw ~* &* +@all");
    in_parallel(6, |number| {
        let mut client = proxy.client();
        let (prepare, write) = [
            ("PING", "RPUSH order plain"),
            ("HELLO 3", "RPUSH order resp3"),
            ("AUTH other pw", "RPUSH order user"),
            ("CLIENT TRACKING ON", "RPUSH order tracked"),
            ("PING", "WATCH idle; MULTI; RPUSH order watched; EXEC"),
            (
                "PING",
                "EVAL return(redis.call('RPUSH','order','script')) 0",
            ),
        ][number];
        client.ok(prepare);
        for _ in 0..300 {
            client.burst(write);
        }
    });
    assert_eq!(backend.client().run("LLEN order"), 1800);
    proxy.assert_captured(&backend);
}
