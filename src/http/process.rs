//! Prometheus's standard `process_*` metrics, read when they are scraped.

use std::fs;
use std::time::SystemTime;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage};
use nix::sys::time::TimeValLike;

pub struct Process {
    started: SystemTime,
}

impl Process {
    pub fn new() -> Self {
        let started = SystemTime::now();
        Self { started }
    }

    /// The text format. What this system does not tell is left out.
    pub fn exposition(&self) -> String {
        let started = self.started.duration_since(SystemTime::UNIX_EPOCH).ok();
        let started = started.map(|time| time.as_secs_f64());
        let open = fs::read_dir("/proc/self/fd").ok();
        let open = open.map(|files| files.count() as f64);
        let limit = getrlimit(Resource::RLIMIT_NOFILE).ok();
        let limit = limit.map(|(soft, _)| soft as f64);
        [
            sample("cpu_seconds_total", "Processor time used", cpu_seconds()),
            sample("resident_memory_bytes", "Resident memory", resident_bytes()),
            sample("open_fds", "Open file descriptors", open),
            sample("max_fds", "Limit on file descriptors", limit),
            sample("start_time_seconds", "When the process started", started),
        ]
        .concat()
    }
}

fn sample(name: &str, help: &str, value: Option<f64>) -> String {
    let is_counter = name.ends_with("_total");
    let kind = if is_counter { "counter" } else { "gauge" };
    let name = format!("process_{name}");
    let lines = |value| format!("# HELP {name} {help}.\n# TYPE {name} {kind}\n{name} {value}\n");
    value.map(lines).unwrap_or_default()
}

fn cpu_seconds() -> Option<f64> {
    let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
    Some((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}

fn resident_bytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let (_, rest) = status.split_once("VmRSS:")?;
    let kibibytes: f64 = rest.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024.0)
}
