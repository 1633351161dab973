//! One line of the audit, before it is given a form.

use crate::aof::{Client, Effect, Position};
use crate::history::filter::{EntryType, keys_of};
use crate::resp::{Cmd, is};

pub struct Entry<'a> {
    pub kind: EntryType,
    pub time_ms: Option<i64>,
    /// That of the whole record, so that `restore --before` it splits no transaction.
    pub position: Position,
    /// Counts the entries that share a position, chosen or not.
    pub index: usize,
    pub client: Option<&'a Client>,
    pub command: &'a [u8],
    /// All in one database. A gap has none.
    pub effects: &'a [Effect<'a>],
    pub in_transaction: bool,
    pub script: Option<&'a [u8; 40]>,
    /// Why a key was repaired, or a gap opened.
    pub reason: Option<&'static str>,
    /// For a gap: whether it opens or closes here.
    pub opens: Option<bool>,
}

/// What an argument is to a reader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Key,
    /// The command's name, a deadline or a database number.
    Syntax,
    /// Everything else, fields and members included. Redaction hides it.
    Value,
}

/// An effect's arguments and their roles. Whatever is not known to be harmless is a value.
pub fn arguments<'a>(effect: Effect<'a>) -> impl Iterator<Item = (&'a [u8], Role)> {
    let args = effect.args();
    let cmd = Cmd::lookup(args[0]);
    let mut keys = keys_of(cmd, effect.db, &args).into_iter().peekable();
    let syntax = match cmd {
        Some(Cmd::FlushAll | Cmd::FlushDb | Cmd::SwapDb | Cmd::Move | Cmd::Copy) => args.len(),
        Some(Cmd::PExpireAt | Cmd::HPExpireAt) => 3,
        Some(Cmd::XGroup) => 2,
        Some(Cmd::Function)
            if args.get(1).is_some_and(|word| {
                is(word, "LOAD") || is(word, "DELETE") || is(word, "FLUSH")
            }) =>
        {
            2
        }
        _ => 1,
    };
    args.into_iter().enumerate().map(move |(at, arg)| {
        // By address, since a value may spell the same as a key.
        match keys.next_if(|(_, key)| std::ptr::eq(*key, arg)) {
            Some(_) => (arg, Role::Key),
            None if at < syntax => (arg, Role::Syntax),
            None => (arg, Role::Value),
        }
    })
}

impl<'a> Entry<'a> {
    pub fn db(&self) -> Option<u32> {
        self.effects.first().map(|effect| effect.db)
    }

    /// The keys that its effects name, each once, in byte order.
    pub fn keys(&self) -> smallvec::SmallVec<[&'a [u8]; 4]> {
        let all = self.effects.iter().flat_map(|&effect| arguments(effect));
        let mut keys: smallvec::SmallVec<_> = all
            .filter(|(_, role)| *role == Role::Key)
            .map(|(key, _)| key)
            .collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }
}
