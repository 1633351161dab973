//! How each type is asked for, and how the replies become a value.

use bytes::Bytes;

use super::stream::Shown;
use super::trip::Miss;
use crate::resp::{Args, Reply};
use crate::shadow::stream::Stream;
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

/// The command that gives a string's length or a collection's number of items.
pub fn count_command(kind: Type) -> Option<&'static str> {
    Some(match kind {
        Type::String => "STRLEN",
        Type::List => "LLEN",
        Type::Set => "SCARD",
        Type::ZSet => "ZCARD",
        Type::Hash => "HLEN",
        Type::Stream => "XLEN",
        Type::Opaque => return None,
    })
}

/// Asks for the whole value.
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

/// A value as it came from the server.
pub(super) enum Raw {
    /// The reply to [`request`].
    Reply(Bytes),
    /// Replies of the same form, each with a part of the value.
    Pages(Vec<Bytes>),
    Stream(Box<Stream>),
}

impl Raw {
    pub fn strings(&self) -> Result<Args<'_>, Miss> {
        let frames = match self {
            Raw::Reply(frame) => std::slice::from_ref(frame),
            Raw::Pages(frames) => frames,
            Raw::Stream(_) => &[],
        };
        let mut strings = Args::new();
        for frame in frames {
            strings.extend(Miss::check(frame)?.strings().ok_or_else(Miss::malformed)?);
        }
        Ok(strings)
    }

    pub fn field_names(&self) -> Vec<&[u8]> {
        let strings = self.strings().unwrap_or_default();
        strings.into_iter().step_by(2).collect()
    }
}

/// What a replied deadline counts from, and how well that is known.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Origin {
    ms: i64,
    slack_ms: u16,
}

impl Origin {
    pub fn within((earliest_ms, latest_ms): (i64, i64)) -> Origin {
        let slack_ms = earliest_ms.abs_diff(latest_ms).div_ceil(2);
        Origin {
            ms: earliest_ms.midpoint(latest_ms),
            slack_ms: slack_ms.try_into().unwrap_or(u16::MAX),
        }
    }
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
        if self.shadow.get(self.db, self.key).is_some() {
            // DEL cannot fail.
            let _ = self.apply(&[b"DEL", self.key]);
        }
    }

    fn load_stream(&mut self, stream: &Stream) -> Result<(), Miss> {
        let mut result = Ok(());
        stream.commands(self.key, &mut |args| {
            if result.is_ok() {
                result = self.apply(args);
            }
        });
        result
    }

    /// Replaces the key's value.
    pub fn load(&mut self, kind: Type, raw: &Raw) -> Result<(), Miss> {
        self.delete();
        let name: &[u8] = match kind {
            Type::String => b"SET",
            Type::List => b"RPUSH",
            Type::Set => b"SADD",
            Type::ZSet => b"ZADD",
            Type::Hash => b"HSET",
            Type::Opaque => b"RESTORE",
            Type::Stream => {
                return match raw {
                    Raw::Stream(stream) => self.load_stream(stream),
                    Raw::Reply(frame) => {
                        let shown = Shown::parse(Miss::check(frame)?);
                        self.load_stream(&shown.ok_or_else(Miss::malformed)?.into_stream())
                    }
                    Raw::Pages(_) => Err(Miss::malformed()),
                };
            }
        };
        let mut items = raw.strings()?;
        match (kind, &mut items[..]) {
            (Type::Hash, []) => return Err(Miss::Absent),
            (_, []) => return Err(Miss::Changed),
            (Type::Opaque, [payload]) => {
                return self.apply(&[name, self.key, b"0", payload, b"REPLACE"]);
            }
            (Type::String, pieces @ [_, _, ..]) => {
                return self.apply(&[name, self.key, &pieces.concat()]);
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
