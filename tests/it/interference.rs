//! What one client does, or fails to do, costs neither the other clients nor the log.

use crate::proxy::{Proxy, pair};
use crate::support::{Client, Flavor, Server, Value, wait_until};

fn logged_in(proxy: &Proxy, user: &str) -> Client {
    let mut client = proxy.client();
    client.ok(&format!("AUTH {user} pw"));
    client
}

#[test]
fn a_write_behind_a_large_unread_reply_is_logged_when_its_client_leaves() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("SETRANGE big 20000000 x; WATCH w");
    client.start("GET big");
    wait_until("the GET", || {
        backend
            .client()
            .ok("INFO commandstats")
            .text()
            .contains("cmdstat_get:")
    });
    client.start("SET k 1");
    client.socket().shutdown(std::net::Shutdown::Write).unwrap();
    wait_until("the SET", || backend.client().run("GET k") == "1");
    assert_eq!(proxy.client().run("INCR k"), 2);
    proxy.assert_captured(&backend);
}

#[test]
fn waiters_that_may_not_use_multi_do_not_hold_up_writers() {
    let (backend, proxy) = pair(Flavor::Redis70);
    backend
        .client()
        .ok("ACL SETUSER worker on >pw ~* +@all -@transaction");
    let mut workers = [(); 20].map(|()| logged_in(&proxy, "worker"));
    for (n, worker) in workers.iter_mut().enumerate() {
        assert_eq!(worker.run(&format!("BLPOP q{n} 0.01")), Value::Nil);
        worker.start(&format!("BLPOP q{n} 9100000000000000"));
    }
    proxy.wait_metric("blocked_clients", |count| count == 20.0);
    proxy.client().ok("RPUSH q3 job");
    assert_eq!(workers[3].read().words(), "q3 job");
    proxy.assert_captured(&backend);
    // The first waited in the backend once, before the proxy knew; and then came the one pop.
    let stats = backend.client().ok("INFO commandstats").text();
    let line = stats
        .lines()
        .find(|line| line.starts_with("cmdstat_blpop:"))
        .unwrap();
    assert!(
        line.contains("calls=41,") && line.ends_with("failed_calls=39"),
        "{line}"
    );
}

#[test]
fn a_push_that_bypasses_the_proxy_wakes_every_kind_of_waiter() {
    let backend = Server::start(Flavor::Redis70);
    let proxy = Proxy::start_with(
        &backend,
        &["--compare-keys-per-second", "0", "--watch-backend", "never"],
    );
    let (mut watcher, mut reader) = (proxy.client(), proxy.client());
    reader.ok("XGROUP CREATE x g $ MKSTREAM");
    reader.start("XREADGROUP GROUP g c BLOCK 0 STREAMS x >");
    watcher.ok("WATCH w");
    watcher.start("BLPOP q 0");
    proxy.wait_metric("blocked_clients", |count| count == 2.0);
    backend.client().ok("RPUSH q a b; XADD x 1-1 f v");
    assert_eq!(watcher.read().words(), "q a");
    assert_eq!(reader.read().words(), "x 1-1 f v");
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_later_call_in_a_transaction_does_not_hide_an_unknown_write() {
    let (backend, proxy) = pair(Flavor::Redis82);
    let mut client = proxy.client();
    let library = "#!lua name=l\nredis.register_function('f', function() redis.call('HSET', 'h', 'a', 1) end)";
    client.call(&["FUNCTION", "LOAD", library]);
    client.burst("MULTI; FCALL f 0; HSET h b 2; EXEC");
    client.ok("VADD v VALUES 1 1 a");
    client.burst("MULTI; VADD v VALUES 1 2 b; RENAME v w; EXEC");
    let copy = proxy.load_log(&backend);
    assert_eq!(copy.client().burst("HLEN h; VCARD w").words(), "2 2");
}

#[test]
fn a_renamed_flush_is_found() {
    let backend = Server::start_with(Flavor::Redis70, &["--rename-command", "FLUSHALL", "wipe"]);
    let proxy = Proxy::start_with(&backend, &["--compare-keys-per-second", "0"]);
    proxy.client().ok("SET a 1; wipe");
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_user_who_may_only_call_loaded_scripts_can() {
    let (backend, proxy) = pair(Flavor::Redis70);
    backend
        .client()
        .ok("ACL SETUSER app on >pw ~* +@all -script -eval");
    let sha = proxy
        .client()
        .ok("SCRIPT LOAD return(redis.call('INCR','n'))")
        .text();
    let mut app = logged_in(&proxy, "app");
    assert_eq!(app.run(&format!("EVALSHA {sha} 0")), 1);
    assert_eq!(
        app.ok(&format!("MULTI; EVALSHA {sha} 0; EXEC")).words(),
        "2"
    );
    proxy.assert_captured(&backend);
}

#[test]
fn wait_does_not_run_under_an_earlier_login() {
    let backend = Server::start_with(Flavor::Redis70, &["--requirepass", "pw"]);
    let proxy = Proxy::start(&backend);
    let mut client = logged_in(&proxy, "default");
    client.ok("SET a 1; RESET");
    client.run("WAIT 0 0").assert_error("NOAUTH");
}

#[test]
fn a_command_that_gets_no_reply_does_not_keep_its_client() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("MONITOR");
    client.start("MONITOR");
    drop(client);
    proxy.wait_metric("clients", |count| count == 0.0);
}
