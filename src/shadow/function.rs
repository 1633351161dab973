//! Function libraries, kept as their source.

use std::collections::BTreeMap;

use super::args::Args;
use super::keys::flush_mode;
use super::{Applied, ApplyError};
use crate::resp::is;

#[derive(Default)]
pub struct Libraries(BTreeMap<Vec<u8>, Vec<u8>>);

impl Libraries {
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(name, code)| (&name[..], &code[..]))
    }

    pub fn memory_bytes(&self) -> usize {
        self.iter()
            .map(|(name, code)| name.len() + code.len())
            .sum()
    }

    /// Runs a subcommand of `FUNCTION`.
    pub fn apply(&mut self, args: Args) -> Applied {
        match args {
            [verb, options @ .., code] if is(verb, "LOAD") => {
                let name = library_name(code);
                let name = name.ok_or(ApplyError::Invalid("the library has no name"))?;
                if !options.iter().all(|option| is(option, "REPLACE")) {
                    return Err(super::args::SYNTAX);
                }
                if options.is_empty() && self.0.contains_key(&name) {
                    return Err(ApplyError::Invalid("the library already exists"));
                }
                self.0.insert(name, code.to_vec());
            }
            [verb, name] if is(verb, "DELETE") => {
                self.0
                    .remove(*name)
                    .ok_or(ApplyError::Invalid("no such library"))?;
            }
            [verb, options @ ..] if is(verb, "FLUSH") => {
                flush_mode(options)?;
                self.0.clear();
            }
            _ => return Err(ApplyError::Unsupported),
        }
        Ok(0)
    }
}

/// The name in a first line such as `#!lua name=jobs`. Redis allows quotes around or inside a word.
fn library_name(code: &[u8]) -> Option<Vec<u8>> {
    let line = code
        .strip_prefix(b"#!")?
        .split(|&byte| byte == b'\n')
        .next()?;
    line.split(u8::is_ascii_whitespace)
        .skip(1)
        .find_map(|word| {
            let mut word = word.to_vec();
            word.retain(|byte| !b"\"'".contains(byte));
            let (label, name) = word.split_at_checked(5)?;
            let is_valid =
                !name.is_empty() && name.iter().all(|&b| b.is_ascii_alphanumeric() || b == b'_');
            (is(label, "name=") && is_valid).then(|| name.to_vec())
        })
}
