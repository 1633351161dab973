//! Rights and limits that a backend ties to a connection, and the proxy's own controls.

use crate::proxy::{Proxy, pair};
use crate::support::load::repeat;
use crate::support::{Client, Flavor, Server, Value};
use crate::tool::{audit, column};
use crate::twins::Twins;

/// Not local to Redis 7.0. Later servers take all of 127.0.0.0/8 for local.
const STRANGER: &str = "127.0.0.2";
const GUARDED: &str = "DEBUG JMAP; DEBUG SET-ACTIVE-EXPIRE 1; MODULE LOAD nothing; MODULE UNLOAD x; \
    MODULE LIST; CONFIG SET dbfilename a.rdb; CONFIG SET hz 20 DIR .; CONFIG SET hz 10";

on_every_server!(renamed_commands_change_a_connection_as_they_do_direct);

fn guarded_twins(flavor: Flavor, setting: &str, more: &[&str]) -> Twins {
    let names = ["debug-command", "module-command", "protected-configs"];
    let flags = names.map(|name| format!("--enable-{name}"));
    let mut args = Vec::from_iter(flags.iter().flat_map(|flag| [flag.as_str(), setting]));
    args.extend(["--protected-mode", "no"].iter().chain(more));
    Twins::start_with(flavor, &args, &["--protected-mode", "no"])
}

fn from(source: &str, twins: &Twins) -> [Client; 2] {
    [twins.proxy.addr(), twins.direct.addr()].map(|addr| Client::connect_from(source, &addr))
}

#[test]
fn local_only_commands_are_judged_by_where_the_client_is() {
    for (flavor, setting) in [
        (Flavor::Redis70, "local"),
        (Flavor::Redis70, "yes"),
        (Flavor::Redis70, "no"),
        (Flavor::Redis82, "local"),
        (Flavor::Valkey9, "local"),
    ] {
        let twins = guarded_twins(flavor, setting, &[]);
        for source in [STRANGER, "127.0.0.1"] {
            let [mut through, mut direct] = from(source, &twins);
            for lines in ["MULTI; INCR n; DEBUG SET-ACTIVE-EXPIRE 1; EXEC", GUARDED] {
                let replies = direct.burst(lines);
                assert_eq!(
                    through.burst(lines),
                    replies,
                    "{flavor:?} {setting} {source}"
                );
            }
        }
    }
}

#[test]
fn a_new_name_or_a_nul_does_not_make_a_stranger_local() {
    let twins = guarded_twins(
        Flavor::Redis70,
        "local",
        &["--rename-command", "DEBUG", "dbg"],
    );
    let [mut through, mut direct] = from(STRANGER, &twins);
    assert_eq!(through.run("DBG JMAP"), direct.run("DBG JMAP"));
    through.run("DBG JMAP").assert_error("not allowed");
    through
        .run("CONFIG SET dbfilename\0x a.rdb")
        .assert_error("protected");
}

#[test]
fn where_the_settings_are_hidden_a_stranger_is_refused() {
    let twins = guarded_twins(
        Flavor::Redis70,
        "local",
        &["--rename-command", "CONFIG", ""],
    );
    let [mut through, _] = from(STRANGER, &twins);
    through
        .run("DEBUG JMAP")
        .assert_error("enable-debug-command");
    twins.proxy.client().ok("DEBUG SET-ACTIVE-EXPIRE 1");
}

#[test]
fn a_client_may_read_the_settings_that_the_proxy_may_not() {
    let backend = Server::start_with(Flavor::Redis70, &["--requirepass", "pw"]);
    backend
        .client()
        .ok("ACL SETUSER mirror on >pw ~* +@all -config");
    let mut proxy = Proxy::stopped(&format!("redis://mirror:pw@{}", backend.addr()), &[]);
    proxy.restart();
    Client::connect_from(STRANGER, &proxy.addr()).ok("AUTH pw; DEBUG SET-ACTIVE-EXPIRE 1");
}

fn renamed_commands_change_a_connection_as_they_do_direct(flavor: Flavor) {
    let names = [
        ("AUTH", "login"),
        ("MULTI", "begin"),
        ("EXEC", "commit"),
        ("CLIENT", "conn"),
    ];
    let args = Vec::from_iter(
        names
            .iter()
            .flat_map(|(old, new)| ["--rename-command", old, new]),
    );
    let [backend, direct] = [(); 2].map(|()| Server::start_with(flavor, &args));
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.allow_warning("CLIENT TRACKING");
    proxy.restart();
    let twins = Twins {
        proxy,
        backend,
        direct,
    };
    twins.assert_alike(&[
        "ACL SETUSER guest on >pw ~guest:* +@all",
        "LOGIN guest pw; SET secret 1; BEGIN; INCR guest:n; COMMIT",
        "LOGIN guest pw; CONN REPLY OFF; INCR guest:n; CONN REPLY ON; GET guest:n; AUTH a b",
    ]);
    let authors = column(&audit(&twins.proxy.dir(), ""), "/client/user");
    assert_eq!(authors, ["guest"; 4].join(" "));
    twins.proxy.assert_no_readbacks();
}

#[test]
fn a_renamed_login_that_cannot_be_looked_up_makes_the_user_uncertain() {
    let args = [
        "--rename-command",
        "AUTH",
        "login",
        "--rename-command",
        "COMMAND",
        "",
    ];
    let backend = Server::start_with(Flavor::Redis70, &args);
    backend
        .client()
        .ok("ACL SETUSER guest on >pw ~guest:* +@all");
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.allow_warning("COMMAND");
    proxy.restart();
    let (mut client, mut other) = (proxy.client(), proxy.client());
    other.ok("SET open 1");
    client.ok("LOGIN guest pw; SET guest:k 1");
    client.run("SET secret 1").assert_error("NOPERM");
    let entries = audit(&proxy.dir(), "");
    assert_eq!(column(&entries, "/client/user_uncertain"), "null true");
}

fn ten_megabytes_under_a_limit_of_two() -> (Server, Proxy, Vec<String>) {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    repeat(&mut client, 100, &format!("SET k# {}", "v".repeat(100_000)));
    client.ok("CONFIG SET maxmemory-clients 2mb");
    let keys = (0..100).map(|n| format!("k{n}"));
    (
        backend,
        proxy,
        ["MGET".into()].into_iter().chain(keys).collect(),
    )
}

#[test]
fn no_evict_protects_its_client_alone() {
    let (_backend, mut proxy, mget) = ten_megabytes_under_a_limit_of_two();
    proxy.allow_warning("the backend");
    let (mut client, mut bystander) = (proxy.client(), proxy.client());
    bystander.ok("INCR n");
    client.ok("CLIENT NO-EVICT ON");
    assert_eq!(bystander.run("INCR n"), 2);
    let connections = client.ok("CLIENT LIST").words();
    assert_eq!(connections.matches(" flags=e ").count(), 1);
    // For this reply the backend evicts every other connection, as it would direct clients.
    assert_eq!(client.call(&mget).items().len(), 100);
    client.ok("CONFIG SET maxmemory-clients 0");
    assert_eq!(client.run("INCR n"), 3);
}

#[test]
fn a_no_evict_client_stays_while_the_backend_turns_the_proxy_away() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("the backend");
    let [mut patient, mut hasty] = [(); 2].map(|()| proxy.client());
    patient.ok("CLIENT NO-EVICT ON");
    hasty.ok("CLIENT NO-EVICT ON");
    let mut direct = backend.client();
    direct.ok("CLIENT NO-EVICT ON; CONFIG SET port 0");
    for line in direct.ok("CLIENT LIST").words().lines() {
        if !line.contains(" flags=e ") {
            let id = line.split(['=', ' ']).nth(1).unwrap();
            direct.ok(&format!("CLIENT KILL ID {id}"));
        }
    }
    proxy.wait_stderr("cannot reach the backend");
    hasty.start("SET k late");
    hasty.assert_closed();
    direct.ok(&format!("CONFIG SET port {}", backend.port()));
    assert_eq!(patient.run("GET k"), Value::Nil);
}

#[test]
fn a_reply_that_is_too_large_costs_only_its_client() {
    let (backend, proxy, mget) = ten_megabytes_under_a_limit_of_two();
    backend.client().call(&[
        "CONFIG",
        "SET",
        "client-output-buffer-limit",
        "normal 2mb 0 0",
    ]);
    let [mut greedy, mut reader, mut idle] = [(); 3].map(|()| proxy.client());
    for client in [&mut greedy, &mut reader, &mut idle] {
        client.ok("INCR n");
    }
    // Both requests are on the lane when the backend gets to them.
    let mut direct = backend.client();
    direct.start("DEBUG SLEEP 0.3");
    assert!(direct.is_silent());
    greedy.send(&mget);
    reader.start("GET n; EXISTS n");
    greedy.assert_closed();
    assert_eq!([reader.read().int(), reader.read().int()], [3, 1]);
    assert_eq!(idle.run("INCR n"), 4);
}

#[test]
fn without_config_only_a_named_admin_may_change_settings() {
    let backend = Server::start_with(Flavor::Redis70, &["--rename-command", "CONFIG", ""]);
    backend
        .client()
        .ok("ACL SETUSER ops on >pw +@all; ACL SETUSER bare on >pw");
    let proxy = Proxy::start_with(&backend, &["--admin-user", "ops,bare"]);
    let erase = "MIRROR CONFIG SET history-max-size 0";
    let mut client = proxy.client();
    client.run(erase).assert_error("--admin-user");
    client.burst(&format!("AUTH ops wrong; {erase}"))[1].assert_error("--admin-user");
    let setting = client.ok("MIRROR CONFIG GET history-max-size");
    assert_ne!(setting[1], "0");
    client.ok(&format!("AUTH ops pw; {erase}; AUTH bare pw; {erase}"));
    client
        .run("MIRROR CONFIG SET admin-user default")
        .assert_error("unknown setting");
}

#[test]
fn a_named_admin_gains_nothing_that_the_backend_refuses() {
    let backend = Server::start(Flavor::Redis70);
    backend.client().ok("ACL SETUSER ops on >pw +@all -config");
    let proxy = Proxy::start_with(&backend, &["--admin-user", "ops"]);
    let replies = proxy
        .client()
        .burst("AUTH ops pw; MIRROR CONFIG SET appendonly no");
    replies[1].assert_error("NOPERM");
}

#[test]
fn a_web_request_closes_its_client_and_nothing_else() {
    let (backend, proxy) = pair(Flavor::Redis70);
    proxy.client().ok("SET k v");
    for request in ["GET /health HTTP/1.1", "POST / HTTP/1.1", "HEAD / HTTP/1.1"] {
        let mut client = proxy.client();
        client.send_raw(format!("{request}\r\nAccept: */*\r\nHost: a\r\n\r\nDEL k\r\n").as_bytes());
        assert!(client.read_until_closed().iter().all(Value::is_error));
    }
    assert!(!proxy.incremental_log().contains("sync open"));
    assert_eq!(proxy.client().run("GET k"), "v");
    proxy.assert_captured(&backend);
}

#[test]
fn what_the_proxy_asks_about_a_script_does_not_use_up_client_caching() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let script = "redis.call('INCR','n')return(redis.call('GET',KEYS[1]))";
    let sha = backend.client().ok(&format!("SCRIPT LOAD {script}")).text();
    let (mut cacher, mut writer) = (proxy.client().resp3(), proxy.client());
    cacher.ok("CLIENT TRACKING ON OPTIN");
    for call in [
        format!("EVALSHA {sha}"),
        format!("EVAL {script}--"),
        format!("EVALSHA {sha}"),
    ] {
        cacher.ok(&format!("CLIENT CACHING YES; {call} 1 k"));
        writer.ok("INCR k");
        assert_eq!(cacher.read().words(), "invalidate k");
    }
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_script_that_was_flushed_and_loaded_behind_the_proxy_runs() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let load = "SCRIPT LOAD return(redis.call('INCR','n'))";
    let mut client = proxy.client();
    let call = format!("EVALSHA {} 0", client.ok(load).text());
    for (lines, replies) in [
        (call.clone(), "1"),
        (format!("{call}; INCR n; {call}"), "2 3 4"),
        (format!("MULTI; {call}; EXEC"), "OK QUEUED 5"),
    ] {
        backend.client().ok(&format!("SCRIPT FLUSH; {load}"));
        assert_eq!(client.burst(&lines).words(), replies);
    }
    proxy.assert_captured(&backend);
}
