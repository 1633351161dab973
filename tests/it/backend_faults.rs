//! A backend that drops connections, restarts, or refuses writes.

use crate::proxy::{Proxy, pair};
use crate::support::load::{in_parallel, repeat};
use crate::support::{Client, Flavor, Relay, Server, Value, wait_for, wait_until};

/// A proxy that may complain about its backend, and has no background comparison to help it.
fn tolerant_proxy(backend: &str) -> Proxy {
    let mut proxy = Proxy::stopped(backend, &["--compare-keys-per-second", "0"]);
    proxy.allow_warning("backend");
    proxy.restart();
    proxy
}

/// A client, once the proxy serves again.
pub fn reconnect(proxy: &Proxy) -> Client {
    wait_for("the proxy to serve again", || {
        let mut client = proxy.client();
        let reply = client.try_call(&["DBSIZE"]).ok()?;
        (!reply.is_error()).then_some(client)
    })
}

#[test]
fn a_write_whose_reply_is_lost_is_sent_once_and_read_back() {
    let backend = Server::start(Flavor::Redis70);
    let relay = Relay::start(&backend);
    let proxy = tolerant_proxy(&relay.addr());
    let script = "return(redis.call('INCR',ARGV[1]))";
    proxy.client().ok(&format!("EVAL {script} 0 other"));
    for (key, lines) in [
        ("plain", "INCR plain"),
        ("queued", "MULTI; INCR queued; EXEC"),
        ("scripted", &format!("EVAL {script} 0 scripted")),
    ] {
        let mut client = reconnect(&proxy);
        relay.lose_reply_to(key);
        client.start(lines);
        let replies = client.read_until_closed();
        assert!(
            replies
                .iter()
                .all(|reply| *reply == "OK" || *reply == "QUEUED")
        );
        assert_eq!(backend.client().call(&["GET", key]), "1", "{key}");
        proxy.wait_log_equals_backend(&backend);
    }
    assert!(proxy.metric("readbacks_total{reason=\"lost\"}") >= 2.0);
}

#[test]
fn connections_cut_under_load_repeat_no_write_and_lose_no_acknowledged_one() {
    let backend = Server::start(Flavor::Redis70);
    let relay = Relay::start(&backend);
    let proxy = tolerant_proxy(&relay.addr());
    let acknowledged = in_parallel(4, |number| {
        let (mut client, mut acknowledged) = (reconnect(&proxy), Vec::new());
        for round in 0..300 {
            if number == 0 && round % 40 == 20 {
                relay.cut();
            }
            let item = format!("{number}.{round}");
            match client.try_call(&["RPUSH", "list", &item]) {
                Ok(Value::Int(_)) => acknowledged.push(item),
                _ => client = reconnect(&proxy),
            }
        }
        acknowledged
    });
    let stored = backend.client().run("LRANGE list 0 -1").sorted();
    let stored: Vec<_> = stored.items().iter().map(Value::text).collect();
    assert!(stored.windows(2).all(|pair| pair[0] != pair[1]));
    assert!(
        acknowledged
            .concat()
            .iter()
            .all(|item| stored.contains(item))
    );
    proxy.wait_log_equals_backend(&backend);
    assert!(proxy.metric("backend_disconnects_total") >= 1.0);
}

#[test]
fn idle_subscribers_and_waiters_are_served_and_then_closed_with_the_backend() {
    let mut backend = Server::start_with(Flavor::Redis70, &["--timeout", "1"]);
    let proxy = tolerant_proxy(&backend.addr());
    let (mut subscriber, mut waiter) = (proxy.client(), proxy.client());
    subscriber.ok("SUBSCRIBE news");
    waiter.start("BLPOP queue 0; BLPOP queue 0");
    // Outlasts the backend's idle timeout.
    backend.client().assert_closed();
    proxy
        .client()
        .ok("PUBLISH news hello; RPUSH queue job; SET k v; SAVE");
    assert_eq!(subscriber.read().words(), "message news hello");
    assert_eq!(waiter.read().words(), "queue job");

    backend.restart();
    subscriber.assert_closed();
    waiter.assert_closed();
    assert_eq!(reconnect(&proxy).run("GET k"), "v");
}

#[test]
fn while_the_backend_is_down_clients_are_closed_and_the_proxy_is_not_ready() {
    let mut backend = Server::start(Flavor::Redis70);
    let mut proxy = tolerant_proxy(&backend.addr());
    let mut idle = proxy.client();
    idle.ok("SET k v; SAVE");
    backend.kill();
    idle.assert_closed();
    proxy.wait_metric("backend_up", |value| value == 0.0);
    let reply = proxy.client().try_call(&["SET", "k", "lost"]);
    assert!(reply.is_err() || reply.is_ok_and(|reply| reply.is_error()));
    assert_eq!(proxy.http("/healthz").0, 200);
    wait_until("/readyz to fail", || proxy.http("/readyz").0 == 503);

    backend.restart();
    proxy.wait_ready();
    assert_eq!(reconnect(&proxy).run("GET k"), "v");
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_backend_that_restarts_from_an_older_snapshot_is_followed() {
    let mut backend = Server::start(Flavor::Redis70);
    let proxy = tolerant_proxy(&backend.addr());
    let script = "return(redis.call('INCR','n'))";
    let mut client = proxy.client();
    client.ok("MSET n 1 deleted 1; SAVE; DEL deleted; SET unsaved 1");
    let sha = client
        .ok(&format!("EVAL {script} 0; SCRIPT LOAD {script}"))
        .text();
    backend.restart();
    client.assert_closed();
    let mut client = reconnect(&proxy);
    client
        .call(&["EVALSHA", &sha, "0"])
        .assert_error("NOSCRIPT");
    assert_eq!(client.call(&["EVAL", script, "0"]), 2);
    proxy.wait_log_equals_backend(&backend);
}

#[test]
fn a_loading_backend_says_so_itself_and_is_not_taken_for_empty() {
    let mut backend = Server::start(Flavor::Redis70);
    let proxy = tolerant_proxy(&backend.addr());
    let mut client = proxy.client();
    repeat(&mut client, 3000, "SET key:# a-value-of-some-length-#");
    client.ok("SAVE");
    let slowly = "--key-load-delay 20000 --loading-process-events-interval-bytes 1024";
    backend.args.extend(slowly.split(' ').map(String::from));
    backend.spawn();
    wait_until("LOADING through the proxy", || {
        let reply = proxy.client().try_call(&["SET", "early", "1"]);
        reply.is_ok_and(|reply| reply.words().starts_with("-LOADING"))
    });
    // Lets it finish at full speed.
    backend.args.clear();
    backend.restart();
    assert_eq!(reconnect(&proxy).run("DBSIZE"), 3000);
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&backend);
    assert_eq!(proxy.metric("backend_emptied_total"), 0.0);
    assert_eq!(proxy.metric("repairs_total"), 0.0);
}

#[test]
fn a_backend_kept_busy_by_another_client_answers_busy() {
    let backend = Server::start_with(Flavor::Redis70, &["--busy-reply-threshold", "50"]);
    let proxy = tolerant_proxy(&backend.addr());
    let (mut client, mut runner) = (proxy.client(), backend.client());
    client.ok("SET n 1");
    runner.send(&["EVAL", "while true do end", "0"]);
    wait_until("BUSY", || client.run("GET n").is_error());
    for reply in client.burst("INCR n; BLPOP queue 0; SELECT 1").items() {
        reply.assert_error("BUSY");
    }
    client.ok("SCRIPT KILL");
    runner.read().assert_error("killed");
    assert_eq!(client.run("INCR n"), 2);
    proxy.assert_captured(&backend);
}

#[test]
fn writes_refused_for_lack_of_memory_are_not_logged() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("MSET a 1 b 1; RPUSH queue job; CONFIG SET maxmemory 1");
    client.run("SET c 1").assert_error("OOM");
    client
        .run("EVAL redis.call('SET','c',1) 0")
        .assert_error("OOM");
    client.burst("MULTI; SET c 1; EXEC")[2].assert_error("EXECABORT");
    assert_eq!(
        client.burst("DEL a; GET b; BLPOP queue 0").words(),
        "1 1 queue job"
    );
    client.ok("CONFIG SET maxmemory 0; SET d 1");
    proxy.assert_captured(&backend);
}

#[test]
fn the_log_follows_a_backend_that_becomes_a_replica_and_a_master_again() {
    let master = Server::start_with(Flavor::Redis70, &["--repl-diskless-sync-delay", "0"]);
    master.client().ok("SET theirs 1; SET shared theirs");
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::start(&backend);
    proxy.allow_warning("");
    let (mut client, mut waiter) = (proxy.client(), proxy.client());
    client.ok("SET ours 1; SET shared ours");
    waiter.start("BLPOP queue 0");
    proxy.wait_metric("blocked_clients", |count| count == 1.0);

    let mut direct = backend.client();
    direct.ok(&format!("REPLICAOF 127.0.0.1 {}", master.port()));
    wait_until("the sync", || direct.info("master_link_status") == "up");
    assert!(waiter.try_read().map_or(true, |reply| reply.is_error()));
    reconnect(&proxy).run("SET k v").assert_error("READONLY");
    master.client().ok("SET replicated 1; WAIT 1 0");
    proxy.wait_log_equals_backend(&backend);

    master.client().ok("SET last 1; WAIT 1 0");
    direct.ok("REPLICAOF NO ONE");
    assert_eq!(reconnect(&proxy).run("INCR last"), 2);
    proxy.wait_log_equals_backend(&backend);
}
