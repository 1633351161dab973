//! `aofmirror audit`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::json;

use crate::proxy;
use crate::support::{Flavor, now_ms, wait_for, wait_until};
use crate::tool::{self, Aof, Background, audit, column, moment, parse_lines, run};

#[test]
fn an_entry_says_who_sent_what_and_when() {
    let (_backend, proxy) = proxy::pair(Flavor::Redis70);
    let (mut client, started_ms) = (proxy.client(), now_ms());
    client.ok("CLIENT SETNAME worker; SELECT 2; SETEX session 1000 abc");
    let mut entry = audit(&proxy.dir(), "--key session").remove(0);
    let time_ms = entry["time_ms"].take().as_i64().unwrap();
    assert!((started_ms..=now_ms()).contains(&time_ms));
    let time = entry["time"].take();
    assert_eq!(
        time.as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap()
            .as_millisecond(),
        time_ms
    );
    let (position, deadline) = (entry["position"].take(), entry["effects"][1][2].clone());
    let addr = client
        .socket()
        .local_addr()
        .unwrap()
        .as_socket()
        .unwrap()
        .to_string();
    let expected = json!({
        "time": null, "time_ms": null, "position": null, "index": 0, "type": "write", "db": 2,
        "client": {"addr": addr, "name": "worker", "user": "default"},
        "command": "SETEX", "keys": ["session"],
        "effects": [["SET", "session", "abc"], ["PEXPIREAT", "session", deadline]],
        "transaction": false, "script": null, "reason": null,
    });
    assert_eq!(entry, expected);
    let [time, position, deadline] =
        [&time, &position, &deadline].map(|text| text.as_str().unwrap());
    assert_eq!(
        run("audit", &proxy.dir(), "--key session").stdout,
        format!(
            "{time}  {position}  db2  default@{addr} (worker)  SETEX -> SET session abc; PEXPIREAT session {deadline}\n"
        ),
    );
}

#[test]
fn a_write_belongs_to_the_user_who_was_logged_in_and_no_password_is_kept() {
    let (backend, proxy) = proxy::pair(Flavor::Redis70);
    backend
        .client()
        .ok("ACL SETUSER first on >hunter1 ~* +@all; ACL SETUSER second on >hunter2 ~* +@all");
    let mut client = proxy.client();
    client.ok("AUTH first hunter1; SET k 1");
    client.run("AUTH second hunter3").assert_error("WRONGPASS");
    client.ok("SET k 2; AUTH second hunter2; SET k 3; ACL SETUSER t >hunter4");
    assert_eq!(
        column(&audit(&proxy.dir(), "--key k"), "/client/user"),
        "first first second"
    );
    assert_eq!(
        column(&audit(&proxy.dir(), "--user second"), "/effects/0/2"),
        "3"
    );
    for (path, bytes) in tool::contents(&proxy.dir()) {
        assert!(
            !String::from_utf8_lossy(&bytes).contains("hunter"),
            "{path:?}"
        );
    }
}

#[test]
fn filters_narrow_each_other_across_rewrites() {
    let (_backend, proxy) = proxy::pair(Flavor::Redis70);
    let (mut web, mut job) = (proxy.client(), proxy.client());
    web.ok("CLIENT SETNAME web; SET a 1");
    proxy.rewrite();
    let since = moment();
    job.ok("CLIENT SETNAME job; SELECT 1; INCR b; RENAME b c");
    let until = moment();
    proxy.rewrite();
    web.ok("DEL a");
    let rename = column(&audit(&proxy.dir(), "--command rename"), "/position");
    for (flags, expected) in [
        ("--type write", "SET INCR RENAME DEL"),
        ("--key c", "RENAME"),
        ("--key a --key b --command set,incr", "SET INCR"),
        ("--client web", "SET DEL"),
        ("--client 127.0.0.1 --db 1", "INCR RENAME"),
        ("--client 127.0.0.", ""),
        (&format!("--since {since} --until {until}"), "INCR RENAME"),
        (&format!("--from {rename}"), "RENAME DEL"),
        (&format!("--after {rename}"), "DEL"),
        (&format!("--type write --before {rename}"), "SET INCR"),
    ] {
        assert_eq!(
            column(&audit(&proxy.dir(), flags), "/command"),
            expected,
            "{flags}"
        );
    }
    run("audit", &proxy.dir(), "--after 99:0")
        .exits(2)
        .says("is not in this log");
}

#[test]
fn a_key_search_shows_the_flushes_that_hit_its_database() {
    let (_backend, proxy) = proxy::pair(Flavor::Redis70);
    let mut client = proxy.client();
    client.ok("SELECT 1; SET k v");
    proxy.rewrite();
    let since = moment();
    client.ok("SELECT 0; SET x 1; FLUSHDB; SWAPDB 1 2; SELECT 2; FLUSHDB; SET x 1; FLUSHALL");
    let entries = audit(&proxy.dir(), &format!("--key k --since {since}"));
    assert_eq!(column(&entries, "/command"), "SWAPDB FLUSHDB FLUSHALL");
    assert_eq!(entries[1]["db"], 2);
}

#[test]
fn transactions_scripts_expiries_repairs_and_gaps_show_as_what_they_are() {
    let (backend, mut proxy) = proxy::pair(Flavor::Redis70);
    proxy.allow_warning("");
    let mut client = proxy.client();
    client.ok("MULTI; SET t 1; INCR t; EXEC; SET brief 1 PX 10");
    let script = "redis.call('SET', 'scripted', 1)";
    client.call(&["EVAL", script, "0"]);
    backend.client().ok("SET bypassed 1");
    wait_until("an expiry and a repair", || {
        audit(&proxy.dir(), "--type expiry,repair").len() >= 2
    });
    let since = moment();
    client.ok("MIRROR CONFIG SET appendonly no; SET unseen 1; MIRROR CONFIG SET appendonly yes");
    let gaps = wait_for("the gap to close", || {
        Some(audit(&proxy.dir(), &format!("--type gap --since {since}")))
            .filter(|gaps| gaps.len() == 2)
    });
    assert_eq!(
        [column(&gaps, "/reason"), column(&gaps, "/open")],
        ["log_off log_off", "true false"]
    );

    let of = |key: &str| audit(&proxy.dir(), &format!("--key {key}"));
    assert_eq!(
        [column(&of("t"), "/transaction"), column(&of("t"), "/index")],
        ["true true", "0 1"]
    );
    assert_eq!(of("t")[0]["position"], of("t")[1]["position"]);
    assert_eq!(
        column(&of("scripted"), "/script"),
        backend.client().call(&["SCRIPT", "LOAD", script]).text()
    );
    assert_eq!(column(&of("brief"), "/type"), "write expiry");
    assert_eq!(column(&of("bypassed"), "/reason"), "drift");
    run("audit", &proxy.dir(), "")
        .says("[expiry]  DEL brief")
        .says("[repair: drift]")
        .says("[gap opens: log_off]");
    run("audit", &proxy.dir(), "--key unseen")
        .says("may lack writes")
        .says("no writes match");
}

#[test]
fn binary_data_is_escaped_in_text_and_whole_in_json() {
    let mut bytes = Vec::new();
    crate::support::encode(&[&b"SET"[..], b"\x1b[2J\n", b"\xff\x00"], &mut bytes);
    let log = Aof::of_bytes(&bytes);
    assert_eq!(
        run("audit", &log.path, "").stdout,
        "-  1:0  db0  SET \"\\x1b[2J\\n\" \"\\xff\\x00\"\n"
    );
    assert_eq!(
        audit(&log.path, "")[0]["effects"],
        json!([["SET", "\x1b[2J\n", {"base64": "/wA="}]])
    );
}

#[test]
fn redaction_hides_every_value_and_keeps_every_key() {
    let log = Aof::new(
        "MSET key1 secret key2 key1; HSET key3 secret secret; ZADD key4 1234 secret; SMOVE key5 key6 secret; \
         XADD key7 1-1 secret secret; XGROUP CREATE key7 secret 0; EVAL secret 1 key8 secret; \
         JSON.SET key9 secret secret; FUNCTION LOAD secret; SCRIPT LOAD secret; RESTORE key1 0 secret; \
         HPEXPIREAT key3 5 FIELDS 1 secret; LINSERT key1 BEFORE secret secret",
    );
    for flags in ["--redact", "--redact --json", "--redact --summary"] {
        let stdout = run("audit", &log.path, flags).exits(0).stdout;
        assert!(
            !stdout.contains("secret") && !stdout.contains("1234"),
            "{stdout}"
        );
        assert!(
            (1..=9).all(|at| stdout.contains(&format!("key{at}"))),
            "{stdout}"
        );
    }
    assert_eq!(
        audit(&log.path, "--redact")[0]["effects"],
        json!([["MSET", "key1", null, "key2", null]])
    );
}

#[test]
fn a_summary_ranks_keys_commands_and_clients() {
    let (_backend, proxy) = proxy::pair(Flavor::Redis70);
    proxy.client().ok("CLIENT SETNAME web; INCR hot; INCR hot");
    proxy.client().ok("CLIENT SETNAME web; INCR hot");
    proxy.client().ok("SET cold 1");
    let summary = audit(&proxy.dir(), "--summary").remove(0);
    assert_eq!(
        summary["keys"],
        json!([{"db": 0, "key": "hot", "writes": 3}, {"db": 0, "key": "cold", "writes": 1}])
    );
    assert_eq!(
        summary["commands"][0],
        json!({"command": "INCR", "writes": 3})
    );
    assert_eq!(
        summary["clients"][0],
        json!({"host": "127.0.0.1", "name": "web", "user": "default", "writes": 3})
    );
    run("audit", &proxy.dir(), "--summary")
        .says("4 writes")
        .says("3  db0  hot")
        .says("####");
}

#[test]
fn a_follower_misses_nothing_across_rewrites_and_resumes_from_a_position() {
    let (_backend, mut proxy) = proxy::pair(Flavor::Redis70);
    proxy.client().ok("SET n 0");
    let after = column(&audit(&proxy.dir(), "--key n"), "/position");
    let follower = Background::start(
        "audit",
        &proxy.dir(),
        &format!("--json --follow --key n --after {after}"),
    );
    for n in 1..=6 {
        proxy.client().ok(&format!("SET n {n}"));
        match n {
            3 => proxy.restart(),
            _ => proxy.rewrite(),
        }
    }
    wait_until("the follower", || {
        parse_lines(&follower.stdout()).len() >= 6
    });
    assert_eq!(
        column(&parse_lines(&follower.stdout()), "/effects/0/2"),
        "1 2 3 4 5 6"
    );
}

#[test]
fn several_logs_are_merged_by_time() {
    let odd = Aof::new("#TS:1600000001; SET k 1; #TS:1600000003; SET k 3; #TS:1600000005; SET k 5");
    let even = Aof::new("#TS:1600000002; SET k 2; #TS:1600000004; SET k 4");
    let entries = audit(&odd.path, even.path.to_str().unwrap());
    assert_eq!(column(&entries, "/effects/0/2"), "1 2 3 4 5");
    assert_eq!(entries[1]["dir"], even.path.to_str().unwrap());
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let log = Aof::new(&vec!["SET key value"; 20_000].join("; "));
    let mut command = tool::command("audit", &log.path, "");
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!(
        (output.status.code(), &output.stderr[..]),
        (Some(0), &b""[..])
    );
}

#[test]
fn writes_ahead_of_damage_are_still_shown() {
    let sound = std::fs::read(&Aof::new("SET k v").path).unwrap();
    let log = Aof::of_bytes(&[&sound, &b"junk\r\n"[..], &sound].concat());
    run("audit", &log.path, "")
        .exits(1)
        .says("SET k v")
        .says(&format!("damaged at offset {}", sound.len()));
}

#[test]
fn a_follower_of_a_quiet_log_ends_when_its_reader_does() {
    let log = Aof::new("SET k v");
    let mut command = tool::command("audit", &log.path, "--follow");
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    (BufReader::new(child.stdout.take().unwrap()).read_line(&mut line)).unwrap();
    assert!(line.ends_with("SET k v\n"));
    wait_until("its end", || child.try_wait().unwrap().is_some());
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_key_copied_from_the_output_matches_itself() {
    let mut bytes = Vec::new();
    for key in [&b"\xff\x00k"[..], b"a b", b"a*", b"ab"] {
        crate::support::encode(&[b"DEL", key], &mut bytes);
    }
    let log = Aof::of_bytes(&bytes);
    for (pattern, shown) in [
        (r#""\xff\x00k""#, r#""\xff\x00k""#),
        (r"\xff\x00k", r#""\xff\x00k""#),
        (r#""a b""#, r#""a b""#),
        (r"a\*", "a*"),
    ] {
        let output = tool::command("audit", &log.path, "--key")
            .arg(pattern)
            .output();
        let stdout = String::from_utf8(output.unwrap().stdout).unwrap();
        assert_eq!(stdout.split_once("DEL ").unwrap().1.trim(), shown);
    }
}

#[test]
fn what_is_not_a_regular_file_is_refused() {
    let home = tempfile::tempdir().unwrap();
    for name in ["pipe", "pipe.manifest"] {
        let path = home.path().join(name);
        nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
        for command in ["audit", "check"] {
            let output = Background::start(command, &path, "").wait();
            output.exits(2).says("not a regular file");
        }
    }
}
