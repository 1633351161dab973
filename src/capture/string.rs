//! Strings and bits.

use super::deadline::{Lifetime, Options, Time};
use super::work::{Work, text_or_null};
use crate::resp::{Cmd, is, parse_int};
use crate::shadow::Entry;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    match (work.cmd, work.args) {
        (Cmd::Set, [_, _, _]) | (Cmd::MSet, _) => work.out.keep(None),
        (Cmd::Set, [_, key, value, options @ ..]) => {
            set(work, key, value, &Options::parse(options)?)?
        }
        (Cmd::SetEx | Cmd::PSetEx, [_, key, time, value]) => {
            let time = Time::of_command(work.cmd, time)?;
            store(work, key, value, Lifetime::Until(time));
        }
        (Cmd::GetSet, [_, key, value]) => {
            old_value(work, key)?;
            store(work, key, value, Lifetime::Unsaid);
        }
        (Cmd::GetDel, [_, key]) => {
            if old_value(work, key)?.is_some() {
                work.delete(key);
            }
        }
        (Cmd::GetEx, [_, key, options @ ..]) => get_ex(work, key, options)?,
        (Cmd::DelIfEq, [_, key, value]) => {
            let deleted = work.reply.int()? == 1;
            work.check(key, deleted == holds(work, key, value));
            if deleted {
                work.delete(key);
            }
        }
        (Cmd::SetNx, _) => work.keep_unless_zero(|entry| entry.is_some())?,
        (Cmd::MSetNx, [_, pairs @ ..]) => {
            if set_together(work, pairs, Some(false))? {
                work.keep_counted()?;
            }
        }
        (Cmd::MSetEx, [_, count, rest @ ..]) => {
            let count = usize::try_from(parse_int(count)?).ok()?;
            let (pairs, options) = rest.split_at_checked(count.checked_mul(2)?)?;
            let options = Options::parse(options)?;
            if set_together(work, pairs, options.key_must_exist)? {
                for [key, value] in pairs.as_chunks().0 {
                    store(work, key, value, options.lifetime);
                }
            }
        }
        // Redis sums in long double, which not every machine has.
        (Cmd::IncrByFloat, [_, key, _]) => store(work, key, work.reply.bytes()?, Lifetime::Keep),
        // Redis 6.2 negates this step to itself, where later servers refuse it.
        (Cmd::DecrBy, [_, key, step @ b"-9223372036854775808"]) => {
            work.out.push(&[b"INCRBY", key, step], None)
        }
        (Cmd::SetRange, [_, key, _, b""]) => {
            let len = work.get(key).map_or(0, Entry::len);
            work.check(key, work.reply.int()? == len as i64);
        }
        // A write that overflows and fails still grows the string.
        (Cmd::Bitfield, [_, _, operations @ ..]) => {
            if operations
                .iter()
                .any(|word| is(word, "SET") || is(word, "INCRBY"))
            {
                work.out.keep(None);
            }
        }
        (Cmd::BitOp, [_, _, destination, ..]) => work.keep_store(destination)?,
        _ => work.keep_counted()?,
    }
    Some(())
}

fn holds(work: &Work, key: &[u8], value: &[u8]) -> bool {
    work.get(key).and_then(Entry::string) == Some(value)
}

/// The value that the reply says the key had, checked against the shadow.
fn old_value<'a>(work: &mut Work<'a>, key: &[u8]) -> Option<Option<&'a [u8]>> {
    let old = text_or_null(work.reply)?;
    match old {
        Some(old) => work.check(key, holds(work, key, old)),
        None => work.check_absent(key),
    }
    Some(old)
}

fn set(work: &mut Work, key: &[u8], value: &[u8], options: &Options) -> Option<()> {
    let allows = |exists: bool, old: Option<&[u8]>| {
        options.key_must_exist.is_none_or(|must| must == exists)
            && options.if_equal.is_none_or(|wanted| old == Some(wanted))
    };
    let was_set = if options.get {
        let old = old_value(work, key)?;
        allows(old.is_some(), old)
    } else {
        let was_set = !work.reply.is_null();
        if options.key_must_exist.is_some() || options.if_equal.is_some() {
            let entry = work.get(key);
            work.check(
                key,
                was_set == allows(entry.is_some(), entry.and_then(Entry::string)),
            );
        }
        was_set
    };
    if was_set {
        store(work, key, value, options.lifetime);
    }
    Some(())
}

fn store(work: &mut Work, key: &[u8], value: &[u8], lifetime: Lifetime) {
    match lifetime {
        Lifetime::Keep => work.out.push(&[b"SET", key, value, b"KEEPTTL"], None),
        Lifetime::Unsaid | Lifetime::Persist => work.out.push(&[b"SET", key, value], None),
        Lifetime::Until(time) => match work.deadline_ms(key, time) {
            Some(at_ms) => {
                work.out.push(&[b"SET", key, value], None);
                work.push_deadline(key, at_ms);
            }
            None if work.get(key).is_some() => work.out.push(&[b"DEL", key], None),
            None => {}
        },
    }
}

fn get_ex(work: &mut Work, key: &[u8], options: &[&[u8]]) -> Option<()> {
    // Without the key, the backend does not look at the time either.
    if old_value(work, key)?.is_some() {
        match Options::parse(options)?.lifetime {
            Lifetime::Until(time) => work.expire(key, time),
            Lifetime::Persist if work.get(key).and_then(Entry::deadline).is_some() => {
                work.out.push(&[b"PERSIST", key], Some(1));
            }
            _ => {}
        }
    }
    Some(())
}

/// Whether a command that sets all of its keys or none did set them.
fn set_together(work: &mut Work, pairs: &[&[u8]], must_exist: Option<bool>) -> Option<bool> {
    let were_set = work.reply.int()? == 1;
    if let Some(must_exist) = must_exist {
        let keys = || pairs.iter().step_by(2);
        if were_set != keys().all(|key| work.get(key).is_some() == must_exist) {
            keys().for_each(|key| work.contradict(work.db, key));
        }
    }
    Some(were_set)
}
