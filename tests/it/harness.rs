//! The tests' own tools must be able to fail: the oracle sees differences, the generator reaches
//! every write, and what it calls deterministic is.

use std::collections::BTreeSet;

use crate::support::{Determinism, Family, Flavor, Generator, Server, Value, oracle};

on_every_server!(
    the_generator_succeeds_with_every_write_command_of_the_server,
    twin_servers_agree_on_deterministic_commands,
);

fn the_generator_succeeds_with_every_write_command_of_the_server(flavor: Flavor) {
    let server = Server::start_with(flavor, &["--hz", "500"]);
    let target = Server::start(flavor);
    let mut client = server.client();
    let mut generator = Generator::new(1, flavor).migrate_to(target.port());
    let commands: Vec<_> = (0..15_000).map(|_| generator.command()).collect();
    let replies = commands.iter().zip(client.pipeline(&commands));
    let succeeded: BTreeSet<_> = replies
        .filter(|(_, reply)| !reply.is_error())
        .map(|(command, _)| command.name())
        .collect();

    let known = client.ok("COMMAND");
    let is_write = |command: &&Value| command[2].items().iter().any(|flag| *flag == "write");
    let writes = known.items().iter().filter(is_write);
    let mut missed: Vec<_> = writes.map(|info| info[0].text().to_uppercase()).collect();
    assert!(missed.len() > 90);
    missed.retain(|name| !succeeded.contains(name));
    // Vector sets are a module's type, with a test of their own.
    missed.retain(|name| !["VADD", "VREM", "VSETATTR"].contains(&name.as_str()));
    assert!(missed.is_empty(), "never succeeded: {missed:?}");
}

fn twin_servers_agree_on_deterministic_commands(flavor: Flavor) {
    let twins = [(); 2].map(|()| Server::start_with(flavor, &["--hz", "500"]));
    let commands = Generator::new(2, flavor).deterministic().batch(10_000);
    let [left, right] = [0, 1].map(|twin| twins[twin].client().pipeline(&commands));
    for ((command, left), right) in commands.iter().zip(left).zip(right) {
        match command.determinism {
            Determinism::Exact => assert_eq!(left, right, "{command:?}"),
            _ => assert_eq!(left.sorted(), right.sorted(), "{command:?}"),
        }
    }
    oracle::compare(&mut twins[0].client(), &mut twins[1].client(), 60_000).unwrap();
}

#[test]
fn the_oracle_names_each_kind_of_difference() {
    let twins = [(); 2].map(|()| Server::start(Flavor::Redis82));
    let [mut left, mut right] = [0, 1].map(|twin| twins[twin].client());
    let base = "FLUSHALL; SET s 1 EX 1000; RPUSH l a b; ZADD z 1 a; HSET h f 1; XADD x 1-1 f 1; \
        XADD x 2-1 f 1; XGROUP CREATE x g 0; XREADGROUP GROUP g ann COUNT 1 STREAMS x >";
    let changes = [
        ("SET s 2 KEEPTTL", "key \"s\""),
        ("EXPIRE s 2000", "deadline of key"),
        ("PERSIST s", "deadline of key"),
        ("MOVE l 3", "db 3"),
        ("LMOVE l l LEFT RIGHT", "key \"l\""),
        ("ZADD z 1.0000000001 a", "key \"z\""),
        ("HEXPIRE h 1000 FIELDS 1 f", "deadline of field"),
        ("XSETID x 9-9", "last ID"),
        ("XGROUP SETID x g 2-1", "position"),
        ("XGROUP CREATECONSUMER x g bob", "consumer"),
        ("XACK x g 1-1", "pending 1-1"),
        ("XCLAIM x g ann 0 1-1", "count 2"),
        ("XCLAIM x g ann 0 1-1 TIME 5 JUSTID", "time of"),
    ];
    for (change, named) in changes {
        left.ok(base);
        right.ok(base);
        oracle::compare(&mut left, &mut right, 60_000).unwrap();
        right.ok(change);
        let report = oracle::compare(&mut left, &mut right, 60_000).unwrap_err();
        assert!(report.contains(named), "{change}: {report}");
    }
    left.ok("FLUSHALL");
    right.ok("FLUSHALL");
    let library = "#!lua name=lib\nredis.register_function('f', function() end)";
    right.call(&["FUNCTION", "LOAD", library]);
    let report = oracle::compare(&mut left, &mut right, 0).unwrap_err();
    assert!(report.contains("library lib"), "{report}");
}

#[test]
fn the_oracle_accepts_the_log_of_redis_itself_while_keys_expire() {
    let args = ["--appendonly", "yes", "--appendfsync", "always"];
    let server = Server::start_with(Flavor::Redis70, &args);
    let mut client = server.client();
    let generator = Generator::new(3, Flavor::Redis70).short_ttls();
    // Redis's own log is not exact for these.
    let inexact = [Family::Streams, Family::Blocking, Family::HyperLogLog];
    client.pipeline(&generator.without(&inexact).batch(3000));
    let expiring: Vec<_> = (1..500)
        .map(|ms| {
            [
                "PSETEX".into(),
                format!("k{ms}"),
                ms.to_string(),
                "v".into(),
            ]
        })
        .collect();
    client.pipeline(&expiring);
    oracle::assert_log_equals(server.dir(), &server);
    oracle::assert_check_aof_accepts(server.dir());
}
