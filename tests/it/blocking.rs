//! Commands that wait for data.

use std::time::{Duration, Instant};

use crate::proxy::{Proxy, pair};
use crate::support::load::{in_parallel, repeat};
use crate::support::{Client, Flavor, Server, Value, wait_until};
use crate::twins::Twins;

on_every_server!(
    every_blocking_command_is_woken_with_the_reply_it_gets_direct,
    timeouts_and_bad_arguments_answer_as_they_do_direct,
);

/// Sends `line`, and waits until INFO counts one more blocked client.
#[track_caller]
fn block(addr: &str, line: &str) -> Client {
    block_client(Client::connect(addr), addr, line)
}

#[track_caller]
fn block_client(mut client: Client, addr: &str, line: &str) -> Client {
    let before = blocked_clients(addr);
    client.start(line);
    wait_until(line, || blocked_clients(addr) > before);
    client
}

fn blocked_clients(addr: &str) -> usize {
    let count = Client::connect(addr).info("blocked_clients");
    count.parse().unwrap()
}

fn every_blocking_command_is_woken_with_the_reply_it_gets_direct(flavor: Flavor) {
    let twins = Twins::start(flavor);
    let read_group = "XREADGROUP GROUP g c BLOCK 0 STREAMS x >";
    let mut cases = vec![
        ("BLPOP none k 0", "RPUSH k a b"),
        ("BRPOP k 100", "RPUSH k a b"),
        ("BRPOPLPUSH k to 0", "RPUSH k a b"),
        ("BLMOVE k to LEFT RIGHT 0", "RPUSH k a b"),
        ("BLMOVE k x LEFT RIGHT 0", "RPUSH k a"),
        ("BZPOPMIN k 0", "ZADD k 1.5 a 2 b"),
        ("BZPOPMAX none k 0", "ZADD k 1.5 a 2 b"),
        ("XREAD BLOCK 0 STREAMS x $", "XADD x 1-1 f v"),
        (read_group, "XADD x 1-1 f v"),
        (read_group, "XGROUP DESTROY x g"),
        ("BLPOP k 0", "RPUSH from a; RENAME from k"),
        ("BLPOP k 0", "RPUSH from a; COPY from k"),
        ("BLPOP k 0", "RPUSH from 2 1; SORT from STORE k"),
        ("BLPOP k 0", "SELECT 1; RPUSH k a; MOVE k 0"),
        ("BLPOP k 0", "SELECT 1; RPUSH k a; SWAPDB 0 1"),
        ("BLPOP k 0", "SET k string; DEL k; RPUSH k a"),
        ("BLPOP k 0", "MULTI; RPUSH k a; DEL k; EXEC; RPUSH k b"),
        ("BLPOP k 0", "MULTI; LPUSH k a; LPUSH k b; EXEC"),
        ("BLPOP k 0", "EVAL redis.call('RPUSH','k','undeclared') 0"),
        ("BZPOPMIN k 0", "ZADD from 1 a; ZUNIONSTORE k 1 from"),
    ];
    if flavor != Flavor::Redis62 {
        cases.extend([
            ("BLMPOP 0 2 none k RIGHT COUNT 2", "RPUSH k a b c"),
            ("BZMPOP 0 1 k MAX COUNT 2", "ZADD k 1 a 2 b 3 c"),
        ]);
    }
    for (wait, wake) in cases {
        for protocol in ["HELLO 2", "HELLO 3"] {
            let [through, direct] = [twins.proxy.addr(), twins.direct.addr()].map(|addr| {
                let [mut waiter, mut writer] = [(); 2].map(|()| Client::connect(&addr));
                writer.ok("FLUSHALL; XGROUP CREATE x g $ MKSTREAM");
                waiter.ok(protocol);
                let mut waiter = block_client(waiter, &addr, wait);
                writer.ok(wake);
                waiter.read_raw().escape_ascii().to_string()
            });
            assert_eq!(through, direct, "{protocol}; {wait}, woken by {wake}");
        }
    }
    twins.proxy.assert_log_equals_backend(&twins.backend);
    twins.proxy.assert_readbacks_only_for(&["command"]);
}

fn timeouts_and_bad_arguments_answer_as_they_do_direct(flavor: Flavor) {
    let twins = Twins::start(flavor);
    let timeouts = "BLPOP k 0.01; BRPOPLPUSH k to 0.01; BLMOVE k to LEFT LEFT 0.01; \
        BZPOPMIN k 0.01; BLMPOP 0.01 1 k LEFT; BZMPOP 0.01 1 k MIN; XREAD BLOCK 10 STREAMS x $; \
        XREADGROUP GROUP g c BLOCK 10 STREAMS x >; INCR n";
    twins.assert_alike(&[
        "XGROUP CREATE x g $ MKSTREAM; SET string v",
        timeouts,
        &format!("HELLO 3; {timeouts}"),
        "BLPOP k -1; BLPOP k soon; BLPOP k; BLPOP k nan; BLPOP string 0; BLMOVE k to UP LEFT 0",
        "BLMPOP 0 0 k LEFT; BLMPOP 0 1 k UP; BZMPOP x 1 k MIN; BZPOPMAX string 0",
        "XREADGROUP GROUP none c BLOCK 0 STREAMS x >; XREADGROUP GROUP g c BLOCK 0 STREAMS x 0",
        "XREADGROUP GROUP g c BLOCK 0.5 STREAMS x >; XREAD BLOCK -1 STREAMS x $",
    ]);
    twins.proxy.assert_captured(&twins.backend);
}

#[test]
fn a_timeout_is_never_cut_short() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("XGROUP CREATE x g $ MKSTREAM");
    for line in ["BLPOP k 0.3", "XREADGROUP GROUP g c BLOCK 300 STREAMS x >"] {
        let start = Instant::now();
        assert_eq!(client.run(line), Value::Nil);
        assert!(start.elapsed() >= Duration::from_millis(299), "{line}");
    }
}

#[test]
fn waiters_are_served_in_the_order_they_came() {
    let (backend, proxy) = pair(Flavor::Redis70);
    backend.client().ok("ACL SETUSER other on >pw ~* +@all");
    let enqueue = |prepare| {
        let mut client = proxy.client();
        client.ok(prepare);
        block_client(client, &proxy.addr(), "BLPOP queue 0")
    };
    let mut waiters = [
        "PING",
        "HELLO 3",
        "AUTH other pw",
        "PING",
        "HELLO 3",
        "PING",
    ]
    .map(enqueue);
    let mut writer = proxy.client();
    writer.ok("RPUSH queue 0; RPUSH queue 1 2 3");
    writer.burst("RPUSH queue 4; RPUSH queue 5 6");
    for (number, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.read().words(), format!("queue {number}"));
    }
    assert_eq!(writer.run("LRANGE queue 0 -1").words(), "6");
    assert_eq!(blocked_clients(&proxy.addr()), 0);
    proxy.assert_captured(&backend);
}

#[test]
fn a_waiter_is_served_before_the_pushers_next_command() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut writer = proxy.client();
    for _ in 0..20 {
        let mut waiter = block(&proxy.addr(), "BLPOP queue 0");
        writer.ok("RPUSH queue job");
        assert_eq!(writer.run("LPOP queue"), Value::Nil);
        assert_eq!(waiter.read().words(), "queue job");
    }
    proxy.assert_captured(&backend);
}

#[test]
fn one_push_runs_down_a_chain_of_moves() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let lines = ["BLPOP c 0", "BRPOPLPUSH b c 0", "BLMOVE a b LEFT LEFT 0"];
    let waiters = lines.map(|line| block(&proxy.addr(), line));
    proxy.client().ok("RPUSH a job");
    let replies = waiters.map(|mut waiter| waiter.read().words());
    assert_eq!(replies, ["c job", "job", "job"]);
    proxy.assert_captured(&backend);
}

#[test]
fn commands_behind_a_blocked_one_wait_for_it() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut waiter = block(&proxy.addr(), "SET before 1; BLPOP queue 0; SET behind 1");
    assert_eq!(waiter.read(), "OK");
    let mut other = proxy.client();
    other.ok("SELECT 1; RPUSH queue elsewhere; SELECT 0");
    assert!(waiter.is_silent());
    assert_eq!(other.burst("EXISTS behind; RPUSH queue job").words(), "0 1");
    assert_eq!(waiter.read().words(), "queue job");
    assert_eq!(waiter.read(), "OK");
    proxy.assert_captured(&backend);
}

#[test]
fn a_job_stays_queued_when_its_waiter_has_left() {
    let (backend, proxy) = pair(Flavor::Redis70);
    for line in ["BRPOP q 0", "BRPOP q 0; PING"] {
        drop(block(&proxy.addr(), line));
        wait_until("the waiter to go", || blocked_clients(&proxy.addr()) == 0);
        let mut client = proxy.client();
        assert_eq!(client.ok("LPUSH q job; PING; LPOP q"), "job");
    }
    proxy.assert_captured(&backend);
}

#[test]
fn a_push_that_bypasses_the_proxy_wakes_a_waiter() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("");
    let mut waiter = block(&proxy.addr(), "BLPOP queue 0");
    backend.client().ok("RPUSH queue a b");
    assert_eq!(waiter.read().words(), "queue a");
    proxy.wait_log_equals_backend(&backend);
}

#[test]
fn client_unblock_and_kill_reach_a_waiter() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let (mut waiter, mut admin) = (proxy.client(), proxy.client());
    let id = waiter.ok("CLIENT ID").int();
    assert_eq!(admin.run(&format!("CLIENT UNBLOCK {id}")), 0);
    for line in ["BLPOP k 0", "XREAD BLOCK 0 STREAMS x $"] {
        waiter = block_client(waiter, &proxy.addr(), line);
        assert_eq!(admin.run(&format!("CLIENT UNBLOCK {id}")), 1);
        assert_eq!(waiter.read_raw(), b"*-1\r\n");
        waiter = block_client(waiter, &proxy.addr(), line);
        assert_eq!(admin.run(&format!("CLIENT UNBLOCK {id} ERROR")), 1);
        waiter.read().assert_error("UNBLOCKED");
    }
    waiter = block_client(waiter, &proxy.addr(), "BLPOP k 0");
    assert_eq!(admin.run(&format!("CLIENT KILL ID {id}")), 1);
    waiter.assert_closed();
    assert_eq!(admin.ok("RPUSH k job; LLEN k"), 1);
}

#[test]
fn client_unblock_needs_the_backends_permission() {
    let (backend, proxy) = pair(Flavor::Redis70);
    backend
        .client()
        .ok("ACL SETUSER app on >pw ~* +@all -@dangerous");
    let (mut waiter, mut other) = (proxy.client(), proxy.client());
    let id = waiter.ok("CLIENT ID").int();
    let _waiter = block_client(waiter, &proxy.addr(), "BLPOP k 0");
    other.ok("AUTH app pw");
    other
        .run(&format!("CLIENT UNBLOCK {id}"))
        .assert_error("NOPERM");
    assert_eq!(blocked_clients(&proxy.addr()), 1);
}

#[test]
fn every_job_goes_to_exactly_one_of_many_workers() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let taken = in_parallel(7, |number| {
        let (mut client, mut jobs) = (proxy.client(), Vec::new());
        if number == 0 {
            (0..600).for_each(|job| drop(client.ok(&format!("RPUSH queue {job}"))));
            repeat(&mut client, 6, "RPUSH queue -1");
            return jobs;
        }
        // Short timeouts race with the pushes.
        let line = ["BLPOP queue 0", "BLPOP queue 0.002"][number % 2];
        loop {
            match client.ok(line) {
                Value::Nil => {}
                reply if reply[1] == "-1" => return jobs,
                reply => jobs.push(reply[1].int()),
            }
        }
    });
    let mut taken = taken.concat();
    taken.sort();
    assert_eq!(taken, Vec::from_iter(0..600));
    proxy.assert_captured(&backend);
}

#[test]
fn a_thousand_waiters_add_no_work_to_other_clients_writes() {
    crate::support::raise_descriptor_limit();
    let backend = Server::start(Flavor::Redis70);
    let proxy = Proxy::start(&backend);
    let mut waiters: Vec<_> = (0..1000).map(|_| proxy.client()).collect();
    for (number, waiter) in waiters.iter_mut().enumerate() {
        waiter.start(&format!("BLPOP queue:{number} 0"));
    }
    wait_until("1,000 waiters", || blocked_clients(&proxy.addr()) == 1000);

    let (mut client, mut direct) = (proxy.client(), backend.client());
    let start = Instant::now();
    direct.ok("CONFIG RESETSTAT");
    (0..500).for_each(|_| drop(client.ok("RPUSH unrelated job")));
    let commands: f64 = direct.info("total_commands_processed").parse().unwrap();
    // A retry for each waiter and write would be 500,000. Slow polling goes with time instead.
    let allowed = 5000.0 * (1.0 + start.elapsed().as_secs_f64());
    assert!(commands < allowed, "{commands} commands");

    repeat(&mut client, 1000, "RPUSH queue:# #");
    for (number, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.read()[1].int(), number as i64);
    }
    proxy.assert_captured(&backend);
}
