//! Writes to different keys do not wait for each other, and those to one key keep their order.

use crate::proxy::{Proxy, pair};
use crate::support::load::in_parallel;
use crate::support::{Client, Flavor, Server, wait_until};
use crate::tool::{audit, column};

fn with_users(count: usize) -> (Server, Proxy) {
    let (backend, proxy) = pair(Flavor::Redis70);
    for user in 0..count {
        backend
            .client()
            .ok(&format!("ACL SETUSER u{user} on >pw ~* +@all"));
    }
    (backend, proxy)
}

fn user(proxy: &Proxy, number: usize) -> Client {
    let mut client = proxy.client();
    client.ok(&format!("AUTH u{number} pw"));
    client
}

#[test]
fn only_a_write_to_the_same_key_waits_for_another_connection() {
    let (backend, proxy) = with_users(3);
    let [mut first, mut same, mut other] = [0, 1, 2].map(|number| user(&proxy, number));
    let mut direct = backend.client();
    direct.ok("CLIENT PAUSE 60000 WRITE");
    let mut paused = |count: &str| {
        wait_until("the writes", || direct.info("blocked_clients") == count);
    };
    first.start("APPEND a 1");
    paused("1");
    same.start("APPEND a 2");
    other.start("APPEND b 3");
    paused("2");
    assert!(same.is_silent());
    assert_eq!(direct.info("blocked_clients"), "2");
    direct.ok("CLIENT UNPAUSE");
    assert_eq!(
        [first.read().int(), same.read().int(), other.read().int()],
        [1, 2, 1]
    );
    assert_eq!(
        proxy.logged_commands(),
        ["APPEND a 1", "APPEND b 3", "APPEND a 2"]
    );
    proxy.assert_captured(&backend);
}

#[test]
fn many_users_on_few_keys_are_logged_in_the_order_in_which_they_ran() {
    let (backend, proxy) = with_users(4);
    let script = "redis.call('APPEND',KEYS[1],ARGV[1])redis.call('APPEND',KEYS[2],ARGV[1])";
    in_parallel(8, |number| {
        let (mut client, mut rng) = (
            user(&proxy, number % 4),
            fastrand::Rng::with_seed(number as u64),
        );
        for _ in 0..300 {
            let [a, b] = [(); 2].map(|()| rng.u8(..4));
            client.burst(&match rng.u8(..5) {
                0 => format!("RENAME k{a} k{b}"),
                1 => format!("EVAL {script} 2 k{a} k{b} {number}"),
                2 => format!("MULTI; APPEND k{a} {number}; COPY k{a} k{b} REPLACE; EXEC"),
                _ => format!("APPEND k{a} {number}; APPEND k{b} {number}"),
            });
        }
    });
    proxy.assert_captured(&backend);
}

#[test]
fn a_script_that_strays_from_its_keys_after_many_good_runs_is_still_exact() {
    let (backend, proxy) = with_users(4);
    let script = "redis.call('APPEND',ARGV[1],ARGV[2])";
    in_parallel(4, |number| {
        let mut client = user(&proxy, number);
        for round in 0..200 {
            let key = if round < 50 {
                format!("own{number}")
            } else {
                "shared".into()
            };
            client.ok(&format!(
                "EVAL {script} 1 own{number} {key} {number}; APPEND shared -"
            ));
        }
    });
    proxy.wait_in_sync();
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn calls_of_functions_that_share_a_read_back_keep_their_authors() {
    let (backend, proxy) = with_users(4);
    let library = "#!lua name=l\nredis.register_function('f', function(keys) return redis.call('INCR', keys[1]) end)";
    proxy.client().call(&["FUNCTION", "LOAD", library]);
    in_parallel(4, |number| {
        let mut client = user(&proxy, number);
        for round in 1..=50 {
            assert_eq!(client.run(&format!("FCALL f 1 u{number}")), round);
        }
    });
    let entries = audit(&proxy.dir(), "--key u*");
    assert_eq!(entries.len(), 200);
    assert_eq!(
        column(&entries, "/client/user"),
        column(&entries, "/keys/0")
    );
    proxy.assert_log_equals_backend(&backend);
}
