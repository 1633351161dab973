//! Which keys, and whose writes, a command is about.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use smallvec::SmallVec;

use crate::aof::{Cause, Client, LoggedStep};
use crate::resp::{Cmd, Key, glob_match, split_words};

/// A glob. Text pasted from the audit also matches what it stands for, whatever it holds.
#[derive(Debug, Clone)]
pub struct Pattern {
    given: Vec<u8>,
    /// As `redis-cli` would read it, if that differs.
    unquoted: Option<Vec<u8>>,
    is_quoted: bool,
}

impl From<OsString> for Pattern {
    fn from(given: OsString) -> Pattern {
        let given = given.into_vec();
        let is_quoted = given.starts_with(b"\"");
        // A shell takes the quotes away, and leaves the escapes.
        let words = match is_quoted {
            true => split_words(&given),
            false => split_words(&[b"\"", &given[..], b"\""].concat()),
        };
        let word = words
            .filter(|words| words.len() == 1)
            .and_then(|mut words| words.pop());
        Pattern {
            unquoted: word.filter(|word| *word != given),
            given,
            is_quoted,
        }
    }
}

impl Pattern {
    #[inline]
    fn matches(&self, text: &[u8]) -> bool {
        // Outside quotes `\*` is a glob's own escape, and must not turn into a wildcard.
        let stands_for = |word: &Vec<u8>| word == text || self.is_quoted && glob_match(word, text);
        glob_match(&self.given, text)
            || self.given == text
            || self.unquoted.as_ref().is_some_and(stands_for)
    }
}

/// Chooses keys. An empty list chooses all.
#[derive(Debug, Clone, Default)]
pub struct Keys {
    pub globs: Vec<Pattern>,
    pub dbs: Vec<u32>,
}

/// Chooses writes by where they came from. An empty list chooses all.
#[derive(Debug, Clone, Default)]
pub struct Senders {
    /// As the client sent them.
    pub commands: Vec<String>,
    pub users: Vec<Pattern>,
    /// For a client's name, IP address or `ADDRESS:PORT`.
    pub clients: Vec<Pattern>,
}

/// What an entry of the audit is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EntryType {
    Write,
    Expiry,
    Repair,
    Gap,
}

impl EntryType {
    pub fn as_str(self) -> &'static str {
        match self {
            EntryType::Write => "write",
            EntryType::Expiry => "expiry",
            EntryType::Repair => "repair",
            EntryType::Gap => "gap",
        }
    }
}

impl From<Cause> for EntryType {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::Write => EntryType::Write,
            Cause::Expiry => EntryType::Expiry,
            Cause::Repair(_) => EntryType::Repair,
        }
    }
}

/// The keys that a command names. A module's command is taken to start with its key, as most do.
#[inline]
pub fn keys_of<'a>(cmd: Option<Cmd>, db: u32, args: &[&'a [u8]]) -> SmallVec<[Key<'a>; 4]> {
    match cmd {
        Some(cmd) => cmd.keys(db, args),
        None => args.get(1).map(|&key| (db, key)).into_iter().collect(),
    }
}

/// Of the keys that a command names, those that it changes.
pub fn changed<'k, 'a>(cmd: Option<Cmd>, keys: &'k [Key<'a>]) -> &'k [Key<'a>] {
    use Cmd::*;
    match cmd {
        Some(Copy | Sort | GeoRadius | GeoRadiusByMember) => keys.get(1..).unwrap_or_default(),
        Some(BitOp | SDiffStore | SInterStore | SUnionStore | PfMerge | GeoSearchStore)
        | Some(ZRangeStore | ZDiffStore | ZInterStore | ZUnionStore) => &keys[..keys.len().min(1)],
        _ => keys,
    }
}

/// The two databases of a `SWAPDB`, or the one of a `FLUSHDB` twice.
pub fn dbs_replaced(cmd: Option<Cmd>, db: u32, args: &[&[u8]]) -> Option<[u32; 2]> {
    match (cmd?, args) {
        (Cmd::FlushDb, _) => Some([db; 2]),
        (Cmd::SwapDb, [_, a, b]) => Some([crate::resp::parse_db(a)?, crate::resp::parse_db(b)?]),
        _ => None,
    }
}

/// An address without its port.
pub fn host(addr: &str) -> &str {
    let without_port = addr.rsplit_once(':').map_or(addr, |(host, _)| host);
    without_port.trim_matches(['[', ']'])
}

#[inline]
fn any_matches(globs: &[Pattern], text: &[u8]) -> bool {
    globs.is_empty() || globs.iter().any(|glob| glob.matches(text))
}

impl Keys {
    pub fn is_all(&self) -> bool {
        self.globs.is_empty() && self.dbs.is_empty()
    }

    #[inline]
    pub fn has_db(&self, db: u32) -> bool {
        self.dbs.is_empty() || self.dbs.contains(&db)
    }

    #[inline]
    pub fn has(&self, (db, key): Key) -> bool {
        self.has_db(db) && any_matches(&self.globs, key)
    }
}

impl Senders {
    pub fn is_all(&self) -> bool {
        self.commands.is_empty() && self.users.is_empty() && self.clients.is_empty()
    }

    #[inline]
    pub fn has(&self, logged: &LoggedStep) -> bool {
        let has_client = match logged.step.client {
            Some(client) => self.has_client(client),
            None => self.users.is_empty() && self.clients.is_empty(),
        };
        has_client && (self.commands.is_empty() || self.has_command(logged))
    }

    fn has_client(&self, client: &Client) -> bool {
        let names = [
            &client.name,
            client.addr.as_bytes(),
            host(&client.addr).as_bytes(),
        ];
        any_matches(&self.users, &client.user)
            && names.iter().any(|name| any_matches(&self.clients, name))
    }

    /// A script's write goes by the command that ran the script, and by what it did.
    fn has_command(&self, logged: &LoggedStep) -> bool {
        let wanted = |name: &[u8]| {
            self.commands
                .iter()
                .any(|command| crate::resp::is(name, command))
        };
        let in_script = || {
            wanted(b"EVAL")
                || wanted(b"EVALSHA")
                || logged.effects().any(|effect| wanted(effect.args()[0]))
        };
        wanted(logged.step.command) || logged.step.script.is_some() && in_script()
    }
}
