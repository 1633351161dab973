//! Turns whatever stops a command into one line and an exit code.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue, ErrorKind};

use crate::config::variable;
use crate::history::text;

/// Any error converts with `?` into a failure to run, which exits with 2.
pub struct Failure {
    message: String,
    code: u8,
}

impl<E: Display> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error, false)
    }
}

impl Failure {
    /// Damage that was found exits with 1.
    pub fn new(error: impl Display, is_damage: bool) -> Self {
        let message = text::line(&error.to_string());
        let code = if is_damage { 1 } else { 2 };
        Self { message, code }
    }

    pub fn report(self) -> ExitCode {
        let _ = writeln!(io::stderr(), "error: {}", self.message);
        self.code.into()
    }

    /// Reports through the log, whose reader may expect nothing but JSON.
    pub fn log(self) -> ExitCode {
        tracing::error!("{}", self.message);
        self.code.into()
    }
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
