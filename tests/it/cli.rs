//! The command line of `serve`: errors, help, variables, passwords, and the demo.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::proxy::{BINARY, Proxy, aofmirror, files_under};
use crate::support::tools::{program, source, stdout_of};
use crate::support::{self, Client, Flavor, Port, Server, wait_for};

/// The one line with which `serve` refuses to run with these flags and variables.
#[track_caller]
pub fn refusal(flags: &[&str], variables: &[(&str, &str)]) -> String {
    let (home, nobody) = (TempDir::new().unwrap(), Port::reserve());
    let mut command = aofmirror();
    command.arg("serve").args(flags).current_dir(&home);
    command.env("AOFMIRROR_BACKEND", nobody.addr());
    command.env("AOFMIRROR_LISTEN", "127.0.0.1:0");
    command.env("AOFMIRROR_METRICS_LISTEN", "127.0.0.1:0");
    command.envs(variables.iter().copied());
    let stderr = home.path().join("stderr");
    command.stderr(File::create(&stderr).unwrap());
    let mut serve = Running(command.spawn().unwrap());
    let status = wait_for("serve to refuse", || serve.0.try_wait().unwrap());
    let text = fs::read_to_string(stderr).unwrap();
    assert_eq!(status.code(), Some(2), "{flags:?}: {text}");
    assert_eq!(text.lines().count(), 1, "{flags:?}: {text}");
    text
}

/// A child that gets SIGTERM when the test ends, however it ends.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            support::signal(&self.0, Signal::SIGTERM);
            self.0.wait().unwrap();
        }
    }
}

#[test]
fn a_wrong_flag_or_value_gives_one_line_that_names_the_cause() {
    for (flags, cause) in [
        ("--apendfsync no", "exists: '--appendfsync'"),
        ("--appendfsync often", "one of always, everysec, no"),
        ("--appendonly maybe", "yes or no"),
        ("--history-max-size 1.5gb", "a size such as"),
        ("--history-max-age soon", "a time such as"),
        ("--maxclients 0", "from 1 to"),
        ("--dir", "a value is required"),
        ("--listen 6380", "HOST:PORT"),
        ("--loglevel a\n\nb\x1b[2J", r"'a\n\nb\u{1b}[2J'"),
        (
            "--backend http://localhost",
            "redis://, rediss:// or unix://",
        ),
        ("--backend-password-file missing", "password file missing"),
        ("--backend-password-file /dev/null", "it is empty"),
        ("--backend-insecure yes", "not a rediss:// URL"),
        ("--tls-cert-file cert.pem", "--tls-key-file"),
        ("--dir /dev/null", "/dev/null: not a directory"),
        ("--dir /dev/null/data", "cannot use data directory"),
    ] {
        let line = refusal(&Vec::from_iter(flags.split(' ')), &[]);
        assert!(line.contains(cause), "{flags}: {line}");
    }
}

#[test]
fn a_wrong_variable_is_named() {
    let line = refusal(&[], &[("AOFMIRROR_APPENDFSYNC", "often")]);
    assert!(line.contains("from AOFMIRROR_APPENDFSYNC"), "{line}");
}

#[test]
fn a_port_in_use_is_named_with_its_flag() {
    let port = Port::reserve();
    let _taken = port.listen();
    for flag in ["--listen", "--metrics-listen"] {
        let line = refusal(&[flag, &port.addr()], &[]);
        assert!(line.contains(&port.addr()) && line.contains(flag), "{line}");
    }
}

#[test]
fn no_error_or_help_shows_a_password() {
    let url = "redis://user:hunter2@127.0.0.1:bad";
    let mut help = aofmirror();
    help.args(["serve", "--help"]).env("AOFMIRROR_BACKEND", url);
    for text in [
        stdout_of(help.env("AOFMIRROR_BACKEND_PASSWORD", "hunter2")),
        refusal(&["--backend", url], &[]),
        refusal(&["--backend", "redis://user:hunter2"], &[]),
        refusal(&["--listen", url], &[]),
        refusal(&["--backend-password=hunter2"], &[]),
        refusal(&[url], &[]),
        refusal(&[], &[("AOFMIRROR_METRICS_LISTEN", url)]),
    ] {
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn every_subcommand_has_examples_and_completions() {
    let help = stdout_of(aofmirror().arg("--help"));
    let (_, list) = help.split_once("Commands:\n").unwrap();
    let lines = list.lines().take_while(|line| !line.is_empty());
    let names = lines.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(names.contains(&"serve"), "{help}");

    let script = stdout_of(aofmirror().args(["completions", "bash"]));
    let complete = |words: &str| {
        let call = format!(
            "COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _aofmirror aofmirror \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"
             echo \"${{COMPREPLY[@]}}\""
        );
        stdout_of(Command::new(program("bash")).args(["-c", &format!("{script}\n{call}")]))
    };
    assert_eq!(complete("aofmirror serve --appendf"), "--appendfsync\n");
    for name in names {
        let help = stdout_of(aofmirror().args([name, "--help"]));
        assert!(help.contains(&format!("aofmirror {name} ")) && help.contains("Example"));
        assert!(complete(&format!("aofmirror {}", &name[..4])).contains(name));
    }
}

#[test]
fn the_version_is_that_of_the_package() {
    let expected = format!("aofmirror {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(stdout_of(aofmirror().arg("--version")), expected);
}

#[test]
fn the_package_holds_every_source_file() {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["package", "--list", "--allow-dirty", "--offline"]);
    let list = stdout_of(cargo.current_dir(source("")));
    let packaged: Vec<_> = list.lines().map(source).collect();
    let others = ["LICENSE", "README.md", "Cargo.lock"].map(source);
    for file in files_under(&source("src")).iter().chain(&others) {
        assert!(packaged.contains(file), "{file:?} is left out");
    }
}

#[test]
fn a_flag_wins_over_its_variable() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &["--appendfsync", "no"]);
    proxy.env = vec![
        ("AOFMIRROR_APPENDFSYNC".into(), "always".into()),
        ("AOFMIRROR_HISTORY_MAX_SIZE".into(), "2kb".into()),
    ];
    proxy.restart();
    let settings = proxy.client().ok("MIRROR CONFIG GET *");
    assert_eq!(*settings.get("appendfsync").unwrap(), "no");
    assert_eq!(*settings.get("history-max-size").unwrap(), "2048");
}

#[test]
fn the_password_comes_from_a_file_else_a_variable_else_the_url() {
    const PASSWORD: &str = "hunter2 /@:%";
    let backend = Server::start_with(Flavor::Redis70, &["--requirepass", PASSWORD]);
    backend.client().ok("SET seen-only-with-the-password 1");
    let url = |password| format!("redis://default:{password}@{}", backend.addr());
    let variable = |password: &str| vec![("AOFMIRROR_BACKEND_PASSWORD".into(), password.into())];

    let by_url = Proxy::stopped(&url("hunter2%20/@:%25"), &[]);
    let mut by_variable = Proxy::stopped(&url("wrong"), &[]);
    by_variable.env = variable(PASSWORD);
    let mut by_file = Proxy::stopped(&url("wrong"), &[]);
    let file = by_file.path("secret");
    fs::write(&file, format!("{PASSWORD}\n")).unwrap();
    by_file.flags = vec![format!("--backend-password-file={}", file.display())];
    by_file.env = variable("wrong");

    for mut proxy in [by_url, by_variable, by_file] {
        proxy.flags.push("--loglevel=debug".into());
        proxy.restart();
        proxy.wait_log_equals_backend(&backend);
        let shown = [proxy.stderr(), proxy.http("/status").1].concat();
        assert!(!shown.contains("hunter2"), "{shown}");
    }
}

#[test]
fn json_messages_are_one_object_a_line_even_when_fatal() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::start_with(&backend, &["--log-format", "json"]);
    proxy.stop();
    let fatal = refusal(&["--log-format=json", "--dir=/dev/null"], &[]);
    let parse = |line| serde_json::from_str::<serde_json::Value>(line).unwrap();
    assert_eq!(parse(&fatal)["level"], "ERROR");
    let stderr = proxy.stderr();
    let events: Vec<_> = stderr.lines().map(parse).collect();
    assert_eq!(events[0]["message"], "listening for clients");
    assert_eq!(events[0]["address"], proxy.addr());
}

#[test]
fn the_descriptor_limit_is_raised_to_the_hard_limit() {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), &["--maxclients", "100"]);
    proxy.launcher = vec!["prlimit".into(), "--nofile=64:1000".into()];
    proxy.restart();
    assert!(
        proxy
            .http("/metrics")
            .1
            .contains("\nprocess_max_fds 1000\n")
    );
}

#[test]
fn the_demo_shows_the_log_serves_a_visitor_and_cleans_up() {
    let (home, scratch) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let transcript = home.path().join("stdout");
    let mut command = Command::new(source("scripts/demo"));
    command.arg(BINARY).env("TMPDIR", scratch.path());
    command.stdin(Stdio::null());
    command.stdout(File::create(&transcript).unwrap());
    let mut demo = Running(command.spawn().unwrap());
    let shown = wait_for("the demo's last line", || {
        let text = fs::read_to_string(&transcript).unwrap();
        assert!(demo.0.try_wait().unwrap().is_none(), "it ended: {text}");
        text.contains("Ctrl-C").then_some(text)
    });
    assert!(
        shown.contains("PEXPIREAT") && shown.contains("SREM"),
        "{shown}"
    );
    let address_after = |words| {
        let (_, rest) = shown.split_once(words).unwrap();
        format!("127.0.0.1:{}", rest.split(['\n', '.']).next().unwrap())
    };
    let mut clients = ["redis-cli -p ", "Redis itself is on port "]
        .map(|words| Client::connect(&address_after(words)));
    for client in &mut clients {
        assert_eq!(client.run("GET session:42"), "alice");
    }

    drop(demo);
    clients.iter_mut().for_each(Client::assert_closed);
    assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
}
