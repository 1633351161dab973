//! Particular calls, and exactly what is logged for them.

use super::rig::Rig;
use crate::capture::{self, Call, Context, Doubt, Effects};
use crate::resp::{Cmd, Reply};
use crate::shadow::Shadow;
use crate::testing::{Flavor, Server};

/// Each row is commands, and the effects of the last of them.
fn assert_logged(flavors: &[Flavor], rows: &[(&str, &str)]) {
    for &flavor in flavors {
        let mut rig = Rig::new(flavor, false);
        for (lines, effects) in rows {
            assert_eq!(rig.ok(lines), *effects, "{flavor:?}: {lines}");
        }
        rig.assert_exact();
    }
}

#[test]
fn conditions_chance_and_floats_become_plain_effects() {
    assert_logged(
        &Flavor::ALL,
        &[
            (
                "SET s a NX EXAT 4102444800",
                "SET s a; PEXPIREAT s 4102444800000",
            ),
            ("SET s b XX GET KEEPTTL", "SET s b KEEPTTL"),
            ("GETEX s PERSIST", "PERSIST s"),
            ("EXPIRE s -1", "DEL s"),
            ("SET s a; SET s b PXAT 1", "DEL s"),
            ("SET f 0.1; INCRBYFLOAT f 0.2", "SET f 0.3 KEEPTTL"),
            ("HINCRBYFLOAT h n 0.1; HINCRBYFLOAT h n 0.2", "HSET h n 0.3"),
            ("ZADD z 1 m; ZINCRBY z 1.5 m", "ZADD z 2.5 m"),
            ("BZPOPMAX none z 0", "ZPOPMAX z"),
            ("SADD t m; SPOP t 5", "SREM t m"),
            ("RPUSH l a b c; BRPOP none l 0", "RPOP l"),
            ("BLMOVE l m LEFT RIGHT 0", "LMOVE l m LEFT RIGHT"),
            (
                "GEOADD g NX 13.361389 38.115556 p",
                "ZADD g NX 3479099956230698 p",
            ),
            (
                "PFADD p a b; PFCOUNT p",
                r"SETRANGE p 8 \x02\x00\x00\x00\x00\x00\x00\x00",
            ),
            (
                "XADD x 1-1 a b; XADD x 2-1 a b; XADD x MAXLEN ~ 1 3-1 a b",
                "XADD x MAXLEN 1 3-1 a b",
            ),
        ],
    );
}

#[test]
fn a_call_that_changes_nothing_logs_nothing() {
    let rows = [
        "SET s a; SET s b NX",
        "GETEX s",
        "PERSIST s",
        "RENAME s s",
        "BITFIELD s GET u8 0",
        "DEL none",
        "EXPIRE none 9",
        "SET none a PXAT 1",
        "SADD t m; SADD t m",
        "SUNIONSTORE none nothing",
        "ZADD z 1 m; ZADD z 1 m",
        "ZADD z GT 0 m",
        "RPUSH l a; LTRIM l 0 99",
        "BLPOP none 0",
        "PFADD p a; PFCOUNT p; PFCOUNT p",
        "XADD none NOMKSTREAM * a b",
    ];
    assert_logged(&Flavor::ALL, &rows.map(|lines| (lines, "")));
}

#[test]
fn hash_fields_keep_their_deadlines_through_a_float_increment() {
    assert_logged(
        &[Flavor::Redis82, Flavor::Valkey9],
        &[
            (
                "HSETEX h FNX EXAT 4102444800 FIELDS 1 n 1",
                "HSET h n 1; HPEXPIREAT h 4102444800000 FIELDS 1 n",
            ),
            ("HINCRBYFLOAT h n 0.5", "HSETEX h KEEPTTL FIELDS 1 n 1.5"),
            ("HSET h a 1; HEXPIRE h 0 FIELDS 3 a a none", "HDEL h a"),
            ("HSET h a 1; HSETEX h PXAT 1 FIELDS 2 a 2 b 2", "HDEL h a"),
        ],
    );
}

#[test]
fn a_field_that_outlived_a_deadline_loads_after_that_deadline() {
    for flavor in [Flavor::Redis82, Flavor::Valkey9] {
        let mut rig = Rig::new(flavor, false);
        // A long value changes how the server stores the hash.
        for padding in ["x".to_owned(), "x".repeat(200)] {
            let lines = format!(
                "HSETEX h PXAT 4102444800000 FIELDS 4 a 1 b 1 c 1 d {padding}; HINCRBY h a 5; \
                 HINCRBYFLOAT h b 0.5; HSETEX h KEEPTTL FIELDS 1 c 2; COPY h copy; \
                 HPERSIST h FIELDS 1 a; HGETEX h PERSIST FIELDS 1 b; HEXPIRE h 9000 FIELDS 2 c d; \
                 HEXPIRE copy 9000 FIELDS 4 a b c d; MOVE h 1; MOVE copy 1; SWAPDB 1 2"
            );
            rig.ok(&lines);
        }
        rig.backdate("4102444800000");
        rig.assert_exact();
    }
}

#[test]
fn pending_entries_outlive_their_entries_and_empty_streams_their_last_id() {
    for flavor in Flavor::ALL {
        let mut rig = Rig::new(flavor, false);
        for key in ["deleted", "trimmed"] {
            rig.ok(&"XADD K 5-1 a b; XADD K 6-1 a b; XGROUP CREATE K g 0"
                .replace(" K", &format!(" {key}")));
            rig.ok(&format!("XREADGROUP GROUP g ann STREAMS {key} {key} > 0"));
        }
        rig.ok(
            "XDEL deleted 5-1; XTRIM trimmed MAXLEN 1; XREADGROUP GROUP g ann STREAMS deleted 0",
        );
        rig.ok("XGROUP CREATE grouped g $ MKSTREAM; XADD emptied 9-0 a b; XDEL emptied 9-0");
        rig.ok("XGROUP CREATE bare g $ MKSTREAM; XGROUP DESTROY bare g");
        let pending = rig
            .server
            .client()
            .burst("XPENDING deleted g; XPENDING trimmed g");
        assert_eq!(pending.words(), "2 5-1 6-1 ann 2 2 5-1 6-1 ann 2");
        rig.assert_exact();

        rig.ok("XCLAIM deleted g bob 0 5-1 6-1 6-1; XAUTOCLAIM trimmed g bob 0 -");
        rig.assert_exact();
    }
}

#[test]
fn only_the_longest_idle_of_two_deleted_entries_changes_hands_on_redis_6_2() {
    let mut rig = Rig::new(Flavor::Redis62, false);
    rig.ok(
        "XADD s 1-0 a b; XADD s 2-0 a b; XGROUP CREATE s g 0; XREADGROUP GROUP g ann STREAMS s >",
    );
    rig.ok("XCLAIM s g ann 0 2-0 TIME 1; XDEL s 1-0 2-0");
    let effects = rig.ok("XAUTOCLAIM s g bob 9000000 0");
    assert!(effects.contains("XCLAIM s g bob 0 2-0 TIME"), "{effects}");
    rig.assert_exact();
}

#[test]
fn the_lowest_decrement_wraps_on_redis_6_2() {
    let row = (
        "DECRBY n -9223372036854775808",
        "INCRBY n -9223372036854775808",
    );
    assert_logged(&[Flavor::Redis62], &[row]);
}

#[test]
fn references_of_groups_are_followed_when_entries_go() {
    let mut fill: Vec<_> = (1..=8).map(|ms| format!("XADD s {ms}-0 a b")).collect();
    fill.push(
        "XGROUP CREATE s g 0; XREADGROUP GROUP g ann COUNT 7 STREAMS s >; XACK s g 2 3 4 5".into(),
    );
    assert_logged(
        &[Flavor::Redis82],
        &[
            (&fill.join("; "), "XACK s g 2 3 4 5"),
            ("XTRIM s MINID 4 ACKED", "XTRIM s MINID 3-1 ACKED"),
            (
                "XADD s DELREF MAXLEN 6 9-0 a b",
                "XADD s 9-0 a b; XACK s g 1-0; XTRIM s MAXLEN 6",
            ),
            ("XACKDEL s g ACKED IDS 2 6 8", "XACK s g 6-0; XDEL s 6-0"),
            ("XDELEX s DELREF IDS 1 7", "XACK s g 7-0; XDEL s 7-0"),
        ],
    );
}

#[test]
fn migrate_logs_no_password_and_doubts_its_keys_when_it_fails_part_way() {
    let target = Server::start_with(Flavor::Redis70, &["--requirepass", "copy"]);
    let mut rig = Rig::new(Flavor::Redis70, false);
    let migrate = format!(
        "MIGRATE 127.0.0.1 {}  0 60000 AUTH copy KEYS",
        target.port()
    );
    assert_eq!(rig.ok(&format!("MSET a 1 b 2; {migrate} a b")), "DEL a b");

    rig.ok("MSET a 1 c 3");
    let outcome = rig.run(&format!("{migrate} a c"));
    outcome.reply.assert_error("BUSYKEY");
    assert_eq!(outcome.doubted, ["a", "c"]);
    assert!(rig.shadow.get(0, b"a").is_some() && rig.shadow.get(0, b"c").is_none());
}

#[test]
fn a_stored_result_is_read_back_without_its_sources() {
    let mut rig = Rig::new(Flavor::Redis70, false);
    rig.ok("ZADD z 1 1; PFADD p a");
    for line in [
        "SORT z STORE to",
        "ZUNIONSTORE to 1 z",
        "GEORADIUS z 0 0 1 km STORE to",
        "PFMERGE to p",
    ] {
        let outcome = rig.run(line);
        assert_eq!(
            (outcome.doubt, &*outcome.doubted),
            (Some(Doubt::Command), &["to".to_owned()][..])
        );
    }
    assert_eq!(rig.run("ZUNIONSTORE to 1 p").doubt, None);
}

#[test]
fn a_reply_reveals_a_write_that_went_around_the_shadow() {
    let mut rig = Rig::new(Flavor::Redis70, false);
    let stream = "XADD k 1-0 a b; XGROUP CREATE k g $";
    for (seen, unseen, line) in [
        ("SET k 1", "INCR k", "INCR k"),
        ("SET k 1", "DEL k", "SET k 2 NX"),
        ("SET k 1", "SET k 2", "GETSET k 3"),
        ("SET k 1", "DEL k", "EXPIRE k 100"),
        ("SET k 1", "DEL k", "DEL k"),
        ("SET k 1", "DEL k", "RENAME k other"),
        ("SET k 1", "DEL k; SADD k m", "INCR k"),
        ("RPUSH k a b", "LPOP k", "LPOP k"),
        ("RPUSH k a", "DEL k", "BLPOP k 0"),
        ("SADD k a", "SADD k b", "SADD k b"),
        ("ZADD k 1 m", "ZADD k 2 m", "ZINCRBY k 1 m"),
        ("HSET k a 1", "HDEL k a", "HDEL k a"),
        ("PFADD k a; PFCOUNT k", "PFADD k b", "PFCOUNT k"),
        (stream, "XADD k 2-0 a b", "XREADGROUP GROUP g c STREAMS k >"),
        (
            stream,
            "XGROUP DESTROY k g",
            "XREADGROUP GROUP g c STREAMS k >",
        ),
        (stream, "XGROUP CREATE k h 0", "XGROUP CREATE k h 0"),
    ] {
        rig.ok(&format!("FLUSHALL; {seen}"));
        rig.server.client().ok(unseen);
        assert_eq!(
            rig.run(line).doubt,
            Some(Doubt::Contradiction),
            "{unseen}, then {line}"
        );
    }
}

/// The effects of a call that ran between 1000 and 1010, on a shadow with `k` set to 1.
fn effects_of(line: &str, reply: &str) -> Effects {
    let mut shadow = Shadow::default();
    shadow.apply(0, &[b"SET", b"k", b"1"]).unwrap();
    let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
    let (cmd, reply) = (Cmd::lookup(args[0]).unwrap(), Reply::new(reply.as_bytes()));
    let server = capture::Server::default();
    let context = Context {
        shadow: &shadow,
        server,
        now_ms: 1005,
        earliest_ms: 1000,
        latest_ms: 1010,
    };
    let mut effects = Effects::default();
    capture::effects(
        &Call {
            cmd,
            db: 0,
            args: &args,
            reply,
            probe: None,
        },
        &context,
        &mut effects,
    );
    effects
}

#[test]
fn only_an_absolute_time_inside_the_flight_is_in_doubt() {
    for (line, is_in_doubt) in [
        ("PEXPIREAT k 999", false),
        ("PEXPIREAT k 1000", true),
        ("PEXPIREAT k 1010", true),
        ("PEXPIREAT k 1011", false),
        ("PEXPIRE k 1", false),
    ] {
        let effects = effects_of(line, ":1\r\n");
        assert_eq!(!effects.doubts().is_empty(), is_in_doubt, "{line}");
        assert_eq!(
            effects.doubt_reason() == Doubt::Expiry,
            is_in_doubt,
            "{line}"
        );
        assert_eq!(effects.is_relative(), line == "PEXPIRE k 1");
    }
}

#[test]
fn an_unknown_option_or_a_missing_probe_is_read_back() {
    for (line, reply) in [
        ("SET k 2 IFNE 1", "+OK\r\n"),
        ("XADD k IDMP p i * a b", "+1-0\r\n"),
        ("XADD k MAXLEN ~ 5 * a b", "+1-0\r\n"),
        ("XREADGROUP GROUP g c CLAIM 5 STREAMS k >", "*-1\r\n"),
    ] {
        let effects = effects_of(line, reply);
        assert_eq!(effects.doubts(), [(0, b"k".to_vec())], "{line}");
        assert_eq!(
            (effects.doubt_reason(), effects.iter().count()),
            (Doubt::Command, 0)
        );
    }
}

#[test]
fn an_integer_that_lua_may_have_rounded_is_not_expected() {
    let expect = |reply| effects_of("INCR k", reply).iter().next().unwrap().expect;
    assert_eq!(expect(":9007199254740991\r\n"), Some(9007199254740991));
    assert_eq!(expect(":9007199254740992\r\n"), None);
}
