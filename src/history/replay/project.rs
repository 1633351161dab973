//! Fits commands to a target that gets only some keys, or keeps them in separate slots.
//!
//! Most pass or are dropped. One that straddles the boundary, such as a `RENAME` from a key that
//! was left out, is sent as its result. That needs the dataset, which is loaded when first needed.

use std::path::Path;

use redis_protocol::redis_keyslot;

use super::outlet::Outlet;
use crate::aof::{Effect, Record};
use crate::history::dataset::{self, Dataset};
use crate::history::error::Error;
use crate::history::filter::Keys;
use crate::history::filter::{changed, dbs_replaced, keys_of};
use crate::history::listing;
use crate::history::loader::Loader;
use crate::history::range::Range;
use crate::history::sink::Sink;
use crate::resp::{Cmd, is};
use crate::shadow::Shadow;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fit {
    Drop,
    Pass,
    /// One command for each key that was chosen.
    Split,
    /// A flush or swap, as commands on the chosen keys that the log holds. A flush in one node's
    /// log must not empty a whole cluster.
    KeyByKey,
    /// What it left in the keys that it changed.
    Result,
}

pub struct Projection<'a> {
    path: &'a Path,
    keys: &'a Keys,
    is_cluster: bool,
    sink: Sink,
    dataset: Option<(Shadow, Loader)>,
}

impl<'a> Projection<'a> {
    pub fn new(path: &'a Path, keys: &'a Keys, is_cluster: bool, sink: &Sink) -> Self {
        Self {
            path,
            keys,
            is_cluster,
            sink: sink.clone(),
            dataset: None,
        }
    }

    #[inline]
    fn passes_all(&self) -> bool {
        self.keys.is_all() && !self.is_cluster
    }

    #[inline]
    fn fit(&self, db: u32, args: &[&[u8]]) -> Fit {
        if self.passes_all() {
            return Fit::Pass;
        }
        let cmd = Cmd::lookup(args[0]);
        let takes_whole_dbs = self.keys.globs.is_empty() && !self.is_cluster;
        if cmd == Some(Cmd::FlushAll) {
            return if takes_whole_dbs {
                Fit::Split
            } else {
                Fit::KeyByKey
            };
        }
        if let Some(dbs) = dbs_replaced(cmd, db, args) {
            return match dbs.map(|db| self.keys.has_db(db)) {
                [false, false] => Fit::Drop,
                [true, true] if takes_whole_dbs => Fit::Pass,
                _ => Fit::KeyByKey,
            };
        }
        let keys = keys_of(cmd, db, args);
        let chosen = keys.iter().filter(|&&key| self.keys.has(key)).count();
        let in_one_slot = || {
            keys.windows(2)
                .all(|pair| redis_keyslot(pair[0].1) == redis_keyslot(pair[1].1))
        };
        match cmd {
            _ if keys.is_empty() && self.keys.is_all() => Fit::Pass,
            _ if chosen == 0 => Fit::Drop,
            _ if chosen == keys.len() && (!self.is_cluster || in_one_slot()) => Fit::Pass,
            Some(Cmd::Del | Cmd::Unlink | Cmd::MSet | Cmd::MSetNx | Cmd::SMove) => Fit::Split,
            _ if changed(cmd, &keys).iter().any(|&key| self.keys.has(key)) => Fit::Result,
            _ => Fit::Drop,
        }
    }

    pub fn keys(&self) -> &Keys {
        self.keys
    }

    /// Whether the target gets the command itself, and not only its result for some keys.
    pub fn sends_as_such(&self, db: u32, args: &[&[u8]]) -> bool {
        matches!(self.fit(db, args), Fit::Pass | Fit::Split)
    }

    /// Loads the dataset as it is before this record, if the record is the first to need it.
    #[inline]
    pub fn prepare(&mut self, record: Record) -> Result<(), Error> {
        let needs_it = |effect: Effect| {
            matches!(
                self.fit(effect.db, &effect.args()),
                Fit::KeyByKey | Fit::Result
            )
        };
        if !self.passes_all() && self.dataset.is_none() && record.effects().any(needs_it) {
            let range = Range {
                before: Some(record.position),
                ..Range::default()
            };
            let layout = listing::reopen(self.path)?;
            let loaded = Dataset::load(self.path, &layout, range, self.keys, false, &self.sink)?;
            self.dataset = Some((loaded.shadow, loaded.loader));
        }
        Ok(())
    }

    pub fn send_from_base(
        &mut self,
        outlet: &mut Outlet,
        db: u32,
        args: &[&[u8]],
    ) -> Result<(), Error> {
        match self.fit(db, args) {
            Fit::Drop => Ok(()),
            Fit::Pass => outlet.push(db, args, None),
            Fit::Split => self.split(outlet, db, args),
            // Only an old single file that Redis 7 took over as its base has these.
            Fit::KeyByKey | Fit::Result => Err(Error::Failed(format!(
                "the base of {} has commands on several keys; use `aofmirror restore`, or have the server rewrite it",
                self.path.display(),
            ))),
        }
    }

    /// Takes every effect of the stream, to keep the dataset current.
    #[inline]
    pub fn send(
        &mut self,
        outlet: &mut Outlet,
        effect: Effect,
        time_ms: Option<i64>,
        is_chosen: bool,
    ) -> Result<(), Error> {
        let (db, args) = (effect.db, effect.args());
        let fit = if is_chosen {
            self.fit(db, &args)
        } else {
            Fit::Drop
        };
        match fit {
            Fit::Pass => outlet.push(db, &args, Some(effect.frame))?,
            Fit::Split => self.split(outlet, db, &args)?,
            _ => {}
        }
        let Some((shadow, loader)) = &mut self.dataset else {
            return Ok(());
        };
        let cmd = Cmd::lookup(args[0]);
        let mut stale: Vec<(u32, Vec<u8>)> = Vec::new();
        if fit == Fit::Result {
            if let Some(commands) = list_move(shadow, cmd, db, &args) {
                let mut chosen = commands
                    .iter()
                    .filter(|command| self.keys.has((db, command[1])));
                chosen.try_for_each(|command| outlet.push(db, command, None))?;
            } else {
                let keys = keys_of(cmd, db, &args);
                let chosen = changed(cmd, &keys)
                    .iter()
                    .filter(|&&key| self.keys.has(key));
                stale.extend(chosen.map(|&(db, key)| (db, key.to_vec())));
            }
        } else if fit == Fit::KeyByKey {
            outlet.mark_as_flush();
            let replaced = dbs_replaced(cmd, db, &args);
            for (held_in, _) in shadow
                .dbs()
                .filter(|(db, _)| replaced.is_none_or(|dbs| dbs.contains(db)))
            {
                // A swap concerns a key in both places.
                let mut places = replaced.map_or(vec![held_in], Vec::from);
                places.dedup();
                dataset::for_each_key(shadow, held_in, &mut |key, _| {
                    let chosen = places.iter().filter(|&&db| self.keys.has((db, key)));
                    stale.extend(chosen.map(|&db| (db, key.to_vec())));
                });
            }
        }
        loader.apply(shadow, time_ms, db, &args)?;
        stale
            .iter()
            .try_for_each(|(db, key)| replace(outlet, shadow, *db, key))
    }

    fn split(&self, outlet: &mut Outlet, db: u32, args: &[&[u8]]) -> Result<(), Error> {
        let mut push = |args: &[&[u8]]| match self.keys.has((db, args[1])) {
            true => outlet.push(db, args, None),
            false => Ok(()),
        };
        match (Cmd::lookup(args[0]), &args[1..]) {
            (Some(Cmd::FlushAll), _) => self
                .keys
                .dbs
                .iter()
                .try_for_each(|&db| outlet.push(db, &[b"FLUSHDB"], None)),
            (Some(Cmd::SMove), [from, to, member]) => {
                push(&[b"SREM", from, member]).and_then(|()| push(&[b"SADD", to, member]))
            }
            (Some(Cmd::MSet | Cmd::MSetNx), pairs) => pairs
                .chunks_exact(2)
                .try_for_each(|pair| push(&[b"SET", pair[0], pair[1]])),
            (_, keys) => keys.iter().try_for_each(|key| push(&[args[0], key])),
        }
    }
}

/// A move between lists as a pop and a push, since sending both lists whole would make a job
/// queue's replay quadratic.
fn list_move<'a>(
    shadow: &'a Shadow,
    cmd: Option<Cmd>,
    db: u32,
    args: &[&'a [u8]],
) -> Option<[Vec<&'a [u8]>; 2]> {
    let (from_left, to_left) = match (cmd?, args) {
        (Cmd::RPopLPush, [_, _, _]) => (false, true),
        (Cmd::LMove, [_, _, _, from, to]) => (is(from, "LEFT"), is(to, "LEFT")),
        _ => return None,
    };
    let item = shadow
        .get(db, args[1])?
        .list_get(if from_left { 0 } else { -1 })?;
    Some([
        vec![if from_left { b"LPOP" } else { b"RPOP" }, args[1]],
        vec![if to_left { b"LPUSH" } else { b"RPUSH" }, args[2], item],
    ])
}

/// Sends a key as the dataset has it.
pub fn replace(outlet: &mut Outlet, shadow: &Shadow, db: u32, key: &[u8]) -> Result<(), Error> {
    let mut outcome = outlet.push(db, &[b"DEL", key], None);
    if let Some(entry) = shadow.get(db, key) {
        entry.commands(key, &mut |args| {
            if outcome.is_ok() {
                outcome = outlet.push(db, args, None);
            }
        });
    }
    outcome
}
