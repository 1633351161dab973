//! Lists who wrote what, and when.

mod entry;
mod json;
mod lines;
mod select;
mod summary;

use std::path::{Path, PathBuf};

use entry::Entry;
use select::Selector;
use summary::Summary;

use super::stream::{Event, Halt, POLL_INTERVAL, Stream};
use super::{
    EntryType, Error, Keys, Range, Senders, Verdict, base, console, listing, say, text, time,
};

const OUTPUT_BYTES: usize = 64 << 10;
/// The wall clock can step back, so reading goes on for this long past `--until`.
const CLOCK_STEP_MS: i64 = 3_600_000;

pub struct Options {
    pub range: Range,
    pub keys: Keys,
    pub senders: Senders,
    pub types: Vec<EntryType>,
    pub json: bool,
    pub redact: bool,
    pub follow: bool,
    pub summary: bool,
}

/// One log, and its next lines of output.
struct Source<'a> {
    stream: Stream,
    selector: Selector<'a>,
    /// Shown only when there are several.
    dir: Option<&'a Path>,
    lines: Vec<u8>,
    time_ms: Option<i64>,
    halt: Halt,
}

impl<'a> Source<'a> {
    fn open(path: &'a Path, is_alone: bool, options: &'a Options) -> Result<Self, Error> {
        let layout = listing::open(path, options.follow)?;
        layout
            .current()
            .base
            .as_ref()
            .map(base::check_version)
            .transpose()?;
        let oldest_ms = layout.generations[0].time_ms();
        if let Some(oldest_ms) =
            oldest_ms.filter(|&ms| options.range.since_ms.is_some_and(|since| since < ms))
        {
            say(format_args!(
                "note: {} starts at {}",
                path.display(),
                time::local(oldest_ms)
            ));
        }
        let mut range = options.range;
        if !options.follow {
            range.until_ms = range.until_ms.map(|ms| ms + CLOCK_STEP_MS);
        }
        let mut stream = Stream::open(path, &layout, range, options.follow)?;
        stream.damaged_files = Some(0);
        Ok(Source {
            stream,
            selector: Selector::new(path, options),
            dir: (!is_alone).then_some(path),
            lines: Vec::new(),
            time_ms: None,
            halt: Halt::Paused,
        })
    }

    /// Reads on until `lines` holds at least `enough` bytes.
    fn fill(
        &mut self,
        enough: usize,
        options: &Options,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let mut show = |lines: &mut Vec<u8>, entry: &Entry| {
            self.time_ms = entry.time_ms;
            match (options.summary, options.json) {
                (true, _) => summary.add(entry),
                (_, true) => json::write(lines, entry, self.dir, options.redact),
                (_, false) => lines::write(lines, entry, self.dir, options.redact),
            }
        };
        self.halt = self.stream.read(|event: Event, _| {
            self.selector
                .entries(event, &mut |entry| show(&mut self.lines, entry));
            Ok(self.lines.len() < enough)
        })?;
        if self.halt != Halt::Paused {
            self.selector
                .show_earlier_gaps(&mut |entry| show(&mut self.lines, entry));
        }
        Ok(())
    }
}

pub fn run(paths: &[PathBuf], options: &Options) -> Result<Verdict, Error> {
    console::start_progress("reading", 0);
    let sources = paths
        .iter()
        .map(|path| Source::open(path, paths.len() == 1, options));
    let mut sources = sources.collect::<Result<Vec<_>, _>>()?;
    let (mut summary, mut output) = (Summary::default(), Vec::new());
    let merged = merge(&mut sources, options, &mut summary, &mut output);
    // What was found ahead of any damage is still worth having.
    sources
        .iter()
        .for_each(|source| output.extend(&source.lines));
    console::end_progress();
    if options.summary && merged.is_ok() {
        output = if options.json {
            summary.to_json()
        } else {
            summary.to_text()
        };
    }
    console::write(&output)?;
    merged?;
    let gaps: u64 = sources
        .iter()
        .map(|source| source.selector.gaps_not_shown)
        .sum();
    if gaps > 0 {
        let gaps = text::count(gaps, "gap");
        say(format_args!(
            "note: the log may lack writes during {gaps}; --type gap lists them"
        ));
    }
    if !options.json && sources.iter().all(|source| source.selector.shown == 0) {
        say("note: no writes match");
    }
    let is_sound = |source: &Source| source.stream.damaged_files == Some(0);
    Ok(match sources.iter().all(is_sound) {
        true => Verdict::Fine,
        false => Verdict::Faults,
    })
}

/// Always takes the lines of the source whose next write is the earliest.
fn merge(
    sources: &mut [Source],
    options: &Options,
    summary: &mut Summary,
    output: &mut Vec<u8>,
) -> Result<(), Error> {
    let enough = if sources.len() == 1 { OUTPUT_BYTES } else { 1 };
    loop {
        for source in sources.iter_mut() {
            if source.lines.is_empty() && source.halt == Halt::Paused {
                source.fill(enough, options, summary)?;
            }
        }
        let waiting = sources.iter_mut().filter(|source| !source.lines.is_empty());
        let earliest = waiting.min_by_key(|source| source.time_ms);
        let is_idle = earliest
            .map(|source| output.append(&mut source.lines))
            .is_none();
        if is_idle || output.len() >= OUTPUT_BYTES {
            let written = console::write(output);
            output.clear();
            written?;
            // A busy log must not keep the followers of quiet ones waiting.
            let is_live = |source: &&mut Source| options.follow && source.halt == Halt::CaughtUp;
            let live = sources
                .iter_mut()
                .filter(is_live)
                .map(|source| source.halt = Halt::Paused);
            match (is_idle, live.count()) {
                (true, 0) => return Ok(()),
                (true, _) => {
                    console::end_progress();
                    console::wait(POLL_INTERVAL)?;
                }
                (false, _) => {}
            }
        }
    }
}
