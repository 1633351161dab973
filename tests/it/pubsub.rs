//! Subscriptions.

use crate::proxy::{Proxy, pair};
use crate::support::load::{in_parallel, repeat};
use crate::support::{Flavor, Server, Value, wait_until};
use crate::twins::Twins;

on_every_server!(subscription_commands_answer_as_they_do_direct);

fn subscription_commands_answer_as_they_do_direct(flavor: Flavor) {
    let twins = Twins::start(flavor);
    twins.assert_alike(&[
        "SUBSCRIBE a b a; PING; PING x; GET k; SET k 1; UNSUBSCRIBE b c; UNSUBSCRIBE; INCR n",
        "UNSUBSCRIBE; PUNSUBSCRIBE; UNSUBSCRIBE a b; SUBSCRIBE; PSUBSCRIBE; INCR n",
        "SUBSCRIBE a; PSUBSCRIBE p*; UNSUBSCRIBE; INCR n; PUNSUBSCRIBE; INCR n",
        "SSUBSCRIBE s; SUBSCRIBE a; UNSUBSCRIBE; PING; SUNSUBSCRIBE; SUNSUBSCRIBE; INCR n",
        "SELECT 1; SUBSCRIBE a; MULTI; SELECT 2; RESET; INCR n; PUBLISH a m",
        "HELLO 3; SUBSCRIBE a; PING; INCR n; MULTI; INCR n; EXEC; UNSUBSCRIBE; INCR n",
        "HELLO 3; UNSUBSCRIBE; PSUBSCRIBE p* q*; BLPOP none 0.01; PUNSUBSCRIBE p* q*; GET none",
        "HELLO 3; SUBSCRIBE own; PUBLISH own message; PING; UNSUBSCRIBE own",
        "MULTI; INCR n; SUBSCRIBE a; EXEC; PING; UNSUBSCRIBE; INCR n",
    ]);
    twins.proxy.assert_captured(&twins.backend);
}

#[test]
fn messages_reach_channel_pattern_and_shard_subscribers_in_order() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let cases = [
        ("SUBSCRIBE news", "message news"),
        ("PSUBSCRIBE n*", "pmessage n* news"),
        ("SSUBSCRIBE news", "smessage news"),
    ];
    let mut subscribers = Vec::new();
    for (subscribe, prefix) in cases {
        for mut client in [proxy.client(), proxy.client().resp3()] {
            client.ok(subscribe);
            subscribers.push((client, prefix));
        }
    }
    let mut publisher = proxy.client();
    assert_eq!(publisher.run("PUBSUB NUMSUB news").words(), "news 2");
    repeat(&mut publisher, 500, "PUBLISH news #");
    repeat(&mut publisher, 500, "SPUBLISH news #");
    for (mut client, prefix) in subscribers {
        for n in 0..500 {
            assert_eq!(client.read().words(), format!("{prefix} {n}"));
        }
    }
    wait_until("the subscribers to be gone", || {
        publisher.run("PUBLISH news nobody") == 0
    });
}

#[test]
fn pushes_never_shift_the_replies_to_writes() {
    let (backend, proxy) = pair(Flavor::Redis70);
    let mut subscriber = proxy.client().resp3();
    subscriber.ok("SUBSCRIBE news");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut publisher = backend.client();
            (0..1000).for_each(|n| drop(publisher.ok(&format!("PUBLISH news {n}"))));
        });
        let (mut messages, mut count) = (0, 0);
        while messages < 1000 {
            subscriber.start(&format!("SET k{} v; INCR n", count % 50));
            let mut replies = Vec::new();
            while replies.len() < 2 {
                match subscriber.read() {
                    Value::Push(message) => {
                        assert_eq!(message[2].int(), messages);
                        messages += 1;
                    }
                    reply => replies.push(reply.words()),
                }
            }
            count += 1;
            assert_eq!(replies, ["OK".into(), count.to_string()]);
        }
    });
    proxy.assert_captured(&backend);
}

#[test]
fn a_message_is_not_taken_for_a_confirmation() {
    let (backend, proxy) = pair(Flavor::Redis70);
    in_parallel(2, |number| {
        let mut client = proxy.client();
        for round in 1..=200 {
            if number == 0 {
                client.ok("PUBLISH unsubscribe unsubscribe; PUBLISH subscribe 0");
                continue;
            }
            client.start("SUBSCRIBE subscribe unsubscribe; UNSUBSCRIBE; INCR n");
            let mut kinds = Vec::new();
            let count = loop {
                match client.read() {
                    Value::Array(frame) => kinds.push(frame[0].text()),
                    reply => break reply,
                }
            };
            kinds.retain(|kind| kind != "message");
            assert_eq!(
                kinds.join(" "),
                "subscribe subscribe unsubscribe unsubscribe"
            );
            assert_eq!(count, round);
        }
    });
    proxy.assert_captured(&backend);
}

#[test]
fn keyspace_notifications_show_the_clients_writes_only() {
    let backend = Server::start_with(Flavor::Redis70, &["--notify-keyspace-events", "KA"]);
    let proxy = Proxy::start(&backend);
    let mut subscriber = proxy.client();
    subscriber.ok("PSUBSCRIBE __keyspace@0__:*");
    proxy
        .client()
        .ok("RPUSH list 2 1; SORT list STORE sorted; BLPOP list 0; SET last 1");
    for event in ["rpush", "sortstore", "lpop", "set"] {
        assert_eq!(subscriber.read()[3], event);
    }
}
