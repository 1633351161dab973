//! Writing, rewriting, turning the log off and on, and retention.

use std::io::Read;
use std::time::Duration;

use super::*;
use crate::aof::retention::{Limits, enforce};
use crate::config::Fsync;

#[test]
fn a_mark_is_released_once_written_and_under_always_once_synced() {
    for policy in [Fsync::Everysec, Fsync::No, Fsync::Always] {
        let mut rig = Rig::closed();
        rig.settings.appendfsync = policy;
        rig.open().unwrap();
        let fsyncs = rig.metrics.fsync_duration_seconds.get_sample_count();
        rig.append("a", "1");
        rig.append("b", "2");
        let job = rig.log().flush(Instant::now()).unwrap();
        rig.turn();
        assert_eq!(rig.log().released() + 2, rig.log().appended());
        job.run();
        rig.turn();
        assert_eq!(rig.stream(), "a b");
        assert_eq!(
            rig.log().released() < rig.log().appended(),
            policy == Fsync::Always
        );
        rig.run_until_released();
        let fsyncs = rig.metrics.fsync_duration_seconds.get_sample_count() - fsyncs;
        assert!(policy == Fsync::Everysec || fsyncs == u64::from(policy == Fsync::Always));
    }
}

#[test]
fn only_under_always_does_a_batch_wait_for_more_and_then_for_2_ms_at_most() {
    for policy in [Fsync::Everysec, Fsync::No, Fsync::Always] {
        let mut rig = Rig::closed();
        rig.settings.appendfsync = policy;
        rig.open().unwrap();
        for _ in 0..2 {
            rig.set("a", "1");
            let now = Instant::now();
            assert_eq!(rig.log().gather(now), None, "nothing is buffered");
            rig.append("b", "2");
            let until = rig.log().gather(now);
            assert_eq!(until.is_some(), policy == Fsync::Always);
            if let Some(until) = until {
                assert!(until <= now + Duration::from_millis(2));
                rig.append("c", "3");
                assert_eq!(rig.log().gather(now + (until - now) / 2), Some(until));
                assert_eq!(rig.log().gather(until), None);
            }
        }
    }
}

#[test]
fn a_stalled_write_congests_the_log_and_keeps_the_order() {
    let mut rig = Rig::new();
    rig.append("a", "1");
    let stalled = rig.log().flush(Instant::now()).unwrap();
    rig.append("b", &"x".repeat(16 << 20));
    assert!(rig.log().is_congested() && rig.log().flush(Instant::now()).is_none());
    stalled.run();
    rig.run_until_released();
    assert!(!rig.log().is_congested());
    assert_eq!(rig.stream(), "a b");
}

#[test]
fn writes_during_rewrites_are_in_the_stream_once_and_each_base_stands_for_its_cut() {
    let mut rig = Rig::new();
    let mut keys = Vec::new();
    for _ in 0..3 {
        assert_eq!(rig.log().request_rewrite(), RewriteRequest::Started);
        assert_eq!(rig.log().request_rewrite(), RewriteRequest::AlreadyRunning);
        while rig.info("aof_rewrite_in_progress") == "1" {
            let job = rig.log().flush(Instant::now());
            keys.push(format!("{:07}", keys.len()));
            rig.append(&keys[keys.len() - 1], "v");
            job.into_iter().for_each(WriteJob::run);
            // So the cut finds a record that is still buffered.
            rig.poll();
            std::thread::sleep(Duration::from_micros(100));
        }
    }
    assert_eq!(rig.reopen(), keys.join(" "));
    assert_eq!(rig.stream(), keys.join(" "));
    let verdicts = check(&rig.layout(), &mut |_| Ok(0), &mut |_| {}).unwrap();
    assert_eq!(verdicts.len(), 8);
    let mut streamed = 0;
    for Checked {
        file,
        contents,
        problem,
    } in verdicts
    {
        assert!(problem.is_none(), "{problem:?}");
        match file.part {
            Part::Base => assert_eq!(contents.records, streamed),
            Part::Incr => streamed += contents.records,
        }
    }
}

#[test]
fn each_file_repeats_open_gaps_and_the_clock_offset() {
    let mut rig = Rig::new();
    for offset_ms in [500, 505] {
        rig.log().gap(now_ms(), Gap::Sync, true);
        rig.log().clock_offset(now_ms(), offset_ms);
    }
    rig.rewrite();
    rig.open().unwrap();
    rig.log().gap(now_ms(), Gap::Sync, false);
    rig.close();
    assert_eq!(rig.stream(), "sync+ 500ms sync= 500ms sync-");
}

#[test]
fn turning_the_log_on_counts_once_a_rewrite_is_done() {
    let mut rig = Rig::new();
    rig.set("a", "1");
    rig.log().gap(now_ms(), Gap::Sync, true);
    rig.log().request_rewrite();
    rig.configure(|settings| settings.appendonly = false);
    rig.log().gap(now_ms(), Gap::Sync, false);
    rig.set("b", "1");
    assert_eq!(rig.log().request_rewrite(), RewriteRequest::LogOff);
    assert!(rig.log().seal(now_ms()).is_err());
    rig.run_until_rewritten();
    assert_eq!(names(&rig.dir.log), "1.base 1.incr manifest");

    // The first attempt fails, as the child cannot create its file.
    fs::create_dir(paths::temp(&rig.base(2))).unwrap();
    rig.configure(|settings| settings.appendonly = true);
    rig.run_until("a failure", |rig| {
        rig.info("aof_last_bgrewrite_status") == "err"
    });
    rig.set("c", "1");
    assert_eq!(rig.info("aof_enabled"), "0");
    fs::remove_dir(paths::temp(&rig.base(2))).unwrap();
    rig.run_until("the retry", |rig| rig.info("aof_enabled") == "1");
    rig.set("d", "1");

    assert_eq!(rig.reopen(), "a b c d");
    assert!(!rig.was_stale());
    let closed = "sync- log_off- log_error- no_access-";
    assert_eq!(
        rig.stream(),
        format!("a sync+ log_off+ log_off= {closed} d")
    );
    let holes = Vec::from_iter(
        rig.layout()
            .generations
            .iter()
            .map(|each| Some(each.hole?.gap)),
    );
    assert_eq!(holes, [Some(Gap::LogOff), None]);
}

#[test]
fn random_switching_always_ends_in_a_log_that_loads_to_the_dataset() {
    for seed in 0..8 {
        let (mut rig, mut rng) = (Rig::new(), fastrand::Rng::with_seed(seed));
        for step in 0..300 {
            match rng.u8(..24) {
                0 => rig.configure(|settings| settings.appendonly = rng.u8(..3) > 0),
                1 => rig.configure(|s| s.appendfsync = [Fsync::Always, Fsync::No][rng.usize(..2)]),
                2 | 3 => drop(rig.log().request_rewrite()),
                4..=9 => rig.append(&rng.u8(..).to_string(), &step.to_string()),
                10..=14 => std::thread::sleep(Duration::from_millis(1)),
                _ => rig.turn(),
            }
        }
        rig.configure(|settings| settings.appendonly = true);
        rig.run_until_rewritten();
        let expected = rig.data.clone();
        rig.open().unwrap();
        assert!(rig.data == expected && !rig.was_stale(), "seed {seed}");
        let verdicts = check(&rig.layout(), &mut |_| Ok(0), &mut |_| {}).unwrap();
        assert!(
            verdicts.iter().all(|each| each.problem.is_none()),
            "{verdicts:?}"
        );
    }
}

#[test]
fn a_silent_child_is_killed_and_holds_no_descriptor_of_its_parent() {
    let (mut reader, writer) = std::io::pipe().unwrap();
    let child = fork::spawn(|_| std::thread::sleep(Duration::from_secs(600))).unwrap();
    drop(writer);
    assert_eq!(reader.read(&mut [0]).unwrap(), 0);
    let pid = nix::unistd::Pid::from_raw(child.pid().unwrap());
    let cause = child
        .wait(&AtomicBool::new(false), Duration::from_millis(50))
        .unwrap_err();
    assert!(cause.contains("no progress"), "{cause}");
    assert!(nix::sys::signal::kill(pid, None).is_err());
}

#[test]
fn retention_drops_whole_oldest_generations_but_no_sealed_one() {
    let mut rig = Rig::new();
    let mut sealed = Position::default();
    for key in ["a", "b", "c", "d"] {
        rig.set(key, key);
        if key == "b" {
            sealed = rig.log().seal(now_ms()).unwrap();
            rig.set("after", "1");
        }
        rig.rewrite();
    }
    rig.close();
    let (max_age, newest) = (
        Duration::from_secs(3600),
        rig.layout().generations[3].size(),
    );
    let keep = |max_bytes, now_ms| {
        enforce(&rig.dir, Limits { max_age, max_bytes }, now_ms).unwrap();
        rig.stream()
    };
    assert_eq!(keep(u64::MAX, now_ms()), "a b sealed after c d");
    assert_eq!(keep(newest, now_ms()), "b sealed after d");
    assert_eq!(keep(u64::MAX, now_ms() + 3_700_000), "b sealed after");

    let oldest = &rig.layout().generations[0];
    assert!(oldest.is_followed_by_dropped && oldest.seals == [sealed]);
    let mut reader = oldest.incrs[0].reader().unwrap();
    assert_eq!(describe(reader.next().unwrap().unwrap()), ["b"]);
    assert!(matches!(reader.next(), Ok(Some(Entry::Mark(mark))) if mark.position == sealed));
}

#[test]
fn retention_leaves_files_that_have_not_reached_the_history() {
    let rig = Rig::half_retired();
    let (max_age, max_bytes) = (Duration::ZERO, 0);
    enforce(&rig.dir, Limits { max_age, max_bytes }, now_ms()).unwrap();
    assert_eq!(rig.layout().generations[0].files().count(), 2);
}

#[test]
fn retention_finishes_a_deletion_that_was_interrupted() {
    let mut rig = Rig::new();
    rig.rewrite();
    rig.rewrite();
    rig.close();
    fs::remove_file(rig.dir.history.join("appendonly.aof.1.base.aof")).unwrap();
    assert!(rig.layout().generations[0].is_baseless());
    rig.open().unwrap();
    wait_until("the deletion", || {
        names(&rig.dir.history) == "2.base 2.incr"
    });
}

#[test]
fn a_listed_file_opens_after_a_rewrite_has_moved_it() {
    let mut rig = Rig::new();
    rig.set("a", "1");
    let listed = rig.layout().current().incrs[0].clone();
    rig.rewrite();
    assert!(!listed.path.exists());
    assert_eq!(
        describe(listed.reader().unwrap().next().unwrap().unwrap()),
        ["a"]
    );
}
