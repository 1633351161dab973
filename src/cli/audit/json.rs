//! The audit as JSON lines. Programs rely on these names: add fields, never change one.

use std::fmt::Display;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Serialize, Serializer};
use serde_json::ser::Formatter;

use crate::aof::Effect;
use crate::history::audit::{Entry, Role, arguments};
use crate::history::{text, time};

/// A string if it is UTF-8, and `{"base64": …}` if not.
pub struct Bytes<'a>(pub &'a [u8]);

impl Serialize for Bytes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(self.0) {
            Ok(text) => serializer.serialize_str(text),
            Err(_) => serializer.collect_map([("base64", BASE64_STANDARD.encode(self.0))]),
        }
    }
}

pub struct Text<T>(pub T);

impl<T: Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

struct List<I>(I);

impl<I: Iterator<Item: Serialize> + Clone> Serialize for List<I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.clone())
    }
}

/// A command as an array, with `null` for what is redacted.
struct Command<'a> {
    effect: Effect<'a>,
    redact: bool,
}

impl Serialize for Command<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let shown = |(arg, role)| (!self.redact || role != Role::Value).then_some(Bytes(arg));
        serializer.collect_seq(arguments(self.effect).map(shown))
    }
}

#[derive(Serialize)]
struct Client<'a> {
    addr: &'a str,
    name: Bytes<'a>,
    user: Bytes<'a>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    user_uncertain: bool,
}

#[derive(Serialize)]
struct Line<'a, Time, Position, Keys, Effects> {
    time: Option<Time>,
    time_ms: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dir: Option<Bytes<'a>>,
    position: Position,
    index: usize,
    r#type: &'a str,
    db: Option<u32>,
    client: Option<Client<'a>>,
    command: Option<Bytes<'a>>,
    keys: Keys,
    effects: Effects,
    transaction: bool,
    script: Option<Bytes<'a>>,
    reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    open: Option<bool>,
}

pub fn write(out: &mut Vec<u8>, entry: &Entry, dir: Option<&Path>, redact: bool) {
    let keys = entry.keys();
    let line = Line {
        time: entry.time_ms.map(|ms| Text(time::utc(ms))),
        time_ms: entry.time_ms,
        dir: dir.map(|dir| Bytes(dir.as_os_str().as_bytes())),
        position: Text(entry.position),
        index: entry.index,
        r#type: entry.kind.as_str(),
        db: entry.db(),
        client: entry.client.map(|client| Client {
            addr: &client.addr,
            name: Bytes(&client.name),
            user: Bytes(&client.user),
            user_uncertain: client.is_user_uncertain,
        }),
        command: (!entry.command.is_empty()).then_some(Bytes(entry.command)),
        keys: List(keys.iter().map(|key| Bytes(key))),
        effects: List(
            entry
                .effects
                .iter()
                .map(|&effect| Command { effect, redact }),
        ),
        transaction: entry.in_transaction,
        script: entry.script.map(|sha| Bytes(sha)),
        reason: entry.reason,
        open: entry.opens,
    };
    write_line(out, &line);
}

/// Compact JSON that is safe on a terminal.
struct Visible;

impl Formatter for Visible {
    #[inline]
    fn write_string_fragment<W: io::Write + ?Sized>(
        &mut self,
        out: &mut W,
        fragment: &str,
    ) -> io::Result<()> {
        text::escape_for_json(out, fragment)
    }
}

pub fn write_line(out: &mut Vec<u8>, value: &impl Serialize) {
    // Neither these types nor writing to memory can fail.
    let _ = value.serialize(&mut serde_json::Serializer::with_formatter(
        &mut *out, Visible,
    ));
    out.push(b'\n');
}
