//! Adding to a stream and deleting from it.

use super::work::{Work, text_or_null};
use crate::resp::{Args, Cmd};
use crate::shadow::Entry;
use crate::shadow::stream::{Id, Limit, Refs, Removal, Stream, Trim};

/// What `XDELEX` and `XACKDEL` reply for each ID.
const NOT_FOUND: i64 = -1;
const DELETED: i64 = 1;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    let [_, key, rest @ ..] = work.args else {
        return None;
    };
    match (work.cmd, rest) {
        (Cmd::XAdd, _) => add(work, key, &Trim::parse(work.args)?),
        (Cmd::XTrim, _) => trim(work, key, &Trim::parse(work.args)?),
        (Cmd::XDel, ids) => {
            let stream = work.stream(key);
            let has = |id: &&[u8]| {
                stream
                    .zip(Id::parse(id))
                    .is_some_and(|(stream, id)| stream.contains(id))
            };
            work.keep_unless_zero(|_| !ids.iter().any(has))
        }
        (Cmd::XDelEx, options) => remove(work, key, None, &Removal::parse(options)?),
        (Cmd::XAckDel, [group, options @ ..]) => {
            remove(work, key, Some(group), &Removal::parse(options)?)
        }
        (Cmd::XSetId, [id]) => {
            let added = work.stream(key)?.counters().entries_added;
            work.push_last_id(key, Id::parse(id)?, added);
            Some(())
        }
        (Cmd::XSetId, _) => {
            work.out.keep(None);
            Some(())
        }
        _ => None,
    }
}

impl<'a> Work<'a> {
    pub fn stream(&self, key: &[u8]) -> Option<&'a Stream> {
        self.get(key).and_then(Entry::stream)
    }

    pub fn counts_entries(&self) -> bool {
        self.context.server.has_redis(7, 0)
    }

    /// Logs an `XSETID`, whose form also tells the shadow whether the server keeps counters.
    pub fn push_last_id(&mut self, key: &[u8], id: Id, entries_added: u64) {
        let mut added = itoa::Buffer::new();
        let added = added.format(entries_added).as_bytes();
        let args: [&[u8]; 5] = [b"XSETID", key, &id.text(), b"ENTRIESADDED", added];
        self.out
            .push(&args[..if self.counts_entries() { 5 } else { 3 }], None);
    }

    /// Logs `head` followed by `ids`, unless there are none, and `tail`. Every ID must count.
    pub fn push_ids(&mut self, head: &[&[u8]], ids: &[Id], tail: &[&[u8]]) {
        if !ids.is_empty() {
            let texts: smallvec::SmallVec<[_; 4]> = ids.iter().map(|id| id.text()).collect();
            let mut args = smallvec::SmallVec::<[&[u8]; 16]>::from_slice(head);
            args.extend(texts.iter().map(|text| &**text));
            args.extend_from_slice(tail);
            self.out.push(&args, Some(ids.len() as i64));
        }
    }
}

fn add(work: &mut Work, key: &[u8], options: &Trim) -> Option<()> {
    let stream = work.stream(key);
    let Some(id_text) = text_or_null(work.reply)? else {
        work.check_absent(key);
        return Some(());
    };
    let id = Id::parse(id_text)?;
    let (asked_id, fields) = options.rest.split_first()?;
    // An option that a newer server has would stand where the ID does.
    if !asked_id.ends_with(b"*") {
        Id::parse(asked_id)?;
    }
    work.check(key, stream.is_some() || !options.no_create);
    let len = stream.map_or(0, Stream::len) + 1;
    let limit = if options.depends_on_layout() {
        let left = usize::try_from(work.probe?.int()?).ok()?;
        work.check(key, left <= len);
        (left < len).then_some(Limit::MaxLen(left))
    } else {
        options.limit
    };

    let is_plain = options.refs.is_none_or(|refs| refs == Refs::Keep);
    let (mut number, min_id);
    let mut head: Args = Args::from_slice(&[b"XADD", key]);
    match limit.filter(|_| is_plain) {
        Some(Limit::MaxLen(max)) if max < len => {
            number = itoa::Buffer::new();
            head.extend([b"MAXLEN", number.format(max).as_bytes()]);
        }
        Some(Limit::MinId(min)) => {
            min_id = min.text();
            head.extend([b"MINID", &*min_id]);
        }
        _ => {}
    }
    head.push(id_text);
    work.push_items(&head, fields, None);

    if let Some(limit) = limit.filter(|_| !is_plain) {
        let ids = stream
            .into_iter()
            .flat_map(|stream| stream.ids_after(Id::ZERO));
        let going = ids
            .chain([id])
            .zip(1..)
            .take_while(|&(id, count)| limit.removes(id, len - count));
        cut(work, key, options.refs, going.count(), Some(id));
    }
    if stream.is_none_or(Stream::is_counted) != work.counts_entries() {
        let added = stream.map_or(0, |stream| stream.counters().entries_added);
        work.push_last_id(key, id, added + 1);
    }
    Some(())
}

fn trim(work: &mut Work, key: &[u8], options: &Trim) -> Option<()> {
    match usize::try_from(work.reply.int()?).ok()? {
        0 => {}
        _ if !options.is_rough && options.refs.is_none() => work.keep_counted()?,
        count => cut(work, key, options.refs, count, None),
    }
    Some(())
}

/// Logs the trimming of `count` entries from the shadow's stream and the entry just `added`.
fn cut(work: &mut Work, key: &[u8], refs: Option<Refs>, count: usize, added: Option<Id>) {
    let stream = work.stream(key);
    let len = stream.map_or(0, Stream::len) + usize::from(added.is_some());
    let Some(left) = len.checked_sub(count) else {
        return work.check(key, false);
    };
    match (refs, stream) {
        _ if count == 0 => return,
        (Some(Refs::Delete), Some(stream)) => {
            let going: Vec<Id> = stream.ids_after(Id::ZERO).take(count).collect();
            acknowledge(work, key, &going, |_| true);
        }
        (Some(Refs::Respect), Some(stream)) => {
            let last = stream.acknowledged().chain(added).nth(count - 1);
            if last != stream.ids_after(Id::ZERO).chain(added).nth(count - 1) {
                // Entries stay between those that went. Up to an ID, the layout does not matter.
                let min = last.and_then(Id::next).unwrap_or(Id::MAX).text();
                return work.out.push(
                    &[b"XTRIM", key, b"MINID", &min, b"ACKED"],
                    Some(count as i64),
                );
            }
        }
        _ => {}
    }
    let mut text = itoa::Buffer::new();
    work.out.push(
        &[b"XTRIM", key, b"MAXLEN", text.format(left).as_bytes()],
        Some(count as i64),
    );
}

/// Logs an `XACK` for each `chosen` group that has some of the distinct `ids` pending.
fn acknowledge(work: &mut Work, key: &[u8], ids: &[Id], chosen: impl Fn(&[u8]) -> bool) {
    let groups = work.stream(key).into_iter().flat_map(Stream::groups);
    for (name, group) in groups.filter(|(name, _)| chosen(name)) {
        let pending: Vec<Id> = ids
            .iter()
            .copied()
            .filter(|&id| group.is_pending(id))
            .collect();
        work.push_ids(&[b"XACK", key, name], &pending, &[]);
    }
}

/// `XDELEX`, or with a group `XACKDEL`.
fn remove(work: &mut Work, key: &[u8], group: Option<&[u8]>, removal: &Removal) -> Option<()> {
    let stream = work.stream(key);
    let (mut reached, mut deleted) = (Vec::new(), Vec::new());
    for (id, outcome) in removal.ids.iter().zip(work.reply.items()?) {
        let (id, outcome) = (Id::parse(id)?, outcome.int()?);
        if group.is_none() || outcome != NOT_FOUND {
            reached.push(id);
        }
        // XACKDEL also says "deleted" of a pending entry that was gone already.
        if outcome == DELETED
            && (group.is_none() || stream.is_some_and(|stream| stream.contains(id)))
        {
            deleted.push(id);
        }
    }
    reached.sort_unstable();
    reached.dedup();
    if let Some(group) = group {
        work.push_ids(&[b"XACK", key, group], &reached, &[]);
    }
    if removal.refs == Refs::Delete {
        acknowledge(work, key, &reached, |name| Some(name) != group);
    }
    work.push_ids(&[b"XDEL", key], &deleted, &[]);
    Some(())
}
