//! Turns whatever stops a command into one line and an exit code.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue, ErrorKind};

use crate::backend;
use crate::config::variable;
use crate::history::{self, text};

pub enum Failure {
    /// The command could not run.
    Error(String),
    Damage(String),
    /// Whoever read the output has seen enough, which is no fault.
    ClosedPipe,
}

macro_rules! errors {
    ($($type:ty),+) => {$(
        impl From<$type> for Failure {
            fn from(error: $type) -> Self {
                Self::Error(error.to_string())
            }
        }
    )+};
}
errors!(String, &str, io::Error, backend::Error);

impl From<history::Error> for Failure {
    fn from(error: history::Error) -> Self {
        match error {
            history::Error::Log(error) if error.is_damage() => {
                Self::Damage(history::advice::with_next_step(&error))
            }
            error => Self::Error(error.to_string()),
        }
    }
}

impl Failure {
    pub fn new(error: impl Display, is_damage: bool) -> Self {
        match is_damage {
            true => Self::Damage(error.to_string()),
            false => Self::Error(error.to_string()),
        }
    }

    pub fn of_output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Self::Error(format!("cannot write the output: {error}")),
        }
    }

    pub fn report(self) -> ExitCode {
        self.end(|line| drop(writeln!(io::stderr(), "error: {line}")))
    }

    /// Reports through the log, whose reader may expect nothing but JSON.
    pub fn log(self) -> ExitCode {
        self.end(|line| tracing::error!("{line}"))
    }

    fn end(self, tell: fn(&str)) -> ExitCode {
        let (message, code) = match self {
            Self::Error(message) => (message, ExitCode::from(2)),
            Self::Damage(message) => (message, verdict(false)),
            Self::ClosedPipe => return ExitCode::SUCCESS,
        };
        tell(&text::line(&message));
        code
    }
}

/// The exit code of a run that came to its end, and has named any difference, damage or refusal.
pub fn verdict(is_fine: bool) -> ExitCode {
    ExitCode::from(u8::from(!is_fine))
}

/// Prints help or the version; or folds the parser's paragraphs into one line.
pub fn usage(mut error: clap::Error) -> Result<ExitCode, Failure> {
    let asks_for_help = error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand;
    if asks_for_help || !error.use_stderr() {
        let _ = error.print();
        return Ok(ExitCode::from(if asks_for_help { 2 } else { 0 }));
    }
    let origin = variable_behind(&error).map(|name| format!(" (from {name})"));
    for kind in [
        ContextKind::InvalidArg,
        ContextKind::InvalidValue,
        ContextKind::InvalidSubcommand,
    ] {
        if let Some(ContextValue::String(text)) = error.get(kind) {
            let text = text::line(&without_login(text));
            error.insert(kind, ContextValue::String(text));
        }
    }
    error.remove(ContextKind::Usage);
    error.remove(ContextKind::Suggested);
    let text = error.render().to_string();
    let paragraphs: Vec<_> = (text.trim_start_matches("error: ").split("\n\n"))
        .filter(|paragraph| !paragraph.starts_with("For more information"))
        .map(|paragraph| paragraph.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    let (text, origin) = (paragraphs.join("; "), origin.unwrap_or_default());
    Err(format!("{text}{origin}; see --help").into())
}

/// The variable that a refused value came from, since the command line does not show it.
fn variable_behind(error: &clap::Error) -> Option<String> {
    let flag = error.get(ContextKind::InvalidArg)?.to_string();
    let value = error.get(ContextKind::InvalidValue)?.to_string();
    let name = variable(flag.strip_prefix("--")?.split(' ').next()?);
    let mut values = std::env::var(&name).into_iter();
    let is_origin = values.any(|set| set == value || set.split(',').any(|part| part == value));
    is_origin.then_some(name)
}

/// A URL in the wrong place must not take its password to the terminal or the log.
fn without_login(text: &str) -> String {
    if let Some((place, _)) = text
        .split_once('?')
        .filter(|(place, _)| place.contains("://"))
    {
        let is_in_password = text.contains('@') && !place.contains('@');
        return if is_in_password {
            "...".into()
        } else {
            without_login(place) + "?..."
        };
    }
    match text.rsplit_once('@') {
        Some((_, place)) => format!("...@{place}"),
        None => text.into(),
    }
}
