//! Long mixed load on a bounded dataset, in which memory and descriptors must stay flat.

use std::time::{Duration, Instant};

use crate::proxy::Proxy;
use crate::support::load::{race, repeat};
use crate::support::{Flavor, Generator, Server, wait_until};

/// What a leak must exceed: the allocator's own swings.
const SLACK_BYTES: u64 = 4 << 20;

/// One of everything that could leave something behind.
fn churn(proxy: &Proxy, flavor: Flavor, round: u64) {
    race(&proxy.addr(), round, 300, |seed| match round % 2 {
        0 => Generator::new(seed, flavor),
        _ => Generator::new(seed, flavor).short_ttls(),
    });
    let mut client = proxy.client();
    repeat(
        &mut client,
        2000,
        &format!("SET brief:{round}:# value PX 20"),
    );
    repeat(
        &mut client,
        2000,
        "SET lasting:# a-value-that-is-overwritten",
    );
    for lines in [
        "SUBSCRIBE channel:#",
        "BLPOP nothing:# 0",
        "WATCH key:#; MULTI; SET never 1",
        "CLIENT SETNAME client:#; SELECT 5; SET left #",
        "HELLO 3; CLIENT TRACKING ON; GET lasting:1",
    ] {
        proxy
            .client()
            .start(&lines.replace('#', &round.to_string()));
    }
    // Nobody waited for that write, and nothing may be in flight when the log is judged.
    client.ok("SELECT 5");
    wait_until("the last write", || {
        client.run("GET left") == round.to_string().as_str()
    });
    client.ok("DEL left");
    if round % 20 == 19 {
        client.ok("FLUSHALL");
    }
}

fn median(samples: &[u64]) -> u64 {
    let mut sorted = samples.to_vec();
    sorted.sort();
    sorted[sorted.len() / 2]
}

#[test]
#[ignore = "takes 15 minutes; scripts/soak runs it"]
fn memory_and_descriptors_stay_flat() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(900, |text| text.parse().unwrap());
    let flavor = std::env::var("SOAK_SERVER").map_or(Ok(Flavor::Valkey9), |n| Flavor::named(&n));
    let backend = Server::start_with(flavor.unwrap(), &["--hz", "200"]);
    let flags = [
        "--auto-aof-rewrite-min-size",
        "2mb",
        "--history-max-size",
        "50mb",
    ];
    let proxy = Proxy::start_with(&backend, &flags);
    let (start, mut next_report) = (Instant::now(), Duration::ZERO);
    let (mut memory, mut descriptors) = (Vec::new(), Vec::new());
    while start.elapsed().as_secs() < seconds {
        churn(&proxy, backend.flavor, memory.len() as u64);
        proxy.wait_metric("clients", |count| count == 0.0);
        memory.push(proxy.memory_bytes("VmRSS"));
        descriptors.push(proxy.descriptors() as u64);
        if start.elapsed() >= next_report {
            next_report += Duration::from_secs(seconds) / 15;
            proxy.assert_log_equals_backend(&backend);
            println!(
                "{:4} s: {:6} KiB resident, {:3} descriptors, {} commands, {} rewrites",
                start.elapsed().as_secs(),
                memory[memory.len() - 1] / 1024,
                descriptors[descriptors.len() - 1],
                proxy.metric("commands_total"),
                proxy.metric("rewrites_total"),
            );
        }
    }
    proxy.assert_log_equals_backend(&backend);
    assert!(memory.len() >= 20, "too short a soak to judge");
    assert!(proxy.metric("rewrites_total{result=\"ok\"}") >= 2.0);
    assert_eq!(proxy.metric("rewrites_total{result=\"error\"}"), 0.0);

    // The first quarter is warm-up. The second is compared with the last.
    let quarter = memory.len() / 4;
    let ends = |all: &[u64]| {
        (
            median(&all[quarter..2 * quarter]),
            median(&all[3 * quarter..]),
        )
    };
    let (early, late) = ends(&memory);
    println!("resident bytes: {early} early, {late} late");
    assert!(late <= early + early / 10 + SLACK_BYTES, "memory grows");
    let (early, late) = ends(&descriptors);
    println!("descriptors: {early} early, {late} late");
    assert!(late <= early + 4, "descriptors grow");
}
