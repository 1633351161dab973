//! A backend that comes back empty never costs the only copy of the data.

use crate::backend_faults::reconnect;
use crate::proxy::{Proxy, aofmirror};
use crate::support::oracle::{self, Snapshot};
use crate::support::{Client, Family, Flavor, Generator, Server, wait_until};

struct Emptied {
    proxy: Proxy,
    backend: Server,
    lost: Snapshot,
}

/// Fills a backend through a proxy, and restarts it empty, with or without the proxy.
fn empty_the_backend(flavor: Flavor, policy: &str, restarts_proxy: bool) -> Emptied {
    let mut backend = Server::start_with(flavor, &["--hz", "200"]);
    let flags = ["--on-empty-backend", policy, "--history-max-size", "1"];
    let mut proxy = Proxy::start_with(&backend, &flags);
    proxy.allow_warning("");
    let mut client = proxy.client();
    client.pipeline(
        &Generator::new(5, flavor)
            .without(&[Family::Databases])
            .batch(1000),
    );
    client.ok("SET precious 41; SELECT 6; SET elsewhere 1 EX 1000");
    let lost = Snapshot::take(&mut backend.client());
    if restarts_proxy {
        proxy.stop();
    }
    backend.restart();
    if restarts_proxy {
        proxy.spawn();
        wait_until("the HTTP port", || proxy.try_http("/healthz").is_some());
    }
    proxy.wait_metric("backend_emptied_total", |count| count == 1.0);
    Emptied {
        proxy,
        backend,
        lost,
    }
}

#[test]
fn adopt_follows_the_backend_and_prints_a_command_that_brings_the_data_back() {
    for restarts_proxy in [false, true] {
        let Emptied {
            proxy,
            backend,
            lost,
        } = &empty_the_backend(Flavor::Redis70, "adopt", restarts_proxy);
        assert_eq!(reconnect(proxy).run("INCR precious"), 1);
        proxy.wait_in_sync();
        proxy.assert_log_equals_backend(backend);

        // Retention, at its tightest, must leave the restore point alone.
        proxy.rewrite();
        proxy.rewrite();
        let stderr = proxy.stderr();
        let (_, advice) = stderr.split_once("aofmirror restore ").expect("a command");
        let target = Server::start(backend.flavor);
        let mut restore = aofmirror();
        restore.arg("restore").args(advice.split(' ').take(3));
        let output = restore.args(["--to", &target.addr()]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        oracle::assert_same_snapshot(lost, &Snapshot::take(&mut target.client()));
    }
}

on_every_server!(restore_refills_the_backend_before_any_client_is_served);

fn restore_refills_the_backend_before_any_client_is_served(flavor: Flavor) {
    for restarts_proxy in [false, true] {
        let Emptied {
            proxy,
            backend,
            lost,
        } = &empty_the_backend(flavor, "restore", restarts_proxy);
        let mut client = reconnect(proxy);
        assert_eq!(client.run("GET precious"), "41");
        oracle::assert_same_snapshot(lost, &Snapshot::take(&mut backend.client()));
        client.ok("INCR precious");
        proxy.wait_in_sync();
        proxy.assert_log_equals_backend(backend);
    }
}

#[test]
fn halt_touches_nothing_until_a_person_decides() {
    for restarts_proxy in [false, true] {
        let Emptied {
            proxy,
            backend,
            lost,
        } = &empty_the_backend(Flavor::Redis70, "halt", restarts_proxy);
        proxy.wait_metric("halted", |value| value == 1.0);
        assert_eq!(proxy.http("/readyz").0, 503);
        assert!(proxy.client().run("SET k v").is_error());
        assert_eq!(backend.client().run("DBSIZE"), 0);
        let copy = proxy.load_log(backend);
        oracle::assert_same_snapshot(lost, &Snapshot::take(&mut copy.client()));

        proxy
            .client()
            .ok("MIRROR CONFIG SET on-empty-backend restore");
        assert_eq!(reconnect(proxy).run("GET precious"), "41");
        proxy.wait_metric("halted", |value| value == 0.0);
    }
}

#[test]
fn a_flush_through_the_proxy_is_not_undone() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::start_with(&backend, &["--on-empty-backend", "restore"]);
    proxy.allow_warning("backend");
    let mut client = proxy.client();
    client.ok("SET k v; FLUSHALL");
    backend.restart();
    client.assert_closed();
    assert_eq!(reconnect(&proxy).run("DBSIZE"), 0);
    assert_eq!(proxy.metric("backend_emptied_total"), 0.0);
}

#[test]
fn a_stray_key_does_not_pass_for_the_data() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::start_with(&backend, &["--on-empty-backend", "halt"]);
    proxy.allow_warning("");
    proxy.client().pipeline(&Vec::from_iter(
        (0..200).map(|n| ["INCR".into(), n.to_string()]),
    ));
    proxy.stop();
    backend.restart();
    let mut direct = backend.client();
    direct.ok("SET stray 1");
    proxy.spawn();
    proxy.wait_stderr("halted");
    let looks = |direct: &mut Client| {
        direct
            .info("total_commands_processed")
            .parse::<u64>()
            .unwrap()
    };
    let (mut polls, before) = (0, looks(&mut direct));
    wait_until("three more looks at the backend", || {
        polls += 1;
        looks(&mut direct) >= before + polls + 3
    });
    assert_eq!(proxy.metric("halted"), 1.0);
    proxy
        .client()
        .ok("MIRROR CONFIG SET on-empty-backend restore");
    assert_eq!(reconnect(&proxy).run("DBSIZE"), 201);
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn with_the_log_off_an_empty_backend_is_adopted() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::start_with(&backend, &["--appendonly", "no"]);
    proxy.allow_warning("");
    proxy.client().ok("SET k 41");
    backend.restart();
    assert_eq!(reconnect(&proxy).run("INCR k"), 1);
}
