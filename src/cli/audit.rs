//! `aofmirror audit`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::history::{End, Start, exit_code, with_time_forms};
use super::{Failure, slips};
use crate::history::{EntryType, Keys, Senders, audit};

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
    keys: Keys,

    #[command(flatten)]
    senders: Senders,

    /// Only this type of entry
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    types: Vec<EntryType>,

    #[command(flatten)]
    start: Start,

    #[command(flatten)]
    end: End,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let Args {
        paths,
        json,
        redact,
        follow,
        summary,
        keys,
        senders,
        types,
        start,
        end,
    } = args;
    paths.iter().try_for_each(|path| slips::check_log(path))?;
    let range = end.range(&start, &paths[0], follow)?;
    if paths.len() > 1 && range.from.or(range.before).is_some() {
        return Err("a position belongs to one log; with several, use --since and --until".into());
    }
    let options = audit::Options {
        range,
        keys,
        senders,
        types,
        json,
        redact,
        follow,
        summary,
    };
    exit_code(audit::run(&paths, &options))
}
