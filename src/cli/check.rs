//! `aofmirror check`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::history::exit_code;
use super::{Failure, slips};
use crate::history::check;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  aofmirror check data                           every file, history included
  aofmirror check /var/lib/redis/appendonly.aof  a file that Redis wrote
  aofmirror check --fix data                     with the proxy stopped")]
pub struct Args {
    /// A data directory, appendonlydir, manifest or AOF file
    #[arg(value_name = "DIR")]
    path: PathBuf,

    /// Cut the log back to what is sound, and keep the rest in set-aside/
    #[arg(long)]
    fix: bool,
}

pub fn run(args: &Args) -> Result<ExitCode, Failure> {
    slips::check_log(&args.path)?;
    exit_code(check::run(&args.path, args.fix))
}
