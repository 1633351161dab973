//! `aofmirror audit`.

mod json;
mod lines;
mod merge;
mod summary;

use std::path::PathBuf;
use std::process::ExitCode;

use self::merge::Source;
use super::console::Console;
use super::failure::{Failure, verdict};
use super::flags::{End, KeyFlags, SenderFlags, Start, with_time_forms};
use super::slips;
use crate::history::audit::{Audit, Query, Summary};
use crate::history::{EntryType, Task, text};

#[derive(clap::Args)]
#[command(after_help = with_time_forms!("\
Examples:
  aofmirror audit data --key user:42                   who wrote, deleted or flushed this key?
  aofmirror audit data --command flushall,flushdb      who flushed?
  aofmirror audit data --since '1h ago' --summary      what is busy?
  aofmirror audit data --json --follow --after 3:1024  feed a log shipper
  aofmirror audit node1 node2 node3 --user deploy      one user, across a cluster"))]
pub struct Args {
    /// A data directory, appendonlydir, manifest or AOF file. Several are merged by time
    #[arg(value_name = "DIR", required = true)]
    paths: Vec<PathBuf>,

    /// Print one JSON object a line, with nothing cut short
    #[arg(long)]
    json: bool,

    /// Hide values, fields and members; keep keys
    #[arg(long)]
    redact: bool,

    /// Keep printing writes as they come
    #[arg(short, long, conflicts_with = "summary")]
    follow: bool,

    /// Rank keys, commands and clients, and draw writes over time
    #[arg(long)]
    summary: bool,

    #[command(flatten)]
    keys: KeyFlags,

    #[command(flatten)]
    senders: SenderFlags,

    /// Only this type of entry
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    types: Vec<EntryType>,

    #[command(flatten)]
    start: Start,

    #[command(flatten)]
    end: End,
}

pub fn run(args: Args, console: &Console) -> Result<ExitCode, Failure> {
    let (paths, follow) = (&args.paths, args.follow);
    paths
        .iter()
        .try_for_each(|path| slips::check_log(path, console))?;
    let range = args.end.range(&args.start, &paths[0], follow, console)?;
    if paths.len() > 1 && range.from.or(range.before).is_some() {
        return Err("a position belongs to one log; with several, use --since and --until".into());
    }
    let query = Query {
        range,
        keys: args.keys.into(),
        senders: args.senders.into(),
        types: args.types,
        follow,
    };
    console.start_progress(Task::Reading, 0);
    let (sink, mut sources) = (console.sink(), Vec::new());
    for path in paths {
        let dir = (paths.len() > 1).then_some(path.as_path());
        sources.push(Source::new(Audit::open(path, &query, &sink)?, dir));
    }
    let mut totals = args.summary.then(Summary::default);
    merge::print(
        &mut sources,
        follow,
        console,
        |out, entry, dir| match &mut totals {
            Some(totals) => totals.add(entry),
            None if args.json => json::write(out, entry, dir, args.redact),
            None => lines::write(out, entry, dir, args.redact),
        },
    )?;
    match totals {
        Some(totals) if args.json => console.write(&summary::to_json(&totals))?,
        Some(totals) => console.write(&summary::to_text(&totals))?,
        None => {}
    }
    let audits = || sources.iter().map(|source| &source.audit);
    let gaps: u64 = audits().map(Audit::gaps_left_out).sum();
    if gaps > 0 {
        let gaps = text::count(gaps, "gap");
        console.note(format_args!(
            "the log may lack writes during {gaps}; --type gap lists them"
        ));
    }
    if !args.json && audits().all(|audit| audit.entries_visited() == 0) {
        console.note("no writes match");
    }
    Ok(verdict(audits().all(Audit::is_sound)))
}
