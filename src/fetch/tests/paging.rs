//! How many bytes each round trip brings, and what happens between two pages.

use super::rig::describe;
use super::scales::Scales;
use crate::capture;
use crate::fetch::{Budget, Reading, Source, Usage};
use crate::shadow::Shadow;
use crate::testing::{Flavor, Server, load};

impl Scales {
    /// Reads every key. Also returns how many were torn.
    async fn read(&mut self, server: &Server, usage: Usage) -> (Shadow, usize) {
        let source = Source {
            server: capture::Server::from_info(server.client().run("INFO server").bytes()),
            usage,
            ..Source::default()
        };
        let keys = server.client().ok("KEYS *");
        let mut reading = Reading::new(source, 0, keys.items().iter().map(|key| key.bytes()));
        let (mut shadow, mut budget, mut torn) = (Shadow::default(), Budget::default(), 0);
        while let Some(part) = reading.next(self, &mut budget, &mut shadow).await.unwrap() {
            assert_eq!(part.unreadable, []);
            torn += part.torn.len();
        }
        (shadow, torn)
    }
}

/// A server with so little room that the budget is at its least.
const FULL: Usage = Usage {
    used_bytes: 1 << 20,
    max_bytes: 1 << 20,
    evicts: true,
    evicted_keys: 0,
};

#[tokio::test]
async fn pages_keep_to_the_budget_and_equal_a_single_reply() {
    for flavor in Flavor::ALL {
        let server = Server::start(flavor);
        let (mut client, text) = (server.client(), "x".repeat(10_000));
        for template in [
            "RPUSH list #",
            "SADD set #",
            "ZADD zset #.1 m#",
            "HSET hash f# #",
        ] {
            load::repeat(&mut client, 3000, template);
        }
        load::repeat(
            &mut client,
            1200,
            &format!("XADD stream #-1 f {}", &text[..100]),
        );
        for template in [
            "APPEND string #TEXT",
            "RPUSH list #TEXT",
            "HSET few # TEXT",
            "ZADD zset inf #TEXT",
            "XADD stream 9000-# f TEXT",
            "HSET hash# f TEXT",
        ] {
            load::repeat(&mut client, 40, &template.replace("TEXT", &text));
        }
        client.ok("XGROUP CREATE stream g 0; XGROUP CREATE stream idle $; ZADD zset -0 zero");
        client.ok("XREADGROUP GROUP g a COUNT 1000 STREAMS stream >; XDEL stream 7-1");
        client.ok("XCLAIM stream g b 0 9-1 600-1 TIME 1234 RETRYCOUNT 7");
        if matches!(flavor, Flavor::Redis82 | Flavor::Valkey9) {
            load::repeat(&mut client, 1000, "HEXPIRE hash 9000# FIELDS 1 f#");
        }
        let mut scales = Scales::new(&server);
        let (paged, torn) = scales.read(&server, FULL).await;
        assert!(
            scales.peak_bytes < 64 << 10,
            "{flavor:?}: {}",
            scales.peak_bytes
        );
        assert_eq!(torn, 0);

        // Without sizes and pages, each value comes in one reply.
        client
            .ok("ACL SETUSER u on nopass ~* +@all -memory -strlen -llen -scard -zcard -hlen -xlen");
        scales.client.ok("AUTH u x");
        let (whole, _) = scales.read(&server, FULL).await;
        assert!(scales.peak_bytes > 400_000);
        assert_eq!((paged.key_count(), whole.key_count()), (47, 47));
        for key in client.ok("KEYS *").items() {
            let [paged, whole] = [&paged, &whole].map(|shadow| {
                let mut commands = describe(shadow, 0, key.bytes());
                commands.retain(|line| !line.starts_with("SADD") && !line.starts_with("HSET"));
                commands.sort();
                (shadow.get(0, key.bytes()).unwrap(), commands)
            });
            assert_eq!(paged.0.difference(whole.0, 0), None, "{flavor:?} {key:?}");
            // This compares times of delivery without a tolerance.
            assert!(paged.1 == whole.1, "{flavor:?} {key:?}");
        }
    }
}

#[tokio::test]
async fn small_keys_take_few_round_trips() {
    let server = Server::start(Flavor::Redis70);
    load::repeat(&mut server.client(), 500, "SET k# v");
    let mut scales = Scales::new(&server);
    assert_eq!(scales.read(&server, FULL).await.0.key_count(), 500);
    assert_eq!(scales.trips, 3);
}

#[tokio::test]
async fn a_queue_that_moves_between_pages_is_read_again_whole_or_called_torn() {
    let server = Server::start(Flavor::Redis70);
    load::repeat(&mut server.client(), 20_000, "RPUSH queue #");
    for (moves, usage, expected_torn) in [
        (3, FULL, 0),
        (usize::MAX, Usage::default(), 0),
        (usize::MAX, FULL, 1),
    ] {
        let mut scales = Scales::new(&server);
        scales.meddling = ("LMOVE queue queue LEFT RIGHT", moves);
        let (shadow, torn) = scales.read(&server, usage).await;
        let queue = shadow.get(0, b"queue").unwrap();
        let number = |at| crate::resp::parse_int(queue.list_get(at).unwrap()).unwrap();
        let is_whole = (0..20_000).all(|at| number(at) == (number(0) + at) % 20_000);
        assert_eq!((torn, is_whole), (expected_torn, expected_torn == 0));
    }
}
