//! Lists.

use super::work::{Work, pair, text_or_null};
use crate::resp::{Cmd, is, parse_int};
use crate::shadow::Entry;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    match (work.cmd, work.args) {
        (Cmd::LPush | Cmd::RPush, _) => work.keep_counted()?,
        (Cmd::LInsert, [_, key, ..]) if work.reply.int()? < 0 => {
            work.check(key, work.get(key).is_some())
        }
        (Cmd::LPushX | Cmd::RPushX | Cmd::LInsert, _) => {
            work.keep_unless_zero(|entry| entry.is_none())?
        }
        (Cmd::LRem, _) => work.keep_unless_zero(|_| true)?,
        (Cmd::LSet, _) => work.out.keep(None),
        (Cmd::LTrim, [_, key, start, stop]) => {
            let len = work.get(key).map_or(0, Entry::len) as i64;
            let (start, stop) = (parse_int(start)?, parse_int(stop)?);
            let keeps_all = (start == 0 || start <= -len) && (stop == -1 || stop >= len - 1);
            if len > 0 && !keeps_all {
                work.out.keep(None);
            }
        }
        // Servers differ in whether a count of 0 gives null or an empty array.
        (Cmd::LPop | Cmd::RPop, [_, _, b"0"]) => {}
        (Cmd::LPop | Cmd::RPop, [_, key, ..]) => {
            if check_popped(work, key, work.cmd == Cmd::LPop, &work.reply.strings()?) {
                work.out.keep(None);
            }
        }
        (Cmd::BLPop | Cmd::BRPop | Cmd::LMPop | Cmd::BLMPop, _) => pop_first(work)?,
        (Cmd::LMove | Cmd::RPopLPush, [_, source, rest @ ..]) => {
            let from_left = rest.get(1).is_some_and(|side| is(side, "LEFT"));
            if check_popped(
                work,
                source,
                from_left,
                text_or_null(work.reply)?.as_slice(),
            ) {
                work.out.keep(None);
            }
        }
        (Cmd::BLMove | Cmd::BRPopLPush, [_, source, destination, sides @ .., _]) => {
            let from_left = sides.first().is_some_and(|side| is(side, "LEFT"));
            if check_popped(
                work,
                source,
                from_left,
                text_or_null(work.reply)?.as_slice(),
            ) {
                match sides {
                    [from, to] => work
                        .out
                        .push(&[b"LMOVE", source, destination, from, to], None),
                    _ => work.out.push(&[b"RPOPLPUSH", source, destination], None),
                }
            }
        }
        _ => return None,
    }
    Some(())
}

/// Compares popped items with that end of the shadow's list, and says whether there were any.
fn check_popped(work: &mut Work, key: &[u8], from_left: bool, items: &[&[u8]]) -> bool {
    // Reaching into a list takes time, so only the outermost item is compared.
    let agrees = work.get(key).map_or(items.is_empty(), |list| {
        let outermost = list.list_get(if from_left { 0 } else { -1 });
        items.len() <= list.len() && outermost.is_some() && outermost == items.first().copied()
    });
    work.check(key, agrees);
    !items.is_empty()
}

/// A pop from the first of several lists that exists.
fn pop_first(work: &mut Work) -> Option<()> {
    if work.reply.is_null() {
        work.check_passed_over(None);
        return Some(());
    }
    let (key, items) = pair(work.reply)?;
    let (key, items) = (key.bytes()?, items.strings()?);
    let from_left = match work.cmd {
        Cmd::BLPop | Cmd::BRPop => work.cmd == Cmd::BLPop,
        _ => is(work.side_of_multi_pop()?, "LEFT"),
    };
    work.check_passed_over(Some(key));
    check_popped(work, key, from_left, &items);
    work.push_pop(if from_left { b"LPOP" } else { b"RPOP" }, key, items.len());
    Some(())
}
