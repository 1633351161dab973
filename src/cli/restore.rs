//! `aofmirror restore`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::console::Console;
use super::failure::{Failure, verdict};
use super::flags::{End, KeyFlags, Login, Start, with_time_forms};
use super::slips;
use crate::history::restore::{self, Destination, Existing, Restore, Survey};
use crate::history::{text, time};

const KEYS_LISTED: usize = 20;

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
    keys: KeyFlags,

    #[command(flatten)]
    login: Login,
}

pub fn run(args: Args, console: &Console) -> Result<ExitCode, Failure> {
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
    slips::check_log(&args.path, console)?;
    let range = args
        .end
        .range(&Start::default(), &args.path, false, console)?;
    let destination = match (args.out, args.out_file) {
        (Some(dir), _) => Destination::Directory(dir),
        (_, Some(file)) => Destination::File(file),
        _ => Destination::Server(args.login.target(&args.to.unwrap_or_default(), console)?),
    };
    let options = restore::Options {
        range,
        keys: args.keys.into(),
        shift_ttl: args.shift_ttl,
        existing: match (args.force, args.skip_existing) {
            (true, _) => Existing::Replace,
            (_, true) => Existing::Keep,
            _ => Existing::Refuse,
        },
        dry_run: args.dry_run,
    };
    let sink = console.sink();
    let restore = Restore::load(&args.path, &destination, &options, &sink)?;
    let survey = restore.survey(KEYS_LISTED);
    if args.dry_run {
        list(&survey, console)?;
    }
    warn_of_missing_keys(&survey, console);
    let moment = restore
        .time_ms
        .map(|ms| format!(" as of {}", time::local(ms)));
    let written = restore.write()?;
    let verb = match written.errors {
        _ if args.dry_run => "would restore",
        0 => "restored",
        _ => "got errors while restoring",
    };
    let kept = match written.kept {
        0 => String::new(),
        kept => format!(", and kept {kept} that it already has"),
    };
    console.print(format_args!(
        "{verb} {}{} to {destination}{kept}",
        text::count(survey.keys - written.kept, "key"),
        moment.unwrap_or_default(),
    ))?;
    Ok(verdict(written.errors == 0))
}

fn list(survey: &Survey, console: &Console) -> Result<(), Failure> {
    let line = |(db, key): &(u32, Vec<u8>)| format!("db{db}  {}", text::word(key));
    let mut lines: Vec<_> = survey.examples.iter().map(line).collect();
    lines.sort();
    if survey.keys > lines.len() {
        lines.push(format!(
            "(+{})",
            text::count(survey.keys - lines.len(), "key")
        ));
    }
    lines.iter().try_for_each(|line| console.print(line))
}

fn warn_of_missing_keys(survey: &Survey, console: &Console) {
    if survey.expired_since > 0 {
        let keys = text::count(survey.expired_since, "key");
        console.warn(format_args!(
            "left out {keys} whose deadline has passed since; --shift-ttl gives back the time that was left"
        ));
    } else if survey.keys == 0 {
        console.warn(
            "there was no such key at that moment; `aofmirror audit` shows when it was written and deleted",
        );
    }
}
