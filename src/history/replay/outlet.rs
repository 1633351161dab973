//! The last stage of a replay: holds deadlines, routes commands and keeps each record whole.

use std::time::{Duration, Instant};

use super::deadlines::Deadlines;
use crate::aof::Position;
use crate::backend::Target;
use crate::history::error::Error;
use crate::history::filter::keys_of;
use crate::history::send::{Route, Sender};
use crate::history::sink::Sink;
use crate::history::text;
use crate::resp::Cmd;

/// How far ahead the hold is at full speed, where moving it would cost time.
const BUSY_HOLD_MS: i64 = 600_000;
/// And while waiting for the log, when people look at the target and expect true deadlines.
const IDLE_HOLD_MS: i64 = 10_000;
/// Moving the hold must not take up the time that it buys, even on a slow server.
const KEYS_PER_HOLD_MS: usize = 10;

pub struct Outlet {
    pub sender: Sender,
    deadlines: Deadlines,
    /// When a third of the hold is used up, on the target's clock.
    renew_at_ms: i64,
    is_hold_short: bool,
    last_idle: Option<Instant>,
    /// The record being queued: its position, and its first command's index in the batch.
    position: Option<Position>,
    first: usize,
    is_flush: bool,
}

impl Outlet {
    pub fn open(target: &Target, sink: &Sink) -> Result<Outlet, Error> {
        let sender = Sender::open(target, sink)?;
        let now_ms = sender.remote.now_ms();
        Ok(Outlet {
            sender,
            deadlines: Deadlines::new(now_ms + BUSY_HOLD_MS),
            renew_at_ms: now_ms + BUSY_HOLD_MS / 3,
            is_hold_short: false,
            last_idle: None,
            position: None,
            first: 0,
            is_flush: false,
        })
    }

    /// The true deadline that was sent for a key or field.
    pub fn deadline(&self, db: u32, key: &[u8], field: Option<&[u8]>) -> Option<i64> {
        self.deadlines.get(db, key, field)
    }

    pub fn has_deadlines(&self) -> bool {
        self.deadlines.key_count() > 0
    }

    #[inline]
    pub fn begin(&mut self, position: Option<Position>) {
        (self.position, self.first, self.is_flush) = (position, self.sender.batch.len(), false);
    }

    /// `frame` is the same command, if it is at hand in encoded form.
    #[inline]
    pub fn push(&mut self, db: u32, args: &[&[u8]], frame: Option<&[u8]>) -> Result<(), Error> {
        self.sender.require_db(db)?;
        let Sender { remote, batch, .. } = &mut self.sender;
        let cmd = Cmd::lookup(args[0]);
        let mut route = Route {
            db,
            slot: None,
            position: self.position,
        };
        if remote.is_cluster() {
            route.slot = keys_of(cmd, db, args)
                .first()
                .and_then(|&(_, key)| remote.slot(key));
        }
        if let Some(cmd) = cmd
            && !self
                .deadlines
                .admit(db, cmd, args, &mut |args| batch.push(route, args))
        {
            return Ok(());
        }
        match (remote.accepted_part(cmd, args), frame) {
            (part, Some(frame)) if part.len() == args.len() => batch.push_frame(route, frame),
            (part, _) => batch.push(route, part),
        }
        Ok(())
    }

    /// The record has become a command for each key of a database: too many for one transaction.
    pub fn mark_as_flush(&mut self) {
        self.is_flush = true;
    }

    /// Makes the record's commands a transaction. Returns how many it took, at one for each slot.
    #[inline]
    pub fn end(&mut self, must_be_whole: bool) -> Result<usize, Error> {
        if self.sender.batch.len() - self.first <= 1 || self.is_flush && !must_be_whole {
            return Ok(0);
        }
        self.sender.require_transactions()?;
        Ok(self.sender.batch.join_from(self.first))
    }

    pub fn discard(&mut self) {
        self.sender.batch.truncate(self.first);
    }

    #[inline]
    pub fn send_if_full(&mut self) -> Result<(), Error> {
        if self.sender.batch.is_full() {
            self.sender.send_if_full()?;
            self.renew_hold()?;
        }
        Ok(())
    }

    /// Sends all that is queued, and waits.
    pub fn idle(&mut self, wait: Duration) -> Result<(), Error> {
        let started = Instant::now();
        self.last_idle = Some(started);
        self.sender.flush()?;
        self.renew_hold()?;
        std::thread::sleep(wait.saturating_sub(started.elapsed()));
        self.renew_hold()
    }

    fn renew_hold(&mut self) -> Result<(), Error> {
        let now_ms = self.sender.remote.now_ms();
        let is_idle = self
            .last_idle
            .is_some_and(|at| at.elapsed() < Duration::from_secs(3));
        if now_ms < self.renew_at_ms && (self.is_hold_short || !is_idle) {
            return Ok(());
        }
        let least_ms = if is_idle { IDLE_HOLD_MS } else { BUSY_HOLD_MS };
        let hold_ms = least_ms + (self.deadlines.key_count() / KEYS_PER_HOLD_MS) as i64;
        (self.is_hold_short, self.renew_at_ms) = (is_idle, now_ms + hold_ms / 3);
        self.move_hold(now_ms + hold_ms)
    }

    /// Sends all that is queued, and sets the true deadlines.
    pub fn close(&mut self) -> Result<(), Error> {
        self.move_hold(0)
    }

    fn move_hold(&mut self, hold_ms: i64) -> Result<(), Error> {
        let missed = self.deadlines.move_hold(&mut self.sender, hold_ms)?;
        // At the end they were due anyway.
        if missed > 0 && hold_ms > 0 {
            self.sender.errors += 1;
            self.sender.sink.error(format_args!(
                "the replay stood still for so long that {} passed on the target ahead of the log; \
                 `aofmirror verify` lists any keys that differ now",
                text::count(missed, "deadline"),
            ));
        }
        Ok(())
    }
}
