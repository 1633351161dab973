//! Keeps the manual true to the binary.

use std::collections::BTreeMap;
use std::fs;

use crate::proxy::{Proxy, aofmirror, files_under, pair};
use crate::support::tools::{read_source, source, stdout_of};
use crate::support::{Flavor, Server, oracle};

/// The cells, without backticks, of the table rows whose first cell starts with `prefix`.
fn rows(page: &str, prefix: &str) -> Vec<Vec<String>> {
    let cells = |line: &str| {
        let line = line.replace('`', "");
        let cells = line.trim_matches('|').split('|');
        cells.map(|cell| cell.trim().to_string()).collect()
    };
    let text = read_source(page);
    let start = format!("| `{prefix}");
    let lines = text.lines().filter(|line| line.starts_with(&start));
    lines.map(cells).collect()
}

fn between<'a>(text: &'a str, start: &str, end: char) -> Option<&'a str> {
    text.split_once(start)?.1.split(end).next()
}

#[test]
fn the_flag_tables_have_every_flag_with_its_default() {
    let help = stdout_of(aofmirror().args(["serve", "--help"]));
    let mut flags = BTreeMap::new();
    for entry in help.split("\n      --").skip(1) {
        let entry = Vec::from_iter(entry.split_whitespace()).join(" ");
        let name = entry.split(' ').next().unwrap();
        let variable = format!("AOFMIRROR_{}", name.to_uppercase().replace('-', "_"));
        assert_eq!(between(&entry, "[env: ", ']'), Some(&*variable));
        let default = between(&entry, "[default: ", ']').unwrap_or_default();
        flags.insert(format!("--{name}"), default.to_string());
    }
    assert_eq!(flags["--appendfsync"], "everysec");
    let rows = rows("docs/configuration.md", "--").into_iter();
    let documented: BTreeMap<_, _> = rows.map(|row| (row[0].clone(), row[1].clone())).collect();
    assert_eq!(documented, flags);
}

#[test]
fn the_metric_tables_have_every_metric_with_its_type_and_label_values() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let metrics = proxy.http("/metrics").1;
    let types = metrics.lines().filter_map(|l| l.strip_prefix("# TYPE "));
    let served: BTreeMap<_, _> = types.filter_map(|line| line.split_once(' ')).collect();
    let rows = ["aofmirror_", "process_"].map(|prefix| rows("docs/metrics.md", prefix));
    let rows = rows.iter().flatten();
    let documented: BTreeMap<_, _> = rows.map(|row| (&*row[0], &*row[1])).collect();
    assert_eq!(documented, served);

    let page = read_source("docs/metrics.md");
    let samples = metrics.lines().filter(|line| line.contains("_total{"));
    for value in samples.filter_map(|line| between(line, "=\"", '"')) {
        assert!(page.contains(&format!("`{value}`")), "{value}");
    }
}

#[test]
fn commands_in_the_manual_use_flags_that_exist() {
    let mut checked = 0;
    for page in files_under(&source("docs"))
        .iter()
        .chain([&source("README.md")])
    {
        let text = fs::read_to_string(page).unwrap().replace("\\\n", "");
        let blocks = text.split("```").skip(1).step_by(2).flat_map(str::lines);
        for line in blocks.filter_map(|l| l.trim_start_matches("$ ").strip_prefix("aofmirror ")) {
            let mut words = line.split(['|', '#']).next().unwrap().split([' ', '=']);
            let help = stdout_of(aofmirror().args([words.next().unwrap(), "--help"]));
            for flag in words.filter(|word| word.starts_with("--")) {
                let is_known = help.split_whitespace().any(|word| word == flag);
                assert!(is_known, "{page:?}: {flag} in aofmirror {line}");
                checked += 1;
            }
        }
    }
    assert!(checked > 10);
}

on_every_server!(the_documented_acl_is_enough_for_the_proxy);

fn the_documented_acl_is_enough_for_the_proxy(flavor: Flavor) {
    let page = read_source("docs/configuration.md");
    let first_unneeded = match flavor {
        Flavor::Redis62 => "# Redis 7.0",
        Flavor::Redis70 => "# Redis 7.2",
        Flavor::Redis82 | Flavor::Valkey9 => "# A node of a cluster",
    };
    let (needed, _) = page.split_once(first_unneeded).unwrap();
    let backend = Server::start(flavor);
    let mut admin = backend.client();
    for rules in needed.lines().filter(|line| line.starts_with("ACL ")) {
        admin.ok(rules);
    }
    admin.ok("SET string v EX 1000; RPUSH list a; SADD set a; ZADD zset 1 a; HSET hash f v");
    admin
        .ok("XADD stream 1-1 f v; XGROUP CREATE stream g 0; XREADGROUP GROUP g c STREAMS stream >");
    admin.ok("SELECT 3; PFADD hll a; SELECT 0");
    if flavor != Flavor::Redis62 {
        let library = "#!lua name=lib\nredis.register_function('f', function() return 1 end)";
        assert_eq!(admin.call(&["FUNCTION", "LOAD", library]), "lib");
    }
    if matches!(flavor, Flavor::Redis82 | Flavor::Valkey9) {
        admin.ok("HEXPIRE hash 1000 FIELDS 1 f");
    }

    let url = format!("redis://mirror:PASSWORD@{}", backend.addr());
    let mut proxy = Proxy::stopped(&url, &["--watch-backend", "always"]);
    proxy.allow_warning("bypass");
    proxy.restart();
    proxy.wait_metric("watching_backend", |on| on == 1.0);
    proxy.client().ok("SORT list ALPHA STORE sorted; INCR n");
    admin.ok("SET outside 1");
    proxy.wait_log_equals_backend(&backend);

    proxy.stop();
    let original = proxy.load_log(&backend);
    let (_, to_restore) = page.split_once("--on-empty-backend restore\n").unwrap();
    admin.ok(to_restore.lines().next().unwrap());
    admin.ok("FLUSHALL");
    proxy.flags.push("--on-empty-backend=restore".into());
    proxy.allow_warning("came back empty");
    proxy.restart();
    oracle::assert_same(&original, &backend);
    assert_eq!(admin.ok("ACL LOG").words(), "");
}
