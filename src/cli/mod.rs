//! The command line.

/// Runs the `aofmirror` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    std::process::ExitCode::from(2)
}
