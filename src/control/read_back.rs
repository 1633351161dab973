//! Reads keys from the backend while no write to them is in flight.

use std::time::Instant;

use super::commands::resolve_commands;
use super::fault::Fault;
use super::hints::hint;
use super::monitor::Monitor;
use super::schedule::Goal;
use super::session::{BATCH_KEYS, COUNT_KEYS, Session};
use crate::aof::Reason;
use crate::fetch::{self, Part, Reading, Source};
use crate::mirror::{Doubted, Mirror, Trigger};
use crate::resp::Reply;
use crate::shadow::Shadow;

/// The one `CLUSTERDOWN` that concerns some keys and not others.
const SLOT_NOT_SERVED: &str = "CLUSTERDOWN Hash slot not served";
const MAX_READ_AGAIN: usize = 10_000;

pub struct ReadBack {
    /// Its heartbeat goes on while a round waits, and what a round finds may call for a sweep.
    pub monitor: Monitor,
    /// Keys of writes whose replies were lost. Such a write may arrive late, so they are read twice.
    read_again: Vec<Doubted>,
}

impl ReadBack {
    pub fn new(now: Instant) -> Self {
        Self {
            monitor: Monitor::new(now),
            read_again: Vec::new(),
        }
    }

    /// Compares these keys with the backend, and repairs those that differ.
    pub async fn check(
        &mut self,
        session: &mut Session<'_>,
        keys: Vec<Doubted>,
    ) -> Result<(), Fault> {
        if keys.is_empty() {
            return Ok(());
        }
        self.round(session, keys).await
    }

    pub async fn read_lost_keys_again(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        let keys = std::mem::take(&mut self.read_again);
        let outcome = self.check(session, keys.clone()).await;
        if let Err(Fault::Later(cause)) = &outcome {
            session
                .mirror
                .with(|mirror| keys.into_iter().for_each(|key| mirror.put_off(key, cause)));
        }
        outcome
    }

    /// Settles everything that is in doubt, and checks `keys` too.
    pub async fn round(
        &mut self,
        session: &mut Session<'_>,
        keys: Vec<Doubted>,
    ) -> Result<(), Fault> {
        let (watch, needs_pause) =
            (session.mirror).with(|mirror| (mirror.settings().watch_backend, mirror.needs_pause()));
        let mut is_for_unnamed = false;
        if needs_pause || self.monitor.tracking.is_due(watch, session.now()) {
            self.pause_writes(session).await?;
            is_for_unnamed = session.mirror.with(|mirror| mirror.doubts().has_unnamed());
            self.name_keys(session).await?;
        }
        session
            .mirror
            .with(|mirror| mirror.begin_round(keys.clone(), is_for_unnamed));
        let outcome = self.read_doubted(session).await;
        session.mirror.with(|mirror| match outcome {
            Ok(()) => mirror.end_round(),
            // A check that could not be made is no cause for doubt.
            Err(_) => mirror.doubts_mut().drop_checks(&keys),
        });
        outcome
    }

    /// With no write in flight: finds out which keys are in doubt that no command has named.
    async fn name_keys(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        // This saves the calls that wait a round trip.
        let mut declared = session
            .mirror
            .with(|mirror| mirror.declared_keys(BATCH_KEYS));
        if let Some(db) = declared.first().map(|doubted| doubted.db)
            && !self
                .read_keys(session, db, &declared, Some(COUNT_KEYS))
                .await?
        {
            declared.clear();
        }
        let Monitor {
            tracking, sweeps, ..
        } = &mut self.monitor;
        tracking.read_reports(session, sweeps, &declared).await?;
        resolve_commands(session).await?;
        if let Some(trigger) = session.mirror.with(|mirror| mirror.doubts().functions()) {
            read_libraries(session, &trigger).await?;
        }
        session
            .mirror
            .with(|mirror| mirror.doubts_mut().settle_functions());
        tracking.switch(session).await
    }

    async fn read_doubted(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        let next_batch = |mirror: &mut Mirror| mirror.doubts_mut().batch(BATCH_KEYS);
        loop {
            self.wait_until(session, |mirror| !mirror.doubts().is_waiting())
                .await?;
            let batch = session.mirror.with(next_batch);
            let Some(db) = batch.first().map(|doubted| doubted.db) else {
                return Ok(());
            };
            match self.read_keys(session, db, &batch, None).await {
                Err(Fault::Later(cause)) if cause.starts_with(SLOT_NOT_SERVED) => {
                    if !put_off_unserved(session, session.mirror.with(next_batch)).await? {
                        return Err(Fault::Later(cause));
                    }
                }
                outcome => drop(outcome?),
            }
        }
    }

    pub async fn pause_writes(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        self.wait_until(session, Mirror::pause_writes).await
    }

    /// Waits for writes in flight.
    async fn wait_until(
        &mut self,
        session: &mut Session<'_>,
        is_over: fn(&mut Mirror) -> bool,
    ) -> Result<(), Fault> {
        while !session.mirror.with(is_over) {
            session.connection.idle(self.monitor.next_heartbeat).await?;
            // One of them may be a script that never ends.
            if session.now() >= self.monitor.next_heartbeat {
                self.monitor.heartbeat(session).await?;
            }
        }
        Ok(())
    }

    /// Returns whether `count_keys`, which goes along with the first round trip, was answered.
    async fn read_keys(
        &mut self,
        session: &mut Session<'_>,
        db: u32,
        batch: &[Doubted],
        count_keys: Option<&'static [&'static [u8]]>,
    ) -> Result<bool, Fault> {
        let source = Source {
            server: session.info.server,
            cluster: session.info.cluster,
            clock_offset_ms: session.mirror.with(|mirror| mirror.clock_offset_ms()),
            usage: session.info.usage,
            has_named_user: session.known.has_named_user,
        };
        if !session.connection.select(db).await? {
            let absent = Part::all_absent(batch.len());
            self.settle_part(session, batch, &absent, &Shadow::default(), session.now());
            return Ok(false);
        }
        let mut reading = Reading::new(source, db, batch.iter().map(|doubted| &doubted.key[..]));
        // A client waits for the reply to its command.
        if batch.iter().any(|doubted| doubted.trigger.by.is_some()) {
            let mirror = session.mirror.lock();
            reading = reading.guessing(batch.iter().map(|doubted| hint(doubted, mirror.shadow())));
        }
        if let Some(command) = count_keys {
            reading = reading.preceded_by(command);
        }
        let mut is_counted = false;
        loop {
            let (mut truth, sent) = (Shadow::default(), session.now());
            let next = reading.next(
                &mut session.connection,
                &mut session.known.budget,
                &mut truth,
            );
            let Some(part) = next.await? else {
                return Ok(is_counted);
            };
            if let Some(keyspace) = &part.first_reply {
                session.learn_keyspace(keyspace);
                is_counted = true;
            }
            self.settle_part(session, batch, &part, &truth, sent);
        }
    }

    /// Repairs the keys of `batch` that `part` names, from what was asked for at `sent`.
    fn settle_part(
        &mut self,
        session: &Session,
        batch: &[Doubted],
        part: &Part,
        truth: &Shadow,
        sent: Instant,
    ) {
        let drifted = session.mirror.with(|mirror| {
            for (index, error) in &part.unreadable {
                mirror.put_off(batch[*index].clone(), error);
            }
            let mut drifted = false;
            for doubted in part.read.iter().map(|&index| &batch[index]) {
                drifted |= mirror.reconcile(doubted, truth, sent)
                    && matches!(
                        doubted.trigger.reason,
                        Reason::Drift | Reason::Contradiction
                    );
            }
            drifted
        });
        if drifted {
            // One outside write suggests others, and only reports already on would have told.
            if !self.monitor.tracking.is_on() {
                self.monitor.sweeps.request(Goal::Drift);
            }
            self.monitor.tracking.need(session.now());
        }
        let is_lost = |trigger: &Trigger| trigger.reason == Reason::Lost && !trigger.routine;
        let again = (part.read.iter())
            .filter(|&index| is_lost(&batch[*index].trigger) || part.torn.contains(index));
        for &index in again.take(MAX_READ_AGAIN.saturating_sub(self.read_again.len())) {
            let mut doubted = batch[index].clone();
            doubted.trigger.routine = true;
            self.read_again.push(doubted);
        }
    }
}

async fn read_libraries(session: &mut Session<'_>, trigger: &Trigger) -> Result<(), Fault> {
    let mut truth = Shadow::default();
    if fetch::libraries(&mut session.connection, &mut truth).await? {
        session
            .mirror
            .with(|mirror| mirror.reconcile_libraries(&truth, trigger));
    } else if session.info.server.has_redis(7, 0) {
        session.known.say_once(
            "the backend refuses FUNCTION LIST: only libraries loaded through the proxy are logged",
        );
    }
    Ok(())
}

/// Puts off the keys of slots that no node serves, so that the others can be read.
/// Returns whether there were any.
async fn put_off_unserved(session: &mut Session<'_>, batch: Vec<Doubted>) -> Result<bool, Fault> {
    let replies = session
        .connection
        .exists(batch.iter().map(|doubted| &doubted.key))
        .await?;
    let mut found = false;
    session.mirror.with(|mirror| {
        for (doubted, reply) in batch.into_iter().zip(replies) {
            if Reply::new(&reply).is_error_of(SLOT_NOT_SERVED) {
                mirror.put_off(doubted, SLOT_NOT_SERVED);
                found = true;
            }
        }
    });
    Ok(found)
}
