//! Reads an RDB base or preamble as commands.
//!
//! This is not `librdb`: that rejects Valkey's files, keeps module values to itself, cannot say
//! where a preamble ends, and its C code asserts on damaged input.

mod format;
mod input;
mod packed;
mod stream;
mod value;

use std::io::Read;

pub use format::Fault;
use format::Format;
use input::Input;

use crate::resp::parse_int;

const NEWEST_REDIS_VERSION: u16 = 12;
const VALKEY_VERSION: u16 = 80;

/// What reading found besides commands.
#[derive(Debug, Default)]
pub struct Summary {
    /// Where the RDB data ends, and in a file with a preamble the commands start.
    pub len: u64,
    pub created_ms: Option<i64>,
    /// Modules that stored data outside any key, which no command can carry.
    pub modules_with_own_data: Vec<String>,
}

/// Takes the offset reached, a database and a command. Returns whether to go on.
pub type Visit<'a> = &'a mut dyn FnMut(u64, u32, &[&[u8]]) -> bool;

/// Reads to the end of the RDB data. A fault comes with its offset.
pub fn read(source: impl Read, visit: Visit) -> Result<Summary, (u64, Fault)> {
    let mut input = Input::new(source);
    read_all(&mut input, visit).map_err(|fault| (input.offset, fault))
}

fn read_format(input: &mut Input<impl Read>) -> Result<Format, Fault> {
    let magic = input.array::<9>()?;
    let valkey = magic.starts_with(b"VALKEY");
    let digits = str::from_utf8(&magic[if valkey { 6 } else { 5 }..]);
    match (valkey, digits.ok().and_then(|digits| digits.parse().ok())) {
        (false, Some(version @ 1..=NEWEST_REDIS_VERSION))
        | (true, Some(version @ VALKEY_VERSION)) => Ok(Format { valkey, version }),
        _ => Err(Fault::UnknownVersion(magic.escape_ascii().to_string())),
    }
}

fn read_all(input: &mut Input<impl Read>, visit: Visit) -> Result<Summary, Fault> {
    let format = read_format(input)?;
    let mut summary = Summary::default();
    let (mut db, mut deadline_ms) = (0, None);
    loop {
        let offset = input.offset;
        let emit = move |visit: Visit, args: &[&[u8]]| {
            visit(offset, db, args).then_some(()).ok_or(Fault::Stopped)
        };
        match input.byte()? {
            0xff => break,
            0xfe => db = u32::try_from(input.length()?).map_err(|_| Fault::Invalid("database"))?,
            0xfd => deadline_ms = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000),
            0xfc => deadline_ms = Some(input.millis()?),
            0xfa => {
                if let (b"ctime", seconds) = (&input.string()?[..], input.string()?) {
                    summary.created_ms = parse_int(&seconds).and_then(|s| s.checked_mul(1000));
                }
            }
            // Table sizes and eviction hints.
            0xfb => drop((input.length()?, input.length()?)),
            0xf9 => drop(input.byte()?),
            0xf8 => drop(input.length()?),
            0xf4 => drop((input.length()?, input.length()?, input.length()?)),
            0xf7 => {
                let name = value::module_data(input)?;
                if summary.modules_with_own_data.last() != Some(&name) {
                    summary.modules_with_own_data.push(name);
                }
            }
            0xf5 => emit(visit, &[b"FUNCTION", b"LOAD", b"REPLACE", &input.string()?])?,
            code => {
                let key = value::read(input, format, code, &mut |args| emit(visit, args))?;
                if let Some(at_ms) = deadline_ms.take() {
                    emit(visit, &[b"PEXPIREAT", &key, at_ms.to_string().as_bytes()])?;
                }
            }
        }
    }
    if format.version >= 5 {
        let computed = input.checksum();
        // Zero stands for `rdbchecksum no`.
        if ![0, computed].contains(&u64::from_le_bytes(input.array()?)) {
            return Err(Fault::Checksum);
        }
    }
    summary.len = input.offset;
    Ok(summary)
}
