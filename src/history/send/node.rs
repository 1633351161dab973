//! One connection, driven without a task: writes units of commands and matches up their replies.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;
use tokio::runtime::Runtime;

use super::batch::Batch;
use crate::backend::{Connection, Target};
use crate::history::error::Error;
use crate::history::text;
use crate::resp::Reply;

/// What the next reply answers. The numbers are indexes into the batch.
enum Owed {
    /// `SELECT`, `ASKING` or `MULTI`: the commands behind it are unsafe if it fails.
    Setup(&'static str),
    Alone(usize),
    /// `None` is a `SELECT` inside the transaction.
    Queued(Option<usize>),
    Exec,
}

pub(super) enum Outcome<'a> {
    Ran(usize, Reply<'a>),
    /// None of `commands` ran, because of `culprit`. No error means that a watched key changed.
    Refused {
        commands: &'a [usize],
        culprit: usize,
        error: Option<&'a Bytes>,
    },
}

pub(super) struct Node {
    pub target: Target,
    runtime: Rc<Runtime>,
    connection: Connection,
    /// `None` after a transaction that selects, because it may be discarded.
    db: Option<u32>,
    owed: VecDeque<Owed>,
}

impl Node {
    pub fn open(runtime: &Rc<Runtime>, target: Target) -> Result<Node, Error> {
        Ok(Node {
            connection: runtime.block_on(Connection::open(&target))?,
            runtime: Rc::clone(runtime),
            target,
            db: Some(0),
            owed: VecDeque::new(),
        })
    }

    /// One command and its reply, while no other is owed.
    pub fn call(&mut self, args: &[&[u8]]) -> Result<Bytes, Error> {
        Ok(self.runtime.block_on(self.connection.call(args))?)
    }

    /// Proves that the database exists, while no reply is owed.
    pub fn select(&mut self, db: u32) -> Result<Bytes, Error> {
        let reply = self.call(&[b"SELECT", db.to_string().as_bytes()])?;
        if !Reply::new(&reply).is_error() {
            self.db = Some(db);
        }
        Ok(reply)
    }

    pub fn replies_owed(&self) -> usize {
        self.owed.len()
    }

    fn push_select(&mut self, db: u32, owed: Owed) {
        self.connection
            .push(&[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
        self.owed.push_back(owed);
    }

    fn push_setup(&mut self, name: &'static str) {
        self.connection.push(&[name.as_bytes()]);
        self.owed.push_back(Owed::Setup(name));
    }

    /// Queues commands of `batch`: as one transaction if there are several, or the first is in one.
    pub fn write(
        &mut self,
        batch: &Batch,
        unit: impl ExactSizeIterator<Item = usize>,
        asking: bool,
    ) {
        let mut unit = unit.peekable();
        let Some(first) = unit.peek().map(|&index| &batch.commands[index]) else {
            return;
        };
        let mut db = first.route.db;
        if self.db.replace(db) != Some(db) {
            self.push_select(db, Owed::Setup("SELECT"));
        }
        if asking {
            self.push_setup("ASKING");
        }
        if unit.len() == 1 && first.transaction.is_none() {
            self.connection
                .push_frame(&batch.bytes[first.bytes.clone()]);
            self.owed.extend(unit.map(Owed::Alone));
            return;
        }
        self.push_setup("MULTI");
        for index in unit {
            if batch.commands[index].route.db != db {
                (db, self.db) = (batch.commands[index].route.db, None);
                self.push_select(db, Owed::Queued(None));
            }
            self.connection.push_frame(batch.frame(index));
            self.owed.push_back(Owed::Queued(Some(index)));
        }
        self.connection.push(&[b"EXEC"]);
        self.owed.push_back(Owed::Exec);
    }

    /// Reads `count` replies, which must end with a whole unit.
    pub fn read(&mut self, count: usize, visit: &mut dyn FnMut(Outcome)) -> Result<(), Error> {
        let (mut queued, mut rejected) = (Vec::new(), None);
        self.runtime.block_on(async {
            for owed in self.owed.drain(..count) {
                let frame = self.connection.reply().await?;
                let reply = Reply::new(&frame);
                match owed {
                    Owed::Setup(name) if reply.is_error() => {
                        let cause = text::error(reply);
                        return Err(Error::Failed(format!(
                            "{} refused {name}: {cause}",
                            self.target
                        )));
                    }
                    Owed::Setup(_) => {}
                    Owed::Alone(index) if reply.is_error() => visit(Outcome::Refused {
                        commands: &[index],
                        culprit: index,
                        error: Some(&frame),
                    }),
                    Owed::Alone(index) => visit(Outcome::Ran(index, reply)),
                    Owed::Queued(index) => {
                        queued.push(index);
                        if reply.is_error() {
                            rejected.get_or_insert((index, frame));
                        }
                    }
                    Owed::Exec => {
                        finish_transaction(&queued, rejected.take(), &frame, visit);
                        queued.clear();
                    }
                }
            }
            Ok(())
        })
    }

    pub fn read_all(&mut self, visit: &mut dyn FnMut(Outcome)) -> Result<(), Error> {
        self.read(self.owed.len(), visit)
    }
}

fn finish_transaction(
    queued: &[Option<usize>],
    rejected: Option<(Option<usize>, Bytes)>,
    exec: &Bytes,
    visit: &mut dyn FnMut(Outcome),
) {
    if let Some(replies) = Reply::new(exec).items() {
        for (index, reply) in queued.iter().zip(replies) {
            if let Some(index) = *index {
                visit(Outcome::Ran(index, reply));
            }
        }
        return;
    }
    let commands: Vec<usize> = queued.iter().flatten().copied().collect();
    let (culprit, error) = rejected.unwrap_or_else(|| (None, exec.clone()));
    visit(Outcome::Refused {
        commands: &commands,
        culprit: culprit.unwrap_or(commands[0]),
        error: Reply::new(&error).is_error().then_some(&error),
    });
}

/// Takes a command's index in its batch, and its reply.
pub(super) type OnReply<'a> = &'a mut dyn FnMut(usize, Reply);

/// A refused transaction gets one reply: the error, for the command that caused it.
pub(super) fn deliver(outcome: Outcome, on_reply: OnReply) {
    match outcome {
        Outcome::Ran(index, reply) => on_reply(index, reply),
        Outcome::Refused { culprit, error, .. } => {
            on_reply(
                culprit,
                Reply::new(error.map_or(b"-EXECABORT\r\n", |error| error)),
            );
        }
    }
}
