//! Splits a wrapped script's reply into the original's reply and the recorded calls.

use std::io::Write;
use std::ops::Range;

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
    let ending = calls(&mut packed, script.server, visit);
    let is_answered = match value {
        Some(value) => {
            client_reply.extend_from_slice(value.frame());
            true
        }
        None => ending
            .and_then(|ending| answer(ending, script, client_reply))
            .is_some(),
    };
    if !is_answered {
        client_reply.extend_from_slice(
            b"-ERR aofmirror cannot read the reply of this script, which did run; \
              use --scripts readback with this backend\r\n",
        );
    }
    if is_whole && ending.is_some() && is_answered {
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

/// Visits the calls and gives what follows them. The log is arrays that each hold whole calls.
fn calls<'a>(packed: &mut Packed<'a>, server: Server, visit: &mut Visit) -> Option<Packed<'a>> {
    // A call waits here until it is known whether a probe follows.
    let mut call = Recorded::default();
    while !packed.0.is_empty() {
        let Item::Array(mut left) = packed.item()? else {
            return None;
        };
        while left > 1 {
            left = left.checked_sub(call.read_next(packed, server, visit)?)?;
        }
        if left == 1 {
            break;
        }
    }
    call.visit(None, visit);
    Some(*packed)
}

enum Argument<'a> {
    Text(&'a [u8]),
    /// A number, spelled out in [`Recorded::scratch`].
    Spelled(Range<usize>),
}

#[derive(Default)]
struct Recorded<'a> {
    /// Starts with the reply.
    scratch: Vec<u8>,
    reply_len: usize,
    args: SmallVec<[Argument<'a>; 16]>,
}

impl<'a> Recorded<'a> {
    /// Visits this call and becomes the next. Gives the number of values that it took.
    fn read_next(
        &mut self,
        packed: &mut Packed<'a>,
        server: Server,
        visit: &mut Visit,
    ) -> Option<usize> {
        let start = self.scratch.len();
        packed.reply(&mut self.scratch)?;
        let head = packed.item()?;
        // No other read is ever recorded.
        let is_probe = head == Item::String(b"0XLEN");
        self.visit(is_probe.then(|| Reply::new(&self.scratch[start..])), visit);
        self.args.clear();
        self.scratch.drain(..start);
        self.reply_len = self.scratch.len();

        let (count, taken) = match head {
            _ if is_probe => (0, 2),
            Item::Array(count) => (count, 2),
            Item::String([count @ b'0'..=u8::MAX, name @ ..]) => {
                self.args.push(Argument::Text(name));
                let count = usize::from(count - b'0');
                (count, 2 + count)
            }
            _ => return None,
        };
        for _ in 0..count {
            self.args.push(match packed.item()? {
                Item::String(text) => Argument::Text(text),
                Item::Number(number) => {
                    let start = self.scratch.len();
                    number::write(number, server, &mut self.scratch);
                    Argument::Spelled(start..self.scratch.len())
                }
                _ => return None,
            });
        }
        Some(taken)
    }

    fn visit(&self, probe: Option<Reply>, visit: &mut Visit) {
        let bytes = |arg: &Argument<'a>| match arg {
            Argument::Text(text) => *text,
            Argument::Spelled(place) => &self.scratch[place.clone()],
        };
        let args: SmallVec<[&[u8]; 16]> = self.args.iter().map(bytes).collect();
        if !args.is_empty() {
            visit(&args, Reply::new(&self.scratch[..self.reply_len]), probe);
        }
    }
}

/// Appends the reply for the simple value or the failure that ends the log.
fn answer(mut ending: Packed, script: &Identity, out: &mut Vec<u8>) -> Option<()> {
    match ending.item()? {
        Item::Bool(false) if script.resp3 => out.extend_from_slice(b"_\r\n"),
        Item::Bool(false) => out.extend_from_slice(b"$-1\r\n"),
        Item::Bool(true) => out.extend_from_slice(b"+OK\r\n"),
        Item::Number(number) => encode::header(out, b':', number as i64),
        Item::String(text) => encode::bulk(out, text),
        Item::Array(3) => {
            let (kind, text, line) = (ending.string()?, ending.string()?, ending.string()?);
            failure(kind, text, line, script, out).ok()?;
        }
        _ => return None,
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
