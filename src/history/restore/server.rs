//! Restores to a live server or cluster. Each key appears whole, or not at all.

use super::{Existing, Options, Selection};
use crate::history::send::{Batch, Remote, Route, Sender};
use crate::history::{Error, console, say, text};
use crate::resp::{Cmd, Reply};

const QUESTIONS_PER_TRIP: usize = 4096;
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
    let exists = find_existing(sender, &names)?;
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
            Existing::Replace => say(format_args!("note: {found}, which --force replaces")),
            Existing::Keep => {
                let mut exists = exists.iter();
                names.retain(|_| exists.next() == Some(&false));
                kept = conflicts;
            }
        }
    }
    if options.dry_run {
        return Ok(kept);
    }
    load_libraries(sender, selection, options.existing)?;
    console::start_progress("restoring", names.len() as u64);
    for group in names.chunk_by(|a, b| (a.db, a.slot) == (b.db, b.slot)) {
        for chunk in group.chunks(KEYS_PER_TRANSACTION) {
            match options.existing {
                Existing::Replace => replace(sender, selection, chunk)?,
                _ => kept += create(sender, selection, chunk)?,
            }
            console::advance(chunk.len() as u64);
        }
    }
    sender.flush()?;
    Ok(kept)
}

fn find_existing(sender: &mut Sender, names: &[Name]) -> Result<Vec<bool>, Error> {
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
                "{target} refused {refusal}; nothing was written"
            )));
        }
    }
    Ok(exists)
}

fn push_commands(batch: &mut Batch, remote: &Remote, selection: &Selection, name: &Name) {
    if let Some(entry) = selection.shadow.get(name.db, &name.key) {
        selection.commands(&name.key, entry, &mut |args| {
            batch.push(
                name.route(),
                remote.accepted_part(Cmd::lookup(args[0]), args),
            );
        });
    }
}

fn replace(sender: &mut Sender, selection: &Selection, names: &[Name]) -> Result<(), Error> {
    for name in names {
        let first = sender.batch.len();
        sender.batch.push(name.route(), &[b"DEL", &name.key]);
        push_commands(&mut sender.batch, &sender.remote, selection, name);
        sender.batch.join_from(first);
        sender.send_if_full()?;
    }
    Ok(())
}

/// Returns how many of the keys a client has created since they were looked for.
fn create(sender: &mut Sender, selection: &Selection, names: &[Name]) -> Result<usize, Error> {
    let mut writes = Batch::default();
    let mut rest = names;
    let mut kept = 0;
    while !rest.is_empty() {
        writes.clear();
        let mut count = 0;
        while count < rest.len() && !writes.is_full() {
            push_commands(&mut writes, &sender.remote, selection, &rest[count]);
            count += 1;
        }
        writes.join_from(0);
        let taken;
        (taken, rest) = rest.split_at(count);
        let (keys, errors): (Vec<&[u8]>, _) = (
            taken.iter().map(|name| &name.key[..]).collect(),
            sender.errors,
        );
        if sender.create(taken[0].route(), &keys, &writes)? {
            continue;
        }
        if count == 1 {
            kept += usize::from(sender.errors == errors);
        } else {
            for single in taken.chunks(1) {
                kept += create(sender, selection, single)?;
            }
        }
    }
    Ok(kept)
}

/// A flush leaves libraries alone, so they are often there already, and that is no conflict.
fn load_libraries(
    sender: &mut Sender,
    selection: &Selection,
    existing: Existing,
) -> Result<(), Error> {
    for (name, code) in selection.libraries() {
        let replies = match existing {
            Existing::Replace => {
                sender
                    .remote
                    .ask_masters(&[b"FUNCTION", b"LOAD", b"REPLACE", code])?
            }
            _ => sender.remote.ask_masters(&[b"FUNCTION", b"LOAD", code])?,
        };
        let is_refusal = |reply: &Reply| {
            reply
                .error()
                .is_some_and(|text| !text.ends_with(b"already exists"))
        };
        if let Some(refusal) = replies
            .iter()
            .map(|reply| Reply::new(reply))
            .find(is_refusal)
        {
            sender.errors += 1;
            say(format_args!(
                "error: function library {}: {}",
                text::word(name),
                text::error(refusal)
            ));
        }
    }
    Ok(())
}
