//! The command line: one file for each subcommand.

mod completions;
mod failure;
mod serve;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use failure::Failure;

const EXAMPLES: &str = "\
Examples:
  aofmirror serve --backend 127.0.0.1:6379 --dir data      log what clients send to port 6380
  aofmirror audit data --key 'user:*' --since '10m ago'    who changed these keys?
  aofmirror restore data --until '10m ago' --out restored  the dataset as it was
  aofmirror verify data --backend 127.0.0.1:6379           does the log equal the server?

Exit codes: 0 fine, 1 a difference or damage was found, 2 could not run.";

#[derive(Parser)]
#[command(name = "aofmirror", version, about, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy, and log every write that passes through it
    Serve(Box<serve::Args>),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

/// Runs the `aofmirror` command with this process's arguments.
pub fn run() -> ExitCode {
    let outcome = match Cli::try_parse() {
        Ok(cli) => dispatch(cli.command),
        Err(error) => failure::usage(error),
    };
    outcome.unwrap_or_else(Failure::report)
}

fn dispatch(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Serve(args) => serve::run(&args),
        Command::Completions(args) => completions::run(&args),
    }
}
