//! The Redis protocol: finding frames, looking into them, writing them, and facts about commands.
//!
//! Frames are forwarded as their original bytes, so nothing here builds a tree or recurses.

pub mod encode;
mod glob;
mod keys;
mod reply;
mod request;
mod scan;
mod table;

pub use glob::glob_match;
pub use keys::Key;
pub use reply::{Items, Reply};
pub use request::{Args, Limits, Request, RequestScanner, split, split_words};
pub use scan::ReplyScanner;
pub use table::{Cmd, Kind};

/// Bytes that are not RESP. The texts are those that Redis gives for the same fault.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("Protocol error: {0}")]
pub struct ProtocolError(pub std::borrow::Cow<'static, str>);

impl ProtocolError {
    const fn new(cause: &'static str) -> Self {
        Self(std::borrow::Cow::Borrowed(cause))
    }
}

/// Parses an integer as strictly as Redis does: no `+`, no spaces, no leading zeros.
pub fn parse_int(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', rest @ ..] => (true, rest),
        _ => (false, text),
    };
    if !matches!(digits, [b'1'..=b'9', ..]) || digits.len() > 19 {
        return None;
    }
    let mut value = 0u64;
    for &digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        value = value * 10 + u64::from(digit - b'0');
    }
    if negative {
        0i64.checked_sub_unsigned(value)
    } else {
        i64::try_from(value).ok()
    }
}

/// Parses a database number.
pub fn parse_db(text: &[u8]) -> Option<u32> {
    u32::try_from(parse_int(text)?).ok()
}

/// Whether `arg` is the keyword `word`, in any letter case. Servers compare keywords as C strings,
/// so nothing behind a NUL counts.
#[inline]
pub fn is(arg: &[u8], word: &str) -> bool {
    arg.split_at_checked(word.len())
        .is_some_and(|(head, rest)| {
            matches!(rest, [] | [0, ..]) && head.eq_ignore_ascii_case(word.as_bytes())
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_are_as_strict_as_in_redis() {
        assert_eq!(parse_int(b"0"), Some(0));
        assert_eq!(parse_int(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!(parse_int(b"9223372036854775807"), Some(i64::MAX));
        for bad in ["", "-", "-0", "01", "+1", " 1", "1x", "9223372036854775808"] {
            assert_eq!(parse_int(bad.as_bytes()), None, "{bad:?}");
        }
    }
}
