//! The dataset as it was at some point of the log.

use std::path::Path;

use super::stream::{DROPPED, Event, GapEdge, Halt, Stream};
use super::{Error, Range, base, console, text, time};
use crate::aof::{Generation, Layout};
use crate::shadow::{Entry, Shadow};

pub struct Dataset {
    pub shadow: Shadow,
    /// Where loading stopped. It goes on from there if it was opened to follow.
    pub stream: Stream,
    /// The moment that it stands for, on the proxy's clock, if the log has times.
    pub time_ms: Option<i64>,
}

/// Runs a command from the log at `path`.
pub fn apply(shadow: &mut Shadow, path: &Path, db: u32, args: &[&[u8]]) -> Result<(), Error> {
    shadow.apply(db, args).map(drop).map_err(|cause| {
        Error::Failed(format!(
            "cannot rebuild the dataset of {}: {} in db {db}: {cause}; \
             `aofmirror replay` into a spare server, without --key, does not need to",
            path.display(),
            text::word(args[0]),
        ))
    })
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
    let found = layout.generations.iter().rfind(starts_in_time);
    found.ok_or_else(|| too_early(&layout.generations[0], layout.generations[0].time_ms()))
}

fn too_early(oldest: &Generation, time_ms: Option<i64>) -> Error {
    let earliest = time_ms.map_or_else(|| "unknown".into(), |ms| time::local(ms).to_string());
    Error::Failed(format!(
        "the log does not reach back that far: the earliest time that it holds is {earliest} (position {})",
        oldest.position(),
    ))
}

/// Visits the generation's base, and fails if that turns out to be later than `range` ends.
pub fn read_base(generation: &Generation, range: &Range, visit: base::Visit) -> Result<(), Error> {
    console::add_work(generation.base.as_ref().map_or(0, |file| file.size));
    let time_ms = base::read(generation, visit)?;
    match range.until_ms {
        Some(until_ms) if time_ms > Some(until_ms) => Err(too_early(generation, time_ms)),
        _ => Ok(()),
    }
}

impl Dataset {
    /// Loads all up to the end of `range`.
    pub fn load(path: &Path, range: Range, follow: bool) -> Result<Dataset, Error> {
        let layout = Layout::open(path)?;
        let generation = generation_at(&layout, &range)?;
        if generation.base.is_none() && generation.incrs.iter().any(|file| file.header.is_some()) {
            let path = path.display();
            return Err(Error::Failed(format!(
                "{path} holds writes but not the base under them; give the data directory"
            )));
        }
        let mut stream = Stream::open_at(path, &layout, generation.position().file, range, follow)?;
        let mut shadow = Shadow::default();
        read_base(generation, &range, &mut |db, args| {
            apply(&mut shadow, path, db, args)
        })?;
        let halt = stream.read(|event, _| {
            if let Event::Record(record) = event {
                record
                    .effects()
                    .try_for_each(|effect| apply(&mut shadow, path, effect.db, &effect.args()))?;
            }
            Ok(true)
        })?;
        let last_ms = stream.state.time_ms.or(generation.time_ms());
        let is_dropped = stream
            .state
            .open_gaps
            .iter()
            .any(|gap| gap.reason == DROPPED);
        if is_dropped && range.until_ms > last_ms {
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
            stream,
            time_ms,
        })
    }
}

/// What a gap means for whoever relies on the log.
pub fn explain(gap: &GapEdge) -> String {
    let cause = match gap.reason {
        "sync" => "keys had yet to be checked against the backend",
        "log_off" => "the log was turned off",
        "log_error" => "records could not be written, or were cut away",
        "no_access" => "the proxy could not read some keys",
        _ => "retention has dropped this part",
    };
    format!(
        "a gap in the log that opened at {} ({}: {cause})",
        time::local(gap.time_ms),
        gap.reason
    )
}
