//! Reads the text files that a user supplies, however Windows or an editor has saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// A system's whole bundle of authorities is a small part of this.
const MAX_BYTES: u64 = 16 << 20;
const BYTE_ORDER_MARK: char = '\u{feff}';
/// What `copy` and old editors on Windows end a file with.
const END_OF_FILE: char = '\x1a';

/// The password in a file, less the line ends and blank lines around it.
pub fn password(path: &Path) -> io::Result<Vec<u8>> {
    read(path).map(|bytes| password_in(&bytes))
}

/// A PEM file as a strict parser wants it. `None` if it is not text.
pub fn pem(path: &Path) -> io::Result<Option<String>> {
    let bytes = read(path)?;
    // What surrounds the blocks may be in any code page.
    let text = decode(&bytes).unwrap_or_else(|| String::from_utf8_lossy(&bytes).into_owned());
    if text.contains(|c: char| c.is_control() && !c.is_whitespace()) && !text.contains("-----") {
        return Ok(None);
    }
    // Files that were joined have marks in their midst, and may lack a line end between them.
    let text = text.replace("----------", "-----\n-----");
    let is_padding = |c: char| c.is_whitespace() || [BYTE_ORDER_MARK, END_OF_FILE].contains(&c);
    let lines = text.split(['\r', '\n', BYTE_ORDER_MARK]);
    let lines = lines.flat_map(|line| [line.trim_matches(is_padding), "\n"]);
    Ok(Some(lines.collect()))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = File::open(path)?;
    if file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(bytes)
}

fn password_in(bytes: &[u8]) -> Vec<u8> {
    if let Some(text) = decode(bytes) {
        let ends = ['\r', '\n', END_OF_FILE];
        let mut text = text.trim_matches(ends);
        while let Some((_, rest)) = text
            .split_once(ends)
            .filter(|(line, _)| line.trim().is_empty())
        {
            text = rest;
        }
        while let Some((rest, _)) = text
            .rsplit_once(ends)
            .filter(|(_, line)| line.trim().is_empty())
        {
            text = rest;
        }
        return text.into();
    }
    // Any other byte of a binary password counts.
    let line = bytes.strip_suffix(b"\n").unwrap_or(bytes);
    line.strip_suffix(b"\r").unwrap_or(line).into()
}

/// Text in UTF-8, UTF-16 or UTF-32, less its byte-order mark. `None` for any other bytes.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else {
            return None;
        };
        let units = pairs.iter().copied().map(unit);
        char::decode_utf16(units).map(Result::ok).collect()
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let (quads, []) = bytes.as_chunks() else {
            return None;
        };
        let units = quads.iter().copied().map(unit);
        units.map(char::from_u32).collect()
    };
    // Nearly any bytes are valid UTF-16, so without a mark it must be mostly ASCII.
    let is_likely = |text: &String| {
        let ascii = text.chars().filter(char::is_ascii).count();
        text.starts_with(BYTE_ORDER_MARK) || 2 * ascii > text.chars().count()
    };
    let is_text = |text: &String| {
        let is_binary = |c: char| c.is_control() && !c.is_whitespace() && c != END_OF_FILE;
        !text.contains(is_binary)
    };
    let wide = [
        utf32(u32::from_le_bytes),
        utf32(u32::from_be_bytes),
        utf16(u16::from_le_bytes),
        utf16(u16::from_be_bytes),
    ];
    let wide = wide.into_iter().flatten().filter(is_likely);
    let utf8 = String::from_utf8(bytes.into());
    let text = utf8.into_iter().chain(wide).find(is_text)?;
    Some(text.trim_start_matches(BYTE_ORDER_MARK).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_the_same_in_every_encoding_and_with_every_line_end() {
        for mark in ["", "\u{feff}"] {
            for end in ["", "\n", "\r\n", "\r", "\r\n \t\r\n\r\n", "\r\n\x1a"] {
                let text = format!("{mark} pä€s w🔑rd {end}");
                let (units, points) = (text.encode_utf16(), text.chars().map(u32::from));
                let forms: [Vec<u8>; 5] = [
                    text.bytes().collect(),
                    units.clone().flat_map(u16::to_le_bytes).collect(),
                    units.flat_map(u16::to_be_bytes).collect(),
                    points.clone().flat_map(u32::to_le_bytes).collect(),
                    points.flat_map(u32::to_be_bytes).collect(),
                ];
                for bytes in forms {
                    assert_eq!(password_in(&bytes), " pä€s w🔑rd ".as_bytes(), "{bytes:?}");
                }
            }
        }
    }

    #[test]
    fn a_binary_password_loses_one_line_end_and_nothing_else() {
        for password in [
            &b"\n\x80\x00\x13\xf7\n"[..],
            b"\xff\xfe\x01\x02",
            b"p\xe4ss",
        ] {
            assert_eq!(password_in(&[password, b"\n"].concat()), password);
        }
    }
}
