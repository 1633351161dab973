//! How many round trips a reading with hints takes, and what a wrong hint costs.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use super::rig::{Fetcher, describe};
use super::scales::Scales;
use crate::fetch::{Budget, Hint, Reading, Source};
use crate::shadow::{Shadow, Type};
use crate::testing::{Flavor, Server, load};

const SMALL_VALUES: &str = "SET string v PXAT 4102444800000; SET number 12; RPUSH list a b; \
    ZADD zset 1.5 a 2 b; SADD set a b; HSET hash f v; XADD stream 1-1 f v";

struct Reader {
    scales: Scales,
    budget: Budget,
    /// Reads without hints, for comparison.
    plain: Fetcher,
    source: Source,
}

impl Reader {
    fn new(server: &Server) -> Reader {
        let plain = Fetcher::new(server);
        Reader {
            scales: Scales::new(server),
            budget: Budget::default(),
            source: plain.source,
            plain,
        }
    }

    /// Checks what it reads, and returns the number of round trips.
    fn trips(&mut self, keys: &[(&str, Option<Hint>)]) -> usize {
        let names = keys.iter().map(|(key, _)| key.as_bytes());
        let mut reading =
            Reading::new(self.source, 0, names.clone()).guessing(keys.iter().map(|key| key.1));
        let (mut shadow, mut read) = (Shadow::default(), 0);
        self.scales.trips = 0;
        while let Some(part) =
            finish(reading.next(&mut self.scales, &mut self.budget, &mut shadow)).unwrap()
        {
            read += part.read.len();
        }
        assert_eq!(read, keys.len());
        let (names, mut truth) = (Vec::from_iter(names.map(Vec::from)), Shadow::default());
        assert_eq!(self.plain.keys(0, &names, &mut truth).unwrap(), []);
        for key in &names {
            match shadow.get(0, key).zip(truth.get(0, key)) {
                Some((ours, theirs)) => assert!(ours.difference(theirs, 0).is_none()),
                None => assert_eq!(describe(&shadow, 0, key), describe(&truth, 0, key)),
            }
        }
        self.scales.trips
    }
}

fn finish<T>(work: impl Future<Output = T>) -> T {
    match pin!(work).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => panic!("the scales never wait"),
    }
}

fn hint(kind: Type) -> Option<Hint> {
    Some(Hint::of_type(kind))
}

fn short_items(kind: Type) -> Option<Hint> {
    Some(Hint {
        max_item_bytes: Some(10),
        ..Hint::of_type(kind)
    })
}

fn errors(server: &Server) -> String {
    let info = server.client().run("INFO errorstats").text();
    info.lines().skip(1).collect()
}

#[test]
fn small_values_take_one_or_two_round_trips_and_cost_no_error() {
    for flavor in Flavor::ALL {
        let server = Server::start(flavor);
        let (mut client, mut reader) = (server.client(), Reader::new(&server));
        client.ok(SMALL_VALUES);
        client.call(&["SET", "empty", ""]);
        client.ok("CONFIG RESETSTAT");
        // The first reading learns which commands are allowed.
        reader.trips(&[("string", None), ("list", None)]);
        let field_deadlines = usize::from(reader.source.server.has_field_deadlines());
        for (key, hint, trips) in [
            ("string", hint(Type::String), 1),
            ("number", hint(Type::String), 1),
            ("empty", hint(Type::String), 1),
            ("string", None, 2),
            ("list", short_items(Type::List), 1),
            ("zset", short_items(Type::ZSet), 1),
            ("list", hint(Type::List), 2),
            ("zset", hint(Type::ZSet), 2),
            ("set", hint(Type::Set), 2),
            ("stream", hint(Type::Stream), 2),
            ("hash", hint(Type::Hash), 2 + field_deadlines),
            ("list", None, 3),
            ("absent", None, 1),
            ("absent", hint(Type::String), 1),
            ("absent", short_items(Type::List), 1),
            ("absent", hint(Type::Stream), 1),
        ] {
            assert_eq!(
                reader.trips(&[(key, hint)]),
                trips,
                "{flavor:?}: {key} {hint:?}"
            );
        }
        let together = [
            ("string", hint(Type::String)),
            ("absent", None),
            ("zset", short_items(Type::ZSet)),
            ("number", hint(Type::String)),
        ];
        assert_eq!(reader.trips(&together), 1);
        assert_eq!(errors(&server), "");
    }
}

#[test]
fn a_key_of_another_type_than_hinted_is_read_all_the_same() {
    let server = Server::start(Flavor::Redis70);
    server.client().ok(SMALL_VALUES);
    let mut reader = Reader::new(&server);
    let keys = ["string", "list", "zset", "set", "hash", "stream"];
    for hint in [
        hint(Type::String),
        short_items(Type::List),
        short_items(Type::ZSet),
        hint(Type::Hash),
        hint(Type::Opaque),
    ] {
        reader.trips(&keys.map(|key| (key, hint)));
    }
    assert_eq!(reader.trips(&[("string", hint(Type::String))]), 1);
}

#[test]
fn values_that_have_outgrown_their_hints_keep_to_the_budget() {
    let server = Server::start(Flavor::Redis70);
    let (mut client, mut reader) = (server.client(), Reader::new(&server));
    client.ok(SMALL_VALUES);
    reader.trips(&[("string", None), ("list", None)]);
    let text = "x".repeat(20_000);
    load::repeat(&mut client, 100, &format!("RPUSH wide {text}"));
    load::repeat(&mut client, 20_000, "RPUSH long #");
    load::repeat(&mut client, 50, &format!("SET s# {text}"));
    let strings = Vec::from_iter((0..50).map(|n| format!("s{n}")));
    let mut keys = Vec::from_iter(strings.iter().map(|key| (&key[..], hint(Type::String))));
    keys.extend([
        ("wide", hint(Type::List)),
        ("long", short_items(Type::List)),
    ]);
    reader.trips(&keys);
    assert!(
        reader.scales.peak_bytes <= 256 << 10,
        "{}",
        reader.scales.peak_bytes
    );
    assert_eq!(errors(&server), "");
}

#[test]
fn the_least_acl_gets_no_entry_in_its_log() {
    let server = Server::start(Flavor::Redis70);
    let (mut client, mut reader) = (server.client(), Reader::new(&server));
    client.ok(SMALL_VALUES);
    client.ok("ACL SETUSER u on nopass ~* +type +pexpiretime +get +strlen +lrange +llen");
    reader.scales.client.ok("AUTH u x");
    reader.source.has_named_user = true;
    assert_eq!(reader.trips(&[("string", hint(Type::String))]), 2);
    assert_eq!(reader.trips(&[("list", hint(Type::List))]), 1);
    assert!(client.run("ACL LOG").items().is_empty());
}

#[test]
fn a_renamed_getrange_is_tried_once() {
    let server = Server::start_with(Flavor::Redis70, &["--rename-command", "GETRANGE", ""]);
    server.client().ok(SMALL_VALUES);
    let mut reader = Reader::new(&server);
    for _ in 0..2 {
        assert_eq!(
            reader.trips(&["string", "number"].map(|key| (key, hint(Type::String)))),
            2
        );
    }
    assert_eq!(errors(&server), "errorstat_ERR:count=1");
}

#[test]
fn a_command_of_the_callers_goes_with_the_first_round_trip() {
    let server = Server::start(Flavor::Redis62);
    server.client().ok(SMALL_VALUES);
    for keys in [&[&b"string"[..]][..], &[]] {
        let (mut reader, mut shadow) = (Reader::new(&server), Shadow::default());
        let reading = Reading::new(reader.source, 0, keys.iter().copied());
        let mut reading = reading
            .guessing([hint(Type::String)])
            .preceded_by(&[b"DBSIZE"]);
        let part = finish(reading.next(&mut reader.scales, &mut reader.budget, &mut shadow));
        let part = part.unwrap().unwrap();
        assert_eq!(part.first_reply.unwrap(), ":7\r\n");
        assert_eq!(
            (part.read.len(), shadow.key_count(), reader.scales.trips),
            (keys.len(), keys.len(), 1)
        );
    }
}
