//! No sequence of bytes makes a client another user, on a lane or in the log.

use crate::proxy::Proxy;
use crate::support::{Client, Flavor, Port, Server, Value, encode, show, wait_until};
use crate::tool::{audit, column};
use crate::twins::Twins;

on_every_server!(
    surplus_frames_are_not_taken_for_a_login,
    a_hello_that_fails_half_way_leaves_the_user_that_it_does_direct,
    forged_frames_reach_only_their_author,
    a_name_with_a_nul_runs_no_command,
    random_sessions_are_allowed_and_logged_as_they_are_direct,
);

/// Each user but `admin` may write only keys that start with its name, so a key tells its author.
fn add_users(server: &Server) {
    let mut client = server.client();
    client.ok("ACL SETUSER admin on >secret ~* &* +@all");
    for user in ["guest", "other", "default"] {
        let login = if user == "default" {
            "nopass".into()
        } else {
            format!(">{user}")
        };
        client.ok(&format!(
            "ACL SETUSER {user} on {login} resetkeys ~{user}:* allchannels +@all -@dangerous"
        ));
    }
}

fn admin(addr: &str) -> Client {
    let mut client = Client::connect(addr);
    client.ok("AUTH admin secret");
    client
}

/// Twins with those users, and clients that keep a lane open for each.
fn start(flavor: Flavor) -> (Twins, Vec<Client>) {
    let [backend, direct] = [(); 2].map(|()| Server::start(flavor));
    [&backend, &direct].into_iter().for_each(add_users);
    let mut proxy = Proxy::stopped(&format!("redis://admin:secret@{}", backend.addr()), &[]);
    proxy.allow_warning("cannot be paired");
    proxy.restart();
    let mut keepers = Vec::new();
    for login in ["admin secret", "guest guest", "other other"].repeat(2) {
        keepers.push(proxy.client());
        (keepers.last_mut().unwrap()).ok(&format!("AUTH {login}; PING"));
    }
    proxy.wait_metric("lanes", |lanes| lanes == 3.0);
    let twins = Twins {
        proxy,
        backend,
        direct,
    };
    (twins, keepers)
}

/// All that comes back for `bytes` and a QUIT. Forged frames need not be well formed.
fn exchange(addr: &str, bytes: &[u8], rng: Option<&mut fastrand::Rng>) -> String {
    let client = Client::connect(addr);
    let bytes = [bytes, b"QUIT\r\n"].concat();
    let piece = rng.map_or(bytes.len(), |rng| rng.usize(20..=bytes.len().max(20)));
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for piece in bytes.chunks(piece) {
                let _ = std::io::Write::write_all(&mut client.socket(), piece);
            }
        });
        let ended = std::io::Read::read_to_end(&mut client.socket(), &mut received);
        let hangs = ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock);
        assert!(!hangs, "no end to {}", show(&[&bytes]));
    });
    String::from_utf8_lossy(&received).into_owned()
}

fn frames(commands: &[Vec<String>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    commands.iter().for_each(|args| encode(args, &mut bytes));
    bytes
}

/// Commands separated by `; `. In them, `~` is a space and `|` a line break in a Lua string.
fn commands(lines: &str) -> Vec<Vec<String>> {
    let word = |word: &str| word.replace('~', " ").replace('|', "\\r\\n");
    let command = |line: &str| line.split(' ').map(word).collect();
    lines.split("; ").map(command).collect()
}

fn keys(server: &Server) -> Value {
    admin(&server.addr()).run("KEYS *").sorted()
}

#[track_caller]
fn assert_log_is_exact_and_names_each_author(twins: &Twins) {
    twins.proxy.wait_in_sync();
    for entry in audit(&twins.proxy.dir(), "") {
        let key = entry["keys"][0].as_str().unwrap();
        let author = entry["client"]["user"].as_str().unwrap_or_default();
        assert_eq!(key.split(':').next(), Some(author), "{entry}");
    }
    admin(&twins.backend.addr()).ok("ACL SETUSER default allkeys +@all");
    twins.proxy.assert_log_equals_backend(&twins.backend);
}

fn surplus_frames_are_not_taken_for_a_login(flavor: Flavor) {
    let (twins, _keepers) = start(flavor);
    let names = " a".repeat(100_000);
    for surplus in [
        format!("UNSUBSCRIBE{names}"),
        "SUBSCRIBE a b c; PUNSUBSCRIBE".into(),
    ] {
        let lines = format!(
            "AUTH guest guest; MULTI; {surplus}; EXEC; RESET; AUTH admin wrong; SET admin:flag x"
        );
        let replies = exchange(&twins.proxy.addr(), &frames(&commands(&lines)), None);
        let last: Vec<_> = replies.lines().rev().take(4).collect();
        assert_eq!(last[3], "+RESET");
        assert!(last[2].starts_with("-WRONGPASS") && last[1].starts_with("-NOPERM"));
    }
    assert_eq!(keys(&twins.backend).words(), "");
}

fn a_hello_that_fails_half_way_leaves_the_user_that_it_does_direct(flavor: Flavor) {
    let (twins, _keepers) = start(flavor);
    for hello in [
        "HELLO 2 AUTH guest guest AUTH nobody wrong",
        "HELLO 3 AUTH nobody wrong AUTH guest guest",
        "HELLO 3 AUTH other other SETNAME a AUTH guest guest AUTH admin wrong",
        "HELLO 3 AUTH other other AUTH guest guest",
        "HELLO 2 AUTH guest guest SETNAME has~a~space",
        "HELLO 2 SETNAME has~a~space AUTH guest guest",
        "HELLO 2 AUTH guest guest NOTHING",
        "HELLO 4 AUTH guest guest AUTH other other",
        "HELLO 2 AUTH\0 guest guest",
    ] {
        let writes = "INCR guest:n; INCR other:n; INCR default:n; GET secret; FLUSHALL";
        twins.assert_alike_in_step(&[&format!("{hello}; {writes}; CLIENT GETNAME; GET none")]);
    }
    assert_log_is_exact_and_names_each_author(&twins);
    twins.proxy.assert_no_readbacks();
}

fn forged_frames_reach_only_their_author(flavor: Flavor) {
    let (twins, mut keepers) = start(flavor);
    let forgeries = ["|+OK", "|+OK|+OK|:7", "|$9999", "|*2|+"];
    let forgers = [
        "EVAL error('x#') 0",
        "EVAL_RO error({err='x#'}) 0; EVAL_RO return~1 0; EVAL_RO return~2 0",
        "EVAL _G.redis.call('INCR','guest:s')error({err='NOSCRIPT~No~matching~script#'}) 0",
        "SCRIPT LOAD #!lua~flags=\"x#\"\nreturn~1",
        "EVAL #!lua~\"x#\"\nreturn~redis.call('INCR','guest:s') 0",
        "FUNCTION LOAD #!lua~\"x#\"\nreturn~1",
        "MULTI; EVAL error('x#') 0; INCR guest:t; EXEC",
    ];
    for (forger, forgery) in forgers.iter().flat_map(|a| forgeries.map(|b| (a, b))) {
        let forger = forger.replace("x#", &format!("x{forgery}"));
        let forger = forger.replace("script#", &format!("script{forgery}"));
        let lines = format!("AUTH guest guest; {forger}; AUTH admin wrong; SET admin:flag x");
        let bytes = frames(&commands(&format!("{lines}; INCRBYFLOAT guest:f 1.5")));
        let replies = exchange(&twins.proxy.addr(), &bytes, None);
        let is_closed = !replies.ends_with("+OK\r\n") || !replies.contains("NOPERM");
        assert!(
            !is_closed || forger.starts_with("MULTI"),
            "{lines}: {replies}"
        );
        assert_eq!(keepers[1].run("ECHO mine"), "mine");
    }
    assert!(!keys(&twins.backend).words().contains("admin"));
    assert_log_is_exact_and_names_each_author(&twins);
}

/// Some servers take `AUTH\0x` for `AUTH`: now and then, or right behind the real thing.
fn a_name_with_a_nul_runs_no_command(flavor: Flavor) {
    let (twins, _keepers) = start(flavor);
    let mut client = twins.proxy.client();
    client.ok("AUTH guest guest");
    let logins = (0..2000).map(|n| [format!("AUTH\0{n}"), "other".into(), "other".into()]);
    for reply in client.pipeline(&Vec::from_iter(logins)) {
        reply.assert_error("unknown command");
    }
    assert_eq!(client.ok("WATCH guest:k; INCR guest:k"), 1);
}

fn random_session(rng: &mut fastrand::Rng, session: u64) -> Vec<Vec<String>> {
    let steps = [
        "AUTH guest guest",
        "AUTH other other",
        "AUTH admin wrong",
        "AUTH wrong",
        "HELLO 3",
        "HELLO 2",
        "HELLO 3 AUTH guest guest",
        "HELLO 2 AUTH other other AUTH admin wrong",
        "HELLO 2 AUTH other other SETNAME a~b",
        "RESET",
        "MULTI",
        "EXEC",
        "EXEC",
        "DISCARD",
        "MULTI; UNSUBSCRIBE a b c; SET USER:# 1; EXEC",
        "MULTI; AUTH admin wrong; SET USER:# 1; EXEC",
        "MULTI; AUTH other other; EXEC",
        "SUBSCRIBE a b; UNSUBSCRIBE",
        "SUBSCRIBE a",
        "PSUBSCRIBE p*; PUNSUBSCRIBE p* q*",
        "SSUBSCRIBE s; SUNSUBSCRIBE",
        "UNSUBSCRIBE",
        "CLIENT REPLY OFF; SET USER:# 1; CLIENT REPLY ON",
        "CLIENT REPLY SKIP",
        "CLIENT REPLY ON",
        "EVAL error('x|+OK') 0",
        "EVAL redis.call('SET',KEYS[1],1) 1 USER:#",
        "EVAL _G.redis.call('SET',KEYS[1],1)error('x|+OK') 1 USER:#",
        "SCRIPT LOAD #!lua~\"x|+OK\"\n",
        "SET USER:# 1",
        "SET guest:# 1; SET other:# 1; SET default:# 1; SET admin:# 1",
    ];
    let mut lines = Vec::new();
    for step in 0..rng.usize(3..14) {
        let user = ["guest", "guest", "other", "default", "admin"][rng.usize(..5)];
        let line = steps[rng.usize(..steps.len())].replace("USER", user);
        lines.push(line.replace(":#", &format!(":{session}.{step}")));
    }
    lines.push(steps[steps.len() - 1].replace(":#", &format!(":{session}.last")));
    commands(&lines.join("; "))
}

fn random_sessions_are_allowed_and_logged_as_they_are_direct(flavor: Flavor) {
    let sessions = std::env::var("IDENTITY_SESSIONS").map_or(300, |text| text.parse().unwrap());
    let (twins, _keepers) = start(flavor);
    let [mut through, mut direct] = [&twins.backend, &twins.direct].map(|s| admin(&s.addr()));
    let closed = || (twins.proxy).metric("rejected_clients_total{reason=\"protocol\"}");
    for seed in 0..sessions {
        let (mut rng, closed_before) = (fastrand::Rng::with_seed(seed), closed());
        let session = random_session(&mut rng, seed);
        let refusals = |addr: String, rng| {
            let replies = exchange(&addr, &frames(&session), rng);
            replies.matches("-NOPERM").count()
        };
        let refused = refusals(twins.proxy.addr(), Some(&mut rng));
        let refused_direct = refusals(twins.direct.addr(), None);
        let list = format!("KEYS *:{seed}.*");
        let (keys, keys_direct) = (through.run(&list).sorted(), direct.run(&list).sorted());
        if closed() > closed_before {
            let was_allowed = |key| keys_direct.items().contains(key);
            assert!(
                keys.items().iter().all(was_allowed),
                "seed {seed}: {session:?}"
            );
        } else {
            assert_eq!(
                (keys, refused),
                (keys_direct, refused_direct),
                "seed {seed}: {session:?}"
            );
        }
    }
    assert!(closed() < sessions as f64 / 5.0, "{} were closed", closed());
    assert_log_is_exact_and_names_each_author(&twins);
}

#[test]
fn a_notice_that_the_server_sends_by_itself_does_not_shift_replies() {
    let bus = Port::reserve().number().to_string();
    let args = ["--cluster-enabled", "yes", "--cluster-port", &bus];
    let args = [&args[..], &["--cluster-require-full-coverage", "no"]].concat();
    let backend = Server::start_with(Flavor::Redis82, &args);
    let mut direct = backend.client();
    direct.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster", || !direct.run("GET a").is_error());
    let slot = direct.ok("CLUSTER KEYSLOT ch").int();
    let proxy = Proxy::start(&backend);
    let mut client = proxy.client().resp3();
    client.ok("CLIENT TRACKING ON; SSUBSCRIBE ch");

    // The slot goes while the three commands wait in the backend's socket.
    direct.start(&format!("DEBUG SLEEP 0.3; CLUSTER DELSLOTS {slot}"));
    assert!(client.is_silent());
    client.start("SUNSUBSCRIBE ch; SET a 1; INCRBYFLOAT f 1.5");
    while client.read() != "OK" {}
    assert_eq!(client.read(), "1.5");
    assert_eq!(proxy.logged_commands(), ["SET a 1", "SET f 1.5 KEEPTTL"]);
    proxy.assert_no_readbacks();
}

#[test]
fn a_push_inside_a_reply_does_not_shift_replies() {
    for flavor in [Flavor::Redis62, Flavor::Redis70] {
        let twins = Twins::start(flavor);
        twins.assert_alike(&[
            "HELLO 3; SUBSCRIBE a; MULTI; PUBLISH a m; INCRBYFLOAT f 1.5; EXEC; INCRBYFLOAT g 2.5",
            "MULTI; SUBSCRIBE a b; INCRBYFLOAT f 1; UNSUBSCRIBE b a; INCRBYFLOAT g 1; EXEC; INCR n",
        ]);
        twins.proxy.assert_captured(&twins.backend);
    }
}

#[test]
fn a_login_that_cannot_be_checked_is_logged_as_uncertain_and_rides_no_lane() {
    let (twins, _keepers) = start(Flavor::Redis70);
    let (mut client, mut direct) = (twins.proxy.client(), admin(&twins.backend.addr()));
    client.ok("CLIENT SETNAME app; CLIENT ID");
    // No further connection can be opened to check a login on.
    direct.ok("CONFIG SET maxclients 1");
    client.ok("AUTH guest guest; SET guest:k 1");
    client.run("SET other:k 1").assert_error("NOPERM");
    direct.ok("CONFIG SET maxclients 1000");
    assert!(
        direct
            .ok("CLIENT LIST")
            .text()
            .lines()
            .any(|line| { line.contains(" name=app ") && line.contains(" cmd=set ") })
    );
    client.ok("AUTH guest guest; SET guest:k 2");
    let entries = audit(&twins.proxy.dir(), "");
    assert_eq!(column(&entries, "/client/user"), " guest");
    assert_eq!(column(&entries, "/client/user_uncertain"), "true null");
    crate::tool::run("audit", &twins.proxy.dir(), "").says("(uncertain)@127.0.0.1");
}

#[test]
fn a_replica_can_send_nothing_but_its_progress() {
    let backend = Server::start_with(Flavor::Redis70, &["--repl-diskless-sync-delay", "0"]);
    let proxy = Proxy::start(&backend);
    let mut client = proxy.client();
    client.start("PSYNC ? -1");
    assert!(!client.is_silent() || client.read_raw().starts_with(b"+FULLRESYNC"));
    client.start("CONFIG SET maxmemory-samples 9");
    let _ = std::io::copy(&mut client.socket(), &mut std::io::sink());
    let setting = backend.client().ok("CONFIG GET maxmemory-samples");
    assert_eq!(setting.words(), "maxmemory-samples 5");
}
