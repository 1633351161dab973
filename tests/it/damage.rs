//! Starts on files that are torn or damaged, and on the fixture of the first format.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::log_files::{assert_tidy, run};
use crate::proxy::{Proxy, files_under, pair};
use crate::support::{Flavor, Server, oracle, tools};

fn first_incr(proxy: &Proxy) -> PathBuf {
    proxy.dir().join("appendonlydir/appendonly.aof.1.incr.aof")
}

/// A stopped proxy that has logged `a` and then `b`.
fn stopped_after_two_writes() -> (Server, Proxy) {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.client().ok("SET a first; SET b second");
    proxy.stop();
    (backend, proxy)
}

/// The last line of a start that fails with `code` and changes no file.
#[track_caller]
fn refusal(proxy: &mut Proxy, code: i32) -> String {
    let contents = |dir: &Path| {
        let mut files = files_under(dir);
        files.sort();
        Vec::from_iter(
            files
                .into_iter()
                .map(|path| (fs::read(&path).unwrap(), path)),
        )
    };
    let before = contents(&proxy.dir());
    proxy.spawn();
    assert_eq!(proxy.wait_exit().code(), Some(code));
    assert!(contents(&proxy.dir()) == before, "a file was changed");
    proxy.stderr().lines().last().unwrap().into()
}

#[test]
fn a_final_transaction_cut_at_any_byte_is_dropped_and_a_later_write_survives() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("set aside");
    proxy.client().ok("SET kept 1");
    let start = fs::read(first_incr(&proxy)).unwrap().len();
    proxy.client().ok("MULTI; SET a 1; SET b 2; EXEC");
    let whole = fs::read(first_incr(&proxy)).unwrap();
    proxy.kill();
    for len in start + 1..whole.len() {
        fs::write(first_incr(&proxy), &whole[..len]).unwrap();
        backend.client().ok("DEL a b later");
        proxy.restart();
        proxy.client().ok("SET later 1");
        // Had any of the transaction been loaded, it would have been repaired away.
        assert_eq!(proxy.metric("repairs_total"), 0.0, "cut at {len}");
        proxy.restart();
        assert_eq!(proxy.metric("repairs_total"), 0.0, "cut at {len}");
        proxy.kill();
        if len % 16 == 0 {
            proxy.assert_log_equals_backend(&backend);
        }
    }
    let kept = files_under(&proxy.dir().join("set-aside"));
    assert_eq!(kept.len(), whole.len() - start - 1);
}

#[test]
fn zero_padding_is_set_aside_and_reported_unless_that_is_turned_off() {
    let (backend, mut proxy) = stopped_after_two_writes();
    let whole = fs::read(first_incr(&proxy)).unwrap();
    fs::write(first_incr(&proxy), [&whole[..], &[0; 4096]].concat()).unwrap();
    proxy.flags = vec!["--aof-load-truncated".into(), "no".into()];
    let said = refusal(&mut proxy, 1);
    assert!(said.contains(&format!("offset {}", whole.len())), "{said}");

    proxy.flags.clear();
    proxy.allow_warning("zero padding");
    proxy.restart();
    proxy.wait_stderr("4096 bytes are set aside");
    let kept = files_under(&proxy.dir().join("set-aside"));
    assert_eq!(fs::read(&kept[0]).unwrap(), [0; 4096]);
    assert_eq!(proxy.metric("repairs_total"), 0.0);
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn a_flipped_bit_stops_the_start_and_the_command_that_it_names_helps() {
    let (backend, mut proxy) = stopped_after_two_writes();
    let mut bytes = fs::read(first_incr(&proxy)).unwrap();
    let at = memchr::memmem::find(&bytes, b"second").unwrap();
    let batch = memchr::memmem::rfind(&bytes[..at], b"#B:").unwrap();
    bytes[at] ^= 4;
    fs::write(first_incr(&proxy), bytes).unwrap();

    let said = refusal(&mut proxy, 1);
    let place = format!("appendonly.aof.1.incr.aof is damaged at offset {batch}");
    let command = format!("aofmirror check --fix {}", proxy.dir().display());
    assert!(said.contains(&place) && said.contains(&command), "{said}");

    run(&proxy.dir(), &["check", "--fix"]);
    proxy.allow_warning("ends in a gap");
    proxy.restart();
    assert_eq!(proxy.metric("repairs_total"), 1.0);
    proxy.wait_log_equals_backend(&backend);
}

#[test]
fn a_missing_file_or_an_empty_manifest_is_named_and_no_file_is_touched() {
    let (_backend, mut proxy) = stopped_after_two_writes();
    fs::rename(first_incr(&proxy), proxy.path("moved")).unwrap();
    let said = refusal(&mut proxy, 1);
    assert!(
        said.contains("appendonly.aof.1.incr.aof, which is missing"),
        "{said}"
    );

    fs::rename(proxy.path("moved"), first_incr(&proxy)).unwrap();
    fs::write(
        first_incr(&proxy).with_file_name("appendonly.aof.manifest"),
        "",
    )
    .unwrap();
    let said = refusal(&mut proxy, 1);
    assert!(
        said.contains("appendonly.aof.manifest: the manifest is empty"),
        "{said}"
    );
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let (_backend, mut proxy) = stopped_after_two_writes();
    let signature = format!("#aofmirror:7 {:08x}\r\n", crc32fast::hash(b"#aofmirror:7"));
    fs::write(first_incr(&proxy), signature + "anything").unwrap();
    let said = refusal(&mut proxy, 2);
    assert!(said.contains("log format version 7"), "{said}");
}

#[test]
fn writes_that_redis_added_to_the_log_are_kept() {
    let (backend, mut proxy) = stopped_after_two_writes();
    let stock = proxy.load_log(&backend);
    stock
        .client()
        .ok("CONFIG SET appendfsync always; SET c third");
    oracle::copy_log(stock.dir(), &proxy.dir());
    proxy.backend = stock.addr();
    proxy.restart();
    proxy.client().ok("SET d fourth");
    assert_eq!(proxy.metric("repairs_total"), 0.0);
    proxy.assert_log_equals_backend(&stock);
    proxy.stop();
}

/// The fixture is what the first release wrote. Never change it: add another beside it.
#[test]
fn the_first_format_always_loads() {
    let (fixture, copy) = (
        tools::source("tests/fixtures/format-1"),
        TempDir::new().unwrap(),
    );
    for path in files_under(&fixture) {
        let to = copy.path().join(path.strip_prefix(&fixture).unwrap());
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::copy(path, to).unwrap();
    }
    let dir = copy.path();
    assert_tidy(dir);
    let (_, audit) = run(dir, &["audit"]);
    for part in ["alice", "billing", "SETEX", "expir", "repair", "log_off"] {
        assert!(audit.contains(part), "no {part} in {audit}");
    }

    let backend = oracle::load(dir, Flavor::Redis70, &[]);
    let mut client = backend.client();
    let values = client.ok("MGET greeting counter found while-off brief");
    assert_eq!(values.words(), "hello 3 direct unlogged nil");
    assert_eq!(client.ok("SELECT 2; LRANGE jobs 0 -1").words(), "a b");
    let proxy = Proxy::start_with(&backend, &["--dir", dir.to_str().unwrap()]);
    assert_eq!(proxy.metric("repairs_total"), 0.0);
}
