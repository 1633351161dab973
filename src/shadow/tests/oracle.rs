//! The same commands go to a real server and to the shadow, whose dump must then rebuild that server.

use fastrand::Rng;

use super::dumped;
use crate::shadow::{ApplyError, Shadow};
use crate::testing::{Client, Family, Flavor, Generator, Server, Value, oracle, show};

struct Twins {
    shadow: Shadow,
    client: Client,
    server: Server,
    copy: Server,
}

impl Twins {
    fn start(flavor: Flavor) -> Self {
        let server = Server::start(flavor);
        Self {
            shadow: Shadow::default(),
            client: server.client(),
            server,
            copy: Server::start(flavor),
        }
    }

    fn run_all(&mut self, commands: &[Vec<Vec<u8>>]) {
        for (command, reply) in commands.iter().zip(self.client.pipeline(commands)) {
            // The other servers refuse some forms that this one has.
            if reply.is_error() && self.server.flavor != Flavor::Redis82 {
                continue;
            }
            let args: Vec<_> = command.iter().map(Vec::as_slice).collect();
            let expected = match reply {
                Value::Error(_) => None,
                Value::Int(number) => Some(number),
                _ => Some(0),
            };
            let result = self.shadow.apply(0, &args);
            let flavor = self.server.flavor;
            // This one checks less before it finds that there is nothing to do.
            let is_idle = reply == Value::Array(Vec::new());
            if flavor == Flavor::Redis62 && is_idle && result.is_err() {
                continue;
            }
            assert_eq!(
                result.ok(),
                expected,
                "{flavor:?} {}: {reply:?}, {result:?}",
                show(&args)
            );
        }
    }

    fn run_lines(&mut self, lines: impl Iterator<Item = String>) {
        let split = |line: String| line.split_whitespace().map(Vec::from).collect();
        self.run_all(&lines.map(split).collect::<Vec<_>>());
    }

    fn assert_same(&mut self) {
        let mut copy = self.copy.client();
        copy.run("FUNCTION FLUSH");
        let mut commands = vec![vec![b"FLUSHALL".to_vec()]];
        for (db, command) in dumped(&self.shadow) {
            commands.extend([vec![b"SELECT".to_vec(), db.to_string().into()], command]);
        }
        let replies = copy.pipeline(&commands);
        assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
        // Redis 6.2 tells only the time left.
        let tolerance_ms = match self.server.flavor {
            Flavor::Redis62 => oracle::TOLERANCE_MS,
            _ => 0,
        };
        if let Err(report) = oracle::compare(&mut self.server.client(), &mut copy, tolerance_ms) {
            panic!("{:?} and the shadow differ:\n{report}", self.server.flavor);
        }
    }
}

/// Whether a live server and a loading one do the same with this command, and the shadow takes it.
fn is_comparable(command: &[Vec<u8>]) -> bool {
    let args: Vec<_> = command.iter().map(Vec::as_slice).collect();
    let mut scratch = Shadow::default();
    if scratch.apply(0, &args) == Err(ApplyError::Unsupported) {
        return false;
    }
    let line = args
        .join(&b' ')
        .to_ascii_uppercase()
        .escape_ascii()
        .to_string();
    let has = |parts: &[&str]| parts.iter().any(|part| line.contains(part));
    let is_small = |arg: &&[u8]| [&b"0"[..], b"-1", b"-5", b"1000"].contains(arg);
    let is_past = has(&["EXPIREAT", "XAT "]) && args.iter().any(is_small);
    let is_odd_range = has(&["RANGE"]) && (args.contains(&&b""[..]) || has(&["LIMIT -"]));
    // Only Redis 6.2 takes this one, so it must not reach a log.
    let is_obsolete = has(&["DECRBY"]) && has(&["-9223372036854775808"]);
    let spoils_lex = has(&["ZADD LEX"]) && has(&[" -1 ", " 1.5 "]);
    !(is_past || is_odd_range || is_obsolete || spoils_lex)
}

#[test]
fn random_commands_give_the_replies_and_data_of_every_server() {
    use Family::*;
    let families = [
        Strings,
        Bits,
        Keys,
        Expiry,
        Databases,
        Lists,
        Sets,
        SortedSets,
        Hashes,
        FieldExpiry,
        HyperLogLog,
        Functions,
    ];
    for (seed, flavor) in (0..).zip(Flavor::ALL) {
        let mut twins = Twins::start(flavor);
        let mut generator = Generator::new(seed, flavor)
            .only(&families)
            .without_readbacks();
        for _ in 0..30 {
            let commands = (0..200).map(|_| generator.command().args);
            twins.run_all(&commands.filter(|c| is_comparable(c)).collect::<Vec<_>>());
            twins.assert_same();
        }
    }
}

/// An item out of `variety`. A few are too long for a record, a chunk or a packed map.
fn item(rng: &mut Rng, variety: u32) -> String {
    let number = rng.u32(..variety);
    let padding = match number % 200 {
        0 => 5000,
        1..10 => 110 + number as usize % 150,
        _ => 0,
    };
    format!("{number}{}", "x".repeat(padding))
}

fn items(rng: &mut Rng, variety: u32, with_numbers: bool) -> String {
    let one = |_| match with_numbers {
        true => format!("{} {} ", rng.i32(-999..999), item(rng, variety)),
        false => item(rng, variety) + " ",
    };
    (0..20).map(one).collect()
}

/// Grows collections for some rounds and then shrinks them, comparing after each.
fn grow_and_shrink(grow: fn(&mut Rng) -> String, change: fn(&mut Rng) -> String) {
    let (mut twins, mut rng) = (Twins::start(Flavor::Redis82), Rng::with_seed(7));
    for growth_percent in [10, 80, 80, 30, 0, 0, 10] {
        let line = |_| match rng.u8(..100) < growth_percent {
            true => grow(&mut rng),
            false => change(&mut rng),
        };
        twins.run_lines((0..600).map(line));
        twins.assert_same();
    }
}

#[test]
fn long_lists_match() {
    grow_and_shrink(
        |rng| {
            format!(
                "{}PUSH l {}",
                if rng.bool() { "L" } else { "R" },
                items(rng, 400, false)
            )
        },
        |rng| {
            let (index, count) = (rng.i32(-3000..3000), rng.i32(..) % 70);
            let (a, b) = (item(rng, 400), item(rng, 400));
            match rng.u8(..9) {
                0 => format!("LSET l {index} {a}"),
                1 => format!("LINSERT l BEFORE {a} {b}"),
                2 => format!("LINSERT l AFTER {a} {b}"),
                3 | 4 => format!("LREM l {} {a}", count / 10),
                5 => format!("LPOP l {count}"),
                6 => format!("RPOP l {count}"),
                7 => format!("LTRIM l {} -{}", count.abs(), rng.u8(1..9)),
                _ => "LMOVE l l RIGHT LEFT".into(),
            }
        },
    );
}

#[test]
fn large_sorted_sets_match() {
    grow_and_shrink(
        |rng| match rng.u8(..4) {
            0 => format!(
                "ZADD lex 0 {}",
                items(rng, 9000, false).trim().replace(' ', " 0 ")
            ),
            _ => format!("ZADD z CH {}", items(rng, 30_000, true)),
        },
        |rng| {
            let (at, width, name) = (rng.i32(-999..999), rng.i32(0..30), rng.u32(100..999));
            match rng.u8(..10) {
                0 => format!("ZREM z {}", items(rng, 30_000, false)),
                1 => format!("ZINCRBY z 0.{name} {}", item(rng, 30_000)),
                2 => format!("ZPOPMIN z {width}"),
                3 => format!("ZPOPMAX z {width}"),
                4 => format!("ZREMRANGEBYRANK z {} {}", at * 4, at * 4 + width * 6),
                5 => format!("ZREMRANGEBYSCORE z ({at} {}", at + width),
                6 => format!("ZREMRANGEBYLEX lex [{name} ({}", name + 9),
                7 => format!("ZRANGESTORE part z {at} -inf BYSCORE REV LIMIT {width} 150"),
                8 => format!("ZRANGESTORE names lex ({name} + BYLEX LIMIT 3 {width}"),
                _ => "ZDIFFSTORE rest 3 part names lex".into(),
            }
        },
    );
}

#[test]
fn large_sets_and_hashes_match() {
    grow_and_shrink(
        |rng| match rng.bool() {
            true => format!("SADD s{} {}", rng.u8(..2), items(rng, 9000, false)),
            false => format!("HSET h {}", items(rng, 400, true)),
        },
        |rng| {
            let field = rng.i32(-999..999);
            match rng.u8(..100) {
                0 => "SINTERSTORE both s0 s1".into(),
                1 => "SUNIONSTORE any both s1".into(),
                2 => "SDIFFSTORE only s0 both any".into(),
                3 => "COPY h copy REPLACE".into(),
                4..50 => format!("SREM s{} {}", rng.u8(..2), items(rng, 9000, false)),
                50..60 => format!("HINCRBY h {field} 5"),
                60..80 => format!("HDEL h {field} {} {}", field + 1, field + 2),
                _ => {
                    let fields: String = (field..field + 9).map(|n| format!(" {n}")).collect();
                    format!(
                        "HPEXPIREAT h 41024448{} FIELDS 9{fields}",
                        rng.u32(10_000..99_999)
                    )
                }
            }
        },
    );
}

#[test]
fn many_keys_of_every_size_match() {
    grow_and_shrink(
        |rng| format!("MSET {}", items(rng, 12_000, false)),
        |rng| {
            let (key, other) = (item(rng, 12_000), item(rng, 12_000));
            match rng.u8(..5) {
                0 => format!("APPEND {key} {}", "y".repeat(rng.usize(1..260))),
                1 => format!("RENAME {key} {other}"),
                2 => format!("EXPIREAT {key} 4102444800"),
                _ => format!("DEL {}", items(rng, 12_000, false)),
            }
        },
    );
}

#[test]
fn a_hyperloglog_has_the_same_bytes_at_every_step_from_sparse_to_dense() {
    for (seed, flavor) in (0..).zip(Flavor::ALL) {
        let (mut twins, mut rng) = (Twins::start(flavor), Rng::with_seed(seed));
        // Long runs of low values, so that additions split and join them.
        let mut crowded = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0".to_vec();
        (0..400).for_each(|_| crowded.extend([0x83, 0x81, 0x00, 0x80, 0x00, 0x85, 0x1c]));
        crowded.extend([0x41, 0x7f]);
        twins.run_all(&[vec![b"SET".into(), b"crowded".into(), crowded]]);
        for _ in 0..1200 {
            for key in ["fresh", "crowded"] {
                let mut command = vec![b"PFADD".to_vec(), key.into()];
                command
                    .extend([9, 30].map(|most| (0..rng.u8(..most)).map(|_| rng.u8(..)).collect()));
                twins.run_all(&[command]);
                let ours = twins.shadow.get(0, key.as_bytes()).unwrap().string();
                assert!(
                    ours == Some(twins.client.call(&["GET", key]).bytes()),
                    "{flavor:?} {key}"
                );
            }
        }
        assert_eq!(twins.client.run("PFDEBUG ENCODING fresh"), "dense");
    }
}

#[test]
fn a_score_of_negative_zero_is_rebuilt_as_each_server_stored_it() {
    for flavor in Flavor::ALL {
        let mut twins = Twins::start(flavor);
        let long = "-".repeat(65);
        let lines = [
            "ZADD small -0 a".into(),
            "ZADD shrunk -0 early".into(),
            format!("ZADD shrunk -0 {long} -0 late"),
            "COPY shrunk wide".into(),
            format!("ZREM shrunk {long}"),
        ];
        let many = (0..400).map(|n| format!("ZADD many -{} {n}", n % 2));
        twins.run_lines(lines.into_iter().chain(many));
        assert_eq!(twins.client.run("ZSCORE shrunk late"), "-0");
        twins.assert_same();
        let digest = |server: &Server| server.client().ok("DEBUG DIGEST");
        assert_eq!(digest(&twins.server), digest(&twins.copy));
    }
}

#[test]
fn bit_fields_overflow_as_in_redis() {
    let numbers = [
        0,
        1,
        -1,
        127,
        128,
        -129,
        1 << 62,
        i64::MAX,
        i64::MIN,
        i64::MIN + 200,
    ];
    for flavor in Flavor::ALL {
        let (mut twins, mut rng) = (Twins::start(flavor), Rng::with_seed(5));
        twins.run_lines((0..3000).map(|n| {
            let mut pick = |words: &[&'static str]| words[rng.usize(..words.len())];
            let (mode, verb) = (pick(&["WRAP", "SAT", "FAIL"]), pick(&["SET", "INCRBY"]));
            let kind = pick(&["i1", "u1", "i8", "u8", "i33", "i63", "u63", "i64"]);
            let (offset, number) = (rng.u8(..9), numbers[rng.usize(..numbers.len())]);
            format!(
                "BITFIELD {} OVERFLOW {mode} {verb} {kind} {offset} {number}",
                n / 3
            )
        }));
        twins.assert_same();
    }
}
