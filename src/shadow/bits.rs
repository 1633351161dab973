//! Commands on the bits of a string.

use super::args::{Args, SYNTAX, count, int, keyword};
use super::db::Db;
use super::string::{MAX_BYTES, pad};
use super::{Applied, ApplyError, Entry};
use crate::resp::is;

#[derive(Clone, Copy, PartialEq)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// An integer of `width` bits, most significant first, `offset` bits into a string.
#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: usize,
    signed: bool,
}

struct Write {
    field: Field,
    number: i64,
    adds: bool,
    overflow: Overflow,
}

fn bit_offset(number: &[u8], scale: usize) -> Result<usize, ApplyError> {
    let offset = count(number)?.checked_mul(scale);
    let offset = offset.filter(|offset| offset / 8 < MAX_BYTES);
    offset.ok_or(ApplyError::Invalid("bit offset is out of range"))
}

impl Field {
    fn parse(kind: &[u8], offset: &[u8]) -> Result<Self, ApplyError> {
        let (signed, width) = match kind {
            [b'i' | b'I', width @ ..] => (true, count(width)?),
            [b'u' | b'U', width @ ..] => (false, count(width)?),
            _ => (false, 0),
        };
        if !(1..=63 + usize::from(signed)).contains(&width) {
            return Err(ApplyError::Invalid("invalid bitfield type"));
        }
        let offset = match offset {
            [b'#', index @ ..] => bit_offset(index, width)?,
            _ => bit_offset(offset, 1)?,
        };
        Ok(Self {
            offset,
            width,
            signed,
        })
    }

    fn end_byte(self) -> usize {
        (self.offset + self.width).div_ceil(8)
    }

    fn limits(self) -> (i128, i128) {
        let values = 1i128 << self.width;
        let min = if self.signed { -values / 2 } else { 0 };
        (min, min + values - 1)
    }

    fn get(self, bytes: &[u8]) -> i128 {
        let bit = |at: usize| i128::from(bytes[at / 8] >> (7 - at % 8) & 1);
        let raw = (self.offset..self.offset + self.width).fold(0, |raw, at| raw << 1 | bit(at));
        if raw > self.limits().1 {
            raw - (1 << self.width)
        } else {
            raw
        }
    }

    /// Stores the low bits of `value`.
    fn put(self, bytes: &mut [u8], value: i128) {
        for (shift, at) in (self.offset..self.offset + self.width).rev().enumerate() {
            let bit = (value >> shift) as u8 & 1;
            bytes[at / 8] = bytes[at / 8] & !(0x80 >> (at % 8)) | bit << (7 - at % 8);
        }
    }
}

impl Write {
    fn run(&self, bytes: &mut [u8]) {
        let (min, max) = self.field.limits();
        let number = i128::from(self.number);
        let value = match (self.adds, self.field.signed) {
            (true, _) => self.field.get(bytes) + number,
            (false, true) => number,
            // Redis reads a negative number for an unsigned field as a very large one.
            (false, false) => i128::from(self.number as u64),
        };
        // Redis's 64-bit distance to the maximum wraps for the lowest numbers, so they saturate upward.
        let wraps_in_redis = !self.adds && self.field.width < 64 && max - value > i64::MAX.into();
        let value = match self.overflow {
            Overflow::Fail if !(min..=max).contains(&value) => return,
            Overflow::Saturate if wraps_in_redis => max,
            Overflow::Saturate => value.clamp(min, max),
            Overflow::Wrap | Overflow::Fail => value,
        };
        self.field.put(bytes, value);
    }
}

pub fn setbit(db: &mut Db, key: &[u8], offset: &[u8], bit: &[u8]) -> Applied {
    let field = Field {
        offset: bit_offset(offset, 1)?,
        width: 1,
        signed: false,
    };
    let bit = keyword(bit, &[("0", 0), ("1", 1)])?;
    db.edit(key, |bytes: &mut Vec<u8>| {
        pad(bytes, field.end_byte());
        let old = field.get(bytes);
        field.put(bytes, bit);
        old as i64
    })
}

pub fn bitfield(db: &mut Db, key: &[u8], mut args: Args) -> Applied {
    use Overflow::{Fail, Saturate, Wrap};
    let (mut writes, mut overflow) = (Vec::new(), Wrap);
    while !args.is_empty() {
        args = match args {
            [word, mode, rest @ ..] if is(word, "OVERFLOW") => {
                overflow = keyword(mode, &[("WRAP", Wrap), ("SAT", Saturate), ("FAIL", Fail)])?;
                rest
            }
            [word, kind, offset, rest @ ..] if is(word, "GET") => {
                Field::parse(kind, offset)?;
                rest
            }
            [word, kind, offset, number, rest @ ..] => {
                writes.push(Write {
                    adds: keyword(word, &[("SET", false), ("INCRBY", true)])?,
                    field: Field::parse(kind, offset)?,
                    number: int(number)?,
                    overflow,
                });
                rest
            }
            _ => return Err(SYNTAX),
        };
    }
    let Some(len) = writes.iter().map(|write| write.field.end_byte()).max() else {
        return db.read(key, Entry::string).map(|_| 0);
    };
    db.edit(key, |bytes: &mut Vec<u8>| {
        // The string grows even for a write that then fails.
        pad(bytes, len);
        writes.iter().for_each(|write| write.run(bytes));
        0
    })
}

pub fn bitop(db: &mut Db, operation: &[u8], target: &[u8], keys: Args) -> Applied {
    let read = |key: &&[u8]| Ok(db.read(key, Entry::string)?.unwrap_or_default());
    let sources = keys.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let any = |sources| fold(vec![0; len], sources, |a, b| a | b);
    let result = match (&operation.to_ascii_uppercase()[..], &sources[..]) {
        (b"AND", all) => fold(vec![!0; len], all, |a, b| a & b),
        (b"OR", all) => any(all),
        (b"XOR", all) => fold(vec![0; len], all, |a, b| a ^ b),
        (b"NOT", [only]) => only.iter().map(|byte| !byte).collect(),
        (b"DIFF", [x, ys @ ..]) if !ys.is_empty() => fold(any(ys), &[x], |y, x| x & !y),
        (b"DIFF1", [x, ys @ ..]) if !ys.is_empty() => fold(any(ys), &[x], |y, x| y & !x),
        (b"ANDOR", [x, ys @ ..]) if !ys.is_empty() => fold(any(ys), &[x], |y, x| x & y),
        (b"ONE", all) => in_exactly_one(all, len),
        _ => return Err(SYNTAX),
    };
    if len == 0 {
        db.delete(target);
    } else {
        db.store(target, result);
    }
    Ok(len as i64)
}

/// Combines each source into `result`. A short source goes on as zeros.
fn fold(mut result: Vec<u8>, sources: &[&[u8]], combine: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    for source in sources {
        let (covered, beyond) = result.split_at_mut(source.len());
        for (byte, &other) in covered.iter_mut().zip(*source) {
            *byte = combine(*byte, other);
        }
        beyond.iter_mut().for_each(|byte| *byte = combine(*byte, 0));
    }
    result
}

fn in_exactly_one(sources: &[&[u8]], len: usize) -> Vec<u8> {
    let (mut seen, mut repeated) = (vec![0; len], vec![0; len]);
    for source in sources {
        for ((seen, repeated), byte) in seen.iter_mut().zip(&mut repeated).zip(*source) {
            *repeated |= *seen & byte;
            *seen |= byte;
        }
    }
    fold(seen, &[&repeated], |seen, repeated| seen & !repeated)
}
