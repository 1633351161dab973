//! Stream IDs.

use std::ops::Deref;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub ms: u64,
    pub seq: u64,
}

/// An ID as `ms-seq`, without an allocation.
pub struct IdText {
    bytes: [u8; 41],
    len: u8,
}

impl Id {
    pub const ZERO: Id = Id { ms: 0, seq: 0 };
    pub const MAX: Id = Id {
        ms: u64::MAX,
        seq: u64::MAX,
    };

    /// Parses `ms-seq`, or `ms` alone.
    pub fn parse(text: &[u8]) -> Option<Id> {
        // Redis falls back on strtoull, which also takes leading spaces, zeros and a plus sign.
        let number = |digits: &str| digits.trim_ascii_start().parse().ok();
        let text = str::from_utf8(text).ok()?;
        let (ms, seq) = text.split_once('-').unwrap_or((text, "0"));
        Some(Id {
            ms: number(ms)?,
            seq: number(seq)?,
        })
    }

    /// Parses an ID, `-` or `+`.
    pub fn parse_bound(text: &[u8]) -> Option<Id> {
        match text {
            b"-" => Some(Id::ZERO),
            b"+" => Some(Id::MAX),
            _ => Id::parse(text),
        }
    }

    pub fn next(self) -> Option<Id> {
        match self.seq.checked_add(1) {
            Some(seq) => Some(Id { seq, ..self }),
            None => self.ms.checked_add(1).map(|ms| Id { ms, seq: 0 }),
        }
    }

    pub fn text(self) -> IdText {
        let (mut ms, mut seq) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (mut bytes, mut len) = ([0; 41], 0);
        for part in [ms.format(self.ms), "-", seq.format(self.seq)] {
            bytes[len..len + part.len()].copy_from_slice(part.as_bytes());
            len += part.len();
        }
        let len = len as u8;
        IdText { bytes, len }
    }
}

impl Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}
