//! `--on-empty-backend` keeps its word when a restart changes more than the data.

use crate::backend_faults::reconnect;
use crate::faults;
use crate::proxy::Proxy;
use crate::support::load::repeat;
use crate::support::{Client, Flavor, Server, oracle, wait_until};

/// A proxy in sync, with this policy, that may complain.
pub fn guarded(backend: &str, policy: &str) -> Proxy {
    let mut proxy = Proxy::stopped(backend, &["--on-empty-backend", policy]);
    proxy.allow_warning("");
    proxy.restart();
    proxy
}

/// Waits until a client is turned away for this reason. It logs in if the password is `new`.
#[track_caller]
pub fn assert_halted(proxy: &Proxy, reason: &str) {
    wait_until(&format!("a halt for {reason:?}"), || {
        let reply = Client::try_connect(&proxy.addr()).and_then(|mut client| {
            client.try_call(&["AUTH", "new"])?;
            client.try_call(&["DBSIZE"])
        });
        let text = reply.map(|reply| reply.words()).unwrap_or_default();
        text.starts_with("-HALTED") && text.contains(reason)
    });
}

const USER: &str = "ACL SETUSER mirror on >pw ~* +@all";

fn with_own_user(policy: &str) -> (Server, Proxy) {
    let backend = Server::start(Flavor::Redis70);
    backend.client().ok(USER);
    let proxy = guarded(&format!("redis://mirror:pw@{}", backend.addr()), policy);
    proxy.client().ok("SET precious 41");
    (backend, proxy)
}

#[test]
fn a_restart_that_loses_the_proxys_user_halts_until_it_is_back() {
    for policy in ["halt", "restore"] {
        let (mut backend, mut proxy) = with_own_user(policy);
        backend.restart();
        assert_halted(&proxy, "came back empty and refuses");
        proxy.wait_stderr("sealed a restore point");
        proxy.spawn();
        assert_halted(&proxy, "came back empty and refuses");
        backend.client().ok(USER);
        if policy == "halt" {
            assert_halted(&proxy, "waits for a person");
            (proxy.client()).ok("MIRROR CONFIG SET on-empty-backend restore");
        }
        assert_eq!(reconnect(&proxy).run("INCR precious"), 42);
    }
}

#[test]
fn losing_the_user_alone_halts_nothing_until_the_data_goes_too() {
    let (mut backend, proxy) = with_own_user("halt");
    backend.client().ok("ACL DELUSER mirror");
    proxy.wait_stderr("WRONGPASS");
    assert_eq!(proxy.client().run("INCR precious"), 42);
    backend.restart();
    assert_halted(&proxy, "came back empty");
}

#[test]
fn a_restart_that_brings_a_password_halts_until_a_person_decides() {
    let mut backend = Server::start(Flavor::Redis70);
    let proxy = guarded(&backend.addr(), "halt");
    proxy.client().ok("SET precious 41");
    backend.args = vec!["--requirepass".into(), "new".into()];
    backend.restart();
    assert_halted(&proxy, "may have come back empty");
    let mut client = proxy.client();
    client.ok("AUTH new; MIRROR CONFIG SET on-empty-backend adopt");
    wait_until("service", || client.run("DBSIZE") == 0);
}

#[test]
fn a_restart_that_loses_the_password_halts() {
    let mut backend = Server::start_with(Flavor::Redis70, &["--requirepass", "old"]);
    let proxy = guarded(&format!("redis://:old@{}", backend.addr()), "halt");
    proxy.client().ok("AUTH old; SET precious 41");
    backend.args.clear();
    backend.restart();
    assert_halted(&proxy, "came back empty and refuses");
}

#[test]
fn a_halt_outlasts_stray_keys_and_a_crash() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = guarded(&backend.addr(), "halt");
    repeat(&mut proxy.client(), 100, "SET key:# #");
    proxy.kill();
    backend.restart();
    let mut direct = backend.client();
    repeat(&mut direct, 10, "SET stray:# #");
    proxy.spawn();
    assert_halted(&proxy, "waits for a person");

    proxy.kill();
    repeat(&mut direct, 200, "SET stray:# #");
    direct.ok("CONFIG RESETSTAT");
    proxy.spawn();
    wait_until("a look at the stray keys", || {
        let stats = direct.ok("INFO commandstats").text();
        stats.contains("cmdstat_exists") && !stats.contains("cmdstat_exists:calls=100,")
    });
    assert_halted(&proxy, "waits for a person");
    assert_eq!(proxy.metric("shadow_keys"), 100.0);
}

#[test]
fn without_flushall_the_log_of_an_adoption_loads() {
    let renames = [
        "--rename-command",
        "FLUSHALL",
        "",
        "--rename-command",
        "FLUSHDB",
        "other",
    ];
    let mut backend = Server::start_with(Flavor::Redis70, &renames);
    let proxy = guarded(&backend.addr(), "adopt");
    let mut client = proxy.client();
    repeat(&mut client, 500, "SET key:# #");
    client.ok("SELECT 3; SET elsewhere 1");
    backend.restart();
    proxy.wait_stderr("sealed");
    reconnect(&proxy).ok("SET fresh 1");
    proxy.wait_in_sync();
    oracle::assert_same(
        &backend,
        &oracle::load(&proxy.dir(), backend.flavor, &renames),
    );
    assert_eq!(
        proxy.metric("repairs_total{reason=\"empty_backend\"}"),
        501.0
    );
}

#[test]
fn a_function_that_moved_to_another_library_is_repaired_without_a_flush() {
    let load = |client: &mut Client, library: &str, function: &str| {
        let code =
            format!("#!lua name={library}\nredis.register_function('{function}', function() end)");
        assert_eq!(
            client.call(&["FUNCTION", "LOAD", "REPLACE", &code]),
            library
        );
    };
    let backend = Server::start(Flavor::Redis70);
    let mut direct = backend.client();
    load(&mut direct, "b", "moves");
    load(&mut direct, "gone", "other");
    let mut proxy = Proxy::start(&backend);
    proxy.stop();
    load(&mut direct, "b", "stays");
    load(&mut direct, "a", "moves");
    direct.ok("FUNCTION DELETE gone");
    proxy.restart();
    proxy.assert_log_equals_backend(&backend);
    assert!(!proxy.incremental_log().contains("FLUSH"));
}

#[test]
fn clients_are_served_while_the_fsync_of_a_seal_hangs() {
    let (mut backend, mut proxy, faults) = faults::start(&[]);
    proxy.allow_warning("");
    proxy.client().ok("SET precious 41");
    faults.on("stall-fsync", "");
    backend.restart();
    proxy.wait_stderr("sealed a restore point");
    assert_eq!(reconnect(&proxy).run("INCR precious"), 1);
    faults.off("stall-fsync");
    wait_until("the seal to be durable", || {
        let history = faults.after_power_loss();
        std::fs::read_dir(history.path().join("history")).is_ok_and(|names| names.count() == 1)
    });
}
