//! `aofmirror replay`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::Failure;
use super::history::{End, Login, Start, exit_code, with_time_forms};
use crate::aof::Position;
use crate::history::{Keys, Senders, replay};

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
    #[arg(long, value_name = "POSITION")]
    #[arg(conflicts_with_all = ["since", "from", "after", "commands", "users", "clients"])]
    resume: Option<Position>,

    /// On a cluster, send a transaction that spans slots as one for each slot
    #[arg(long)]
    split_transactions: bool,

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

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let Args {
        path,
        to,
        speed,
        follow,
        resume,
        split_transactions,
        keys,
        senders,
        mut start,
        end,
        login,
    } = args;
    start.after = start.after.or(resume);
    let range = end.range_from(&start)?;
    let options = replay::Options {
        range,
        keys,
        senders,
        speed,
        follow,
        resume,
        split_transactions,
    };
    exit_code(replay::run(&path, &login.target(&to)?, &options))
}
