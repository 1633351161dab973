//! The built binary, serving in front of a backend.

mod log;
mod metrics;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::support::{self, Client, Flavor, Port, Server, wait_for, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_aofmirror");

/// The binary, without settings from the environment of whoever runs the tests.
pub fn aofmirror() -> Command {
    without_settings(Command::new(BINARY))
}

fn without_settings(mut command: Command) -> Command {
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("AOFMIRROR_") {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// A new backend, and a proxy that is in sync with it.
pub fn pair(flavor: Flavor) -> (Server, Proxy) {
    let backend = Server::start(flavor);
    let proxy = Proxy::start(&backend);
    (backend, proxy)
}

/// `aofmirror serve` on its own ports and data directory, which it keeps across restarts.
///
/// Dropping it kills the process, and fails the test if it died by itself, panicked, or logged a
/// warning that was not allowed. Its stderr is printed when a test fails.
pub struct Proxy {
    /// `--backend`. Changes to these fields count from the next start.
    pub backend: String,
    /// Further flags. `--listen`, `--metrics-listen` and `--dir` replace the defaults.
    pub flags: Vec<String>,
    pub env: Vec<(String, String)>,
    /// A program that execs the binary, such as `prlimit --nofile=64`.
    pub launcher: Vec<String>,
    allowed_warnings: Vec<String>,
    child: Option<Child>,
    port: Port,
    http_port: Port,
    home: TempDir,
}

impl Proxy {
    pub fn start(backend: &Server) -> Proxy {
        Proxy::start_with(backend, &[])
    }

    /// Starts it and waits until it is in sync, logging in with the backend's `--requirepass`.
    pub fn start_with(backend: &Server, flags: &[&str]) -> Proxy {
        let mut proxy = match backend.arg("--requirepass") {
            Some(password) => {
                Proxy::stopped(&format!("redis://:{password}@{}", backend.addr()), flags)
            }
            None => Proxy::stopped(&backend.addr(), flags),
        };
        proxy.restart();
        proxy
    }

    /// Ports and a directory, on which [`Proxy::restart`] or [`Proxy::spawn`] starts it.
    pub fn stopped(backend: &str, flags: &[&str]) -> Proxy {
        Proxy {
            backend: backend.into(),
            flags: flags.iter().map(|flag| flag.to_string()).collect(),
            env: Vec::new(),
            launcher: Vec::new(),
            allowed_warnings: Vec::new(),
            child: None,
            port: Port::reserve(),
            http_port: Port::reserve(),
            home: TempDir::new().unwrap(),
        }
    }

    /// Stops it cleanly if it runs, starts it, and waits until it is ready and in sync.
    #[track_caller]
    pub fn restart(&mut self) {
        self.spawn();
        self.wait_ready();
        self.wait_in_sync();
    }

    /// [`Proxy::restart`] without waiting.
    #[track_caller]
    pub fn spawn(&mut self) {
        if self.child.is_some() {
            self.stop();
        }
        let mut line = self.launcher.iter().map(String::as_str).chain([BINARY]);
        let mut command = without_settings(Command::new(line.next().unwrap()));
        command
            .args(line)
            .args(["serve", "--backend", &self.backend]);
        let defaults = [
            ("--listen", self.addr()),
            ("--metrics-listen", self.http_addr()),
            ("--dir", self.dir().to_str().unwrap().into()),
        ];
        for (flag, value) in defaults {
            if !self.flags.iter().any(|given| given == flag) {
                command.args([flag, &value]);
            }
        }
        let mut append = File::options();
        let stderr = append.create(true).append(true).open(self.path("stderr"));
        command.args(&self.flags).envs(self.env.iter().cloned());
        command.env("NO_COLOR", "1").stderr(stderr.unwrap());
        self.child = Some(command.spawn().unwrap());
    }

    #[track_caller]
    pub fn wait_ready(&mut self) {
        wait_until("/readyz", || {
            let exit = self.child.as_mut().expect("a start").try_wait().unwrap();
            assert!(exit.is_none(), "the proxy ended with {exit:?}");
            self.try_http("/readyz")
                .is_some_and(|(code, _)| code == 200)
        });
    }

    #[track_caller]
    pub fn wait_in_sync(&self) {
        self.wait_metric("in_sync", |value| value == 1.0);
    }

    /// SIGTERM, which must end it with status 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let status = self.wait_exit();
        assert!(status.success(), "SIGTERM ended the proxy with {status}");
    }

    /// kill -9.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    pub fn signal(&self, signal: Signal) {
        support::signal(self.child.as_ref().expect("a running proxy"), signal);
    }

    #[track_caller]
    pub fn wait_exit(&mut self) -> ExitStatus {
        let child = self.child.as_mut().expect("a running proxy");
        let status = wait_for("the proxy to end", || child.try_wait().unwrap());
        self.child = None;
        status
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("a running proxy").id()
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn addr(&self) -> String {
        self.port.addr()
    }

    pub fn http_addr(&self) -> String {
        self.http_port.addr()
    }

    /// The data directory.
    pub fn dir(&self) -> PathBuf {
        self.path("data")
    }

    /// A place for a test's own file, beside the data directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(&self.addr())
    }

    /// All that it has written to stderr, over all starts.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("stderr")).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_stderr(&self, part: &str) {
        wait_until(&format!("{part:?} on stderr"), || {
            self.stderr().contains(part)
        });
    }

    /// Lets warnings and errors pass that contain `part`, in any letter case. `""` allows all.
    pub fn allow_warning(&mut self, part: &str) {
        self.allowed_warnings.push(part.to_lowercase());
    }

    /// A field of `/proc/PID/status` that counts memory, such as `VmRSS` or `VmHWM`.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let value = support::info_field(&status, field).unwrap();
        value.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
    }

    pub fn descriptors(&self) -> usize {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.pid()));
        entries.unwrap().count()
    }

    fn is_unexpected(&self, line: &str) -> bool {
        let levels = [" WARN ", " ERROR ", "\"WARN\"", "\"ERROR\""];
        let (padded, lower) = (format!(" {line}"), line.to_lowercase());
        let is_allowed = self.allowed_warnings.iter().any(|ok| lower.contains(ok));
        line.contains("panicked at") || (levels.iter().any(|l| padded.contains(l)) && !is_allowed)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let exit = self.child.as_mut().and_then(|c| c.try_wait().unwrap());
        self.kill();
        let stderr = self.stderr();
        let lines: Vec<_> = stderr.lines().collect();
        let tail = lines[lines.len().saturating_sub(40)..].join("\n");
        if std::thread::panicking() {
            eprintln!("--- the proxy's stderr (exit: {exit:?}) ---\n{tail}");
            return;
        }
        assert!(exit.is_none(), "the proxy ended with {exit:?}:\n{tail}");
        if let Some(line) = lines.iter().find(|line| self.is_unexpected(line)) {
            panic!("unexpected on stderr: {line}\n--- the last lines ---\n{tail}");
        }
    }
}

/// Every file in a directory and those below it.
pub fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let expand = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => vec![path],
    };
    paths.flat_map(expand).collect()
}
