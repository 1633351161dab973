//! Reads the deadlines of keys and of hash fields.

use bytes::Bytes;

use super::trip::{FetchError, Miss, Trip};
use super::value::{Origin, Target};
use crate::backend::Pipeline;
use crate::resp::{Reply, parse_int};
use crate::shadow::Shadow;

/// What a server holds for an argument besides its text, and replies for it.
const ARGUMENT_BYTES: usize = 64;

/// Ends the round trip with the deadlines of `keys`. They come last, so that a key that expires
/// on the way is noticed. Returns the replies to what was queued before, and the deadlines.
pub(super) async fn of_keys(
    trip: &mut Trip<'_, impl Pipeline>,
    keys: &[&[u8]],
) -> Result<(Vec<Bytes>, Vec<Bytes>, Origin), FetchError> {
    let is_relative = !keys.is_empty() && !trip.source.server.has_redis(7, 0);
    let command: &[u8] = if is_relative { b"PTTL" } else { b"PEXPIRETIME" };
    is_relative.then(|| trip.push(&[b"TIME"]));
    keys.iter().for_each(|key| trip.push(&[command, key]));
    is_relative.then(|| trip.push(&[b"TIME"]));
    let sent_ms = trip.now_ms();
    let mut replies = trip.replies().await?;
    let after = replies.pop_if(|_| is_relative);
    let deadlines = replies.split_off(replies.len() - keys.len());
    let before = replies.pop_if(|_| is_relative);
    let origin = before.zip(after).map(|(before, after)| {
        let window = time_ms(&before).zip(time_ms(&after));
        Origin::within(window.unwrap_or((sent_ms, trip.now_ms())))
    });
    Ok((replies, deadlines, origin.unwrap_or_default()))
}

fn time_ms(frame: &[u8]) -> Option<i64> {
    let mut parts = Reply::new(frame).items()?;
    let mut number = || parse_int(parts.next()?.bytes()?);
    number()?.checked_mul(1000)?.checked_add(number()? / 1000)
}

pub(super) struct Hash<'a> {
    /// Its place among the keys that were asked for.
    pub index: usize,
    pub key: &'a [u8],
    pub fields: Vec<&'a [u8]>,
}

/// Gives the fields of these hashes their deadlines. A hash may miss more than once.
pub(super) async fn of_fields(
    trip: &mut Trip<'_, impl Pipeline>,
    hashes: &[Hash<'_>],
    db: u32,
    shadow: &mut Shadow,
) -> Result<Vec<(usize, Miss)>, FetchError> {
    let budget_bytes = trip.budget_bytes();
    let mut questions = Vec::new();
    for hash @ Hash { fields, .. } in hashes {
        let (mut first, mut bytes) = (0, 0);
        for (at, field) in fields.iter().enumerate() {
            bytes += field.len() + ARGUMENT_BYTES;
            if bytes >= budget_bytes / 2 || at + 1 == fields.len() {
                questions.push((hash, &fields[first..=at], bytes));
                (first, bytes) = (at + 1, 0);
            }
        }
    }
    let (mut rest, mut misses) = (&questions[..], Vec::new());
    while !rest.is_empty() {
        let (mut count, mut bytes) = (0, 0);
        while let Some((hash, fields, size)) = rest.get(count).filter(|_| bytes < budget_bytes / 2)
        {
            let len = fields.len().to_string();
            let head = [&b"HPEXPIRETIME"[..], hash.key, b"FIELDS", len.as_bytes()];
            trip.push(&[&head, *fields].concat());
            (count, bytes) = (count + 1, bytes + size);
        }
        for ((hash, fields, _), frame) in rest.iter().zip(trip.replies().await?) {
            let key = hash.key;
            let mut target = Target { shadow, db, key };
            let result =
                Miss::check(&frame).and_then(|reply| target.set_field_deadlines(fields, reply));
            misses.extend(result.err().map(|miss| (hash.index, miss)));
        }
        rest = &rest[count..];
    }
    Ok(misses)
}
