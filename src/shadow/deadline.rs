//! Deadlines, and the options by which commands set them.

use super::ApplyError;
use super::args::{SYNTAX, int};
use crate::resp::is;

/// The backend's true deadline is within `at_ms ± slack_ms`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Deadline {
    pub at_ms: i64,
    pub slack_ms: u16,
}

impl Deadline {
    pub(super) const BYTES: usize = 10;

    pub fn earliest_ms(self) -> i64 {
        self.at_ms.saturating_sub(self.slack_ms.into())
    }

    pub fn latest_ms(self) -> i64 {
        self.at_ms.saturating_add(self.slack_ms.into())
    }

    pub(super) fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.at_ms.to_le_bytes());
        bytes[8..].copy_from_slice(&self.slack_ms.to_le_bytes());
        bytes
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (at_ms, rest) = bytes.split_first_chunk()?;
        Some(Self {
            at_ms: i64::from_le_bytes(*at_ms),
            slack_ms: u16::from_le_bytes(*rest.first_chunk()?),
        })
    }

    /// Whether both could stand for the same true deadline, or there is none on either side.
    pub(super) fn agree(one: Option<Self>, other: Option<Self>, tolerance_ms: i64) -> bool {
        let (Some(a), Some(b)) = (one, other) else {
            return one == other;
        };
        let slack_ms = u64::from(a.slack_ms) + u64::from(b.slack_ms);
        a.at_ms.abs_diff(b.at_ms) <= slack_ms.saturating_add_signed(tolerance_ms)
    }

    /// The same time with the least slack that `truth` supports: more than before, if it refutes that.
    pub(super) fn narrowed(self, truth: Self) -> Self {
        let distance = u16::try_from(self.at_ms.abs_diff(truth.at_ms)).unwrap_or(u16::MAX);
        let mut slack_ms = distance.saturating_add(truth.slack_ms);
        if Self::agree(Some(self), Some(truth), 0) {
            slack_ms = slack_ms.min(self.slack_ms);
        }
        Self { slack_ms, ..self }
    }

    /// Reads a Unix time in units of `unit_ms`.
    pub(super) fn parse(time: &[u8], unit_ms: i64, slack_ms: u16) -> Result<Self, ApplyError> {
        let at_ms = int(time)?.checked_mul(unit_ms).ok_or(BAD_TIME)?;
        Ok(Self { at_ms, slack_ms })
    }
}

pub const BAD_TIME: ApplyError = ApplyError::Invalid("invalid expire time");

/// What a write does to the deadline of a key or field.
#[derive(Clone, Copy, PartialEq)]
pub enum Expiry {
    Clear,
    Keep,
    At(Deadline),
}

impl Expiry {
    /// Reads the option `word`, and its time if it has one, from `rest`.
    pub fn parse(
        word: &[u8],
        rest: &mut std::slice::Iter<&[u8]>,
        slack_ms: u16,
    ) -> Result<Self, ApplyError> {
        let unit_ms = match word {
            _ if is(word, "PXAT") => 1,
            _ if is(word, "EXAT") => 1000,
            _ if is(word, "KEEPTTL") => return Ok(Self::Keep),
            _ if is(word, "PERSIST") => return Ok(Self::Clear),
            _ if is(word, "EX") || is(word, "PX") => return Err(ApplyError::Unsupported),
            _ => return Err(SYNTAX),
        };
        match Deadline::parse(rest.next().ok_or(SYNTAX)?, unit_ms, slack_ms)? {
            deadline if deadline.at_ms > 0 => Ok(Self::At(deadline)),
            _ => Err(BAD_TIME),
        }
    }

    /// Reads all the options of `GETEX` or `HGETEX`.
    pub fn parse_for_read(options: &[&[u8]], slack_ms: u16) -> Result<Self, ApplyError> {
        let mut options = options.iter();
        let Some(word) = options.next() else {
            return Ok(Self::Keep);
        };
        match Self::parse(word, &mut options, slack_ms)? {
            expiry if expiry != Self::Keep && options.len() == 0 => Ok(expiry),
            _ => Err(SYNTAX),
        }
    }

    pub fn after(self, old: Option<Deadline>) -> Option<Deadline> {
        match self {
            Self::Clear => None,
            Self::Keep => old,
            Self::At(deadline) => Some(deadline),
        }
    }
}

/// The `NX`, `XX`, `GT` and `LT` flags of the expiry commands and of `ZADD`.
#[derive(Clone, Copy, Default)]
pub struct Condition {
    pub nx: bool,
    pub xx: bool,
    pub gt: bool,
    pub lt: bool,
}

impl Condition {
    /// Takes `word` in, if it is one of the flags.
    pub fn read(&mut self, word: &[u8]) -> bool {
        let flag = match word {
            _ if is(word, "NX") => &mut self.nx,
            _ if is(word, "XX") => &mut self.xx,
            _ if is(word, "GT") => &mut self.gt,
            _ if is(word, "LT") => &mut self.lt,
            _ => return false,
        };
        *flag = true;
        true
    }

    pub fn checked(self) -> Result<Self, ApplyError> {
        if self.nx && (self.xx || self.gt || self.lt) || self.gt && self.lt {
            return Err(ApplyError::Invalid("options are not compatible"));
        }
        Ok(self)
    }

    pub fn parse(words: &[&[u8]]) -> Result<Self, ApplyError> {
        let mut condition = Self::default();
        if !words.iter().all(|word| condition.read(word)) {
            return Err(SYNTAX);
        }
        condition.checked()
    }

    /// Whether `new` may replace `old`. No deadline counts as later than any.
    pub fn allows(self, old: Option<Deadline>, new: Deadline) -> bool {
        let Some(old) = old else {
            return !(self.xx || self.gt);
        };
        !(self.nx || self.gt && new.at_ms <= old.at_ms || self.lt && new.at_ms >= old.at_ms)
    }
}
