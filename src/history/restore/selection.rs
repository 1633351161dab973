//! The keys and libraries that a restore writes, and the commands that build them.

use crate::history::dataset;
use crate::history::filter::Keys;
use crate::resp::{Args, Cmd, parse_int};
use crate::shadow::{Entry, Shadow};

/// The part of the dataset that is restored.
pub struct Selection<'a> {
    pub shadow: &'a Shadow,
    pub keys: &'a Keys,
    /// Added to every deadline.
    pub shift_ms: i64,
    /// On the destination's clock. Keys that are past their deadline by then are left out.
    pub now_ms: i64,
}

impl Selection<'_> {
    pub fn for_each_matching(&self, visit: &mut dyn FnMut(u32, &[u8], Entry)) {
        for (db, _) in self.shadow.dbs().filter(|&(db, _)| self.keys.has_db(db)) {
            dataset::for_each_key(self.shadow, db, &mut |key, entry| {
                if self.keys.has((db, key)) {
                    visit(db, key, entry);
                }
            });
        }
    }

    pub fn is_alive(&self, entry: Entry) -> bool {
        entry
            .deadline()
            .is_none_or(|deadline| deadline.at_ms.saturating_add(self.shift_ms) > self.now_ms)
    }

    /// Whether the key, or every one of its fields, is past its deadline by then.
    pub fn has_expired_by(&self, entry: Entry, now_ms: i64) -> bool {
        let then_ms = now_ms.saturating_sub(self.shift_ms);
        let fields = entry.fields_due(then_ms).len();
        entry.deadline().is_some_and(|at| at.at_ms <= then_ms)
            || fields > 0 && fields == entry.len()
    }

    pub fn for_each(&self, visit: &mut dyn FnMut(u32, &[u8], Entry)) {
        self.for_each_matching(&mut |db, key, entry| {
            if self.is_alive(entry) {
                visit(db, key, entry);
            }
        });
    }

    /// Libraries belong to no key, so they come only with the whole dataset.
    pub fn libraries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.shadow.libraries().filter(|_| self.keys.is_all())
    }

    pub fn commands(&self, key: &[u8], entry: Entry, emit: &mut dyn FnMut(&[&[u8]])) {
        entry.commands(key, &mut |args| match Cmd::lookup(args[0]) {
            Some(Cmd::PExpireAt | Cmd::HPExpireAt) if self.shift_ms != 0 => {
                let at = parse_int(args[2])
                    .unwrap_or_default()
                    .saturating_add(self.shift_ms)
                    .max(1)
                    .to_string();
                let mut args = Args::from(args);
                args[2] = at.as_bytes();
                emit(&args);
            }
            _ => emit(args),
        });
    }

    pub fn dump(&self, emit: &mut dyn FnMut(u32, &[&[u8]])) {
        for (_, code) in self.libraries() {
            emit(0, &[b"FUNCTION", b"LOAD", b"REPLACE", code]);
        }
        self.for_each(&mut |db, key, entry| self.commands(key, entry, &mut |args| emit(db, args)));
    }
}
