//! What a `HELLO` changes. Before Redis 7.2 its options take effect one by one, so one that fails
//! keeps the logins ahead of it, and the reply does not say so.

use super::account::Account;
use crate::capture::Server;
use crate::resp::{Args, Reply, encode, is};

enum Clause<'a> {
    Auth(&'a [u8], &'a [u8]),
    SetName(&'a [u8]),
}

/// The options up to the first one that no server takes, each with the index behind it.
fn clauses<'a>(args: &'a [&'a [u8]]) -> impl Iterator<Item = (Clause<'a>, usize)> {
    let mut at = 2;
    std::iter::from_fn(move || {
        let is_name = |name: &[u8]| name.iter().all(u8::is_ascii_graphic);
        let (clause, len) = match *args.get(at..)? {
            [word, user, password, ..] if is(word, "AUTH") => (Clause::Auth(user, password), 3),
            [word, name, ..] if is(word, "SETNAME") && is_name(name) => (Clause::SetName(name), 2),
            _ => return None,
        };
        at += len;
        Some((clause, at))
    })
}

fn logins<'a>(args: &'a [&'a [u8]]) -> impl Iterator<Item = usize> {
    clauses(args).filter_map(|(clause, end)| matches!(clause, Clause::Auth(..)).then_some(end))
}

fn applies_one_by_one(server: Server) -> bool {
    server != Server::default() && !server.has_redis(7, 2)
}

#[derive(Default)]
pub struct Changes<'a> {
    pub account: Option<Account>,
    pub name: Option<&'a [u8]>,
    /// The reply does not tell whether the user has changed.
    pub is_ambiguous: bool,
}

pub fn changes<'a>(args: &'a [&'a [u8]], reply: Reply, server: Server) -> Changes<'a> {
    let mut changes = Changes::default();
    let bad_login = reply.is_error_of("WRONGPASS");
    if reply.is_error() {
        let bad_option = ["ERR Client names", "ERR Syntax error in HELLO"];
        let bad_option = bad_option.iter().any(|text| reply.is_error_of(text));
        if server.has_redis(7, 2) || !(bad_login || bad_option) {
            return changes;
        }
        let logins = logins(args).count();
        changes.is_ambiguous = match bad_login {
            true => logins > 1,
            false => logins > 0 && !applies_one_by_one(server),
        };
    }
    for (clause, _) in clauses(args) {
        match clause {
            Clause::Auth(..) if bad_login => break,
            Clause::Auth(user, password) => changes.account = Some(Account::new(user, password)),
            Clause::SetName(name) => changes.name = Some(name),
        }
    }
    changes
}

/// Cuts a `HELLO` with several logins behind the first, so that each gets a reply of its own.
/// Gives a command that leaves the protocol as it is, and the command for the rest.
pub fn split_logins(args: &[&[u8]], resp3: bool, server: Server) -> Option<(Vec<u8>, Vec<u8>)> {
    let mut logins = logins(args);
    let (cut, _second) = (logins.next()?, logins.next()?);
    if !applies_one_by_one(server) || !matches!(args[1], b"2" | b"3") {
        return None;
    }
    let mut first = Args::from_slice(&args[..cut]);
    first[1] = if resp3 { b"3" } else { b"2" };
    let rest = [&args[..2], &args[cut..]].concat();
    Some((encode::to_vec(&first), encode::to_vec(&rest)))
}
