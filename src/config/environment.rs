//! The environment variables of `serve`.

use std::env;

use clap::{Arg, Args, Command};

const PREFIX: &str = "AOFMIRROR_";
/// Not a flag, since any user of the machine can read a command line.
pub const PASSWORD_VARIABLE: &str = "AOFMIRROR_BACKEND_PASSWORD";
/// How many letters a misspelt name may be off.
const MAX_TYPOS: usize = 2;

/// The environment variable that stands for a flag of `serve`.
pub fn variable(flag: &str) -> String {
    format!("{PREFIX}{}", flag.to_ascii_uppercase().replace('-', "_"))
}

/// Ties a flag to its variable, unless that is empty, as a template leaves what was not filled in.
pub(super) fn with_variable(arg: Arg) -> Arg {
    let is_blank = |name: &String| env::var(name).is_ok_and(|value| value.trim().is_empty());
    match arg.get_long().map(variable).filter(|name| !is_blank(name)) {
        // The parser wants names that last as long as the process. `--help` names each variable
        // but never its value, which may hold a password.
        Some(name) => arg.env(&*name.leak()).hide_env_values(true),
        None => arg,
    }
}

/// A warning for each variable that was probably meant for these flags, and misses its aim.
pub fn variable_warnings<Flags: Args>() -> Vec<String> {
    let command = Flags::augment_args(Command::new(""));
    let flags = command.get_arguments().filter_map(Arg::get_long);
    let mut known: Vec<_> = flags.map(variable).collect();
    known.push(PASSWORD_VARIABLE.into());
    let warning = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        warning(&name.to_string_lossy(), &value.to_string_lossy(), &known)
    };
    env::vars_os().filter_map(warning).collect()
}

fn warning(name: &str, value: &str, known: &[String]) -> Option<String> {
    if known.iter().any(|known| known == name) {
        let has_line_end = value.ends_with(['\r', '\n']) && !value.trim().is_empty();
        return has_line_end
            .then(|| format!("{name} ends with a line end, which counts as part of its value"));
    }
    let upper = name.to_ascii_uppercase().replace('-', "_");
    // Kubernetes makes these for each Service, and one may well be named after the proxy.
    let is_injected = upper.contains("_SERVICE_")
        || upper.contains("_PORT_")
        || upper.ends_with("_PORT") && value.contains("://");
    if is_injected || upper.starts_with("AOFMIRROR_TEST_") {
        return None;
    }
    let distances = (known.iter()).map(|known| (strsim::osa_distance(&upper, known), known));
    let name = name.escape_debug();
    match distances.min().filter(|(typos, _)| *typos <= MAX_TYPOS) {
        Some((_, meant)) => Some(format!("ignoring {name}; did you mean {meant}?")),
        None => upper.starts_with(PREFIX).then(|| {
            format!("ignoring {name}, which is no setting; `aofmirror serve --help` lists them")
        }),
    }
}
