//! The benchmark's relay and load generator. They share the processors with what they measure,
//! so each is one thread around epoll.

mod conversation;
mod load;
mod relay;
mod reply;
mod socket;
mod tally;

use std::process::ExitCode;

use clap::Parser;

/// The relay and the load generator of scripts/bench.
#[derive(Parser)]
#[command(name = "rig")]
enum Command {
    Relay(relay::Options),
    Load(load::Options),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Relay(options) => relay::run(&options),
        Command::Load(options) => load::run(&options),
    };
    if let Err(error) = outcome {
        eprintln!("rig: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
