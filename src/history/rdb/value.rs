//! One key's value as the commands that build it.

use std::io::Read;

use super::format::{Emit, Fault, Format};
use super::input::{CRC, Input};
use super::packed::{self, Items};
use super::stream;
use crate::resp::{Args, parse_int};

const ITEMS_PER_COMMAND: usize = 64;

/// Gathers a collection's items into commands of bounded size.
struct Collection<'a> {
    command: &'static [u8],
    key: &'a [u8],
    args: Items,
    field_deadlines: Vec<(Vec<u8>, i64)>,
    emit: Emit<'a>,
}

impl Collection<'_> {
    fn add<const N: usize>(&mut self, item: [Vec<u8>; N]) -> Result<(), Fault> {
        self.args.extend(item);
        if self.args.len() >= ITEMS_PER_COMMAND * N {
            self.flush()?;
        }
        Ok(())
    }

    fn add_field(&mut self, field: Vec<u8>, value: Vec<u8>, at_ms: i64) -> Result<(), Fault> {
        if at_ms > 0 {
            self.field_deadlines.push((field.clone(), at_ms));
        }
        self.add([field, value])
    }

    fn flush(&mut self) -> Result<(), Fault> {
        if !self.args.is_empty() {
            let items = self.args.iter().map(Vec::as_slice);
            let args: Args = [self.command, self.key].into_iter().chain(items).collect();
            (self.emit)(&args)?;
        }
        self.args.clear();
        for (field, at_ms) in self.field_deadlines.drain(..) {
            let at = at_ms.to_string();
            (self.emit)(&[
                b"HPEXPIREAT",
                self.key,
                at.as_bytes(),
                b"FIELDS",
                b"1",
                &field,
            ])?;
        }
        Ok(())
    }
}

/// Reads one packed container, and groups its items by `N`.
fn unpack<const N: usize>(
    input: &mut Input<impl Read>,
    decode: fn(&[u8]) -> Option<Items>,
) -> Result<impl Iterator<Item = [Vec<u8>; N]>, Fault> {
    let items = decode(&input.string()?).filter(|items| items.len() % N == 0);
    let mut items = items
        .ok_or(Fault::Invalid("packed collection"))?
        .into_iter();
    let groups = 0..items.len() / N;
    Ok(groups.map(move |_| std::array::from_fn(|_| items.next().unwrap_or_default())))
}

/// Reads a key and its value of type `code`, and returns the key.
pub(super) fn read(
    input: &mut Input<impl Read>,
    format: Format,
    code: u8,
    emit: Emit,
) -> Result<Vec<u8>, Fault> {
    // Redis and Valkey give different meanings to the codes from 22 on.
    let command: &[u8] = match (code, format.valkey) {
        (0, _) => b"SET",
        (1 | 10 | 14 | 18, _) => b"RPUSH",
        (2 | 11 | 20, _) => b"SADD",
        (3 | 5 | 12 | 17, _) => b"ZADD",
        (4 | 13 | 16, _) | (22, true) | (24 | 25, false) => b"HSET",
        (7, _) => b"RESTORE",
        (15 | 19 | 21, _) => b"XADD",
        _ => return Err(Fault::UnknownType(code)),
    };
    let key = input.string()?;
    match code {
        0 => emit(&[command, &key, &input.string()?])?,
        7 => emit(&[
            command,
            &key,
            b"0",
            &dump_payload(input, format)?,
            b"REPLACE",
        ])?,
        15 | 19 | 21 => stream::read(input, code, &key, emit)?,
        _ => {
            let mut collection = Collection {
                command,
                key: &key,
                args: Vec::new(),
                field_deadlines: Vec::new(),
                emit,
            };
            read_items(input, code, &mut collection)?;
            collection.flush()?;
        }
    }
    Ok(key)
}

fn read_items(input: &mut Input<impl Read>, code: u8, to: &mut Collection) -> Result<(), Fault> {
    let decode = match code {
        11 => packed::intset,
        10..=14 => packed::ziplist,
        _ => packed::listpack,
    };
    match code {
        10 | 11 | 20 => unpack::<1>(input, decode)?.try_for_each(|item| to.add(item)),
        13 | 16 => unpack::<2>(input, decode)?.try_for_each(|pair| to.add(pair)),
        12 | 17 => unpack(input, decode)?.try_for_each(|[member, score]| to.add([score, member])),
        25 => {
            input.millis()?;
            unpack(input, decode)?.try_for_each(|[field, value, at]| {
                let at_ms = parse_int(&at).ok_or(Fault::Invalid("field deadline"))?;
                to.add_field(field, value, at_ms)
            })
        }
        24 => {
            // Deadlines count from the earliest one, starting at 1; 0 is none.
            let earliest_ms = input.millis()?;
            (0..input.length()?).try_for_each(|_| {
                let after_ms = input.length()?.checked_sub(1);
                let at_ms = after_ms.map_or(0, |ms| earliest_ms.saturating_add_unsigned(ms));
                to.add_field(input.string()?, input.string()?, at_ms)
            })
        }
        _ => (0..input.length()?).try_for_each(|_| match code {
            3 | 5 => {
                let member = input.string()?;
                to.add([score(input, code)?, member])
            }
            4 => to.add([input.string()?, input.string()?]),
            22 => to.add_field(input.string()?, input.string()?, input.millis()?),
            // A list's node is a container, or one large item.
            18 if input.length()? == 1 => to.add([input.string()?]),
            14 | 18 => unpack::<1>(input, decode)?.try_for_each(|item| to.add(item)),
            _ => to.add([input.string()?]),
        }),
    }
}

fn score(input: &mut Input<impl Read>, code: u8) -> Result<Vec<u8>, Fault> {
    if code == 5 {
        return Ok(format!("{:?}", f64::from_le_bytes(input.array()?)).into_bytes());
    }
    match input.byte()? {
        253 => Err(Fault::Invalid("score")),
        254 => Ok(b"inf".to_vec()),
        255 => Ok(b"-inf".to_vec()),
        len => input.bytes(len.into()),
    }
}

/// A module's value as `DUMP` gives it: type, value, version and checksum.
fn dump_payload(input: &mut Input<impl Read>, format: Format) -> Result<Vec<u8>, Fault> {
    input.tape = Some(vec![7]);
    module_data(input)?;
    let mut payload = input.tape.take().unwrap_or_default();
    payload.extend(format.version.to_le_bytes());
    payload.extend(CRC.checksum(&payload).to_le_bytes());
    Ok(payload)
}

/// Steps over a module's tagged fields, and returns the module type's name.
pub(super) fn module_data(input: &mut Input<impl Read>) -> Result<String, Fault> {
    const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let id = input.length()?;
    loop {
        match input.length()? {
            0 => break,
            1 | 2 => drop(input.length()?),
            3 => drop(input.bytes(4)?),
            4 => drop(input.bytes(8)?),
            5 => drop(input.string()?),
            _ => return Err(Fault::Invalid("module value")),
        }
    }
    let letter = |at: u32| char::from(LETTERS[(id >> (58 - 6 * at)) as usize & 63]);
    Ok((0..9).map(letter).collect())
}
