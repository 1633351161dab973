//! Seeded random commands of every family.

use super::rig::Rig;
use crate::capture::{self, Call, Context, Doubt, Effects};
use crate::resp::{Cmd, Reply, is};
use crate::testing::{Family, Flavor, Generator, Server};

/// Set `AOFMIRROR_TEST_SEED` to explore further.
fn seed() -> u64 {
    std::env::var("AOFMIRROR_TEST_SEED").map_or(1, |seed| seed.parse().unwrap())
}

/// Whether a script's record of this call says too little, so that it is read back.
fn is_lost_in_lua(rig: &Rig, args: &[&[u8]]) -> bool {
    let has = |word| args.iter().any(|arg| is(arg, word));
    // A Lua table holds one batch for a stream that is named twice.
    let names_twice = has("XREADGROUP") && matches!(args, [.., a, b, _, _] if a == b);
    rig.script_protocol == Some(3) && names_twice
}

/// Runs commands, none of which may raise a false alarm.
pub fn drive(rig: &mut Rig, generator: &mut Generator, count: usize) {
    for command in (0..count).map(|_| generator.command()) {
        let (name, args, flavor) = (command.name(), command.slices(), rig.server.flavor);
        let is_left_out = match (&*name, &args[..]) {
            ("FCALL", _) => true,
            // Called from a script, it corrupts the heap of Redis 6.2.14 itself.
            ("INCRBYFLOAT", _) => rig.script_protocol.is_some() && flavor == Flavor::Redis62,
            // Unequal scores would leave lexical ranges undefined.
            ("ZADD", [_, b"lex", pairs @ ..]) => {
                pairs.iter().step_by(2).any(|score| *score != b"0")
            }
            _ => false,
        };
        if is_left_out {
            continue;
        }
        let outcome = rig.call(&args);
        let failed_part_way =
            outcome.reply.is_error() && matches!(&*name, "MIGRATE" | "PFADD" | "PFCOUNT");
        let is_due =
            (command.is_readback || failed_part_way) && outcome.doubt == Some(Doubt::Command);
        assert!(
            outcome.doubt.is_none() || is_due || is_lost_in_lua(rig, &args),
            "{flavor:?}: {command:?}: {outcome:?}"
        );
    }
}

fn stays_exact(flavor: Flavor) {
    let target = Server::start(flavor);
    for resp3 in [false, true] {
        let mut rig = Rig::new(flavor, resp3);
        let new = || Generator::new(seed() * 2 + u64::from(resp3), flavor);
        let mut mixed = new().migrate_to(target.port()).without(&[Family::Scripts]);
        for db in [0, 1] {
            rig.select(db);
            drive(&mut rig, &mut mixed, 1500);
        }
        rig.assert_exact();
        // On their own, streams and hashes grow deep enough for their rarer states.
        rig.ok("FLUSHDB");
        drive(&mut rig, &mut new().only(&[Family::Streams]), 500);
        drive(
            &mut rig,
            &mut new().only(&[Family::Hashes, Family::FieldExpiry]),
            400,
        );
        rig.assert_exact();
    }
}

#[test]
fn random_writes_stay_exact_on_redis_6_2() {
    stays_exact(Flavor::Redis62);
}

#[test]
fn random_writes_stay_exact_on_redis_7_0() {
    stays_exact(Flavor::Redis70);
}

#[test]
fn random_writes_stay_exact_on_redis_8_2() {
    stays_exact(Flavor::Redis82);
}

#[test]
fn random_writes_stay_exact_on_valkey_9() {
    stays_exact(Flavor::Valkey9);
}

#[test]
fn replies_that_went_through_lua_give_exact_effects_too() {
    for flavor in Flavor::ALL {
        let mut rig = Rig::new(flavor, false);
        let mut generator = Generator::new(seed(), flavor).without(&[Family::Scripts]);
        for protocol in [2, 3] {
            rig.script_protocol = Some(protocol);
            drive(&mut rig, &mut generator, 700);
        }
        rig.assert_exact();
    }
}

/// A command on one short stream, near its end, so that most of them meet entries and claims.
fn stream_command(rng: &mut fastrand::Rng, flavor: Flavor, clock: &mut u64) -> String {
    let mut templates = vec![
        "XADD s NEW f v",
        "XADD s NEW f v",
        "XADD s MAXLEN ~ 6 NEW g v",
        "XADD s MINID OLD NEW f v",
        "XDEL s OLD",
        "XACK s GROUP OLD OLD",
        "XGROUP CREATE s GROUP OLD MKSTREAM",
        "XGROUP SETID s GROUP OLD",
        "XGROUP DELCONSUMER s GROUP WHO",
        "XREADGROUP group GROUP WHO COUNT 1 STREAMS s >",
        "XREADGROUP group GROUP WHO COUNT 2 STREAMS s s > >",
        "XREADGROUP group GROUP WHO COUNT 1 NOACK STREAMS s >",
        "XREADGROUP group GROUP WHO STREAMS s s > OLD",
        "XCLAIM s GROUP WHO 0 OLD OLD OLD",
        "XCLAIM s GROUP WHO 9000000 OLD OLD FORCE IDLE 99000000",
        "XAUTOCLAIM s GROUP WHO 0 (OLD COUNT 2",
        "XAUTOCLAIM s GROUP WHO 9000000 - JUSTID",
    ];
    if flavor == Flavor::Redis82 {
        templates.extend([
            "XADD s REFS MAXLEN 4 NEW f v",
            "XADD s REFS MINID ~ OLD NEW f v",
            "XTRIM s MAXLEN 3 REFS",
            "XDELEX s REFS IDS 2 OLD OLD",
            "XACKDEL s GROUP REFS IDS 2 OLD OLD",
        ]);
    }
    let template = if rng.u8(..100) == 0 {
        "DEL s"
    } else {
        rng.choice(templates).unwrap()
    };
    let word = |word: &str| match word {
        "NEW" => {
            *clock += 1;
            clock.to_string()
        }
        "OLD" | "(OLD" => word.replace("OLD", &(*clock - rng.u64(..8)).to_string()),
        "GROUP" => rng.choice(["g", "g", "h"]).unwrap().into(),
        "WHO" => rng.choice(["ann", "bob"]).unwrap().into(),
        "REFS" => rng.choice(["KEEPREF", "DELREF", "ACKED"]).unwrap().into(),
        _ => word.into(),
    };
    template.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_busy_stream_stays_exact_with_its_groups_and_counters() {
    for flavor in Flavor::ALL {
        let (mut rig, mut clock) = (Rig::new(flavor, false), 8);
        let mut rng = fastrand::Rng::with_seed(seed());
        for step in 0..2000 {
            rig.script_protocol = (step >= 1600).then_some(3);
            let line = stream_command(&mut rng, flavor, &mut clock);
            let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
            let outcome = rig.call(&args);
            assert!(
                outcome.doubt.is_none() || is_lost_in_lua(&rig, &args),
                "{flavor:?}: {line}: {outcome:?}"
            );
            // Copies carry the states on the way to the servers that load the log and the shadow.
            if step % 20 == 0 {
                rig.ok(&format!("COPY s copy{step}"));
            }
        }
        rig.assert_exact();
    }
}

#[test]
fn no_request_and_no_reply_makes_capture_panic() {
    let mut rig = Rig::new(Flavor::Redis82, false);
    let mut generator = Generator::new(seed(), Flavor::Redis82).without(&[Family::Scripts]);
    drive(&mut rig, &mut generator, 500);
    rig.ok("DEL stream:a; XADD stream:a 1-0 a b; XGROUP CREATE stream:a g 0");
    let replies = [
        "",
        "+OK\r\n",
        "_\r\n",
        ":0\r\n",
        ":1\r\n",
        ":-1\r\n",
        ":9223372036854775807\r\n",
        "$3\r\n1-0\r\n",
        "*0\r\n",
        "*1\r\n:1\r\n",
        "*2\r\n+list:a\r\n*0\r\n",
        "*2\r\n+0-0\r\n*1\r\n_\r\n",
        "%1\r\n+stream:a\r\n*1\r\n*2\r\n+9-9\r\n*0\r\n",
        "-WRONGTYPE x\r\n",
    ];
    let (mut effects, mut rng) = (Effects::default(), fastrand::Rng::with_seed(seed()));
    let context = Context {
        shadow: &rig.shadow,
        server: capture::Server {
            valkey: false,
            version: (8, 2),
        },
        now_ms: 1,
        earliest_ms: 0,
        latest_ms: 2,
    };
    for _ in 0..5000 {
        let command = generator.command();
        let mut args = command.slices();
        let mut cmd = Cmd::lookup(args[0]).unwrap();
        match rng.u8(..4) {
            0 => args.truncate(rng.usize(..args.len())),
            1 => cmd = Cmd::ALL[rng.usize(..Cmd::ALL.len())],
            2 => *rng.choice(&mut args).unwrap() = b"9223372036854775807",
            _ => {}
        }
        for reply in replies.map(|frame| Reply::new(frame.as_bytes())) {
            let probe = capture::probe(cmd, &args).map(|_| reply);
            capture::effects(
                &Call {
                    cmd,
                    db: 0,
                    args: &args,
                    reply,
                    probe,
                },
                &context,
                &mut effects,
            );
            assert!(
                !reply.is_error() || effects.iter().next().is_none(),
                "{command:?}"
            );
        }
    }
}
