//! Whatever belongs to a connection behaves as it does direct, and stays with its client.

use crate::proxy::{Proxy, pair};
use crate::support::load::in_parallel;
use crate::support::{Flavor, Server, Value, info_field, wait_until};
use crate::twins::Twins;

on_every_server!(
    hello_select_and_reset_answer_as_they_do_direct,
    transactions_answer_as_they_do_direct,
    client_reply_silences_replies_but_not_the_log,
    a_cached_key_is_invalidated_for_the_client_that_read_it,
);

fn hello_select_and_reset_answer_as_they_do_direct(flavor: Flavor) {
    let twins = Twins::start(flavor);
    twins.assert_alike(&[
        "HELLO; HELLO 4; HELLO x; HELLO 3 NOTHING; GET none; HELLO 3; GET none; HELLO 2; GET none",
        "HELLO 3 AUTH default any SETNAME app; CLIENT GETNAME; ZADD z 1.5 a; ZSCORE z a",
        "HELLO 3 AUTH nobody wrong; GET none; AUTH pw; AUTH a b c; PING",
        "CLIENT SETINFO LIB-NAME test; CLIENT NOTHING; CLIENT; CLIENT SETNAME a b; PING",
        "SELECT 2; SET k two; SELECT 99; SELECT x; SELECT -1; SELECT; GET k; SELECT 0; GET k",
        "SELECT 2; HELLO 3; CLIENT SETNAME app; RESET; GET k; CLIENT GETNAME; SET k zero",
        "MULTI; SET k queued; RESET; EXEC; GET k; WATCH k; SET k own; RESET; MULTI; GET k; EXEC",
        "NOSUCHCOMMAND a b; GET; SET k; PING a b; ECHO; READONLY; ASKING; WAIT 0 0",
        "SET k 1; QUIT; SET k 2",
        "GET k; CONFIG GET maxmemory; SELECT 4; SET k 4; DEBUG DIGEST-VALUE k; COMMAND COUNT",
    ]);
    twins.proxy.assert_log_equals_backend(&twins.backend);
}

fn transactions_answer_as_they_do_direct(flavor: Flavor) {
    let twins = Twins::start(flavor);
    twins.assert_alike(&[
        "EXEC; DISCARD; MULTI; EXEC; MULTI; MULTI; SET a 1; EXEC; MULTI x; EXEC x",
        "MULTI; SET a 2; NOSUCHCOMMAND; SET b 2; EXEC; MGET a b",
        "MULTI; SET a 3; GET; EXEC; MULTI; SET a 4; DISCARD; GET a",
        "MULTI; SET a 5; EXEC now; EXEC; GET a; MULTI; SET a 6; DISCARD now; EXEC; GET a",
        "MULTI; WATCH a; INCR n; EXEC; MULTI; UNWATCH; INCR n; EXEC",
        "MULTI; SET a 0; SELECT 1; SET a 1; SELECT 99; INCR a; EXEC; INCR a; SELECT 0; GET a",
        "MULTI; SELECT 3; DISCARD; INCR n; MULTI; SELECT 3; GET; EXEC; INCR n",
        "WATCH a; SET a own; MULTI; SET a lost; EXEC; MULTI; SET a won; EXEC; GET a",
        "WATCH a; UNWATCH; SET a x; MULTI; SET a y; EXEC; WATCH; WATCH a; MULTI; DISCARD",
        "SELECT 6; WATCH a; SELECT 0; SET a other; MULTI; INCR n; EXEC",
        "MULTI; BLPOP none 0; BRPOPLPUSH none to 0; XREAD BLOCK 0 STREAMS none $; WAIT 0 0; EXEC",
        "MULTI; CLIENT SETNAME inside; PING; PUBLISH c m; INCR n; EXEC; CLIENT GETNAME",
        "MULTI; INCR n; HELLO 3; GET none; EXEC; GET none",
        "HELLO 3; WATCH a; SET a z; MULTI; INCR n; EXEC; MULTI; ZADD z 1 a; ZPOPMIN z; EXEC",
        "MULTI; SET abandoned 1",
        "GET abandoned",
    ]);
    twins.proxy.assert_captured(&twins.backend);
}

fn client_reply_silences_replies_but_not_the_log(flavor: Flavor) {
    let twins = Twins::start(flavor);
    twins.assert_alike(&[
        "CLIENT REPLY OFF; INCR n; LPUSH n x; SADD s a; SPOP s; SELECT 1; INCR n; CLIENT REPLY ON",
        "CLIENT REPLY SKIP; INCR n; INCR n; CLIENT REPLY SKIP; CLIENT SETNAME a; CLIENT GETNAME",
        "CLIENT REPLY SKIP; CLIENT REPLY SKIP; PING a; PING b; CLIENT REPLY MAYBE; CLIENT REPLY",
        "CLIENT REPLY OFF; MULTI; INCR n; EXEC; CLIENT REPLY SKIP; GET n; CLIENT REPLY ON; GET n",
    ]);
    twins.proxy.assert_captured(&twins.backend);
}

fn a_cached_key_is_invalidated_for_the_client_that_read_it(flavor: Flavor) {
    let (backend, proxy) = pair(flavor);
    let [mut cacher, mut bystander, mut writer] = [(); 3].map(|()| proxy.client().resp3());
    cacher.ok("CLIENT TRACKING ON NOLOOP; GET k; GET own; SET own 1");
    bystander.ok("GET k");
    writer.ok("SET k 1");
    assert_eq!(cacher.read().words(), "invalidate k");
    assert_eq!(bystander.run("GET k"), "1");

    cacher.ok("CLIENT TRACKING OFF; CLIENT TRACKING ON OPTIN; GET a; CLIENT CACHING YES; GET b");
    writer.ok("SET a 1; SET b 1");
    assert_eq!(cacher.read().words(), "invalidate b");

    let (mut listener, mut reader) = (proxy.client(), proxy.client());
    let id = listener.ok("CLIENT ID").int();
    listener.ok("SUBSCRIBE __redis__:invalidate");
    reader.ok(&format!("CLIENT TRACKING ON REDIRECT {id}; GET k"));
    writer.ok("SET k 2");
    assert_eq!(listener.read().words(), "message __redis__:invalidate k");
    proxy.assert_captured(&backend);
}

#[test]
fn inline_and_malformed_requests_answer_as_they_do_direct() {
    let mut twins = Twins::start(Flavor::Redis70);
    twins.proxy.allow_warning("protocol");
    for bytes in [
        "PING\r\nset k \"a b\\x00\\n\"\nGET k\r\n\r\n  \r\nSET j 'it\\'s'\r\nGET j\r\n",
        "*0\r\n*-1\r\n*1\r\n$4\r\nPING\r\n*1\r\n$0\r\n\r\n",
        "INCR n\r\nSET k \"open\r\nINCR n\r\n",
        "INCR n\r\n*x\r\n",
        "*1\r\n$x\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n:1\r\n",
        "*2\r\n$3\r\nGET\r\n$536870913\r\n",
        "*2147483648\r\n",
    ] {
        twins.assert_bytes_alike(&[bytes]);
        twins.assert_bytes_alike(&Vec::from_iter(bytes.as_bytes().chunks(1)));
    }
    twins.proxy.assert_captured(&twins.backend);
}

#[test]
fn a_command_that_makes_the_backend_hang_up_costs_only_its_sender() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut other = proxy.client();
    for request in ["POST / HTTP/1.1\r\n", "Host: localhost\r\n"] {
        other.ok("INCR n");
        let mut client = proxy.client();
        client.send_raw(format!("{request}SET smuggled 1\r\n").as_bytes());
        client.assert_closed();
    }
    assert_eq!(other.burst("INCR n; EXISTS smuggled").words(), "3 0");
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn writes_of_a_client_that_leaves_at_once_are_run_and_logged() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.start("INCR n; INCR n; INCR n");
    client.socket().shutdown(std::net::Shutdown::Write).unwrap();
    client.read_until_closed();
    let mut other = proxy.client();
    wait_until("the writes", || other.run("GET n") == "3");
    other.ok("SET later 1");
    proxy.assert_captured(&backend);
}

#[test]
fn no_state_leaks_between_clients() {
    let (backend, proxy) = pair(Flavor::Redis70);
    in_parallel(8, |number| {
        for round in 0..20 {
            let (mut client, name) = (proxy.client(), format!("c{number}.{round}"));
            let fresh = client.burst("CLIENT GETNAME; GET home; EXEC");
            assert_eq!(fresh.words(), "nil nil -ERR EXEC without MULTI");
            let (db, protocol) = (1 + number % 3, 2 + number % 2);
            client.ok(&format!(
                "HELLO {protocol} SETNAME {name}; SELECT {db}; SET home {db}"
            ));
            assert_eq!(client.run("GET home").int(), db as i64);
            assert_eq!(client.run("CLIENT GETNAME"), name.as_str());
            let nil = client.call_raw(&["GET", "none"]);
            assert_eq!(nil, [&b"$-1\r\n"[..], b"_\r\n"][number % 2]);
            client.ok("WATCH home; MULTI; SET never 1");
        }
    });
    assert_eq!(backend.client().ok("SELECT 1; KEYS *").words(), "home");
    proxy.assert_captured(&backend);
}

#[test]
fn watch_makes_racing_increments_safe() {
    let (backend, proxy) = pair(Flavor::Redis70);
    proxy.client().ok("SET n 0");
    in_parallel(4, |_| {
        let (mut client, mut done) = (proxy.client(), 0);
        while done < 50 {
            let next = client.ok("WATCH n; GET n").int() + 1;
            let replies = client.burst(&format!("MULTI; SET n {next}; EXEC"));
            done += i32::from(replies[2] != Value::Nil);
        }
    });
    assert_eq!(proxy.client().run("GET n"), "200");
    proxy.assert_captured(&backend);
}

#[test]
fn client_id_info_and_kill_refer_to_the_client_itself() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let (mut victim, mut admin) = (proxy.client(), proxy.client());
    let id = victim
        .ok("CLIENT SETNAME victim; SELECT 3; SET k v; CLIENT ID")
        .int();
    assert_ne!(admin.ok("CLIENT ID"), id);
    let info = victim.ok("CLIENT INFO").text();
    for part in [&format!("id={id} "), " name=victim ", " db=3 "] {
        assert!(info.contains(part), "{info}");
    }
    assert!(admin.ok("CLIENT LIST").text().contains(" name=victim "));
    assert_eq!(admin.run(&format!("CLIENT KILL ID {id}")), 1);
    victim.assert_closed();
    admin.ok("SET after 1");
    proxy.assert_captured(&backend);
}

#[test]
fn info_is_the_backends_own() {
    let (backend, proxy) = pair(Flavor::Valkey9);
    let run_id = backend.client().info("run_id");
    for mut client in [proxy.client(), proxy.client().resp3()] {
        let info = client.ok("INFO server").text();
        assert_eq!(info_field(&info, "run_id"), Some(run_id.as_str()));
    }
}

#[test]
fn monitor_streams_what_the_backend_runs() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let (mut monitor, mut client) = (proxy.client(), proxy.client());
    monitor.ok("MONITOR");
    client.ok("SET first 1; SET second 2");
    for key in ["first", "second"] {
        let line = format!("\"SET\" \"{key}\"");
        wait_until(&line, || monitor.read().text().contains(&line));
    }
    monitor.start("QUIT");
    assert!(monitor.read_until_closed().iter().any(|line| *line == "OK"));
    proxy.assert_captured(&backend);
}

#[test]
fn the_backends_idle_timeout_spares_a_busy_client_and_closes_an_idle_one() {
    let backend = Server::start_with(Flavor::Redis70, &["--timeout", "2"]);
    let proxy = Proxy::start(&backend);
    let [mut busy, mut blocked] = [(); 2].map(|()| proxy.client());
    let id = busy.ok("CLIENT SETNAME busy; CLIENT ID");
    blocked.ok("CLIENT SETNAME blocked");
    blocked.start("BLPOP queue 0");
    // Two of these in turn, so that the timeout has certainly passed for the others.
    for _ in 0..2 {
        let mut idle = proxy.client();
        idle.ok("CLIENT SETNAME idle");
        std::thread::scope(|scope| {
            let closed = scope.spawn(|| idle.assert_closed());
            wait_until("the timeout", || {
                busy.ok("INCR n") != 0 && closed.is_finished()
            });
        });
    }
    assert_eq!(busy.ok("RPUSH queue job; CLIENT ID"), id);
    assert_eq!(blocked.read().words(), "queue job");
    proxy.assert_captured(&backend);
}
