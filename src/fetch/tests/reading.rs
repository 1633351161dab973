//! Fetching from servers that make it hard.

use super::rig::{Fetcher, describe};
use crate::fetch::FetchError;
use crate::shadow::{Shadow, Type};
use crate::testing::{Flavor, Port, Server, wait_for, wait_until};

fn names(keys: &[&str]) -> Vec<Vec<u8>> {
    keys.iter().map(|key| key.as_bytes().to_vec()).collect()
}

#[test]
fn a_forbidden_key_is_named_and_the_others_are_replaced() {
    let server = Server::start(Flavor::Redis70);
    server
        .client()
        .ok("RPUSH a x; SET secret 1; ACL SETUSER u on nopass ~a* +@read");
    let (mut fetcher, mut shadow) = (Fetcher::new(&server), Shadow::default());
    shadow
        .apply(0, &[b"MSET", b"a", b"stale", b"absent", b"stale"])
        .unwrap();
    fetcher.ok("AUTH u x");
    let failures = fetcher
        .keys(0, &names(&["secret", "a", "absent", "a"]), &mut shadow)
        .unwrap();
    assert!(matches!(&failures[..], [(key, why)] if key == b"secret" && why.starts_with("NOPERM")));
    assert_eq!(describe(&shadow, 0, b"a"), ["RPUSH a x"]);
    assert_eq!(shadow.key_count(), 1);
    assert!(!fetcher.libraries(&mut shadow));
}

#[test]
fn a_deadline_from_pttl_lies_within_its_slack_with_or_without_time() {
    for args in [&[][..], &["--rename-command", "TIME", ""]] {
        let server = Server::start_with(Flavor::Redis62, args);
        server.client().ok("SET k v PXAT 4102444800000");
        let mut shadow = Shadow::default();
        Fetcher::new(&server)
            .keys(0, &names(&["k"]), &mut shadow)
            .unwrap();
        let deadline = shadow.get(0, b"k").unwrap().deadline().unwrap();
        assert!(deadline.at_ms.abs_diff(4102444800000) <= deadline.slack_ms.into());
    }
}

#[test]
fn a_busy_server_is_asked_later_over_the_same_connection() {
    let server = Server::start_with(Flavor::Redis70, &["--busy-reply-threshold", "1"]);
    let (mut fetcher, mut shadow) = (Fetcher::new(&server), Shadow::default());
    let (mut busy, keys) = (server.client(), names(&["a", "b"]));
    busy.ok("SET b 1");
    busy.send(&["EVAL", "while true do end", "0"]);
    let error = wait_for("the script to run", || {
        fetcher.keys(0, &keys, &mut shadow).err()
    });
    assert!(matches!(error, FetchError::Later(text) if text.starts_with("BUSY")));
    server.client().ok("SCRIPT KILL");
    busy.read().assert_error("killed");
    fetcher.keys(0, &keys, &mut shadow).unwrap();
    assert_eq!(describe(&shadow, 0, b"b"), ["SET b 1"]);
}

#[test]
fn a_key_that_keeps_changing_type_is_read_whole_or_named() {
    let server = Server::start(Flavor::Redis82);
    let (mut fetcher, mut writer) = (Fetcher::new(&server), server.client());
    writer.ok("SET k v");
    std::thread::scope(|scope| {
        let writes = scope.spawn(move || {
            for _ in 0..500 {
                writer.ok("SADD next m; RENAME next k; SET k v");
            }
        });
        while !writes.is_finished() {
            let mut shadow = Shadow::default();
            let failures = fetcher.keys(0, &names(&["k"]), &mut shadow).unwrap();
            let found = describe(&shadow, 0, b"k").concat();
            assert_eq!(
                failures.is_empty(),
                found == "SET k v" || found == "SADD k m",
                "{found}"
            );
        }
    });
}

#[test]
fn a_value_of_a_module_is_its_dump() {
    let server = Server::start(Flavor::Redis82);
    server
        .client()
        .ok("VADD v VALUES 2 1 0 e; PEXPIREAT v 4102444800000");
    let mut shadow = Shadow::default();
    Fetcher::new(&server)
        .keys(0, &names(&["v"]), &mut shadow)
        .unwrap();
    assert_eq!(shadow.get(0, b"v").unwrap().kind(), Type::Opaque);
    let mut client = server.client();
    client.ok("FLUSHALL");
    shadow.dump(&mut |_, args| assert!(!client.call(args).is_error()));
    assert_eq!(
        client.burst("VCARD v; PEXPIRETIME v").words(),
        "1 4102444800000"
    );
}

#[test]
fn on_a_cluster_an_imported_key_is_read_and_a_foreign_one_is_absent() {
    let buses = [Port::reserve(), Port::reserve()];
    let [owner, importer] = buses.each_ref().map(|bus| {
        let bus = bus.number().to_string();
        Server::start_with(
            Flavor::Redis70,
            &["--cluster-enabled", "yes", "--cluster-port", &bus],
        )
    });
    let (mut from, mut to) = (owner.client(), importer.client());
    from.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    from.ok(&format!(
        "CLUSTER MEET 127.0.0.1 {} {}",
        importer.port(),
        buses[1].number()
    ));
    wait_until("the cluster to form", || {
        [&mut from, &mut to]
            .iter_mut()
            .all(|node| node.run("CLUSTER INFO").text().contains("state:ok"))
    });
    let (slot, id) = (
        to.run("CLUSTER KEYSLOT moving").int(),
        from.run("CLUSTER MYID").text(),
    );
    from.ok("SET foreign 1");
    to.ok(&format!(
        "CLUSTER SETSLOT {slot} IMPORTING {id}; ASKING; SET moving 1"
    ));

    let (mut fetcher, mut shadow) = (Fetcher::new(&importer), Shadow::default());
    fetcher.source.cluster = true;
    assert_eq!(
        fetcher
            .keys(0, &names(&["foreign", "moving"]), &mut shadow)
            .unwrap(),
        []
    );
    assert_eq!(describe(&shadow, 0, b"moving"), ["SET moving 1"]);
    assert_eq!(shadow.key_count(), 1);
}
