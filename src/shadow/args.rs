//! Reads the arguments of a command.

use super::ApplyError;
use crate::resp::{is, parse_int};

pub type Args<'a> = &'a [&'a [u8]];

pub const SYNTAX: ApplyError = ApplyError::Invalid("syntax error");
pub const ARITY: ApplyError = ApplyError::Invalid("wrong number of arguments");

/// Redis counts its databases in an `int`.
const MAX_DB: u32 = i32::MAX as u32;

pub fn int(arg: &[u8]) -> Result<i64, ApplyError> {
    parse_int(arg).ok_or(ApplyError::Invalid(
        "value is not an integer or out of range",
    ))
}

pub fn count(arg: &[u8]) -> Result<usize, ApplyError> {
    usize::try_from(int(arg)?).map_err(|_| ApplyError::Invalid("value must not be negative"))
}

pub fn db_number(number: i64) -> Result<u32, ApplyError> {
    let number = u32::try_from(number).ok().filter(|&number| number < MAX_DB);
    number.ok_or(ApplyError::Invalid("database number is out of range"))
}

/// The value that goes with the keyword `arg`.
pub fn keyword<T: Copy>(arg: &[u8], choices: &[(&str, T)]) -> Result<T, ApplyError> {
    let found = choices.iter().find(|(word, _)| is(arg, word));
    found.map(|&(_, value)| value).ok_or(SYNTAX)
}

/// One or more pairs.
pub fn pairs<'a>(args: Args<'a>) -> Result<&'a [[&'a [u8]; 2]], ApplyError> {
    match args.as_chunks() {
        (pairs @ [_, ..], []) => Ok(pairs),
        _ => Err(ARITY),
    }
}

/// Splits `N item... rest...` into one or more items, each of `width` arguments, and the rest.
pub fn counted(args: Args<'_>, width: usize) -> Result<(Args<'_>, Args<'_>), ApplyError> {
    let (number, rest) = args.split_first().ok_or(ARITY)?;
    let len = count(number)?.saturating_mul(width);
    rest.split_at_checked(len).filter(|_| len > 0).ok_or(SYNTAX)
}

/// The keys, end and count of `LMPOP` or `ZMPOP`.
pub fn multi_pop<'a, T: Copy>(
    args: Args<'a>,
    ends: &[(&str, T)],
) -> Result<(Args<'a>, T, usize), ApplyError> {
    let (keys, end, limit) = match counted(args, 1)? {
        (keys, [end]) => (keys, end, 1),
        (keys, [end, word, limit]) if is(word, "COUNT") => (keys, end, count(limit)?),
        _ => return Err(SYNTAX),
    };
    if limit == 0 {
        return Err(ApplyError::Invalid("count must be above 0"));
    }
    Ok((keys, keyword(end, ends)?, limit))
}

/// The positions from `start` to `stop` inclusive, where negative ones count from the end.
pub fn span(start: i64, stop: i64, len: usize) -> std::ops::Range<usize> {
    let len = len as i64;
    let from_front = |index: i64| if index < 0 { index + len } else { index };
    let start = from_front(start).clamp(0, len);
    let end = from_front(stop).saturating_add(1).clamp(start, len);
    start as usize..end as usize
}

/// Adds to a number that is stored as text. A missing one is 0.
pub fn add(stored: Option<&[u8]>, step: i64) -> Result<i64, ApplyError> {
    let sum = stored.map_or(Ok(0), int)?.checked_add(step);
    sum.ok_or(ApplyError::Invalid("increment or decrement would overflow"))
}
