//! Prints the entries of one log, or of several in the order of their times.

use std::path::Path;

use crate::cli::console::Console;
use crate::cli::failure::Failure;
use crate::history::audit::{Audit, Entry};
use crate::history::{Halt, POLL_INTERVAL};

const OUTPUT_BYTES: usize = 64 << 10;

/// One log, and its next lines of output.
pub struct Source<'a> {
    pub audit: Audit<'a>,
    /// Shown only when there are several.
    dir: Option<&'a Path>,
    lines: Vec<u8>,
    time_ms: Option<i64>,
    halt: Halt,
}

impl<'a> Source<'a> {
    pub fn new(audit: Audit<'a>, dir: Option<&'a Path>) -> Self {
        Source {
            audit,
            dir,
            lines: Vec::new(),
            time_ms: None,
            halt: Halt::Paused,
        }
    }
}

/// `render` appends an entry's line, if it has one.
pub fn print(
    sources: &mut [Source],
    follow: bool,
    console: &Console,
    render: impl FnMut(&mut Vec<u8>, &Entry, Option<&Path>),
) -> Result<(), Failure> {
    let mut output = Vec::new();
    let merged = merge(sources, follow, console, render, &mut output);
    // What was found ahead of any damage is still worth having.
    sources
        .iter()
        .for_each(|source| output.extend(&source.lines));
    console.end_progress();
    console.write(&output).and(merged)
}

/// Always takes the lines of the source whose next write is the earliest.
fn merge(
    sources: &mut [Source],
    follow: bool,
    console: &Console,
    mut render: impl FnMut(&mut Vec<u8>, &Entry, Option<&Path>),
    output: &mut Vec<u8>,
) -> Result<(), Failure> {
    let enough = if sources.len() == 1 { OUTPUT_BYTES } else { 1 };
    loop {
        for source in sources.iter_mut() {
            if source.lines.is_empty() && source.halt == Halt::Paused {
                source.halt = source.audit.read(|entry| {
                    source.time_ms = entry.time_ms;
                    render(&mut source.lines, entry, source.dir);
                    source.lines.len() < enough
                })?;
            }
        }
        let waiting = sources.iter_mut().filter(|source| !source.lines.is_empty());
        let earliest = waiting.min_by_key(|source| source.time_ms);
        let is_idle = earliest
            .map(|source| output.append(&mut source.lines))
            .is_none();
        if is_idle || output.len() >= OUTPUT_BYTES {
            let written = console.write(output);
            output.clear();
            written?;
            // A busy log must not keep the followers of quiet ones waiting.
            let is_live = |source: &&mut Source| follow && source.halt == Halt::CaughtUp;
            let live = sources
                .iter_mut()
                .filter(is_live)
                .map(|source| source.halt = Halt::Paused);
            match (is_idle, live.count()) {
                (true, 0) => return Ok(()),
                (true, _) => {
                    console.end_progress();
                    console.wait(POLL_INTERVAL)?;
                }
                (false, _) => {}
            }
        }
    }
}
