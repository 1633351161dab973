//! Arguments that are well formed, but probably not what was meant.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::Path;

use super::console::Console;
use super::failure::Failure;
use crate::aof::{self, Position};
use crate::config::text_file;
use crate::history::{self, text};

const UNREAD_FILES_NAMED: usize = 20;

fn is_url(path: &OsStr) -> bool {
    let scheme = path.to_str().and_then(|text| text.split_once("://"));
    scheme.is_some_and(|(scheme, _)| !scheme.is_empty() && !scheme.contains('/'))
}

/// Refuses a server's address or a URL in place of a path. It is not quoted, for its password.
pub fn require_local(what: &str, path: &Path, remedy: &str) -> Result<(), Failure> {
    let is_address = |text: &str| {
        let port = text.strip_prefix("localhost:");
        text.parse::<SocketAddr>().is_ok() || port.is_some_and(|port| port.parse::<u16>().is_ok())
    };
    if (is_url(path.as_os_str()) || path.to_str().is_some_and(is_address)) && !path.exists() {
        let cause = "takes a path on this machine, not a URL or a server's address";
        return Err(format!("{what} {cause}; {remedy}").into());
    }
    Ok(())
}

/// Refuses what cannot be a log, and warns of the files around one that will be left out.
pub fn check_log(path: &Path, console: &Console) -> Result<(), Failure> {
    require_local("DIR", path, "give the directory that the proxy logs to")?;
    for warning in unread_warnings(path) {
        console.warn(warning);
    }
    Ok(())
}

pub fn unread_warnings(log: &Path) -> Vec<String> {
    let files = aof::unread_files(log);
    let named = files.iter().take(UNREAD_FILES_NAMED);
    let mut warnings: Vec<_> = named.map(ToString::to_string).collect();
    if files.len() > warnings.len() {
        let more = text::count(files.len() - warnings.len(), "more file");
        warnings.push(format!("the same holds for {more}"));
    }
    warnings
}

/// Parses a position. `for_time` is the flag that takes a time in its place.
pub fn position(text: &str, for_time: &str) -> Result<Position, String> {
    let advise = |cause| format!("{cause}; {}", time_advice(for_time));
    text.trim().parse().map_err(advise)
}

/// Parses a time. `for_position` is the flag that takes a position in its place.
pub fn time(text: &str, for_position: &str) -> Result<i64, String> {
    history::time::parse(text).map_err(|cause| match text.parse::<Position>() {
        Ok(at) if at.offset >= 60 => format!("{cause}; for a position, use {for_position}"),
        _ => cause,
    })
}

fn time_advice(for_time: &str) -> String {
    let now = history::time::local(history::time::now_ms()).to_string();
    let today = now.split('T').next().unwrap_or_default();
    format!("for a time, use {for_time} with the date, as in '{today} 14:00'")
}

/// Refuses a position such as 14:10, unless a write does start there.
pub fn refuse_time_of_day(log: &Path, at: Position, for_time: &str) -> Result<(), Failure> {
    if at.file <= 24 && (1..60).contains(&at.offset) && history::is_no_boundary(log, at) {
        let advice = time_advice(for_time);
        return Err(format!("no write starts at position {at}; {advice}").into());
    }
    Ok(())
}

/// What an editor or a shell may have left in a password file, and cannot be taken out safely.
pub fn password_warning(path: &Path) -> Option<String> {
    // A pipe can be read only once.
    let password = path.is_file().then(|| text_file::password(path))?.ok()?;
    let flaw = match str::from_utf8(&password) {
        Ok(text) if text.contains(['\r', '\n']) => "has several lines, and all of them count",
        Ok(text) if text.trim() != text => "starts or ends with a space, which counts",
        Err(_) if !password.iter().any(u8::is_ascii_control) => {
            "is not in UTF-8, and is sent as it is"
        }
        _ => return None,
    };
    Some(format!("the password in {} {flaw}", path.display()))
}
