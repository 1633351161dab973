//! `aofmirror replay`.

mod interrupt;

use std::path::PathBuf;
use std::process::ExitCode;

use self::interrupt::Interrupt;
use super::console::Console;
use super::failure::{Failure, verdict};
use super::flags::{End, KeyFlags, Login, SenderFlags, Start, start_position, with_time_forms};
use super::slips;
use crate::aof::Position;
use crate::history::replay::{Controls, Options, Plan, Replayed};
use crate::history::text;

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
    keys: KeyFlags,

    #[command(flatten)]
    senders: SenderFlags,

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

pub fn run(mut args: Args, console: &Console) -> Result<ExitCode, Failure> {
    args.start.after = args.start.after.or(args.resume);
    slips::check_log(&args.path, console)?;
    let options = Options {
        range: (args.end).range(&args.start, &args.path, args.follow, console)?,
        keys: args.keys.into(),
        senders: args.senders.into(),
        speed: args.speed,
        follow: args.follow,
        resume: args.resume,
        split_transactions: args.split_transactions,
        force: args.force,
    };
    let target = args.login.target(&args.to, console)?;
    let mut plan = Plan::new(&args.path, &target, &options, &console.sink())?;
    let (asks, mut agreed) = (console.can_ask() && !args.force, Vec::new());
    if asks {
        agreed = plan.harms();
        if !agreed.is_empty() && !console.confirm(&agreed) {
            return Err("nothing was sent".into());
        }
        plan.reconnect()?;
    }
    // A follower can meet a flush that was not in the log yet.
    let mut confirm = |harm| agreed.contains(&harm) || console.confirm(&[harm]);
    let interrupt =
        Interrupt::watch().map_err(|error| format!("cannot handle signals: {error}"))?;
    let Replayed {
        sent,
        errors,
        reached,
        outcome,
    } = plan.run(Controls {
        stop: interrupt.flag(),
        confirm: if asks { Some(&mut confirm) } else { None },
    });
    if sent > 0 || outcome.is_ok() {
        let reached = reached.map(|at| format!(", up to position {at}"));
        console.say(format_args!(
            "sent {} to {target}{}: {}",
            text::count(sent, "command"),
            reached.unwrap_or_default(),
            text::count(errors, "error"),
        ));
    }
    outcome?;
    Ok(verdict(errors == 0))
}
