//! Sets.

use super::work::Work;
use crate::resp::{Cmd, parse_int};
use crate::shadow::Entry;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    let has = |set: Option<Entry>, member: &[u8]| set.is_some_and(|set| set.set_contains(member));
    match (work.cmd, work.args) {
        (Cmd::SAdd, [_, _, members @ ..]) => {
            work.keep_unless_zero(|set| members.iter().all(|member| has(set, member)))
        }
        (Cmd::SRem, [_, _, members @ ..]) => {
            work.keep_unless_zero(|set| !members.iter().any(|member| has(set, member)))
        }
        (Cmd::SMove, [_, _, _, member]) => work.keep_unless_zero(|set| !has(set, member)),
        (Cmd::SPop, [_, key, count @ ..]) => {
            let members = work.reply.strings()?;
            let asked = count.first().map_or(Some(1), |count| parse_int(count))?;
            let len = work.get(key).map_or(0, Entry::len);
            work.check(key, members.len() as i64 == asked.min(len as i64));
            work.push_removal(b"SREM", key, &members);
            Some(())
        }
        _ => work.keep_store(work.arg(1)?),
    }
}
