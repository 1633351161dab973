//! `XREADGROUP`.

use smallvec::SmallVec;

use super::Server;
use super::stream_group::{Ids, Reader};
use super::work::{Work, pair};
use crate::resp::{Reply, is};
use crate::shadow::stream::{Claim, Id, Stream};

type ByKey<'a, T> = SmallVec<[(&'a [u8], T); 2]>;

pub(super) fn capture<'a>(work: &mut Work<'a>) -> Option<()> {
    let (mut words, mut names, mut no_ack) = (work.args.get(1..)?, None, false);
    while let Some(word) = words.split_off_first().filter(|word| !is(word, "STREAMS")) {
        if is(word, "GROUP") {
            names = words.split_off(..2);
        } else if is(word, "NOACK") {
            no_ack = true;
        } else if is(word, "COUNT") || is(word, "BLOCK") {
            words.split_off_first();
        } else {
            return None;
        }
    }
    let &[group, consumer] = names? else {
        return None;
    };
    let (keys, ids) = words.split_at(words.len() / 2);
    let wants_new = |id: &&[u8]| *id == b">" || Id::parse(id) == Some(Id::MAX);
    let mut asked: ByKey<bool> = keys
        .iter()
        .copied()
        .zip(ids.iter().map(wants_new))
        .collect();
    let mut served = batches(work.reply)?;
    // A key may be named twice, and Lua does not keep a map's order. Sorting is stable.
    asked.sort_by_key(|&(key, _)| key);
    served.sort_by_key(|&(key, _)| key);
    let mut served = &served[..];
    for asked in asked.chunk_by(|a, b| a.0 == b.0) {
        let key = asked[0].0;
        let served =
            served.split_off(..served.iter().take_while(|batch| batch.0 == key).count())?;
        if let Some(reader) = Reader::find(work, key, group, consumer) {
            read(work, &reader, no_ack, asked, served)?;
        }
    }
    served.is_empty().then_some(())
}

/// Each stream of the reply, with the IDs of the entries that it delivered.
fn batches(reply: Reply<'_>) -> Option<ByKey<'_, Ids>> {
    let mut batches = ByKey::new();
    if reply.is_null() {
        return Some(batches);
    }
    let mut items = reply.items()?;
    while let Some(item) = items.next() {
        let (key, entries) = pair(item).or_else(|| Some((item, items.next()?)))?;
        let mut ids = Ids::new();
        for entry in entries.items()? {
            // History also lists pending entries that are gone, but leaves them as they are.
            let mut parts = entry.items()?;
            let id = parts.next()?;
            if parts.next().is_some_and(|fields| !fields.is_null()) {
                ids.push(Id::parse(id.bytes()?)?);
            }
        }
        batches.push((key.bytes()?, ids));
    }
    Some(batches)
}

/// The reads of one stream. One of history always has a batch; one of new entries, if there were any.
fn read(
    work: &mut Work,
    reader: &Reader,
    no_ack: bool,
    asked: &[(&[u8], bool)],
    served: &[(&[u8], Ids)],
) -> Option<()> {
    let history_reads = asked.iter().filter(|(_, wants_new)| !wants_new).count();
    let mut new_batches = served.len().checked_sub(history_reads)?;
    reader.enrol(work, served.is_empty());
    let (mut last_id, mut entries_read) = (reader.group.last_id, reader.group.entries_read);
    let mut undelivered = reader.stream.ids_after(last_id);
    let mut served = served.iter().map(|(_, ids)| ids);
    for &(_, wants_new) in asked {
        if !wants_new {
            reader.deliver(work, served.next()?, &Claim::default());
        } else if new_batches == 0 {
            work.check(reader.key, undelivered.next().is_none());
        } else {
            new_batches -= 1;
            let ids = served.next()?;
            for &id in ids {
                work.check(reader.key, undelivered.next() == Some(id));
                entries_read = count_read(
                    work.context.server,
                    reader.stream,
                    last_id,
                    entries_read,
                    id,
                );
                last_id = id;
            }
            if !no_ack {
                let first_time = Claim {
                    deliveries: Some(1),
                    force: true,
                    just_id: true,
                    ..Claim::default()
                };
                reader.deliver(work, ids, &first_time);
            }
        }
    }
    if last_id != reader.group.last_id {
        reader.advance(work, last_id, entries_read);
    }
    Some(())
}

/// A group's count of entries read once it has gone from `last_id` to `id`, as the server reckons
/// it: by counting while no deleted entry lies ahead, else from the ends of the stream.
fn count_read(
    server: Server,
    stream: &Stream,
    last_id: Id,
    read: Option<u64>,
    id: Id,
) -> Option<u64> {
    let counters = stream.counters();
    let (added, deleted) = (counters.entries_added, counters.max_deleted);
    let first = stream.ids_after(Id::ZERO).next()?;
    // Newer servers also give up counting when entries were deleted or trimmed just ahead.
    let is_wary = server.version >= (7, 4);
    let can_count = if is_wary {
        last_id >= first && (deleted == Id::ZERO || deleted < last_id)
    } else {
        deleted < id
    };
    if (read.is_some() && can_count) || added == 0 {
        read.map(|read| read.saturating_add(can_count.into()))
    } else if is_wary && id < deleted {
        None
    } else if id == stream.last_id() {
        Some(added)
    } else if id == first && deleted < first {
        (added + 1).checked_sub(stream.len() as u64)
    } else {
        None
    }
}
