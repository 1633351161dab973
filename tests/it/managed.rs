//! Backends that withhold commands, as managed services do.

use crate::proxy::Proxy;
use crate::support::load::{race, repeat};
use crate::support::{Flavor, Generator, Server};

const PRIVILEGED: &[&str] = &[
    "PSYNC",
    "SYNC",
    "CONFIG",
    "DEBUG",
    "MONITOR",
    "BGREWRITEAOF",
];

on_every_server!(no_privileged_command_is_needed);

fn server_without(flavor: Flavor, commands: &[&str]) -> Server {
    let renames = commands
        .iter()
        .flat_map(|name| ["--rename-command", name, ""]);
    Server::start_with(flavor, &Vec::from_iter(renames.chain(["--hz", "200"])))
}

/// First sync, random load, a rewrite, drift and a restart.
fn exercise(backend: &Server, proxy: &mut Proxy) {
    let mut direct = backend.client();
    repeat(&mut direct, 200, "SET old:# # EX 1000");
    proxy.restart();
    proxy.assert_log_equals_backend(backend);
    for round in 0..2 {
        race(&proxy.addr(), round, 150, |seed| {
            Generator::new(seed, backend.flavor)
        });
        proxy.assert_log_equals_backend(backend);
    }
    proxy.rewrite();
    direct.ok("SET outside 1");
    proxy.wait_log_equals_backend(backend);
    proxy.restart();
    assert_eq!(proxy.metric("repairs_total"), 0.0);
}

fn no_privileged_command_is_needed(flavor: Flavor) {
    let backend = server_without(flavor, PRIVILEGED);
    let mut proxy = Proxy::stopped(&backend.addr(), &["--admin-user", "default"]);
    proxy.allow_warning("bypass");
    exercise(&backend, &mut proxy);
    let mut client = proxy.client();
    client
        .run("CONFIG GET maxmemory")
        .assert_error("unknown command");
    client.run("MONITOR").assert_error("unknown command");
    assert_eq!(client.run("PING"), "PONG");
    client.ok("MIRROR CONFIG SET appendfsync always");
}

#[test]
fn without_client_and_command_it_runs_and_says_so_once() {
    let backend = server_without(
        Flavor::Redis70,
        &[PRIVILEGED, &["CLIENT", "COMMAND"]].concat(),
    );
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    for part in ["CLIENT", "COMMAND", "bypass"] {
        proxy.allow_warning(part);
    }
    exercise(&backend, &mut proxy);
    let stderr = proxy.stderr();
    for name in ["CLIENT", "COMMAND"] {
        let mentions = stderr.lines().filter(|line| line.contains(name)).count();
        assert!(matches!(mentions, 1 | 2), "in two starts:\n{stderr}");
    }
    let (mut waiter, mut client) = (proxy.client(), proxy.client());
    client
        .run("CLIENT SETNAME app")
        .assert_error("unknown command");
    waiter.start("BLPOP jobs 0");
    client.ok("RPUSH jobs a");
    assert_eq!(waiter.read().words(), "jobs a");
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn the_proxys_own_user_needs_to_write_nothing() {
    let backend = Server::start_with(Flavor::Redis70, &["--hz", "200"]);
    backend.client().ok(
        "ACL SETUSER mirror on >pw %R~* +@read +@connection +time +function|list \
         -@dangerous +info +client|tracking",
    );
    let mut proxy = Proxy::stopped(&format!("redis://mirror:pw@{}", backend.addr()), &[]);
    proxy.allow_warning("bypass");
    exercise(&backend, &mut proxy);
    assert_eq!(backend.client().ok("ACL LOG").words(), "");
}

#[test]
fn where_the_backend_lacks_a_command_only_the_proxys_user_may_control_it() {
    let backend = server_without(Flavor::Redis70, PRIVILEGED);
    backend.client().ok("ACL SETUSER app on >pw ~* +@all");
    let proxy = Proxy::start(&backend);
    let mut app = proxy.client();
    app.ok("AUTH app pw; MIRROR INFO");
    for line in ["MIRROR CONFIG SET appendonly no", "BGREWRITEAOF"] {
        assert!(app.run(line).is_error(), "{line}");
    }
    let setting = proxy.client().ok("MIRROR CONFIG GET appendonly");
    assert_eq!(setting.words(), "appendonly yes");
}
