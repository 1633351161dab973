//! `aofmirror check`.

use std::fs;

use crate::proxy::{self, files_under};
use crate::support::Flavor;
use crate::tool::{self, Aof, audit, column, run};

#[test]
fn a_live_log_is_sound_and_is_left_alone() {
    let (_backend, proxy) = proxy::pair(Flavor::Redis70);
    proxy.client().ok("SET k v");
    proxy.rewrite();
    run("check", &proxy.dir(), "")
        .exits(0)
        .says("history/")
        .says("the log is sound: 4 files");
}

#[test]
fn a_flipped_bit_is_named_and_fixing_keeps_what_it_cuts() {
    let (backend, mut proxy) = proxy::pair(Flavor::Redis70);
    proxy.allow_warning("");
    proxy
        .client()
        .ok("SET first 1; SET second flipped; SET third 3");
    let dir = proxy.dir();
    let files = tool::contents(&dir).into_iter();
    let (path, mut bytes) = { files }
        .find(|(path, _)| path.to_string_lossy().ends_with("incr.aof"))
        .unwrap();
    let at = bytes
        .windows(7)
        .position(|window| window == b"flipped")
        .unwrap();
    bytes[at] ^= 1;
    fs::write(&path, &bytes).unwrap();
    run("check", &dir, "--fix").exits(2).says("stop it first");
    run("check", &path, "--fix")
        .exits(2)
        .says("part of a data directory");
    assert!(fs::read(&path).unwrap().starts_with(&bytes));
    proxy.kill();

    let (before, bytes) = (tool::contents(&dir), fs::read(&path).unwrap());
    let batch = bytes[..at]
        .windows(3)
        .rposition(|window| window == b"#B:")
        .unwrap();
    run("check", &dir, "")
        .exits(1)
        .says(&format!("{} is damaged at offset {batch}", path.display()))
        .says("--fix");
    assert!(before == tool::contents(&dir));
    run("check", &dir, "--fix")
        .exits(0)
        .says("the log is sound");
    assert_eq!(
        fs::read(&files_under(&dir.join("set-aside"))[0]).unwrap(),
        bytes[batch..]
    );
    assert_eq!(column(&audit(&dir, "--type write"), "/keys/0"), "first");
    proxy.restart();
    proxy.assert_log_equals_backend(&backend);
}

#[test]
fn an_unfinished_transaction_that_redis_left_is_cut_at_its_start() {
    let sound = fs::read(&Aof::new("SET a 1").path).unwrap();
    let log = Aof::new("SET a 1; MULTI; SET b 2");
    run("check", &log.path, "").exits(1).says(&format!(
        "an unfinished transaction at offset {}",
        sound.len()
    ));
    run("check", &log.path, "--fix").exits(0).says("set-aside");
    assert_eq!(fs::read(&log.path).unwrap(), sound);
}

#[test]
fn a_missing_file_is_damage_and_a_missing_log_is_not() {
    let home = tempfile::tempdir().unwrap();
    run("check", home.path(), "")
        .exits(2)
        .says("there is no log here");
    fs::write(
        home.path().join("appendonly.aof.manifest"),
        "file gone.aof seq 1 type i\n",
    )
    .unwrap();
    run("check", home.path(), "")
        .exits(1)
        .says("gone.aof, which is missing");
}

#[test]
fn what_an_editor_did_is_named_and_is_not_cut_away() {
    for (bytes, named) in [
        (
            &b"\xef\xbb\xbf*1\r\n$8\r\nFLUSHALL\r\n"[..],
            "byte-order mark",
        ),
        (b"\xff\xfe*\x001\x00\r\x00\n\x00", "UTF-16"),
        (b"*1\n$8\nFLUSHALL\n", "changed to LF"),
        (b"\x1f\x8b\x08\x00\x01", "gzip"),
    ] {
        let log = Aof::of_bytes(bytes);
        run("audit", &log.path, "").exits(1).says(named);
        run("check", &log.path, "--fix").exits(1).says(named);
        assert_eq!(fs::read(&log.path).unwrap(), bytes);
    }
}

#[test]
fn a_file_that_is_no_log_is_not_emptied() {
    for bytes in [&b"hello\n"[..], b"# notes\r\nhello\r\n", b"*"] {
        let log = Aof::of_bytes(bytes);
        run("check", &log.path, "--fix")
            .exits(1)
            .says("nothing in it reads as an AOF");
        assert_eq!(fs::read(&log.path).unwrap(), bytes);
    }
}
