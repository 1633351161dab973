//! A replay that would double or destroy what its target holds.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;

use crate::cli::Running;
use crate::proxy::{BINARY, pair};
use crate::support::tools::program;
use crate::support::{self, Flavor, Server, now_ms, wait_for, wait_until};
use crate::tool::{Aof, run, send};

#[test]
fn the_whole_log_goes_to_its_own_proxy_only_by_force() {
    let (backend, proxy) = pair(Flavor::Redis70);
    proxy.client().ok("INCR n");
    let replay = |flags: &str| {
        run(
            "replay",
            &proxy.dir(),
            &format!("--to {} {flags}", proxy.addr()),
        )
    };
    for flags in ["", "--speed 100"] {
        replay(flags).exits(2).says("--force");
    }
    replay("--force --follow").exits(2).says("for ever");
    assert_eq!(backend.client().ok("GET n"), "1");
    replay("--force").exits(0);
    assert_eq!(backend.client().ok("GET n"), "2");
    replay("--key n").exits(0);
    assert_eq!(backend.client().ok("GET n"), "4");
    proxy.client().ok("DEL n");
    replay("").exits(0);
}

#[test]
fn a_flush_is_named_only_if_it_hits_what_the_target_held() {
    let target = Server::start(Flavor::Redis70);
    let library = "#!lua name=own\nredis.register_function('f', function() end)";
    for (lines, flags, named) in [
        ("SET a 1; FLUSHALL", "", Some("FLUSHALL at position 1:27")),
        ("SET a 1; flushall", "--from 1:27 --force", Some("FLUSHALL")),
        ("MULTI; SET a 1; FLUSHALL; EXEC", "", Some("FLUSHALL")),
        ("SELECT 2; FLUSHDB", "", Some("FLUSHDB")),
        ("SWAPDB 0 2; FLUSHDB", "", Some("deletes any keys in db0")),
        ("SWAPDB 1 2", "", Some("SWAPDB")),
        ("FUNCTION FLUSH", "", Some("FUNCTION FLUSH")),
        ("FLUSHALL", "--db 2", Some("FLUSHALL")),
        ("FLUSHALL", "--db 0", None),
        ("FLUSHDB; SWAPDB 0 1", "", None),
        ("SET a 1; FLUSHALL", "--key a", None),
        ("SET a 1; FLUSHALL", "--command set", None),
        ("SET a 1; FLUSHALL", "--before 1:27", None),
    ] {
        let mut client = target.client();
        client.ok("FLUSHALL; SELECT 2; SET own 1");
        client.call(&["FUNCTION", "LOAD", "REPLACE", library]);
        let output = send("replay", &Aof::new(lines).path, &target, flags).exits(0);
        let is_warned = output.stderr.contains("held before this replay");
        assert_eq!(
            is_warned,
            named.is_some(),
            "{lines} {flags}: {}",
            output.stderr
        );
        output.says(named.unwrap_or_default());
    }
    target.client().ok("FLUSHALL");
    let output = send("replay", &Aof::new("SET a 1; FLUSHALL").path, &target, "");
    assert!(!output.exits(0).stderr.contains("warning"));
}

/// A replay whose standard input and error are a terminal.
struct OnTerminal {
    script: Running,
    screen: tempfile::NamedTempFile,
}

impl OnTerminal {
    fn start(log: &Path, target: &Server, flags: &str) -> OnTerminal {
        let screen = tempfile::NamedTempFile::new().unwrap();
        let (log, target) = (log.display(), target.addr());
        let line = format!("exec '{BINARY}' replay '{log}' --to {target} {flags}");
        let mut script = Command::new(program("script"));
        script
            .args(["-qefc", &line, "/dev/null"])
            .stdin(Stdio::piped());
        script.stdout(File::create(&screen).unwrap());
        let script = Running(script.spawn().unwrap());
        OnTerminal { script, screen }
    }

    fn wait_for_question(&self) {
        wait_until("the question", || {
            let shown = fs::read_to_string(&self.screen).unwrap();
            shown.contains("FLUSHALL") && shown.contains("[y/N]")
        });
    }

    fn answer(mut self, answer: &str) -> Option<i32> {
        let keyboard = self.script.0.stdin.as_mut().unwrap();
        keyboard.write_all(answer.as_bytes()).unwrap();
        wait_for("the replay to end", || self.script.0.try_wait().unwrap()).code()
    }
}

#[test]
fn on_a_terminal_it_asks_before_it_sends_anything() {
    let target = Server::start(Flavor::Redis70);
    let log = Aof::new("SET early 1; FLUSHALL; SET late 1");
    target.client().ok("SET own 1");
    for (answer, code, left) in [("\n", 2, "own"), ("no\n", 2, "own"), ("y\n", 0, "late")] {
        let replay = OnTerminal::start(&log.path, &target, "");
        replay.wait_for_question();
        assert_eq!(target.client().ok("KEYS *").words(), "own");
        assert_eq!(replay.answer(answer), Some(code));
        assert_eq!(target.client().ok("KEYS *").words(), left);
    }
    let forced = OnTerminal::start(&log.path, &target, "--force");
    assert_eq!(forced.answer(""), Some(0));
}

#[test]
fn a_follower_on_a_terminal_asks_when_the_flush_comes() {
    let ((_backend, proxy), target) = (pair(Flavor::Redis70), Server::start(Flavor::Redis70));
    target.client().ok("SET own 1");
    proxy.client().ok("SET early 1");
    let replay = OnTerminal::start(&proxy.dir(), &target, "--follow");
    wait_until("the write", || target.client().ok("DBSIZE").int() == 2);
    proxy.client().ok("FLUSHALL");
    replay.wait_for_question();
    assert_eq!(replay.answer("n\n"), Some(2));
    assert_eq!(target.client().ok("DBSIZE").int(), 2);
}

#[test]
fn a_hangup_leaves_the_true_deadlines_and_nohup_is_heeded() {
    let ((_backend, proxy), target) = (pair(Flavor::Redis70), Server::start(Flavor::Redis70));
    let deadline = now_ms() + 5_000;
    proxy.client().ok(&format!("SET k v PXAT {deadline}"));
    for (disposition, signals) in [
        ("--default-signal=HUP", &[Signal::SIGHUP][..]),
        ("--ignore-signal=HUP", &[Signal::SIGHUP, Signal::SIGQUIT]),
    ] {
        target.client().ok("FLUSHALL");
        let mut env = Command::new(program("env"));
        env.args([
            disposition,
            BINARY,
            "replay",
            "--follow",
            "--to",
            &target.addr(),
        ]);
        env.arg(proxy.dir())
            .stdin(Stdio::null())
            .stderr(Stdio::null());
        let mut replay = Running(env.spawn().unwrap());
        for &signal in signals {
            let count = proxy.client().ok("INCR n").int().to_string();
            wait_until("the write", || target.client().ok("GET n") == &*count);
            support::signal(&replay.0, signal);
        }
        assert!(wait_for("the replay to end", || replay.0.try_wait().unwrap()).success());
        let left = target.client().ok("PEXPIRETIME k").int();
        assert!([deadline, -2].contains(&left), "{left}");
    }
}
