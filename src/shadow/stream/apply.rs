//! Runs the stream commands that a log can hold: ours, and those that Redis writes.

use smallvec::SmallVec;

use super::{Claim, Group, Id, Limit, Refs, Removal, Stream, Trim};
use crate::resp::{Cmd, is, parse_int};
use crate::shadow::ApplyError::{self, Invalid};

type Outcome = Result<i64, ApplyError>;

const SYNTAX: ApplyError = Invalid("syntax error");
const NO_GROUP: ApplyError = Invalid("no such consumer group");

/// Runs a write on the key's stream, if it has one, and returns a stream that the write created.
/// The integer is Redis's reply; for `XCLAIM`, the number of entries claimed.
pub fn apply(
    stream: Option<&mut Stream>,
    cmd: Cmd,
    args: &[&[u8]],
) -> Result<(i64, Option<Stream>), ApplyError> {
    if let Some(stream) = stream {
        return Ok((stream.apply(cmd, args)?, None));
    }
    let creates = match cmd {
        Cmd::XAdd => !Trim::parse(args).ok_or(SYNTAX)?.no_create,
        Cmd::XGroup if args.iter().skip(5).any(|word| is(word, "MKSTREAM")) => true,
        Cmd::XGroup | Cmd::XSetId | Cmd::XClaim => return Err(Invalid("no such key")),
        _ => false,
    };
    let mut stream = Stream::default();
    let reply = stream.apply(cmd, args)?;
    Ok((reply, creates.then_some(stream)))
}

fn parse_ids(texts: &[&[u8]]) -> Result<SmallVec<[Id; 4]>, ApplyError> {
    texts.iter().map(|text| parse_id(text)).collect()
}

fn parse_id(text: &[u8]) -> Result<Id, ApplyError> {
    Id::parse(text).ok_or(Invalid("invalid stream ID"))
}

impl Stream {
    fn apply(&mut self, cmd: Cmd, args: &[&[u8]]) -> Outcome {
        match (cmd, args) {
            (Cmd::XAdd, _) => self.add(exact_trim(args)?),
            (Cmd::XTrim, _) => match exact_trim(args)? {
                Trim {
                    limit: Some(limit),
                    rest: [],
                    refs,
                    ..
                } => Ok(self.trim(limit, refs)),
                _ => Err(SYNTAX),
            },
            (Cmd::XDel, [_, _, ids @ ..]) => {
                let ids = parse_ids(ids)?.into_iter();
                Ok(ids.filter(|&id| self.delete(id, Refs::Keep)).count() as i64)
            }
            (Cmd::XAck, [_, _, group, ids @ ..]) => {
                let ids = parse_ids(ids)?.into_iter();
                Ok(ids.filter(|&id| self.acknowledge(group, id)).count() as i64)
            }
            (Cmd::XDelEx, [_, _, options @ ..]) => self.remove(None, options),
            (Cmd::XAckDel, [_, _, group, options @ ..]) => self.remove(Some(group), options),
            (Cmd::XSetId, [_, _, id, options @ ..]) => self.set_id(parse_id(id)?, options),
            (Cmd::XGroup, [_, verb, _, group, rest @ ..]) => self.manage(verb, group, rest),
            (Cmd::XClaim, [_, _, group, consumer, b"0", ..]) => {
                self.claim(group, consumer, &Claim::parse(args).ok_or(SYNTAX)?)
            }
            (Cmd::XClaim | Cmd::XAutoClaim | Cmd::XReadGroup, _) => Err(ApplyError::Unsupported),
            _ => Err(SYNTAX),
        }
    }

    fn add(&mut self, trim: Trim) -> Outcome {
        let (id, fields) = trim.rest.split_first().ok_or(SYNTAX)?;
        let id = parse_id(id)?;
        if fields.is_empty() || fields.len() % 2 != 0 {
            return Err(SYNTAX);
        }
        if id <= self.last_id || !self.push(id, fields) {
            return Err(Invalid("the ID is not above the stream's last"));
        }
        self.last_id = id;
        self.counters.entries_added += 1;
        if let Some(limit) = trim.limit {
            self.trim(limit, trim.refs);
        }
        Ok(0)
    }

    fn trim(&mut self, limit: Limit, refs: Option<Refs>) -> i64 {
        let before = self.len();
        let goes = |&(id, count): &(Id, usize)| limit.removes(id, before - count);
        let going: Vec<_> = match refs.unwrap_or_default() {
            Refs::Keep => {
                self.entries.trim(|id, len| limit.removes(id, len));
                Vec::new()
            }
            Refs::Delete => self.ids_after(Id::ZERO).zip(1..).take_while(goes).collect(),
            Refs::Respect => self.acknowledged().zip(1..).take_while(goes).collect(),
        };
        for (id, _) in going {
            self.acknowledge_everywhere(id);
            self.entries.remove(id);
        }
        (before - self.len()) as i64
    }

    /// Unlike trimming, this leaves a mark in the counters.
    fn delete(&mut self, id: Id, refs: Refs) -> bool {
        match refs {
            Refs::Respect if self.is_referenced(id) => return false,
            Refs::Delete => self.acknowledge_everywhere(id),
            _ => {}
        }
        let deleted = self.entries.remove(id);
        if deleted {
            self.counters.max_deleted = self.counters.max_deleted.max(id);
        }
        deleted
    }

    fn remove(&mut self, group: Option<&[u8]>, options: &[&[u8]]) -> Outcome {
        let removal = Removal::parse(options).ok_or(SYNTAX)?;
        for id in parse_ids(removal.ids)? {
            if group.is_none_or(|group| self.acknowledge(group, id)) {
                self.delete(id, removal.refs);
            }
        }
        Ok(0)
    }

    fn acknowledge(&mut self, group: &[u8], id: Id) -> bool {
        let was_pending = self.change_group(group, |group, _| group.acknowledge(id));
        was_pending.unwrap_or(false)
    }

    fn acknowledge_everywhere(&mut self, id: Id) {
        for group in self.groups.values_mut() {
            let before = group.memory_bytes();
            group.acknowledge(id);
            self.groups_bytes -= before - group.memory_bytes();
        }
    }

    fn change_group<T>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut Group, &super::Entries) -> T,
    ) -> Result<T, ApplyError> {
        let group = self.groups.get_mut(name).ok_or(NO_GROUP)?;
        self.groups_bytes -= group.memory_bytes();
        let result = change(group, &self.entries);
        self.groups_bytes += group.memory_bytes();
        Ok(result)
    }

    fn set_id(&mut self, id: Id, options: &[&[u8]]) -> Outcome {
        let mut counters = self.counters;
        for option in options.chunks(2) {
            match option {
                [word, count] if is(word, "ENTRIESADDED") => {
                    let count = parse_int(count).and_then(|count| count.try_into().ok());
                    counters.entries_added = count.ok_or(SYNTAX)?;
                }
                [word, deleted] if is(word, "MAXDELETEDID") => match parse_id(deleted)? {
                    Id::ZERO => {}
                    deleted => counters.max_deleted = deleted,
                },
                _ => return Err(SYNTAX),
            }
        }
        if self.entries.last().is_some_and(|last| id < last) {
            return Err(Invalid("the ID is below the stream's last entry"));
        }
        (self.last_id, self.counters, self.uncounted) = (id, counters, options.is_empty());
        Ok(0)
    }

    fn manage(&mut self, verb: &[u8], name: &[u8], rest: &[&[u8]]) -> Outcome {
        match rest {
            [] if is(verb, "DESTROY") => Ok(self.remove_group(name).into()),
            [consumer] if is(verb, "CREATECONSUMER") => {
                self.change_group(name, |group, _| group.add_consumer(consumer).into())
            }
            [consumer] if is(verb, "DELCONSUMER") => {
                self.change_group(name, |group, _| group.remove_consumer(consumer) as i64)
            }
            [id, options @ ..] if is(verb, "CREATE") => {
                let (last_id, entries_read) = self.position(id, options).ok_or(SYNTAX)?;
                if self.group(name).is_some() {
                    return Err(Invalid("the consumer group exists"));
                }
                self.insert_group(name, Group::new(last_id, entries_read));
                Ok(0)
            }
            [id, options @ ..] if is(verb, "SETID") => {
                let position = self.position(id, options).ok_or(SYNTAX)?;
                self.change_group(name, |group, _| {
                    (group.last_id, group.entries_read) = position;
                    0
                })
            }
            _ => Err(SYNTAX),
        }
    }

    /// A group's last ID and count of entries read, from the end of `XGROUP CREATE` or `SETID`.
    fn position(&self, id: &[u8], options: &[&[u8]]) -> Option<(Id, Option<u64>)> {
        let id = if id == b"$" {
            self.last_id
        } else {
            Id::parse_bound(id)?
        };
        let (mut options, mut entries_read) = (options.iter(), None);
        while let Some(word) = options.next() {
            if is(word, "ENTRIESREAD") {
                entries_read = parse_int(options.next()?)?.try_into().ok();
            } else if !is(word, "MKSTREAM") {
                return None;
            }
        }
        Some((id, entries_read))
    }

    fn claim(&mut self, group: &[u8], consumer: &[u8], claim: &Claim) -> Outcome {
        let time_ms = claim.time_ms.ok_or(Invalid("a claim needs its time"))?;
        // Redis 7 began to drop a pending entry that is gone, where before it changed hands.
        let drops_gone = self.is_counted();
        self.change_group(group, |group, entries| {
            group.last_id = group.last_id.max(claim.last_id);
            let mut claimed = 0;
            for &id in &claim.ids {
                let exists = entries.contains(id);
                if !exists && drops_gone {
                    group.acknowledge(id);
                }
                let before = group.pending(id).map(|pending| pending.deliveries);
                if let Some(before) = before.or((exists && claim.force).then_some(1)) {
                    let raised = before.saturating_add((!claim.just_id).into());
                    group.assign(id, consumer, time_ms, claim.deliveries.unwrap_or(raised));
                    claimed += 1;
                }
            }
            claimed
        })
    }
}

fn exact_trim<'a>(args: &'a [&'a [u8]]) -> Result<Trim<'a>, ApplyError> {
    match Trim::parse(args).ok_or(SYNTAX)? {
        trim if trim.is_rough => Err(Invalid("approximate trimming cannot be repeated")),
        trim => Ok(trim),
    }
}
