//! `check` and `check --fix`.

use super::*;

impl Rig {
    fn problems(&self) -> Vec<Checked> {
        let mut verdicts = check(&self.layout(), &mut |_| Ok(0), &mut |_| {}).unwrap();
        verdicts.retain(|verdict| verdict.problem.is_some());
        verdicts
    }

    /// Mends the log, after which it must be sound.
    fn fix(&mut self) {
        let layout = self.layout();
        let verdicts = check(&layout, &mut |_| Ok(0), &mut |_| {}).unwrap();
        assert!(!fix(&layout, &verdicts).unwrap().is_empty());
        let left = self.problems();
        assert!(left.is_empty(), "{left:?}");
    }

    /// A closed log of three generations, which set `a`, `b` and `c`.
    fn with_history() -> Rig {
        let mut rig = Rig::new();
        for key in ["a", "b"] {
            rig.set(key, key);
            rig.rewrite();
        }
        rig.set("c", "c");
        rig.close();
        rig
    }
}

#[test]
fn damage_is_cut_away_with_all_that_follows_and_leaves_a_gap() {
    let mut rig = Rig::with_two_incrs();
    spoil(&rig.incr(1), "SET");
    let damaged = [rig.incr(1), rig.incr(2)].map(|path| fs::read(path).unwrap());
    rig.fix();
    let kept = paths::list(&rig.dir.set_aside()).unwrap();
    let kept = Vec::from_iter(
        kept.iter()
            .map(|name| fs::read(rig.dir.set_aside().join(name)).unwrap()),
    );
    assert!(damaged[0].ends_with(&kept[0]) && kept[0].ends_with(b"b\r\n"));
    assert_eq!(kept[1], damaged[1]);
    assert_eq!(rig.stream(), "a log_error+");
    assert_eq!(rig.reopen(), "a");
    assert!(rig.was_stale());
}

#[test]
fn a_damaged_header_is_replaced() {
    let mut rig = Rig::with_two_incrs();
    spoil(&rig.incr(2), "aofmirror");
    rig.fix();
    assert_eq!(rig.stream(), "a b log_error+");
    assert_eq!(rig.reopen(), "a b");
}

#[test]
fn a_damaged_base_gives_way_to_the_generation_before_it_and_nothing_is_lost() {
    for base in [
        "appendonlydir/appendonly.aof.3.base.aof",
        "history/appendonly.aof.2.base.aof",
    ] {
        let mut rig = Rig::with_history();
        spoil(&rig.dir.root.join(base), "SET");
        rig.fix();
        assert_eq!(rig.layout().generations.len(), 2);
        assert_eq!(rig.reopen(), "a b c");
        assert_eq!(rig.stream(), "a b c");
    }
}

#[test]
fn without_history_a_damaged_base_leaves_an_empty_log_that_says_so() {
    let mut rig = Rig::with_history();
    fs::remove_dir_all(&rig.dir.history).unwrap();
    spoil(&rig.base(3), "SET");
    rig.fix();
    assert_eq!(names(&rig.dir.set_aside()), "3.base.from-0 3.incr.from-0");
    assert_eq!(rig.reopen(), "");
    assert!(rig.was_stale());
}

#[test]
fn damage_in_the_history_does_not_stop_a_start_and_is_mended_in_place() {
    let mut rig = Rig::with_history();
    spoil(&rig.dir.history.join("appendonly.aof.2.incr.aof"), "SET");
    assert_eq!(rig.reopen(), "a b c");
    rig.close();
    rig.fix();
    assert_eq!(rig.stream(), "a log_error+ c");
}

#[test]
fn beside_a_running_log_a_torn_tail_is_no_problem_and_nothing_is_mended() {
    let mut rig = Rig::new();
    add_to(&rig.incr(1), b"#B:00");
    assert!(rig.problems().is_empty());
    let refusal = fix(&rig.layout(), &[]).unwrap_err().to_string();
    assert!(refusal.contains("another aofmirror"), "{refusal}");
    rig.close();
    assert!(matches!(rig.problems()[0].problem, Some(Problem::Torn(_))));
    rig.fix();
}
