//! Where a command's keys are.

use smallvec::SmallVec;

use super::{Cmd, is, parse_db, parse_int};

/// A database and a key in it.
pub type Key<'a> = (u32, &'a [u8]);

#[derive(Debug, Clone, Copy)]
pub(super) enum KeySpec {
    NoKeys,
    /// One key, at this index.
    At(usize),
    /// The first two arguments.
    Two,
    /// From this index to the end.
    From(usize),
    /// All arguments but the timeout at the end.
    ButLast,
    /// Keys and values in turn.
    Pairs,
    /// A count at this index, then that many keys.
    Counted(usize),
    /// A count, then that many keys and values in turn.
    CountedPairs,
    /// A destination, a count, then that many keys.
    StoreCounted,
    /// A source, and a destination after `STORE` or `STOREDIST` among options from this index.
    Store(usize),
    Streams,
    Migrate,
    Move,
    Copy,
}

impl Cmd {
    /// The keys that a write, script or `WATCH` run in `db` names: those it reads and those it
    /// changes. Commands that only read have none listed. Malformed arguments give fewer.
    #[inline]
    pub fn keys<'a>(self, db: u32, args: &[&'a [u8]]) -> SmallVec<[Key<'a>; 4]> {
        let mut keys = SmallVec::new();
        let mut add = |from: usize, count: usize, step: usize| {
            let names = args.iter().skip(from).step_by(step).take(count);
            keys.extend(names.map(|&name| (db, name)));
        };
        let count_at = |at: usize| {
            let count = args.get(at).and_then(|text| parse_int(text));
            count
                .and_then(|count| usize::try_from(count).ok())
                .unwrap_or(0)
        };
        match self.key_spec() {
            KeySpec::NoKeys => {}
            KeySpec::At(at) => keys.extend(args.get(at).map(|&name| (db, name))),
            KeySpec::Two => add(1, 2, 1),
            KeySpec::From(at) => add(at, usize::MAX, 1),
            KeySpec::ButLast => add(1, args.len().saturating_sub(2), 1),
            KeySpec::Pairs => add(1, usize::MAX, 2),
            KeySpec::Counted(at) => add(at + 1, count_at(at), 1),
            KeySpec::CountedPairs => add(2, count_at(1), 2),
            KeySpec::StoreCounted => {
                add(1, 1, 1);
                add(3, count_at(2), 1);
            }
            KeySpec::Store(_) => {
                add(1, 1, 1);
                keys.extend(self.store_key(args).map(|name| (db, name)));
            }
            KeySpec::Streams => {
                if let Some(at) = option_at(args, 1, "STREAMS", &[("GROUP", 2)]) {
                    add(at + 1, (args.len() - at - 1) / 2, 1);
                }
            }
            KeySpec::Migrate => match option_at(args, 6, "KEYS", &[("AUTH", 1), ("AUTH2", 2)]) {
                Some(at) => add(at + 1, usize::MAX, 1),
                None => add(3, 1, 1),
            },
            KeySpec::Move => {
                add(1, 1, 1);
                if let [_, name, target] = *args {
                    keys.extend(parse_db(target).map(|target| (target, name)));
                }
            }
            KeySpec::Copy => {
                add(1, 1, 1);
                let option = args.iter().skip(3).rposition(|arg| is(arg, "DB"));
                let target = option.and_then(|at| parse_db(args.get(at + 4)?));
                keys.extend(args.get(2).map(|&name| (target.unwrap_or(db), name)));
            }
        }
        keys
    }

    /// The destination of a `SORT` or `GEORADIUS` that stores its result. The last one counts.
    pub fn store_key<'a>(self, args: &[&'a [u8]]) -> Option<&'a [u8]> {
        let KeySpec::Store(first_option) = self.key_spec() else {
            return None;
        };
        let mut options = args.iter().skip(first_option);
        let mut destination = None;
        while let Some(option) = options.next() {
            if is(option, "STORE") || is(option, "STOREDIST") {
                destination = options.next().copied();
            } else if is(option, "BY") || is(option, "GET") {
                options.next();
            }
        }
        destination
    }
}

/// The index of `word`, stepping over the values of options that take free text.
fn option_at(args: &[&[u8]], from: usize, word: &str, skips: &[(&str, usize)]) -> Option<usize> {
    let mut at = from;
    while !is(args.get(at)?, word) {
        let skip = skips.iter().find(|(option, _)| is(args[at], option));
        at += 1 + skip.map_or(0, |(_, values)| *values);
    }
    Some(at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_found_wherever_a_command_puts_them() {
        for (line, expected) in [
            ("mset a 1 b 2", "0:a 0:b"),
            ("BLPOP a b 0", "0:a 0:b"),
            ("BLMPOP 0 2 a b LEFT", "0:a 0:b"),
            ("ZUNIONSTORE d 1 a WEIGHTS 2", "0:d 0:a"),
            ("SORT a GET store STORE d", "0:a 0:d"),
            ("XREADGROUP GROUP streams c STREAMS a b > >", "0:a 0:b"),
            ("MIGRATE h 1  0 5 AUTH keys KEYS a b", "0:a 0:b"),
            ("MOVE a 3", "0:a 3:a"),
            ("COPY a db REPLACE DB 2", "0:a 2:db"),
            ("EVAL x 99999999999 a", "0:a"),
            ("SET", ""),
        ] {
            let args: Vec<&[u8]> = line.split(' ').map(str::as_bytes).collect();
            let keys = Cmd::lookup(args[0]).unwrap().keys(0, &args);
            let show = |(db, key): &Key| format!("{db}:{}", key.escape_ascii());
            assert_eq!(
                keys.iter().map(show).collect::<Vec<_>>().join(" "),
                expected
            );
        }
    }
}
