//! A log's files after someone has packed, cut or mended them.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::proxy::{files_under, pair};
use crate::support::tools::{program, source, stdout_of};
use crate::support::{Flavor, wait_until};
use crate::tool::{Output, contents, run};

/// A copy of a log of three generations. The log was off between the first two.
fn old_log() -> (TempDir, PathBuf) {
    let home = TempDir::new().unwrap();
    let dir = home.path().join("data");
    let mut copy = Command::new(program("cp"));
    stdout_of(
        copy.arg("-r")
            .arg(source("tests/fixtures/format-1"))
            .arg(&dir),
    );
    fs::write(dir.join("lock"), "").unwrap();
    (home, dir)
}

/// `name` is such as `1.base`.
fn retired(dir: &Path, name: &str) -> PathBuf {
    dir.join(format!("history/appendonly.aof.{name}.aof"))
}

fn gzip(path: &Path) {
    stdout_of(Command::new(program("gzip")).arg(path));
}

#[test]
fn compressed_history_is_named_by_every_command() {
    let (backend, mut proxy) = pair(Flavor::Redis70);
    proxy.client().ok("SET k v");
    proxy.rewrite();
    let dir = proxy.dir();
    files_under(&dir.join("history"))
        .iter()
        .for_each(|file| gzip(file));
    fs::write(dir.join("history/older.zip"), b"PK\x03\x04").unwrap();
    fs::write(dir.join("history/appendonly.aof.0.incr.aof.br"), "?").unwrap();
    let address = backend.addr();
    for (name, flags) in [
        ("audit", String::new()),
        ("check", String::new()),
        ("verify", format!("--backend {address}")),
        ("replay", format!("--to {address}")),
        ("restore", format!("--to {address} --force")),
    ] {
        run(name, &dir, &flags)
            .exits(0)
            .says("1.incr.aof.gz is compressed with gzip")
            .says("older.zip is a zip archive")
            .says("0.incr.aof.br is left out");
    }
    run("audit", &dir.join("appendonlydir"), "").says("1.base.aof.gz");
    run("audit", &dir.join("history"), "")
        .exits(2)
        .says("1.base.aof.gz");
    proxy.allow_warning("left out");
    proxy.restart();
    proxy.wait_stderr("1.incr.aof.gz");
}

#[test]
fn a_compressed_file_is_not_replaced_by_a_gap() {
    let (_home, dir) = old_log();
    gzip(&retired(&dir, "2.incr"));
    let before = contents(&dir);
    run("check", &dir, "--fix")
        .exits(2)
        .says("unpack this file first");
    assert!(contents(&dir) == before);
    fs::write(retired(&dir, "2.incr"), b"\x28\xb5\x2f\xfd....").unwrap();
    let output = run("check", &dir, "--fix").exits(1).says("zstd");
    assert_eq!(output.stderr, "", "the plain name is there");
}

#[test]
fn an_archive_in_place_of_a_directory_is_named_for_what_it_is() {
    let (home, _dir) = old_log();
    for (flags, name) in [("-cf", "data.tar"), ("-czf", "data.tgz")] {
        let mut tar = Command::new(program("tar"));
        stdout_of(tar.args([flags, name, "data"]).current_dir(&home));
    }
    for (name, start) in [
        ("data.zip", &b"PK\x03\x04"[..]),
        ("data.7z", b"7z\xbc\xaf\x27\x1c"),
        ("data.xz", b"\xfd7zXZ\0"),
        ("data.bz2", b"BZh9"),
    ] {
        fs::write(home.path().join(name), start).unwrap();
    }
    for (name, cause) in [
        ("data.tar", "tar archive"),
        ("data.tgz", "gzip"),
        ("data.zip", "zip archive"),
        ("data.7z", "7z archive"),
        ("data.xz", "with xz"),
        ("data.bz2", "bzip2"),
    ] {
        let out = format!("--out {}", home.path().join("out").display());
        for (command, flags) in [("audit", ""), ("check", "--fix"), ("restore", &out)] {
            let output = run(command, &home.path().join(name), flags);
            assert!(!output.exits(2).says(cause).stderr.contains("damaged"));
        }
    }
}

/// Cuts `file` ahead of each batch in turn, and has each of `views` of it checked.
fn assert_every_cut_is_found(file: &Path, views: &[&Path]) {
    let bytes = fs::read(file).unwrap();
    for len in memchr::memmem::find_iter(&bytes, b"#B:").skip(1).chain([0]) {
        fs::write(file, &bytes[..len]).unwrap();
        for view in views.iter().filter(|view| len > 0 || view.is_dir()) {
            run("check", view, "").exits(1).says("cut short");
            run("audit", view, "").exits(1).says("cut short");
        }
    }
    fs::write(file, bytes).unwrap();
    for view in views {
        run("check", view, "").exits(0);
    }
}

#[test]
fn a_file_that_is_cut_between_two_batches_is_found_however_it_is_named() {
    let (_home, dir) = old_log();
    for file in ["1.incr", "2.incr"].map(|name| retired(&dir, name)) {
        assert_every_cut_is_found(&file, &[&dir, &dir.join("history"), &file]);
    }
    let file = retired(&dir, "1.incr");
    fs::write(&file, &fs::read(&file).unwrap()[..569]).unwrap();
    run("check", &dir, "--fix")
        .exits(0)
        .says("the log is sound");
}

#[test]
fn a_cut_in_a_sealed_generation_is_found_after_the_next_is_dropped() {
    let (mut backend, mut proxy) = pair(Flavor::Redis70);
    proxy.allow_warning("");
    proxy.client().ok("SET lost 1");
    backend.restart();
    proxy.wait_stderr("sealed a restore point");
    proxy.wait_in_sync();
    proxy.client().ok("SET after 1; SET after 2");
    proxy.rewrite();
    proxy.rewrite();
    proxy.client().ok("MIRROR CONFIG SET history-max-size 0");
    let dir = proxy.dir();
    wait_until("retention", || !retired(&dir, "2.incr").exists());
    proxy.stop();
    assert_every_cut_is_found(&retired(&dir, "1.incr"), &[&dir]);
}

/// Every file and directory below `dir`.
fn entries(dir: &Path) -> Vec<PathBuf> {
    let files = files_under(dir).into_iter();
    let with_parent = |file: PathBuf| [file.parent().unwrap().to_owned(), file];
    files.flat_map(with_parent).collect()
}

/// Gives all in `dir` to another user, and checks that all is still theirs after `change`.
fn assert_keeps_owner(dir: &Path, change: impl FnOnce() -> Output) {
    // Only root can give the files away. For anyone else this tests the modes.
    let own = dir.metadata().unwrap();
    let owner = match own.uid() {
        0 => (65534, 65533),
        uid => (uid, own.gid()),
    };
    let mode = |path: &Path| if path.is_dir() { 0o750 } else { 0o640 };
    for path in entries(dir) {
        chown(&path, Some(owner.0), Some(owner.1)).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode(&path))).unwrap();
    }
    change();
    for path in entries(dir) {
        let facts = path.metadata().unwrap();
        let found = ((facts.uid(), facts.gid()), facts.mode() & 0o777);
        assert_eq!(found, (owner, mode(&path)), "{path:?}");
    }
}

#[test]
fn what_fixing_changes_or_creates_has_the_owner_and_mode_of_the_log() {
    fn spoil(path: &Path) {
        let mut bytes = fs::read(path).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(path, bytes).unwrap();
    }
    fn spoil_base(dir: &Path) {
        spoil(&dir.join("appendonlydir/appendonly.aof.3.base.aof"));
    }
    let faults: [fn(&Path); 4] = [
        |dir| spoil(&retired(dir, "2.incr")),
        |dir| fs::remove_file(retired(dir, "2.incr")).unwrap(),
        spoil_base,
        |dir| {
            spoil_base(dir);
            fs::remove_dir_all(dir.join("history")).unwrap();
        },
    ];
    for fault in faults {
        let (_home, dir) = old_log();
        fault(&dir);
        assert_keeps_owner(&dir, || {
            run("check", &dir, "--fix").exits(0).says("fixed: ")
        });
    }
}

#[test]
fn what_a_restore_replaces_keeps_its_owner_and_mode() {
    let (home, dir) = old_log();
    let out = home.path().join("out");
    let file = out.join("appendonly.aof");
    for flags in [
        format!("--out {}", out.display()),
        format!("--out-file {}", file.display()),
    ] {
        run("restore", &dir, &flags).exits(0);
        assert_keeps_owner(&out, || {
            run("restore", &dir, &format!("{flags} --force")).exits(0)
        });
    }
}
