//! Evictions, and writes that bypass the proxy.

use crate::proxy::Proxy;
use crate::support::load::{race, repeat};
use crate::support::{Flavor, Generator, Server, wait_until};

on_every_server!(a_watched_backend_reports_outside_writes_in_any_database);

/// Drift is worth a warning, whatever its words.
fn start(backend: &Server, watch: &str, keys_per_second: &str) -> Proxy {
    let flags = [
        "--watch-backend",
        watch,
        "--compare-keys-per-second",
        keys_per_second,
    ];
    let mut proxy = Proxy::start_with(backend, &flags);
    proxy.allow_warning("");
    proxy
}

fn a_watched_backend_reports_outside_writes_in_any_database(flavor: Flavor) {
    let backend = Server::start(flavor);
    let proxy = start(&backend, "always", "0");
    proxy.wait_metric("watching_backend", |value| value == 1.0);
    proxy
        .client()
        .ok("MSET changed 1 deleted 1 timed 1 same 1; SELECT 2; SET changed 1");
    let mut direct = backend.client();
    direct.ok("SET changed 2; DEL deleted; EXPIRE timed 1000; SET same 1; SELECT 7; SADD added a");
    proxy.wait_metric("repairs_total{reason=\"drift\"}", |count| count >= 4.0);
    proxy.wait_log_equals_backend(&backend);
    assert_eq!(proxy.metric("repairs_total"), 4.0);
    assert!(proxy.incremental_log().contains("drift"));

    direct.ok("SELECT 2; FLUSHDB");
    proxy.wait_log_equals_backend(&backend);
}

#[test]
fn the_proxys_own_writes_are_not_taken_for_drift() {
    let backend = Server::start_with(Flavor::Redis70, &["--hz", "200"]);
    let proxy = start(&backend, "always", "5000");
    for round in 0..3 {
        race(&proxy.addr(), round, 250, |seed| {
            Generator::new(seed, backend.flavor).without_readbacks()
        });
        proxy.assert_log_equals_backend(&backend);
    }
    assert_eq!(proxy.metric("repairs_total"), 0.0);
}

#[test]
fn outside_writes_that_race_the_proxys_on_the_same_keys_are_repaired() {
    let backend = Server::start_with(Flavor::Redis70, &["--hz", "200"]);
    let proxy = start(&backend, "always", "500");
    let generator = |seed| Generator::new(seed, backend.flavor);
    std::thread::scope(|scope| {
        scope.spawn(|| race(&backend.addr(), 1, 100, generator));
        race(&proxy.addr(), 2, 200, generator);
    });
    proxy.wait_log_equals_backend(&backend);
}

#[test]
fn the_background_comparison_finds_what_no_report_would() {
    let backend = Server::start(Flavor::Redis70);
    let proxy = start(&backend, "never", "2000");
    let mut client = proxy.client();
    repeat(&mut client, 500, "SET k# #");
    client.ok("XADD x 1-1 f v; XGROUP CREATE x g 0; SELECT 3; SET swapped 1");
    let mut direct = backend.client();
    direct.ok("SET k1 other; DEL k2; SET added 1; XREADGROUP GROUP g c STREAMS x >; SWAPDB 3 4");
    proxy.wait_metric("repairs_total", |count| count >= 6.0);
    proxy.wait_log_equals_backend(&backend);
    assert_eq!(proxy.metric("repairs_total{reason=\"drift\"}"), 6.0);
    assert_eq!(direct.info("tracking_clients"), "0");
}

#[test]
fn watching_starts_only_once_drift_was_found() {
    let backend = Server::start(Flavor::Redis70);
    let proxy = start(&backend, "auto", "500");
    repeat(&mut proxy.client(), 100, "SET k# #");
    proxy.assert_captured(&backend);
    let mut direct = backend.client();
    assert_eq!(direct.info("tracking_clients"), "0");
    direct.ok("SET k1 other");
    wait_until("tracking", || direct.info("tracking_clients") == "1");
    proxy.wait_log_equals_backend(&backend);
}

#[test]
fn a_reply_that_contradicts_the_shadow_is_repaired_before_it_leaves() {
    let backend = Server::start(Flavor::Redis70);
    let proxy = start(&backend, "never", "0");
    let mut client = proxy.client();
    client.ok("SET n 1; RPUSH list a; SET retyped 1");
    backend.client().ok("SET n 10; RPUSH list b; DEL retyped");
    let replies = client.burst("INCR n; RPUSH list c; SADD retyped a");
    assert_eq!(replies.words(), "11 3 1");
    proxy.assert_log_equals_backend(&backend);
    assert_eq!(
        proxy.metric("readbacks_total{reason=\"contradiction\"}"),
        3.0
    );
}

#[test]
fn evictions_reach_the_log_and_keep_the_shadow_small() {
    let limits = ["--maxmemory", "4mb", "--maxmemory-policy", "allkeys-lru"];
    let backend = Server::start_with(Flavor::Redis70, &limits);
    let proxy = start(&backend, "auto", "0");
    let (mut client, mut direct) = (proxy.client(), backend.client());
    let value = "v".repeat(1000);
    for round in 0..40 {
        repeat(&mut client, 300, &format!("SET k{round}:# {value}"));
    }
    // Reading it all for the comparison must not evict more.
    direct.ok("CONFIG SET maxmemory 0");
    let keys = direct.run("DBSIZE").int() as f64;
    assert!(keys < 4000.0);
    proxy.wait_metric("shadow_keys", |count| count == keys);
    proxy.wait_log_equals_backend(&backend);
    assert!(proxy.metric("repairs_total{reason=\"evicted\"}") > 0.0);
    assert!(proxy.incremental_log().contains("evicted"));
}
