//! The modules that a simulator steps must take the time from their caller.

use std::fs;
use std::path::Path;

const BANNED: [&str; 5] = [
    "Instant::now",
    ".elapsed()",
    "SystemTime",
    "Timestamp::now",
    "tokio",
];

/// Returns how many files it read.
fn check(path: &Path) -> usize {
    if path.file_stem().is_some_and(|name| name == "tests") {
        return 0;
    }
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        return entries.map(|entry| check(&entry.unwrap().path())).sum();
    }
    let text = fs::read_to_string(path).unwrap();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    for word in BANNED {
        assert!(!code.contains(word), "{} uses {word}", path.display());
    }
    1
}

#[test]
fn the_core_reads_no_clock_and_needs_no_runtime() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for module in ["control", "fetch", "mirror"] {
        assert!(check(&src.join(module)) > 0);
    }
}
