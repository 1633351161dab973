//! Queues commands, sends them a batch at a time, and counts the errors.

use super::batch::{self, Batch, Route};
use super::cluster;
use super::node::{OnReply, Outcome, deliver};
use super::remote::Remote;
use crate::backend::Target;
use crate::history::error::Error;
use crate::history::sink::Sink;
use crate::history::text;
use crate::resp::{self, Cmd, Reply};

const ERRORS_SHOWN: u64 = 20;

pub struct Sender {
    pub remote: Remote,
    /// What the caller fills.
    pub batch: Batch,
    /// The batch before it, which the server works on meanwhile.
    in_flight: Batch,
    /// In the order of their first use.
    known_dbs: Vec<u32>,
    has_transactions: bool,
    /// Told of the first commands that are refused.
    pub sink: Sink,
    pub sent: u64,
    pub errors: u64,
}

impl Sender {
    pub fn open(target: &Target, sink: &Sink) -> Result<Sender, Error> {
        let mut sender = Sender {
            remote: Remote::open(target)?,
            batch: Batch::default(),
            in_flight: Batch::default(),
            known_dbs: Vec::new(),
            has_transactions: false,
            sink: sink.clone(),
            sent: 0,
            errors: 0,
        };
        if sender.remote.is_cluster() {
            sender.require_transactions()?;
        }
        Ok(sender)
    }

    /// Fails if this database cannot be selected. Finding out from a pipelined `SELECT` would be
    /// too late: the commands behind it would have run in another.
    #[inline]
    pub fn require_db(&mut self, db: u32) -> Result<(), Error> {
        if self.known_dbs.contains(&db) {
            return Ok(());
        }
        // A connection starts in database 0, and needs `SELECT` only to come back to it.
        if self.known_dbs == [0] {
            self.try_select(0)?;
        }
        if db != 0 || !self.known_dbs.is_empty() {
            self.try_select(db)?;
        }
        self.known_dbs.push(db);
        Ok(())
    }

    fn try_select(&mut self, db: u32) -> Result<(), Error> {
        self.collect(self.remote.nodes[0].replies_owed())?;
        for master in self.remote.masters() {
            let node = &mut self.remote.nodes[master];
            let reply = node.select(db)?;
            if Reply::new(&reply).is_error() {
                let (target, cause) = (&node.target, text::error(Reply::new(&reply)));
                return Err(Error::Failed(format!(
                    "{target} cannot select database {db} ({cause}); pick the others with --db"
                )));
            }
        }
        Ok(())
    }

    /// Fails if the server refuses transactions. The commands behind a pipelined `MULTI` would
    /// run one by one.
    #[inline]
    pub fn require_transactions(&mut self) -> Result<(), Error> {
        if self.has_transactions {
            return Ok(());
        }
        self.collect(self.remote.nodes[0].replies_owed())?;
        for master in self.remote.masters() {
            let node = &mut self.remote.nodes[master];
            for name in ["MULTI", "EXEC"] {
                let reply = node.call(&[name.as_bytes()])?;
                if Reply::new(&reply).is_error() {
                    let (target, cause) = (&node.target, text::error(Reply::new(&reply)));
                    return Err(Error::Failed(format!(
                        "{target} refused {name} ({cause}); log in as a user who may run transactions"
                    )));
                }
            }
        }
        self.has_transactions = true;
        Ok(())
    }

    /// Call between transactions.
    pub fn send_if_full(&mut self) -> Result<(), Error> {
        if self.batch.is_full() {
            self.send()
        } else {
            Ok(())
        }
    }

    /// Sends everything and waits for the replies.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.send()?;
        self.collect(self.remote.nodes[0].replies_owed())
    }

    fn send(&mut self) -> Result<(), Error> {
        self.sent += self.batch.len() as u64;
        if self.remote.is_cluster() {
            let (batch, errors) = (&self.batch, &mut self.errors);
            cluster::run(&mut self.remote, batch, &mut |index, reply| {
                report(errors, &self.sink, batch, index, reply);
            })?;
        } else {
            let owed = self.remote.nodes[0].replies_owed();
            write_all(&mut self.remote, &self.batch);
            self.collect(owed)?;
            std::mem::swap(&mut self.batch, &mut self.in_flight);
        }
        self.batch.clear();
        Ok(())
    }

    fn collect(&mut self, replies: usize) -> Result<(), Error> {
        self.remote.nodes[0].read(replies, &mut |outcome| {
            deliver(outcome, &mut |index, reply| {
                report(&mut self.errors, &self.sink, &self.in_flight, index, reply);
            });
        })
    }

    /// Runs commands whose replies matter, after all that was queued. They come in any order.
    pub fn ask(&mut self, questions: &Batch, on_reply: OnReply) -> Result<(), Error> {
        self.flush()?;
        if self.remote.is_cluster() {
            return cluster::run(&mut self.remote, questions, on_reply);
        }
        write_all(&mut self.remote, questions);
        self.remote.nodes[0].read_all(&mut |outcome| deliver(outcome, on_reply))
    }

    /// Runs `writes` as one transaction, unless one of `keys` exists or comes into being
    /// meanwhile. All share one route. Returns whether it ran.
    ///
    /// A slot that is migrating can only be asked about one key at a time, so for several keys any
    /// refusal gives `false`: try them singly.
    pub fn create(&mut self, route: Route, keys: &[&[u8]], writes: &Batch) -> Result<bool, Error> {
        self.flush()?;
        let mut guard = Batch::default();
        guard.push(route, &[&[&b"WATCH"[..]], keys].concat());
        guard.push(route, &[&[&b"EXISTS"[..]], keys].concat());
        let (mut ran, errors) = (false, &mut self.errors);
        let refusal = self.remote.follow(route.slot, |node, asking| {
            let (mut free, mut refusal) = (false, None);
            (0..guard.len()).for_each(|index| node.write(&guard, index..index + 1, asking));
            node.read_all(&mut |outcome| match outcome {
                Outcome::Ran(_, reply) => free = reply.int() == Some(0),
                Outcome::Refused { error, .. } => refusal = error.cloned(),
            })?;
            if free && refusal.is_none() {
                node.write(writes, 0..writes.len(), asking);
                node.read_all(&mut |outcome| match outcome {
                    Outcome::Ran(index, reply) => {
                        ran = true;
                        report(errors, &self.sink, writes, index, reply);
                    }
                    Outcome::Refused { error, .. } => refusal = error.cloned(),
                })?;
            } else {
                node.call(&[b"UNWATCH"])?;
            }
            Ok(refusal.filter(|_| keys.len() == 1))
        })?;
        if let Some(error) = refusal {
            report(errors, &self.sink, writes, 0, Reply::new(&error));
        }
        Ok(ran)
    }
}

fn write_all(remote: &mut Remote, batch: &Batch) {
    let mut first = 0;
    for unit in batch.commands.chunk_by(batch::Command::shares_transaction) {
        remote.nodes[0].write(batch, first..first + unit.len(), false);
        first += unit.len();
    }
}

#[inline]
fn report(errors: &mut u64, sink: &Sink, batch: &Batch, index: usize, reply: Reply) {
    if !reply.is_error() {
        return;
    }
    *errors += 1;
    if *errors > ERRORS_SHOWN {
        return;
    }
    let route = batch.commands[index].route;
    let args = resp::split(batch.frame(index));
    let keys = Cmd::lookup(args[0]).map(|cmd| cmd.keys(route.db, &args));
    let key = keys.as_ref().and_then(|keys| keys.first());
    sink.error(format_args!(
        "{}{}{} in db {}: {}",
        route
            .position
            .map(|at| format!("{at}: "))
            .unwrap_or_default(),
        text::word(args[0]),
        key.map(|(_, key)| format!(" {}", text::word(key)))
            .unwrap_or_default(),
        route.db,
        text::error(reply),
    ));
}
