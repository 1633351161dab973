//! A client that asks too much is told so, and harms nobody else.

use crate::proxy::{Proxy, pair};
use crate::support::load::repeat;
use crate::support::{Client, Flavor, Server, raise_descriptor_limit, wait_until};
use crate::twins::Twins;

const MB: usize = 1 << 20;

fn start(flags: &[&str]) -> (Server, Proxy) {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::start_with(&backend, flags);
    proxy.allow_warning("client");
    (backend, proxy)
}

#[track_caller]
fn assert_rejected(proxy: &Proxy, reason: &str) {
    let name = format!("rejected_clients_total{{reason=\"{reason}\"}}");
    proxy.wait_metric(&name, |count| count >= 1.0);
}

#[test]
fn an_oversized_request_gets_an_error_and_closes_only_its_sender() {
    let (backend, proxy) = start(&["--proto-max-bulk-len", "1mb"]);
    let mut other = proxy.client();
    for (request, cause) in [
        (
            "*2\r\n$3\r\nGET\r\n$1048577\r\n".to_string(),
            "invalid bulk length",
        ),
        ("*9999999999\r\n".into(), "invalid multibulk length"),
        ("x".repeat(70_000), "too big inline request"),
        (format!("*{}", "1".repeat(70_000)), "too big mbulk count"),
        (
            format!("*1\r\n${}", "1".repeat(70_000)),
            "too big bulk count",
        ),
    ] {
        let mut client = proxy.client();
        let _ = client.try_send_raw(format!("INCR before\r\n{request}").as_bytes());
        let replies = client.read_until_closed();
        assert_eq!(replies.len(), 2, "{cause}: {replies:?}");
        replies[1].assert_error(cause);
        other.ok("INCR n");
    }
    assert_eq!(other.call(&["SET", "k", &"v".repeat(MB)]), "OK");
    assert_rejected(&proxy, "protocol");
    proxy.assert_captured(&backend);
}

#[test]
fn a_request_over_the_backends_own_limit_closes_only_its_sender() {
    let backend = Server::start_with(Flavor::Redis70, &["--proto-max-bulk-len", "1mb"]);
    let mut proxy = Proxy::start(&backend);
    proxy.allow_warning("");
    let (mut client, mut other) = (proxy.client(), proxy.client());
    other.ok("INCR n");
    let reply = client.try_call(&["SET", "k", &"v".repeat(2 * MB)]);
    assert!(reply.map_or(true, |reply| reply.is_error()));
    assert_eq!(other.run("INCR n"), 2);
    proxy.wait_log_equals_backend(&backend);
}

#[test]
fn limits_are_tighter_before_login() {
    let mut twins = Twins::start_with(Flavor::Redis70, &["--requirepass", "secret"], &[]);
    twins.proxy.allow_warning("client");
    for request in ["*11\r\n", "*2\r\n$3\r\nGET\r\n$16385\r\n"] {
        let mut client = twins.proxy.client();
        client.send_raw(request.as_bytes());
        client.read().assert_error("unauthenticated");
        client.assert_closed();
    }
    let long = "v".repeat(20_000);
    twins.assert_alike(&[&format!(
        "AUTH secret; SET k {long}; RPUSH l 1 2 3 4 5 6 7 8 9 10"
    )]);
}

#[test]
fn a_large_first_request_is_fine_where_no_login_is_needed() {
    let (backend, proxy) = pair(Flavor::Redis70);
    assert_eq!(proxy.client().call(&["SET", "k", &"v".repeat(MB)]), "OK");
    assert_eq!(proxy.client().run("RPUSH l 1 2 3 4 5 6 7 8 9 10"), 10);
    proxy.assert_captured(&backend);
}

#[test]
fn the_query_buffer_limit_bounds_a_request_and_a_transaction() {
    let (backend, proxy) = start(&["--client-query-buffer-limit", "1mb"]);
    let argument = format!("$1000\r\n{}\r\n", "v".repeat(1000));
    let set = format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n{argument}");
    for request in [
        format!("*100000\r\n$5\r\nRPUSH\r\n{}", argument.repeat(4000)),
        format!("MULTI\r\n{}", set.repeat(4000)),
    ] {
        let mut client = proxy.client();
        let _ = client.try_send_raw(request.as_bytes());
        client.read_until_closed();
    }
    assert_rejected(&proxy, "query_buffer");
    // A pipeline of any length is no unfinished request.
    repeat(
        &mut proxy.client(),
        4000,
        &format!("SET k {}", "v".repeat(2000)),
    );
    proxy.assert_captured(&backend);
}

#[test]
fn a_declared_length_allocates_nothing() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let mut other = proxy.client();
    other.ok("SET warm up");
    let before = proxy.memory_bytes("VmSize");
    let requests = [
        "*2\r\n$3\r\nGET\r\n$536870912\r\nx",
        "*1000000000\r\n$3\r\nGET\r\n",
    ];
    let declare = |request: &&str| {
        let mut client = proxy.client();
        client.ok("PING");
        client.send_raw(request.as_bytes());
        client
    };
    let mut clients: Vec<_> = requests.repeat(20).iter().map(declare).collect();
    assert!(clients[38].is_silent());
    other.ok("SET still served");
    let grown = proxy.memory_bytes("VmSize").saturating_sub(before);
    assert!(grown < 400 * MB as u64, "grew by {grown} bytes");
}

#[test]
fn a_client_that_never_reads_is_closed_and_holds_up_nobody() {
    let (backend, proxy) = start(&["--client-output-buffer-limit", "4mb"]);
    let (mut deaf, mut other) = (proxy.client(), proxy.client());
    other.call(&["SET", "big", &"v".repeat(MB / 4)]);
    deaf.send_all(&[["GET", "big"]; 400]);
    for round in 1..=50 {
        assert_eq!(other.run("INCR n"), round);
    }
    assert_rejected(&proxy, "output_buffer");
    assert!(deaf.read_raw_until_closed().len() < 400);
    proxy.assert_captured(&backend);
}

#[test]
fn a_subscriber_that_never_reads_costs_bounded_memory() {
    let (_backend, proxy) = start(&["--client-output-buffer-limit", "4mb"]);
    let (mut deaf, mut publisher) = (proxy.client(), proxy.client());
    deaf.ok("SUBSCRIBE news");
    let message = "v".repeat(MB / 4);
    let dropped = (0..1000).any(|_| publisher.call(&["PUBLISH", "news", &message]) == 0);
    assert!(dropped, "250 MB were taken for a client that does not read");
    assert!(proxy.memory_bytes("VmHWM") < 100 * MB as u64);
}

#[test]
fn a_client_that_sends_a_byte_at_a_time_holds_up_nobody() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let (mut slow, mut other) = (proxy.client(), proxy.client());
    for byte in b"MULTI\r\n*3\r\n$3\r\nSET\r\n$4\r\nslow\r\n$1\r\nv\r\nEXEC\r\n" {
        slow.send_raw(&[*byte]);
        other.ok("INCR n");
    }
    assert_eq!(
        [(); 3].map(|()| slow.read().words()),
        ["OK", "QUEUED", "OK"]
    );
    proxy.assert_captured(&backend);
}

#[test]
fn a_deeply_nested_reply_harms_no_other_client() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("");
    let (mut client, mut other) = (proxy.client(), proxy.client());
    other.ok("INCR n");
    let nest =
        "redis.call('INCR', 'scripted') local t = {} for i = 1, ARGV[1] do t = {t} end return t";
    let shallow = client.call_raw(&["EVAL", nest, "0", "50"]);
    assert_eq!(shallow, format!("{}*0\r\n", "*1\r\n".repeat(50)).as_bytes());
    client.send_all(&[&["EVAL", nest, "0", "1500"][..], &["QUIT"]]);
    // Read as plain bytes: the tests' own parser recurses.
    let _ = std::io::copy(&mut client.socket(), &mut std::io::sink());
    assert_eq!(other.burst("INCR n; GET scripted").words(), "2 2");
    proxy.wait_log_equals_backend(&backend);
}

#[test]
fn a_256_mb_value_passes_both_ways_and_is_logged() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    let value = b"0123456789abcde\n".repeat(16 * MB);
    assert_eq!(client.call(&[&b"SET"[..], b"big", &value]), "OK");
    assert!(client.run("GET big").bytes() == value);
    assert!(proxy.load_log(&backend).client().run("GET big").bytes() == value);
    proxy.assert_no_readbacks();
}

#[test]
fn a_command_with_a_million_arguments_is_logged() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut args = vec!["RPUSH".to_string(), "list".into()];
    args.extend((0..1_000_000).map(|n| n.to_string()));
    assert_eq!(proxy.client().call(&args), 1_000_000);
    let digest = |server: &Server| server.client().ok("DEBUG DIGEST");
    assert_eq!(digest(&proxy.load_log(&backend)), digest(&backend));
    proxy.assert_no_readbacks();
}

#[test]
fn maxclients_turns_away_the_client_too_many() {
    let (_backend, proxy) = start(&["--maxclients", "3"]);
    let mut clients = Vec::from([(); 3].map(|()| proxy.client()));
    clients
        .iter_mut()
        .for_each(|client| drop(client.ok("PING")));
    let mut extra = proxy.client();
    extra.read().assert_error("max number of clients reached");
    extra.assert_closed();
    assert_rejected(&proxy, "maxclients");
    clients.pop();
    proxy.wait_metric("clients", |count| count == 2.0);
    proxy.client().ok("PING");
}

#[test]
fn ten_thousand_connections_are_held() {
    raise_descriptor_limit();
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut clients: Vec<Client> = Vec::new();
    for _ in 0..100 {
        let mut more: Vec<_> = (0..100).map(|_| proxy.client()).collect();
        more.iter_mut()
            .for_each(|client| client.send(&["INCR", "n"]));
        more.iter_mut()
            .for_each(|client| assert!(client.read().int() > 0));
        clients.extend(more);
    }
    assert_eq!(clients[0].run("GET n"), "10000");
    proxy.wait_metric("clients", |count| count == 10_000.0);
    proxy.assert_captured(&backend);
    drop(clients);
    wait_until("descriptors to be closed", || proxy.descriptors() < 100);
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.launcher = vec!["prlimit".into(), "--nofile=128:128".into()];
    proxy.allow_warning("");
    proxy.restart();
    let mut early = proxy.client();
    early.ok("INCR n");
    let mut crowd: Vec<_> = (0..200).map(|_| proxy.client()).collect();
    // CLIENT ID takes a second descriptor, for a backend connection.
    let is_served = |client: &mut Client| {
        let reply = client.try_call(&["CLIENT", "ID"]);
        reply.is_ok_and(|reply| !reply.is_error())
    };
    assert!(
        crowd
            .iter_mut()
            .map(is_served)
            .filter(|&served| served)
            .count()
            < 128
    );
    assert_eq!(early.run("INCR n"), 2);
    drop(crowd);
    wait_until("room for a new client", || is_served(&mut proxy.client()));
    assert_rejected(&proxy, "descriptors");
    proxy.rewrite();
    proxy.assert_log_equals_backend(&backend);
}
