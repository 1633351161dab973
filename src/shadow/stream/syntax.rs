//! The options of stream commands. Each parser gives `None` for a word that it does not know.

use super::Id;
use crate::resp::{is, parse_int};

/// What deleting an entry does about the groups that still refer to it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Refs {
    /// `KEEPREF`: it stays pending.
    #[default]
    Keep,
    /// `DELREF`: it is acknowledged everywhere.
    Delete,
    /// `ACKED`: it is not deleted.
    Respect,
}

impl Refs {
    fn parse(word: &[u8]) -> Option<Refs> {
        let words = [
            ("KEEPREF", Refs::Keep),
            ("DELREF", Refs::Delete),
            ("ACKED", Refs::Respect),
        ];
        words
            .into_iter()
            .find_map(|(name, refs)| is(word, name).then_some(refs))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    MaxLen(usize),
    MinId(Id),
}

impl Limit {
    /// Whether the oldest entry goes, given its ID and the length that its removal leaves.
    pub fn removes(self, id: Id, len_without: usize) -> bool {
        match self {
            Limit::MaxLen(max) => len_without >= max,
            Limit::MinId(min) => id < min,
        }
    }
}

/// The options of `XADD` and `XTRIM`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Trim<'a> {
    pub limit: Option<Limit>,
    pub is_rough: bool,
    /// `None` when the request does not say, which is the only form that older servers take.
    pub refs: Option<Refs>,
    pub no_create: bool,
    /// The arguments after the options.
    pub rest: &'a [&'a [u8]],
}

impl<'a> Trim<'a> {
    pub fn parse(args: &'a [&'a [u8]]) -> Option<Self> {
        let mut trim = Trim {
            rest: args.get(2..)?,
            ..Trim::default()
        };
        while let [word, after @ ..] = trim.rest {
            trim.rest = match word.first() {
                Some(b'*' | b'0'..=b'9') => break,
                _ if is(word, "MAXLEN") || is(word, "MINID") => trim.parse_limit(word, after)?,
                _ if is(word, "LIMIT") => after.get(1..)?,
                _ if is(word, "NOMKSTREAM") => {
                    trim.no_create = true;
                    after
                }
                _ => {
                    let Some(refs) = Refs::parse(word) else { break };
                    trim.refs = Some(refs);
                    after
                }
            };
        }
        Some(trim)
    }

    fn parse_limit(&mut self, word: &[u8], mut rest: &'a [&'a [u8]]) -> Option<&'a [&'a [u8]]> {
        if let [sign @ (b"~" | b"="), after @ ..] = rest {
            (self.is_rough, rest) = (*sign == b"~", after);
        }
        let (value, rest) = rest.split_first()?;
        self.limit = Some(if is(word, "MAXLEN") {
            Limit::MaxLen(parse_int(value)?.try_into().ok()?)
        } else {
            Limit::MinId(Id::parse(value)?)
        });
        Some(rest)
    }

    /// Whether the outcome depends on how the server happens to have split the stream into nodes.
    pub fn depends_on_layout(&self) -> bool {
        self.limit.is_some() && (self.is_rough || self.refs == Some(Refs::Respect))
    }
}

/// The options of `XDELEX` and `XACKDEL`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Removal<'a> {
    pub refs: Refs,
    pub ids: &'a [&'a [u8]],
}

impl<'a> Removal<'a> {
    pub fn parse(mut options: &'a [&'a [u8]]) -> Option<Self> {
        let mut removal = Removal::default();
        while let Some(word) = options.split_off_first() {
            if is(word, "IDS") {
                let count = usize::try_from(parse_int(options.split_off_first()?)?).ok()?;
                removal.ids = options.split_off(..count)?;
            } else {
                removal.refs = Refs::parse(word)?;
            }
        }
        Some(removal)
    }
}

/// The arguments of `XCLAIM` after the least idle time.
#[derive(Debug, Clone, Default)]
pub struct Claim {
    pub ids: Vec<Id>,
    pub idle_ms: Option<i64>,
    pub time_ms: Option<i64>,
    pub deliveries: Option<u64>,
    pub force: bool,
    pub just_id: bool,
    pub last_id: Id,
}

impl Claim {
    pub fn parse(args: &[&[u8]]) -> Option<Self> {
        let ids: Vec<Id> = args
            .get(5..)?
            .iter()
            .map_while(|id| Id::parse(id))
            .collect();
        let mut options = args[5 + ids.len()..].iter();
        let mut claim = Claim {
            ids,
            ..Claim::default()
        };
        while let Some(word) = options.next() {
            if is(word, "FORCE") {
                claim.force = true;
            } else if is(word, "JUSTID") {
                claim.just_id = true;
            } else if is(word, "LASTID") {
                claim.last_id = Id::parse(options.next()?)?;
            } else if is(word, "RETRYCOUNT") {
                claim.deliveries = parse_int(options.next()?)?.try_into().ok();
            } else if is(word, "IDLE") {
                (claim.idle_ms, claim.time_ms) = (Some(parse_int(options.next()?)?), None);
            } else if is(word, "TIME") {
                (claim.idle_ms, claim.time_ms) = (None, Some(parse_int(options.next()?)?));
            } else {
                return None;
            }
        }
        Some(claim)
    }
}
