//! WAIT, WAITAOF, and replicas that sync through the proxy.

use std::io::Read;

use nix::sys::signal::Signal;

use crate::proxy::Proxy;
use crate::support::load::repeat;
use crate::support::{Flavor, Server, oracle, wait_until};

/// A replica that syncs from `port` at once.
fn replica_of(flavor: Flavor, port: u16, args: &[&str]) -> Server {
    let port = port.to_string();
    let replica = Server::start_with(
        flavor,
        &[&["--replicaof", "127.0.0.1", &port], args].concat(),
    );
    let mut client = replica.client();
    wait_until("the sync", || client.info("master_link_status") == "up");
    replica
}

const NO_SYNC_DELAY: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

#[test]
fn wait_covers_writes_that_went_over_a_shared_connection() {
    let backend = Server::start_with(Flavor::Redis70, &NO_SYNC_DELAY);
    let proxy = Proxy::start(&backend);
    let replica = replica_of(Flavor::Redis70, backend.port(), &[]);
    let mut client = proxy.client();
    assert_eq!(client.ok("SET k 1; WAIT 1 0"), 1);
    replica.signal(Signal::SIGSTOP);
    assert_eq!(client.burst("SET k 2; WAIT 1 200").words(), "OK 0");
    client.start("WAIT 1 0");
    proxy.client().ok("SET others-go-on 1");
    replica.signal(Signal::SIGCONT);
    assert_eq!(client.read(), 1);
    assert_eq!(replica.client().run("GET k"), "2");
    proxy.assert_captured(&backend);
}

#[test]
fn waitaof_covers_them_too() {
    let backend = Server::start_with(Flavor::Redis82, &NO_SYNC_DELAY);
    let proxy = Proxy::start(&backend);
    let always = ["--appendonly", "yes", "--appendfsync", "always"];
    let replica = replica_of(Flavor::Redis82, backend.port(), &always);
    let mut client = proxy.client();
    assert_eq!(client.ok("SET k 1; WAITAOF 0 1 0").words(), "0 1");
    replica.signal(Signal::SIGSTOP);
    assert_eq!(client.ok("SET k 2; WAITAOF 0 1 200").words(), "0 0");
    proxy.assert_captured(&backend);
}

#[test]
fn a_replica_syncs_through_the_proxy() {
    for diskless in ["yes", "no"] {
        let args = [NO_SYNC_DELAY, ["--repl-diskless-sync", diskless]].concat();
        let backend = Server::start_with(Flavor::Redis70, &args);
        let proxy = Proxy::start(&backend);
        let mut client = proxy.client();
        repeat(&mut client, 2000, "SET before:# #");
        let replica = replica_of(Flavor::Redis70, proxy.port(), &[]);
        repeat(&mut client, 2000, "RPUSH after #");
        assert_eq!(client.ok("WAIT 1 0"), 1);
        oracle::assert_same(&backend, &replica);
        proxy.assert_captured(&backend);
    }
}

#[test]
fn sync_gives_the_backends_snapshot_untouched() {
    let backend = Server::start_with(Flavor::Redis70, &NO_SYNC_DELAY);
    let proxy = Proxy::start(&backend);
    let mut client = proxy.client();
    client.ok("SET k v");
    client.start("SYNC");
    let mut received = Vec::new();
    while !String::from_utf8_lossy(&received).contains("\r\nREDIS0010") {
        let mut byte = [0];
        client.socket().read_exact(&mut byte).unwrap();
        received.extend(byte);
    }
    assert!(received.trim_ascii_start().starts_with(b"$"));
}
