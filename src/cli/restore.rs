//! `aofmirror restore`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::history::{End, Login, Start, exit_code, with_time_forms};
use super::{Failure, slips};
use crate::history::Keys;
use crate::history::restore::{self, Destination, Existing};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("destination").required(true))]
#[command(after_help = with_time_forms!("\
Examples:
  aofmirror restore data --before 3:1024 --to 127.0.0.1:6380                  undo a flush
  aofmirror restore data --until '1h ago' --key user:42 --to db:6380 --force  put one key back
  aofmirror restore data --until '2026-12-20 14:05' --out restored            a directory for Redis"))]
pub struct Args {
    /// A data directory
    #[arg(value_name = "DIR")]
    path: PathBuf,

    /// Write a directory that Redis 7 or Valkey starts on
    #[arg(long, value_name = "DIR", group = "destination")]
    out: Option<PathBuf>,

    /// Write one classic appendonly.aof, which Redis 6.2 loads too
    #[arg(long, value_name = "FILE", group = "destination")]
    out_file: Option<PathBuf>,

    /// Write to a server, or any node of a cluster: HOST:PORT or a URL
    #[arg(long, value_name = "SERVER", group = "destination")]
    to: Option<String>,

    /// Give keys the time that they had left, in place of their original deadlines
    #[arg(long)]
    shift_ttl: bool,

    /// Replace the keys, file or log that exist already
    #[arg(long)]
    force: bool,

    /// Restore only the keys that the server lacks
    #[arg(long, conflicts_with_all = ["force", "out", "out_file"])]
    skip_existing: bool,

    /// Say what would be restored, and write nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    end: End,

    #[command(flatten)]
    keys: Keys,

    #[command(flatten)]
    login: Login,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    if [&args.out, &args.out_file]
        .iter()
        .any(|path| path.as_ref().is_some_and(|path| path.as_os_str() == "-"))
    {
        return Err("a restore does not go to standard output; name a file or directory".into());
    }
    for (flag, path) in [("--out", &args.out), ("--out-file", &args.out_file)] {
        let require_local = |path| slips::require_local(flag, path, "for a server, use --to");
        path.as_deref().map(require_local).transpose()?;
    }
    slips::check_log(&args.path)?;
    let range = args.end.range(&Start::default(), &args.path, false)?;
    let destination = match (args.out, args.out_file) {
        (Some(dir), _) => Destination::Directory(dir),
        (_, Some(file)) => Destination::File(file),
        _ => Destination::Server(args.login.target(&args.to.unwrap_or_default())?),
    };
    let options = restore::Options {
        range,
        keys: args.keys,
        shift_ttl: args.shift_ttl,
        existing: match (args.force, args.skip_existing) {
            (true, _) => Existing::Replace,
            (_, true) => Existing::Keep,
            _ => Existing::Refuse,
        },
        dry_run: args.dry_run,
    };
    exit_code(restore::run(&args.path, &destination, &options))
}
