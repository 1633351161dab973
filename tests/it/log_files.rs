//! Looks at a data directory that no proxy is serving from.

use std::fs;
use std::path::Path;

use crate::proxy::{Proxy, aofmirror};
use crate::support::{Port, wait_until};

/// Has aofmirror load and recover `dir` with no backend to repair from. Gives what it said.
pub fn recover(dir: &Path) -> String {
    let nobody = Port::reserve();
    let mut proxy = Proxy::stopped(&nobody.addr(), &["--dir", dir.to_str().unwrap()]);
    proxy.allow_warning("");
    proxy.spawn();
    wait_until("the log to load", || {
        assert!(!proxy.stderr().contains("aofmirror:"), "the start failed");
        let metrics = proxy.try_http("/metrics");
        metrics.is_some_and(|(_, text)| text.contains("\naofmirror_aof_enabled 1"))
    });
    proxy.stop();
    proxy.stderr()
}

/// The exit code and output of a subcommand on `dir`.
pub fn run(dir: &Path, args: &[&str]) -> (i32, String) {
    let output = aofmirror().args(args).arg(dir).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat());
    (output.status.code().unwrap(), text.unwrap())
}

/// Fails if `appendonlydir` holds anything but the manifest and what it lists, or `check` objects.
#[track_caller]
pub fn assert_tidy(dir: &Path) {
    let log = dir.join("appendonlydir");
    let manifest = fs::read_to_string(log.join("appendonly.aof.manifest")).unwrap();
    for entry in fs::read_dir(log).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let is_listed = manifest.contains(&format!("file {name} "));
        assert!(
            is_listed || name == "appendonly.aof.manifest",
            "{name} is left over"
        );
    }
    let (code, said) = run(dir, &["check"]);
    assert_eq!(code, 0, "{said}");
}
