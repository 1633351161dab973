//! Deadlines that fall among the writes, and clocks that disagree.

use crate::proxy::{Proxy, pair};
use crate::support::load::{in_parallel, race, repeat};
use crate::support::{Family, Flavor, Generator, Server, tools, wait_until};

on_every_server!(deadlines_a_few_milliseconds_away_keep_the_log_exact);

/// Without the background comparison, which would mend what capture got wrong.
fn unaided_proxy(backend: &Server) -> Proxy {
    Proxy::stopped(&backend.addr(), &["--compare-keys-per-second", "0"])
}

/// Each write races its key's deadline, and then the key is made to last, so that a wrong guess
/// at which came first stays in the log.
fn race_deadlines(proxy: &Proxy, has_field_ttls: bool) {
    in_parallel(6, |number| {
        let (mut client, mut rng) = (proxy.client(), fastrand::Rng::with_seed(number as u64));
        for round in 0..60 {
            let (key, ms) = (format!("race:{number}:{round}"), rng.u64(1..=10));
            let [before, after] = match rng.u8(..if has_field_ttls { 7 } else { 5 }) {
                0 => ["SET @ 5 PX #", "INCR @; PERSIST @"],
                1 => ["RPUSH @ a; PEXPIRE @ #", "RPUSH @ b; PERSIST @"],
                2 => ["SADD @ a; PEXPIRE @ #", "SUNIONSTORE @:copy @"],
                3 => ["PSETEX @ # a", "MULTI; SETRANGE @ 3 b; PERSIST @; EXEC"],
                4 => ["PSETEX @ # a", "SET @ b KEEPTTL; PEXPIRE @ 1000000"],
                5 => [
                    "HSET @ f 5 g 1; HPEXPIRE @ # FIELDS 1 f",
                    "HINCRBY @ f 1; HPERSIST @ FIELDS 1 f",
                ],
                _ => [
                    "HSET @ f 5; HPEXPIRE @ # FIELDS 1 f; EXPIRE @ 1000",
                    "HSET @ g 1",
                ],
            }
            .map(|lines| lines.replace('@', &key).replace('#', &ms.to_string()));
            client.burst(&before);
            std::thread::sleep(std::time::Duration::from_micros(rng.u64(..ms * 1500)));
            client.burst(&after);
        }
    });
}

fn deadlines_a_few_milliseconds_away_keep_the_log_exact(flavor: Flavor) {
    let backend = Server::start_with(flavor, &["--hz", "200"]);
    let mut proxy = unaided_proxy(&backend);
    proxy.restart();
    race_deadlines(&proxy, matches!(flavor, Flavor::Redis82 | Flavor::Valkey9));
    proxy.assert_log_equals_backend(&backend);
    proxy.client().pipeline(&Generator::script_loads());
    for round in 0..4 {
        race(&proxy.addr(), round, 200, |seed| {
            let generator = Generator::new(seed, flavor).short_ttls();
            generator.without(&[Family::Functions]).without_readbacks()
        });
        proxy.assert_log_equals_backend(&backend);
    }
    proxy.assert_readbacks_only_for(&["expiry"]);
    proxy.rewrite();
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn deadlines_follow_the_backends_clock_when_it_is_minutes_away() {
    for offset in ["+7m", "-7m"] {
        let backend = Server::start(Flavor::Redis70);
        let mut proxy = unaided_proxy(&backend);
        proxy.allow_warning("clock");
        // Shifting the proxy leaves the backend, its copy and this test on one clock.
        let library = tools::libfaketime();
        let variables = [
            ("LD_PRELOAD", library.to_str().unwrap()),
            ("FAKETIME", offset),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ];
        proxy.env = Vec::from(variables.map(|(name, value)| (name.into(), value.into())));
        proxy.restart();
        let mut client = proxy.client();
        client.ok("SET minutes 1 EX 200; SETEX hour 3600 1; INCR minutes; SET brief 1 PX 50");
        let log = proxy.incremental_log();
        let stamp = log
            .lines()
            .find_map(|line| line.strip_prefix("#TS:"))
            .unwrap();
        let skew = stamp.parse::<i64>().unwrap() - crate::support::now_ms() / 1000;
        assert!(skew.abs() > 300, "the proxy's clock is not shifted");
        proxy.wait_metric("expired_keys_total", |count| count == 1.0);
        proxy.assert_captured(&backend);
        race_deadlines(&proxy, false);
        proxy.assert_log_equals_backend(&backend);
    }
}

#[test]
fn expiries_are_logged_and_free_the_shadow_without_any_access() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("SET lasting v");
    repeat(
        &mut client,
        2000,
        &format!("SET k# {} PX 300", "v".repeat(500)),
    );
    proxy.wait_metric("expired_keys_total", |count| count == 2000.0);
    proxy.wait_metric("shadow_keys", |count| count == 1.0);
    proxy.wait_metric("shadow_memory_bytes", |bytes| bytes < 500_000.0);
    wait_until("a DEL for each key", || {
        let commands = proxy.logged_commands();
        let deletions = commands.iter().filter_map(|line| line.strip_prefix("DEL "));
        deletions.flat_map(str::split_whitespace).count() == 2000
    });
    proxy.assert_captured(&backend);
}

#[test]
fn a_hash_goes_with_its_last_expired_field() {
    for flavor in [Flavor::Redis82, Flavor::Valkey9] {
        let (backend, proxy) = pair(flavor);
        let mut client = proxy.client();
        client.ok("HSET gone f 1; HSET stays f 1 g 2 h 3; HEXPIRE stays 1000 FIELDS 1 g");
        client.ok("HPEXPIRE stays 20 FIELDS 1 f; HPEXPIRE gone 20 FIELDS 1 f");
        proxy.wait_metric("shadow_keys", |count| count == 1.0);
        proxy.assert_captured(&backend);
        proxy.rewrite();
        proxy.assert_captured(&backend);
    }
}

#[test]
fn keys_that_expired_while_the_proxy_was_away_do_not_come_back() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.client().ok("SET lasting 1; SET n 5 PX 400");
    proxy.stop();
    let mut direct = backend.client();
    wait_until("the expiry", || direct.run("EXISTS n") == 0);
    proxy.restart();
    assert_eq!(proxy.client().run("INCR n"), 1);
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_field_made_persistent_outlives_its_old_deadline() {
    for flavor in [Flavor::Redis82, Flavor::Valkey9] {
        let (backend, proxy) = pair(flavor);
        let mut client = proxy.client();
        client.burst(
            "MULTI; HSET h f 1 g 2; HPEXPIRE h 500 FIELDS 2 f g; SET timer 1 PX 500; \
             HPERSIST h FIELDS 1 f; HGETEX h PERSIST FIELDS 1 g; EXEC",
        );
        wait_until("the old deadline", || client.run("EXISTS timer") == 0);
        let loaded = proxy.load_log(&backend).client().run("HMGET h f g");
        assert_eq!(loaded.words(), "1 2", "{flavor:?}");
    }
}

#[test]
fn a_hash_whose_expired_field_lingers_keeps_its_own_deadline() {
    for flavor in [Flavor::Redis82, Flavor::Valkey9] {
        let (backend, proxy) = pair(flavor);
        let mut client = proxy.client();
        backend.client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
        client.burst(
            "MULTI; HSET h f 1; EXPIRE h 1000; HPEXPIRE h 5 FIELDS 1 f; SET timer 1 PX 300; EXEC",
        );
        wait_until("the field's deadline", || client.run("EXISTS timer") == 0);
        client.ok("HSET h g 2; DEBUG SET-ACTIVE-EXPIRE 1");
        proxy.assert_log_equals_backend(&backend);
    }
}

#[test]
fn a_reply_that_counts_a_lingering_field_is_put_down_to_expiry() {
    for flavor in [Flavor::Redis82, Flavor::Valkey9] {
        let (backend, proxy) = pair(flavor);
        let mut client = proxy.client();
        backend.client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
        client.burst("MULTI; HSET h f 1 g 2; HPEXPIRE h 5 FIELDS 1 f; SET timer 1 PX 300; EXEC");
        wait_until("the field's deadline", || client.run("EXISTS timer") == 0);
        client.ok("HSET h f 3; DEBUG SET-ACTIVE-EXPIRE 1");
        proxy.assert_log_equals_backend(&backend);
        proxy.assert_readbacks_only_for(&["expiry"]);
    }
}

#[test]
fn an_increment_that_races_the_expiry_of_a_text_field_is_put_down_to_expiry() {
    let (backend, proxy) = pair(Flavor::Redis82);
    let mut client = proxy.client();
    client.ok("HSET h f text g 1; HPEXPIRE h 1000 FIELDS 1 f");
    backend.client().ok("CLIENT PAUSE 1200 WRITE");
    assert_eq!(client.run("HINCRBY h f 25"), 25);
    proxy.assert_log_equals_backend(&backend);
    proxy.assert_readbacks_only_for(&["expiry"]);
}

#[test]
fn a_hash_whose_fields_have_all_expired_is_read_as_absent() {
    for flavor in [Flavor::Redis82, Flavor::Valkey9] {
        let backend = Server::start(flavor);
        let mut direct = backend.client();
        direct.ok("DEBUG SET-ACTIVE-EXPIRE 0; HSET h f 1; HPEXPIRE h 1 FIELDS 1 f");
        wait_until("the field", || direct.run("HGETALL h").items().is_empty());
        assert_eq!(direct.run("TYPE h"), "hash");
        assert_eq!(Proxy::start(&backend).metric("shadow_keys"), 0.0);
    }
}
