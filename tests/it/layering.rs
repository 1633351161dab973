//! Keeps the terminal and the process out of the code that other front ends will call.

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
