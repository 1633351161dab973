//! `restore --to` and `replay` on a server that has little room.

use crate::proxy::{self, Proxy};
use crate::read_budget::{fill, fill_with_every_shape, number};
use crate::support::load::repeat;
use crate::support::oracle::{self, Snapshot};
use crate::support::{Client, Flavor, Server, encode};
use crate::tool::{Aof, Cluster, run, send};

on_every_server!(what_filled_a_cache_fits_again_under_limits_on_clients);

/// A list of so many numbers under each name.
fn lists(names: &[&str], count: usize) -> Aof {
    let (mut bytes, numbers) = (
        Vec::new(),
        Vec::from_iter((0..count).map(|n| n.to_string())),
    );
    for name in names {
        for numbers in numbers.chunks(1000) {
            let mut args = vec!["RPUSH", name];
            args.extend(numbers.iter().map(String::as_str));
            encode(&args, &mut bytes);
        }
    }
    Aof::of_bytes(&bytes)
}

fn leave_room(client: &mut Client, bytes: usize) {
    let limit = number(client, "used_memory") + bytes;
    client.ok(&format!("CONFIG SET maxmemory {limit}"));
}

fn what_filled_a_cache_fits_again_under_limits_on_clients(flavor: Flavor) {
    let backend = Server::start_with(flavor, &["--maxmemory-policy", "allkeys-lru"]);
    let mut direct = backend.client();
    fill_with_every_shape(&mut backend.client(), flavor);
    let mut proxy = Proxy::start(&backend);
    proxy.rewrite();
    proxy.stop();
    let limit = number(&mut direct, "used_memory") / 9 * 10;
    let expected = Snapshot::take(&mut backend.client());
    for tool in ["restore", "replay"] {
        // Valkey frees in the background unless it is told otherwise.
        direct.ok(&format!("FLUSHALL SYNC; CONFIG SET maxmemory {limit}"));
        // A replay sends a string as the one command that it is in the log.
        let most = if tool == "restore" { "1mb" } else { "3mb" };
        direct.ok(&format!("CONFIG SET client-query-buffer-limit {most}"));
        send(tool, &proxy.dir(), &backend, "").exits(0);
        assert_eq!(number(&mut direct, "evicted_keys"), 0, "{tool}");
        direct.ok("CONFIG SET maxmemory 0; CONFIG SET client-query-buffer-limit 1gb");
        oracle::assert_same_snapshot(&expected, &Snapshot::take(&mut backend.client()));
    }
}

#[test]
fn a_long_list_is_restored_through_the_proxy_without_a_read_back() {
    let backend = Server::start_with(Flavor::Redis70, &["--maxmemory", "12mb"]);
    let (proxy, log) = (Proxy::start(&backend), lists(&["list"], 300_000));
    for force in ["", "--force"] {
        run(
            "restore",
            &log.path,
            &format!("--to {} {force}", proxy.addr()),
        )
        .exits(0);
        let state = backend
            .client()
            .burst("KEYS *; LLEN list; LINDEX list -1; TTL list");
        assert_eq!(state.words(), "list 300000 299999 -1");
    }
    backend.client().ok("CONFIG SET maxmemory 0");
    proxy.assert_captured(&backend);
}

#[test]
fn long_lists_reach_a_small_cluster_whatever_braces_their_names_hold() {
    let (cluster, names) = (Cluster::start(), ["a", "{b}1", "x{}y", "open{", "}{"]);
    for node in &cluster.0 {
        leave_room(&mut node.client(), 3 << 20);
    }
    let log = lists(&names, 60_000);
    for tool in ["restore", "replay"] {
        (cluster.0.iter()).for_each(|node| _ = node.client().ok("FLUSHALL"));
        send(tool, &log.path, &cluster.0[0], "").exits(0);
        assert_eq!(cluster.key_count(), 5);
        for name in names {
            assert_eq!(cluster.read(&format!("LLEN {name}")), 60_000);
        }
    }
    cluster.set_slot_of_b(["MIGRATING", "IMPORTING"]);
    send("restore", &lists(&["b"], 10_000).path, &cluster.0[0], "").exits(0);
    assert_eq!(cluster.read("LLEN b"), 10_000);
}

#[test]
fn a_key_that_does_not_fit_leaves_no_part_and_costs_no_other_key() {
    let log = lists(&["list"], 400_000);
    for policy in ["noeviction", "allkeys-lru", "volatile-ttl"] {
        let target = Server::start_with(Flavor::Redis70, &["--maxmemory-policy", policy]);
        let mut client = target.client();
        client.ok("SET other v EX 9000");
        leave_room(&mut client, 1 << 20);
        send("restore", &log.path, &target, "")
            .exits(1)
            .says("list in db 0 is not restored");
        assert_eq!(client.ok("KEYS *").words(), "other");
        client.ok("SET list old");
        send("restore", &log.path, &target, "--force").exits(1);
        assert_eq!(client.burst("GET list; DBSIZE").words(), "old 2");
    }
}

#[test]
fn a_restore_stops_before_a_cache_would_evict() {
    let value = "x".repeat(1000);
    let writes = Vec::from_iter((0..4000).map(|n| format!("SET k{n} {value}")));
    let log = Aof::new(&writes.join("; "));
    for force in ["", "--force"] {
        let target = Server::start_with(Flavor::Redis70, &["--maxmemory-policy", "allkeys-lru"]);
        let mut client = target.client();
        repeat(&mut client, 1000, "SET other# v");
        leave_room(&mut client, 2 << 20);
        let output = send("restore", &log.path, &target, force).exits(1);
        assert_eq!(number(&mut client, "evicted_keys"), 0);
        output.says(&format!("{} keys left", 5000 - client.ok("DBSIZE").int()));
    }
}

#[test]
fn a_cache_that_is_full_already_takes_what_it_can_keep() {
    let limits = ["--maxmemory", "4mb", "--maxmemory-policy", "volatile-ttl"];
    let target = Server::start_with(Flavor::Redis70, &limits);
    let mut client = target.client();
    fill(&mut client, 500, 10_000, "SET other# TEXT EX 9000");
    send("restore", &Aof::new("SET k v").path, &target, "")
        .exits(0)
        .says("is at its maxmemory");
    fill(&mut client, 500, 10_000, "SET other# TEXT EX 9000");
    let value = "x".repeat(10_000);
    let writes = Vec::from_iter((0..500).map(|n| format!("SET k{n} {value} EX 5000")));
    send("restore", &Aof::new(&writes.join("; ")).path, &target, "")
        .exits(1)
        .says("of the restored ones");
}

#[test]
fn a_login_that_cannot_rename_gets_a_large_key_in_one_transaction() {
    let log = lists(&["a", "b"], 10_000);
    for rules in ["~a ~b +@all", "~* +@all -renamenx", "~* +@all -pexpire"] {
        let target = Server::start(Flavor::Redis70);
        let mut client = target.client();
        client.ok(&format!("ACL SETUSER u on >p {rules}"));
        run(
            "restore",
            &log.path,
            &format!("--to redis://u:p@{}", target.addr()),
        )
        .exits(0);
        assert_eq!(
            client.burst("LLEN a; LLEN b; DBSIZE").words(),
            "10000 10000 2"
        );
        assert_eq!(client.ok("ACL LOG")[0][1], 1);
    }
}

#[test]
fn force_keeps_a_key_whose_module_the_server_lacks() {
    let (_backend, proxy) = proxy::pair(Flavor::Redis82);
    proxy.client().ok("VADD v VALUES 2 1 0 e");
    let target = Server::start(Flavor::Redis70);
    target.client().ok("SET v old");
    send("restore", &proxy.dir(), &target, "--force").exits(1);
    assert_eq!(target.client().ok("GET v"), "old");
}

#[test]
fn another_version_of_a_library_is_named_and_replaced_only_by_force() {
    let library = |name: &str, version: u8| {
        format!("#!lua name={name}\nredis.register_function('f', function() return {version} end)")
    };
    let mut bytes = Vec::new();
    encode(&["FUNCTION", "LOAD", &library("shop", 1)], &mut bytes);
    let (log, target) = (Aof::of_bytes(&bytes), Server::start(Flavor::Redis70));
    let mut client = target.client();
    client.call(&["FUNCTION", "LOAD", &library("shop", 2)]);
    for flags in ["", "--skip-existing", "--dry-run", "--force --dry-run"] {
        send("restore", &log.path, &target, flags)
            .exits(0)
            .says("version of function library shop")
            .says("--force replaces");
        assert_eq!(client.ok("FCALL f 0"), 2);
    }
    send("restore", &log.path, &target, "--force").exits(0);
    assert_eq!(client.ok("FCALL f 0"), 1);
    assert!(
        !send("restore", &log.path, &target, "")
            .stderr
            .contains("library")
    );

    client.ok("FUNCTION FLUSH");
    client.call(&["FUNCTION", "LOAD", &library("rival", 3)]);
    send("restore", &log.path, &target, "")
        .exits(1)
        .says("function library shop: ERR Function f already exists");
}
