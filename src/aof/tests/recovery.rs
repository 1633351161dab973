//! A test for each row of the table in `recovery`.

use super::*;
use crate::aof::manifest::{Listed, Manifest};

#[track_caller]
fn assert_says(error: &Error, parts: &[&str]) {
    let text = error.to_string();
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

impl Rig {
    /// A closed log whose second incremental file follows a rewrite that did not finish.
    pub(super) fn with_two_incrs() -> Rig {
        let mut rig = Rig::holding("a b");
        rig.open().unwrap();
        // The child cannot create its file.
        fs::create_dir(paths::temp(&rig.base(2))).unwrap();
        rig.log().request_rewrite();
        rig.run_until_rewritten();
        fs::remove_dir(paths::temp(&rig.base(2))).unwrap();
        rig.set("c", "c");
        rig.close();
        assert_eq!(names(&rig.dir.log), "1.base 1.incr 2.incr manifest");
        rig
    }
}

#[test]
fn an_interrupted_first_start_begins_again() {
    for base_len in [0, 30, usize::MAX] {
        let mut rig = Rig::closed();
        create(&rig.dir.root, 1, &|_| {}).unwrap();
        fs::rename(rig.dir.manifest(), paths::temp(&rig.dir.manifest())).unwrap();
        edit(&rig.base(1), |bytes| bytes.truncate(base_len));
        assert_eq!(rig.reopen(), "");
        assert_eq!(names(&rig.dir.log), "1.base 1.incr manifest");
    }
}

#[test]
fn a_new_log_is_numbered_after_the_history() {
    let mut rig = Rig::new();
    rig.set("old", "1");
    rig.rewrite();
    rig.close();
    fs::remove_dir_all(&rig.dir.log).unwrap();
    assert_eq!(rig.reopen(), "");
    rig.set("new", "1");
    assert_eq!(rig.stream(), "old new");
    assert!(rig.layout().generations[0].is_followed_by_dropped);
}

#[test]
fn data_without_a_manifest_stops_the_start() {
    let mut rig = Rig::holding("a");
    fs::remove_file(rig.dir.manifest()).unwrap();
    assert_says(&rig.refusal(), &["manifest is missing", "1.incr.aof"]);
}

#[test]
fn a_manifest_that_is_wrong_stops_the_start() {
    let mut rig = Rig::with_two_incrs();
    let whole = fs::read_to_string(rig.dir.manifest()).unwrap();
    let lines: Vec<_> = whole.split_inclusive('\n').collect();
    for (text, cause) in [
        (String::new(), "is empty"),
        (whole.replace("seq 2", "seq"), "line 3"),
        (whole.replace(".2.", ".3."), "3.incr.aof, which is missing"),
        (
            lines[1..].concat(),
            "does not list appendonly.aof.1.base.aof",
        ),
        (
            lines[..1].concat(),
            "does not list appendonly.aof.1.incr.aof",
        ),
        (
            [lines[0], lines[2]].concat(),
            "does not list appendonly.aof.1.incr.aof",
        ),
        (
            lines[..2].concat(),
            "does not list appendonly.aof.2.incr.aof",
        ),
    ] {
        fs::write(rig.dir.manifest(), text).unwrap();
        let error = rig.refusal();
        assert_says(&error, &["appendonly.aof.manifest", cause]);
        assert!(error.is_damage());
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let mut rig = Rig::holding("a");
    fs::write(rig.incr(1), crate::aof::format::signature(2)).unwrap();
    let error = rig.refusal();
    assert_says(
        &error,
        &["1.incr.aof", "format version 2", "newer aofmirror"],
    );
    assert!(!error.is_damage());
}

#[test]
fn a_log_that_redis_keeps_is_left_alone() {
    let mut rig = Rig::holding("a");
    fs::write(rig.base(1), "REDIS0010").unwrap();
    assert_says(&rig.refusal(), &["a log that Redis keeps"]);
}

#[test]
fn a_torn_tail_is_set_aside_unless_that_is_turned_off() {
    let unfinished = [&b"*1\r\n$5\r\nMULTI\r\n"[..], &set("x", "1")].concat();
    for tail in [&b"#B:00"[..], &[0; 4096], &unfinished, b"*3\r\n$3\r\nSET"] {
        let mut rig = Rig::holding("a");
        let len = fs::metadata(rig.incr(1)).unwrap().len();
        add_to(&rig.incr(1), tail);
        rig.settings.aof_load_truncated = false;
        assert_says(
            &rig.refusal(),
            &[&format!("offset {len}"), "--aof-load-truncated"],
        );

        rig.settings.aof_load_truncated = true;
        assert_eq!(rig.reopen(), "a");
        let kept = rig
            .dir
            .set_aside()
            .join(format!("appendonly.aof.1.incr.aof.from-{len}"));
        assert_eq!(fs::read(kept).unwrap(), tail);
        rig.set("b", "b");
        assert_eq!(rig.reopen(), "a b");
    }
}

#[test]
fn a_torn_header_is_written_again() {
    let mut rig = Rig::with_two_incrs();
    edit(&rig.incr(2), |bytes| bytes.truncate(30));
    assert_eq!(rig.reopen(), "a b");
    rig.set("d", "d");
    assert_eq!(rig.reopen(), "a b d");
    assert!(
        rig.layout().current().incrs[1]
            .header
            .unwrap()
            .follows
            .is_some()
    );
}

#[test]
fn other_damage_stops_the_start_and_names_the_command_that_helps() {
    fn last_batch(bytes: &[u8]) -> usize {
        memchr::memmem::rfind(bytes, b"#B:").unwrap()
    }
    type Harm = fn(&Rig);
    let harms: [(&str, Harm); 7] = [
        ("2.incr", |rig| spoil(&rig.incr(2), "SET")),
        ("1.base", |rig| spoil(&rig.base(1), "END")),
        ("1.base", |rig| edit(&rig.base(1), Vec::clear)),
        ("1.incr", |rig| add_to(&rig.incr(1), &[0; 10])),
        ("1.incr", |rig| {
            edit(&rig.incr(1), |bytes| bytes.truncate(bytes.len() - 1))
        }),
        ("1.incr", |rig| {
            edit(&rig.incr(1), |bytes| bytes.truncate(last_batch(bytes)))
        }),
        ("2.incr", |rig| drop(fs::copy(rig.incr(1), rig.incr(2)))),
    ];
    for (file, harm) in harms {
        let mut rig = Rig::with_two_incrs();
        harm(&rig);
        let error = rig.refusal();
        assert_says(&error, &[file, "at offset", "aofmirror check --fix"]);
        assert!(error.is_damage());
    }
}

#[test]
fn a_command_that_cannot_be_applied_stops_the_start() {
    let mut rig = Rig::holding("a");
    add_to(&rig.incr(1), &encode::to_vec(&[b"INCR", b"a"]));
    assert_says(
        &rig.refusal(),
        &["1.incr.aof", "offset", "only SET is known"],
    );
}

#[test]
fn what_an_interrupted_rewrite_left_is_deleted() {
    let mut rig = Rig::with_two_incrs();
    for temp in [rig.base(3), rig.incr(3), rig.dir.manifest()] {
        fs::write(paths::temp(&temp), "unfinished").unwrap();
    }
    fs::write(rig.incr(3), "").unwrap();
    fs::write(rig.base(2), "done, but never listed").unwrap();
    assert_eq!(rig.reopen(), "a b c");
    assert_eq!(names(&rig.dir.log), "1.base 1.incr 2.incr manifest");
}

#[test]
fn a_generation_that_was_to_end_a_gap_is_deleted_if_it_never_came_into_force() {
    let mut rig = Rig::new();
    rig.set("a", "a");
    rig.configure(|settings| settings.appendonly = false);
    rig.configure(|settings| settings.appendonly = true);
    rig.run_until_rewritten();
    rig.close();
    for name in paths::list(&rig.dir.history).unwrap() {
        fs::rename(rig.dir.history.join(&name), rig.dir.log.join(&name)).unwrap();
    }
    Manifest::generation(1, 0)
        .store(&rig.dir.manifest())
        .unwrap();
    assert_eq!(rig.reopen(), "a");
    assert!(rig.was_stale());
    assert_eq!(names(&rig.dir.log), "1.base 1.incr manifest");
}

#[test]
fn files_from_before_the_base_move_to_the_history() {
    let mut rig = Rig::half_retired();
    assert_eq!(rig.stream(), "a");
    assert_eq!(rig.reopen(), "a");
    assert_eq!(names(&rig.dir.history), "1.base 1.incr");
}

#[test]
fn after_commands_that_redis_added_the_log_goes_on_in_a_new_file() {
    let mut rig = Rig::holding("a");
    add_to(&rig.incr(1), &set("b", "b"));
    assert_eq!(rig.reopen(), "a b");
    rig.set("c", "c");
    assert_eq!(rig.reopen(), "a b c");
    assert_eq!(names(&rig.dir.log), "1.base 1.incr 2.incr manifest");
}

#[test]
fn a_plain_base_in_command_form_is_taken_over() {
    let mut rig = Rig::closed();
    fs::create_dir_all(&rig.dir.log).unwrap();
    fs::write(rig.base(1), set("a", "a")).unwrap();
    let manifest = Manifest {
        base: Some(Listed::new(Part::Base, 1)),
        ..Manifest::default()
    };
    manifest.store(&rig.dir.manifest()).unwrap();
    assert_eq!(rig.reopen(), "a");
    rig.set("b", "b");
    rig.rewrite();
    assert_eq!(rig.reopen(), "a b");
    assert_eq!(rig.layout().generations.len(), 2);
}

#[test]
fn a_log_that_ended_while_off_is_not_taken_for_whole() {
    let mut rig = Rig::holding("a");
    rig.settings.appendonly = false;
    for _ in 0..2 {
        assert_eq!(rig.reopen(), "a");
        rig.set("lost", "1");
    }
    rig.settings.appendonly = true;
    assert_eq!(rig.reopen(), "a");
    assert!(rig.was_stale());
    assert_eq!(rig.stream(), "a log_off+ sync+ log_off-");
}

#[test]
fn a_gap_that_has_only_a_marker_is_written_into_the_log() {
    let mut rig = Rig::holding("a");
    let hole = Hole {
        gap: Gap::LogError,
        since_ms: now_ms(),
    };
    fs::write(rig.dir.hole_marker(hole), "").unwrap();
    assert_eq!(rig.layout().current().hole, Some(hole));
    rig.open().unwrap();
    assert!(rig.was_stale());
    rig.close();
    assert_eq!(rig.stream(), "a log_error+ sync+ log_error-");
    assert_eq!(rig.layout().current().hole, None);
}

#[test]
fn loading_stops_when_it_is_cancelled() {
    let rig = Rig::holding("a");
    let (settings, cancel) = (LogSettings::default(), AtomicBool::new(true));
    let mut apply = |_, _: &[&[u8]]| Ok(());
    let opened = Log::open(
        &rig.dir.root,
        settings,
        Metrics::new(),
        Arc::new(|| {}),
        &cancel,
        &mut apply,
    );
    assert!(matches!(opened, Err(Error::Cancelled)));
}
