//! The commands that take a range of a sorted set.

use std::ops::Range;

use super::args::{self, Args, SYNTAX, int};
use super::db::Db;
use super::zset::{ZSet, ZSetRef};
use super::{Applied, ApplyError, Entry, score};
use crate::resp::is;

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

/// The ranks between `min` and `max`.
fn select(zset: ZSetRef, by: By, min: &[u8], max: &[u8]) -> Result<Range<usize>, ApplyError> {
    let cut = match by {
        By::Rank => return Ok(args::span(int(min)?, int(max)?, zset.scores.len())),
        By::Score => score_cut,
        By::Lex => lex_cut,
    };
    let start = cut(zset, min, false)?;
    Ok(start..cut(zset, max, true)?.max(start))
}

/// The rank at which a lower or upper bound cuts the set.
fn score_cut(zset: ZSetRef, bound: &[u8], is_upper: bool) -> Result<usize, ApplyError> {
    let exclusive = bound.strip_prefix(b"(");
    let limit = score::parse_bound(exclusive.unwrap_or(bound))?;
    let after_equal = is_upper == exclusive.is_none();
    Ok(zset.rank(|(score, _)| score < limit || after_equal && score == limit))
}

fn lex_cut(zset: ZSetRef, bound: &[u8], is_upper: bool) -> Result<usize, ApplyError> {
    let len = zset.scores.len();
    let (limit, after_equal) = match bound {
        b"-" => return Ok(0),
        b"+" => return Ok(len),
        [b'[', limit @ ..] => (limit, is_upper),
        [b'(', limit @ ..] => (limit, !is_upper),
        _ => return Err(ApplyError::Invalid("min or max is not a string range item")),
    };
    // Redis's result then hangs on its encoding and on chance, so a log could not repeat it.
    let mut lowest = 0.0;
    zset.visit(0..len.min(1), &mut |(score, _)| lowest = score);
    if zset.rank(|(score, _)| score <= lowest) < len {
        return Err(ApplyError::Invalid(
            "a lexical range over unequal scores is undefined",
        ));
    }
    Ok(zset.rank(|(_, member)| member < limit || after_equal && member == limit))
}

pub fn remove(db: &mut Db, key: &[u8], by: By, min: &[u8], max: &[u8]) -> Applied {
    db.upsert(key, |zset: &mut ZSet, _| {
        let ranks = select(zset.view(), by, min, max)?;
        zset.remove_ranks(ranks.clone());
        Ok(ranks.len() as i64)
    })
}

struct Options {
    by: By,
    reverse: bool,
    offset: usize,
    /// Negative for no limit.
    limit: i64,
}

impl Options {
    fn parse(mut args: Args) -> Result<Self, ApplyError> {
        let (mut by, mut reverse, mut offset, mut limit) = (By::Rank, false, 0, -1);
        while let Some(word) = args.split_off_first() {
            match args {
                _ if is(word, "BYSCORE") && by == By::Rank => by = By::Score,
                _ if is(word, "BYLEX") && by == By::Rank => by = By::Lex,
                _ if is(word, "REV") && !reverse => reverse = true,
                [skip, take, rest @ ..] if is(word, "LIMIT") => {
                    // What a negative offset selects differs by version and encoding.
                    (offset, limit, args) = (args::count(skip)?, int(take)?, rest);
                }
                _ => return Err(SYNTAX),
            }
        }
        match (by, limit) {
            (By::Rank, -1) => offset = 0,
            (By::Rank, _) => return Err(SYNTAX),
            _ => {}
        }
        Ok(Self {
            by,
            reverse,
            offset,
            limit,
        })
    }
}

pub fn zrangestore(db: &mut Db, [target, source, from, to]: [&[u8]; 4], options: Args) -> Applied {
    let Options {
        by,
        reverse,
        offset,
        limit,
    } = Options::parse(options)?;
    let zset = db.read(source, Entry::zset)?.unwrap_or_default();
    let len = zset.scores.len();
    let mirrored = |ranks: Range<usize>| len - ranks.end..len - ranks.start;

    // Count in the direction of the walk, so that the limit applies in one way.
    let mut ranks = match (reverse, by) {
        (false, _) | (true, By::Rank) => select(zset, by, from, to)?,
        (true, _) => mirrored(select(zset, by, to, from)?),
    };
    ranks.start += offset.min(ranks.len());
    ranks.end = ranks.start + ranks.len().min(usize::try_from(limit).unwrap_or(len));
    if reverse {
        ranks = mirrored(ranks);
    }

    let mut result = ZSet::default();
    zset.visit(ranks.clone(), &mut |item| result.insert(item));
    db.store(target, result);
    Ok(ranks.len() as i64)
}
