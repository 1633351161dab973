//! Keeps the target from expiring anything by itself while a replay runs.
//!
//! The log has a `DEL` for each expiry, in its right place. A live server that saw a past deadline
//! would drop the key too soon, and get a later `INCR` or `PERSIST` wrong. So no deadline is sent
//! that is earlier than the *hold*, a time a little ahead which moves on as the replay runs, and the
//! true ones are set at the end. A replay that is killed leaves keys that expire at the hold.

use std::cell::Cell;

use hashbrown::HashMap;

use crate::history::error::Error;
use crate::history::loader::{option, options_start};
use crate::history::send::{Batch, Route, Sender};
use crate::resp::{Args, Cmd, is, parse_db, parse_int};

const QUESTIONS_PER_TRIP: usize = 2048;

/// A true deadline, or `None` once it is known to be gone.
type Noted = Cell<Option<i64>>;

/// It may outlive the deadline, as when a list's last item is popped, so the target is asked first.
#[derive(Clone, Default)]
struct Notes {
    key: Noted,
    fields: HashMap<Box<[u8]>, Noted>,
}

type Keys = HashMap<Vec<u8>, Notes>;

pub(super) struct Deadlines {
    dbs: HashMap<u32, Keys>,
    /// On the target's clock.
    pub hold_ms: i64,
}

/// The index of the argument that holds an absolute deadline, and its milliseconds per unit.
fn absolute(cmd: Cmd, args: &[&[u8]]) -> Option<(usize, i64)> {
    let options_from = match cmd {
        Cmd::PExpireAt | Cmd::HPExpireAt => return Some((2, 1)),
        Cmd::ExpireAt | Cmd::HExpireAt => return Some((2, 1000)),
        Cmd::Restore | Cmd::RestoreAsking => {
            return option(args, 4, &["ABSTTL"])
                .filter(|_| args[2] != b"0")
                .map(|_| (2, 1));
        }
        _ => options_start(cmd, args)?,
    };
    let at = option(args, options_from, &["PXAT", "EXAT"])?;
    Some((at + 1, if is(args[at], "PXAT") { 1 } else { 1000 }))
}

/// The fields after `FIELDS n`.
fn fields<'a>(cmd: Cmd, args: &[&'a [u8]]) -> Args<'a> {
    let rest = args
        .iter()
        .skip(2)
        .skip_while(|arg| !is(arg, "FIELDS"))
        .skip(2);
    rest.step_by(if cmd == Cmd::HSetEx { 2 } else { 1 })
        .copied()
        .collect()
}

impl Deadlines {
    pub fn new(hold_ms: i64) -> Self {
        Self {
            dbs: HashMap::new(),
            hold_ms,
        }
    }

    pub fn key_count(&self) -> usize {
        self.dbs.values().map(Keys::len).sum()
    }

    /// The true deadline of a key, or of one of its fields.
    pub fn get(&self, db: u32, key: &[u8], field: Option<&[u8]>) -> Option<i64> {
        let notes = self.dbs.get(&db)?.get(key)?;
        field
            .map_or(Some(&notes.key), |field| notes.fields.get(field))?
            .get()
    }

    fn notes(&mut self, db: u32, key: &[u8]) -> &mut Notes {
        self.dbs.entry(db).or_default().entry_ref(key).or_default()
    }

    fn take(&mut self, db: u32, key: &[u8]) -> Option<Notes> {
        self.dbs.get_mut(&db)?.remove(key)
    }

    /// Takes note of a command on its way to the target. Returns whether it may go as it is;
    /// otherwise `replace` gets what must go in its place, if anything.
    #[inline]
    pub fn admit(
        &mut self,
        db: u32,
        cmd: Cmd,
        args: &[&[u8]],
        replace: &mut dyn FnMut(&[&[u8]]),
    ) -> bool {
        if !self.dbs.is_empty() {
            self.track(db, cmd, args);
        }
        let Some((at, unit_ms)) = absolute(cmd, args) else {
            return true;
        };
        let Some(true_ms) = args
            .get(at)
            .and_then(|text| parse_int(text)?.checked_mul(unit_ms))
        else {
            return true;
        };
        let mut digits = itoa::Buffer::new();
        let sent = digits
            .format(true_ms.max(self.hold_ms) / unit_ms)
            .as_bytes();
        let mut args: Args = args.into();
        args[at] = sent;
        match cmd {
            Cmd::HPExpireAt | Cmd::HExpireAt => {
                // The target would judge NX, XX, GT and LT by deadlines that are held.
                let mut chosen = fields(cmd, &args);
                chosen.retain(|field| passes(&args, self.get(db, args[1], Some(field)), true_ms));
                if !chosen.is_empty() {
                    self.note_fields(db, args[1], &chosen, true_ms);
                    let count = chosen.len().to_string();
                    replace(&[&args[..3], &[b"FIELDS", count.as_bytes()], &chosen].concat());
                }
                return false;
            }
            Cmd::HSetEx | Cmd::HGetEx => {
                self.note_fields(db, args[1], &fields(cmd, &args), true_ms)
            }
            _ => {
                for (db, key) in cmd.keys(db, &args) {
                    self.notes(db, key).key.set(Some(true_ms));
                }
            }
        }
        // A server logs PEXPIREAT only when its condition held.
        let unconditional = matches!(cmd, Cmd::PExpireAt | Cmd::ExpireAt);
        replace(if unconditional { &args[..3] } else { &args });
        false
    }

    fn note_fields(&mut self, db: u32, key: &[u8], fields: &[&[u8]], at_ms: i64) {
        let noted = &mut self.notes(db, key).fields;
        noted.extend(
            fields
                .iter()
                .map(|&field| (field.into(), Cell::new(Some(at_ms)))),
        );
    }

    fn forget_fields<'a>(
        &mut self,
        db: u32,
        key: &[u8],
        fields: impl Iterator<Item = &'a &'a [u8]>,
    ) {
        if let Some(notes) = self.dbs.get_mut(&db).and_then(|keys| keys.get_mut(key)) {
            for &field in fields {
                notes.fields.remove(field);
            }
        }
    }

    /// Follows the commands that move or end a deadline. A relative one is the target's business.
    fn track(&mut self, db: u32, cmd: Cmd, args: &[&[u8]]) {
        let keeps = |from| option(args, from, &["KEEPTTL"]).is_some();
        match (cmd, args) {
            (Cmd::FlushAll, _) => self.dbs.clear(),
            (Cmd::FlushDb, _) => drop(self.dbs.remove(&db)),
            (Cmd::SwapDb, [_, a, b]) => {
                if let Some((a, b)) = parse_db(a).zip(parse_db(b)) {
                    let swapped = [(b, self.dbs.remove(&a)), (a, self.dbs.remove(&b))];
                    self.dbs.extend(
                        swapped
                            .into_iter()
                            .filter_map(|(db, keys)| Some((db, keys?))),
                    );
                }
            }
            (Cmd::Rename | Cmd::RenameNx | Cmd::Move | Cmd::Copy, _) => {
                if let [(db, from), (to_db, to)] = cmd.keys(db, args)[..] {
                    let notes = self.take(db, from);
                    self.take(to_db, to);
                    if let Some(notes) = notes {
                        if cmd == Cmd::Copy {
                            *self.notes(db, from) = notes.clone();
                        }
                        *self.notes(to_db, to) = notes;
                    }
                }
            }
            (Cmd::Del | Cmd::Unlink | Cmd::GetDel | Cmd::Restore | Cmd::RestoreAsking, _) => {
                cmd.keys(db, args)
                    .into_iter()
                    .for_each(|(db, key)| drop(self.take(db, key)));
            }
            (Cmd::Set | Cmd::MSetEx, _) if keeps(3) => {}
            (Cmd::HSetEx, _) if keeps(2) => {}
            (Cmd::Set | Cmd::MSet | Cmd::MSetEx | Cmd::SetEx | Cmd::PSetEx | Cmd::GetSet, _)
            | (Cmd::Persist | Cmd::Expire | Cmd::PExpire | Cmd::GetEx, _) => {
                // The entry stays, because a new deadline often follows at once.
                for (db, key) in cmd.keys(db, args) {
                    if let Some(notes) = self.dbs.get(&db).and_then(|keys| keys.get(key)) {
                        notes.key.set(None);
                    }
                }
            }
            (Cmd::HDel, [_, key, rest @ ..]) => self.forget_fields(db, key, rest.iter()),
            (Cmd::HSet | Cmd::HMSet | Cmd::HSetNx, [_, key, rest @ ..]) => {
                self.forget_fields(db, key, rest.iter().step_by(2));
            }
            (
                Cmd::HPersist | Cmd::HSetEx | Cmd::HGetDel | Cmd::HExpire | Cmd::HPExpire,
                [_, key, ..],
            ) => {
                self.forget_fields(db, key, fields(cmd, args).iter());
            }
            _ => {}
        }
    }

    /// Moves the hold to `hold_ms` on the target; 0 ends it, which sets the true deadlines.
    /// Returns how many deadlines had passed there before this could reach them.
    pub fn move_hold(&mut self, sender: &mut Sender, hold_ms: i64) -> Result<u64, Error> {
        let old_ms = std::mem::replace(&mut self.hold_ms, hold_ms);
        let all = self.dbs.iter().flat_map(|(&db, keys)| {
            keys.iter().flat_map(move |(key, notes)| {
                // Fields first: the key's own deadline may delete it.
                let fields = notes
                    .fields
                    .iter()
                    .map(|(field, noted)| (Some(&field[..]), noted));
                fields
                    .chain([(None, &notes.key)])
                    .map(move |(field, noted)| (db, &key[..], field, noted))
            })
        });
        let mut affected =
            all.filter(|(.., noted)| noted.get().is_some_and(|ms| ms < old_ms.max(hold_ms)));
        let (mut questions, mut missed) = (Batch::default(), 0);
        loop {
            let chunk: Vec<_> = affected.by_ref().take(QUESTIONS_PER_TRIP).collect();
            if chunk.is_empty() {
                break;
            }
            let route = |sender: &Sender, db, key| Route {
                db,
                slot: sender.remote.slot(key),
                position: None,
            };
            questions.clear();
            for &(db, key, field, _) in &chunk {
                // A `MOVE` or `SWAPDB` may have taken it to a database that was never selected.
                sender.require_db(db)?;
                match field {
                    None => questions.push(route(sender, db, key), &[b"PTTL", key]),
                    Some(field) => questions.push(
                        route(sender, db, key),
                        &[b"HPTTL", key, b"FIELDS", b"1", field],
                    ),
                }
            }
            // A user who may not ask must not be left with held deadlines, so only a clear no counts.
            let mut gone = vec![false; chunk.len()];
            sender.ask(&questions, &mut |index, reply| {
                let ttl = reply
                    .items()
                    .and_then(|mut items| items.next())
                    .unwrap_or(reply);
                gone[index] = ttl.int().is_some_and(|ms| ms < 0) || reply.is_error_of("WRONGTYPE");
            })?;
            let now_ms = sender.remote.now_ms();
            for (&(db, key, field, noted), gone) in chunk.iter().zip(gone) {
                let true_ms = noted.get().unwrap_or_default();
                if gone {
                    missed += u64::from(true_ms.max(old_ms) <= now_ms);
                    noted.set(None);
                    continue;
                }
                let (route, at) = (route(sender, db, key), true_ms.max(hold_ms).to_string());
                match field {
                    None => sender
                        .batch
                        .push(route, &[b"PEXPIREAT", key, at.as_bytes()]),
                    Some(field) => sender.batch.push(
                        route,
                        &[b"HPEXPIREAT", key, at.as_bytes(), b"FIELDS", b"1", field],
                    ),
                }
            }
        }
        drop(affected);
        for keys in self.dbs.values_mut() {
            keys.retain(|_, notes| {
                notes.fields.retain(|_, noted| noted.get().is_some());
                notes.key.get().is_some() || !notes.fields.is_empty()
            });
        }
        sender.flush()?;
        Ok(missed)
    }
}

/// Whether a field whose deadline is `current` meets the command's condition. None is infinite.
fn passes(args: &[&[u8]], current: Option<i64>, new_ms: i64) -> bool {
    let given = |word| option(args, 3, &[word]).is_some();
    match current {
        None => !given("XX") && !given("GT"),
        Some(ms) => !given("NX") && (!given("GT") || new_ms > ms) && (!given("LT") || new_ms < ms),
    }
}
