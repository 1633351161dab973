//! Sorted sets.

use super::work::{Work, pair, text_or_null};
use crate::resp::{Cmd, is};
use crate::shadow::Entry;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    match (work.cmd, work.args) {
        (Cmd::ZAdd, [_, key, rest @ ..]) => {
            let (flags, pairs) = Flags::parse(rest);
            if flags.increments {
                let [by, member] = pairs else { return None };
                increment(work, key, by, member)?;
            } else if may_have_changed(work, key, flags, pairs)? {
                work.keep_counted()?;
            }
        }
        (Cmd::ZIncrBy, [_, key, by, member]) => increment(work, key, by, member)?,
        (Cmd::ZRem, [_, _, members @ ..]) => work.keep_unless_zero(|zset| {
            zset.is_none_or(|zset| members.iter().all(|member| zset.score(member).is_none()))
        })?,
        (Cmd::ZRemRangeByLex | Cmd::ZRemRangeByRank | Cmd::ZRemRangeByScore, _) => {
            work.keep_unless_zero(|_| true)?;
        }
        (Cmd::ZPopMin | Cmd::ZPopMax, [_, key, count @ ..]) => match &work.reply.strings()?[..] {
            [] if count
                .first()
                .is_some_and(|count| matches!(count, [b'0' | b'-', ..])) => {}
            [] => work.check_absent(key),
            popped => {
                check_popped(work, key, popped);
                work.out.keep(None);
            }
        },
        (Cmd::BZPopMin | Cmd::BZPopMax | Cmd::ZMPop | Cmd::BZMPop, _) => pop_first(work)?,
        (Cmd::ZRangeStore | Cmd::ZDiffStore, [_, destination, ..]) => {
            work.keep_store(destination)?
        }
        _ => return None,
    }
    Some(())
}

/// The options of `ZADD`, of which `GEOADD` has some.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Flags {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changes: bool,
    increments: bool,
}

impl Flags {
    /// The flags, and the arguments after them.
    pub fn parse<'a>(mut args: &'a [&'a [u8]]) -> (Flags, &'a [&'a [u8]]) {
        let mut flags = Flags::default();
        while let [word, rest @ ..] = args {
            *match word {
                _ if is(word, "NX") => &mut flags.only_new,
                _ if is(word, "XX") => &mut flags.only_existing,
                _ if is(word, "GT") => &mut flags.only_greater,
                _ if is(word, "LT") => &mut flags.only_less,
                _ if is(word, "CH") => &mut flags.counts_changes,
                _ if is(word, "INCR") => &mut flags.increments,
                _ => break,
            } = true;
            args = rest;
        }
        (flags, args)
    }

    fn changes(self, old: f64, new: f64) -> bool {
        !self.only_new && ((new > old && !self.only_less) || (new < old && !self.only_greater))
    }
}

/// A number in the forms that clients use in practice. Redis takes a few more.
pub(super) fn parse_float(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Whether a `ZADD` is worth logging. Without `CH`, its reply does not count changed scores.
pub(super) fn may_have_changed(
    work: &mut Work,
    key: &[u8],
    flags: Flags,
    pairs: &[&[u8]],
) -> Option<bool> {
    let zset = match work.reply.int()? {
        0 => work.get(key),
        _ => return Some(true),
    };
    // What should have counted and did not is caught by the expectation of 0.
    let mut pairs = pairs.as_chunks().0.iter();
    Some(pairs.any(
        |[score, member]| match zset.and_then(|zset| zset.score(member)) {
            Some(old) => parse_float(score).is_none_or(|new| flags.changes(old, new)),
            None => !flags.only_existing,
        },
    ))
}

fn increment(work: &mut Work, key: &[u8], by: &[u8], member: &[u8]) -> Option<()> {
    if let Some(sum) = text_or_null(work.reply)? {
        let old = work.get(key).and_then(|zset| zset.score(member));
        if let Some((by, sum)) = parse_float(by).zip(parse_float(sum)) {
            work.check(key, old.unwrap_or(0.0) + by == sum);
        }
        work.out.push(&[b"ZADD", key, sum, member], None);
    }
    Some(())
}

/// `popped` holds members and scores in turn.
fn check_popped(work: &mut Work, key: &[u8], popped: &[&[u8]]) {
    let has = |zset: Entry, [member, score]: &[&[u8]; 2]| zset.score(member) == parse_float(score);
    let all_there = |zset| popped.as_chunks().0.iter().all(|pair| has(zset, pair));
    work.check(key, work.get(key).is_some_and(all_there));
}

/// A pop from the first of several sorted sets that exists.
fn pop_first(work: &mut Work) -> Option<()> {
    if work.reply.is_null() {
        work.check_passed_over(None);
        return Some(());
    }
    let (key, rest) = pair(work.reply)?;
    let (popped, is_min) = match work.cmd {
        Cmd::ZMPop | Cmd::BZMPop => (rest.strings()?, is(work.side_of_multi_pop()?, "MIN")),
        _ => (
            work.reply.strings()?.get(1..)?.into(),
            work.cmd == Cmd::BZPopMin,
        ),
    };
    let key = key.bytes()?;
    work.check_passed_over(Some(key));
    check_popped(work, key, &popped);
    work.push_pop(
        if is_min { b"ZPOPMIN" } else { b"ZPOPMAX" },
        key,
        popped.len() / 2,
    );
    Some(())
}
