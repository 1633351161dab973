//! A backend that refuses the proxy's own reads holds up no client, and the log catches up later.

use crate::proxy::Proxy;
use crate::support::load::repeat;
use crate::support::{Client, Flavor, Port, Server, Value, info_field, wait_until};

/// A cluster of one node that serves every slot, and the port of its bus.
pub fn lone_node(args: &[&str]) -> (Server, Port) {
    let bus = Port::reserve();
    let number = bus.number().to_string();
    let cluster = ["--cluster-enabled", "yes", "--cluster-port", &number];
    let node = Server::start_with(Flavor::Redis70, &[&cluster, args].concat());
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_for_state(&mut node.client(), "ok");
    (node, bus)
}

fn wait_for_state(client: &mut Client, state: &str) {
    wait_until("the cluster's state", || {
        info_field(&client.ok("CLUSTER INFO").text(), "cluster_state") == Some(state)
    });
}

fn tolerant_proxy(backend: &str, flags: &[&str]) -> Proxy {
    let mut proxy = Proxy::stopped(backend, flags);
    proxy.allow_warning("cannot be read back");
    proxy
}

const NO_COMPARISON: &[&str] = &["--compare-keys-per-second", "0"];

/// The proxy's user may read only `open:*`.
fn with_narrow_user() -> (Server, Proxy) {
    let backend = Server::start(Flavor::Redis70);
    backend
        .client()
        .ok("ACL SETUSER mirror on >pw ~open:* +@all");
    let url = format!("redis://mirror:pw@{}", backend.addr());
    let mut proxy = tolerant_proxy(&url, NO_COMPARISON);
    proxy.restart();
    (backend, proxy)
}

#[track_caller]
fn assert_gap_is_open(proxy: &Proxy) {
    proxy.wait_metric("in_sync", |value| value == 0.0);
    wait_until("the gap", || {
        let log = proxy.incremental_log();
        log.rfind("#GAP:no_access open") > log.rfind("#GAP:no_access closed")
    });
}

#[track_caller]
fn assert_catches_up(proxy: &Proxy, backend: &Server) {
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(backend);
    wait_until("the end of the gap", || {
        let log = proxy.incremental_log();
        log.rfind("#GAP:no_access open") <= log.rfind("#GAP:no_access closed")
    });
}

#[test]
fn a_cluster_that_is_down_answers_for_itself_during_a_comparison_and_a_start() {
    let (node, _bus) = lone_node(&[]);
    let mut proxy = tolerant_proxy(&node.addr(), &[]);
    proxy.restart();
    let (mut client, mut direct) = (proxy.client(), node.client());
    repeat(&mut client, 100, "SET key:# #");
    direct.ok("CLUSTER DELSLOTS 0");
    wait_for_state(&mut direct, "fail");
    proxy.wait_stderr("waits for the backend (CLUSTERDOWN");
    assert_eq!(client.run("SET k v"), direct.run("SET k v"));

    proxy.spawn();
    proxy.wait_ready();
    let mut client = proxy.client();
    assert_eq!(client.run("PING"), "PONG");
    client.run("SET k v").assert_error("CLUSTERDOWN");
    assert_eq!(proxy.metric("in_sync"), 0.0);
    client.ok("CLUSTER ADDSLOTS 0");
    assert_catches_up(&proxy, &node);
    assert_eq!(direct.run("GET k"), Value::Nil);
}

#[test]
fn a_slot_that_nobody_serves_does_not_keep_the_others_out_of_the_log() {
    let (node, _bus) = lone_node(&["--cluster-require-full-coverage", "no"]);
    let mut direct = node.client();
    repeat(&mut direct, 100, "SET key:# #");
    let slot = direct.ok("CLUSTER KEYSLOT key:7").int();
    direct.ok(&format!("CLUSTER DELSLOTS {slot}"));
    let mut proxy = tolerant_proxy(&node.addr(), NO_COMPARISON);
    proxy.spawn();
    proxy.wait_ready();
    proxy.wait_metric("shadow_keys", |keys| keys == 99.0);
    assert_eq!(proxy.client().run("INCR key:8"), 9);
    assert_gap_is_open(&proxy);
    direct.ok(&format!("CLUSTER ADDSLOTS {slot}"));
    assert_catches_up(&proxy, &node);
}

#[test]
fn a_reply_leaves_when_its_read_back_is_refused() {
    let (node, _bus) = lone_node(&[]);
    let mut proxy = tolerant_proxy(&node.addr(), NO_COMPARISON);
    proxy.restart();
    let mut client = proxy.client();
    client.ok("RPUSH {a}list 2 1");
    let slot = client.ok("CLUSTER KEYSLOT a").int();
    let lines = format!("MULTI; SORT {{a}}list STORE {{a}}sorted; CLUSTER DELSLOTS {slot}; EXEC");
    assert_eq!(client.burst(&lines)[3].words(), "2 OK");
    assert_gap_is_open(&proxy);
    client.run("DEL {a}list").assert_error("CLUSTERDOWN");
    client.ok(&format!("CLUSTER ADDSLOTS {slot}"));
    wait_for_state(&mut client, "ok");
    assert_catches_up(&proxy, &node);
}

#[test]
fn a_reply_leaves_when_a_script_comes_between_the_write_and_its_read_back() {
    let backend = Server::start_with(Flavor::Redis70, &["--busy-reply-threshold", "50"]);
    let mut proxy = tolerant_proxy(&backend.addr(), NO_COMPARISON);
    proxy.restart();
    let (mut client, mut runner) = (proxy.client(), backend.client());
    client.ok("RPUSH list 2 1");
    runner.send_all(&[["BLPOP", "sorted", "0"], ["EVAL", "while true do end", "0"]]);
    wait_until("the runner", || {
        backend.client().info("blocked_clients") == "1"
    });
    assert_eq!(client.run("SORT list STORE sorted"), 2);
    assert_gap_is_open(&proxy);
    client.run("SET k v").assert_error("BUSY");
    client.ok("SCRIPT KILL");
    assert_catches_up(&proxy, &backend);
}

#[test]
fn a_replica_that_has_lost_its_master_answers_for_itself() {
    let backend = Server::start_with(Flavor::Redis70, &["--replica-serve-stale-data", "no"]);
    let (mut direct, nobody) = (backend.client(), Port::reserve());
    direct.ok(&format!("SET k 1; REPLICAOF 127.0.0.1 {}", nobody.number()));
    let mut proxy = Proxy::stopped(&backend.addr(), NO_COMPARISON);
    proxy.spawn();
    proxy.wait_ready();
    let mut client = proxy.client();
    for line in ["GET k", "SET k 2"] {
        assert_eq!(client.run(line), direct.run(line));
    }
    assert_eq!(proxy.metric("in_sync"), 0.0);
    client.ok("REPLICAOF NO ONE; INCR k");
    assert_catches_up(&proxy, &backend);
}

#[test]
fn a_key_that_may_not_be_read_is_read_later_and_so_is_what_was_made_of_it() {
    let (backend, proxy) = with_narrow_user();
    let mut client = proxy.client();
    client.ok("RPUSH open:list 2 1; SORT open:list STORE closed");
    assert_gap_is_open(&proxy);
    client.ok("COPY closed open:copy; SWAPDB 0 1");
    let copy = proxy.load_log(&backend);
    assert_eq!(
        copy.client().ok("SELECT 1; LRANGE open:copy 0 -1").words(),
        "1 2"
    );
    backend.client().ok("ACL SETUSER mirror ~*");
    assert_catches_up(&proxy, &backend);
}

#[test]
fn more_unreadable_keys_than_can_be_remembered_are_found_by_a_sync() {
    let (backend, proxy) = with_narrow_user();
    let mut client = proxy.client();
    client.ok("RPUSH open:list 2 1");
    let sort = format!("SORT open:list STORE #{}", "x".repeat(100_000));
    repeat(&mut client, 50, &sort);
    assert_gap_is_open(&proxy);
    backend.client().ok("ACL SETUSER mirror ~*");
    assert_catches_up(&proxy, &backend);
    assert!(proxy.metric("repairs_total{reason=\"sync\"}") > 0.0);
}

#[test]
fn a_database_that_may_not_be_selected_is_not_taken_for_empty() {
    let (backend, proxy) = with_narrow_user();
    backend.client().ok("ACL SETUSER mirror ~* -select");
    let mut client = proxy.client();
    client.ok("SELECT 1; RPUSH list 2 1; SORT list STORE sorted");
    assert_gap_is_open(&proxy);
    backend.client().ok("ACL SETUSER mirror +select");
    assert_catches_up(&proxy, &backend);
}
