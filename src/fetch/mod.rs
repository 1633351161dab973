//! Reads keys from a server into a shadow, with ordinary read commands.

#[cfg(test)]
mod tests;
mod value;

use bytes::Bytes;

use crate::backend::{self, Pipeline};
use crate::capture::Server;
use crate::resp::Reply;
use crate::shadow::{Shadow, Type};
use value::Target;

/// A key that changes its type this often in a row is given up on.
const ATTEMPTS: usize = 8;

/// The server that is read.
#[derive(Debug, Clone, Copy, Default)]
pub struct Source {
    pub server: Server,
    pub cluster: bool,
    /// Its clock minus the local wall clock, for a server that has only `PTTL` and refuses `TIME`.
    pub clock_offset_ms: i64,
}

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    /// The server cannot answer just now. The connection is still good.
    #[error("the server answered: {0}")]
    Later(String),
    #[error(transparent)]
    Connection(#[from] backend::Error),
}

/// Why one key was not read.
enum Miss {
    /// It lives on another node of the cluster, or is a hash whose fields have all expired.
    Absent,
    /// It vanished or changed its type between two reads.
    Changed,
    Refused(String),
}

impl Miss {
    fn malformed() -> Miss {
        Miss::Refused("the server's reply has an unknown form".into())
    }

    fn check(frame: &[u8]) -> Result<Reply<'_>, Miss> {
        let reply = Reply::new(frame);
        let is = |code| reply.is_error_of(code);
        match reply.error() {
            None => Ok(reply),
            Some(_) if is("MOVED ") || is("ASK ") => Err(Miss::Absent),
            Some(_) if is("WRONGTYPE") || is("ERR no such key") => Err(Miss::Changed),
            Some(text) => Err(Miss::Refused(text.escape_ascii().to_string())),
        }
    }
}

/// One round trip.
struct Trip<'a, P> {
    connection: &'a mut P,
    cluster: bool,
    owed: usize,
}

impl<P: Pipeline> Trip<'_, P> {
    fn push(&mut self, args: &[&[u8]]) {
        if self.cluster {
            self.connection.push(&[b"ASKING"]);
        }
        self.connection.push(args);
        self.owed += 1;
    }

    /// Takes every reply before it judges any, so that the connection stays in step.
    async fn replies(&mut self) -> Result<Vec<Bytes>, FetchError> {
        let mut replies = Vec::with_capacity(self.owed);
        for _ in 0..std::mem::take(&mut self.owed) {
            if self.cluster {
                self.connection.reply().await?;
            }
            replies.push(self.connection.reply().await?);
        }
        let passing = [
            "LOADING ",
            "BUSY ",
            "CLUSTERDOWN ",
            "MASTERDOWN ",
            "TRYAGAIN ",
        ];
        let mut errors = replies
            .iter()
            .map(|frame| Reply::new(frame))
            .filter(|reply| reply.is_error());
        match errors.find(|error| passing.iter().any(|code| error.is_error_of(code))) {
            Some(error) => Err(FetchError::Later(
                error.error().unwrap_or_default().escape_ascii().to_string(),
            )),
            None => Ok(replies),
        }
    }
}

/// Replaces these keys in database `db` of `into` with those of the connection's selected database.
/// That takes two round trips, and a third for the deadlines of hash fields where they exist.
/// Returns the keys that could not be read, which are left absent, each with the reason.
pub async fn keys(
    connection: &mut impl Pipeline,
    source: &Source,
    db: u32,
    keys: &[Vec<u8>],
    into: &mut Shadow,
) -> Result<Vec<(Vec<u8>, String)>, FetchError> {
    let mut trip = Trip {
        connection,
        cluster: source.cluster,
        owed: 0,
    };
    let mut wanted: Vec<&[u8]> = keys.iter().map(Vec::as_slice).collect();
    wanted.sort_unstable();
    wanted.dedup();
    for key in &wanted {
        Target {
            shadow: into,
            db,
            key,
        }
        .delete();
    }
    let mut failures = Vec::new();
    for _ in 0..ATTEMPTS {
        let misses = attempt(&mut trip, source, db, &wanted, into).await?;
        wanted.clear();
        for (key, miss) in misses {
            Target {
                shadow: into,
                db,
                key,
            }
            .delete();
            match miss {
                Miss::Absent => {}
                Miss::Changed => wanted.push(key),
                Miss::Refused(text) => failures.push((key.to_vec(), text)),
            }
        }
    }
    let restless = |key: &[u8]| (key.to_vec(), "it keeps changing its type".to_owned());
    failures.extend(wanted.into_iter().map(restless));
    Ok(failures)
}

async fn attempt<'k>(
    trip: &mut Trip<'_, impl Pipeline>,
    source: &Source,
    db: u32,
    keys: &[&'k [u8]],
    shadow: &mut Shadow,
) -> Result<Vec<(&'k [u8], Miss)>, FetchError> {
    let (mut found, mut misses) = (Vec::new(), Vec::new());
    keys.iter().for_each(|key| trip.push(&[b"TYPE", key]));
    for (&key, frame) in keys.iter().zip(trip.replies().await?) {
        match Miss::check(&frame).map(|reply| reply.bytes().and_then(value::kind)) {
            Ok(kind) => found.extend(kind.map(|kind| (key, kind))),
            Err(miss) => misses.push((key, miss)),
        }
    }
    if found.is_empty() {
        return Ok(misses);
    }

    // Deadlines come last, so that a key that expires on the way is noticed.
    found
        .iter()
        .for_each(|&(key, kind)| trip.push(&value::request(kind, key)));
    let is_relative = !source.server.has_redis(7, 0);
    let deadline_command: &[u8] = if is_relative { b"PTTL" } else { b"PEXPIRETIME" };
    is_relative.then(|| trip.push(&[b"TIME"]));
    found
        .iter()
        .for_each(|(key, _)| trip.push(&[deadline_command, key]));
    is_relative.then(|| trip.push(&[b"TIME"]));
    let sent_ms = trip.connection.now_ms() + source.clock_offset_ms;
    let replies = trip.replies().await?;
    let received_ms = trip.connection.now_ms() + source.clock_offset_ms;
    let (values, deadlines) = replies.split_at(found.len());
    let (origin, deadlines) = match deadlines {
        [before, deadlines @ .., after] if is_relative => {
            let window = time_ms(before).zip(time_ms(after));
            (
                Origin::within(window.unwrap_or((sent_ms, received_ms))),
                deadlines,
            )
        }
        _ => (Origin::default(), deadlines),
    };

    let mut hashes = Vec::new();
    for ((&(key, kind), value), deadline) in found.iter().zip(values).zip(deadlines) {
        let mut target = Target { shadow, db, key };
        let loaded = Miss::check(value).and_then(|value| target.load(kind, value));
        match loaded.and_then(|()| target.set_deadline(Miss::check(deadline)?, origin)) {
            Err(miss) => misses.push((key, miss)),
            Ok(()) if kind == Type::Hash && source.server.has_field_deadlines() => {
                let fields = value::field_names(Reply::new(value));
                let count = fields.len().to_string();
                trip.push(
                    &[
                        &[&b"HPEXPIRETIME"[..], key, b"FIELDS", count.as_bytes()],
                        &fields[..],
                    ]
                    .concat(),
                );
                hashes.push((key, fields));
            }
            Ok(()) => {}
        }
    }
    for ((key, fields), frame) in hashes.into_iter().zip(trip.replies().await?) {
        let mut target = Target { shadow, db, key };
        let result =
            Miss::check(&frame).and_then(|reply| target.set_field_deadlines(&fields, reply));
        misses.extend(result.err().map(|miss| (key, miss)));
    }
    Ok(misses)
}

/// What a replied deadline counts from, and how well that is known.
#[derive(Debug, Clone, Copy, Default)]
struct Origin {
    ms: i64,
    slack_ms: u16,
}

impl Origin {
    fn within((earliest_ms, latest_ms): (i64, i64)) -> Origin {
        let slack_ms = earliest_ms.abs_diff(latest_ms).div_ceil(2);
        Origin {
            ms: earliest_ms.midpoint(latest_ms),
            slack_ms: slack_ms.try_into().unwrap_or(u16::MAX),
        }
    }
}

fn time_ms(frame: &[u8]) -> Option<i64> {
    let mut parts = Reply::new(frame).items()?;
    let mut number = || crate::resp::parse_int(parts.next()?.bytes()?);
    number()?.checked_mul(1000)?.checked_add(number()? / 1000)
}

/// Replaces the function libraries of `into`. False, and no change, if the server does not tell.
pub async fn libraries(
    connection: &mut impl Pipeline,
    into: &mut Shadow,
) -> Result<bool, FetchError> {
    let mut trip = Trip {
        connection,
        cluster: false,
        owed: 0,
    };
    trip.push(&[b"FUNCTION", b"LIST", b"WITHCODE"]);
    let replies = trip.replies().await?;
    let codes: Option<Vec<&[u8]>> = Reply::new(&replies[0]).items().and_then(|libraries| {
        libraries
            .map(|library| library.field("library_code")?.bytes())
            .collect()
    });
    let Some(codes) = codes else {
        return Ok(false);
    };
    let flushed = into.apply(0, &[b"FUNCTION", b"FLUSH"]).is_ok();
    let mut loads = codes
        .into_iter()
        .map(|code| into.apply(0, &[b"FUNCTION", b"LOAD", code]));
    Ok(flushed && loads.all(|load| load.is_ok()))
}
