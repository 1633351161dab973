//! What is found out about the log and the target before anything is sent.

use std::path::Path;

use super::guard::{self, PriorData};
use super::options::Options;
use super::outlet::Outlet;
use super::project::Projection;
use super::run::{Controls, Replay, Replayed};
use crate::aof::Layout;
use crate::backend::Target;
use crate::history::error::Error;
use crate::history::range::check_boundary;
use crate::history::send::Remote;
use crate::history::sink::Sink;
use crate::history::stream::{Event, Stream};
use crate::history::{dataset, listing};

pub struct Plan<'a> {
    path: &'a Path,
    options: &'a Options,
    sink: Sink,
    layout: Layout,
    outlet: Outlet,
    projection: Projection<'a>,
    prior: PriorData,
}

impl<'a> Plan<'a> {
    pub fn new(
        path: &'a Path,
        target: &Target,
        options: &'a Options,
        sink: &Sink,
    ) -> Result<Self, Error> {
        let layout = listing::open(path, options.follow, sink)?;
        for position in options.resume.into_iter().chain(options.range.before) {
            check_boundary(&layout, position)?;
        }
        let mut outlet = Outlet::open(target, sink)?;
        let remote = &mut outlet.sender.remote;
        let prior = PriorData::of(remote)?;
        refuse_own_proxy(path, remote, &prior, options)?;
        if prior.has_keys() && options.sends_base() {
            sink.warn(format_args!(
                "{target} is not empty, and the replay adds to what it holds"
            ));
        }
        let projection = Projection::new(path, &options.keys, remote.is_cluster(), sink);
        Ok(Plan {
            path,
            options,
            sink: sink.clone(),
            layout,
            outlet,
            projection,
            prior,
        })
    }

    /// What the log, as far as it is written, would do to the data that the target holds.
    pub fn harms(&self) -> Vec<String> {
        let mut harms = Vec::new();
        if self.prior.is_at_risk() {
            // Whatever stops this look ahead stops the replay at the same place, which reports it.
            let _ = self.look_ahead(&mut harms);
        }
        harms
    }

    fn look_ahead(&self, harms: &mut Vec<String>) -> Result<(), Error> {
        let Plan {
            path,
            options,
            layout,
            projection,
            ..
        } = self;
        let (range, mut prior, silent) = (options.range, self.prior.clone(), Sink::silent());
        let mut stream = if options.sends_base() {
            let generation = dataset::generation_at(layout, &range)?;
            // Only an old single file that Redis took over as its base can hold a flush.
            if generation.time_ms().is_none() {
                dataset::read_base(generation, &range, &silent, &mut |db, args| {
                    harms.extend(prior.harm(projection, None, db, args));
                    Ok(())
                })?;
            }
            Stream::open_at(
                path,
                layout,
                generation.position().file,
                range,
                false,
                &silent,
            )?
        } else {
            Stream::open(path, layout, range, false, &silent)?
        };
        let halt = stream.read(|event, _| {
            if let Event::Record(record) = event {
                for effect in options.chosen_effects(record) {
                    let at = Some(record.position);
                    harms.extend(prior.harm(projection, at, effect.db, &effect.args()));
                }
            }
            Ok(prior.is_at_risk())
        });
        halt.map(drop)
    }

    /// Call after a long wait, which uses up the hold on deadlines and the target's patience.
    pub fn reconnect(&mut self) -> Result<(), Error> {
        self.outlet = Outlet::open(self.outlet.sender.remote.target(), &self.sink)?;
        Ok(())
    }

    pub fn run(self, controls: Controls<'a>) -> Replayed {
        let replay = Replay {
            path: self.path,
            options: self.options,
            sink: self.sink,
            outlet: self.outlet,
            projection: self.projection,
            prior: self.prior,
            controls,
            pace_origin: None,
            reached: self.options.resume,
        };
        replay.run(&self.layout)
    }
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
