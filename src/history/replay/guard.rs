//! Notices when a replay is about to double or destroy what its target held before.

use std::collections::BTreeSet;
use std::path::Path;

use super::project::Projection;
use crate::aof::{Home, Position};
use crate::history::error::Error;
use crate::history::filter::Keys;
use crate::history::filter::dbs_replaced;
use crate::history::send::Remote;
use crate::resp::{Cmd, Reply, is, parse_db};

/// The values of the `INFO` lines that `pick` takes, from every master. `None` if one refuses.
fn info<T>(
    remote: &mut Remote,
    command: &[&[u8]],
    pick: impl Fn(&str, &str) -> Option<T>,
) -> Result<Option<Vec<T>>, Error> {
    let mut picked = Vec::new();
    for reply in remote.ask_masters(command)? {
        let reply = Reply::new(&reply);
        let Some(text) = reply.bytes().filter(|_| reply.error().is_none()) else {
            return Ok(None);
        };
        let text = String::from_utf8_lossy(text);
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        picked.extend(fields.filter_map(|(name, value)| pick(name, value)));
    }
    Ok(Some(picked))
}

/// Whether the target, or one of its masters, is the proxy that writes the log at `path`.
pub fn is_own_proxy(path: &Path, remote: &mut Remote) -> Result<bool, Error> {
    let Some(id) = Home::of_log(path).and_then(|home| home.id()) else {
        return Ok(false);
    };
    let line = format!("aof_directory_id:{id}\r\n");
    let replies = remote.ask_masters(&[b"MIRROR", b"INFO"])?;
    let mut infos = replies.iter().filter_map(|reply| Reply::new(reply).bytes());
    Ok(infos.any(|info| memchr::memmem::find(info, line.as_bytes()).is_some()))
}

/// What the target held before the replay, and no flush has taken yet.
#[derive(Clone)]
pub struct PriorData {
    target: String,
    dbs: BTreeSet<u32>,
    /// The target does not tell which databases hold keys, so any may.
    is_unknown: bool,
    has_libraries: bool,
    has_swapped: bool,
}

impl PriorData {
    pub fn of(remote: &mut Remote) -> Result<PriorData, Error> {
        let db = |name: &str, _: &str| parse_db(name.strip_prefix("db")?.as_bytes());
        let dbs = info(remote, &[b"INFO", b"keyspace"], db)?;
        let some =
            |name: &str, count: &str| (name == "number_of_libraries" && count != "0").then_some(());
        let libraries = info(remote, &[b"INFO", b"memory"], some)?;
        Ok(PriorData {
            target: remote.target().to_string(),
            is_unknown: dbs.is_none(),
            dbs: dbs.into_iter().flatten().collect(),
            has_libraries: libraries.is_some_and(|found| !found.is_empty()),
            has_swapped: false,
        })
    }

    pub fn has_keys(&self) -> bool {
        !self.dbs.is_empty()
    }

    #[inline]
    pub fn is_at_risk(&self) -> bool {
        self.has_keys() || self.is_unknown || self.has_libraries
    }

    /// Takes each command that the filters chose, and says what it would do to that data.
    #[inline]
    pub fn harm(
        &mut self,
        projection: &Projection,
        at: Option<Position>,
        db: u32,
        args: &[&[u8]],
    ) -> Option<String> {
        // These names have 6 to 8 letters, which spares most commands the look-up.
        if !self.is_at_risk() || !(6..=8).contains(&args[0].len()) {
            return None;
        }
        let cmd = Cmd::lookup(args[0]).filter(|cmd| {
            matches!(
                cmd,
                Cmd::FlushAll | Cmd::FlushDb | Cmd::SwapDb | Cmd::Function
            )
        })?;
        if !projection.sends_as_such(db, args) {
            return None;
        }
        let (name, outcome) = self.suffer(cmd, projection.keys(), db, args)?;
        let place = at.map_or("in the base".into(), |at| format!("at position {at}"));
        let target = &self.target;
        Some(format!(
            "the {name} {place} {outcome} that {target} held before this replay"
        ))
    }

    fn suffer(
        &mut self,
        cmd: Cmd,
        chosen: &Keys,
        db: u32,
        args: &[&[u8]],
    ) -> Option<(&'static str, String)> {
        let was_unknown = self.is_unknown;
        match (cmd, dbs_replaced(Some(cmd), db, args)) {
            (Cmd::FlushAll, _) => {
                let flushed = self.dbs.extract_if(.., |&db| chosen.has_db(db)).count();
                self.is_unknown = false;
                (flushed > 0 || was_unknown).then(|| ("FLUSHALL", "deletes any keys".into()))
            }
            (Cmd::FlushDb, _) => {
                self.is_unknown = false;
                let outcome = format!("deletes any keys in db{db}");
                (self.dbs.remove(&db) || was_unknown).then_some(("FLUSHDB", outcome))
            }
            (Cmd::SwapDb, Some([a, b])) if a != b => {
                let held = [(self.dbs.remove(&a), b), (self.dbs.remove(&b), a)];
                let moved = held.into_iter().filter(|(held, _)| *held);
                self.dbs.extend(moved.map(|(_, to)| to));
                let is_news = (held[0].0 || held[1].0 || was_unknown) && !self.has_swapped;
                self.has_swapped |= is_news;
                is_news.then(|| ("SWAPDB", format!("swaps any keys in db{a} and db{b}")))
            }
            (Cmd::Function, _) if args.get(1).is_some_and(|word| is(word, "FLUSH")) => {
                let outcome = "deletes the function libraries".into();
                std::mem::take(&mut self.has_libraries).then_some(("FUNCTION FLUSH", outcome))
            }
            _ => None,
        }
    }
}
