//! How each type is asked for, and how the replies become a value.

use super::{Miss, Origin};
use crate::resp::{Args, Reply};
use crate::shadow::stream::{Counters, Group, Id, Stream};
use crate::shadow::{Shadow, Type};

const NO_DEADLINE: i64 = -1;

/// The type that `TYPE` names; `None` for no key.
pub(super) fn kind(name: &[u8]) -> Option<Type> {
    Some(match name {
        b"none" => return None,
        b"string" => Type::String,
        b"list" => Type::List,
        b"set" => Type::Set,
        b"zset" => Type::ZSet,
        b"hash" => Type::Hash,
        b"stream" => Type::Stream,
        _ => Type::Opaque,
    })
}

pub(super) fn request(kind: Type, key: &[u8]) -> Args<'_> {
    match kind {
        Type::String => Args::from_slice(&[b"GET", key]),
        Type::List => Args::from_slice(&[b"LRANGE", key, b"0", b"-1"]),
        Type::Set => Args::from_slice(&[b"SMEMBERS", key]),
        Type::ZSet => Args::from_slice(&[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]),
        Type::Hash => Args::from_slice(&[b"HGETALL", key]),
        Type::Stream => Args::from_slice(&[b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"]),
        Type::Opaque => Args::from_slice(&[b"DUMP", key]),
    }
}

pub(super) fn field_names(hash: Reply<'_>) -> Vec<&[u8]> {
    let names = hash.items().into_iter().flatten().step_by(2);
    names.filter_map(Reply::bytes).collect()
}

/// Where a value goes.
pub(super) struct Target<'a> {
    pub shadow: &'a mut Shadow,
    pub db: u32,
    pub key: &'a [u8],
}

impl Target<'_> {
    fn apply(&mut self, args: &[&[u8]]) -> Result<(), Miss> {
        let result = self.shadow.apply(self.db, args);
        result
            .map(drop)
            .map_err(|error| Miss::Refused(error.to_string()))
    }

    pub fn delete(&mut self) {
        // DEL cannot fail.
        let _ = self.apply(&[b"DEL", self.key]);
    }

    /// Stores the reply to [`request`].
    pub fn load(&mut self, kind: Type, reply: Reply) -> Result<(), Miss> {
        let name: &[u8] = match kind {
            Type::String => b"SET",
            Type::List => b"RPUSH",
            Type::Set => b"SADD",
            Type::ZSet => b"ZADD",
            Type::Hash => b"HSET",
            Type::Opaque => b"RESTORE",
            Type::Stream => {
                let mut result = Ok(());
                let stream = stream(reply).ok_or_else(Miss::malformed)?;
                stream.commands(self.key, &mut |args| {
                    if result.is_ok() {
                        result = self.apply(args);
                    }
                });
                return result;
            }
        };
        let mut items = reply.strings().ok_or_else(Miss::malformed)?;
        match (kind, &mut items[..]) {
            (Type::Hash, []) => return Err(Miss::Absent),
            (_, []) => return Err(Miss::Changed),
            (Type::Opaque, [payload]) => {
                return self.apply(&[name, self.key, b"0", payload, b"REPLACE"]);
            }
            (Type::ZSet, pairs) => pairs.chunks_mut(2).for_each(<[_]>::reverse),
            _ => {}
        }
        items.insert_from_slice(0, &[name, self.key]);
        self.apply(&items)
    }

    pub fn set_deadline(&mut self, reply: Reply, origin: Origin) -> Result<(), Miss> {
        let at_ms = match reply.int().ok_or_else(Miss::malformed)? {
            NO_DEADLINE => return Ok(()),
            ..0 => return Err(Miss::Changed),
            ms => origin.ms.saturating_add(ms).to_string(),
        };
        self.shadow.set_slack(origin.slack_ms);
        let result = self.apply(&[b"PEXPIREAT", self.key, at_ms.as_bytes()]);
        self.shadow.set_slack(0);
        result
    }

    pub fn set_field_deadlines(&mut self, fields: &[&[u8]], reply: Reply) -> Result<(), Miss> {
        self.shadow.set_slack(0);
        for (field, deadline) in fields.iter().zip(reply.items().ok_or(Miss::Changed)?) {
            match deadline.int().ok_or_else(Miss::malformed)? {
                NO_DEADLINE => {}
                // It has expired since. Reading again would never end for a hash full of such.
                ..0 => self.apply(&[b"HDEL", self.key, field])?,
                at_ms => {
                    let at_ms = at_ms.to_string();
                    self.apply(&[
                        b"HPEXPIREAT",
                        self.key,
                        at_ms.as_bytes(),
                        b"FIELDS",
                        b"1",
                        field,
                    ])?;
                }
            }
        }
        Ok(())
    }
}

fn id(reply: Reply) -> Option<Id> {
    Id::parse(reply.bytes()?)
}

fn count(reply: Reply) -> Option<u64> {
    reply.int()?.try_into().ok()
}

/// The stream that `XINFO STREAM FULL` shows.
fn stream(info: Reply) -> Option<Stream> {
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
    for entry in part("entries")?.items()? {
        let mut entry = entry.items()?;
        stream
            .push(id(entry.next()?)?, &entry.next()?.strings()?)
            .then_some(())?;
    }
    for info in part("groups")?.items()? {
        stream.insert_group(info.field("name")?.bytes()?, group(info)?);
    }
    Some(stream)
}

fn group(info: Reply) -> Option<Group> {
    let entries_read = info.field("entries-read").and_then(count);
    let mut group = Group::new(id(info.field("last-delivered-id")?)?, entries_read);
    for consumer in info.field("consumers")?.items()? {
        group.add_consumer(consumer.field("name")?.bytes()?);
    }
    for pending in info.field("pending")?.items()? {
        let mut parts = pending.items()?;
        let (id, consumer) = (id(parts.next()?)?, parts.next()?.bytes()?);
        group.assign(id, consumer, parts.next()?.int()?, count(parts.next()?)?);
    }
    Some(group)
}
