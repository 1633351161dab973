//! Splits a wrapped script's reply into the original's reply and the recorded calls.

use std::io::Write;

use memchr::memmem;
use smallvec::SmallVec;

use super::packed::{Item, Packed};
use super::{Server, is_before_7, number};
use crate::resp::{Reply, encode};

/// Stands in place of a log that outgrew its bound or missed a call. MessagePack never uses it.
const LOST: u8 = 0xc1;

/// The script that a reply belongs to.
#[derive(Debug, Clone, Copy)]
pub struct Identity<'a> {
    pub sha: &'a [u8; 40],
    pub wrapped_sha: &'a [u8; 40],
    pub server: Server,
    /// The client's protocol.
    pub resp3: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// Every write was visited, also if the script then failed or was killed.
    Complete,
    /// The server refused it (`NOSCRIPT`, `NOPERM`, `BUSY`, a compile error ...): nothing changed.
    NotRun,
    /// It may have written more than was visited.
    Incomplete,
}

/// Gets a call's arguments, its reply and its probe's reply.
type Visit<'v> = dyn FnMut(&[&[u8]], Reply, Option<Reply>) + 'v;

/// Appends to `client_reply` the bytes that the original would have given, and visits each
/// successful write and `SELECT` in order, with its arguments as the server saw them.
pub fn unwrap(
    reply: Reply,
    script: &Identity,
    client_reply: &mut Vec<u8>,
    visit: &mut Visit,
) -> Outcome {
    if reply.is_error() {
        return refusal(reply, script, client_reply);
    }
    let (log, value) = match reply.items() {
        Some(mut items) => (items.next(), items.next()),
        None => (Some(reply), None),
    };
    let log = log.and_then(Reply::bytes).unwrap_or(&[LOST]);
    let (mut packed, is_whole) = match log {
        [LOST, ending @ ..] => (Packed(ending), false),
        _ => (Packed(log), true),
    };
    let is_read = calls(&mut packed, script.server, visit).is_some();
    let is_answered = match value {
        Some(value) => {
            client_reply.extend_from_slice(value.frame());
            true
        }
        None => is_read && ending(packed, script, client_reply).is_some(),
    };
    if !is_answered {
        client_reply.extend_from_slice(
            b"-ERR aofmirror cannot read the reply of this script, which did run; \
              use --scripts readback with this backend\r\n",
        );
    }
    if is_whole && is_read && is_answered {
        Outcome::Complete
    } else {
        Outcome::Incomplete
    }
}

/// An error from the server itself, since the wrapper catches those of the body.
fn refusal(reply: Reply, script: &Identity, out: &mut Vec<u8>) -> Outcome {
    let (frame, start) = (reply.frame(), out.len());
    out.extend_from_slice(frame);
    for at in memmem::find_iter(frame, script.wrapped_sha) {
        out[start + at..][..script.sha.len()].copy_from_slice(script.sha);
    }
    let says = |text: &str| memmem::find(frame, text.as_bytes()).is_some();
    let has_started = (says("user_script") || says("Error running script"))
        && !reply.is_error_of("ERR Error compiling script");
    // A script that has written cannot be killed.
    if has_started && !says("Script killed by user") {
        Outcome::Incomplete
    } else {
        Outcome::NotRun
    }
}

/// Visits the calls, and leaves `packed` at the ending.
fn calls(packed: &mut Packed, server: Server, visit: &mut Visit) -> Option<()> {
    let mut scratch = Vec::new();
    let mut items = SmallVec::<[Item; 16]>::new();
    let mut ends = SmallVec::<[usize; 16]>::new();
    while let Some((len, rest)) = next_call(*packed) {
        *packed = rest;
        scratch.clear();
        items.clear();
        ends.clear();
        packed.reply(&mut scratch)?;
        let reply_end = scratch.len();
        for _ in 1..len {
            let item = packed.item()?;
            if let Item::Number(number) = item {
                number::write(number, server, &mut scratch);
            }
            items.push(item);
            ends.push(scratch.len());
        }
        let args_end = scratch.len();
        let has_probe = probe(packed, &mut scratch).is_some();

        let mut start = reply_end;
        let mut args = SmallVec::<[&[u8]; 16]>::new();
        for (item, &end) in items.iter().zip(&ends) {
            args.push(match item {
                Item::String(text) => text,
                Item::Number(_) => &scratch[start..end],
                _ => return None,
            });
            start = end;
        }
        let probe = has_probe.then(|| Reply::new(&scratch[args_end..]));
        visit(&args, Reply::new(&scratch[..reply_end]), probe);
    }
    Some(())
}

fn next_call(mut packed: Packed) -> Option<(usize, Packed)> {
    match packed.item()? {
        Item::Array(len @ 2..) => Some((len, packed)),
        _ => None,
    }
}

/// Takes the next call if it is a probe, and appends its reply. No other read is ever recorded.
fn probe(packed: &mut Packed, out: &mut Vec<u8>) -> Option<()> {
    let (3, mut rest) = next_call(*packed)? else {
        return None;
    };
    rest.reply(out)?;
    (rest.string()? == b"XLEN").then_some(())?;
    rest.item()?;
    *packed = rest;
    Some(())
}

/// Appends the reply for a simple value or a failure, which are packed behind the calls.
fn ending(mut packed: Packed, script: &Identity, out: &mut Vec<u8>) -> Option<()> {
    match packed.item()? {
        Item::Nil if script.resp3 => out.extend_from_slice(b"_\r\n"),
        Item::Nil => out.extend_from_slice(b"$-1\r\n"),
        Item::Number(number) => encode::header(out, b':', number as i64),
        Item::String(text) => encode::bulk(out, text),
        Item::Bool(true) => out.extend_from_slice(b"+OK\r\n"),
        Item::Bool(false) => {
            packed.item()?;
            let (kind, text, line) = (packed.string()?, packed.string()?, packed.string()?);
            failure(kind, text, line, script, out).ok()?;
        }
        Item::Array(_) | Item::Map(_) => return None,
    }
    Some(())
}

/// Words an uncaught error as this server does. `kind` is its Lua type; C code has no `line`.
fn failure(
    kind: &[u8],
    text: &[u8],
    line: &[u8],
    script: &Identity,
    out: &mut Vec<u8>,
) -> std::io::Result<()> {
    // The server handles the text as a C string.
    let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
    let sha = script.sha.escape_ascii();
    let place = match line {
        [] => "=[C]:-1".into(),
        _ => format!("@user_script:{}", line.escape_ascii()),
    };
    let start = out.len();
    if is_before_7(script.server) {
        write!(out, "-ERR Error running script (call to f_{sha}): ")?;
        if matches!(kind, b"string" | b"number") {
            write!(out, "{place}: ")?;
            out.extend_from_slice(text);
        } else {
            // The server's handler fails on anything else, and then reports its own failure.
            write!(
                out,
                "@err_handler_def:9: err_handler_def:9: \
                 attempt to concatenate local 'err' (a {} value)",
                kind.escape_ascii()
            )?;
        }
        while out.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
    } else {
        out.extend_from_slice(if kind == b"table" { b"-" } else { b"-ERR " });
        out.extend_from_slice(text);
        if script.server.valkey && script.server.version >= (9, 1) {
            write!(out, " script: on {place}.")?;
        } else {
            write!(out, " script: {sha}, on {place}.")?;
        }
    }
    for byte in &mut out[start..] {
        if matches!(byte, b'\r' | b'\n') {
            *byte = b' ';
        }
    }
    out.write_all(b"\r\n")
}
