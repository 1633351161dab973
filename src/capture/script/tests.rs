//! Runs scripts as they are on one server and wrapped on another, and compares.

use super::{Identity, Outcome, Server, is_read_only, sha, unwrap, wrap};
use crate::resp::Reply;
use crate::testing::{self, Client, Flavor, Value, wait_until};

/// Makes the wrapper use its stand-in for the `redis` table.
const PASS_TABLE: &str = "local _ = {redis} ";

#[derive(Debug)]
struct Recorded {
    args: Vec<Vec<u8>>,
    reply: Value,
    probe: Option<Value>,
}

struct Run {
    reply: Vec<u8>,
    outcome: Outcome,
    calls: Vec<Recorded>,
}

impl Run {
    fn commands(&self) -> Vec<String> {
        let words = |call: &Recorded| call.args.join(&b' ').escape_ascii().to_string();
        self.calls.iter().map(words).collect()
    }
}

/// A connection to a server of its own.
struct Session {
    process: testing::Server,
    client: Client,
    server: Server,
    resp3: bool,
}

impl Session {
    fn start(flavor: Flavor, resp3: bool) -> Session {
        Session::on(testing::Server::start(flavor), resp3)
    }

    fn on(process: testing::Server, resp3: bool) -> Session {
        let mut client = process.client();
        let server = Server::from_info(client.run("INFO server").bytes());
        Session {
            client: if resp3 { client.resp3() } else { client },
            process,
            server,
            resp3,
        }
    }

    fn send(&mut self, script: &[u8]) {
        self.client.send(&[b"EVAL", script, b"1", b"k", b"v"]);
    }

    fn original(&mut self, body: &str) -> Vec<u8> {
        self.send(body.as_bytes());
        self.client.read_raw()
    }

    fn send_wrapped(&mut self, body: &str) -> Vec<u8> {
        let wrapped = wrap(body.as_bytes(), self.server);
        let wrapped = wrapped.unwrap_or_else(|| panic!("not wrapped: {body}"));
        self.send(&wrapped);
        wrapped
    }

    fn read_wrapped(&mut self, body: &str, wrapped: &[u8]) -> Run {
        let frame = self.client.read_raw();
        unwrapped(&frame, body, wrapped, self.server, self.resp3)
    }

    fn wrapped(&mut self, body: &str) -> Run {
        let wrapped = self.send_wrapped(body);
        self.read_wrapped(body, &wrapped)
    }

    /// For scripts that give the same reply twice.
    #[track_caller]
    fn assert_alike(&mut self, body: &str) -> Run {
        let (original, run) = (self.original(body), self.wrapped(body));
        let (expected, actual) = (Reply::new(&original), Reply::new(&run.reply));
        assert_eq!(actual, expected, "{:?}: {body}", self.server);
        run
    }
}

fn unwrapped(frame: &[u8], body: &str, wrapped: &[u8], server: Server, resp3: bool) -> Run {
    let script = Identity {
        sha: &sha(body.as_bytes()),
        wrapped_sha: &sha(wrapped),
        server,
        resp3,
    };
    let (mut reply, mut calls) = (Vec::new(), Vec::new());
    let mut visit = |args: &[&[u8]], reply: Reply, probe: Option<Reply>| {
        calls.push(Recorded {
            args: args.iter().map(|arg| arg.to_vec()).collect(),
            reply: Value::parse(reply.frame()),
            probe: probe.map(|probe| Value::parse(probe.frame())),
        });
    };
    let outcome = unwrap(Reply::new(frame), &script, &mut reply, &mut visit);
    Run {
        reply,
        outcome,
        calls,
    }
}

fn sessions() -> impl Iterator<Item = Session> {
    let start = |flavor| Session::start(flavor, false);
    Flavor::ALL.into_iter().map(start)
}

fn corpus() -> impl Iterator<Item = String> {
    let is_script = |line: &&str| !line.is_empty() && !line.starts_with('#');
    let scripts = include_str!("corpus.txt").lines().filter(is_script);
    scripts.flat_map(|line| {
        let script = line.replace('¶', "\n").replace('␍', "\r");
        let starts = ["", PASS_TABLE].map(|table| ["", "redis.setresp(3) "].map(|r| (table, r)));
        let variant =
            move |(table, resp)| format!("{table}{resp}redis.call('incr', 'runs') {script}");
        starts.into_iter().flatten().map(variant)
    })
}

fn assert_corpus_is_alike(flavor: Flavor) {
    const RESET: &str = "FLUSHALL; SELECT 0; SET text a; RPUSH list c b a; ZADD ranks 1.5 a 2 b";
    let mut faults = Vec::new();
    for resp3 in [false, true] {
        let [mut direct, mut proxied, mut copy] = [(); 3].map(|()| Session::start(flavor, resp3));
        for body in corpus() {
            for session in [&mut direct, &mut proxied, &mut copy] {
                session.client.burst(RESET);
            }
            let (original, run) = (direct.original(&body), proxied.wrapped(&body));
            let commands: Vec<_> = run.calls.iter().map(|call| &call.args[..]).collect();
            let has_failed = copy.client.pipeline(&commands).iter().any(Value::is_error);
            let [a, b, c] = [&mut direct, &mut proxied, &mut copy]
                .map(|session| session.client.run("DEBUG DIGEST"));
            assert!(!a.is_error());
            let (expected, actual) = (Reply::new(&original), Reply::new(&run.reply));
            if actual != expected {
                faults.push(format!("{body:?}\n  gave {actual:?}\n  not  {expected:?}"));
            } else if has_failed || a != b || a != c || run.outcome != Outcome::Complete {
                faults.push(format!(
                    "{body:?}\n  {:?} {:?}",
                    run.outcome,
                    run.commands()
                ));
            }
        }
    }
    assert!(faults.is_empty(), "{flavor:?}: {}", faults.join("\n"));
}

#[test]
fn corpus_gives_the_same_replies_and_data_on_every_server() {
    Flavor::ALL.into_iter().for_each(assert_corpus_is_alike);
}

#[test]
fn numbers_are_recorded_as_the_server_spelled_them() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut numbers = vec![0.0, -0.0, f64::MAX, f64::MIN_POSITIVE, f64::NAN, -f64::NAN];
    numbers.extend((-1074..1024).map(|power| 2f64.powf(power.into())));
    for power in -30..30 {
        let spell = |digits| format!("{digits}e{power}").parse::<f64>().unwrap();
        numbers.extend(["1", "-15", "1234567", "12345678901234567"].map(spell));
    }
    for _ in 0..10_000 {
        let cents = f64::from(random.i32(..)) / 100.0;
        numbers.extend([f64::from_bits(random.u64(..)), random.f64(), cents]);
    }
    // A signalling NaN is no number that Lua could make.
    numbers.retain(|number| !number.is_nan() || number.abs().to_bits() == f64::NAN.to_bits());
    let bytes: Vec<u8> = numbers.iter().flat_map(|n| n.to_le_bytes()).collect();
    let body = "local all = redis.call('get', 'all')
        for at = 1, #all, 8 do redis.call('rpush', 'list', (struct.unpack('<d', all, at))) end";
    for mut session in sessions() {
        session.client.call(&[&b"SET"[..], b"all", &bytes]);
        let run = session.wrapped(body);
        let stored = session.client.run("LRANGE list 0 -1");
        assert_eq!(run.calls.len(), numbers.len());
        for (call, stored) in run.calls.iter().zip(stored.items()) {
            let recorded = String::from_utf8_lossy(&call.args[2]);
            assert_eq!(recorded, stored.text(), "{:?}", session.server);
        }
    }
}

#[test]
fn reads_are_not_recorded_however_they_are_called() {
    let body =
        "redis.call('rpush', 'l', 1) redis.call('lrange', 'l', 0, -1) redis.call('sort', 'l')
        for _, name in ipairs{'LLen', 'sort', 'lPop'} do redis.call(name, 'l') end";
    for mut session in sessions() {
        for start in ["", PASS_TABLE] {
            let run = session.wrapped(&format!("{start}{body}"));
            assert_eq!(run.commands(), ["rpush l 1", "lPop l"]);
        }
    }
}

#[test]
fn a_command_outside_the_table_is_recorded_without_its_reply() {
    let process = testing::Server::start_with(Flavor::Redis70, &["--rename-command", "INCR", "UP"]);
    let mut session = Session::on(process, false);
    let run = session.wrapped("return redis.call('up', 'n') + redis.call('u' .. 'p', 'n')");
    assert_eq!(run.reply, b":3\r\n");
    assert_eq!(run.commands(), ["up n", "up n"]);
    assert!(run.calls.iter().all(|call| call.reply == Value::Nil));
}

#[test]
fn recorded_replies_are_the_servers_whatever_the_script_does_to_them() {
    let commands = "SET a 1; SET a 2 NX; INCR a; GETSET a x; RPUSH l a b; LPOP l 2; SADD s m; \
        SPOP s 1; SPOP s 1; ZADD z 1.5 m; ZINCRBY z 1 m; ZPOPMIN z; XADD x 1-1 f v; \
        XGROUP CREATE x g 0; XREADGROUP GROUP g c STREAMS x >; \
        BITFIELD b OVERFLOW FAIL INCRBY u2 0 9 INCRBY u2 0 1";
    for flavor in Flavor::ALL {
        for resp in [2, 3] {
            let mut session = Session::start(flavor, resp == 3);
            let mut body = format!("redis.setresp({resp}) local reply ");
            for command in commands.split("; ") {
                body += &format!("reply = redis.call('{}') ", command.replace(' ', "','"));
                body += "if type(reply) == 'table' then reply[1], reply.ok = 0, 'changed' end ";
            }
            let expected = session.client.burst(commands);
            session.client.ok("FLUSHALL");
            let calls = session.wrapped(&body).calls;
            let replies: Vec<_> = calls.into_iter().map(|call| call.reply).collect();
            assert_eq!(replies, expected.items(), "{flavor:?}");
        }
    }
}

#[test]
fn approximate_trimming_is_followed_by_its_probe() {
    let body = "redis.call('xadd', 's', '*', 'f', '~')
        redis.call('XADD', 's', 'MAXLEN', '~', 5, '*', 'f', 'v')
        redis.pcall('x' .. 'add', 's', 'MINID', '~', 0, '*', 'f', 'v')
        redis.call('XADD', 's', 'MAXLEN', 5, '*', 'f', 'v')";
    for mut session in sessions() {
        let run = session.wrapped(body);
        let probes: Vec<_> = run.calls.into_iter().map(|call| call.probe).collect();
        assert_eq!(
            probes[1..],
            [Some(Value::Int(2)), Some(Value::Int(3)), None]
        );

        session.client.ok("ACL SETUSER default -xlen");
        let run = session.wrapped(body);
        assert_eq!((run.outcome, run.calls.len()), (Outcome::Complete, 4));
        assert!(run.calls[1].probe.as_ref().is_some_and(Value::is_error));
    }
}

#[test]
fn refusals_by_acl_and_memory_limit_read_the_same() {
    for mut session in sessions() {
        for limit in ["ACL SETUSER default -set", "CONFIG SET maxmemory 1"] {
            session.client.ok(limit);
            for start in ["", PASS_TABLE] {
                for call in ["call", "pcall"] {
                    let body = format!("{start}\nreturn redis.{call}('set', 'k', 1)");
                    let run = session.assert_alike(&body);
                    assert!(Reply::new(&run.reply).is_error() && run.calls.is_empty());
                }
            }
            session.client.ok("ACL SETUSER default +set");
        }
        session.client.ok("ACL SETUSER default -eval");
        let run = session.assert_alike("redis.call('set', 'k', 1)");
        assert_eq!(run.outcome, Outcome::NotRun);
    }
}

#[test]
fn a_shebang_keeps_its_flags_and_its_line() {
    for mut session in sessions().skip(1) {
        session.client.ok("CONFIG SET maxmemory 1");
        for start in ["", PASS_TABLE] {
            let code = format!("{start}redis.call('set', 'k', 1)\nreturn redis.call('lpop', 'k')");
            for (shebang, outcome) in [
                ("#!lua flags=allow-oom\n", Outcome::Complete),
                ("#!lua flags=allow-oom\r\n\r", Outcome::Complete),
                ("#!lua\n", Outcome::NotRun),
                ("#!lua flags=nonsense\n", Outcome::NotRun),
            ] {
                let run = session.assert_alike(&format!("{shebang}{code}"));
                assert_eq!(run.outcome, outcome, "{shebang}");
            }
        }
    }
}

#[test]
fn line_breaks_in_an_error_cannot_split_the_reply() {
    // Redis 8.2 sends them as they are, which would shift the replies of a shared connection.
    for mut session in sessions() {
        let body = "redis.call('del', 'k') error('a\\r\\nb\\n')";
        let run = match session.process.flavor {
            Flavor::Redis82 => session.wrapped(body),
            _ => session.assert_alike(body),
        };
        Value::parse(&run.reply).assert_error("a  b");
    }
}

#[test]
fn an_endless_loop_is_killed_with_the_same_error() {
    for mut session in sessions() {
        let mut other = session.process.client();
        other.ok("CONFIG SET lua-time-limit 1");
        let mut kill = || wait_until("the kill", || other.run("SCRIPT KILL") == "OK");
        for start in ["", PASS_TABLE] {
            for endless in [
                "while true do end",
                "while true do pcall(function() while true do end end) end",
            ] {
                let body = format!("{start}\n{endless}\nredis.call('del', 'k')");
                session.send(body.as_bytes());
                kill();
                let original = session.client.read_raw();
                let wrapped = session.send_wrapped(&body);
                kill();
                let run = session.read_wrapped(&body, &wrapped);
                assert_eq!(Reply::new(&run.reply), Reply::new(&original));
                assert_eq!((run.outcome, run.calls.len()), (Outcome::Complete, 0));
            }
        }
    }
}

#[test]
fn a_run_beyond_the_bound_is_incomplete_and_still_answered() {
    let mut session = Session::start(Flavor::Redis70, false);
    let run = session.assert_alike(
        "local value = string.rep('x', 2^20)
        for i = 1, 100 do redis.call('set', 'k', value) end return 'done'",
    );
    assert_eq!(run.outcome, Outcome::Incomplete);
}

#[test]
fn a_write_at_the_stack_limit_is_recorded_or_reported() {
    let mut session = Session::start(Flavor::Redis70, false);
    for call in ["redis.call", "redis.pcall", "(redis.call)"] {
        session.client.ok("SET n 0");
        let run = session.wrapped(&format!(
            "local function dive() {call}('incr', 'n') dive() end pcall(dive)"
        ));
        let is_all = session.client.run("GET n").int() == run.calls.len() as i64;
        assert!(is_all || run.outcome == Outcome::Incomplete, "{call}");
    }
}

#[test]
fn scripts_at_the_limits_of_lua_run_wrapped_or_unchanged() {
    let names = |count: usize| (0..count).map(|n| format!("v{n}")).collect::<Vec<_>>();
    let writes = "redis.call('del', 'k') redis.pcall('del', 'k')";
    let with_upvalues = |count| {
        let list = names(count).join(",");
        format!("local {list} local function f() {writes} return {list} end return f()")
    };
    for mut session in sessions() {
        let locals = format!("local {} {writes} return v199", names(200).join(","));
        assert_eq!(session.assert_alike(&locals).calls.len(), 2);
        assert_eq!(session.assert_alike(&with_upvalues(57)).calls.len(), 2);
        assert_eq!(wrap(with_upvalues(58).as_bytes(), session.server), None);
    }
}

const REDIS_7: Server = Server {
    valkey: false,
    version: (7, 0),
};

#[test]
fn scripts_that_could_get_past_the_wrapper_are_neither_wrapped_nor_read_only() {
    let deep = format!("return {}1{}", "(".repeat(100_000), ")".repeat(100_000));
    for body in [
        "_G.redis.call('del', 'k')",
        "loadstring(ARGV[1])()",
        "local f = load",
        "do local getfenv end getfenv().redis.call('del', 'k')",
        "redis = nil",
        "redis.call = tostring",
        "local r = redis function r.call() end",
        "local __aofm_note redis.call('del', 'k')",
        "redis.call('del', 'k', ...) return arg",
        "redis.call('del', 'k') end do",
        "redis.call('del', 'k') --[[",
        "#!js\nreturn 1",
        &deep,
    ] {
        assert_eq!(wrap(body.as_bytes(), REDIS_7), None, "{body}");
        assert!(!is_read_only(body.as_bytes()), "{body}");
    }
}

#[test]
fn scripts_that_cannot_write_are_read_only() {
    for body in [
        "return 1",
        "local get = redis.call redis.call('select', 1) return get('GET', 'k') -- redis.call('del')",
        "#!lua flags=allow-stale,no-writes\nreturn _G.redis.call(ARGV[1])",
    ] {
        assert!(is_read_only(body.as_bytes()), "{body}");
        assert_eq!(wrap(body.as_bytes(), REDIS_7), None, "{body}");
    }
    for body in corpus().chain(["redis.call(ARGV[1])".into(), "pcall(redis.call)".into()]) {
        assert!(!is_read_only(body.as_bytes()), "{body}");
    }
}

#[test]
fn damaged_sources_and_replies_cause_no_panic() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut session = Session::start(Flavor::Redis70, false);
    let mut damage = |bytes: &[u8]| {
        let mut bytes = bytes[..random.usize(bytes.len() / 2..=bytes.len())].to_vec();
        let (to, from) = (random.usize(..bytes.len()), random.usize(..bytes.len()));
        bytes[to] = bytes[from];
        bytes
    };
    for body in corpus().step_by(4) {
        session.send_wrapped(&body);
        let frame = session.client.read_raw();
        let log = Reply::new(&frame).bytes().unwrap_or(&frame);
        for _ in 0..10 {
            wrap(&damage(body.as_bytes()), REDIS_7);
            let mut damaged = Vec::new();
            crate::resp::encode::bulk(&mut damaged, &damage(log));
            let run = unwrapped(&damaged, &body, b"", REDIS_7, false);
            assert!(run.reply.ends_with(b"\r\n") && run.outcome != Outcome::NotRun);
        }
    }
}
