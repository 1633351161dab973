//! Keys of any type, whole databases, and function libraries.

use super::Doubt;
use super::deadline::Time;
use super::work::Work;
use crate::resp::{Cmd, is};
use crate::shadow::Entry;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    match (work.cmd, work.args) {
        (Cmd::Del | Cmd::Unlink, [_, keys @ ..]) => match work.reply.int()? {
            0 => keys.iter().for_each(|key| work.check_absent(key)),
            _ => work.keep_counted()?,
        },
        (Cmd::Persist, _) => {
            work.keep_unless_zero(|entry| entry.and_then(Entry::deadline).is_none())?
        }
        (
            Cmd::Expire | Cmd::PExpire | Cmd::ExpireAt | Cmd::PExpireAt,
            [_, key, time, conditions @ ..],
        ) => {
            expire(work, key, Time::of_command(work.cmd, time)?, conditions)?;
        }
        (Cmd::Rename, [_, from, to]) if from == to => work.check(from, work.get(from).is_some()),
        (Cmd::RenameNx | Cmd::Copy | Cmd::Move, _) => transfer(work)?,
        (Cmd::Migrate, _) => migrate(work)?,
        (Cmd::Function, [_, verb, rest @ ..]) => function(work, verb, rest)?,
        (Cmd::SwapDb, [_, first, second]) if first == second => {}
        (Cmd::Rename | Cmd::FlushAll | Cmd::FlushDb | Cmd::SwapDb, _) => work.out.keep(None),
        _ => return None,
    }
    Some(())
}

/// Doubts the one key that a command of the kind `ReadBack` wrote.
pub(super) fn read_back(work: &mut Work) -> Option<()> {
    let written = match work.cmd {
        Cmd::Sort | Cmd::GeoRadius | Cmd::GeoRadiusByMember => work.cmd.store_key(work.args),
        _ => work.arg(1),
    };
    if let Some(key) = written {
        work.out.doubt(work.db, key, Doubt::Command);
    }
    Some(())
}

fn expire(work: &mut Work, key: &[u8], time: Time, conditions: &[&[u8]]) -> Option<()> {
    let was_set = work.reply.int()? == 1;
    if was_set {
        work.expire(key, time);
    }
    if was_set && conditions.is_empty() {
        return Some(());
    }
    // Deadlines have slack, so how GT and LT compared two of them proves nothing.
    let has = |word| conditions.iter().any(|condition| is(condition, word));
    let (must, must_not) = match work.get(key).map(Entry::deadline) {
        None => (false, true),
        Some(None) => (!has("XX") && !has("GT"), has("XX") || has("GT")),
        Some(Some(_)) => (!has("NX") && !has("GT") && !has("LT"), has("NX")),
    };
    work.check(key, if was_set { !must_not } else { !must });
    Some(())
}

/// A command that replies 0 when its source is missing or its destination is taken.
fn transfer(work: &mut Work) -> Option<()> {
    if work.reply.int()? != 0 {
        return work.keep_counted();
    }
    let [source, destination] = work.cmd.keys(work.db, work.args)[..] else {
        return None;
    };
    let exists = |(db, key)| work.context.shadow.get(db, key).is_some();
    if exists(source) && !exists(destination) {
        work.contradict(source.0, source.1);
        work.contradict(destination.0, destination.1);
    }
    Some(())
}

/// The request may hold a password, so it is never logged.
fn migrate(work: &mut Work) -> Option<()> {
    let keys = work.cmd.keys(work.db, work.args);
    if work.reply.bytes()? == b"NOKEY" {
        keys.iter().for_each(|(_, key)| work.check_absent(key));
        return Some(());
    }
    let mut options = work.args.iter().skip(6);
    while let Some(word) = options.next().filter(|word| !is(word, "KEYS")) {
        if is(word, "COPY") {
            return Some(());
        } else if is(word, "AUTH") {
            options.next();
        } else if is(word, "AUTH2") {
            options.nth(1);
        }
    }
    let names: Vec<&[u8]> = keys.iter().map(|&(_, key)| key).collect();
    work.push_items(&[b"DEL"], &names, None);
    Some(())
}

fn function(work: &mut Work, verb: &[u8], rest: &[&[u8]]) -> Option<()> {
    if is(verb, "LOAD") {
        // With REPLACE it loads even after a deletion that the proxy did not see.
        work.out
            .push(&[b"FUNCTION", b"LOAD", b"REPLACE", rest.last()?], None);
    } else if is(verb, "DELETE") {
        let name = rest.first()?;
        work.context
            .shadow
            .libraries()
            .find(|(known, _)| known == name)?;
        work.out.keep(None);
    } else if is(verb, "FLUSH") {
        work.out.push(&[b"FUNCTION", b"FLUSH"], None);
    } else {
        work.out.functions_in_doubt = is(verb, "RESTORE");
    }
    Some(())
}
