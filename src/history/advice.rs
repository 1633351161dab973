//! What to do about a damaged log.

use std::fs::File;
use std::io::Read;

use crate::aof::{self, Error};

/// Names what a text editor, a text-mode copy or a compressor has done to the file. Redis refuses it too, and
/// cutting would be the wrong cure.
pub fn for_edited_file(error: &Error) -> Option<String> {
    let (Error::Damage {
        path, offset: 0, ..
    }
    | Error::Manifest { path, .. }) = error
    else {
        return None;
    };
    if let Some(packing) = aof::packing(path) {
        return Some(format!("it is {packing}; unpack it first"));
    }
    let mut start = Vec::new();
    File::open(path)
        .ok()?
        .take(32)
        .read_to_end(&mut start)
        .ok()?;
    let first_line_end = start.iter().skip(1).find(|byte| !byte.is_ascii_digit());
    let advice = match start[..] {
        [0xef, 0xbb, 0xbf, ..] => {
            Some("an editor has added a byte-order mark; save it without one")
        }
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Some("it was saved as UTF-16 or UTF-32; go back to the original")
        }
        [b'*', ..] if first_line_end == Some(&b'\n') && !start.contains(&b'\r') => {
            Some("its CR LF line ends were changed to LF; copy the original again, as binary")
        }
        _ => None,
    };
    advice.map(Into::into)
}

/// The error, and the next step if there is one.
pub fn with_next_step(error: &Error) -> String {
    match (for_edited_file(error), error) {
        (Some(advice), _) => format!("{error}; {advice}"),
        (None, Error::Damage { .. }) => format!("{error}; `aofmirror check` tells what is sound"),
        (None, _) => error.to_string(),
    }
}
