//! Writes a stream as commands.

use std::collections::BTreeSet;

use smallvec::{SmallVec, smallvec};

use super::{Counters, Id, Stream};

type Emit<'a> = &'a mut dyn FnMut(&[&[u8]]);

impl Stream {
    /// Rebuilds the stream from nothing.
    pub fn commands(&self, key: &[u8], emit: Emit) {
        for (name, group) in self.groups() {
            emit(&[
                b"XGROUP",
                b"CREATE",
                key,
                name,
                &group.last_id.text(),
                b"MKSTREAM",
            ]);
            for consumer in group.idle_consumers() {
                emit(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer]);
            }
        }
        // Only an entry that exists can be claimed, so one that is gone returns for a moment.
        // Trimming it off again, unlike XDEL, leaves no mark that could not be undone.
        let pending = self.groups.values().flat_map(|group| group.pending_in(..));
        let mut gone: BTreeSet<Id> = (pending.map(|(id, _)| id))
            .filter(|&id| !self.contains(id))
            .collect();
        if self.len() == 0 && self.groups.is_empty() {
            gone.insert(Id { ms: 0, seq: 1 });
        }
        if !gone.is_empty() {
            for id in &gone {
                emit(&[b"XADD", key, &id.text(), b"", b""]);
            }
            self.claims(key, |id| gone.contains(&id), emit);
            emit(&[b"XTRIM", key, b"MAXLEN", b"0"]);
            emit(&[b"XSETID", key, b"0-0"]);
        }
        for (id, fields) in self.entries.iter() {
            let id = id.text();
            let mut args: SmallVec<[&[u8]; 32]> = smallvec![&b"XADD"[..], key, &*id];
            fields.for_each(|field| args.push(field));
            emit(&args);
        }
        self.claims(key, |id| !gone.contains(&id), emit);
        self.positions(key, gone.is_empty(), emit);
    }

    fn claims(&self, key: &[u8], chosen: impl Fn(Id) -> bool, emit: Emit) {
        let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
        for (name, group) in self.groups() {
            for (id, pending) in group.pending_in(..).filter(|(id, _)| chosen(*id)) {
                let time = time.format(pending.delivered_ms).as_bytes();
                let count = count.format(pending.deliveries).as_bytes();
                #[rustfmt::skip]
                emit(&[
                    b"XCLAIM", key, name, &pending.consumer, b"0", &id.text(),
                    b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID",
                ]);
            }
        }
    }

    /// Sets the last ID and all counters. What adding the entries has set already is left out, so
    /// that Redis 6.2 takes as many streams as it can.
    fn positions(&self, key: &[u8], only_entries_added: bool, emit: Emit) {
        if !self.is_counted() {
            return emit(&[b"XSETID", key, &self.last_id.text()]);
        }
        let implied = Counters {
            entries_added: self.len() as u64,
            max_deleted: Id::ZERO,
        };
        let last_entry = self.entries.last().unwrap_or_default();
        // Servers refuse a deleted ID above the last one, and some cap a group's count at the
        // stream's. Yet both can come about, by lowering the stream's figures afterwards.
        let reads = self.groups.values().filter_map(|group| group.entries_read);
        let truth = (self.last_id, self.counters.entries_added);
        let raised = (
            truth.0.max(self.counters.max_deleted),
            reads.fold(truth.1, u64::max),
        );
        let mut number = itoa::Buffer::new();
        if !only_entries_added || self.counters != implied || raised != (last_entry, truth.1) {
            let (added, deleted) = (number.format(raised.1), self.counters.max_deleted.text());
            #[rustfmt::skip]
            emit(&[
                b"XSETID", key, &raised.0.text(),
                b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", &deleted,
            ]);
        }
        for (name, group) in self.groups() {
            if let Some(read) = group.entries_read {
                let (id, read) = (group.last_id.text(), number.format(read).as_bytes());
                emit(&[b"XGROUP", b"SETID", key, name, &id, b"ENTRIESREAD", read]);
            }
        }
        if raised != truth {
            let added = number.format(truth.1).as_bytes();
            emit(&[b"XSETID", key, &truth.0.text(), b"ENTRIESADDED", added]);
        }
    }
}
