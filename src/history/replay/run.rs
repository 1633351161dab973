//! Sends the base and the records, at their pace, until the range or the caller ends it.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::guard::PriorData;
use super::options::Options;
use super::outlet::Outlet;
use super::project::{self, Projection};
use crate::aof::{Cause, Effect, Layout, Position, Record, Unit};
use crate::history::dataset::{self, Dataset};
use crate::history::error::Error;
use crate::history::gaps::GapEdge;
use crate::history::range::Range;
use crate::history::sink::{Report, Sink, Task};
use crate::history::stream::{Event, Halt, POLL_INTERVAL, State, Stream};
use crate::history::time;
use crate::resp::Cmd;

/// The caller's say in a running replay.
pub struct Controls<'a> {
    /// Once set, the replay sets the true deadlines and ends.
    pub stop: &'a AtomicBool,
    /// Told of each harm to what the target held, just before it is done. Returns whether to go on.
    pub confirm: Option<&'a mut dyn FnMut(String) -> bool>,
}

/// How far a replay got.
pub struct Replayed {
    pub sent: u64,
    /// The commands that the target refused, and the times that deadlines were missed.
    pub errors: u64,
    /// The last record that was sent.
    pub reached: Option<Position>,
    /// Why it ended early, if it did.
    pub outcome: Result<(), Error>,
}

pub struct Replay<'a> {
    pub path: &'a Path,
    pub options: &'a Options,
    pub sink: Sink,
    pub outlet: Outlet,
    pub projection: Projection<'a>,
    pub prior: PriorData,
    pub controls: Controls<'a>,
    /// The first write's time in the log, and when it was sent.
    pub pace_origin: Option<(i64, Instant)>,
    /// The last record that was queued.
    pub reached: Option<Position>,
}

impl Replay<'_> {
    pub fn run(mut self, layout: &Layout) -> Replayed {
        self.sink.report(Report::Begin(Task::Replaying, 0));
        let outcome = self.send_all(layout);
        // However it ended, no deadline may stay held.
        let closed = match &outcome {
            Err(Error::Backend(_)) => Ok(()),
            _ => self.outlet.close(),
        };
        self.sink.report(Report::End);
        Replayed {
            sent: self.outlet.sender.sent,
            errors: self.outlet.sender.errors,
            reached: self.reached,
            outcome: outcome.and(closed),
        }
    }

    #[inline]
    fn is_stopped(&self) -> bool {
        self.controls.stop.load(Ordering::Relaxed)
    }

    fn send_all(&mut self, layout: &Layout) -> Result<(), Error> {
        let Options { range, follow, .. } = *self.options;
        if let Some(from) = range.from.filter(|_| self.options.resume.is_some()) {
            self.resend_mortal_keys(layout, from)?;
        }
        let sink = self.sink.clone();
        let mut stream = if !self.options.sends_base() {
            let oldest_ms = layout.generations[0].time_ms();
            if let Some(ms) = oldest_ms.filter(|&ms| range.since_ms.is_some_and(|since| since < ms))
            {
                self.sink.warn(format_args!(
                    "the log starts at {}; earlier writes are not sent",
                    time::local(ms)
                ));
            }
            Stream::open(self.path, layout, range, follow, &sink)?
        } else {
            let generation = dataset::generation_at(layout, &range)?;
            let stream = Stream::open_at(
                self.path,
                layout,
                generation.position().file,
                range,
                follow,
                &sink,
            )?;
            dataset::read_base(generation, &range, &sink, &mut |db, args| {
                self.send_from_base(db, args)
            })?;
            stream
        };
        loop {
            let halt = stream.read(|event, state| self.send(event, state).map(|()| true));
            match halt {
                Ok(Halt::CaughtUp) if follow => sink.report(Report::End),
                other => return other.map(drop),
            }
            self.outlet.idle(POLL_INTERVAL)?;
            // A follower that is up to date has done its job, whenever it is stopped.
            if self.is_stopped() {
                return Ok(());
            }
        }
    }

    /// The replay that stopped left true deadlines, so the target may have expired these keys
    /// ahead of the log. Sending them again also holds their deadlines again.
    fn resend_mortal_keys(&mut self, layout: &Layout, before: Position) -> Result<(), Error> {
        let range = Range {
            before: Some(before),
            ..Range::default()
        };
        let keys = &self.options.keys;
        let shadow = Dataset::load(self.path, layout, range, keys, false, &self.sink)?.shadow;
        for (db, _) in shadow.dbs() {
            let mut mortal = Vec::new();
            dataset::for_each_key(&shadow, db, &mut |key, entry| {
                if keys.has((db, key))
                    && (entry.deadline().is_some() || !entry.fields_due(i64::MAX).is_empty())
                {
                    mortal.push(key.to_vec());
                }
            });
            for key in mortal {
                self.check_interrupt()?;
                self.outlet.begin(None);
                project::replace(&mut self.outlet, &shadow, db, &key)?;
                self.outlet.send_if_full()?;
            }
        }
        Ok(())
    }

    /// Warns or asks before a command harms what the target held.
    #[inline]
    fn guard(&mut self, at: Option<Position>, db: u32, args: &[&[u8]]) -> Result<(), Error> {
        let Some(harm) = self.prior.harm(&self.projection, at, db, args) else {
            return Ok(());
        };
        let Some(confirm) = &mut self.controls.confirm else {
            self.sink.warn(format_args!("{harm}"));
            return Ok(());
        };
        self.outlet.sender.flush()?;
        if !confirm(harm) {
            return Err(Error::Failed("stopped ahead of that command".into()));
        }
        // Tells of any deadline that passed during the wait.
        self.outlet.idle(Duration::ZERO)
    }

    fn check_interrupt(&self) -> Result<(), Error> {
        if !self.is_stopped() {
            return Ok(());
        }
        Err(Error::Failed(match self.reached {
            Some(position) if self.options.resume.is_none() && !self.outlet.has_deadlines() => {
                format!("interrupted; go on with --after {position}")
            }
            Some(position) if self.options.is_from_base() => {
                format!("interrupted; go on with --resume {position}")
            }
            Some(_) => "interrupted; keys may now expire on the target ahead of the log, \
                        so put the target back as it was and start again"
                .into(),
            None => "interrupted before the first write; empty the target and start again".into(),
        }))
    }

    fn send_from_base(&mut self, db: u32, args: &[&[u8]]) -> Result<(), Error> {
        self.check_interrupt()?;
        self.guard(None, db, args)?;
        self.outlet.begin(None);
        self.projection.send_from_base(&mut self.outlet, db, args)?;
        self.outlet.send_if_full()
    }

    #[inline]
    fn send(&mut self, event: Event, state: &State) -> Result<(), Error> {
        let record = match event {
            Event::Record(record) => record,
            Event::Gap(edge) => return self.cross(edge),
        };
        if let Some(speed) = self.options.speed {
            self.keep_pace(record.time_ms, speed)?;
        }
        self.check_interrupt()?;
        if self.prior.is_at_risk() {
            for effect in self.options.chosen_effects(record) {
                self.guard(Some(record.position), effect.db, &effect.args())?;
            }
        }
        self.outlet.begin(Some(record.position));
        if let Err(error) = self.queue(record, state) {
            self.outlet.discard();
            return Err(error);
        }
        self.reached = Some(record.position);
        self.outlet.send_if_full()
    }

    fn cross(&mut self, edge: GapEdge) -> Result<(), Error> {
        let Options { range, senders, .. } = self.options;
        // Whatever a sync finds is in the stream too, so it leaves the end state whole.
        if edge.reason == "sync" || !range.has_begun(edge.position, Some(edge.time_ms)) {
            return Ok(());
        }
        if edge.open {
            let gap = edge.explain();
            self.sink
                .warn(format_args!("the target may lack writes from {gap}"));
        }
        // The repairs that mend a hole at a restart have no sender to match.
        if edge.ends_hole_between_files() || edge.is_hole() && !edge.open && !senders.is_all() {
            let GapEdge {
                position, reason, ..
            } = edge;
            // Behind the mark that closes the hole, which would stop the next replay too.
            let flag = if position.offset == 0 {
                "--from"
            } else {
                "--after"
            };
            return Err(Error::Failed(format!(
                "stopped at position {position}, because the log lacks the writes before it ({reason}); \
                 empty the target and replay from the current base, or do without them: {flag} {position}"
            )));
        }
        Ok(())
    }

    #[inline]
    fn queue(&mut self, record: Record, state: &State) -> Result<(), Error> {
        self.projection.prepare(record)?;
        let mut is_whole = record.unit == Unit::Transaction;
        for logged in record.steps() {
            is_whole |= logged.step.script.is_some();
            let is_chosen = self.options.senders.has(&logged);
            for effect in logged.effects() {
                let is_chosen = is_chosen
                    || self.ends_a_held_key(logged.step.cause, effect, record.time_ms, state);
                self.projection
                    .send(&mut self.outlet, effect, record.time_ms, is_chosen)?;
            }
        }
        if self.outlet.end(is_whole)? > 1 && is_whole && !self.options.split_transactions {
            return Err(Error::Failed(format!(
                "the transaction at {} has keys in several slots, so a cluster cannot run it whole; \
                 --split-transactions sends one for each slot, or `aofmirror restore` sends the end state",
                record.position,
            )));
        }
        Ok(())
    }

    /// An expiry belongs to whoever set the deadline, so it passes the filters if that write did.
    fn ends_a_held_key(
        &self,
        cause: Cause,
        effect: Effect,
        time_ms: Option<i64>,
        state: &State,
    ) -> bool {
        let args = effect.args();
        let deadline_ms = match (Cmd::lookup(args[0]), &args[1..]) {
            (Some(Cmd::Del | Cmd::Unlink), [key, ..]) => self.outlet.deadline(effect.db, key, None),
            (Some(Cmd::HDel), [key, field, ..]) => {
                self.outlet.deadline(effect.db, key, Some(field))
            }
            _ => None,
        };
        // Redis does not mark its expiries, and its timestamps are whole seconds.
        let now_ms = time_ms.map_or(i64::MAX, |ms| {
            ms.saturating_add(state.clock_offset_ms).saturating_add(999)
        });
        deadline_ms.is_some_and(|deadline_ms| cause == Cause::Expiry || deadline_ms <= now_ms)
    }

    fn keep_pace(&mut self, time_ms: Option<i64>, speed: f64) -> Result<(), Error> {
        let Some(time_ms) = time_ms else {
            let path = self.path.display();
            return Err(Error::Failed(format!(
                "{path} has writes without timestamps, so it has no pace; leave out --speed"
            )));
        };
        let (origin_ms, started) = *self
            .pace_origin
            .get_or_insert_with(|| (time_ms, Instant::now()));
        let due_seconds = time_ms.saturating_sub(origin_ms).max(0) as f64 / 1000.0 / speed;
        let due = Duration::try_from_secs_f64(due_seconds).unwrap_or(Duration::MAX);
        while let Some(left) = due.checked_sub(started.elapsed()) {
            self.check_interrupt()?;
            self.outlet.idle(left.min(POLL_INTERVAL))?;
        }
        Ok(())
    }
}
