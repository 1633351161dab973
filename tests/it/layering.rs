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
    for module in [
        "src/proxy",
        "src/control",
        "src/sequencer",
        "src/fetch",
        "src/mirror",
    ] {
        let mut files = files_under(&source(module));
        files.retain(|file| {
            !file
                .with_extension("")
                .starts_with(source(module).join("tests"))
        });
        assert!(!files.is_empty());
        for file in files {
            let text = fs::read_to_string(&file).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let found = foreign.split(' ').find(|word| code.contains(word));
            assert_eq!(found, None, "in {file:?}; leave that to the caller");
        }
    }
}

/// The names that follow `prefix` in a file's code, leaving out its tests.
fn imports(file: &std::path::Path, prefix: &str) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let is_end = |c: char| !c.is_alphanumeric() && c != '_';
    let names = |rest: &str| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().to_string(),
        None => rest.split(is_end).next().unwrap().into(),
    };
    let lists = code
        .split(prefix)
        .skip(1)
        .map(names)
        .collect::<Vec<_>>()
        .join(" ");
    lists.split(is_end).map(String::from).collect()
}

#[test]
fn imports_point_down_the_list_of_modules() {
    let modules = "cli http server history proxy control sequencer mirror fetch capture shadow aof backend resp";
    let modules: Vec<_> = modules.split(' ').collect();
    for (at, module) in modules.iter().enumerate() {
        for file in files_under(&source(&format!("src/{module}"))) {
            let is_test = file.to_string_lossy().contains("/tests");
            let upward = imports(&file, "crate::")
                .into_iter()
                .find(|name| modules[..at].contains(&&**name));
            assert_eq!(upward.filter(|_| !is_test), None, "in {file:?}");
        }
    }
}

#[test]
fn no_two_files_of_the_core_import_each_other() {
    for module in ["server", "proxy", "control", "sequencer", "mirror"] {
        let dir = source(&format!("src/{module}"));
        for file in files_under(&dir)
            .into_iter()
            .filter(|file| file.parent() == Some(&dir))
        {
            let name = file.file_stem().unwrap().to_str().unwrap();
            for other in imports(&file, "super::") {
                let other = dir.join(other).with_extension("rs");
                let is_mutual =
                    other.is_file() && imports(&other, "super::").iter().any(|back| back == name);
                assert!(!is_mutual, "{file:?} and {other:?}");
            }
        }
    }
}
