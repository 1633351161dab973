//! Restores to a live server or cluster. Each key appears whole, or not at all.

use super::libraries;
use super::options::{Existing, Options};
use super::room::Room;
use super::selection::Selection;
use super::staging::{Stage, Staged};
use crate::history::error::Error;
use crate::history::send::{Batch, PIECE_BYTES, Remote, Route, Sender, weight};
use crate::history::sink::{Report, Task};
use crate::history::text;
use crate::resp::Cmd;
use crate::shadow::{Entry, Type};

const QUESTIONS_PER_TRIP: usize = 4096;
/// A heavier key is built under another name.
const TRANSACTION_BYTES: usize = 2 * PIECE_BYTES;
/// A transaction stops the server's other clients, and `WATCH` costs the square of its keys.
const KEYS_PER_TRANSACTION: usize = 64;
const CONFLICTS_NAMED: usize = 5;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    db: u32,
    slot: Option<u16>,
    key: Box<[u8]>,
}

impl Name {
    fn entry<'a>(&self, selection: &Selection<'a>) -> Option<Entry<'a>> {
        selection.shadow.get(self.db, &self.key)
    }

    fn route(&self) -> Route {
        Route {
            db: self.db,
            slot: self.slot,
            position: None,
        }
    }
}

/// Returns how many keys it left as the server has them.
pub fn write(
    sender: &mut Sender,
    selection: &Selection,
    options: &Options,
) -> Result<usize, Error> {
    let mut names = Vec::new();
    selection.for_each(&mut |db, key, _| {
        names.push(Name {
            db,
            slot: sender.remote.slot(key),
            key: key.into(),
        })
    });
    names.sort_unstable_by_key(|name| (name.db, name.slot));
    names
        .iter()
        .try_for_each(|name| sender.require_db(name.db))?;
    sender.require_transactions()?;
    let exists = find_existing(sender, &names, "nothing was written")?;
    let conflicts = exists.iter().filter(|&&exists| exists).count();
    let (target, mut kept) = (sender.remote.target(), 0);
    if conflicts > 0 {
        let first = names
            .iter()
            .zip(&exists)
            .filter(|(_, exists)| **exists)
            .take(CONFLICTS_NAMED);
        let first: Vec<_> = first
            .map(|(name, _)| text::word(&name.key).to_string())
            .collect();
        let more = if conflicts > first.len() { ", ..." } else { "" };
        let found = format!(
            "{target} already has {} of these ({}{more})",
            text::count(conflicts, "key"),
            first.join(", ")
        );
        match options.existing {
            Existing::Refuse => {
                return Err(Error::Failed(format!(
                    "{found}, so nothing was written; --force replaces them, and --skip-existing keeps them"
                )));
            }
            Existing::Replace => sender
                .sink
                .note(format_args!("{found}, which --force replaces")),
            Existing::Keep => {
                let mut exists = exists.iter();
                names.retain(|_| exists.next() == Some(&false));
                kept = conflicts;
            }
        }
    }
    libraries::load(sender, selection, options)?;
    if options.dry_run {
        return Ok(kept);
    }
    sender
        .sink
        .report(Report::Begin(Task::Restoring, names.len() as u64));
    let mut writer = Writer {
        room: Room::survey(sender)?,
        sender,
        selection,
        existing: options.existing,
        can_stage: true,
        kept,
    };
    let mut rest = &names[..];
    while !rest.is_empty() {
        let count = writer.write_some(rest)?;
        if count == 0 {
            writer.sender.errors += 1;
            writer.sender.sink.error(format_args!(
                "stopped with {} left to restore, because {} would have to evict keys; \
                 raise its maxmemory, then go on with {}",
                text::count(rest.len(), "key"),
                writer.sender.remote.target(),
                match options.existing {
                    Existing::Replace => "--force",
                    _ => "--skip-existing",
                }
            ));
            break;
        }
        writer.sender.sink.report(Report::Advance(count as u64));
        rest = &rest[count..];
    }
    writer.sender.flush()?;
    writer.report_evictions(&names[..names.len() - rest.len()])?;
    Ok(writer.kept)
}

struct Writer<'a> {
    sender: &'a mut Sender,
    selection: &'a Selection<'a>,
    existing: Existing,
    room: Room,
    can_stage: bool,
    kept: usize,
}

impl Writer<'_> {
    /// Writes one large key, or as many small ones as make a transaction. Returns how many it has
    /// dealt with, which is none if the server has no room.
    fn write_some(&mut self, names: &[Name]) -> Result<usize, Error> {
        let (first, selection) = (&names[0], self.selection);
        let (mut count, mut bytes) = (0, 0);
        let alike = |name: &&Name| (name.db, name.slot) == (first.db, first.slot);
        for name in names.iter().take(KEYS_PER_TRANSACTION).take_while(alike) {
            let mut own_bytes = 0;
            commands(selection, name, &mut |args| own_bytes += weight(args));
            if count > 0 && bytes + own_bytes > TRANSACTION_BYTES {
                break;
            }
            (count, bytes) = (count + 1, bytes + own_bytes);
        }
        let (errors, mut is_forbidden) = (self.sender.errors, false);
        // A module's value is one argument, whatever is done.
        let entry = first
            .entry(selection)
            .filter(|entry| entry.kind() != Type::Opaque);
        if let Some(entry) = entry.filter(|_| bytes > TRANSACTION_BYTES && self.can_stage) {
            let stage = Stage::new(self.sender, &mut self.room, first.route(), &first.key);
            match stage.run(selection, entry, self.existing)? {
                Staged::Done | Staged::Failed => return Ok(1),
                Staged::Kept => {
                    self.kept += 1;
                    return Ok(1);
                }
                Staged::Forbidden => is_forbidden = true,
                Staged::NotNow => {}
            }
        }
        if !self.room.take(self.sender, first.route(), bytes)? {
            return Ok(0);
        }
        match self.existing {
            Existing::Replace => replace(self.sender, selection, &names[..count])?,
            _ => self.kept += create(self.sender, selection, &names[..count])?,
        }
        // If that failed too, it was the value that the server refused, and not the method.
        if is_forbidden {
            self.sender.flush()?;
            self.can_stage = self.sender.errors > errors;
        }
        Ok(count)
    }

    /// A server that evicts says nothing about it, so the keys that were sent are looked for.
    fn report_evictions(&mut self, sent: &[Name]) -> Result<(), Error> {
        let (evicted, unforeseen) = self.room.evictions(self.sender)?;
        if evicted == 0 {
            return Ok(());
        }
        let exists = find_existing(self.sender, sent, "keys may have been evicted")?;
        let now_ms = self.sender.remote.now_ms();
        let gone = sent.iter().zip(exists).filter(|(_, exists)| !exists);
        let missing = (gone.filter_map(|(name, _)| name.entry(self.selection)))
            .filter(|&entry| !self.selection.has_expired_by(entry, now_ms))
            .count();
        if missing > 0 || unforeseen > 0 {
            self.sender.errors += 1;
            self.sender.sink.error(format_args!(
                "{} evicted {} meanwhile, and lacks {missing} of the restored ones; \
                 raise its maxmemory, then go on with --skip-existing",
                self.sender.remote.target(),
                text::count(evicted, "key"),
            ));
        }
        Ok(())
    }
}

/// `upshot` ends the message if the server refuses to say.
fn find_existing(sender: &mut Sender, names: &[Name], upshot: &str) -> Result<Vec<bool>, Error> {
    let (mut exists, mut questions, mut refusal) =
        (vec![false; names.len()], Batch::default(), None);
    for (names, exists) in names
        .chunks(QUESTIONS_PER_TRIP)
        .zip(exists.chunks_mut(QUESTIONS_PER_TRIP))
    {
        questions.clear();
        names
            .iter()
            .for_each(|name| questions.push(name.route(), &[b"EXISTS", &name.key]));
        sender.ask(&questions, &mut |index, reply| match reply.int() {
            Some(count) => exists[index] = count > 0,
            None => {
                refusal = Some(format!(
                    "EXISTS {}: {}",
                    text::word(&names[index].key),
                    text::error(reply)
                ))
            }
        })?;
        if let Some(refusal) = refusal {
            let target = sender.remote.target();
            return Err(Error::Failed(format!(
                "{target} refused {refusal}; {upshot}"
            )));
        }
    }
    Ok(exists)
}

fn commands(selection: &Selection, name: &Name, emit: &mut dyn FnMut(&[&[u8]])) {
    if let Some(entry) = name.entry(selection) {
        selection.commands(&name.key, entry, emit);
    }
}

fn push_commands(batch: &mut Batch, remote: &Remote, selection: &Selection, name: &Name) {
    commands(selection, name, &mut |args| {
        let args = remote.accepted_part(Cmd::lookup(args[0]), args);
        batch.push(name.route(), args);
    });
}

fn replace(sender: &mut Sender, selection: &Selection, names: &[Name]) -> Result<(), Error> {
    for name in names {
        let first = sender.batch.len();
        // `RESTORE` replaces by itself, and can fail after a `DEL` in its transaction has run.
        if name.entry(selection).map(Entry::kind) != Some(Type::Opaque) {
            sender.batch.push(name.route(), &[b"DEL", &name.key]);
        }
        push_commands(&mut sender.batch, &sender.remote, selection, name);
        sender.batch.join_from(first);
        sender.send_if_full()?;
    }
    Ok(())
}

/// Returns how many of the keys a client has created since they were looked for.
fn create(sender: &mut Sender, selection: &Selection, names: &[Name]) -> Result<usize, Error> {
    let mut writes = Batch::default();
    for name in names {
        push_commands(&mut writes, &sender.remote, selection, name);
    }
    writes.join_from(0);
    let keys: Vec<_> = names.iter().map(|name| &name.key[..]).collect();
    let errors = sender.errors;
    if sender.create(names[0].route(), &keys, &writes)? {
        return Ok(0);
    }
    if names.len() == 1 {
        return Ok(usize::from(sender.errors == errors));
    }
    let singly = names.chunks(1).map(|name| create(sender, selection, name));
    singly.sum()
}
