//! The framing that writer and reader share: signature, batches and file header.
//!
//! docs/log-format.md is the specification. Every later release must read what this one writes.

use std::ops::{Range, RangeInclusive};

use super::record::{Gap, Hole};
use crate::resp::{encode, parse_int};

pub const VERSION: u64 = 1;

/// How the first line of every file starts, in every version.
pub const MAGIC: &[u8] = b"#aofmirror:";

/// The longest annotation that Redis reads in one piece, line end included.
pub const MAX_LINE_BYTES: usize = 1023;

/// Bounds the client table, and so a reader's memory.
pub const MAX_CLIENT_SLOTS: usize = 1 << 17;

/// Bounds a client's name and user.
pub const MAX_CLIENT_TEXT_BYTES: usize = 4096;

/// The length of the line ahead of a batch of under 64 KiB.
const BATCH_LINE_BYTES: usize = 23;

/// A batch takes no further record once it is this large, which bounds a reader's memory.
pub const BATCH_BYTES: usize = 60 * 1024;

/// The first line of a file. Its checksum tells a newer version from a flipped bit.
pub fn signature(version: u64) -> Vec<u8> {
    let mut line = MAGIC.to_vec();
    push_number(&mut line, version);
    let checksum = crc32fast::hash(&line);
    line.extend_from_slice(format!(" {checksum:08x}\r\n").as_bytes());
    line
}

pub fn push_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Appends text such as ` seq=` and a number.
pub fn push_field(out: &mut Vec<u8>, label: &[u8], number: impl itoa::Integer) {
    out.extend_from_slice(label);
    push_number(out, number);
}

pub fn push_select(out: &mut Vec<u8>, db: u32) {
    let mut digits = itoa::Buffer::new();
    encode::command(out, &[b"SELECT", digits.format(db).as_bytes()]);
}

pub fn parse_u64(text: &[u8]) -> Option<u64> {
    u64::try_from(parse_int(text)?).ok()
}

/// The value of `name=value` among an annotation's space-separated fields.
pub fn field<'a>(fields: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let value = |field: &'a [u8]| field.strip_prefix(name.as_bytes())?.strip_prefix(b"=");
    fields.split(|&byte| byte == b' ').find_map(value)
}

/// Why bytes could not be parsed.
#[derive(Debug, PartialEq, Eq)]
pub enum Flaw {
    /// They are a sound start, and the whole takes at least this many bytes.
    Short(usize),
    Bad(&'static str),
}

/// Starting from the batch's offset exposes a batch that is missing, repeated or out of place.
fn checksum(file_offset: u64, payload: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(file_offset as u32);
    hasher.update(payload);
    hasher.finalize()
}

/// Guards the length, which could otherwise make a damaged batch look like an unfinished one.
fn length_check(len: u64) -> u64 {
    !(len ^ len >> 16 ^ len >> 32 ^ len >> 48) & 0xffff
}

fn write_hex(digits: &mut [u8], mut value: u64) {
    for digit in digits.iter_mut().rev() {
        *digit = b"0123456789abcdef"[(value & 15) as usize];
        value >>= 4;
    }
}

/// Leaves room for a batch's line, and returns where it starts.
pub fn open_batch(out: &mut Vec<u8>) -> usize {
    out.extend_from_slice(b"#B:0000 0000 00000000\r\n");
    out.len() - BATCH_LINE_BYTES
}

/// Fills in the line of the batch that runs from `start` to the end of `out`.
pub fn close_batch(out: &mut Vec<u8>, start: usize, file_offset: u64) {
    let payload = &out[start + BATCH_LINE_BYTES..];
    let (len, checksum) = (payload.len() as u64, checksum(file_offset, payload));
    let digits = (len.max(0xffff).ilog2() / 4 + 1) as usize;
    if digits > 4 {
        out.splice(start + 3..start + 3, std::iter::repeat_n(b'0', digits - 4));
    }
    let (length, rest) = out[start + 3..].split_at_mut(digits);
    write_hex(length, len);
    write_hex(&mut rest[1..5], length_check(len));
    write_hex(&mut rest[6..14], checksum.into());
}

/// Reads `lead` and then lower-case hex digits at `at`, as many as `width` allows.
fn hex_after(
    bytes: &[u8],
    at: &mut usize,
    lead: &[u8],
    width: RangeInclusive<usize>,
) -> Result<u64, Flaw> {
    const MALFORMED: Flaw = Flaw::Bad("a batch should start here");
    let byte_at = |at: usize| bytes.get(at).copied().ok_or(Flaw::Short(at + 1));
    for &expected in lead {
        if byte_at(*at)? != expected {
            return Err(MALFORMED);
        }
        *at += 1;
    }
    let mut value = 0;
    for digits in 0..*width.end() {
        let digit = match byte_at(*at)? {
            byte @ b'0'..=b'9' => byte - b'0',
            byte @ b'a'..=b'f' => byte - b'a' + 10,
            _ if width.contains(&digits) => break,
            _ => return Err(MALFORMED),
        };
        value = value << 4 | u64::from(digit);
        *at += 1;
    }
    Ok(value)
}

/// Verifies the batch at the start of `bytes`, and returns where its payload lies.
pub fn parse_batch(bytes: &[u8], file_offset: u64) -> Result<Range<usize>, Flaw> {
    let mut at = 0;
    let len = hex_after(bytes, &mut at, b"#B:", 4..=16)?;
    let check = hex_after(bytes, &mut at, b" ", 4..=4)?;
    let expected = hex_after(bytes, &mut at, b" ", 8..=8)?;
    hex_after(bytes, &mut at, b"\r\n", 0..=0)?;
    if check != length_check(len) {
        return Err(Flaw::Bad("the length of the batch fails its check"));
    }
    let end = at.saturating_add(usize::try_from(len).unwrap_or(usize::MAX));
    let payload = bytes.get(at..end).ok_or(Flaw::Short(end))?;
    if u64::from(checksum(file_offset, payload)) != expected {
        return Err(Flaw::Bad("the batch fails its checksum"));
    }
    Ok(at..end)
}

/// Which part of a generation a file is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Base,
    Incr,
}

impl Part {
    pub fn as_str(self) -> &'static str {
        match self {
            Part::Base => "base",
            Part::Incr => "incr",
        }
    }
}

/// What a file says about itself in its first batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub part: Part,
    /// Base `N` is the dataset at position `N:0`, the start of incremental file `N`.
    pub seq: u64,
    /// When the stream was cut: the time that a base stands for, or an incremental file starts.
    pub time_ms: i64,
    /// The size of the incremental file before this one, if this one goes on from it.
    pub follows: Option<u64>,
    /// The hole that ends where this file starts.
    pub hole: Option<Hole>,
}

impl Header {
    pub(super) fn new(part: Part, seq: u64, time_ms: i64) -> Header {
        Header {
            part,
            seq,
            time_ms,
            follows: None,
            hole: None,
        }
    }

    /// The signature and the first batch of a file.
    pub(super) fn start_file(&self) -> Vec<u8> {
        let mut out = signature(VERSION);
        let at = open_batch(&mut out);
        self.encode(&mut out);
        close_batch(&mut out, at, at as u64);
        out
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"#FILE:part=");
        out.extend_from_slice(self.part.as_str().as_bytes());
        push_field(out, b" seq=", self.seq);
        push_field(out, b" time=", self.time_ms);
        if let Some(size) = self.follows {
            push_field(out, b" follows=", size);
        }
        if let Some(hole) = self.hole {
            out.extend_from_slice(b" gap=");
            out.extend_from_slice(hole.gap.as_str().as_bytes());
            push_field(out, b" since=", hole.since_ms);
        }
        out.extend_from_slice(b"\r\n");
    }

    pub(super) fn parse(fields: &[u8]) -> Option<Header> {
        let hole = field(fields, "gap").zip(field(fields, "since").and_then(parse_int));
        Some(Header {
            part: match field(fields, "part")? {
                b"base" => Part::Base,
                b"incr" => Part::Incr,
                _ => return None,
            },
            seq: parse_u64(field(fields, "seq")?)?,
            time_ms: parse_int(field(fields, "time")?)?,
            follows: field(fields, "follows").and_then(parse_u64),
            hole: hole.map(|(gap, since_ms)| Hole {
                gap: Gap::from_word(gap).unwrap_or(Gap::LogError),
                since_ms,
            }),
        })
    }
}
