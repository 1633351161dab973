//! Runs the README's walk-through from the README's own text.

use std::path::Path;
use std::process::Command;

use crate::proxy::{self, BINARY};
use crate::support::{Flavor, tools};

/// Times, positions and ports differ from run to run, so a word with a digit and a colon is free.
fn shape(text: &str) -> Vec<&str> {
    let varies = |word: &str| {
        word.contains(':')
            && !word.starts_with("user:")
            && word.contains(|c: char| c.is_ascii_digit())
    };
    text.split_whitespace()
        .map(|word| if varies(word) { "*" } else { word })
        .collect()
}

#[test]
fn a_flushall_is_found_and_undone_as_the_readme_says() {
    let readme = std::fs::read_to_string(tools::source("README.md")).unwrap();
    let (_, section) = readme.split_once("## Undo a FLUSHALL").unwrap();
    let section = section.split("\n## ").next().unwrap();
    let blocks = section
        .split("```console")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    let steps = blocks.flat_map(|block| block.split("\n$ ").skip(1));

    let (backend, proxy) = proxy::pair(Flavor::Redis70);
    let programs = [Path::new(BINARY), &tools::program("redis-cli")]
        .map(|path| path.parent().unwrap().to_owned());
    // What a reader would paste: each word that the README shows, and the word that came instead.
    let mut pasted: Vec<(&str, String)> = Vec::new();
    for step in steps {
        let (line, shown) = step.split_once('\n').unwrap_or((step, ""));
        let real = |word: &str| match pasted.iter().rfind(|(shown, _)| *shown == word) {
            Some((_, real)) if !word.contains("6380") => real.clone(),
            _ if word == "data" => proxy.dir().display().to_string(),
            _ => word
                .replace("6380", &proxy.port().to_string())
                .replace("6379", &backend.port().to_string()),
        };
        let line = line.split(' ').map(real).collect::<Vec<_>>().join(" ");
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", &line])
            .env_clear()
            .env("PATH", std::env::join_paths(&programs).unwrap());
        let output = shell.output().unwrap();
        let stdout = String::from_utf8(output.stdout).unwrap();
        assert!(
            output.status.success(),
            "{line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        assert_eq!(shape(&stdout), shape(shown), "{line}");
        pasted.extend(
            shown
                .split_whitespace()
                .zip(stdout.split_whitespace().map(String::from)),
        );
    }
    assert_eq!(
        backend.client().ok("MGET user:1 user:2").words(),
        "Ada Grace"
    );
    proxy.assert_log_equals_backend(&backend);
}
