//! Runs the commands that read a log, and makes logs and clusters for them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::proxy::{aofmirror, files_under};
use crate::support::{self, Client, Flavor, Server, now_ms, wait_for, wait_until};

pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn exits(self, code: i32) -> Output {
        assert_eq!(self.code, code, "{}{}", self.stdout, self.stderr);
        self
    }

    /// Looks in both streams.
    #[track_caller]
    pub fn says(self, part: &str) -> Output {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(all.contains(part), "{part:?} is not in:\n{all}");
        self
    }
}

/// `flags` is split at spaces.
pub fn command(name: &str, log: &Path, flags: &str) -> Command {
    let mut command = aofmirror();
    command.arg(name).arg(log).args(flags.split_whitespace());
    command.env("TZ", "UTC").env_remove("REDISCLI_AUTH");
    command
}

pub fn run(name: &str, log: &Path, flags: &str) -> Output {
    let output = command(name, log, flags).output().unwrap();
    Output {
        code: output.status.code().expect("no crash"),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// `replay` or `restore` to a server.
pub fn send(name: &str, log: &Path, target: &Server, flags: &str) -> Output {
    run(name, log, &format!("--to {} {flags}", target.addr()))
}

pub fn parse_lines(text: &str) -> Vec<serde_json::Value> {
    let whole = text
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'));
    whole
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
pub fn audit(log: &Path, flags: &str) -> Vec<serde_json::Value> {
    parse_lines(
        &run("audit", log, &format!("--json {flags}"))
            .exits(0)
            .stdout,
    )
}

/// The text at a JSON pointer in each entry, joined by spaces.
pub fn column(entries: &[serde_json::Value], pointer: &str) -> String {
    let text = |entry: &serde_json::Value| match entry.pointer(pointer).unwrap_or_default() {
        serde_json::Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    entries.iter().map(text).collect::<Vec<_>>().join(" ")
}

/// A time later than every write so far, and earlier than any to come.
pub fn moment() -> i64 {
    let start = now_ms();
    wait_until("the clock to move", || now_ms() > start + 2);
    start + 1
}

/// A command that runs beside the test, and is killed on drop.
pub struct Background {
    child: Child,
    home: TempDir,
}

impl Background {
    pub fn start(name: &str, log: &Path, flags: &str) -> Background {
        let home = TempDir::new().unwrap();
        let file = |name| File::create(home.path().join(name)).unwrap();
        let child = command(name, log, flags)
            .stdout(file("out"))
            .stderr(file("err"))
            .spawn();
        Background {
            child: child.unwrap(),
            home,
        }
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(self.home.path().join("out")).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        support::signal(&self.child, signal);
    }

    pub fn interrupt(self) -> Output {
        self.signal(Signal::SIGINT);
        self.wait()
    }

    pub fn wait(mut self) -> Output {
        let status = wait_for("the command to stop", || self.child.try_wait().unwrap());
        Output {
            code: status.code().expect("no crash"),
            stdout: self.stdout(),
            stderr: fs::read_to_string(self.home.path().join("err")).unwrap(),
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A single file as Redis writes it.
pub struct Aof {
    pub path: PathBuf,
    _home: TempDir,
}

impl Aof {
    /// Takes commands and annotations separated by `; `.
    pub fn new(lines: &str) -> Aof {
        let mut bytes = Vec::new();
        for line in lines.split("; ") {
            match line.starts_with('#') {
                true => bytes.extend(format!("{line}\r\n").bytes()),
                false => support::encode(&line.split(' ').collect::<Vec<_>>(), &mut bytes),
            }
        }
        Aof::of_bytes(&bytes)
    }

    pub fn of_bytes(bytes: &[u8]) -> Aof {
        let home = TempDir::new().unwrap();
        let path = home.path().join("appendonly.aof");
        fs::write(&path, bytes).unwrap();
        Aof { path, _home: home }
    }
}

/// Every file under a directory with its bytes, to prove that nothing changed.
pub fn contents(dir: &Path) -> std::collections::BTreeMap<PathBuf, Vec<u8>> {
    let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
    files_under(dir).into_iter().map(read).collect()
}

/// Two masters. The keys `b` and `{b}…` are in a slot of the first, and `a` of the second.
pub struct Cluster(pub [Server; 2]);

impl Cluster {
    pub fn start() -> Cluster {
        let nodes = [0, 8192].map(|first| {
            let node = Server::start_with(Flavor::Redis70, &["--cluster-enabled", "yes"]);
            node.client()
                .ok(&format!("CLUSTER ADDSLOTSRANGE {first} {}", first + 8191));
            node.client()
                .ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", first + 1));
            node
        });
        nodes[0]
            .client()
            .ok(&format!("CLUSTER MEET 127.0.0.1 {}", nodes[1].port()));
        let is_up = |node: &Server| {
            node.client()
                .ok("CLUSTER INFO")
                .text()
                .contains("cluster_state:ok")
        };
        wait_until("the cluster to form", || nodes.iter().all(is_up));
        Cluster(nodes)
    }

    /// Runs a read wherever its key is.
    pub fn read(&self, line: &str) -> support::Value {
        let mut replies = self
            .0
            .iter()
            .map(|node| node.client().burst(&format!("ASKING; {line}"))[1].clone());
        replies
            .find(|reply| !reply.is_error())
            .expect("a node with the key")
    }

    pub fn key_count(&self) -> i64 {
        self.0
            .iter()
            .map(|node| node.client().ok("DBSIZE").int())
            .sum()
    }

    /// Begins to move the slot of `b` to the second node, or with `NODE` ends the move.
    pub fn set_slot_of_b(&self, states: [&str; 2]) {
        let mut clients: [Client; 2] = self.0.each_ref().map(Server::client);
        let ids = clients
            .each_mut()
            .map(|client| client.ok("CLUSTER MYID").text());
        for at in [1, 0] {
            let id = &ids[usize::from(states[at] != "IMPORTING")];
            clients[at].ok(&format!("CLUSTER SETSLOT 3300 {} {id}", states[at]));
        }
    }
}
