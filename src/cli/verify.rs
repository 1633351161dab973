//! `aofmirror verify`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::history::{Login, exit_code};
use super::{Failure, slips};
use crate::history::verify;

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

pub fn run(args: &Args) -> Result<ExitCode, Failure> {
    slips::check_log(&args.path)?;
    let target = args.login.target(&args.backend)?;
    exit_code(verify::run(&args.path, &target, args.tolerance_ms.into()))
}
