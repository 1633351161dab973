//! The stream of writes across files, rewrites and history, and on into a live log.

use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::error::Error;
use super::gaps::{DROPPED, GapEdge, Gaps};
use super::range::Range;
use super::sink::{Meter, Report, Sink};
use super::{advice, base, time};
use crate::aof::{
    self, Ending, Entry, Gap, Generation, Layout, LogFile, Note, Position, Reader, Record,
};

/// How long a follower sleeps at the end of the log.
pub const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub enum Event<'a> {
    Record(Record<'a>),
    Gap(GapEdge),
}

/// Why [`Stream::read`] returned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Halt {
    /// The visitor asked for it.
    Paused,
    /// The log has no more for now.
    CaughtUp,
    /// The end of the range, at an entry with this time.
    Ended(Option<i64>),
}

enum Upcoming {
    File(LogFile),
    Gap(GapEdge),
    /// A file that is lost, with the position and time that it started at.
    Missing(aof::Error, Position, Option<i64>),
}

/// What the marks so far have said.
#[derive(Default)]
pub struct State {
    pub gaps: Gaps,
    /// The backend's clock, which deadlines are in, less the proxy's.
    pub clock_offset_ms: i64,
    /// The latest time seen, in the range or before it.
    pub time_ms: Option<i64>,
}

pub struct Stream {
    path: PathBuf,
    range: Range,
    follow: bool,
    sink: Sink,
    upcoming: VecDeque<Upcoming>,
    current: Option<(LogFile, Reader, Meter)>,
    /// The number of the first file that is not queued yet.
    next_seq: u64,
    /// What changes when the log gets new files, and its inode and time when they were listed.
    watched: (PathBuf, Option<(u64, i64)>),
    has_queued: bool,
    /// The hole before the current file has been told already, so its marks are no news.
    is_past_hole: bool,
    skipped_untimed: bool,
    /// If set, damage is reported and counted here, and reading goes on with the next file.
    pub damaged_files: Option<u64>,
    pub state: State,
}

impl Stream {
    /// From where `range` starts, or else from the oldest write.
    pub fn open(
        path: &Path,
        layout: &Layout,
        range: Range,
        follow: bool,
        sink: &Sink,
    ) -> Result<Stream, Error> {
        let starts_earlier = |file: &&LogFile| {
            range.from.is_some_and(|from| file.seq <= from.file)
                || file
                    .header
                    .is_some_and(|header| Some(header.time_ms) < range.since_ms)
        };
        let first = layout.incrs().filter(starts_earlier).last();
        Stream::open_at(
            path,
            layout,
            first.map_or(0, |file| file.seq),
            range,
            follow,
            sink,
        )
    }

    /// From the start of the file with this number.
    pub fn open_at(
        path: &Path,
        layout: &Layout,
        seq: u64,
        range: Range,
        follow: bool,
        sink: &Sink,
    ) -> Result<Stream, Error> {
        range.check(layout)?;
        let only_file = layout.current().files().next().map(|file| &file.path);
        let watched = layout.manifest_path.as_ref().or(only_file);
        let mut stream = Stream {
            path: path.to_owned(),
            range,
            follow,
            sink: sink.clone(),
            upcoming: VecDeque::new(),
            current: None,
            next_seq: seq,
            watched: (watched.cloned().unwrap_or_default(), None),
            has_queued: false,
            is_past_hole: false,
            skipped_untimed: false,
            damaged_files: None,
            state: State::default(),
        };
        stream.queue(layout);
        Ok(stream)
    }

    /// Queues the files that are new, and the gaps between them.
    fn queue(&mut self, layout: &Layout) {
        let mut hole = None;
        for generation in &layout.generations {
            let start = generation.position();
            if start.file >= self.next_seq {
                let time_ms = generation.time_ms();
                if let Some(error) = generation.missing_file() {
                    self.queue_gap(hole.take(), start, time_ms);
                    self.upcoming
                        .push_back(Upcoming::Missing(error, start, time_ms));
                    (self.next_seq, self.has_queued) = (start.file.saturating_add(1), true);
                } else if self.has_queued && start.file == self.next_seq && hole.is_none() {
                    // Retention may have deleted the generation that a follower comes from.
                    hole = (generation.hole_before())
                        .map(|hole| GapEdge::new(start, hole.since_ms, hole.gap.as_str(), true));
                    self.upcoming.extend(hole.map(Upcoming::Gap));
                }
            }
            for file in &generation.incrs {
                if file.seq < self.next_seq {
                    continue;
                }
                let time_ms = file.header.map(|header| header.time_ms);
                self.queue_gap(hole.take(), start_of(file), time_ms);
                self.sink.report(Report::MoreWork(file.size));
                self.upcoming.push_back(Upcoming::File(file.clone()));
                (self.next_seq, self.has_queued) = (file.seq.saturating_add(1), true);
            }
            let is_latest_queued = |edge: &GapEdge| edge.position.file + 1 == self.next_seq;
            hole = hole_after(generation).filter(|edge| self.has_queued && is_latest_queued(edge));
            self.upcoming.extend(hole.map(Upcoming::Gap));
        }
    }

    /// Closes `hole` where the next file starts, or else tells of any files dropped before it.
    fn queue_gap(&mut self, mut hole: Option<GapEdge>, next: Position, time_ms: Option<i64>) {
        if self.has_queued && next.file != self.next_seq && hole.is_none() {
            // Its true start is known once the file before it has been read.
            hole = Some(GapEdge::new(next, i64::MIN, DROPPED, true));
            self.upcoming.extend(hole.map(Upcoming::Gap));
        }
        let time_ms = time_ms.unwrap_or_else(time::now_ms);
        let end = hole.map(|hole| GapEdge::new(next, time_ms, hole.reason, false));
        self.upcoming.extend(end.map(Upcoming::Gap));
    }

    /// Visits events until `visit` returns false. Gaps come also from before the range's start.
    #[inline]
    pub fn read(
        &mut self,
        mut visit: impl FnMut(Event, &State) -> Result<bool, Error>,
    ) -> Result<Halt, Error> {
        loop {
            let step = match self.read_file(&mut visit) {
                Ok(None) => self.advance(&mut visit),
                step => step,
            };
            let can_go_on = !self.follow || !self.upcoming.is_empty();
            match (step, &mut self.damaged_files) {
                (Ok(Some(halt)), _) => return Ok(halt),
                (Ok(None), _) => {}
                (Err(Error::Log(error)), Some(count)) if error.is_damage() && can_go_on => {
                    self.sink
                        .error(format_args!("{}", advice::with_next_step(&error)));
                    *count += 1;
                    self.current = None;
                }
                (Err(error), _) => return Err(error),
            }
        }
    }

    /// Takes one step from the end of a file towards the next.
    fn advance(
        &mut self,
        visit: &mut dyn FnMut(Event, &State) -> Result<bool, Error>,
    ) -> Result<Option<Halt>, Error> {
        // This comes before any test of the range, whose end may be in a part that was cut off.
        let mut upcoming = self.upcoming.iter();
        match upcoming.find(|next| !matches!(next, Upcoming::Gap(_))) {
            Some(Upcoming::File(next)) => self.leave_file(Some(&next.clone()))?,
            Some(_) => self.leave_file(None)?,
            None => {}
        }
        match self.upcoming.pop_front() {
            Some(Upcoming::File(file)) => {
                let time_ms = file.header.map(|header| header.time_ms);
                if self.range.is_over(start_of(&file), time_ms) {
                    return Ok(Some(Halt::Ended(time_ms)));
                }
                if let Some(edge) = self.gap_that_ends_at(&file) {
                    self.upcoming.push_front(Upcoming::File(file));
                    self.upcoming.push_front(Upcoming::Gap(edge));
                    return Ok(None);
                }
                self.is_past_hole = self.state.time_ms.is_some();
                self.state.time_ms = time_ms.or(self.state.time_ms);
                let (reader, _) = base::open(&file, &self.sink, &mut |_, _| Ok(()))?;
                self.current = Some((file, reader, Meter::new(&self.sink)));
            }
            Some(Upcoming::Gap(mut edge)) => {
                if edge.time_ms == i64::MIN {
                    edge.time_ms = self.state.time_ms.unwrap_or_default();
                }
                if self.range.is_over(edge.position, Some(edge.time_ms)) {
                    return Ok(Some(Halt::Ended(Some(edge.time_ms))));
                }
                if let Some(edge) = self.state.gaps.cross(edge)
                    && !visit(Event::Gap(edge), &self.state)?
                {
                    return Ok(Some(Halt::Paused));
                }
            }
            Some(Upcoming::Missing(_, start, time_ms)) if self.range.is_over(start, time_ms) => {
                return Ok(Some(Halt::Ended(time_ms)));
            }
            Some(Upcoming::Missing(error, ..)) => return Err(error.into()),
            None if self.follow && self.list_again()? => {}
            None => return self.reach_end().map(Some),
        }
        Ok(None)
    }

    /// A file repeats the gaps that are still open, so any other was closed in a part that is lost.
    fn gap_that_ends_at(&self, file: &LogFile) -> Option<GapEdge> {
        let mut ended = self.state.gaps.open.clone();
        let header = file.header.filter(|_| !ended.is_empty())?;
        let mut reader = file.reader().ok()?;
        while let Ok(Some(Entry::Mark(mark))) = reader.next() {
            if let Note::Gap { gap, repeated, .. } = mark.note
                && repeated
                && header.hole.is_none_or(|hole| hole.gap != gap)
            {
                ended.retain(|open| open.reason != gap.as_str());
            }
        }
        let reason = ended.first()?.reason;
        Some(GapEdge::new(start_of(file), header.time_ms, reason, false))
    }

    /// `None` at the end of the file.
    #[inline]
    fn read_file(
        &mut self,
        visit: &mut impl FnMut(Event, &State) -> Result<bool, Error>,
    ) -> Result<Option<Halt>, Error> {
        let Some((file, reader, meter)) = &mut self.current else {
            return Ok(None);
        };
        // A live log could grow for ever, so only a follower reads past the size that was listed.
        while self.follow || reader.offset() < file.size {
            let Some(entry) = reader.next()? else { break };
            let (position, time_ms) = match &entry {
                Entry::Record(record) => (record.position, record.time_ms),
                Entry::Mark(mark) => (mark.position, Some(mark.time_ms)),
            };
            meter.reach(position.offset);
            if self.range.is_over(position, time_ms) {
                return Ok(Some(Halt::Ended(time_ms)));
            }
            self.state.time_ms = time_ms.or(self.state.time_ms);
            let event = match entry {
                Entry::Record(_) if time_ms.is_none() && self.range.until_ms.is_some() => {
                    return Err(untimed(&file.path));
                }
                Entry::Record(_) if !self.range.has_begun(position, time_ms) => {
                    self.skipped_untimed |= time_ms.is_none() && self.range.since_ms.is_some();
                    continue;
                }
                Entry::Record(record) => Event::Record(record),
                Entry::Mark(mark) => match mark.note {
                    // A hole ends where the file after it starts, though that file marks it again.
                    Note::Gap {
                        gap,
                        open: true,
                        repeated,
                    } if (file.header.and_then(|header| header.hole)).is_some_and(|hole| {
                        let is_told = self.is_past_hole && mark.time_ms == hole.since_ms;
                        hole.gap == gap && (repeated || is_told)
                    }) =>
                    {
                        continue;
                    }
                    Note::Gap { gap, open, .. } => {
                        let edge = GapEdge::new(position, mark.time_ms, gap.as_str(), open);
                        match self.state.gaps.cross(edge) {
                            Some(edge) => Event::Gap(edge),
                            None => continue,
                        }
                    }
                    Note::ClockOffset {
                        backend_minus_proxy_ms,
                    } => {
                        self.state.clock_offset_ms = backend_minus_proxy_ms;
                        continue;
                    }
                    Note::Sealed => continue,
                },
            };
            if !visit(event, &self.state)? {
                return Ok(Some(Halt::Paused));
            }
        }
        Ok(None)
    }

    fn leave_file(&mut self, next: Option<&LogFile>) -> Result<(), Error> {
        let Some((file, reader, _)) = self.current.take() else {
            return Ok(());
        };
        let offset = reader.offset();
        let is_open = |gap: Gap| self.state.gaps.is_open(gap.as_str());
        let next = next.filter(|next| next.seq == file.seq + 1 && !is_open(Gap::LogError));
        if let Some(cause) = Ending::of(&file, next).shortfall(offset, is_open) {
            return Err(Error::damage(&file.path, offset, cause));
        }
        if let Some(torn) = reader.torn() {
            let (path, kind) = (file.path.display(), torn.kind);
            if next.is_some_and(|next| next.header.is_none() && next.size > 0) {
                return Err(Error::damage(
                    &file.path,
                    offset,
                    format!("{kind} is followed by another file"),
                ));
            }
            self.sink.warn(format_args!(
                "{path} ends with {kind} at offset {offset}, which is left out"
            ));
        }
        Ok(())
    }

    fn reach_end(&mut self) -> Result<Halt, Error> {
        if !self.follow {
            self.leave_file(None)?;
        }
        if self.skipped_untimed && self.state.time_ms.is_none() {
            return Err(untimed(&self.path));
        }
        // A write is in the file within two seconds of its time.
        let is_past = |until_ms: i64| until_ms < time::now_ms() - 2000;
        let is_over = self.range.until_ms.is_some_and(is_past) || self.range.before.is_some();
        Ok(if self.follow && is_over {
            Halt::Ended(None)
        } else {
            Halt::CaughtUp
        })
    }

    /// Whether there are new files. The current one is then read to its end once more.
    fn list_again(&mut self) -> Result<bool, Error> {
        let (path, listed) = &mut self.watched;
        let facts = path.metadata().map_err(Error::io("watch", path))?;
        let is_manifest = self
            .current
            .as_ref()
            .is_none_or(|(file, ..)| file.path != *path);
        let identity = (
            facts.ino(),
            if is_manifest { facts.mtime_nsec() } else { 0 },
        );
        match listed.replace(identity) {
            Some(known) if known == identity => return Ok(false),
            Some(_) if !is_manifest => {
                let path = path.display();
                return Err(Error::Failed(format!(
                    "{path} was rewritten, and a single file has no history to follow"
                )));
            }
            _ => {}
        }
        let before = self.next_seq;
        self.queue(&Layout::open(&self.path)?);
        Ok(self.next_seq != before)
    }
}

fn hole_after(generation: &Generation) -> Option<GapEdge> {
    let (hole, last) = generation.hole.zip(generation.incrs.last())?;
    let end = Position {
        file: last.seq,
        offset: last.size,
    };
    Some(GapEdge::new(end, hole.since_ms, hole.gap.as_str(), true))
}

fn start_of(file: &LogFile) -> Position {
    Position {
        file: file.seq,
        offset: 0,
    }
}

fn untimed(path: &Path) -> Error {
    Error::Failed(format!(
        "{} has writes without timestamps (Redis 7 adds them with `aof-timestamp-enabled yes`); \
         use --from and --before with positions from `aofmirror audit`",
        path.display()
    ))
}
