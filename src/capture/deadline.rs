//! Times to live, and the options that `SET` and its relatives share.

use super::Doubt;
use super::work::Work;
use crate::resp::{Cmd, is, parse_int};

/// A time as a request gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Time {
    In { ms: i64 },
    At { ms: i64 },
}

impl Time {
    /// The time that follows the option `word`.
    fn of_option(word: &[u8], text: &[u8]) -> Option<Time> {
        let options = [
            ("EX", Cmd::Expire),
            ("PX", Cmd::PExpire),
            ("EXAT", Cmd::ExpireAt),
            ("PXAT", Cmd::PExpireAt),
        ];
        let (_, like) = options.into_iter().find(|(name, _)| is(word, name))?;
        Time::of_command(like, text)
    }

    /// The time that is this command's argument.
    pub fn of_command(cmd: Cmd, text: &[u8]) -> Option<Time> {
        let number = parse_int(text)?;
        let seconds_as_ms = number.saturating_mul(1000);
        Some(match cmd {
            Cmd::Expire | Cmd::HExpire | Cmd::SetEx => Time::In { ms: seconds_as_ms },
            Cmd::PExpire | Cmd::HPExpire | Cmd::PSetEx => Time::In { ms: number },
            Cmd::ExpireAt | Cmd::HExpireAt => Time::At { ms: seconds_as_ms },
            _ => Time::At { ms: number },
        })
    }
}

/// What a write does to a deadline.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Lifetime {
    #[default]
    Unsaid,
    Keep,
    Persist,
    Until(Time),
}

#[derive(Debug, Default)]
pub(super) struct Options<'a> {
    pub lifetime: Lifetime,
    /// `XX` or `NX`.
    pub key_must_exist: Option<bool>,
    /// `FXX` or `FNX`.
    pub fields_must_exist: Option<bool>,
    pub if_equal: Option<&'a [u8]>,
    pub get: bool,
    /// What follows `FIELDS` and its count.
    pub fields: &'a [&'a [u8]],
}

impl<'a> Options<'a> {
    /// The backend has accepted the options, so which command takes which need not be checked.
    pub fn parse(mut words: &'a [&'a [u8]]) -> Option<Self> {
        let mut options = Options::default();
        while let Some(word) = words.split_off_first() {
            if is(word, "NX") || is(word, "XX") {
                options.key_must_exist = Some(is(word, "XX"));
            } else if is(word, "FNX") || is(word, "FXX") {
                options.fields_must_exist = Some(is(word, "FXX"));
            } else if is(word, "GET") {
                options.get = true;
            } else if is(word, "KEEPTTL") {
                options.lifetime = Lifetime::Keep;
            } else if is(word, "PERSIST") {
                options.lifetime = Lifetime::Persist;
            } else if is(word, "IFEQ") {
                options.if_equal = Some(words.split_off_first()?);
            } else if is(word, "FIELDS") {
                let count = usize::try_from(parse_int(words.split_off_first()?)?).ok()?;
                options.fields = words;
                return [count, count.saturating_mul(2)]
                    .contains(&words.len())
                    .then_some(options);
            } else {
                options.lifetime =
                    Lifetime::Until(Time::of_option(word, words.split_off_first()?)?);
            }
        }
        Some(options)
    }
}

impl Work<'_> {
    /// Whether the time was certainly past, so that the backend deleted what it was given to.
    pub fn is_past(&self, time: Time) -> bool {
        match time {
            Time::In { ms } => ms <= 0,
            Time::At { ms } => ms < self.context.earliest_ms,
        }
    }

    pub fn absolute_ms(&mut self, time: Time) -> i64 {
        match time {
            Time::At { ms } => ms,
            Time::In { ms } => {
                self.out.relative = true;
                self.context.now_ms.saturating_add(ms)
            }
        }
    }

    /// The deadline that `time` sets on or in `key`; `None` if it was certainly past.
    pub fn deadline_ms(&mut self, key: &[u8], time: Time) -> Option<i64> {
        if self.is_past(time) {
            return None;
        }
        if matches!(time, Time::At { ms } if ms <= self.context.latest_ms) {
            self.out.doubt(self.db, key, Doubt::Expiry);
        }
        Some(self.absolute_ms(time))
    }

    pub fn push_deadline(&mut self, key: &[u8], at_ms: i64) {
        let mut text = itoa::Buffer::new();
        self.out
            .push(&[b"PEXPIREAT", key, text.format(at_ms).as_bytes()], Some(1));
    }

    /// Gives a deadline to a key that the backend had.
    pub fn expire(&mut self, key: &[u8], time: Time) {
        match self.deadline_ms(key, time) {
            Some(at_ms) => self.push_deadline(key, at_ms),
            None => self.delete(key),
        }
    }
}
