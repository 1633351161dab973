//! Passwords, ACL users and protected mode.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::proxy::{Proxy, files_under, pair};
use crate::support::{Client, Flavor, Port, Server, Value};
use crate::twins::Twins;

const WITH_PASSWORD: [&str; 2] = ["--requirepass", "s3cret-main"];

/// A loopback address that, as in Redis, does not count as local.
const STRANGER: &str = "127.0.0.2";

on_every_server!(
    logins_and_permissions_answer_as_they_do_direct,
    a_failed_login_inside_a_pipeline_is_answered,
);

fn logins_and_permissions_answer_as_they_do_direct(flavor: Flavor) {
    let twins = Twins::start_with(flavor, &WITH_PASSWORD, &[]);
    twins.assert_alike(&[
        "AUTH s3cret-main; SET k v; ACL SETUSER app on >pw ~app:* +@all -@dangerous -lpop",
        "AUTH s3cret-main; ACL SETUSER narrow on >pw ~* +set +get +blpop +rpush +xadd +eval",
        "PING; GET k; SET k w; SELECT 1; MULTI; EXEC; BLPOP q 0; EVAL return(1) 0; HELLO 3",
        "SUBSCRIBE c; CLIENT REPLY OFF; INFO; NOSUCHCOMMAND; RESET; GET k",
        "AUTH app pw; ACL WHOAMI; INCR app:n; SET k w; FLUSHALL; AUTH s3cret-main; INCR n",
        "AUTH app pw; MULTI; INCR app:n; INCR n; EXEC; BLPOP q 0; RPUSH app:q a; BLPOP app:q 0",
        "AUTH app pw; EVAL redis.call('INCR','app:n')redis.call('INCR','n') 0",
        "AUTH narrow pw; SELECT 1; SET k narrow; MULTI; RPUSH q a; BLPOP q 0; BLPOP q 0.01",
        "AUTH narrow pw; XADD x MAXLEN ~ 1 5-1 f v; EVAL return(redis.call('SET','e',1)) 0",
        "AUTH s3cret-main; SELECT 2; AUTH narrow pw; SET k in-two; GET k",
        "AUTH s3cret-main; MULTI; AUTH app pw; EXEC; INCR n; INCR app:n",
    ]);
    twins.assert_alike_in_step(&[
        "AUTH wrong; GET k; AUTH app wrong; GET k; HELLO 3 AUTH app wrong; GET k",
        "AUTH s3cret-main; GET k; AUTH wrong; GET k; RESET; GET k",
        "AUTH s3cret-main; AUTH app wrong; INCR n; HELLO 3 AUTH app pw; INCR n; GET app:none",
    ]);
    twins.proxy.assert_log_equals_backend(&twins.backend);
}

/// Redis 8.2 gives no reply to a failed login while it has others to send. A proxy that counts
/// replies must not lose its place.
fn a_failed_login_inside_a_pipeline_is_answered(flavor: Flavor) {
    let backend = Server::start_with(flavor, &WITH_PASSWORD);
    let proxy = Proxy::start(&backend);
    for round in 1..=20 {
        let mut client = proxy.client();
        let replies = client.burst("GET k; AUTH app wrong; GET k; HELLO 2 AUTH app wrong; GET k");
        for (reply, code) in replies
            .items()
            .iter()
            .zip(["NOAUTH", "WRONGPASS"].repeat(3))
        {
            reply.assert_error(code);
        }
        let replies = client.burst(
            "AUTH s3cret-main; CLIENT ID; AUTH wrong; CLIENT ID; HELLO 2 AUTH app wrong; INCR n",
        );
        replies[2].assert_error("WRONGPASS");
        replies[4].assert_error("WRONGPASS");
        assert_eq!(replies[5], round);
    }
    proxy.assert_captured(&backend);
}

#[test]
fn a_new_client_never_rides_on_an_earlier_login() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("");
    let mut direct = backend.client();
    let mut early = proxy.client();
    early.ok("INCR n");

    direct.ok("CONFIG SET requirepass first");
    proxy.client().run("INCR n").assert_error("NOAUTH");
    let mut second = proxy.client();
    second.ok("AUTH first; INCR n");

    direct.ok("CONFIG SET requirepass second");
    let replies = proxy.client().burst("AUTH first; INCR n");
    replies[0].assert_error("WRONGPASS");
    replies[1].assert_error("NOAUTH");
    // As on a direct connection, those who are in stay in.
    assert_eq!(early.run("INCR n"), 3);
    assert_eq!(second.run("INCR n"), 4);
    // But the proxy has no password with which to open another connection for the early one.
    early.run("SELECT 1").assert_error("NOAUTH");
    direct.call(&["CONFIG", "SET", "requirepass", ""]);
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_change_to_a_user_reaches_its_clients_at_once() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let (mut direct, mut app, mut other) = (backend.client(), proxy.client(), proxy.client());
    direct.ok("ACL SETUSER app on >pw ~* +@all");
    app.ok("AUTH app pw; SET k 1");
    other.ok("SET other 1");
    direct.ok("ACL SETUSER app -set");
    app.run("SET k 2").assert_error("NOPERM");
    direct.ok("ACL SETUSER app off");
    proxy.client().run("AUTH app pw").assert_error("WRONGPASS");
    direct.ok("ACL DELUSER app");
    app.assert_closed();
    other.ok("SET other 2");
    proxy.assert_captured(&backend);
}

#[test]
fn the_proxys_login_comes_from_a_url_a_variable_or_a_file_and_serves_no_client() {
    let backend = Server::start_with(Flavor::Redis70, &WITH_PASSWORD);
    backend
        .client()
        .ok("SET old 1; ACL SETUSER mirror on >p@ss/word ~* +@all");
    let addr = backend.addr();
    let by_url = Proxy::stopped(&format!("redis://mirror:p%40ss%2Fword@{addr}"), &[]);
    let mut by_variable = Proxy::stopped(&addr, &[]);
    by_variable.env = vec![("AOFMIRROR_BACKEND_PASSWORD".into(), "s3cret-main".into())];
    let mut by_file = Proxy::stopped(&format!("redis://mirror@{addr}"), &[]);
    let file = by_file.path("password");
    fs::write(&file, "p@ss/word\n").unwrap();
    by_file.flags = vec![
        "--backend-password-file".into(),
        file.to_str().unwrap().into(),
    ];
    for mut proxy in [by_url, by_variable, by_file] {
        proxy.restart();
        proxy.client().run("GET old").assert_error("NOAUTH");
        proxy.assert_log_equals_backend(&backend);
    }
}

#[test]
fn a_wrong_backend_password_is_reported_but_not_printed() {
    let backend = Server::start_with(Flavor::Redis70, &WITH_PASSWORD);
    let mut proxy = Proxy::stopped(&format!("redis://:s3cret-wrong@{}", backend.addr()), &[]);
    proxy.allow_warning("");
    proxy.spawn();
    proxy.wait_stderr("WRONGPASS");
    assert!(!proxy.stderr().contains("s3cret"));
    proxy.kill();
}

#[test]
fn no_password_reaches_a_file_a_log_line_or_the_http_port() {
    let backend = Server::start_with(Flavor::Redis70, &WITH_PASSWORD);
    let target = Server::start_with(Flavor::Redis70, &["--requirepass", "s3cret-target"]);
    let proxy = Proxy::start_with(&backend, &["--loglevel", "debug"]);
    let mut client = proxy.client();
    client
        .burst("AUTH s3cret-wrong; AUTH s3cret-main; SET a 1; ACL SETUSER t on >s3cret-t ~* +@all");
    client.ok("HELLO 3 AUTH t s3cret-t; SET b 1; CONFIG SET masterauth s3cret-master");
    client.ok("MULTI; AUTH s3cret-main; SET c 1; EXEC");
    let migrate = format!("MIGRATE 127.0.0.1 {}", target.port());
    client.ok(&format!("{migrate} a 0 60000 AUTH s3cret-target"));
    client.ok(&format!("{migrate} b 0 60000 AUTH2 default s3cret-target"));
    proxy.assert_log_equals_backend(&backend);
    client.ok("BGREWRITEAOF");
    proxy.wait_metric("rewrites_total", |count| count == 1.0);

    let mut texts = vec![
        proxy.stderr(),
        proxy.http("/metrics").1,
        proxy.http("/status").1,
    ];
    texts.push(client.burst("MIRROR INFO; MIRROR CONFIG GET *").words());
    let files = files_under(&proxy.dir()).into_iter().flat_map(fs::read);
    texts.extend(files.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()));
    for text in texts {
        assert!(!text.contains("s3cret"), "{text}");
    }
}

#[test]
fn data_files_are_private_to_their_owner() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    proxy.client().ok("SET k v; EVAL redis.call('INCR','n') 0");
    proxy.rewrite();
    let files = files_under(&proxy.dir());
    assert!(files.len() >= 4, "{files:?}");
    for path in files.iter().flat_map(|file| file.ancestors().take(2)) {
        let mode = fs::metadata(path).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path:?} has mode {mode:o}");
    }
}

#[track_caller]
fn assert_denied(proxy: &Proxy, lines: &str) {
    let mut stranger = Client::connect_from(STRANGER, &proxy.addr());
    stranger.start(lines);
    let replies = stranger.read_until_closed();
    assert_eq!(replies.len(), 1, "{lines}: {replies:?}");
    replies[0].assert_error("DENIED");
}

#[test]
fn protected_mode_keeps_other_hosts_from_a_backend_without_a_password() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("protected");
    proxy.client().ok("SET local 1");
    for lines in [
        "SET k v",
        "AUTH default anything; SET k v",
        "HELLO 3 AUTH default anything; SET k v",
        "MIRROR CONFIG SET protected-mode no",
        "MULTI; SET k v; EXEC",
        "SUBSCRIBE news",
    ] {
        assert_denied(&proxy, lines);
    }
    assert_eq!(backend.client().run("GET k"), Value::Nil);
    assert_eq!(
        proxy.metric("rejected_clients_total{reason=\"protected_mode\"}"),
        6.0
    );

    proxy.client().ok("MIRROR CONFIG SET protected-mode no");
    Client::connect_from(STRANGER, &proxy.addr()).ok("SET k v");
}

#[test]
fn protected_mode_admits_other_hosts_only_while_the_backend_has_a_password() {
    let backend = Server::start_with(Flavor::Redis70, &WITH_PASSWORD);
    let mut proxy = Proxy::start(&backend);
    proxy.allow_warning("protected");
    let mut stranger = Client::connect_from(STRANGER, &proxy.addr());
    stranger.run("SET k v").assert_error("NOAUTH");
    stranger.ok("AUTH s3cret-main; SET k v");
    backend.client().call(&["CONFIG", "SET", "requirepass", ""]);
    assert_denied(&proxy, "SET k w");
}

#[test]
fn ipv6_loopback_and_unix_sockets_count_as_local() {
    let backend = Server::start(Flavor::Redis70);
    let (port, mut proxy) = (Port::reserve(), Proxy::stopped(&backend.addr(), &[]));
    let (ipv6, socket) = (format!("[::1]:{}", port.number()), proxy.path("socket"));
    proxy.flags = vec![
        "--listen".into(),
        format!("{ipv6},unix://{}", socket.display()),
    ];
    proxy.restart();
    assert_eq!(Client::connect(&ipv6).run("INCR n"), 1);
    assert_eq!(Client::connect_unix(&socket).run("INCR n"), 2);
}

#[test]
fn a_reply_that_never_ends_does_not_hold_up_other_writers() {
    let (backend, mut proxy) = pair(Flavor::Redis82);
    proxy.allow_warning("cannot be paired");
    backend.client().ok("ACL SETUSER app on >pw ~* +@all");
    let mut client = proxy.client();
    client.ok("MULTI; INCR n; AUTH app wrong");
    // This server leaves the failed login out of the results that it has announced.
    client.start("EXEC");
    crate::support::wait_until("the EXEC", || backend.client().run("GET n") == "1");
    assert_eq!(proxy.client().run("INCR n"), 2);
    client.assert_closed();
    proxy.assert_log_equals_backend(&backend);
}
