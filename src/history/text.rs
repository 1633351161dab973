//! Users' bytes as text that is safe on a terminal.

use std::fmt::{self, Display, Write};
use std::io;

use crate::resp::Reply;

/// Whether a character shows as itself: no control, and none that hides or reorders others.
fn is_visible(character: char) -> bool {
    match character {
        '\0'..='\x7f' => character.is_ascii_graphic(),
        // Fillers and blanks, which count as printable and are drawn as nothing.
        '\u{115f}' | '\u{1160}' | '\u{2800}' | '\u{3164}' | '\u{ffa0}' | '\u{fffc}'
        | '\u{1d159}' => false,
        _ => character.escape_debug().len() == 1,
    }
}

/// A message as one line that shows all that it holds.
pub fn line(message: &str) -> String {
    let mut line = String::with_capacity(message.len());
    for character in message.chars() {
        match character == ' ' || is_visible(character) {
            true => line.push(character),
            false => line.extend(character.escape_default()),
        }
    }
    line
}

/// Writes invisible characters from DEL up as `\u` escapes. JSON itself demands the lower ones.
#[inline]
pub fn escape_for_json<W: io::Write + ?Sized>(out: &mut W, text: &str) -> io::Result<()> {
    // Without an early exit, this compiles to vector instructions.
    if text.bytes().fold(0, u8::max) < 0x7f {
        return out.write_all(text.as_bytes());
    }
    let mut written = 0;
    for (at, hidden) in text.match_indices(|c| c >= '\x7f' && !is_visible(c)) {
        out.write_all(&text.as_bytes()[written..at])?;
        for unit in hidden.encode_utf16() {
            write!(out, "\\u{unit:04x}")?;
        }
        written = at + hidden.len();
    }
    out.write_all(&text.as_bytes()[written..])
}

fn escape(f: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    let hex = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
        bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' | '\n' | '\r' | '\t' => write!(f, "{}", character.escape_default())?,
                _ if character == ' ' || is_visible(character) => f.write_char(character)?,
                _ => hex(f, character.encode_utf8(&mut [0; 4]).as_bytes())?,
            }
        }
        hex(f, chunk.invalid())?;
    }
    Ok(())
}

/// One argument as `redis-cli` takes it: bare if it can be, else quoted and escaped.
pub fn word(bytes: &[u8]) -> impl Display {
    fmt::from_fn(move |f| {
        let is_bare = |character| is_visible(character) && !"\"'\\;(".contains(character);
        match str::from_utf8(bytes) {
            Ok(text) if !text.is_empty() && text.chars().all(is_bare) => f.write_str(text),
            _ => {
                f.write_char('"')?;
                escape(f, bytes)?;
                f.write_char('"')
            }
        }
    })
}

/// The text of an error reply.
pub fn error(reply: Reply<'_>) -> impl Display {
    fmt::from_fn(move |f| escape(f, reply.error().unwrap_or_default()))
}

/// `1 key`, `2 keys`.
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_visible_characters_reach_the_terminal() {
        for (bytes, shown) in [
            (&b"user:{1}"[..], "user:{1}"),
            ("größe:日本".as_bytes(), "größe:日本"),
            (b"", r#""""#),
            (b"a b\r\n\"", r#""a b\r\n\"""#),
            (b"\x1b[2J\xff", r#""\x1b[2J\xff""#),
            ("\u{202e}\u{9b}".as_bytes(), r#""\xe2\x80\xae\xc2\x9b""#),
        ] {
            assert_eq!(word(bytes).to_string(), shown);
        }
    }
}
