//! The shadow and the log, changed only together, so that the log always loads to the shadow.

use std::sync::Arc;

use super::awaited::Touched;
use super::hashing::key_id;
use super::journal::Journal;
use super::lingering::LingeringHashes;
use crate::aof::{Cause, Step, Unit};
use crate::metrics::Metrics;
use crate::resp::{Cmd, encode};
use crate::shadow::{ApplyError, Shadow};

pub(super) const EXPIRY: Step = Step {
    cause: Cause::Expiry,
    client: None,
    command: b"",
    script: None,
};

pub(super) struct Store {
    pub shadow: Shadow,
    pub log: Box<dyn Journal>,
    pub touched: Touched,
    pub lingering: LingeringHashes,
    /// The wall clock at the start of this turn of the event loop.
    pub now_ms: i64,
    metrics: Arc<Metrics>,
    scratch: Vec<u8>,
}

impl Store {
    pub fn new(shadow: Shadow, log: Box<dyn Journal>, now_ms: i64, metrics: Arc<Metrics>) -> Self {
        let (touched, lingering, scratch) = Default::default();
        Self {
            shadow,
            log,
            touched,
            lingering,
            now_ms,
            metrics,
            scratch,
        }
    }

    /// Applies one effect and, if the shadow takes it, adds it to the open record.
    #[inline]
    pub fn effect(
        &mut self,
        db: u32,
        cmd: Cmd,
        args: &[&[u8]],
        frame: &[u8],
    ) -> Result<i64, ApplyError> {
        let outcome = self.shadow.apply_cmd(db, cmd, args)?;
        self.log.effect(db, frame);
        if self.touched.wanted {
            let keys = cmd.keys(db, args);
            self.touched.whole_db |= matches!(cmd, Cmd::FlushAll | Cmd::FlushDb | Cmd::SwapDb);
            self.touched
                .keys
                .extend(keys.iter().map(|&(db, key)| key_id(db, key)));
        }
        Ok(outcome)
    }

    /// Like [`Store::effect`], for a command that the proxy makes up itself.
    pub fn own_effect(&mut self, db: u32, args: &[&[u8]]) {
        let mut frame = std::mem::take(&mut self.scratch);
        encode::command(&mut frame, args);
        let cmd = args.first().and_then(|name| Cmd::lookup(name));
        let outcome = cmd
            .ok_or(ApplyError::Unsupported)
            .and_then(|cmd| self.effect(db, cmd, args, &frame));
        if let Err(error) = outcome {
            tracing::error!(db, ?cmd, %error, "the shadow refused a repair; please report this");
        }
        frame.clear();
        frame.shrink_to(4096);
        self.scratch = frame;
    }

    /// Writes one record of one step.
    pub fn record(&mut self, step: &Step, effects: impl FnOnce(&mut Self)) {
        self.log.begin(self.now_ms, Unit::Single);
        self.log.step(step);
        effects(self);
        self.log.end();
    }

    /// Deletes an expired key or hash field, within an open [`EXPIRY`] step.
    pub fn delete_expired(&mut self, db: u32, key: &[u8], field: Option<&[u8]>) {
        if self.shadow.get(db, key).is_none() {
            return;
        }
        match field {
            Some(field) => {
                self.own_effect(db, &[b"HDEL", key, field]);
                self.lingering.note(key);
            }
            None => {
                self.own_effect(db, &[b"DEL", key]);
                self.metrics.expired_keys_total.inc();
            }
        }
    }

    /// Logs up to `limit` expiries that had certainly happened by `before_ms`. True if more are due.
    pub fn expire(
        &mut self,
        before_ms: i64,
        limit: usize,
        is_spared: impl Fn(u32, &[u8]) -> bool,
    ) -> bool {
        self.lingering.age(self.now_ms);
        let mut due = self.shadow.due(before_ms, limit);
        due.retain(|due| !is_spared(due.db, &due.key));
        for due in &due {
            self.record(&EXPIRY, |store| {
                store.delete_expired(due.db, &due.key, due.field.as_deref())
            });
        }
        due.len() >= limit
    }
}
