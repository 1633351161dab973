//! What the shadow promises beyond Redis's commands. `oracle` compares those with real servers.

mod oracle;

use std::collections::BTreeMap;

use super::*;

fn try_run(shadow: &mut Shadow, line: &str) -> Applied {
    let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
    shadow.apply(0, &args)
}

/// Runs commands separated by `; `.
fn run(shadow: &mut Shadow, lines: &str) {
    for line in lines.split("; ") {
        try_run(shadow, line).unwrap_or_else(|error| panic!("{line}: {error}"));
    }
}

fn built(slack_ms: u16, lines: &str) -> Shadow {
    let mut shadow = Shadow::default();
    shadow.set_slack(slack_ms);
    run(&mut shadow, lines);
    shadow
}

fn k(shadow: &Shadow) -> Entry<'_> {
    shadow.get(0, b"k").unwrap()
}

fn dumped(shadow: &Shadow) -> Vec<(u32, Vec<Vec<u8>>)> {
    let mut commands = Vec::new();
    shadow.dump(&mut |db, args| commands.push((db, args.iter().map(|a| a.to_vec()).collect())));
    commands
}

fn due(shadow: &Shadow, before_ms: i64) -> Vec<String> {
    let name = |due: Due| {
        let field = due.field.map(|field| format!(".{}", field.escape_ascii()));
        format!(
            "{}:{}{}",
            due.db,
            due.key.escape_ascii(),
            field.unwrap_or_default()
        )
    };
    shadow.due(before_ms, 100).into_iter().map(name).collect()
}

#[test]
fn a_scan_sees_each_lasting_key_once_while_the_table_grows_and_shrinks() {
    let mut shadow = Shadow::default();
    (0..3000).for_each(|n| run(&mut shadow, &format!("SET lasting:{n} v")));
    let (mut seen, mut cursor, mut step) = (BTreeMap::<_, u32>::new(), 0, 0);
    loop {
        let mut visited = 0;
        cursor = shadow.scan(0, cursor, &mut |key, _| {
            *seen.entry(key.to_vec()).or_default() += 1;
            visited += 1;
        });
        assert!(visited < 250, "{visited} keys in one step");
        if cursor == 0 {
            break;
        }
        for n in 0..2000 {
            match step {
                0..10 => run(&mut shadow, &format!("SET brief:{step}:{n} v")),
                20..30 => run(&mut shadow, &format!("DEL brief:{}:{n}", step - 20)),
                // Moves the record to another size class.
                10 => run(&mut shadow, &format!("APPEND lasting:{n} 0123456789")),
                _ => {}
            }
        }
        step += 1;
    }
    seen.retain(|key, _| key.starts_with(b"lasting"));
    assert_eq!((seen.len(), shadow.key_count()), (3000, 3000));
    assert!(seen.values().all(|&times| times == 1));
}

#[test]
fn only_what_has_certainly_expired_is_due() {
    let mut shadow = built(5, "SET a v PXAT 100; HSET h f v g v e v; SET never v");
    run(
        &mut shadow,
        "HPEXPIREAT h 200 FIELDS 1 f; HPEXPIREAT h 300 FIELDS 1 g; PEXPIREAT h 400",
    );
    assert!(due(&shadow, 105).is_empty());
    assert_eq!(due(&shadow, 106), ["0:a"]);
    assert_eq!(due(&shadow, 306), ["0:a", "0:h.f", "0:h.g"]);
    assert_eq!(shadow.due(306, 2).len(), 2);
    assert_eq!(due(&shadow, 406), ["0:a", "0:h"]);

    run(&mut shadow, "DEL a; HDEL h f; HSET h g new");
    assert!(due(&shadow, 405).is_empty() && shadow.has_deadlines(0));
    run(&mut shadow, "PERSIST h");
    assert!(!shadow.has_deadlines(0));
}

#[test]
fn deadlines_keep_their_slack_wherever_the_key_goes() {
    let mut shadow = built(
        7,
        "SET a v PXAT 100; HSET h f v; HPEXPIREAT h 200 FIELDS 1 f",
    );
    shadow.set_slack(0);
    run(
        &mut shadow,
        "RENAME a b; COPY h i DB 1; MOVE b 1; DEL h; SWAPDB 1 2",
    );
    assert_eq!(due(&shadow, 207), ["2:b"]);
    assert_eq!(due(&shadow, 208), ["2:b", "2:i.f"]);
    assert_eq!(shadow.dbs().collect::<Vec<_>>(), [(2, 2)]);
    assert!(!shadow.has_deadlines(0));
}

#[test]
fn many_keys_with_one_deadline_are_all_due() {
    // So many that some share a hash.
    let mut shadow = Shadow::default();
    (0..40_000).for_each(|n| run(&mut shadow, &format!("SET {n} v PXAT 1")));
    for _ in 0..40 {
        for due in shadow.due(2, 1000) {
            assert_eq!(shadow.apply(0, &[b"DEL", &due.key]), Ok(1));
        }
    }
    assert_eq!(shadow.key_count(), 0);
}

#[test]
fn fields_that_may_have_expired_are_named_whatever_their_slack() {
    let mut shadow = built(0, "HSET k exact v vague v; HPEXPIREAT k 100 FIELDS 1 exact");
    shadow.set_slack(50);
    run(&mut shadow, "HPEXPIREAT k 120 FIELDS 1 vague");
    let vague = Deadline {
        at_ms: 120,
        slack_ms: 50,
    };
    assert_eq!(k(&shadow).fields_due(70), []);
    assert_eq!(k(&shadow).fields_due(71), [(b"vague".to_vec(), vague)]);
    assert_eq!(k(&shadow).fields_due(101).len(), 2);
}

#[test]
fn nothing_expires_by_itself() {
    let mut shadow = built(0, "SET k 5; PEXPIREAT k 1");
    assert_eq!(try_run(&mut shadow, "INCR k"), Ok(6));
    assert_eq!(k(&shadow).deadline().unwrap().at_ms, 1);
}

#[test]
fn rewriting_a_deadline_takes_no_more_memory() {
    let rewrite = |at| format!("SET k v; PEXPIREAT k {at}; HPEXPIREAT h {at} FIELDS 1 f");
    let mut shadow = built(0, &format!("HSET h f v; {}", rewrite(1)));
    let before = shadow.memory_bytes();
    (2..2000).for_each(|at| run(&mut shadow, &rewrite(at)));
    assert_eq!(shadow.memory_bytes(), before);
    assert_eq!(due(&shadow, i64::MAX).len(), 2);
}

#[test]
fn memory_is_counted_as_it_comes_and_goes() {
    let mut shadow = built(0, "SET k v");
    let (empty, long) = (shadow.memory_bytes(), "x".repeat(1000));
    for n in 0..500 {
        run(
            &mut shadow,
            &format!("RPUSH l {long}; SADD s {long}{n}; HSET h {n} {long}"),
        );
        run(
            &mut shadow,
            &format!("ZADD z {n} {n}; APPEND a {long}; SET b {long}{n}"),
        );
    }
    assert!((2_000_000..3_000_000).contains(&shadow.memory_bytes()));
    (0..500).for_each(|n| run(&mut shadow, &format!("SREM s {long}{n}; HDEL h {n}")));
    run(
        &mut shadow,
        "LTRIM l 1 0; ZPOPMIN z 500; RENAME a b; UNLINK b",
    );
    assert_eq!(shadow.memory_bytes(), empty);
}

#[test]
fn a_read_back_fits_the_slack_to_the_true_deadline() {
    let timed = |slack_ms, key_ms, field_ms| {
        let deadlines = format!("PEXPIREAT k {key_ms}; HPEXPIREAT k {field_ms} FIELDS 1 f");
        built(slack_ms, &format!("HSET k f v; {deadlines}"))
    };
    for (truth, slacks) in [
        (timed(0, 1003, 499), (3, 1)),
        (timed(10, 1000, 545), (10, 50)),
        (timed(0, 1060, 500), (60, 0)),
    ] {
        let mut shadow = timed(50, 1000, 500);
        shadow.narrow_slack(0, b"k", k(&truth));
        let (key, field) = (k(&shadow).deadline(), k(&shadow).field_deadline(b"f"));
        assert_eq!(
            key,
            Some(Deadline {
                at_ms: 1000,
                slack_ms: slacks.0
            })
        );
        assert_eq!(
            field,
            Some(Deadline {
                at_ms: 500,
                slack_ms: slacks.1
            })
        );
        assert_eq!(due(&shadow, 501 + i64::from(slacks.1)), ["0:k.f"]);
    }
}

#[test]
fn a_difference_is_named_by_its_kind() {
    use Difference::{Deadline, Groups, Type, Value};
    let long = "x".repeat(9000);
    let timed_field = |at| format!("HSET k f v; HPEXPIREAT k {at} FIELDS 1 f");
    for (one, other, expected) in [
        ("SET k a", "SET k a", None),
        ("SET k a", "SET k b", Some(Value)),
        ("SET k a", "RESTORE k 0 a", Some(Type)),
        ("XADD k 1-1 f v", "XADD k 1-1 f w", Some(Value)),
        (
            "XADD k 1-1 f v",
            "XADD k 1-1 f v; XGROUP CREATE k g 0",
            Some(Groups),
        ),
        (
            "XADD k 1-1 f v",
            "XADD k 1-1 f v; PEXPIREAT k 9",
            Some(Deadline),
        ),
        ("SADD k a", "RPUSH k a", Some(Type)),
        ("RPUSH k a b", "LPUSH k a b", Some(Value)),
        (
            "RPUSH k a b",
            &format!("RPUSH k a {long} b; LREM k 0 {long}"),
            None,
        ),
        (
            "SADD k a b",
            &format!("SADD k b {long} a; SREM k {long}"),
            None,
        ),
        ("SADD k a", "SADD k a b", Some(Value)),
        ("ZADD k 1 a", "ZADD k 1.0000000000000002 a", Some(Value)),
        ("ZADD k 0 a", "ZADD k -0 a", None),
        ("HSET k f 1 g 2", "HSET k g 2 f 1", None),
        ("HSET k f 1", "HSET k f 2", Some(Value)),
        ("SET k a", "SET k a PXAT 100", Some(Deadline)),
        ("SET k a PXAT 100", "SET k a PXAT 115", None),
        ("SET k a PXAT 100", "SET k a PXAT 116", Some(Deadline)),
        ("HSET k f v", &timed_field(100), Some(Deadline)),
        (&timed_field(100), &timed_field(115), None),
        (&timed_field(100), &timed_field(116), Some(Deadline)),
    ] {
        let (a, b) = (built(2, one), built(3, other));
        assert_eq!(k(&a).difference(k(&b), 10), expected, "{one} | {other}");
        assert_eq!(k(&b).difference(k(&a), 10), expected, "{other} | {one}");
    }
}

#[test]
fn scores_are_written_so_that_they_read_back_bit_for_bit() {
    let mut rng = fastrand::Rng::with_seed(1);
    let random = (0..5000).map(|_| f64::from_bits(rng.u64(..)));
    let edges = [0.0, 0.1, 5e-324, 1e15, 1e16, 1e22, f64::MAX, f64::INFINITY];
    for number in edges.into_iter().chain(random).filter(|n| !n.is_nan()) {
        for number in [number, -number] {
            let mut text = Vec::new();
            score::write(&mut text, number);
            assert_eq!(score::parse(&text).map(f64::to_bits), Ok(number.to_bits()));
        }
    }
}

#[test]
fn a_refused_command_changes_nothing() {
    let mut shadow = built(0, "SET s text; RPUSH l a; ZADD z 1 a 2 b inf c");
    let before = dumped(&shadow);
    for line in [
        "SETRANGE new 536870912 x",
        "SETRANGE new 9223372036854775807 x",
        "SETBIT new 4294967296 1",
        "BITFIELD new SET u8 0 1 SET i64 #9223372036854775807 1",
        "MOVE s 4294967296",
        "SWAPDB 0 -1",
        "SET s v EXAT 9223372036854775807",
        "SET s v EX 10",
        "RESTORE new 10 payload",
        "LMOVE l s LEFT LEFT",
        "LMPOP 9223372036854775807 l LEFT",
        "ZADD z 5 a 1e999 b",
        "ZADD z 0x10 a",
        "ZINCRBY z -inf c",
        "ZREMRANGEBYLEX z [a [b",
        "ZRANGESTORE s z 0 9 BYSCORE LIMIT -1 1",
        "FUNCTION LOAD #!lua",
        "XADD s 1-1 f v",
        "GET s",
        "NOSUCHCOMMAND",
    ] {
        assert!(try_run(&mut shadow, line).is_err(), "{line}");
    }
    assert!(shadow.apply(0, &[]).is_err());
    assert!(shadow.apply(u32::MAX, &[b"SET", b"k", b"v"]).is_err());
    assert_eq!(dumped(&shadow), before);
}

#[test]
fn any_arguments_are_applied_or_refused_without_a_panic() {
    let words = "k k k l 0 1 1 2 -1 9223372036854775807 -9223372036854775808 inf (1 [a - + i64 u63 \
        NX GT SET INCRBY FIELDS LEFT MIN COUNT LIMIT REV BYSCORE BYLEX PXAT DB NOT ONE BEFORE";
    let words: Vec<_> = words.split(' ').map(str::as_bytes).collect();
    let writes = crate::resp::Cmd::ALL.iter();
    let writes: Vec<_> = writes
        .filter(|cmd| cmd.kind() == crate::resp::Kind::Write)
        .collect();
    let (mut rng, mut shadow, mut applied) = (fastrand::Rng::with_seed(2), Shadow::default(), 0);
    for _ in 0..100_000 {
        let mut args = vec![rng.choice(&writes).unwrap().name().as_bytes(), b"k"];
        args.extend((0..rng.usize(..7)).map(|_| words[rng.usize(..words.len())]));
        let before = shadow.key_count();
        match shadow.apply(0, &args) {
            Ok(_) => applied += 1,
            Err(_) => assert_eq!(shadow.key_count(), before),
        }
    }
    assert!(applied > 5000, "only {applied} were valid");
}

#[test]
fn a_damaged_hyperloglog_is_added_to_or_left_alone() {
    let whole = built(0, "PFADD k a b c d e f g h");
    let (mut rng, mut refused) = (fastrand::Rng::with_seed(3), 0);
    for _ in 0..3000 {
        let mut bytes = k(&whole).string().unwrap().to_vec();
        let at = rng.usize(..bytes.len());
        match rng.u8(..3) {
            0 => bytes.truncate(at),
            1 => bytes[at] = rng.u8(..),
            _ => bytes.resize(3100, rng.u8(..)),
        }
        let mut shadow = Shadow::default();
        shadow.apply(0, &[b"SET", b"k", &bytes]).unwrap();
        if try_run(&mut shadow, "PFADD k 1 2 3 4").is_err() {
            assert_eq!(k(&shadow).string(), Some(&bytes[..]));
            refused += 1;
        }
    }
    assert!(refused > 1000, "only {refused} were refused");
}

#[test]
fn a_dump_has_libraries_first_and_at_most_64_items_to_a_command() {
    let mut shadow = built(0, "RESTORE m 100 payload ABSTTL");
    (0..65).for_each(|n| run(&mut shadow, &format!("RPUSH l {n}; ZADD z 1 {n}")));
    let code = b"#!lua NAME=\"jobs\"\nreturn";
    shadow.apply(5, &[b"function", b"load", code]).unwrap();
    assert!(shadow.libraries().eq([(&b"jobs"[..], &code[..])]));

    let outline =
        |(_, args): &(_, Vec<Vec<u8>>)| format!("{} {}", args[0].escape_ascii(), args.len());
    let mut outlines: Vec<_> = dumped(&shadow).iter().map(outline).collect();
    outlines[1..].sort();
    let expected = "FUNCTION 4, PEXPIREAT 3, RESTORE 5, RPUSH 3, RPUSH 66, ZADD 130, ZADD 4";
    assert_eq!(outlines.join(", "), expected);
}
