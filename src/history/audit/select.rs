//! Cuts records into entries, and keeps those that the filters ask for.

use std::path::Path;

use smallvec::SmallVec;

use super::entry::Entry;
use crate::aof::{Cause, Effect, Position, Record, Unit};
use crate::history::error::Error;
use crate::history::filter::{EntryType, Keys, Senders, dbs_replaced, keys_of};
use crate::history::gaps::GapEdge;
use crate::history::range::Range;
use crate::history::sink::Sink;
use crate::history::stream::{Event, Stream};
use crate::history::{dataset, listing};
use crate::resp::Cmd;

/// Which entries to list.
pub struct Query {
    pub range: Range,
    pub keys: Keys,
    pub senders: Senders,
    pub types: Vec<EntryType>,
    /// Go on into what a live log gets later.
    pub follow: bool,
}

pub struct Selector<'a> {
    path: &'a Path,
    query: &'a Query,
    sink: Sink,
    /// The databases where a key that matches has been seen.
    homes: Vec<u32>,
    /// The first record read, until the log before it has been searched for more homes.
    unsearched_before: Option<Position>,
    has_started: bool,
    /// Gaps that opened before `--since`, and are still open.
    earlier_gaps: Vec<GapEdge>,
    pub shown: u64,
    pub gaps_not_shown: u64,
}

/// Whether the command names a key that matches. Notes where such keys live.
#[inline]
fn names_key(keys: &Keys, homes: &mut Vec<u32>, cmd: Option<Cmd>, db: u32, args: &[&[u8]]) -> bool {
    let mut found = false;
    for &(db, _) in keys_of(cmd, db, args).iter().filter(|&&key| keys.has(key)) {
        found = true;
        if !homes.contains(&db) {
            homes.push(db);
        }
    }
    if let Some(dbs) = dbs_replaced(cmd, db, args)
        && let [Some(&db), None] | [None, Some(&db)] = dbs
            .each_ref()
            .map(|db| Some(db).filter(|db| !homes.contains(db)))
    {
        homes.push(db);
    }
    found
}

impl<'a> Selector<'a> {
    pub fn new(path: &'a Path, query: &'a Query, sink: &Sink) -> Self {
        Self {
            path,
            query,
            sink: sink.clone(),
            homes: Vec::new(),
            unsearched_before: None,
            has_started: false,
            earlier_gaps: Vec::new(),
            shown: 0,
            gaps_not_shown: 0,
        }
    }

    #[inline]
    pub fn entries(&mut self, event: Event, show: &mut dyn FnMut(&Entry)) {
        let is_in_time = |time_ms| {
            self.query
                .range
                .until_ms
                .is_none_or(|until| time_ms <= Some(until))
        };
        match event {
            Event::Gap(edge) if is_in_time(Some(edge.time_ms)) => self.gap(edge, show),
            Event::Record(record) if is_in_time(record.time_ms) => {
                if !std::mem::replace(&mut self.has_started, true) {
                    self.unsearched_before = Some(record.position);
                    self.show_earlier_gaps(show);
                }
                if self.query.keys.is_all() || self.any_chosen(record.effects()) {
                    self.record(record, show);
                }
            }
            _ => {}
        }
    }

    fn wants(&self, kind: EntryType) -> bool {
        self.query.types.is_empty() || self.query.types.contains(&kind)
    }

    fn gap(&mut self, edge: GapEdge, show: &mut dyn FnMut(&Entry)) {
        let range = self.query.range;
        if range.has_begun(edge.position, Some(edge.time_ms)) {
            self.show_earlier_gaps(show);
            self.show_gap(edge, show);
        } else if range.since_ms.is_some() {
            self.earlier_gaps.retain(|open| open.reason != edge.reason);
            self.earlier_gaps.extend(edge.open.then_some(edge));
        }
    }

    /// Call once the range has begun, or the log has ended.
    pub fn show_earlier_gaps(&mut self, show: &mut dyn FnMut(&Entry)) {
        for edge in std::mem::take(&mut self.earlier_gaps) {
            self.show_gap(edge, show);
        }
    }

    fn show_gap(&mut self, edge: GapEdge, show: &mut dyn FnMut(&Entry)) {
        let Query {
            keys,
            senders,
            types,
            ..
        } = self.query;
        let is_unfiltered = types.is_empty() && keys.is_all() && senders.is_all();
        if !is_unfiltered && !types.contains(&EntryType::Gap) {
            self.gaps_not_shown += u64::from(edge.open);
            return;
        }
        self.shown += 1;
        show(&Entry {
            kind: EntryType::Gap,
            time_ms: Some(edge.time_ms),
            position: edge.position,
            index: edge.index,
            client: None,
            command: b"",
            effects: &[],
            in_transaction: false,
            script: None,
            reason: Some(edge.reason),
            opens: Some(edge.open),
        });
    }

    fn record(&mut self, record: Record, show: &mut dyn FnMut(&Entry)) {
        let mut index = 0;
        for logged in record.steps() {
            let step = logged.step;
            let is_wanted = self.wants(step.cause.into()) && self.query.senders.has(&logged);
            // One expiry or repair may cover many keys, and each gets a line of its own.
            let together = |a: &Effect, b: &Effect| {
                a.db == b.db && (step.cause == Cause::Write || first_key(*a) == first_key(*b))
            };
            let all: SmallVec<[Effect; 4]> = logged.effects().collect();
            for effects in all.chunk_by(together) {
                index += 1;
                if !is_wanted
                    || !(self.query.keys.is_all() || self.any_chosen(effects.iter().copied()))
                {
                    continue;
                }
                self.shown += 1;
                show(&Entry {
                    kind: step.cause.into(),
                    time_ms: record.time_ms,
                    position: record.position,
                    index: index - 1,
                    client: step.client,
                    command: step.command,
                    effects,
                    in_transaction: record.unit == Unit::Transaction,
                    script: step.script,
                    reason: match step.cause {
                        Cause::Repair(reason) => Some(reason.as_str()),
                        _ => None,
                    },
                    opens: None,
                });
            }
        }
    }

    /// Looks at every effect, since each may tell of a home.
    #[inline]
    fn any_chosen<'e>(&mut self, effects: impl Iterator<Item = Effect<'e>>) -> bool {
        effects.fold(false, |found, effect| self.is_chosen(effect) | found)
    }

    #[inline]
    fn is_chosen(&mut self, effect: Effect) -> bool {
        let (keys, args) = (&self.query.keys, effect.args());
        let cmd = Cmd::lookup(args[0]);
        let hit =
            dbs_replaced(cmd, effect.db, &args).map(|dbs| dbs.iter().any(|&db| self.is_home(db)));
        let is_named = names_key(keys, &mut self.homes, cmd, effect.db, &args);
        match cmd {
            Some(Cmd::FlushAll) => true,
            Some(Cmd::Function) => keys.globs.is_empty() && keys.has_db(effect.db),
            _ => hit.unwrap_or(is_named),
        }
    }

    fn is_home(&mut self, db: u32) -> bool {
        if !self.query.keys.dbs.is_empty() {
            return self.query.keys.has_db(db);
        }
        if !self.homes.contains(&db)
            && let Some(before) = self.unsearched_before
        {
            // If that part cannot be read, one flush too many is better than one too few.
            if self.search_homes(before).is_err() {
                return true;
            }
            self.unsearched_before = None;
        }
        self.homes.contains(&db)
    }

    /// The key may have been written long before the range, or only be in a base.
    fn search_homes(&mut self, before: Position) -> Result<(), Error> {
        let range = Range {
            before: Some(before),
            ..Range::default()
        };
        let layout = listing::reopen(self.path)?;
        let generation = dataset::generation_at(&layout, &range)?;
        let mut note = |db, args: &[&[u8]]| {
            names_key(
                &self.query.keys,
                &mut self.homes,
                Cmd::lookup(args[0]),
                db,
                args,
            );
            Ok(())
        };
        dataset::read_base(generation, &range, &self.sink, &mut note)?;
        let mut stream = Stream::open_at(
            self.path,
            &layout,
            generation.position().file,
            range,
            false,
            &self.sink,
        )?;
        stream.read(|event, _| {
            if let Event::Record(record) = event {
                record
                    .effects()
                    .try_for_each(|effect| note(effect.db, &effect.args()))?;
            }
            Ok(true)
        })?;
        Ok(())
    }
}

fn first_key(effect: Effect<'_>) -> Option<&[u8]> {
    let args = effect.args();
    keys_of(Cmd::lookup(args[0]), effect.db, &args)
        .first()
        .map(|&(_, key)| key)
}
