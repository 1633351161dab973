//! A backend that already holds data, or changed while the proxy was away.

use crate::proxy::{Proxy, pair};
use crate::support::load::{race, repeat};
use crate::support::{Family, Flavor, Generator, Server};

on_every_server!(existing_data_of_every_type_is_copied_while_clients_write);

fn existing_data_of_every_type_is_copied_while_clients_write(flavor: Flavor) {
    let backend = Server::start_with(flavor, &["--hz", "200"]);
    let mut direct = backend.client();
    direct.pipeline(&Generator::new(7, flavor).batch(3000));
    direct.ok("SELECT 0");
    repeat(&mut direct, 5000, "SET old:# # EX 1000#");

    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.spawn();
    proxy.wait_ready();
    let mut client = proxy.client();
    repeat(&mut client, 100, "INCR old:#");
    repeat(&mut client, 100, "RENAME old:1# new:#");
    let generator = |seed| Generator::new(seed, flavor).without(&[Family::Databases]);
    race(&proxy.addr(), 0, 100, generator);
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&backend);
    assert!(proxy.metric("repairs_total{reason=\"sync\"}") >= 4000.0);
}

#[test]
fn keys_that_move_during_the_sync_are_not_missed() {
    let backend = Server::start(Flavor::Redis70);
    let mut direct = backend.client();
    for db in [0, 1, 5] {
        direct.ok(&format!("SELECT {db}; DEBUG POPULATE 4000 db{db}"));
    }
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.spawn();
    proxy.wait_ready();
    let mut client = proxy.client();
    client.ok("SELECT 5");
    for n in 0..30 {
        client.burst(&format!(
            "MOVE db5:{n} 0; RENAME db5:10{n} renamed:{n}; COPY db5:20{n} copied:{n} DB 9; SWAPDB 0 1"
        ));
    }
    client.ok("SWAPDB 5 0");
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_write_during_the_sync_is_whole_in_the_log_when_it_is_acknowledged() {
    let backend = Server::start(Flavor::Redis70);
    backend
        .client()
        .ok("DEBUG POPULATE 200000; SELECT 9; RPUSH list a b; SET n 41");
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.spawn();
    proxy.wait_ready();
    proxy.client().ok("SELECT 9; RPUSH list c; INCR n");
    proxy.kill();
    let copy = proxy.load_log(&backend);
    let loaded = copy.client().burst("SELECT 9; LRANGE list 0 -1; GET n");
    assert_eq!(loaded.words(), "OK a b c 42");
}

#[test]
fn a_restart_repairs_exactly_what_changed_meanwhile() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    repeat(&mut client, 200, "SET same:# # EX 1000");
    client.ok("MSET changed 1 deleted 1 timed 1; XADD x 1-1 f v; XGROUP CREATE x g 0");
    proxy.stop();
    let mut direct = backend.client();
    direct.ok("SET changed 2; DEL deleted; EXPIRE timed 1000; XREADGROUP GROUP g c STREAMS x >");
    direct.ok("SELECT 4; SET added 1");
    proxy.restart();
    proxy.assert_log_equals_backend(&backend);
    assert_eq!(proxy.metric("repairs_total"), 5.0);
}

#[test]
fn a_backend_that_is_not_up_yet_is_retried() {
    let mut backend = Server::stopped(Flavor::Redis70, &[]);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.allow_warning("backend");
    proxy.spawn();
    proxy.wait_stderr("WARN");
    assert_eq!(proxy.http("/healthz").0, 200);
    assert_eq!(proxy.http("/readyz").0, 503);
    assert_eq!(proxy.metric("backend_up"), 0.0);
    backend.restart();
    proxy.wait_ready();
    proxy.wait_in_sync();
    proxy.client().ok("SET k v");
    assert_eq!(proxy.metric("backend_up"), 1.0);
    proxy.assert_captured(&backend);
}
