//! `aofmirror verify`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::console::Console;
use super::failure::{Failure, verdict};
use super::flags::Login;
use super::slips;
use crate::history::text;
use crate::history::verify::{self, Difference};

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  aofmirror verify data --backend 127.0.0.1:6379

It only reads. It prints each key that differs, and then exits with 1.")]
pub struct Args {
    /// A data directory
    #[arg(value_name = "DIR")]
    path: PathBuf,

    /// The server that the log mirrors: HOST:PORT, or a redis://, rediss:// or unix:// URL
    #[arg(long, value_name = "SERVER", default_value = "127.0.0.1:6379")]
    backend: String,

    /// How far deadlines may be apart. One given as a relative time is off by its time in flight
    #[arg(long, value_name = "MS", default_value_t = 1000)]
    tolerance_ms: u32,

    #[command(flatten)]
    login: Login,
}

pub fn run(args: &Args, console: &Console) -> Result<ExitCode, Failure> {
    slips::check_log(&args.path, console)?;
    let target = args.login.target(&args.backend, console)?;
    let found = verify::compare(
        &args.path,
        &target,
        args.tolerance_ms.into(),
        &console.sink(),
    )?;
    for Difference { db, name, what } in &found.differences {
        let place = db.map_or_else(|| "library".into(), |db| format!("db{db}"));
        console.print(format_args!("{place}  {}  {what}", text::word(name)))?;
    }
    for gap in &found.open_gaps {
        console.warn(format_args!("the log ends in {}", gap.explain()));
    }
    if found.busy_keys > 0 {
        let keys = text::count(found.busy_keys, "key");
        console.note(format_args!("{keys} changed too often to be compared"));
    }
    console.say(format_args!(
        "compared {} of the log with {target}: {}",
        text::count(found.logged_keys, "key"),
        text::count(found.differences.len(), "difference")
    ));
    Ok(verdict(found.differences.is_empty()))
}
