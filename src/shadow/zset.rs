//! Sorted sets, and the commands that name their members.
//!
//! Redis 7 and later store a score of -0 as 0 while a set is packed, and as -0 once it is not. So a
//! set here is packed for as long as in Redis, and remembers on which side each -0 arrived.

use std::cmp::Ordering;
use std::ops::Range;

use super::args::{self, Args, SYNTAX};
use super::chunks::End;
use super::db::Db;
use super::deadline::Condition;
use super::map::{Map, MapRef};
use super::order::{Order, Scored};
use super::{Applied, ApplyError, Entry, score};
use crate::resp::is;

/// The default of `zset-max-listpack-value`.
pub const MAX_PACKED_MEMBER_BYTES: usize = 64;
/// A score of -0 that was set while unpacked: the number, and a byte to mark it.
const LATE_NEGATIVE_ZERO: &[u8] = b"\0\0\0\0\0\0\0\x80!";

#[derive(Clone, Default)]
pub struct ZSet {
    scores: Map,
    /// Absent while `scores` is packed: so few are sorted when a command needs it.
    order: Option<Box<Order>>,
}

#[derive(Clone, Copy, Default)]
pub struct ZSetRef<'a> {
    pub scores: MapRef<'a>,
    order: Option<&'a Order>,
}

/// The members of a plain set have no bytes for a score, and count as 1.
fn decode(score: &[u8]) -> f64 {
    score
        .first_chunk()
        .map_or(1.0, |&bytes| f64::from_le_bytes(bytes))
}

fn is_negative_zero(score: f64) -> bool {
    score == 0.0 && score.is_sign_negative()
}

impl ZSet {
    pub fn from_packed(bytes: Vec<u8>) -> Self {
        Self {
            scores: Map::Packed(bytes),
            order: None,
        }
    }

    pub fn packed(&self) -> Option<&[u8]> {
        self.scores.packed()
    }

    pub fn view(&self) -> ZSetRef<'_> {
        ZSetRef {
            scores: self.scores.view(),
            order: self.order.as_deref(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.scores.memory_bytes() + self.order.as_deref().map_or(0, Order::memory_bytes)
    }

    /// Adds a member that is not in the order.
    pub fn insert(&mut self, (score, member): Scored) {
        self.scores.insert(member, &score.to_le_bytes());
        if member.len() > MAX_PACKED_MEMBER_BYTES {
            self.scores.unpack();
        }
        if is_negative_zero(score) && self.scores.packed().is_none() {
            self.scores.insert(member, LATE_NEGATIVE_ZERO);
        }
        if let Some(order) = &mut self.order {
            order.insert((score, member));
        } else if self.scores.packed().is_none() {
            let mut order = Box::<Order>::default();
            self.view().unordered().for_each(|item| order.insert(item));
            self.order = Some(order);
        }
    }

    fn remove_from_order(&mut self, item: Scored) {
        if let Some(order) = &mut self.order {
            let rank = order.rank(|other| other < item);
            order.drain(rank..rank + 1, &mut |_| {});
        }
    }

    fn remove(&mut self, member: &[u8]) -> bool {
        if let Some(score) = self.view().score(member) {
            self.remove_from_order((score, member));
        }
        self.scores.remove(member)
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        if let Some(order) = &mut self.order {
            order.drain(ranks, &mut |member| _ = self.scores.remove(member));
        } else if !ranks.is_empty() {
            let before = self.clone();
            let remove = &mut |(_, member)| _ = self.scores.remove(member);
            before.view().visit(ranks, remove);
        }
    }
}

impl<'a> From<MapRef<'a>> for ZSetRef<'a> {
    fn from(scores: MapRef<'a>) -> Self {
        Self {
            scores,
            order: None,
        }
    }
}

impl<'a> ZSetRef<'a> {
    pub fn score(self, member: &[u8]) -> Option<f64> {
        self.scores.get(member).map(decode)
    }

    /// Compares scores as numbers, since some of Redis's encodings turn -0 into 0.
    pub fn matches(self, other: ZSetRef) -> bool {
        self.scores
            .matches(other.scores, |a, b| decode(a) == decode(b))
    }

    /// How many items `is_before` accepts. They must all come before those that it does not.
    pub fn rank(self, is_before: impl Fn(Scored) -> bool) -> usize {
        match self.order {
            Some(order) => order.rank(is_before),
            None => self.unordered().filter(|&item| is_before(item)).count(),
        }
    }

    /// Shows the items of these ranks, in order.
    pub fn visit(self, ranks: Range<usize>, visit: &mut dyn FnMut(Scored<'a>)) {
        if let Some(order) = self.order {
            return order.visit(ranks, visit);
        }
        let mut items: Vec<_> = self.unordered().collect();
        items.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
        items.drain(ranks).for_each(visit);
    }

    /// If the set is unpacked and has scores of -0, the members that got theirs while it was packed.
    pub fn early_negative_zeros(self) -> Option<Vec<&'a [u8]>> {
        let order = self.order?;
        let zeros = order.rank(|item| item.0 < 0.0)..order.rank(|item| item.0 <= 0.0);
        let mut early = None;
        order.visit(zeros, &mut |(score, member)| {
            if is_negative_zero(score) {
                let is_early = self.scores.get(member) != Some(LATE_NEGATIVE_ZERO);
                early
                    .get_or_insert(Vec::new())
                    .extend(is_early.then_some(member));
            }
        });
        early
    }

    fn unordered(self) -> impl Iterator<Item = Scored<'a>> {
        self.scores
            .iter()
            .map(|(member, score)| (decode(score), member))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Added,
    Changed,
    Untouched,
}

fn add(zset: &mut ZSet, item: Scored, only: Condition, adds: bool) -> Result<Outcome, ApplyError> {
    let (number, member) = item;
    let old = match zset.view().score(member) {
        Some(old) if !only.nx => old,
        None if !only.xx => {
            zset.insert(item);
            return Ok(Outcome::Added);
        }
        _ => return Ok(Outcome::Untouched),
    };
    let new = if adds { old + number } else { number };
    if new.is_nan() {
        return Err(ApplyError::Invalid("resulting score is not a number"));
    }
    if new == old || only.gt && new < old || only.lt && new > old {
        return Ok(Outcome::Untouched);
    }
    zset.remove_from_order((old, member));
    zset.insert((new, member));
    Ok(Outcome::Changed)
}

pub fn zadd(db: &mut Db, key: &[u8], mut args: Args) -> Applied {
    let (mut only, mut counts_changes, mut adds) = (Condition::default(), false, false);
    while let [word, rest @ ..] = args {
        match word {
            _ if is(word, "CH") => counts_changes = true,
            _ if is(word, "INCR") => adds = true,
            _ if only.read(word) => {}
            _ => break,
        }
        args = rest;
    }
    let (only, pairs) = (only.checked()?, args::pairs(args)?);
    if adds && pairs.len() > 1 {
        return Err(SYNTAX);
    }
    let mut items = smallvec::SmallVec::<[Scored; 4]>::new();
    for [number, member] in pairs {
        items.push((score::parse(number)?, member));
    }
    db.upsert(key, |zset: &mut ZSet, _| {
        let mut count = 0;
        for item in items {
            let outcome = add(zset, item, only, adds)?;
            count += i64::from(
                outcome == Outcome::Added || counts_changes && outcome == Outcome::Changed,
            );
        }
        Ok(if adds { 0 } else { count })
    })
}

pub fn zrem(db: &mut Db, key: &[u8], members: Args) -> Applied {
    db.edit(key, |zset: &mut ZSet| {
        members.iter().filter(|member| zset.remove(member)).count() as i64
    })
}

pub fn pop(db: &mut Db, key: &[u8], end: End, count: usize) -> Applied {
    db.edit(key, |zset: &mut ZSet| {
        let len = zset.view().scores.len();
        zset.remove_ranks(match end {
            End::Front => 0..count.min(len),
            End::Back => len.saturating_sub(count)..len,
        });
        0
    })
}

pub fn zmpop(db: &mut Db, args: Args) -> Applied {
    let (keys, end, count) = args::multi_pop(args, &[("MIN", End::Front), ("MAX", End::Back)])?;
    let first = keys.iter().find(|key| db.get(key).is_some());
    first.map_or(Ok(0), |key| pop(db, key, end, count))
}

pub fn zdiffstore(db: &mut Db, target: &[u8], args: Args) -> Applied {
    let (keys, []) = args::counted(args, 1)? else {
        return Err(SYNTAX);
    };
    let read = |key: &&[u8]| {
        let members = db.read(key, |e: Entry| e.zset().map(|z| z.scores).or(e.set()))?;
        Ok(members.unwrap_or_default())
    };
    let sources = keys.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let mut result = ZSet::default();
    for (member, score) in sources[0].without(&sources[1..]) {
        result.insert((decode(score), member));
    }
    let len = result.view().scores.len();
    db.store(target, result);
    Ok(len as i64)
}
