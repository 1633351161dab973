//! The proxy's own reads, and those of `verify`, cost the backend no key and no connection.

use crate::proxy::Proxy;
use crate::support::load::repeat;
use crate::support::{Client, Flavor, Server};
use crate::tool::run;

on_every_server!(
    a_nearly_full_cache_loses_no_key,
    limits_on_clients_close_no_connection,
    the_least_acl_gets_one_refusal_for_each_optional_command,
);

/// What the documentation of the first release asked for, less what older servers lack.
const LEAST_ACL: &str = "ACL SETUSER mirror on >pw ~* +info +time +select +scan +command \
    +client|setname +client|tracking +type +exists +pttl +dump +get +lrange +smembers +zrange \
    +hgetall +xinfo|stream +strlen +llen +scard +zcard +hlen +xlen";

/// One command at a time, so that filling takes no more memory than the data.
pub fn fill(client: &mut Client, count: usize, bytes: usize, template: &str) {
    let text = "x".repeat(bytes);
    for n in 0..count {
        client.ok(&template.replace('#', &n.to_string()).replace("TEXT", &text));
    }
}

/// Values of every type and shape, of 2 MB or so for each line.
pub fn fill_with_every_shape(client: &mut Client, flavor: Flavor) {
    fill(client, 20, 100_000, "SET string# TEXT EX 9000");
    fill(client, 1, 2_000_000, "SET huge TEXT");
    fill(client, 20, 100_000, "HSET hash# f TEXT");
    repeat(client, 500, "RPUSH uneven #");
    fill(client, 20, 100_000, "RPUSH uneven #TEXT");
    fill(client, 200, 10_000, "SADD set #TEXT");
    fill(client, 40, 50_000, "ZADD zset # #TEXT");
    fill(client, 200, 10_000, "HSET hash #TEXT v");
    fill(client, 8, 250_000, "HSET few # TEXT");
    fill(client, 100, 20_000, "SET name#TEXT v");
    fill(client, 2000, 1000, "XADD stream #-1 f TEXT");
    client.ok("XGROUP CREATE stream g 0; XREADGROUP GROUP g c STREAMS stream >");
    client.ok("EXPIRE set 9000");
    if matches!(flavor, Flavor::Redis82 | Flavor::Valkey9) {
        fill(client, 100, 10_000, "HEXPIRE hash 9000 FIELDS 1 #TEXT");
    }
}

pub fn number(client: &mut Client, name: &str) -> usize {
    client.info(name).parse().unwrap()
}

/// Syncs, reads back, and verifies. Returns the proxy.
fn read_in_every_way(backend: &Server, url: &str) -> Proxy {
    let mut proxy = Proxy::stopped(url, &[]);
    proxy.restart();
    proxy
        .client()
        .ok("SORT uneven BY nosort LIMIT 0 1 STORE first");
    run("verify", &proxy.dir(), &format!("--backend {url}"))
        .exits(0)
        .says(&format!("{} keys", backend.client().ok("DBSIZE").int()));
    proxy
}

fn a_nearly_full_cache_loses_no_key(flavor: Flavor) {
    let backend = Server::start_with(flavor, &["--maxmemory-policy", "allkeys-lru"]);
    fill_with_every_shape(&mut backend.client(), flavor);
    let mut direct = backend.client();
    // Its figures for each new command would take most of the room. Redis 6.2 has none.
    direct.run("CONFIG SET latency-tracking no");
    let limit = number(&mut direct, "used_memory") + (800 << 10);
    direct.ok(&format!("CONFIG SET maxmemory {limit}"));
    let proxy = read_in_every_way(&backend, &backend.addr());
    assert_eq!(number(&mut direct, "evicted_keys"), 0);
    direct.ok("CONFIG SET maxmemory 0");
    proxy.assert_log_equals_backend(&backend);
}

fn limits_on_clients_close_no_connection(flavor: Flavor) {
    let backend = Server::start(flavor);
    fill_with_every_shape(&mut backend.client(), flavor);
    let mut direct = backend.client();
    let limit = [
        "CONFIG",
        "SET",
        "client-output-buffer-limit",
        "normal 1mb 0 0",
    ];
    assert_eq!(direct.call(&limit), "OK");
    direct.ok("CONFIG SET client-query-buffer-limit 1mb");
    if flavor != Flavor::Redis62 {
        direct.ok("CONFIG SET maxmemory-clients 2mb");
    }
    read_in_every_way(&backend, &backend.addr());
    let log = backend.log().to_lowercase();
    assert!(
        !log.contains("closed asap") && !log.contains("evicting"),
        "{log}"
    );
}

fn the_least_acl_gets_one_refusal_for_each_optional_command(flavor: Flavor) {
    let backend = Server::start(flavor);
    let mut direct = backend.client();
    fill_with_every_shape(&mut direct, flavor);
    direct.ok(LEAST_ACL);
    direct.burst(
        "ACL SETUSER mirror +pexpiretime +function|list; ACL SETUSER mirror +client|no-touch; \
         ACL SETUSER mirror +hpexpiretime",
    );
    let mut proxy = Proxy::stopped(&format!("redis://mirror:pw@{}", backend.addr()), &[]);
    proxy.restart();
    proxy.assert_log_equals_backend(&backend);
    let refusals = direct.ok("ACL LOG 100");
    assert!((1..=7).contains(&refusals.items().len()), "{refusals:?}");
    assert!(
        refusals.items().iter().all(|entry| entry[1] == 1),
        "{refusals:?}"
    );
}

#[test]
fn many_large_strings_are_synced_in_little_memory_on_both_sides() {
    let limits = ["--maxmemory", "64mb", "--maxmemory-policy", "allkeys-lru"];
    let backend = Server::start_with(Flavor::Redis70, &limits);
    let mut direct = backend.client();
    fill(&mut direct, 400, 100_000, "SET k# TEXT");
    let proxy = Proxy::start(&backend);
    assert_eq!(direct.ok("DBSIZE"), 400);
    let (peak, now) = (proxy.memory_bytes("VmHWM"), proxy.memory_bytes("VmRSS"));
    assert!(peak < now + (20 << 20), "{peak} at most, and {now} now");
}

#[test]
fn a_value_that_always_costs_the_connection_is_named_and_the_rest_is_logged() {
    let flags = ["--rename-command", "GETRANGE", ""];
    let backend = Server::start_with(Flavor::Redis70, &flags);
    let mut direct = backend.client();
    fill(&mut direct, 1, 3_000_000, "SET huge TEXT; SET small v");
    direct.call(&[
        "CONFIG",
        "SET",
        "client-output-buffer-limit",
        "normal 1mb 0 0",
    ]);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.allow_warning("");
    proxy.spawn();
    proxy.wait_stderr("cannot be read in pages");
    proxy.wait_stderr("checked every key");
    assert_eq!(proxy.client().ok("APPEND small w"), 2);
    assert_eq!(proxy.load_log(&backend).client().ok("GET small"), "vw");
}

#[test]
fn a_blocked_reader_of_large_entries_costs_no_connection_and_sees_outside_writes() {
    let backend = Server::start(Flavor::Redis70);
    let mut direct = backend.client();
    fill(&mut direct, 2, 600_000, "XADD s #-1 f TEXT");
    direct.ok("XGROUP CREATE s g $");
    direct.call(&[
        "CONFIG",
        "SET",
        "client-output-buffer-limit",
        "normal 1mb 0 0",
    ]);
    let mut proxy = Proxy::start(&backend);
    proxy.allow_warning("bypass");
    let mut reader = proxy.client();
    reader.start("XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
    proxy.wait_metric("blocked_clients", |count| count == 1.0);
    direct.ok("XADD s 5-1 f v");
    assert_eq!(reader.read().words(), "s 5-1 f v");
    assert!(!backend.log().contains("closed ASAP"));
}
