//! HyperLogLogs, which are strings with a cached count in their header.

use super::Doubt;
use super::work::Work;
use crate::resp::{Cmd, is};
use crate::shadow::Entry;

/// The count is 8 little-endian bytes from here on. Its top bit marks it as stale.
const COUNT_OFFSET: usize = 8;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    match (work.cmd, work.args) {
        (Cmd::PfAdd, _) => work.keep_unless_zero(|entry| entry.is_some())?,
        (Cmd::PfCount, [_, key]) => count(work, key, work.reply.int()?),
        // These two turn a sparse value into a dense one.
        (Cmd::PfDebug, [_, verb, key, ..]) if is(verb, "GETREG") || is(verb, "TODENSE") => {
            work.out.doubt(work.db, key, Doubt::Command);
        }
        _ => {}
    }
    Some(())
}

fn count(work: &mut Work, key: &[u8], count: i64) {
    let value = work.get(key).and_then(Entry::string);
    let cached = value.and_then(|value| value.get(COUNT_OFFSET..)?.first_chunk());
    match cached.map(|bytes| i64::from_le_bytes(*bytes)) {
        Some(..0) => {
            let mut offset = itoa::Buffer::new();
            let offset = offset.format(COUNT_OFFSET).as_bytes();
            work.out
                .push(&[b"SETRANGE", key, offset, &count.to_le_bytes()], None);
        }
        Some(cached) => work.check(key, cached == count),
        None => work.check(key, count == 0 && work.get(key).is_none()),
    }
}
