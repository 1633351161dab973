//! Sends the stream to a server again.

mod deadlines;
mod guard;
mod interrupt;
mod outlet;
mod project;

use std::path::Path;
use std::time::{Duration, Instant};

use guard::PriorData;
use interrupt::Interrupt;
use outlet::Outlet;
use project::Projection;

use super::dataset::Dataset;
use super::gaps::GapEdge;
use super::range::check_boundary;
use super::send::Remote;
use super::stream::{Event, Halt, POLL_INTERVAL, State, Stream};
use super::{Error, Keys, Range, Senders, Verdict, console, dataset, listing, say, text, time};
use crate::aof::{Cause, Effect, Layout, Position, Record, Unit};
use crate::backend::Target;
use crate::resp::Cmd;

pub struct Options {
    pub range: Range,
    /// Where a replay that began with a base was stopped. The range starts right behind it.
    pub resume: Option<Position>,
    pub keys: Keys,
    pub senders: Senders,
    /// A multiple of the original pace.
    pub speed: Option<f64>,
    pub follow: bool,
    pub split_transactions: bool,
    /// Send the whole log to its own proxy, though that holds the data.
    pub force: bool,
    /// Asks whether to go on despite what it is told. Without it, that is only a warning.
    pub confirm: Option<fn(&[String]) -> bool>,
}

impl Options {
    /// Whether the target gets the whole dataset, and not only some writes. A base has no clients
    /// and no commands of its own to match.
    fn is_from_base(&self) -> bool {
        self.resume.is_some() || !self.range.has_start() && self.senders.is_all()
    }

    fn is_whole_log(&self) -> bool {
        let has_end = self.range.until_ms.is_some() || self.range.before.is_some();
        !self.range.has_start() && !has_end && self.senders.is_all() && self.keys.is_all()
    }
}

struct Replay<'a> {
    path: &'a Path,
    options: &'a Options,
    outlet: Outlet,
    projection: Projection<'a>,
    prior: PriorData,
    /// How many of the coming harms to that data the user has agreed to.
    agreed: usize,
    interrupt: Interrupt,
    /// The first write's time in the log, and when it was sent.
    pace_origin: Option<(i64, Instant)>,
    /// The last record that was queued.
    reached: Option<Position>,
}

pub fn run(path: &Path, target: &Target, options: &Options) -> Result<Verdict, Error> {
    let layout = listing::open(path, options.follow)?;
    for position in options.resume.into_iter().chain(options.range.before) {
        check_boundary(&layout, position)?;
    }
    let mut outlet = Outlet::open(target)?;
    let remote = &mut outlet.sender.remote;
    let prior = PriorData::of(remote)?;
    refuse_own_proxy(path, remote, &prior, options)?;
    if prior.has_keys() && !options.range.has_start() && options.is_from_base() {
        say(format_args!(
            "warning: {target} is not empty, and the replay adds to what it holds"
        ));
    }
    let projection = Projection::new(path, &options.keys, remote.is_cluster());
    let mut harms = Vec::new();
    if let Some(confirm) = options.confirm.filter(|_| prior.is_at_risk()) {
        // Whatever stops this look ahead stops the replay at the same place, which reports it.
        let _ = foresee(
            path,
            &layout,
            options,
            &projection,
            prior.clone(),
            &mut harms,
        );
        if !harms.is_empty() && !confirm(&harms) {
            return Err(Error::Failed("nothing was sent".into()));
        }
        // A long wait would have used up the hold on deadlines, and the target's patience.
        outlet = Outlet::open(target)?;
    }
    let mut replay = Replay {
        path,
        options,
        projection,
        outlet,
        prior,
        agreed: harms.len(),
        interrupt: Interrupt::watch()?,
        pace_origin: None,
        reached: options.resume,
    };
    console::start_progress("replaying", 0);
    let outcome = replay.send_all(&layout);
    // However it ended, no deadline may stay held.
    let closed = match &outcome {
        Err(Error::Backend(_)) => Ok(()),
        _ => replay.outlet.close(),
    };
    console::end_progress();
    let sender = &replay.outlet.sender;
    if sender.sent > 0 || outcome.is_ok() {
        let reached = replay
            .reached
            .map(|at| format!(", up to position {at}"))
            .unwrap_or_default();
        let (sent, errors) = (
            text::count(sender.sent, "command"),
            text::count(sender.errors, "error"),
        );
        say(format_args!("sent {sent} to {target}{reached}: {errors}"));
    }
    outcome.and(closed)?;
    Ok(if sender.errors == 0 {
        Verdict::Fine
    } else {
        Verdict::Faults
    })
}

fn refuse_own_proxy(
    path: &Path,
    remote: &mut Remote,
    prior: &PriorData,
    options: &Options,
) -> Result<(), Error> {
    let consequence = if options.follow {
        "so --follow would send each write for ever; name another server"
    } else if prior.has_keys() && options.is_whole_log() && !options.force {
        "and it holds data, so each write would count twice; name another server, \
         bring lost keys back with `aofmirror restore`, or add --force"
    } else {
        return Ok(());
    };
    if guard::is_own_proxy(path, remote)? {
        let target = remote.target();
        return Err(Error::Failed(format!(
            "{target} is the proxy that writes this log, {consequence}"
        )));
    }
    Ok(())
}

fn chosen_effects<'a>(record: Record<'a>, senders: &Senders) -> impl Iterator<Item = Effect<'a>> {
    let chosen = record.steps().filter(|logged| senders.has(logged));
    chosen.flat_map(|logged| logged.effects())
}

/// Reads all that would be sent, for what it would do to the target's own data.
fn foresee(
    path: &Path,
    layout: &Layout,
    options: &Options,
    projection: &Projection,
    mut prior: PriorData,
    harms: &mut Vec<String>,
) -> Result<(), Error> {
    let range = options.range;
    let mut stream = if range.has_start() || !options.is_from_base() {
        Stream::open(path, layout, range, false)?
    } else {
        let generation = dataset::generation_at(layout, &range)?;
        // Only an old single file that Redis took over as its base can hold a flush.
        if generation.time_ms().is_none() {
            dataset::read_base(generation, &range, &mut |db, args| {
                harms.extend(prior.harm(projection, None, db, args));
                Ok(())
            })?;
        }
        Stream::open_at(path, layout, generation.position().file, range, false)?
    };
    let halt = stream.read(|event, _| {
        if let Event::Record(record) = event {
            for effect in chosen_effects(record, &options.senders) {
                let at = Some(record.position);
                harms.extend(prior.harm(projection, at, effect.db, &effect.args()));
            }
        }
        Ok(prior.is_at_risk())
    });
    halt.map(drop)
}

impl Replay<'_> {
    fn send_all(&mut self, layout: &Layout) -> Result<(), Error> {
        let Options { range, follow, .. } = *self.options;
        if let Some(from) = range.from.filter(|_| self.options.resume.is_some()) {
            self.resend_mortal_keys(layout, from)?;
        }
        let mut stream = if range.has_start() || !self.options.is_from_base() {
            let oldest_ms = layout.generations[0].time_ms();
            if let Some(ms) = oldest_ms.filter(|&ms| range.since_ms.is_some_and(|since| since < ms))
            {
                say(format_args!(
                    "warning: the log starts at {}; earlier writes are not sent",
                    time::local(ms)
                ));
            }
            Stream::open(self.path, layout, range, follow)?
        } else {
            let generation = dataset::generation_at(layout, &range)?;
            let stream =
                Stream::open_at(self.path, layout, generation.position().file, range, follow)?;
            dataset::read_base(generation, &range, &mut |db, args| {
                self.send_from_base(db, args)
            })?;
            stream
        };
        loop {
            let halt = stream.read(|event, state| self.send(event, state).map(|()| true));
            match halt {
                Ok(Halt::CaughtUp) if follow => console::end_progress(),
                other => return other.map(drop),
            }
            self.outlet.idle(POLL_INTERVAL)?;
            // A follower that is up to date has done its job, whenever it is stopped.
            if self.interrupt.is_raised() {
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
        let shadow = Dataset::load(self.path, layout, range, keys, false)?.shadow;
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
        match self.options.confirm {
            _ if self.agreed > 0 => self.agreed -= 1,
            None => say(format_args!("warning: {harm}")),
            Some(confirm) => {
                self.outlet.sender.flush()?;
                if !confirm(&[harm]) {
                    return Err(Error::Failed("stopped ahead of that command".into()));
                }
                // Tells of any deadline that passed during the wait.
                self.outlet.idle(Duration::ZERO)?;
            }
        }
        Ok(())
    }

    fn check_interrupt(&self) -> Result<(), Error> {
        if !self.interrupt.is_raised() {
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
            for effect in chosen_effects(record, &self.options.senders) {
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
            say(format_args!(
                "warning: the target may lack writes from {gap}"
            ));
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
