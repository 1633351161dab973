//! The dataset as it was at some point of the log.

use std::path::Path;

use super::error::Error;
use super::filter::Keys;
use super::gaps::DROPPED;
use super::loader::Loader;
use super::range::Range;
use super::sink::{Report, Sink};
use super::stream::{Event, Halt, Stream};
use super::{base, time};
use crate::aof::{Generation, Layout};
use crate::shadow::{Entry, Shadow};

pub struct Dataset {
    pub shadow: Shadow,
    pub loader: Loader,
    /// Where loading stopped. It goes on from there if it was opened to follow.
    pub stream: Stream,
    /// The moment that it stands for, on the proxy's clock, if the log has times.
    pub time_ms: Option<i64>,
    /// The time of the last entry, if the log ended before the range did.
    pub log_end_ms: Option<i64>,
}

pub fn for_each_key(shadow: &Shadow, db: u32, visit: &mut dyn FnMut(&[u8], Entry)) {
    let mut cursor = 0;
    loop {
        cursor = shadow.scan(db, cursor, visit);
        if cursor == 0 {
            return;
        }
    }
}

/// The latest generation that starts no later than `range` ends.
pub fn generation_at<'a>(layout: &'a Layout, range: &Range) -> Result<&'a Generation, Error> {
    let starts_in_time = |generation: &&Generation| {
        range
            .before
            .is_none_or(|before| generation.position() <= before)
            && range
                .until_ms
                .is_none_or(|until_ms| generation.time_ms() <= Some(until_ms))
    };
    let whole = || layout.generations.iter().filter(|each| !each.is_baseless());
    let Some(oldest) = whole().next() else {
        let path = layout.incrs().next().map(|file| file.path.as_path());
        return Err(Error::Failed(format!(
            "{} holds writes but not the base under them; give the data directory",
            path.unwrap_or("the log".as_ref()).display()
        )));
    };
    let found = whole().rfind(starts_in_time);
    found.ok_or_else(|| too_early(oldest, oldest.time_ms()))
}

fn too_early(oldest: &Generation, time_ms: Option<i64>) -> Error {
    let earliest = time_ms.map_or_else(|| "unknown".into(), |ms| time::local(ms).to_string());
    Error::Failed(format!(
        "the log does not reach back that far: the earliest time that it holds is {earliest} (position {})",
        oldest.position(),
    ))
}

/// Visits the generation's base, and fails if that turns out to be later than `range` ends.
pub fn read_base(
    generation: &Generation,
    range: &Range,
    sink: &Sink,
    visit: base::Visit,
) -> Result<(), Error> {
    let size = generation.base.as_ref().map_or(0, |file| file.size);
    sink.report(Report::MoreWork(size));
    let time_ms = base::read(generation, sink, visit)?;
    match range.until_ms {
        Some(until_ms) if time_ms > Some(until_ms) => Err(too_early(generation, time_ms)),
        _ => Ok(()),
    }
}

impl Dataset {
    /// Loads all up to the end of `range`. Only the `chosen` keys are sure to be right.
    pub fn load(
        path: &Path,
        layout: &Layout,
        range: Range,
        chosen: &Keys,
        follow: bool,
        sink: &Sink,
    ) -> Result<Dataset, Error> {
        let generation = generation_at(layout, &range)?;
        let mut stream = Stream::open_at(
            path,
            layout,
            generation.position().file,
            range,
            follow,
            sink,
        )?;
        let (mut shadow, mut loader) = (Shadow::default(), Loader::new(path, chosen));
        read_base(generation, &range, sink, &mut |db, args| {
            loader.apply(&mut shadow, None, db, args)
        })?;
        let mut lost = None;
        let halt = stream.read(|event, _| {
            match event {
                Event::Record(record) => record.effects().try_for_each(|effect| {
                    loader.apply(&mut shadow, record.time_ms, effect.db, &effect.args())
                })?,
                // Only a base makes up for a hole between files, and this one's is gone.
                Event::Gap(edge) if edge.ends_hole_between_files() && !follow => {
                    lost = Some(edge.position);
                }
                Event::Gap(_) => {}
            }
            Ok(lost.is_none())
        })?;
        if let Some(position) = lost {
            return Err(Error::Failed(format!(
                "the base under the writes from position {position} on is gone, so that moment cannot be restored"
            )));
        }
        let last_ms = stream.state.time_ms.or(generation.time_ms());
        if stream.state.gaps.is_open(DROPPED) && range.until_ms > last_ms {
            return Err(Error::Failed(format!(
                "retention has dropped that part of the log; the nearest earlier time that it holds is {}",
                time::local(last_ms.unwrap_or_default()),
            )));
        }
        let time_ms = match (range.until_ms, halt) {
            (Some(until_ms), _) => Some(until_ms.min(time::now_ms())),
            (None, Halt::Ended(time_ms @ Some(_))) => time_ms,
            (None, _) => last_ms,
        };
        Ok(Dataset {
            shadow,
            loader,
            stream,
            time_ms,
            log_end_ms: last_ms.filter(|_| halt == Halt::CaughtUp),
        })
    }
}
