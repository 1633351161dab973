//! Real servers on loopback.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Client, Port, now_ms, tools, wait_for};

const REPORT_START: &str = "BUG REPORT START";
/// How long a crashed server may take to finish its report.
const REPORT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavor {
    Redis62,
    Redis70,
    Redis82,
    Valkey9,
}

impl Flavor {
    pub const ALL: [Flavor; 4] = [Self::Redis62, Self::Redis70, Self::Redis82, Self::Valkey9];

    /// The server that a person means by `name`, such as `redis-8.2`.
    pub fn named(name: &str) -> Result<Flavor, String> {
        let names = ["redis-6.2", "redis-7.0", "redis-8.2", "valkey-9"];
        let at = names.iter().position(|known| *known == name);
        let choices = names.join(", ");
        at.map(|at| Flavor::ALL[at])
            .ok_or_else(|| format!("no server is called {name:?}; choose from {choices}"))
    }

    pub fn binary(self) -> PathBuf {
        match self {
            Flavor::Redis62 => tools::installed("servers/redis-server-6.2"),
            Flavor::Redis70 => tools::program("redis-server"),
            Flavor::Redis82 => tools::installed("servers/redis-server-8.2"),
            Flavor::Valkey9 => tools::installed("servers/valkey-server-9"),
        }
    }

    /// The stock server that loads this backend's log: 6.2 knows no multi-part layout.
    pub fn loader(self) -> Flavor {
        match self {
            Flavor::Redis62 => Flavor::Redis70,
            other => other,
        }
    }
}

/// A server without persistence and with DEBUG allowed, in a directory of its own.
/// It is killed on drop, and if it has crashed, its report is kept.
pub struct Server {
    pub flavor: Flavor,
    /// Extra arguments, which win over the defaults. Changes count from the next start.
    pub args: Vec<String>,
    child: Option<Child>,
    port: Port,
    dir: TempDir,
}

impl Server {
    pub fn start(flavor: Flavor) -> Server {
        Server::start_with(flavor, &[])
    }

    pub fn start_with(flavor: Flavor, args: &[&str]) -> Server {
        let mut server = Server::stopped(flavor, args);
        server.restart();
        server
    }

    /// A port and a directory, on which [`Server::restart`] starts the server.
    pub fn stopped(flavor: Flavor, args: &[&str]) -> Server {
        Server {
            flavor,
            args: args.iter().map(|arg| arg.to_string()).collect(),
            child: None,
            port: Port::reserve(),
            dir: TempDir::new().unwrap(),
        }
    }

    /// Kills the server if it runs, starts it on the same port and directory, and waits for it.
    /// It comes back empty unless it was told to SAVE.
    pub fn restart(&mut self) {
        self.spawn();
        wait_for("the server to start", || {
            let exited = self.child.as_mut().unwrap().try_wait().unwrap().is_some();
            let log = self.log();
            assert!(!exited, "{:?} did not start:\n{log}", self.flavor);
            log.contains("Ready to accept connections").then_some(())
        });
    }

    /// [`Server::restart`] without waiting.
    pub fn spawn(&mut self) {
        self.kill();
        let log = File::create(self.dir().join("server.log")).unwrap();
        let mut command = Command::new(self.flavor.binary());
        command.args(["--port", &self.port().to_string(), "--bind", "127.0.0.1"]);
        command.args(["--save", "", "--crash-memcheck-enabled", "no"]);
        if self.flavor != Flavor::Redis62 {
            command.args(["--enable-debug-command", "yes"]);
        }
        command.args(&self.args).current_dir(self.dir());
        command.stdin(Stdio::null());
        command.stderr(log.try_clone().unwrap()).stdout(log);
        self.child = Some(command.spawn().unwrap());
    }

    /// kill -9. If the server had crashed, this gives the file that keeps all that it printed.
    pub fn kill(&mut self) -> Option<PathBuf> {
        let mut child = self.child.take()?;
        // Clients can fail, and so end the test, before the report is written to its end.
        let deadline = Instant::now() + REPORT_PATIENCE;
        while self.log().contains(REPORT_START)
            && matches!(child.try_wait(), Ok(None))
            && Instant::now() < deadline
        {
            thread::sleep(Duration::from_millis(10));
        }
        let _ = child.kill();
        let _ = child.wait();
        self.keep_crash_report(child.id())
    }

    /// Never panics, since it runs while a failed test unwinds.
    fn keep_crash_report(&self, pid: u32) -> Option<PathBuf> {
        let log = self.log();
        let summary: Vec<_> = log[log.find(REPORT_START)?..].lines().take(20).collect();
        eprintln!("{:?} crashed:\n{}", self.flavor, summary.join("\n"));
        let dir = tools::source("target/crashes");
        let file = dir.join(format!("{:?}-{}-{pid}.log", self.flavor, now_ms()));
        let copy = |()| fs::copy(self.dir().join("server.log"), &file);
        let copied = fs::create_dir_all(&dir).and_then(copy);
        match &copied {
            Ok(_) => eprintln!("The whole report is in {}", file.display()),
            Err(error) => eprintln!("Cannot keep the report in {}: {error}", file.display()),
        }
        copied.is_ok().then_some(file)
    }

    pub fn signal(&self, signal: Signal) {
        super::signal(self.child.as_ref().expect("a running server"), signal);
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// `127.0.0.1:PORT`.
    pub fn addr(&self) -> String {
        self.port.addr()
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// What the server has printed since its last start.
    pub fn log(&self) -> String {
        let bytes = fs::read(self.dir().join("server.log")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// The value that follows `flag` in [`Server::args`].
    pub fn arg(&self, flag: &str) -> Option<&str> {
        let at = self.args.iter().position(|arg| arg == flag)?;
        Some(&self.args[at + 1])
    }

    /// A direct connection, logged in if the server was given `--requirepass`.
    pub fn client(&self) -> Client {
        let mut client = Client::connect(&self.addr());
        if let Some(password) = self.arg("--requirepass") {
            assert_eq!(client.call(&["AUTH", password]), "OK");
        }
        client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
