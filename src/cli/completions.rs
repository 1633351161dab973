//! `aofmirror completions`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap_complete::Shell;

use super::failure::Failure;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  aofmirror completions bash > ~/.local/share/bash-completion/completions/aofmirror
  aofmirror completions fish > ~/.config/fish/completions/aofmirror.fish")]
pub struct Args {
    /// The shell that will read the script
    shell: Shell,
}

pub fn run(args: &Args, mut command: clap::Command) -> Result<ExitCode, Failure> {
    // The generator panics when a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "aofmirror", &mut script);
    match io::stdout().write_all(&script) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}
