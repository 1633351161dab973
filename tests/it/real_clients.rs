//! Client libraries and job queues on their default settings. The programs are in tests/clients.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::proxy::{Proxy, pair};
use crate::support::{Flavor, Server, tools, wait_for};

/// Runs a program that takes the proxy's port, checks its own results and exits with 0.
fn run(mut command: Command, proxy: &Proxy, backend: &Server) {
    let output = File::create(proxy.path("output")).unwrap();
    command.arg(proxy.port().to_string());
    command.stdout(output.try_clone().unwrap()).stderr(output);
    let mut child = Killed(command.process_group(0).spawn().unwrap());
    let status = wait_for("the client program", || child.0.try_wait().unwrap());
    let output = std::fs::read_to_string(proxy.path("output")).unwrap();
    assert!(status.success(), "{output}");
    assert!(backend.client().run("DBSIZE").int() > 0);
    proxy.assert_log_equals_backend(backend);
    proxy.assert_readbacks_only_for(&["expiry"]);
}

/// Ends the program's own process group, so that no worker outlives a failed test.
struct Killed(std::process::Child);

impl Drop for Killed {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            let _ = killpg(Pid::from_raw(self.0.id() as i32), Signal::SIGKILL);
            let _ = self.0.wait();
        }
    }
}

fn python(program: &str) -> Command {
    let mut command = Command::new(tools::installed("python/bin/python"));
    command
        .arg("-B")
        .arg(tools::source("tests/clients").join(program));
    command
}

#[test]
fn redis_py_works_in_both_protocols() {
    for (flavor, protocol) in [
        (Flavor::Redis62, "2"),
        (Flavor::Redis70, "3"),
        (Flavor::Redis82, "default"),
    ] {
        let (backend, proxy) = pair(flavor);
        let mut command = python("redis_py.py");
        command.arg(protocol);
        run(command, &proxy, &backend);
    }
}

#[test]
fn rq_finishes_every_job_once() {
    let (backend, proxy) = pair(Flavor::Redis70);
    run(python("rq_jobs.py"), &proxy, &backend);
}

#[test]
fn bullmq_finishes_every_job_once_with_delays_and_retries() {
    for flavor in [Flavor::Redis70, Flavor::Valkey9] {
        let (backend, proxy) = pair(flavor);
        let mut command = Command::new(tools::program("node"));
        command.env("NODE_PATH", tools::installed("node/node_modules"));
        command.arg(tools::source("tests/clients/bullmq_jobs.js"));
        run(command, &proxy, &backend);
    }
}
