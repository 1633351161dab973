//! Finds the end of one command or annotation, strictly.

use std::ops::Range;

use crate::aof::format::{Flaw, MAX_LINE_BYTES};

/// The annotation at `at` without `#` and line end, and where the next line starts.
#[inline]
pub fn annotation(bytes: &[u8], at: usize) -> Result<(&[u8], usize), Flaw> {
    let rest = &bytes[at..bytes.len().min(at + MAX_LINE_BYTES)];
    // Most are a few bytes long, too short for a vector search to pay.
    match rest.iter().position(|&byte| byte == b'\n') {
        Some(end) => {
            let text = &rest[1..end];
            Ok((text.strip_suffix(b"\r").unwrap_or(text), at + end + 1))
        }
        None if rest.len() < MAX_LINE_BYTES => Err(Flaw::Short(bytes.len() + 1)),
        None => Err(Flaw::Bad("an annotation is too long")),
    }
}

/// Where the name of the command at `at` lies, and where the command ends.
#[inline]
pub fn command(bytes: &[u8], mut at: usize) -> Result<(Range<usize>, usize), Flaw> {
    let count = length(bytes, &mut at, b'*')?;
    if count == 0 {
        return Err(Flaw::Bad("a command has no arguments"));
    }
    let name = argument(bytes, &mut at)?;
    for _ in 1..count {
        argument(bytes, &mut at)?;
    }
    Ok((name, at))
}

#[inline(always)]
fn argument(bytes: &[u8], at: &mut usize) -> Result<Range<usize>, Flaw> {
    let len = length(bytes, at, b'$')?;
    let data = *at..*at + len;
    *at = data.end;
    line_end(bytes, at, "an argument does not end where its length says")?;
    Ok(data)
}

#[inline(always)]
fn line_end(bytes: &[u8], at: &mut usize, flaw: &'static str) -> Result<(), Flaw> {
    match bytes.get(*at..) {
        Some([b'\r', b'\n', ..]) => *at += 2,
        None | Some([] | [b'\r']) => return Err(Flaw::Short(*at + 2)),
        Some(_) => return Err(Flaw::Bad(flaw)),
    }
    Ok(())
}

#[inline(always)]
fn length(bytes: &[u8], at: &mut usize, tag: u8) -> Result<usize, Flaw> {
    const MALFORMED: &str = "a length is malformed";
    match bytes.get(*at) {
        Some(&byte) if byte == tag => *at += 1,
        Some(_) if tag == b'*' => return Err(Flaw::Bad("a command should start here")),
        Some(_) => return Err(Flaw::Bad("a command lacks an argument")),
        None => return Err(Flaw::Short(*at + 1)),
    }
    let (start, mut value) = (*at, 0usize);
    while let Some(digit @ b'0'..=b'9') = bytes.get(*at) {
        if value > usize::MAX / 64 {
            return Err(Flaw::Bad(MALFORMED));
        }
        value = value * 10 + usize::from(digit - b'0');
        *at += 1;
    }
    if *at == start && start < bytes.len() {
        return Err(Flaw::Bad(MALFORMED));
    }
    line_end(bytes, at, MALFORMED)?;
    Ok(value)
}
