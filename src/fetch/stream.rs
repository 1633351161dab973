//! Makes a stream of the replies that show one.

use crate::resp::Reply;
use crate::shadow::stream::{Counters, Group, Id, Stream};

/// What `XINFO STREAM FULL` shows, which may be only the first entries and pending entries.
pub(super) struct Shown<'a> {
    pub stream: Stream,
    /// Each with its name, and how many pending entries it has in all.
    pub groups: Vec<(&'a [u8], Group, usize)>,
}

impl<'a> Shown<'a> {
    pub fn parse(info: Reply<'a>) -> Option<Self> {
        // Looking a name up steps over every value before it, and the entries are a long one.
        let mut items = info.items()?;
        let parts: Vec<_> =
            std::iter::from_fn(|| Some((items.next()?.bytes()?, items.next()?))).collect();
        let part = |name: &str| Some(parts.iter().find(|part| part.0 == name.as_bytes())?.1);
        let counters = match part("entries-added") {
            Some(added) => Some(Counters {
                entries_added: count(added)?,
                max_deleted: id(part("max-deleted-entry-id")?)?,
            }),
            None => None,
        };
        let mut stream = Stream::new(id(part("last-generated-id")?)?, counters);
        push_entries(&mut stream, part("entries")?)?;
        let groups = part("groups")?.items()?.map(group).collect::<Option<_>>()?;
        Some(Shown { stream, groups })
    }

    pub fn into_stream(mut self) -> Stream {
        for (name, group, _) in self.groups {
            self.stream.insert_group(name, group);
        }
        self.stream
    }
}

/// Adds entries as `XRANGE` gives them. Returns their IDs.
pub(super) fn push_entries(stream: &mut Stream, entries: Reply) -> Option<Vec<Id>> {
    let push = |entry: Reply| {
        let mut entry = entry.items()?;
        let id = id(entry.next()?)?;
        stream.push(id, &entry.next()?.strings()?).then_some(id)
    };
    entries.items()?.map(push).collect()
}

pub(super) struct Pending<'a> {
    pub id: Id,
    pub consumer: &'a [u8],
    /// The time of delivery in `XINFO`, and the time since then in `XPENDING`.
    pub ms: i64,
    pub deliveries: u64,
}

pub(super) fn pending(list: Reply<'_>) -> Option<Vec<Pending<'_>>> {
    let parse = |entry| {
        let mut parts = Reply::items(entry)?;
        Some(Pending {
            id: id(parts.next()?)?,
            consumer: parts.next()?.bytes()?,
            ms: parts.next()?.int()?,
            deliveries: count(parts.next()?)?,
        })
    };
    list.items()?.map(parse).collect()
}

fn id(reply: Reply) -> Option<Id> {
    Id::parse(reply.bytes()?)
}

fn count(reply: Reply) -> Option<u64> {
    reply.int()?.try_into().ok()
}

fn group(info: Reply<'_>) -> Option<(&[u8], Group, usize)> {
    let entries_read = info.field("entries-read").and_then(count);
    let mut group = Group::new(id(info.field("last-delivered-id")?)?, entries_read);
    for consumer in info.field("consumers")?.items()? {
        group.add_consumer(consumer.field("name")?.bytes()?);
    }
    for entry in pending(info.field("pending")?)? {
        group.assign(entry.id, entry.consumer, entry.ms, entry.deliveries);
    }
    let total = count(info.field("pel-count")?)?.try_into().ok()?;
    Some((info.field("name")?.bytes()?, group, total))
}
