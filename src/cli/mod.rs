//! The command line: one file or folder for each subcommand, and all that is printed or asked.

mod audit;
mod check;
mod completions;
mod console;
mod failure;
mod flags;
mod replay;
mod restore;
mod serve;
mod signals;
mod slips;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use console::Console;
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
    /// List writes: who sent them, when, and what they did
    Audit(audit::Args),
    /// Rebuild the dataset as it was at some moment
    Restore(restore::Args),
    /// Send the logged writes to a server again
    Replay(replay::Args),
    /// Compare the log's dataset with a live server
    Verify(verify::Args),
    /// Look for damage in a log's files
    Check(check::Args),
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
    signals::block_stray()?;
    let console = &Console::new();
    let outcome = match command {
        Command::Serve(args) => serve::run(&args),
        Command::Audit(args) => audit::run(args, console),
        Command::Restore(args) => restore::run(args, console),
        Command::Replay(args) => replay::run(args, console),
        Command::Verify(args) => verify::run(&args, console),
        Command::Check(args) => check::run(&args, console),
        Command::Completions(args) => completions::run(&args, Cli::command()),
    };
    console.end_progress();
    outcome
}
