//! Rebuilds the dataset as it was, into a directory, a file or a server.

mod files;
mod libraries;
mod options;
mod room;
mod selection;
mod server;
mod staging;

use std::path::Path;

pub use self::options::{Destination, Existing, Options};
use self::selection::Selection;
use super::dataset::Dataset;
use super::error::Error;
use super::range::check_boundary;
use super::send::Sender;
use super::sink::{Report, Sink, Task};
use super::{listing, time};
use crate::aof::Home;
use crate::shadow::Shadow;

/// A past dataset that is loaded, and a destination that will take it.
pub struct Restore<'a> {
    destination: &'a Destination,
    options: &'a Options,
    sink: &'a Sink,
    sender: Option<Sender>,
    shadow: Shadow,
    /// The moment that it stands for, on the proxy's clock, if the log has times.
    pub time_ms: Option<i64>,
    /// The same moment on the backend's clock.
    then_ms: Option<i64>,
    shift_ms: i64,
    now_ms: i64,
}

/// What there is to restore.
#[derive(Default)]
pub struct Survey {
    pub keys: usize,
    /// Some of them, each with its database.
    pub examples: Vec<(u32, Vec<u8>)>,
    /// Keys that are left out, because their deadline has passed since that moment.
    pub expired_since: usize,
}

#[derive(Default)]
pub struct Written {
    /// Keys that stay as the server has them.
    pub kept: usize,
    pub errors: u64,
}

impl<'a> Restore<'a> {
    pub fn load(
        path: &Path,
        destination: &'a Destination,
        options: &'a Options,
        sink: &'a Sink,
    ) -> Result<Self, Error> {
        let layout = listing::open(path, false, sink)?;
        // Whatever is wrong with the destination should not wait for a long load.
        let mut sender = None;
        match destination {
            Destination::Directory(dir) => {
                files::check_directory(dir, path, &layout, options.existing)?
            }
            Destination::File(file) => files::check_file(file, path, &layout, options.existing)?,
            Destination::Server(target) => sender = Some(Sender::open(target, sink)?),
        }
        if let Some(position) = options.range.before {
            check_boundary(&layout, position)?;
        }
        sink.report(Report::Begin(Task::Loading, 0));
        let Dataset {
            shadow,
            stream,
            time_ms,
            log_end_ms,
            ..
        } = Dataset::load(path, &layout, options.range, &options.keys, false, sink)?;
        sink.report(Report::End);
        for gap in &stream.state.gaps.open {
            sink.warn(format_args!(
                "that moment falls in {}, so keys may be missing or out of date",
                gap.explain()
            ));
        }
        if let Some(end_ms) = log_end_ms.filter(|&ms| options.range.until_ms > Some(ms))
            && layout.current().time_ms().is_some()
            && !Home::of_log(path).is_some_and(|home| home.is_live())
        {
            sink.warn(format_args!(
                "the log ends at {} and no proxy is writing it, so any later writes are missing",
                time::local(end_ms)
            ));
        }
        let now_ms = sender
            .as_ref()
            .map_or_else(time::now_ms, |sender| sender.remote.now_ms());
        let then_ms = time_ms.map(|ms| ms.saturating_add(stream.state.clock_offset_ms));
        let shift_ms = match (options.shift_ttl, then_ms) {
            (false, _) => 0,
            (true, Some(then_ms)) => now_ms.saturating_sub(then_ms),
            (true, None) => {
                return Err(Error::Failed(
                    "--shift-ttl needs a log with timestamps".into(),
                ));
            }
        };
        // A file may be loaded where the backend runs, and its clock may be behind ours.
        let is_for_backend = sender.is_none() && !options.shift_ttl;
        let now_ms = now_ms
            + if is_for_backend {
                stream.state.clock_offset_ms.clamp(-now_ms, 0)
            } else {
                0
            };
        Ok(Restore {
            destination,
            options,
            sink,
            sender,
            shadow,
            time_ms,
            then_ms,
            shift_ms,
            now_ms,
        })
    }

    fn selection(&self) -> Selection<'_> {
        Selection {
            shadow: &self.shadow,
            keys: &self.options.keys,
            shift_ms: self.shift_ms,
            now_ms: self.now_ms,
        }
    }

    pub fn survey(&self, max_examples: usize) -> Survey {
        let (selection, mut survey) = (self.selection(), Survey::default());
        selection.for_each_matching(&mut |db, key, entry| {
            if selection.is_alive(entry) {
                survey.keys += 1;
                if survey.keys <= max_examples {
                    survey.examples.push((db, key.into()));
                }
            } else if entry.deadline().map(|deadline| deadline.at_ms) > self.then_ms {
                survey.expired_since += 1;
            }
        });
        survey
    }

    /// A dry run finds the same conflicts, and writes nothing.
    pub fn write(mut self) -> Result<Written, Error> {
        let (sender, options, mut written) = (self.sender.take(), self.options, Written::default());
        let selection = self.selection();
        match (self.destination, sender) {
            (_, Some(mut sender)) => {
                written.kept = server::write(&mut sender, &selection, options)?;
                written.errors = sender.errors;
            }
            (Destination::File(file), _) => {
                files::warn_of_newer_data(&selection, self.sink);
                if !options.dry_run {
                    files::write_file(file, &selection, options.existing)?;
                }
            }
            (Destination::Directory(dir), _) if !options.dry_run => {
                files::write_directory(dir, &selection)?
            }
            _ => {}
        }
        self.sink.report(Report::End);
        Ok(written)
    }
}
