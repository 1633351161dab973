//! Commands on sets.

use super::args::Args;
use super::db::Db;
use super::map::{Map, MapRef};
use super::{Applied, ApplyError, Entry};

pub fn sadd(db: &mut Db, key: &[u8], members: Args) -> Applied {
    db.edit(key, |set: &mut Map| {
        members
            .iter()
            .filter(|member| set.insert(member, b""))
            .count() as i64
    })
}

pub fn srem(db: &mut Db, key: &[u8], members: Args) -> Applied {
    db.edit(key, |set: &mut Map| {
        members.iter().filter(|member| set.remove(member)).count() as i64
    })
}

pub fn smove(db: &mut Db, source: &[u8], target: &[u8], member: &[u8]) -> Applied {
    let Some(set) = db.read(source, Entry::set)? else {
        return Ok(0);
    };
    db.read(target, Entry::set)?;
    let is_member = set.contains(member);
    if is_member && source != target {
        srem(db, source, &[member])?;
        sadd(db, target, &[member])?;
    }
    Ok(is_member.into())
}

pub fn sunionstore(db: &mut Db, target: &[u8], keys: Args) -> Applied {
    let members = sources(db, keys)?.into_iter().flat_map(MapRef::iter);
    let result = collect(members);
    store(db, target, result)
}

pub fn sinterstore(db: &mut Db, target: &[u8], keys: Args) -> Applied {
    let mut sets = sources(db, keys)?;
    sets.sort_by_cached_key(|set| set.len());
    let in_all = |(member, _): &(&[u8], _)| sets[1..].iter().all(|set| set.contains(member));
    let result = collect(sets[0].iter().filter(in_all));
    store(db, target, result)
}

pub fn sdiffstore(db: &mut Db, target: &[u8], keys: Args) -> Applied {
    let sets = sources(db, keys)?;
    let result = collect(sets[0].without(&sets[1..]).into_iter());
    store(db, target, result)
}

fn sources<'a>(db: &'a Db, keys: Args) -> Result<Vec<MapRef<'a>>, ApplyError> {
    let read = |key: &&[u8]| Ok(db.read(key, Entry::set)?.unwrap_or_default());
    keys.iter().map(read).collect()
}

fn collect<'a>(members: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Map {
    let mut set = Map::default();
    for (member, _) in members {
        set.insert(member, b"");
    }
    set
}

fn store(db: &mut Db, target: &[u8], set: Map) -> Applied {
    let len = set.view().len();
    db.store(target, set);
    Ok(len as i64)
}
