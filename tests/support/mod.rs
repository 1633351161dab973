//! Real servers, a blocking client, the oracle and random commands.
//!
//! Nothing here needs the built binary, so unit tests have it too, as `crate::testing`.
//! Every helper panics with a readable message instead of returning an error.

mod client;
mod generator;
pub mod load;
pub mod oracle;
mod port;
mod relay;
mod server;
mod snapshot;
pub mod tools;
mod value;

use std::time::{Duration, Instant, SystemTime};

pub use client::{Client, encode};
pub use generator::{Command, Determinism, Family, Generator};
pub use port::Port;
pub use relay::Relay;
pub use server::{Flavor, Server};
pub use value::{Value, show};

/// How long anything may take. Generous, because only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `attempt` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        let pause = start.elapsed() / 8;
        std::thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Unix time in milliseconds.
pub fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
}

/// The value of `name` in `name:value` lines, as INFO gives them.
pub fn info_field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

/// Sends a signal to a child that has not been waited for.
pub fn signal(child: &std::process::Child, signal: nix::sys::signal::Signal) {
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(child.id() as i32), signal).unwrap();
}

/// Lets this process, and those that it starts from now on, open as many files as is permitted.
pub fn raise_descriptor_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
}
