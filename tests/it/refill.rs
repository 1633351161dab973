//! `--on-empty-backend restore` finishes what it begins, and harms nothing on the way.

use crate::backend_faults::reconnect;
use crate::empty_restarts::{assert_halted, guarded};
use crate::proxy::Proxy;
use crate::refusing_backend::lone_node;
use crate::support::load::repeat;
use crate::support::oracle::{self, Snapshot};
use crate::support::{Client, Flavor, Relay, Server, wait_until};

/// About 4 MB, as strings, hashes and one long list.
fn fill(proxy: &Proxy, backend: &Server) -> Snapshot {
    let (mut client, padding) = (proxy.client(), "x".repeat(2000));
    repeat(&mut client, 700, &format!("SET string:# #{padding}"));
    repeat(&mut client, 700, &format!("HSET hash:# f #{padding}"));
    repeat(&mut client, 400, &format!("RPUSH list #{padding}"));
    Snapshot::take(&mut backend.client())
}

fn restart_with(backend: &mut Server, args: &str) {
    backend.args = args.split_whitespace().map(String::from).collect();
    backend.restart();
}

#[track_caller]
fn assert_refilled(proxy: &Proxy, backend: &Server, lost: &Snapshot) {
    reconnect(proxy);
    oracle::assert_same_snapshot(lost, &Snapshot::take(&mut backend.client()));
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(backend);
}

#[test]
fn a_refill_that_was_cut_short_is_finished_after_restarts_of_either_side() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = guarded(&backend.addr(), "restore");
    let lost = fill(&proxy, &backend);
    for _ in 0..2 {
        restart_with(&mut backend, "--maxmemory 4mb");
        wait_until("a part", || backend.client().run("DBSIZE").int() > 100);
        assert_halted(&proxy, "OOM");
    }
    let length = backend.client().run("LLEN list").int();
    assert!(length == 0 || length == 400, "half a key: {length}");
    assert!(!proxy.stderr().contains("refilled"));

    proxy.kill();
    proxy.flags[1] = "halt".into();
    proxy.spawn();
    assert_halted(&proxy, "a refill is unfinished");
    proxy.kill();
    backend.client().ok("CONFIG SET maxmemory 0");
    proxy.flags[1] = "restore".into();
    proxy.restart();
    assert_refilled(&proxy, &backend, &lost);

    // The matter is closed, so a key that is deleted stays deleted.
    proxy.kill();
    backend.client().ok("DEL list");
    proxy.restart();
    assert_eq!(backend.client().run("EXISTS list"), 0);
}

#[test]
fn a_connection_lost_in_the_middle_of_a_key_leaves_nothing_behind() {
    let mut backend = Server::start(Flavor::Redis70);
    let relay = Relay::start(&backend);
    let proxy = guarded(&relay.addr(), "restore");
    let lost = fill(&proxy, &backend);
    relay.lose_reply_to("RPUSH");
    backend.restart();
    proxy.wait_stderr("refilled");
    assert_refilled(&proxy, &backend, &lost);
}

#[test]
fn a_refill_evicts_nothing_and_goes_on_when_there_is_room() {
    let mut backend = Server::start(Flavor::Redis70);
    let proxy = guarded(&backend.addr(), "restore");
    let lost = fill(&proxy, &backend);
    restart_with(
        &mut backend,
        "--maxmemory 4mb --maxmemory-policy allkeys-lru",
    );
    assert_halted(&proxy, "maxmemory");
    let mut direct = backend.client();
    assert_eq!(direct.info("evicted_keys"), "0");
    direct.ok("CONFIG SET maxmemory 0");
    assert_refilled(&proxy, &backend, &lost);
}

#[test]
fn large_values_that_fill_most_of_maxmemory_fit_again() {
    let mut backend = Server::start(Flavor::Redis70);
    let proxy = guarded(&backend.addr(), "restore");
    let item = "x".repeat(100_000);
    repeat(&mut proxy.client(), 100, &format!("SADD set #{item}"));
    let lost = Snapshot::take(&mut backend.client());
    let used: usize = backend.client().info("used_memory").parse().unwrap();
    // The sync that follows may not read the set yet, so that only the refill is judged.
    let limits = "--maxmemory-policy allkeys-lru --client-query-buffer-limit 1mb \
                  --user default on nopass ~* +@all -smembers -sscan";
    restart_with(
        &mut backend,
        &format!("{limits} --maxmemory {}", used / 9 * 10),
    );
    proxy.wait_stderr("refilled");
    let mut direct = backend.client();
    assert_eq!(direct.info("evicted_keys"), "0");
    direct.ok("CONFIG SET maxmemory 0; ACL SETUSER default +@all");
    assert_refilled(&proxy, &backend, &lost);
}

#[test]
fn what_was_written_to_the_empty_backend_stays() {
    let library =
        |n| format!("#!lua name=lib\nredis.register_function('f', function() return {n} end)");
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = guarded(&backend.addr(), "restore");
    fill(&proxy, &backend);
    proxy.client().call(&["FUNCTION", "LOAD", &library(1)]);
    proxy.stop();
    backend.restart();
    let mut direct = backend.client();
    direct.ok("SET string:1 newer; RPUSH list newer");
    direct.call(&["FUNCTION", "LOAD", &library(2)]);
    proxy.restart();
    let held = direct.burst("GET string:1; LRANGE list 0 -1; FCALL f 0; DBSIZE");
    assert_eq!(held.words(), "newer newer 2 1401");
    proxy.assert_log_equals_backend(&backend);
    assert!(!proxy.incremental_log().contains("FLUSH"));
}

#[test]
fn a_cluster_node_is_refilled_once_it_is_up() {
    let (mut node, _bus) = lone_node(&[]);
    let proxy = guarded(&node.addr(), "restore");
    let mut client = proxy.client();
    for key in ["plain", "{tag}ged", "odd}", "{}odd{x}", "{open", ""] {
        assert_eq!(client.call(&["SADD", key, "a"]), 1);
    }
    client.ok("SET string v EX 1000; CLUSTER DELSLOTS 1; CLUSTER SAVECONFIG");
    node.restart();
    proxy.wait_stderr("the refill waits");
    let mut client = proxy.client();
    client.run("GET string").assert_error("CLUSTERDOWN");
    client.ok("PING; CLUSTER ADDSLOTS 1");
    assert_eq!(reconnect(&proxy).run("DBSIZE"), 7);
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&node);
    assert_eq!(proxy.metric("repairs_total"), 0.0);
}

#[test]
fn a_log_with_an_open_gap_refills_nothing() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = guarded(&backend.addr(), "restore");
    (proxy.client()).ok("SET k old; MIRROR CONFIG SET appendonly no; SET k new");
    proxy.stop();
    backend.restart();
    for gap in ["open gap (log_off)", "open gap"] {
        proxy.spawn();
        assert_halted(&proxy, gap);
        assert_eq!(backend.client().run("DBSIZE"), 0);
    }
    backend.client().ok("SET k restored");
    assert_eq!(reconnect(&proxy).run("GET k"), "restored");
}

#[test]
fn starts_without_a_backend_are_no_gap() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = guarded(&backend.addr(), "restore");
    proxy.client().ok("SET k v");
    backend.kill();
    for _ in 0..2 {
        proxy.spawn();
        wait_until("a try", || {
            let client = Client::try_connect(&proxy.addr());
            client.is_ok_and(|mut client| client.try_call(&["PING"]).is_ok())
        });
    }
    backend.restart();
    assert_eq!(reconnect(&proxy).run("GET k"), "v");
}
