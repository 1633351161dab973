//! Commands on lists.

use super::args::{self, Args, keyword};
use super::chunks::{End, List, ListRef};
use super::db::Db;
use super::{Applied, ApplyError, Entry};

pub const ENDS: &[(&str, End)] = &[("LEFT", End::Front), ("RIGHT", End::Back)];

/// Pushes `items`; onto a missing key only if `creates`.
pub fn push(db: &mut Db, key: &[u8], end: End, items: Args, creates: bool) -> Applied {
    db.edit(key, |list: &mut List| {
        if creates || list.len() > 0 {
            items.iter().for_each(|item| list.push(end, item));
        }
        list.len() as i64
    })
}

pub fn pop(db: &mut Db, key: &[u8], end: End, count: usize) -> Applied {
    db.edit(key, |list: &mut List| list.trim(end, count))?;
    Ok(0)
}

pub fn lmpop(db: &mut Db, args: Args) -> Applied {
    let (keys, end, count) = args::multi_pop(args, ENDS)?;
    let first = keys.iter().find(|key| db.get(key).is_some());
    first.map_or(Ok(0), |key| pop(db, key, end, count))
}

pub fn lmove(db: &mut Db, source: &[u8], target: &[u8], from: End, to: End) -> Applied {
    let index = if from == End::Front { 0 } else { -1 };
    let Some(item) = db.read(source, Entry::list)?.and_then(|l| l.get(index)) else {
        return Ok(0);
    };
    let item = item.to_vec();
    if source == target {
        db.edit(source, |list: &mut List| {
            list.trim(from, 1);
            list.push(to, &item);
        })?;
        return Ok(0);
    }
    // The push comes first because only it can fail.
    push(db, target, to, &[&item], true)?;
    pop(db, source, from, 1)
}

pub fn linsert(db: &mut Db, key: &[u8], side: &[u8], pivot: &[u8], item: &[u8]) -> Applied {
    let step = keyword(side, &[("BEFORE", 0), ("AFTER", 1)])?;
    db.edit(key, |list: &mut List| {
        let found = ListRef::Chunks(list)
            .iter()
            .position(|other| other == pivot);
        match found {
            Some(at) => list.insert(at + step, item),
            None if list.len() > 0 => return -1,
            None => {}
        }
        list.len() as i64
    })
}

pub fn lset(db: &mut Db, key: &[u8], index: i64, item: &[u8]) -> Applied {
    db.upsert(key, |list: &mut List, _| {
        let at = ListRef::Chunks(list).position(index);
        list.set(at.ok_or(ApplyError::Invalid("index out of range"))?, item);
        Ok(0)
    })
}

pub fn lrem(db: &mut Db, key: &[u8], count: i64, item: &[u8]) -> Applied {
    let (end, limit) = match count {
        0 => (End::Front, usize::MAX),
        1.. => (End::Front, count as usize),
        _ => (End::Back, count.unsigned_abs() as usize),
    };
    db.edit(key, |list: &mut List| list.remove(end, item, limit) as i64)
}

pub fn ltrim(db: &mut Db, key: &[u8], start: i64, stop: i64) -> Applied {
    db.edit(key, |list: &mut List| {
        let kept = args::span(start, stop, list.len());
        list.trim(End::Back, list.len() - kept.end);
        list.trim(End::Front, kept.start);
        0
    })
}
