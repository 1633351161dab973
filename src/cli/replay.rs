//! `aofmirror replay`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use super::history::{End, Login, Start, exit_code, start_position, with_time_forms};
use super::{Failure, slips};
use crate::aof::Position;
use crate::history::{Keys, Senders, end_progress, replay, say};

#[derive(clap::Args)]
#[command(after_help = with_time_forms!("\
Examples:
  aofmirror replay data --to staging:6379                              the base and all that follows
  aofmirror replay data --to staging:6379 --follow                     and keep it in step
  aofmirror replay data --to staging:6379 --since '1h ago' --speed 10  the last hour, in six minutes"))]
pub struct Args {
    /// A data directory, appendonlydir, manifest or AOF file
    #[arg(value_name = "DIR")]
    path: PathBuf,

    /// A server, or any node of a cluster: HOST:PORT, or a redis://, rediss:// or unix:// URL
    #[arg(long, value_name = "SERVER")]
    to: String,

    /// Keep the original pace (1), or a multiple of it [default: as fast as possible]
    #[arg(long, value_name = "FACTOR", value_parser = speed)]
    speed: Option<f64>,

    /// Keep sending writes as they come
    #[arg(short, long)]
    follow: bool,

    /// Go on with a replay of the base and all that follows, which was stopped at this position
    #[arg(long, value_name = "POSITION", value_parser = start_position)]
    #[arg(conflicts_with_all = ["since", "from", "after", "commands", "users", "clients"])]
    resume: Option<Position>,

    /// On a cluster, send a transaction that spans slots as one for each slot
    #[arg(long)]
    split_transactions: bool,

    /// Ask nothing before a flush, and send the whole log even to its own proxy
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    keys: Keys,

    #[command(flatten)]
    senders: Senders,

    #[command(flatten)]
    start: Start,

    #[command(flatten)]
    end: End,

    #[command(flatten)]
    login: Login,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    let factor = text.trim_end_matches('x').parse().ok();
    factor
        .filter(|&factor: &f64| factor > 0.0)
        .ok_or("give a number above 0, such as 1, 10 or 0.5")
}

fn confirm(harms: &[String]) -> bool {
    end_progress();
    for harm in harms {
        say(format_args!("warning: {harm}"));
    }
    say("Go on? [y/N]");
    let mut answer = String::new();
    let _ = io::stdin().read_line(&mut answer);
    ["y", "yes"].contains(&&*answer.trim().to_ascii_lowercase())
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let Args {
        path,
        to,
        speed,
        follow,
        resume,
        split_transactions,
        force,
        keys,
        senders,
        mut start,
        end,
        login,
    } = args;
    start.after = start.after.or(resume);
    slips::check_log(&path)?;
    let range = end.range(&start, &path, follow)?;
    let can_ask = !force && io::stdin().is_terminal() && io::stderr().is_terminal();
    let options = replay::Options {
        range,
        keys,
        senders,
        speed,
        follow,
        resume,
        split_transactions,
        force,
        confirm: can_ask.then_some(confirm),
    };
    exit_code(replay::run(&path, &login.target(&to)?, &options))
}
