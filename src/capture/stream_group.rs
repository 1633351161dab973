//! Consumer groups. Every delivery becomes an `XCLAIM` with its time spelled out.

use smallvec::SmallVec;

use super::stream_read;
use super::work::Work;
use crate::resp::{Cmd, Reply, is, parse_int, split};
use crate::shadow::stream::{self, Claim, DELIVERY_TOLERANCE_MS, Group, Id, Stream};

pub(super) type Ids = SmallVec<[Id; 4]>;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    match (work.cmd, work.args) {
        (Cmd::XReadGroup, _) => stream_read::capture(work),
        (Cmd::XGroup, [_, verb, key, group, rest @ ..]) => manage(work, verb, key, group, rest),
        (Cmd::XGroup, _) => Some(()),
        (Cmd::XAck, [_, key, group, ids @ ..]) => {
            let group = work.stream(key).and_then(|stream| stream.group(group));
            let has = |id: &&[u8]| {
                group
                    .zip(Id::parse(id))
                    .is_some_and(|(group, id)| group.is_pending(id))
            };
            work.keep_unless_zero(|_| !ids.iter().any(has))
        }
        (Cmd::XClaim | Cmd::XAutoClaim, [_, key, group, consumer, ..]) => {
            match Reader::find(work, key, group, consumer) {
                Some(reader) if work.cmd == Cmd::XClaim => claim(work, &reader),
                Some(reader) => auto_claim(work, &reader),
                None => Some(()),
            }
        }
        _ => None,
    }
}

/// Whether the shadow disagrees with `NOGROUP` or `BUSYGROUP`.
pub(super) fn contradicts_error(work: &Work) -> bool {
    let name = match work.args {
        [_, _, _, name, ..] if work.cmd == Cmd::XGroup => name,
        [_, word, name, ..] if work.cmd != Cmd::XReadGroup || is(word, "GROUP") => name,
        _ => return false,
    };
    let has_group = |(_, key)| {
        work.stream(key)
            .is_some_and(|stream| stream.group(name).is_some())
    };
    work.cmd.keys(work.db, work.args).into_iter().all(has_group)
        == work.reply.is_error_of("NOGROUP")
}

/// A consumer, with its group and stream as the shadow has them.
pub(super) struct Reader<'a> {
    pub key: &'a [u8],
    name: &'a [u8],
    consumer: &'a [u8],
    pub stream: &'a Stream,
    pub group: &'a Group,
}

impl<'a> Reader<'a> {
    /// The backend had the group, so a shadow without it is wrong.
    pub fn find(
        work: &mut Work<'a>,
        key: &'a [u8],
        name: &'a [u8],
        consumer: &'a [u8],
    ) -> Option<Self> {
        let found = work
            .stream(key)
            .and_then(|stream| Some((stream, stream.group(name)?)));
        work.check(key, found.is_some());
        found.map(|(stream, group)| Reader {
            key,
            name,
            consumer,
            stream,
            group,
        })
    }

    /// Logs the creation of the consumer, if it is new and `got_nothing` did not prevent it.
    pub fn enrol(&self, work: &mut Work, got_nothing: bool) {
        let is_created = !got_nothing || work.context.server.has_redis(7, 2);
        if is_created && !self.group.has_consumer(self.consumer) {
            let args = [
                b"XGROUP",
                &b"CREATECONSUMER"[..],
                self.key,
                self.name,
                self.consumer,
            ];
            work.out.push(&args, None);
        }
    }

    /// Logs that `ids` went to the consumer, with the time and count that `how` gives.
    pub fn deliver(&self, work: &mut Work, ids: &[Id], how: &Claim) {
        let now_ms = work.context.now_ms;
        let asked_ms = how
            .time_ms
            .or(how.idle_ms.map(|idle_ms| now_ms.saturating_sub(idle_ms)));
        let time_ms = asked_ms
            .filter(|ms| (0..=now_ms).contains(ms))
            .unwrap_or(now_ms);
        let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
        let mut tail =
            SmallVec::<[&[u8]; 6]>::from_slice(&[b"TIME", time.format(time_ms).as_bytes()]);
        if let Some(deliveries) = how.deliveries {
            tail.extend([b"RETRYCOUNT", count.format(deliveries).as_bytes()]);
        }
        tail.extend(how.force.then_some(&b"FORCE"[..]));
        tail.extend(how.just_id.then_some(&b"JUSTID"[..]));
        work.push_ids(
            &[b"XCLAIM", self.key, self.name, self.consumer, b"0"],
            ids,
            &tail,
        );
    }

    /// [`Reader::deliver`] as the last effect of a claim. Redis 6.2 can hand over an entry that is
    /// gone, but its log is loaded by Redis 7, where no command can. So the stream is written anew.
    fn hand_over(&self, work: &mut Work, ids: &[Id], how: &Claim) -> Option<()> {
        self.deliver(work, ids, how);
        if work.context.server.has_redis(7, 0) || self.gone(ids.iter().copied()).is_empty() {
            return Some(());
        }
        let mut after = self.stream.clone();
        for effect in work.out.iter() {
            let args = split(effect.frame?);
            let (count, _) = stream::apply(Some(&mut after), Cmd::lookup(args[0])?, &args).ok()?;
            effect
                .expect
                .is_none_or(|expect| expect == count)
                .then_some(())?;
        }
        work.out.clear();
        work.delete(self.key);
        after.commands(self.key, &mut |args| work.out.push(args, None));
        if let Some(deadline) = work.get(self.key)?.deadline() {
            work.out.relative = deadline.slack_ms > 0;
            work.push_deadline(self.key, deadline.at_ms);
        }
        Some(())
    }

    /// Logs the group's new position.
    pub fn advance(&self, work: &mut Work, last_id: Id, entries_read: Option<u64>) {
        let (id, mut read) = (last_id.text(), itoa::Buffer::new());
        let Some(entries_read) = entries_read.filter(|_| work.counts_entries()) else {
            return work
                .out
                .push(&[b"XGROUP", b"SETID", self.key, self.name, &id], None);
        };
        // Reading can take the count past the stream's, but setting it cannot.
        let added = self.stream.counters().entries_added;
        let needs_room = entries_read > added && caps_entries_read(work);
        if needs_room {
            work.push_last_id(self.key, self.stream.last_id(), entries_read);
        }
        let read = read.format(entries_read).as_bytes();
        work.out.push(
            &[
                b"XGROUP",
                b"SETID",
                self.key,
                self.name,
                &id,
                b"ENTRIESREAD",
                read,
            ],
            None,
        );
        if needs_room {
            work.push_last_id(self.key, self.stream.last_id(), added);
        }
    }

    fn drop_pending(&self, work: &mut Work, ids: &[Id]) {
        work.push_ids(&[b"XACK", self.key, self.name], ids, &[]);
    }

    /// Those of `ids` that are pending though their entry is gone.
    fn gone(&self, ids: impl Iterator<Item = Id>) -> Ids {
        ids.filter(|&id| self.group.is_pending(id) && !self.stream.contains(id))
            .collect()
    }

    /// The IDs that changed hands. Redis 6.2 also hands over an entry that is gone, and lists a bare
    /// null for it: those were the longest idle of the `candidates`.
    fn claimed(
        &self,
        work: &Work,
        list: Reply,
        candidates: impl Iterator<Item = Id>,
    ) -> Option<Ids> {
        let (mut ids, nulls) = listed(list)?;
        // JUSTID names them all.
        let names_all = work.args.iter().skip(6).any(|word| is(word, "JUSTID"));
        if names_all || work.context.server.has_redis(7, 0) {
            return Some(ids);
        }
        let mut gone = self.gone(candidates);
        let min_idle_ms = parse_int(work.arg(4)?)?;
        if min_idle_ms > 0 && gone.len() > nulls {
            let delivered_ms = |id| {
                self.group
                    .pending(id)
                    .map_or(0, |pending| pending.delivered_ms)
            };
            gone.sort_by_key(|&id| (delivered_ms(id), id));
            gone.dedup();
            // Lua drops RESP3's nulls from the end of a list, so they are not all that counts.
            let idle_ms = |id| work.context.earliest_ms.saturating_sub(delivered_ms(id));
            let margin_ms = DELIVERY_TOLERANCE_MS.into();
            let certain =
                gone.partition_point(|&id| idle_ms(id) > min_idle_ms.saturating_add(margin_ms));
            gone.truncate(nulls.max(certain));
        }
        (gone.len() >= nulls).then_some(())?;
        ids.append(&mut gone);
        Some(ids)
    }
}

/// The IDs in a list of entries or of IDs, and the number of nulls among them.
fn listed(list: Reply) -> Option<(Ids, usize)> {
    let (mut ids, mut nulls) = (Ids::new(), 0);
    for item in list.items()? {
        if item.is_null() {
            nulls += 1;
        } else {
            ids.push(Id::parse(
                item.bytes().or_else(|| item.items()?.next()?.bytes())?,
            )?);
        }
    }
    Some((ids, nulls))
}

/// Whether `ENTRIESREAD` is cut down to the number of entries ever added.
fn caps_entries_read(work: &Work) -> bool {
    work.context.server.has_redis(8, 2)
}

fn manage(work: &mut Work, verb: &[u8], key: &[u8], name: &[u8], rest: &[&[u8]]) -> Option<()> {
    let stream = work.stream(key);
    let group = stream.and_then(|stream| stream.group(name));
    let has_consumer = group
        .zip(rest.first())
        .is_some_and(|(group, name)| group.has_consumer(name));
    if is(verb, "CREATE") || is(verb, "SETID") {
        let added = stream.map_or(0, |stream| stream.counters().entries_added);
        let read_at = work
            .args
            .iter()
            .rposition(|word| is(word, "ENTRIESREAD"))
            .filter(|&at| at > 4);
        let is_too_high = |&at: &usize| work.arg(at + 1).and_then(parse_int) > Some(added as i64);
        match read_at
            .filter(is_too_high)
            .filter(|_| caps_entries_read(work))
        {
            Some(at) => {
                let (mut args, added) = (work.args.to_vec(), added.to_string());
                args[at + 1] = added.as_bytes();
                work.out.push(&args, None);
            }
            None => work.out.keep(None),
        }
        if stream.is_none() && !work.counts_entries() {
            work.push_last_id(key, Id::ZERO, 0);
        }
    } else if work.reply.int()? != 0 || (is(verb, "DELCONSUMER") && has_consumer) {
        work.keep_counted()?;
    } else if is(verb, "DESTROY") {
        work.check(key, stream.is_some() && group.is_none());
    } else {
        work.check(
            key,
            group.is_some() && has_consumer == is(verb, "CREATECONSUMER"),
        );
    }
    Some(())
}

fn claim(work: &mut Work, reader: &Reader) -> Option<()> {
    let claim = Claim::parse(work.args)?;
    let asked = claim.ids.iter().copied();
    let claimed = reader.claimed(work, work.reply, asked.clone())?;
    reader.enrol(work, claimed.is_empty());
    if claim.last_id > reader.group.last_id {
        reader.advance(work, claim.last_id, reader.group.entries_read);
    }
    // Since Redis 7, a pending entry that is gone is dropped without a word.
    if work.context.server.has_redis(7, 0) {
        let mut gone = reader.gone(asked);
        gone.sort_unstable();
        gone.dedup();
        reader.drop_pending(work, &gone);
    }
    reader.hand_over(work, &claimed, &claim)
}

fn auto_claim(work: &mut Work, reader: &Reader) -> Option<()> {
    let start = match work.arg(5)? {
        [b'(', id @ ..] => Id::parse(id)?.next()?,
        id => Id::parse_bound(id)?,
    };
    let mut parts = work.reply.items()?;
    let cursor = Id::parse(parts.next()?.bytes()?)?;
    let pending = reader.group.pending_in(start..).map(|(id, _)| id);
    let scanned = pending.take_while(|&id| cursor == Id::ZERO || id < cursor);
    let claimed = reader.claimed(work, parts.next()?, scanned)?;
    reader.enrol(work, claimed.is_empty());
    if let Some(dropped) = parts.next() {
        reader.drop_pending(work, &listed(dropped)?.0);
    }
    let just_id = work.args[6..].iter().any(|word| is(word, "JUSTID"));
    reader.hand_over(
        work,
        &claimed,
        &Claim {
            just_id,
            ..Claim::default()
        },
    )
}
