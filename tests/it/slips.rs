//! Flags and variables that are probably mistakes, and text that would mislead a reader.

use std::fs;

use crate::cli::refusal;
use crate::proxy::{Proxy, pair};
use crate::support::{Flavor, Port, Server, now_ms};
use crate::tool::{Aof, audit, column, parse_lines, run, send};

#[test]
fn a_time_of_day_is_not_taken_for_a_position() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    for _ in 0..9 {
        proxy.client().ok("INCR n");
        proxy.rewrite();
    }
    let (dir, target) = (proxy.dir(), Server::start(Flavor::Redis70));
    for time in [
        "09:30", "10:00", "9:30", "10:10", "9:5", "14:10", "9:30:15", "2pm",
    ] {
        for (flag, meant) in [
            ("--before", "--until"),
            ("--from", "--since"),
            ("--after", "--since"),
        ] {
            let flags = format!("{flag} {time}");
            run("audit", &dir, &flags).exits(2).says(meant);
            send("replay", &dir, &target, &flags).exits(2).says(meant);
        }
        let [before, resume] = ["--before", "--resume"].map(|flag| format!("{flag} {time}"));
        send("restore", &dir, &target, &before)
            .exits(2)
            .says("--until");
        send("replay", &dir, &target, &resume)
            .exits(2)
            .says("--since");
    }
    assert_eq!(target.client().ok("DBSIZE").int(), 0);
    assert_eq!(audit(&dir, "--type write --from 9:0").len(), 1);
    run("audit", &dir, "--until 3:1024")
        .exits(2)
        .says("--before");

    // In a log that Redis wrote, a write can start that early.
    let log = Aof::new("SET a 1; SET b 2");
    assert_eq!(column(&audit(&log.path, "--from 1:27"), "/keys/0"), "b");
}

#[test]
fn a_time_that_has_not_come_gets_a_warning() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    proxy.client().ok("SET k v");
    let (dir, target) = (proxy.dir(), Server::start(Flavor::Redis70));
    let [since, until] = ["--since", "--until"].map(|f| format!("{f} {}", now_ms() + 3_600_000));
    for name in ["restore", "replay"] {
        send(name, &dir, &target, &until).exits(0).says("future");
    }
    for flags in [since, until] {
        run("audit", &dir, &flags).exits(0).says("future");
    }
    assert_eq!(run("audit", &dir, "--until now").exits(0).stderr, "");
    run("audit", &dir, "--since 6Mago").exits(2);
}

#[test]
fn an_age_in_capital_m_is_refused_and_other_spellings_are_taken() {
    assert!(refusal(&["--history-max-age", "6M"], &[]).contains("ambiguous"));
    assert!(refusal(&[], &[("AOFMIRROR_HISTORY_MAX_AGE", "6M")]).contains("ambiguous"));
    let (_backend, proxy) = pair(Flavor::Redis70);
    let mut client = proxy.client();
    (client.run("MIRROR CONFIG SET history-max-age 6M")).assert_error("ambiguous");
    for (name, given, meant) in [
        ("history-max-age", "6m", "360"),
        ("history-max-age", "7D", "604800"),
        ("shutdown-timeout", "1M", "60"),
        ("history-max-size", "10M", "10000000"),
        ("history-max-size", "10Gi", "10737418240"),
        ("history-max-size", "1tb", "1099511627776"),
        ("proto-max-bulk-len", "2MiB", "2097152"),
        ("aof-load-truncated", "False", "no"),
        ("aof-postpone-flush", "true", "yes"),
    ] {
        client.ok(&format!("MIRROR CONFIG SET {name} {given}"));
        let values = client.ok(&format!("MIRROR CONFIG GET {name}"));
        assert_eq!(*values.get(name).unwrap(), meant, "{given}");
    }
}

#[test]
fn a_misspelt_variable_is_named_and_an_empty_one_is_unset() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    let warned = [
        (
            "AOFMIRROR_APPENDFSYNK",
            "did you mean AOFMIRROR_APPENDFSYNC?",
        ),
        ("AOF_MIRROR_DIR", "did you mean AOFMIRROR_DIR?"),
        ("aofmirror_maxclients", "did you mean AOFMIRROR_MAXCLIENTS?"),
        ("AOFMIRROR_PASSWORD", "no setting"),
        ("AOFMIRROR_PORT", "no setting"),
    ];
    let harmless = [
        ("AOFMIRROR_APPENDFSYNC", ""),
        ("AOFMIRROR_TLS_CERT_FILE", ""),
        ("AOFMIRROR_BACKEND_PASSWORD_FILE", "\r"),
        ("AOFMIRROR_SERVICE_PORT", "6380"),
        ("AOFMIRROR_METRICS_PORT", "tcp://127.0.0.1:9122"),
        ("AOFMIRROR_PORT_6380_TCP_PROTO", "tcp"),
    ];
    let all = warned.map(|(name, _)| (name, "hunter2")).into_iter();
    proxy.env = (all.chain(harmless).map(|(k, v)| (k.into(), v.into()))).collect();
    for (name, _) in warned {
        proxy.allow_warning(&format!("ignoring {name};"));
        proxy.allow_warning(&format!("ignoring {name},"));
    }
    proxy.restart();
    let stderr = proxy.stderr();
    for (name, advice) in warned {
        let says = |line: &str| line.contains(name) && line.contains(advice);
        assert!(stderr.lines().any(says), "{name}: {stderr}");
    }
    assert!(!stderr.contains("hunter2"));

    // It gets past the flags, as far as the port.
    let taken = Port::reserve();
    let _listener = taken.listen();
    let line = refusal(&["--listen", &taken.addr()], &[("AOFMIRROR_DIR", "")]);
    assert!(line.contains(&taken.addr()), "{line}");
}

#[test]
fn what_is_left_around_a_password_gets_a_warning() {
    let backend = Server::start_with(Flavor::Redis70, &["--requirepass", "secret"]);
    let log = Aof::new("SET k v");
    let file = log.path.with_file_name("password");
    for (bytes, flaw) in [
        (&b"secret \r\n"[..], "ends with a space"),
        (b"# production\nsecret\n", "several lines"),
        (b"s\xe9cret\r\n", "not in UTF-8"),
    ] {
        fs::write(&file, bytes).unwrap();
        let flags = format!("--password-file {}", file.display());
        send("replay", &log.path, &backend, &flags)
            .exits(2)
            .says(flaw);
    }
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    proxy.env = vec![("AOFMIRROR_BACKEND_PASSWORD".into(), "secret\r".into())];
    proxy.allow_warning("");
    proxy.spawn();
    proxy.wait_stderr("AOFMIRROR_BACKEND_PASSWORD ends with a line end");
}

#[test]
fn a_url_is_refused_for_its_real_fault_and_keeps_its_password() {
    let (log, nobody) = (Aof::new("SET k v"), Port::reserve());
    let address = nobody.addr();
    for (url, cause) in [
        (format!("redis://{address}?password=hunter2"), "query"),
        (format!("redis://{address}/0?ssl=true"), "query"),
        (
            format!("redis://{address}?password=hunter2@{address}"),
            "query",
        ),
        ("unix:///dev/null?db=0&timeout=1".into(), "query"),
        (format!("redis://:hunter2@{address}#main"), "fragment"),
        (format!("{address},{address}"), "not a list"),
    ] {
        for text in [
            run("replay", &log.path, &format!("--to {url}"))
                .exits(2)
                .stderr,
            run("verify", &log.path, &format!("--backend {url}"))
                .exits(2)
                .stderr,
            refusal(&["--backend", &url], &[]),
        ] {
            assert!(text.contains(cause) && !text.contains("hunter2"), "{text}");
        }
    }
    let url = format!("redis://{address}?password=hunter2");
    assert!(!refusal(&["--listen", &url], &[]).contains("hunter2"));
    for text in [
        run("audit", url.as_ref(), "").exits(2).stderr,
        run("restore", &log.path, &format!("--out {url}"))
            .exits(2)
            .stderr,
        run("restore", &log.path, &format!("--out-file {address}"))
            .exits(2)
            .stderr,
        refusal(&["--dir", &url], &[]),
    ] {
        assert!(
            text.contains("not a URL") && !text.contains("hunter2"),
            "{text}"
        );
    }
}

#[test]
fn the_proxy_does_not_begin_a_log_inside_another() {
    let (_backend, mut proxy) = pair(Flavor::Redis70);
    proxy.stop();
    let inner = proxy.dir().join("appendonlydir");
    let line = refusal(&["--dir", inner.to_str().unwrap()], &[]);
    assert!(line.contains("part of a data directory"), "{line}");
    assert!(!inner.join("lock").exists());
}

#[test]
fn invisible_characters_are_escaped_wherever_they_are_printed() {
    const HIDDEN: &str = "\u{7f}\u{85}\u{9b}\u{ad}\u{61c}\u{200b}\u{200f}\u{2028}\u{202e}\u{2066}\u{3164}\u{feff}\u{e0041}";
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &[]);
    let dir = proxy.path(HIDDEN);
    proxy.flags = vec!["--dir".into(), dir.to_str().unwrap().into()];
    proxy.restart();
    let key = format!("日本{HIDDEN}");
    proxy.client().call(&["SET", &key, &key]);
    let json = run("audit", &dir, "--json --type write").exits(0).stdout;
    assert!(json.contains(r"日本\u007f\u0085\u009b") && json.contains(r"\udb40\udc41"));
    assert_eq!(column(&parse_lines(&json), "/keys/0"), key);

    let mut shown = vec![json, proxy.stderr()];
    let dry_run = format!("--dry-run --out {}", proxy.path("out").display());
    for (name, flags) in [
        ("audit", ""),
        ("audit", "--summary"),
        ("audit", "--summary --json"),
        ("restore", &dry_run),
        ("check", ""),
    ] {
        shown.push(run(name, &dir, flags).exits(0).stdout);
    }
    shown.push(run("audit", &dir.join("missing"), "").exits(2).stderr);
    for text in shown {
        assert!(!text.contains(|c| HIDDEN.contains(c)), "{text:?}");
        assert!(text.contains('\\'), "{text:?}");
    }
}
