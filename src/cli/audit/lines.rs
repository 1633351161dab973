//! The audit as text: one line for each entry, so that `grep` works.

use std::fmt::{self, Display};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::aof::{Client, Effect};
use crate::history::audit::{Entry, Role, arguments};
use crate::history::text::word;
use crate::history::{EntryType, time};

// Keys are never cut short, and `--json` cuts nothing.
const VALUE_BYTES: usize = 100;
const VALUES: usize = 16;
const EFFECTS: usize = 8;

pub fn write(out: &mut Vec<u8>, entry: &Entry, dir: Option<&Path>, redact: bool) {
    // Writing to memory cannot fail.
    let _ = writeln!(out, "{}", fmt::from_fn(|f| line(f, entry, dir, redact)));
}

fn line(f: &mut fmt::Formatter, entry: &Entry, dir: Option<&Path>, redact: bool) -> fmt::Result {
    match entry.time_ms {
        Some(ms) => write!(f, "{}  ", time::local(ms))?,
        None => f.write_str("-  ")?,
    }
    if let Some(dir) = dir {
        write!(f, "{}  ", word(dir.as_os_str().as_bytes()))?;
    }
    write!(f, "{}  ", entry.position)?;
    let reason = entry.reason.unwrap_or_default();
    let Some(db) = entry.db() else {
        return match entry.opens {
            Some(true) => write!(
                f,
                "[gap opens: {reason}]  writes from here on may be missing"
            ),
            _ => write!(f, "[gap closes: {reason}]"),
        };
    };
    write!(f, "db{db}  ")?;
    if let Some(client) = entry.client {
        write!(f, "{}  ", who(client, &client.addr))?;
    }
    match entry.kind {
        EntryType::Expiry => f.write_str("[expiry]  ")?,
        EntryType::Repair => write!(f, "[repair: {reason}]  ")?,
        EntryType::Write | EntryType::Gap => {}
    }
    if entry.in_transaction {
        f.write_str("[transaction]  ")?;
    }
    if let Some(sha) = entry.script {
        write!(f, "[script {}]  ", word(&sha[..8]))?;
    }
    let speaks_for_itself =
        matches!(entry.effects, [only] if only.args()[0].eq_ignore_ascii_case(entry.command));
    if !entry.command.is_empty() && !speaks_for_itself {
        write!(f, "{} -> ", word(entry.command))?;
    }
    for (at, &each) in entry.effects.iter().take(EFFECTS).enumerate() {
        f.write_str(if at == 0 { "" } else { "; " })?;
        effect(f, each, redact)?;
    }
    match entry.effects.len().saturating_sub(EFFECTS) {
        0 => Ok(()),
        more => write!(f, "; (+{more} commands)"),
    }
}

/// `user@address (name)`.
pub fn who<'a>(client: &'a Client, addr: &'a str) -> impl Display {
    fmt::from_fn(move |f| {
        match client.is_user_uncertain {
            true => f.write_str("(uncertain)")?,
            false => write!(f, "{}", word(&client.user))?,
        }
        write!(f, "@{}", word(addr.as_bytes()))?;
        match client.name.is_empty() {
            true => Ok(()),
            false => write!(f, " ({})", word(&client.name)),
        }
    })
}

fn effect(f: &mut fmt::Formatter, effect: Effect, redact: bool) -> fmt::Result {
    let mut values = 0;
    for (at, (arg, role)) in arguments(effect).enumerate() {
        values += usize::from(role == Role::Value);
        match role {
            _ if at == 0 => write!(f, "{}", word(&arg.to_ascii_uppercase()))?,
            Role::Value if values > VALUES => {}
            Role::Value if redact => f.write_str(" (redacted)")?,
            Role::Value if arg.len() > VALUE_BYTES => {
                write!(
                    f,
                    " {}(+{} bytes)",
                    word(&arg[..VALUE_BYTES]),
                    arg.len() - VALUE_BYTES
                )?;
            }
            _ => write!(f, " {}", word(arg))?,
        }
    }
    match values.saturating_sub(VALUES) {
        0 => Ok(()),
        more => write!(f, " (+{more} arguments)"),
    }
}
