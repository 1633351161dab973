//! Runs logged commands on a shadow, including those that only Redis or a person would log.

use std::path::{Path, PathBuf};

use hashbrown::HashSet;

use super::error::Error;
use super::filter::{Keys, changed, dbs_replaced, keys_of};
use super::{text, time};
use crate::resp::{Args, Cmd, Kind, is, parse_int};
use crate::shadow::{ApplyError, Shadow};

pub struct Loader {
    path: PathBuf,
    /// The keys that must come out right.
    chosen: Keys,
    /// Other keys, whose values only a server could compute.
    unknown: HashSet<(u32, Vec<u8>)>,
}

impl Loader {
    pub fn new(path: &Path, chosen: &Keys) -> Loader {
        Loader {
            path: path.to_owned(),
            chosen: chosen.clone(),
            unknown: HashSet::new(),
        }
    }

    /// Relative times count from `time_ms`, or else from now, as they do when Redis loads them.
    #[inline]
    pub fn apply(
        &mut self,
        shadow: &mut Shadow,
        time_ms: Option<i64>,
        db: u32,
        args: &[&[u8]],
    ) -> Result<(), Error> {
        let outcome = match shadow.apply(db, args) {
            Ok(_) if self.unknown.is_empty() => return Ok(()),
            Ok(_) => Ok(()),
            Err(_) if changes_no_value(args) => return Ok(()),
            Err(cause) => {
                let now_ms = time_ms.unwrap_or_else(time::now_ms);
                apply_relative(shadow, now_ms, db, args).unwrap_or(Err(cause))
            }
        };
        self.track(db, args, outcome).map_err(|cause| {
            Error::Failed(format!(
                "cannot rebuild the dataset of {}: {} in db {db}: {cause}; \
                 `aofmirror replay` into a spare server, without --key, does not need to",
                self.path.display(),
                text::word(args[0]),
            ))
        })
    }

    /// Follows unknown values from key to key, and fails if one reaches a chosen key.
    fn track(
        &mut self,
        db: u32,
        args: &[&[u8]],
        outcome: Result<(), ApplyError>,
    ) -> Result<(), String> {
        const SPREAD: &str = "it takes a value that only a server can compute";
        let cmd = Cmd::lookup(args[0]);
        let keys = keys_of(cmd, db, args);
        let owned = |&(db, key): &(u32, &[u8])| (db, key.to_vec());
        let cause = match (outcome, cmd, dbs_replaced(cmd, db, args)) {
            // A script may write keys that it does not name.
            (Err(cause), ..)
                if self.chosen.is_all() || cmd.is_some_and(|cmd| cmd.kind() == Kind::Script) =>
            {
                return Err(cause.to_string());
            }
            (Err(cause), ..) => cause.to_string(),
            (_, Some(Cmd::SwapDb), Some([a, b])) => {
                let other = |db| [(a, b), (b, a)].into_iter().find(|pair| pair.0 == db);
                let swap = |(db, key)| (other(db).map_or(db, |pair| pair.1), key);
                self.unknown = self.unknown.drain().map(swap).collect();
                let mut unknown = self.unknown.iter();
                return match unknown.any(|(db, key)| self.chosen.has((*db, key))) {
                    true => Err(SPREAD.into()),
                    false => Ok(()),
                };
            }
            (_, Some(Cmd::FlushAll | Cmd::FlushDb), dbs) => {
                (self.unknown).retain(|(db, _)| dbs.is_some_and(|dbs| !dbs.contains(db)));
                return Ok(());
            }
            (_, Some(Cmd::Del | Cmd::Unlink | Cmd::MSet), _) => {
                for key in &keys {
                    self.unknown.remove(&owned(key));
                }
                return Ok(());
            }
            _ if keys.iter().any(|key| self.unknown.contains(&owned(key))) => SPREAD.into(),
            _ => return Ok(()),
        };
        for key in changed(cmd, &keys) {
            if self.chosen.has(*key) {
                return Err(format!("{cause} (key {})", text::word(key.1)));
            }
            self.unknown.insert(owned(key));
        }
        Ok(())
    }
}

/// `PFCOUNT` only refreshes a count that the value caches.
fn changes_no_value(args: &[&[u8]]) -> bool {
    Cmd::lookup(args[0]).is_some_and(|cmd| cmd == Cmd::PfCount || cmd.kind_of(args) == Kind::Read)
}

/// Runs a command that has a relative time in its absolute form. `None` if it has none.
fn apply_relative(
    shadow: &mut Shadow,
    now_ms: i64,
    db: u32,
    args: &[&[u8]],
) -> Option<Result<(), ApplyError>> {
    let (cmd, mut args) = (Cmd::lookup(args[0])?, Args::from(args));
    let is_in_seconds = matches!(cmd, Cmd::SetEx | Cmd::Expire | Cmd::HExpire);
    let mut unit_ms = if is_in_seconds { 1000 } else { 1 };
    let at = match (cmd, &args[..]) {
        (Cmd::SetEx | Cmd::PSetEx, &[_, key, time, value]) => {
            args = Args::from(&[b"SET", key, value, b"PXAT", time][..]);
            4
        }
        (Cmd::Expire | Cmd::PExpire, _) => {
            args[0] = b"PEXPIREAT";
            2
        }
        (Cmd::HExpire | Cmd::HPExpire, _) => {
            args[0] = b"HPEXPIREAT";
            2
        }
        (Cmd::Restore, [_, _, time, _, options @ ..])
            if *time != b"0" && !options.iter().any(|word| is(word, "ABSTTL")) =>
        {
            args.push(b"ABSTTL");
            2
        }
        _ => {
            let at = option(&args, options_start(cmd, &args)?, &["EX", "PX"])?;
            unit_ms = if is(args[at], "EX") { 1000 } else { 1 };
            args[at] = b"PXAT";
            at + 1
        }
    };
    let left_ms = parse_int(args.get(at)?)?.checked_mul(unit_ms)?;
    let deadline = now_ms.checked_add(left_ms)?.max(1).to_string();
    let mut args = Args::from(&args[..]);
    args[at] = deadline.as_bytes();
    Some(shadow.apply(db, &args).map(drop))
}

/// Where the options start, for a command that takes its deadline as one of them.
#[inline]
pub fn options_start(cmd: Cmd, args: &[&[u8]]) -> Option<usize> {
    match cmd {
        Cmd::Set => Some(3),
        Cmd::GetEx | Cmd::HSetEx | Cmd::HGetEx => Some(2),
        Cmd::MSetEx => {
            let count = usize::try_from(parse_int(args.get(1)?)?).ok()?;
            Some(count.saturating_add(1).saturating_mul(2))
        }
        _ => None,
    }
}

/// Where an option such as `PXAT` is, looking no further than a hash command's `FIELDS`.
pub fn option(args: &[&[u8]], from: usize, words: &[&str]) -> Option<usize> {
    let options = args.iter().enumerate().skip(from);
    let mut options = options.take_while(|(_, arg)| !is(arg, "FIELDS"));
    options
        .find(|(_, arg)| words.iter().any(|word| is(arg, word)))
        .map(|(at, _)| at)
}
