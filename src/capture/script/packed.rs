//! Reads the MessagePack that a wrapped script makes with `cmsgpack.pack`.

use std::io::Write;

use rmp::{Marker, decode};

use crate::resp::encode;

/// `cmsgpack` stops at 16 levels.
const MAX_DEPTH: usize = 20;

/// A value, or the head of one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Item<'a> {
    Nil,
    Bool(bool),
    Number(f64),
    String(&'a [u8]),
    Array(usize),
    Map(usize),
}

/// What is left to read.
#[derive(Clone, Copy)]
pub struct Packed<'a>(pub &'a [u8]);

impl<'a> Packed<'a> {
    pub fn item(&mut self) -> Option<Item<'a>> {
        let input = &mut self.0;
        let item = match Marker::from_u8(*input.first()?) {
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                let len = decode::read_str_len(input).ok()? as usize;
                Item::String(input.split_off(..len)?)
            }
            Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => {
                Item::Array(decode::read_array_len(input).ok()? as usize)
            }
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => {
                Item::Map(decode::read_map_len(input).ok()? as usize)
            }
            Marker::Null => decode::read_nil(input).ok().map(|()| Item::Nil)?,
            Marker::True | Marker::False => Item::Bool(decode::read_bool(input).ok()?),
            Marker::F32 => Item::Number(decode::read_f32(input).ok()?.into()),
            Marker::F64 => Item::Number(decode::read_f64(input).ok()?),
            // It was a double in Lua, so nothing is rounded.
            _ => Item::Number(decode::read_int::<i64, _>(input).ok()? as f64),
        };
        Some(item)
    }

    pub fn string(&mut self) -> Option<&'a [u8]> {
        match self.item()? {
            Item::String(text) => Some(text),
            _ => None,
        }
    }

    /// Reads what Lua made of a command's reply, and appends it as RESP.
    pub fn reply(&mut self, out: &mut Vec<u8>) -> Option<()> {
        // The wrapper stores the commonest table as `true`.
        if self.0.first() == Some(&Marker::True.to_u8()) {
            out.extend_from_slice(b"+OK\r\n");
            return self.item().map(drop);
        }
        self.value(out, MAX_DEPTH)
    }

    fn value(&mut self, out: &mut Vec<u8>, depth: usize) -> Option<()> {
        let depth = depth.checked_sub(1)?;
        match self.item()? {
            Item::Nil | Item::Bool(false) => out.extend_from_slice(b"$-1\r\n"),
            Item::Bool(true) => out.extend_from_slice(b"#t\r\n"),
            Item::Number(number) => encode::header(out, b':', number as i64),
            Item::String(text) => encode::bulk(out, text),
            Item::Array(len) => {
                encode::header(out, b'*', len);
                (0..len).try_for_each(|_| self.value(out, depth))?;
            }
            Item::Map(len) => match { *self }.item()? {
                Item::Number(_) => self.array_with_nulls(len, out, depth)?,
                _ => (0..len).try_for_each(|_| self.tagged(out, depth))?,
            },
        }
        Some(())
    }

    /// One field of a table such as `{ok = 'OK'}`.
    fn tagged(&mut self, out: &mut Vec<u8>, depth: usize) -> Option<()> {
        let mut line = |tag: u8, text: &[u8]| {
            out.push(tag);
            out.extend_from_slice(text);
            out.extend_from_slice(b"\r\n");
        };
        match self.string()? {
            b"ok" => line(b'+', self.string()?),
            b"err" => line(b'-', self.string()?),
            b"ignore_error_stats_update" => drop(self.item()?),
            b"double" => match self.item()? {
                Item::Number(number) => write!(out, ",{number}\r\n").ok()?,
                _ => return None,
            },
            tag @ (b"map" | b"set") => {
                // An empty table is packed as an array.
                let (Item::Map(len) | Item::Array(len @ 0)) = self.item()? else {
                    return None;
                };
                encode::header(out, if tag == b"map" { b'%' } else { b'~' }, len);
                for _ in 0..len {
                    self.value(out, depth)?;
                    if tag == b"map" {
                        self.value(out, depth)?;
                    } else {
                        self.item()?;
                    }
                }
            }
            _ => return None,
        }
        Some(())
    }

    /// RESP3's nulls leave holes in a Lua array, which is then packed as a map from positions.
    fn array_with_nulls(&mut self, len: usize, out: &mut Vec<u8>, depth: usize) -> Option<()> {
        const MAX_POSITION: f64 = (1 << 24) as f64;
        let mut items = Vec::new();
        for _ in 0..len {
            let Item::Number(position @ 1.0..=MAX_POSITION) = self.item()? else {
                return None;
            };
            let mut frame = Vec::new();
            self.value(&mut frame, depth)?;
            items.push((position as usize, frame));
        }
        items.sort_unstable();
        encode::header(out, b'*', items.last()?.0);
        let mut next = 1;
        for (position, frame) in items {
            (next..position).for_each(|_| out.extend_from_slice(b"$-1\r\n"));
            out.extend_from_slice(&frame);
            next = position + 1;
        }
        Some(())
    }
}
