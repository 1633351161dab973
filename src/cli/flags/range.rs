//! Where in the log to start and to stop.

use std::path::Path;

use crate::aof::Position;
use crate::cli::console::Console;
use crate::cli::failure::Failure;
use crate::cli::slips;
use crate::history::{Range, time};

/// Ends the help of each command that takes a time.
macro_rules! with_time_forms {
    ($examples:literal) => {
        concat!(
            $examples,
            "\n\nA TIME is 2026-12-20T14:05:00Z, '2026-12-20 14:05' in local time, Unix time or '10m ago'.\n\
             A POSITION, such as 3:1024, is the second column of the audit."
        )
    };
}
pub(in crate::cli) use with_time_forms;

#[derive(Default, clap::Args)]
#[group(multiple = false)]
#[command(next_help_heading = "Where to start")]
pub struct Start {
    /// Start with the writes at this time
    #[arg(long, value_name = "TIME", value_parser = start_time)]
    since: Option<i64>,

    /// Start with the write at this position
    #[arg(long, value_name = "POSITION", value_parser = start_position)]
    from: Option<Position>,

    /// Start behind the write or transaction at this position
    #[arg(long, value_name = "POSITION", value_parser = start_position)]
    pub after: Option<Position>,
}

#[derive(clap::Args)]
#[group(multiple = false)]
#[command(next_help_heading = "Where to stop")]
pub struct End {
    /// Stop after the writes at this time
    #[arg(long, value_name = "TIME", value_parser = end_time)]
    until: Option<i64>,

    /// Stop ahead of the write or transaction at this position
    #[arg(long, value_name = "POSITION", value_parser = end_position)]
    before: Option<Position>,
}

pub fn start_position(text: &str) -> Result<Position, String> {
    slips::position(text, "--since")
}

fn end_position(text: &str) -> Result<Position, String> {
    slips::position(text, "--until")
}

fn start_time(text: &str) -> Result<i64, String> {
    slips::time(text, "--from")
}

fn end_time(text: &str) -> Result<i64, String> {
    slips::time(text, "--before")
}

impl End {
    /// The part of the log at `path` from `start` to here. A follower waits for times to come.
    pub fn range(
        &self,
        start: &Start,
        path: &Path,
        follow: bool,
        console: &Console,
    ) -> Result<Range, Failure> {
        for (position, for_time) in [
            (start.from.or(start.after), "--since"),
            (self.before, "--until"),
        ] {
            position
                .map(|at| slips::refuse_time_of_day(path, at, for_time))
                .transpose()?;
        }
        let behind = |at: Position| Position {
            offset: at.offset.saturating_add(1),
            ..at
        };
        let range = Range {
            since_ms: start.since,
            from: start.from.or(start.after.map(behind)),
            until_ms: self.until,
            before: self.before,
        };
        if range
            .since_ms
            .zip(range.until_ms)
            .is_some_and(|(since, until)| since > until)
            || range
                .from
                .zip(range.before)
                .is_some_and(|(from, before)| from > before)
        {
            return Err("the start is later than the end; swap them".into());
        }
        let now_ms = time::now_ms();
        for (flag, ms) in [("--since", start.since), ("--until", self.until)] {
            if let Some(ms) = ms.filter(|&ms| ms > now_ms && !follow) {
                let (then, now) = (time::local(ms), time::local(now_ms));
                console.warn(format_args!("{flag} {then} is in the future, since it is {now}; check the date and the time zone"
                ));
            }
        }
        Ok(range)
    }
}
