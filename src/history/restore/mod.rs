//! Rebuilds the dataset as it was, into a directory, a file or a server.

mod files;
mod libraries;
mod room;
mod server;
mod staging;

use std::path::{Path, PathBuf};

use super::dataset::{self, Dataset};
use super::range::check_boundary;
use super::{Error, Keys, Range, Verdict, console, listing, say, text, time};
use crate::aof::Home;
use crate::backend::Target;
use crate::resp::{Args, Cmd, parse_int};
use crate::shadow::{Entry, Shadow};

const KEYS_LISTED: usize = 20;

pub enum Destination {
    Directory(PathBuf),
    File(PathBuf),
    Server(Target),
}

/// What to do where something exists already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Keep,
    Replace,
}

pub struct Options {
    pub range: Range,
    pub keys: Keys,
    pub shift_ttl: bool,
    pub existing: Existing,
    pub dry_run: bool,
}

/// The part of the dataset that is restored.
struct Selection<'a> {
    shadow: &'a Shadow,
    keys: &'a Keys,
    /// Added to every deadline.
    shift_ms: i64,
    /// On the destination's clock. Keys that are past their deadline by then are left out.
    now_ms: i64,
}

impl Selection<'_> {
    fn for_each_matching(&self, visit: &mut dyn FnMut(u32, &[u8], Entry)) {
        for (db, _) in self.shadow.dbs().filter(|&(db, _)| self.keys.has_db(db)) {
            dataset::for_each_key(self.shadow, db, &mut |key, entry| {
                if self.keys.has((db, key)) {
                    visit(db, key, entry);
                }
            });
        }
    }

    fn is_alive(&self, entry: Entry) -> bool {
        entry
            .deadline()
            .is_none_or(|deadline| deadline.at_ms.saturating_add(self.shift_ms) > self.now_ms)
    }

    /// Whether the key, or every one of its fields, is past its deadline by then.
    fn has_expired_by(&self, entry: Entry, now_ms: i64) -> bool {
        let then_ms = now_ms.saturating_sub(self.shift_ms);
        let fields = entry.fields_due(then_ms).len();
        entry.deadline().is_some_and(|at| at.at_ms <= then_ms)
            || fields > 0 && fields == entry.len()
    }

    fn for_each(&self, visit: &mut dyn FnMut(u32, &[u8], Entry)) {
        self.for_each_matching(&mut |db, key, entry| {
            if self.is_alive(entry) {
                visit(db, key, entry);
            }
        });
    }

    /// Libraries belong to no key, so they come only with the whole dataset.
    fn libraries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.shadow.libraries().filter(|_| self.keys.is_all())
    }

    fn commands(&self, key: &[u8], entry: Entry, emit: &mut dyn FnMut(&[&[u8]])) {
        entry.commands(key, &mut |args| match Cmd::lookup(args[0]) {
            Some(Cmd::PExpireAt | Cmd::HPExpireAt) if self.shift_ms != 0 => {
                let at = parse_int(args[2])
                    .unwrap_or_default()
                    .saturating_add(self.shift_ms)
                    .max(1)
                    .to_string();
                let mut args = Args::from(args);
                args[2] = at.as_bytes();
                emit(&args);
            }
            _ => emit(args),
        });
    }

    fn dump(&self, emit: &mut dyn FnMut(u32, &[&[u8]])) {
        for (_, code) in self.libraries() {
            emit(0, &[b"FUNCTION", b"LOAD", b"REPLACE", code]);
        }
        self.for_each(&mut |db, key, entry| self.commands(key, entry, &mut |args| emit(db, args)));
    }
}

pub fn run(path: &Path, destination: &Destination, options: &Options) -> Result<Verdict, Error> {
    let layout = listing::open(path, false)?;
    // Whatever is wrong with the destination should not wait for a long load.
    let mut sender = None;
    match destination {
        Destination::Directory(dir) => {
            files::check_directory(dir, path, &layout, options.existing)?
        }
        Destination::File(file) => files::check_file(file, path, &layout, options.existing)?,
        Destination::Server(target) => sender = Some(super::send::Sender::open(target)?),
    }
    if let Some(position) = options.range.before {
        check_boundary(&layout, position)?;
    }
    console::start_progress("loading", 0);
    let Dataset {
        shadow,
        stream,
        time_ms,
        log_end_ms,
        ..
    } = Dataset::load(path, &layout, options.range, &options.keys, false)?;
    console::end_progress();
    for gap in &stream.state.gaps.open {
        say(format_args!(
            "warning: that moment falls in {}, so keys may be missing or out of date",
            gap.explain()
        ));
    }
    if let Some(end_ms) = log_end_ms.filter(|&ms| options.range.until_ms > Some(ms))
        && layout.current().time_ms().is_some()
        && !Home::of_log(path).is_some_and(|home| home.is_live())
    {
        say(format_args!(
            "warning: the log ends at {} and no proxy is writing it, so any later writes are missing",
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
    let selection = Selection {
        shadow: &shadow,
        keys: &options.keys,
        shift_ms,
        now_ms,
    };
    let mut count = survey(&selection, then_ms, options)?;
    let (mut verdict, mut kept) = (Verdict::Fine, 0);
    match (destination, &mut sender) {
        (_, Some(sender)) => {
            kept = server::write(sender, &selection, options)?;
            count -= kept;
            verdict = if sender.errors == 0 {
                Verdict::Fine
            } else {
                Verdict::Faults
            };
        }
        (Destination::File(file), _) => {
            files::warn_of_newer_data(&selection);
            if !options.dry_run {
                files::write_file(file, &selection, options.existing)?;
            }
        }
        (Destination::Directory(dir), _) if !options.dry_run => {
            files::write_directory(dir, &selection)?
        }
        _ => {}
    }
    console::end_progress();
    let verb = match (options.dry_run, verdict) {
        (true, _) => "would restore",
        (false, Verdict::Fine) => "restored",
        (false, Verdict::Faults) => "got errors while restoring",
    };
    let moment = time_ms
        .map(|ms| format!(" as of {}", time::local(ms)))
        .unwrap_or_default();
    let kept = if kept == 0 {
        String::new()
    } else {
        format!(", and kept {kept} that it already has")
    };
    console::print(format_args!(
        "{verb} {}{moment} to {destination}{kept}",
        text::count(count, "key")
    ))?;
    Ok(verdict)
}

/// Counts the keys, lists some in a dry run, and says why any are left out.
fn survey(selection: &Selection, then_ms: Option<i64>, options: &Options) -> Result<usize, Error> {
    let (mut count, mut expired_since, mut listed) = (0, 0, Vec::new());
    selection.for_each_matching(&mut |db, key, entry| {
        if selection.is_alive(entry) {
            count += 1;
            if options.dry_run && count <= KEYS_LISTED {
                listed.push(format!("db{db}  {}", text::word(key)));
            }
        } else if entry.deadline().map(|deadline| deadline.at_ms) > then_ms {
            expired_since += 1;
        }
    });
    listed.sort();
    listed.iter().try_for_each(console::print)?;
    if options.dry_run && count > KEYS_LISTED {
        console::print(format_args!(
            "(+{})",
            text::count(count - KEYS_LISTED, "key")
        ))?;
    }
    if expired_since > 0 {
        let keys = text::count(expired_since, "key");
        say(format_args!(
            "warning: left out {keys} whose deadline has passed since; --shift-ttl gives back the time that was left"
        ));
    } else if count == 0 {
        say(
            "warning: there was no such key at that moment; `aofmirror audit` shows when it was written and deleted",
        );
    }
    Ok(count)
}

impl std::fmt::Display for Destination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Destination::Directory(path) | Destination::File(path) => path.display().fmt(f),
            Destination::Server(target) => target.fmt(f),
        }
    }
}
