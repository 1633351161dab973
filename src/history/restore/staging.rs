//! Restores a key that is too large for one transaction.
//!
//! It is built piece by piece under another name, and then renamed. So it appears whole, and
//! whatever had its name stays until then.

use bytes::Bytes;

use super::options::Existing;
use super::room::Room;
use super::selection::Selection;
use crate::history::error::Error;
use crate::history::send::{Batch, PIECE_BYTES, Route, Sender, split, weight};
use crate::history::text;
use crate::resp::{Cmd, Reply};
use crate::shadow::Entry;

/// Renewed with each piece, so that a restore that is killed leaves nothing behind for long.
const LIFETIME_MS: &[u8] = b"600000";

pub enum Staged {
    Done,
    /// A client has created the key meanwhile.
    Kept,
    /// This has been reported.
    Failed,
    /// Its slot is migrating, and so takes no command on two keys.
    NotNow,
    /// The login may not use the other name, or some command.
    Forbidden,
}

enum Stop {
    Refused(Bytes),
    NoRoom,
    Vanished,
    Fatal(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Fatal(error)
    }
}

pub struct Stage<'a> {
    sender: &'a mut Sender,
    room: &'a mut Room,
    route: Route,
    key: &'a [u8],
    name: Vec<u8>,
    piece: Batch,
    piece_bytes: usize,
    exists: bool,
}

impl<'a> Stage<'a> {
    pub fn new(sender: &'a mut Sender, room: &'a mut Room, route: Route, key: &'a [u8]) -> Self {
        // It starts like the key, so that an ACL's pattern for a prefix covers it.
        let nonce = jiff::Timestamp::now().as_nanosecond();
        let mut name = [key, format!(":aofmirror-restore:{nonce:x}:").as_bytes()].concat();
        let stem = name.len();
        for number in 0_u64.. {
            name.truncate(stem);
            name.extend(itoa::Buffer::new().format(number).bytes());
            if sender.remote.slot(&name) == route.slot {
                break;
            }
        }
        Stage {
            sender,
            room,
            route,
            key,
            name,
            piece: Batch::default(),
            piece_bytes: 0,
            exists: false,
        }
    }

    pub fn run(
        mut self,
        selection: &Selection,
        entry: Entry,
        existing: Existing,
    ) -> Result<Staged, Error> {
        self.sender.flush()?;
        let remote = &mut self.sender.remote;
        let probe = remote.call(remote.owner(self.route.slot), &[b"EXISTS", &self.name])?;
        match Reply::new(&probe) {
            reply if reply.is_error_of("ASK ") => return Ok(Staged::NotNow),
            reply if is_forbidden(reply) => return Ok(Staged::Forbidden),
            _ => {}
        }
        let stop = match self.build(selection, entry, existing) {
            Ok(true) => return Ok(Staged::Done),
            Ok(false) => None,
            Err(Stop::Fatal(error)) => return Err(error),
            Err(stop) => Some(stop),
        };
        if self.exists {
            self.piece.clear();
            self.piece.push(self.route, &[b"DEL", &self.name]);
            self.sender.ask(&self.piece, &mut |_, _| {})?;
        }
        let cause = match stop {
            None => return Ok(Staged::Kept),
            Some(_) if selection.has_expired_by(entry, self.sender.remote.now_ms()) => {
                return Ok(Staged::Done);
            }
            Some(Stop::Refused(error)) if is_forbidden(Reply::new(&error)) => {
                return Ok(Staged::Forbidden);
            }
            Some(Stop::Refused(error)) => text::error(Reply::new(&error)).to_string(),
            Some(Stop::NoRoom) => "it does not fit under maxmemory without evicting keys".into(),
            Some(_) => "the server evicted or deleted it before it was whole".into(),
        };
        let advice = match existing {
            Existing::Replace => "; a key that has its name stays as it is, and takes room too",
            _ => "",
        };
        let (key, db) = (text::word(self.key), self.route.db);
        self.sender.sink.error(format_args!(
            "{key} in db {db} is not restored: {cause}{advice}"
        ));
        self.sender.errors += 1;
        Ok(Staged::Failed)
    }

    /// Returns whether the key got its name.
    fn build(
        &mut self,
        selection: &Selection,
        entry: Entry,
        existing: Existing,
    ) -> Result<bool, Stop> {
        let (name, mut result, mut deadline) = (self.name.clone(), Ok(()), None);
        selection.commands(&name, entry, &mut |args| match Cmd::lookup(args[0]) {
            _ if result.is_err() => {}
            Some(Cmd::PExpireAt) => deadline = Some(args[2].to_vec()),
            Some(Cmd::Set) => result = self.add_string(args[2]),
            cmd => {
                let args = self.sender.remote.accepted_part(cmd, args);
                split(args, &mut |args| {
                    if result.is_ok() {
                        result = self.add(args, 0);
                    }
                });
            }
        });
        result?;
        self.send_piece(0)?;

        let rename: &[u8] = match existing {
            Existing::Replace => b"RENAME",
            _ => b"RENAMENX",
        };
        match deadline {
            Some(at) => self.piece.push(self.route, &[b"PEXPIREAT", &name, &at]),
            None => self.piece.push(self.route, &[b"PERSIST", &name]),
        }
        self.piece.push(self.route, &[rename, &name, self.key]);
        Ok(self.transact(1)? != Some(0))
    }

    /// The end goes first: the server then allocates exactly the string's length, and only once.
    fn add_string(&mut self, value: &[u8]) -> Result<(), Stop> {
        let name = self.name.clone();
        for (index, part) in value.chunks(PIECE_BYTES).enumerate().rev() {
            let offset = index * PIECE_BYTES;
            let padding = if self.exists { 0 } else { offset };
            let offset = offset.to_string();
            self.add(&[b"SETRANGE", &name, offset.as_bytes(), part], padding)?;
        }
        Ok(())
    }

    /// `padding` is what the command allocates beyond its own size.
    fn add(&mut self, args: &[&[u8]], padding: usize) -> Result<(), Stop> {
        if self.exists && self.piece.len() == 0 {
            self.renew();
        }
        self.piece.push(self.route, args);
        self.piece_bytes += weight(args);
        if self.piece_bytes >= PIECE_BYTES / 2 || padding > 0 {
            self.send_piece(padding)?;
        }
        Ok(())
    }

    fn renew(&mut self) {
        self.piece
            .push(self.route, &[b"PEXPIRE", &self.name, LIFETIME_MS]);
    }

    /// A later piece starts with the renewal, whose reply proves that the earlier ones are there.
    fn send_piece(&mut self, padding: usize) -> Result<(), Stop> {
        if self.piece.len() == 0 {
            return Ok(());
        }
        // The room is taken twice over, and padding is held only once.
        let bytes = std::mem::take(&mut self.piece_bytes) + padding / 2;
        if !self.room.take(self.sender, self.route, bytes)? {
            return Err(Stop::NoRoom);
        }
        let existed = std::mem::replace(&mut self.exists, true);
        if !existed {
            self.renew();
        }
        match self.transact(0)? {
            Some(0) if existed => Err(Stop::Vanished),
            _ => Ok(()),
        }
    }

    /// Runs the piece as a transaction. Returns the number that its command at `index` replied.
    fn transact(&mut self, index: usize) -> Result<Option<i64>, Stop> {
        let (mut number, mut refusal) = (None, None);
        self.piece.join_from(0);
        self.sender.ask(&self.piece, &mut |at, reply| {
            if reply.is_error() {
                refusal.get_or_insert_with(|| Bytes::copy_from_slice(reply.frame()));
            } else if at == index {
                number = reply.int();
            }
        })?;
        self.piece.clear();
        refusal.map_or(Ok(number), |error| Err(Stop::Refused(error)))
    }
}

fn is_forbidden(reply: Reply) -> bool {
    reply.is_error_of("NOPERM") || reply.is_error_of("ERR unknown command")
}
