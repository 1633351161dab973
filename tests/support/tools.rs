//! Finds what `scripts/test` installed.

use std::env::var_os;
use std::path::{Path, PathBuf};

/// A path inside the tools directory, such as `python/bin/python`.
pub fn installed(relative: &str) -> PathBuf {
    let cache = || match var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty()) {
        Some(dir) => PathBuf::from(dir),
        None => PathBuf::from(var_os("HOME").unwrap_or_default()).join(".cache"),
    };
    let tools = var_os("AOFMIRROR_TEST_TOOLS").map(PathBuf::from);
    let path = tools.unwrap_or_else(|| cache().join("aofmirror-test"));
    let path = path.join(relative);
    found(&path.to_string_lossy(), [path.clone()])
}

/// A program from a Debian package, or else from PATH.
pub fn program(name: &str) -> PathBuf {
    let path = var_os("PATH").unwrap_or_default();
    let debian = ["/usr/bin", "/usr/sbin"].map(PathBuf::from);
    let dirs = debian.into_iter().chain(std::env::split_paths(&path));
    found(name, dirs.map(|dir| dir.join(name)))
}

/// The library that, preloaded, shifts a process's wall clock.
pub fn libfaketime() -> PathBuf {
    library("faketime/libfaketimeMT.so.1")
}

/// A shared library from a Debian package.
pub fn library(name: &str) -> PathBuf {
    let dirs = std::fs::read_dir("/usr/lib").unwrap().flatten();
    found(name, dirs.map(|dir| dir.path().join(name)))
}

/// A path inside the repository.
pub fn source(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

/// The text of a file in the repository.
#[track_caller]
pub fn read_source(relative: &str) -> String {
    std::fs::read_to_string(source(relative)).expect(relative)
}

/// Runs a command that must succeed, and gives what it printed.
#[track_caller]
pub fn stdout_of(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|s| String::from_utf8_lossy(s));
    assert!(output.status.success(), "{command:?}:\n{stdout}{stderr}");
    stdout.into_owned()
}

fn found(what: &str, candidates: impl IntoIterator<Item = PathBuf>) -> PathBuf {
    let mut candidates = candidates.into_iter();
    candidates.find(|path| path.exists()).unwrap_or_else(|| {
        panic!("{what} is missing: run scripts/test, which installs what the tests need")
    })
}
