//! The commands that read a log, when some of its files are cut short, damaged or gone.

use std::fs;
use std::path::PathBuf;

use crate::proxy::{self, Proxy};
use crate::support::{Flavor, Server};
use crate::tool::{Output, audit, column, moment, parse_lines, run, send};

/// A stopped proxy's log of three generations, which set `k` to 1, 2 and 3.
struct Past {
    proxy: Proxy,
    target: Server,
    /// A time after each of the writes.
    moments: [i64; 3],
}

impl Past {
    fn new() -> Past {
        let (target, mut proxy) = proxy::pair(Flavor::Redis70);
        let moments = [1, 2, 3].map(|value| {
            if value > 1 {
                proxy.rewrite();
            }
            proxy.client().ok(&format!("SET k {value}"));
            moment()
        });
        proxy.stop();
        Past {
            proxy,
            target,
            moments,
        }
    }

    /// `name` is such as `1.base`.
    fn file(&self, name: &str) -> PathBuf {
        let is_current = name.starts_with('3');
        let dir = if is_current {
            "appendonlydir"
        } else {
            "history"
        };
        (self.proxy.dir()).join(format!("{dir}/appendonly.aof.{name}.aof"))
    }

    fn run(&self, name: &str, flags: &str) -> Output {
        run(name, &self.proxy.dir(), flags)
    }

    fn restore(&self, value: usize) -> Output {
        let flags = format!("--force --until {}", self.moments[value - 1]);
        send("restore", &self.proxy.dir(), &self.target, &flags)
    }

    #[track_caller]
    fn assert_restores(&self, value: usize) -> Output {
        self.target.client().ok("DEL k");
        let output = self.restore(value).exits(0);
        assert_eq!(self.target.client().ok("GET k").text(), value.to_string());
        output
    }

    #[track_caller]
    fn assert_audit(&self, code: i32, values: &str) -> Output {
        let output = self.run("audit", "--json --type write").exits(code);
        assert_eq!(column(&parse_lines(&output.stdout), "/effects/0/2"), values);
        output
    }
}

#[test]
fn a_moment_in_a_part_that_was_cut_off_is_not_restored() {
    let past = Past::new();
    let bytes = fs::read(past.file("1.incr")).unwrap();
    let write = memchr::memmem::find(&bytes, b"SET").unwrap();
    let batch = memchr::memmem::rfind(&bytes[..write], b"#B:").unwrap();
    for len in [write, batch] {
        fs::write(past.file("1.incr"), &bytes[..len]).unwrap();
        past.restore(1).exits(1).says("cut short");
        past.assert_audit(1, "2 3").says("cut short");
    }
    past.assert_restores(2);
}

#[test]
fn a_base_without_its_writes_is_damage_that_fixing_makes_a_gap() {
    let past = Past::new();
    fs::remove_file(past.file("2.incr")).unwrap();
    let missing = "2.incr.aof: the file is missing";
    past.restore(2).exits(1).says(missing);
    past.run("check", "").exits(1).says(missing);
    past.assert_audit(1, "1 3").says(missing);
    past.assert_restores(1);
    past.run("check", "--fix").exits(0);
    past.restore(2).says("falls in a gap");
}

#[test]
fn writes_without_their_base_are_audited_and_checked_but_not_restored() {
    let past = Past::new();
    fs::remove_file(past.file("1.base")).unwrap();
    past.assert_audit(0, "1 2 3");
    past.run("check", "")
        .exits(0)
        .says("1.incr.aof has no base");
    past.restore(1).exits(2).says("does not reach back");
}

#[test]
fn a_damaged_old_file_hides_no_newer_write_and_its_gap_closes_once_fixed() {
    let past = Past::new();
    let mut bytes = fs::read(past.file("2.incr")).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(past.file("2.incr"), bytes).unwrap();
    past.assert_audit(1, "1 3").says("2.incr.aof is damaged");
    past.run("check", "--fix").exits(0);
    let gaps = audit(&past.proxy.dir(), "--type gap");
    assert_eq!(column(&gaps, "/reason"), "log_error log_error");
    assert_eq!(column(&gaps, "/open"), "true false");
    send("replay", &past.proxy.dir(), &past.target, "--since 0")
        .exits(2)
        .says("--from 3:0");
    send("replay", &past.proxy.dir(), &past.target, "--from 3:0").exits(0);
}

#[test]
fn the_two_lines_of_a_dropped_gap_can_be_told_apart() {
    let past = Past::new();
    for name in ["2.base", "2.incr"] {
        fs::remove_file(past.file(name)).unwrap();
    }
    let gaps = audit(&past.proxy.dir(), "--type gap");
    assert_eq!(column(&gaps, "/position"), "3:0 3:0");
    assert_eq!(column(&gaps, "/index"), "0 1");
}

#[test]
fn history_is_read_without_a_manifest_or_the_current_base() {
    let past = Past::new();
    let (dir, warning) = (past.proxy.dir(), "going by the names");
    fs::remove_file(past.file("3.base")).unwrap();
    past.assert_restores(3).says(warning);
    fs::write(dir.join("appendonlydir/appendonly.aof.manifest"), "junk").unwrap();
    past.assert_audit(0, "1 2 3").says(warning);
    past.run("check", "").exits(1).says("ok ").says("manifest");
    fs::rename(dir.join("appendonlydir"), past.proxy.path("away")).unwrap();
    past.assert_restores(2).says(warning);
    let copy = past.proxy.path("copy");
    fs::rename(dir.join("history"), &copy).unwrap();
    assert_eq!(column(&audit(&copy, "--type write"), "/effects/0/2"), "1 2");
    run("check", &copy, "").exits(0).says(warning);
}
