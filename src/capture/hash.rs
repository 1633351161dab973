//! Hashes, and the deadlines of their fields.
//!
//! Redis 8.2 expires a field that a command looks at even while it loads a log, when the deadline
//! that held at the time may be long past. So no effect reads a field that has a deadline.

use super::deadline::{Lifetime, Options, Time};
use super::work::{Work, exact, text_or_null};
use crate::resp::{Args, Cmd, is, parse_int};
use crate::shadow::{Deadline, Entry};

/// What the `HEXPIRE` family and `HPERSIST` reply for each field.
const MISSING: i64 = -2;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    let [_, key, rest @ ..] = work.args else {
        return None;
    };
    match (work.cmd, rest) {
        (Cmd::HSet, _) => work.keep_counted()?,
        (Cmd::HIncrBy, [field, step]) => increment(work, key, field, step)?,
        (Cmd::HMSet, _) => work.out.keep(None),
        (Cmd::HSetNx, [field, _]) => work.keep_unless_zero(|hash| has(hash, field))?,
        (Cmd::HDel, fields) => {
            work.keep_unless_zero(|hash| !fields.iter().any(|field| has(hash, field)))?
        }
        // Redis sums in long double, which not every machine has.
        (Cmd::HIncrByFloat, [field, _]) => {
            set_keeping_deadlines(work, key, &[field, work.reply.bytes()?])
        }
        (Cmd::HSetEx, _) => set_ex(work, key, &Options::parse(rest)?)?,
        (Cmd::HGetDel, _) => {
            let found = found_fields(work, key, Options::parse(rest)?.fields)?;
            work.push_removal(b"HDEL", key, &found);
        }
        (Cmd::HGetEx, _) => get_ex(work, key, &Options::parse(rest)?)?,
        (Cmd::HPersist, _) => {
            let [changed, _] = outcomes(work, key, Options::parse(rest)?.fields)?;
            persist(work, key, &changed);
        }
        (Cmd::HExpire | Cmd::HPExpire | Cmd::HExpireAt | Cmd::HPExpireAt, [time, rest @ ..]) => {
            let options = &rest[rest.iter().position(|word| is(word, "FIELDS"))?..];
            let [changed, deleted] = outcomes(work, key, Options::parse(options)?.fields)?;
            work.push_removal(b"HDEL", key, &deleted);
            let at_ms = work.absolute_ms(Time::of_command(work.cmd, time)?);
            push_deadlines(work, key, at_ms, &changed);
        }
        _ => return None,
    }
    Some(())
}

fn has(hash: Option<Entry>, field: &[u8]) -> bool {
    hash.is_some_and(|hash| hash.hash_get(field).is_some())
}

fn deadline(hash: Option<Entry>, field: &[u8]) -> Option<Deadline> {
    hash?.field_deadline(field)
}

fn push_deadlines(work: &mut Work, key: &[u8], at_ms: i64, fields: &[&[u8]]) {
    let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
    let (time, count) = (time.format(at_ms), count.format(fields.len()));
    work.push_items(
        &[
            b"HPEXPIREAT",
            key,
            time.as_bytes(),
            b"FIELDS",
            count.as_bytes(),
        ],
        fields,
        None,
    );
}

/// Setting a field to its own value takes its deadline away.
fn persist(work: &mut Work, key: &[u8], fields: &[&[u8]]) {
    let hash = work.get(key);
    let timed = fields
        .iter()
        .filter(|field| deadline(hash, field).is_some());
    let pairs: Args = timed
        .filter_map(|&field| Some([field, hash?.hash_get(field)?]))
        .flatten()
        .collect();
    work.push_items(&[b"HSET", key], &pairs, None);
}

fn increment(work: &mut Work, key: &[u8], field: &[u8], step: &[u8]) -> Option<()> {
    let may_be_timed =
        work.context.server.has_field_deadlines() && work.context.shadow.has_deadlines(work.db);
    let hash = may_be_timed.then(|| work.get(key)).flatten();
    if deadline(hash, field).is_none() {
        return work.keep_counted();
    }
    let (old, step) = (parse_int(hash?.hash_get(field)?), parse_int(step)?);
    let Some(sum) = old.and_then(|old| old.checked_add(step)) else {
        work.contradict(work.db, key);
        return Some(());
    };
    work.check(
        key,
        exact(work.reply.int()?).is_none_or(|replied| replied == sum),
    );
    set_keeping_deadlines(
        work,
        key,
        &[field, itoa::Buffer::new().format(sum).as_bytes()],
    );
    Some(())
}

fn set_keeping_deadlines(work: &mut Work, key: &[u8], pairs: &[&[u8]]) {
    let hash = work.get(key);
    let fields = pairs.iter().step_by(2);
    let kept = fields.filter_map(|field| Some((field, deadline(hash, field)?)));
    // HSETEX leaves a deadline's slack as it is. Only Redis 7.4 has deadlines and lacks it.
    if work.context.server.version >= (8, 0) && kept.clone().next().is_some() {
        let mut count = itoa::Buffer::new();
        let count = count.format(pairs.len() / 2).as_bytes();
        return work.push_items(&[b"HSETEX", key, b"KEEPTTL", b"FIELDS", count], pairs, None);
    }
    work.push_items(&[b"HSET", key], pairs, None);
    for (field, deadline) in kept {
        work.out.relative |= deadline.slack_ms > 0;
        push_deadlines(work, key, deadline.at_ms, &[field]);
    }
}

fn set_ex(work: &mut Work, key: &[u8], options: &Options) -> Option<()> {
    let (hash, pairs) = (work.get(key), options.fields);
    let fields: Args = pairs.iter().copied().step_by(2).collect();
    let allowed = options
        .key_must_exist
        .is_none_or(|must| must == hash.is_some())
        && (options.fields_must_exist)
            .is_none_or(|must| fields.iter().all(|field| has(hash, field) == must));
    // With a time that is past, Valkey replies 0 unless it had every field to delete.
    let is_past = matches!(options.lifetime, Lifetime::Until(time) if work.is_past(time));
    let was_set = work.reply.int()? == 1 || (allowed && is_past);
    work.check(key, was_set == allowed);
    match options.lifetime {
        _ if !was_set => {}
        Lifetime::Keep => set_keeping_deadlines(work, key, pairs),
        Lifetime::Unsaid | Lifetime::Persist => work.push_items(&[b"HSET", key], pairs, None),
        Lifetime::Until(time) => match work.deadline_ms(key, time) {
            Some(at_ms) => {
                work.push_items(&[b"HSET", key], pairs, None);
                push_deadlines(work, key, at_ms, &fields);
            }
            None => {
                let there: Args = fields
                    .into_iter()
                    .filter(|field| has(hash, field))
                    .collect();
                work.push_items(&[b"HDEL", key], &there, None);
            }
        },
    }
    Some(())
}

fn get_ex(work: &mut Work, key: &[u8], options: &Options) -> Option<()> {
    let found = found_fields(work, key, options.fields)?;
    match options.lifetime {
        _ if found.is_empty() => {}
        Lifetime::Until(time) => match work.deadline_ms(key, time) {
            Some(at_ms) => push_deadlines(work, key, at_ms, &found),
            None => work.push_items(&[b"HDEL", key], &found, None),
        },
        Lifetime::Persist => persist(work, key, &found),
        Lifetime::Unsaid | Lifetime::Keep => {}
    }
    Some(())
}

/// The fields for which the reply has a value, checked against the shadow.
fn found_fields<'a>(work: &mut Work, key: &[u8], fields: &[&'a [u8]]) -> Option<Args<'a>> {
    let (hash, mut found) = (work.get(key), Args::new());
    for (&field, value) in fields.iter().zip(work.reply.items()?) {
        let ours = hash.and_then(|hash| hash.hash_get(field));
        match text_or_null(value)? {
            Some(value) => {
                work.check(key, ours == Some(value));
                found.push(field);
            }
            // A field that is named twice may be gone the second time.
            None => work.check(key, ours.is_none() || !found.is_empty()),
        }
    }
    Some(found)
}

/// The fields that the reply says were changed, and those that were deleted.
fn outcomes<'a>(work: &mut Work, key: &[u8], fields: &[&'a [u8]]) -> Option<[Args<'a>; 2]> {
    let (hash, mut changed, mut deleted) = (work.get(key), Args::new(), Args::new());
    for (&field, outcome) in fields.iter().zip(work.reply.items()?) {
        let outcome = outcome.int()?;
        work.check(
            key,
            has(hash, field) == (outcome != MISSING) || !deleted.is_empty(),
        );
        match outcome {
            CHANGED => changed.push(field),
            DELETED => deleted.push(field),
            _ => {}
        }
    }
    Some([changed, deleted])
}
