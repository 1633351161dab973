//! Reads one log's entries, as many at a time as the caller wants.

use std::path::Path;

use super::entry::Entry;
use super::select::{Query, Selector};
use crate::history::error::Error;
use crate::history::sink::Sink;
use crate::history::stream::{Halt, Stream};
use crate::history::{base, listing, time};

/// The wall clock can step back, so reading goes on for this long past `--until`.
const CLOCK_STEP_MS: i64 = 3_600_000;

pub struct Audit<'a> {
    stream: Stream,
    selector: Selector<'a>,
}

impl<'a> Audit<'a> {
    pub fn open(path: &'a Path, query: &'a Query, sink: &Sink) -> Result<Self, Error> {
        let layout = listing::open(path, query.follow, sink)?;
        if let Some(base) = &layout.current().base {
            base::check_version(base)?;
        }
        let mut range = query.range;
        if let Some(oldest_ms) = layout.generations[0].time_ms()
            && range.since_ms.is_some_and(|since| since < oldest_ms)
        {
            let (path, oldest) = (path.display(), time::local(oldest_ms));
            sink.note(format_args!("{path} starts at {oldest}"));
        }
        if !query.follow {
            range.until_ms = range.until_ms.map(|ms| ms + CLOCK_STEP_MS);
        }
        let mut stream = Stream::open(path, &layout, range, query.follow, sink)?;
        stream.damaged_files = Some(0);
        let selector = Selector::new(path, query, sink);
        Ok(Audit { stream, selector })
    }

    /// Visits entries. Once `visit` returns false, it pauses at the end of that record.
    #[inline]
    pub fn read(&mut self, mut visit: impl FnMut(&Entry) -> bool) -> Result<Halt, Error> {
        let halt = self.stream.read(|event, _| {
            let mut goes_on = true;
            (self.selector).entries(event, &mut |entry| goes_on &= visit(entry));
            Ok(goes_on)
        })?;
        if halt != Halt::Paused {
            self.selector
                .show_earlier_gaps(&mut |entry| _ = visit(entry));
        }
        Ok(halt)
    }

    pub fn entries_visited(&self) -> u64 {
        self.selector.shown
    }

    /// The gaps that the filters kept from being visited.
    pub fn gaps_left_out(&self) -> u64 {
        self.selector.gaps_not_shown
    }

    /// Whether no file was passed over for damage.
    pub fn is_sound(&self) -> bool {
        self.stream.damaged_files == Some(0)
    }
}
