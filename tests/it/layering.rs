//! Keeps the terminal, the process and the clock out of code that others call or step.

use std::fs;

use crate::proxy::files_under;
use crate::support::tools::source;

#[test]
fn the_history_module_neither_prints_nor_asks_nor_exits() {
    let foreign = "stdout stderr stdin print! println! indicatif clap:: tracing:: signal:: \
                   ExitCode process::exit crate::cli";
    let files = files_under(&source("src/history"));
    assert!(!files.is_empty());
    for file in files {
        let code = fs::read_to_string(&file).unwrap();
        let found = foreign.split(' ').find(|word| code.contains(word));
        assert_eq!(found, None, "in {file:?}; leave that to src/cli");
    }
}

#[test]
fn the_core_reads_no_clock_and_needs_no_runtime() {
    let foreign = "Instant::now .elapsed() SystemTime Timestamp::now tokio";
    for module in ["src/control", "src/fetch", "src/mirror"] {
        let mut files = files_under(&source(module));
        files.retain(|file| !file.starts_with(source(module).join("tests")));
        assert!(!files.is_empty());
        for file in files {
            let text = fs::read_to_string(&file).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let found = foreign.split(' ').find(|word| code.contains(word));
            assert_eq!(found, None, "in {file:?}; leave that to the caller");
        }
    }
}
