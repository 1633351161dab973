//! Reads keys from the backend while no write is in flight.

use std::time::Instant;

use super::refusal::SLOT_NOT_SERVED;
use super::sweep::Goal;
use super::{Control, Fault, Shared};
use crate::aof::Reason;
use crate::fetch::{self, Part, Reading, Source};
use crate::mirror::Mirror;
use crate::mirror::doubts::{Blame, Doubted};
use crate::mirror::state::Hold;
use crate::shadow::Shadow;

/// Keys read in one pipeline.
pub(super) const BATCH_KEYS: usize = 512;
const MAX_READ_AGAIN: usize = 10_000;

impl<S: Shared> Control<'_, S> {
    /// Compares these keys with the backend, and repairs those that differ.
    pub(super) async fn check(&mut self, keys: Vec<Doubted>) -> Result<(), Fault> {
        if keys.is_empty() {
            return Ok(());
        }
        self.quietly(keys).await
    }

    pub(super) async fn read_lost_keys_again(&mut self) -> Result<(), Fault> {
        let keys = std::mem::take(&mut self.read_again);
        let outcome = self.check(keys.clone()).await;
        if let Err(Fault::Later(cause)) = &outcome {
            self.shared
                .with(|mirror| keys.into_iter().for_each(|key| mirror.put_off(key, cause)));
        }
        outcome
    }

    /// Takes the write turn, settles everything that is in doubt, and checks `keys` too.
    pub(super) async fn quietly(&mut self, keys: Vec<Doubted>) -> Result<(), Fault> {
        self.take_turn().await?;
        self.read_reports().await?;
        self.resolve_commands().await?;
        if let Some(blame) = self.shared.with(|mirror| mirror.doubts.functions.clone()) {
            self.read_libraries(&blame).await?;
        }
        self.shared.with(|mirror| mirror.doubts.functions = None);
        self.read_doubted().await?;
        self.shared.with(|mirror| {
            keys.iter()
                .for_each(|Doubted { db, key, blame }| mirror.doubts.add(*db, key, blame));
        });
        let checked = self.read_doubted().await;
        if let Err(Fault::Later(_)) = checked {
            // A check that could not be made is no cause for doubt, and its caller repeats it.
            self.shared.with(|mirror| drop(mirror.doubts.take_keys()));
        }
        checked?;
        self.switch_tracking().await?;
        self.shared.with(|mirror| {
            mirror.finish_round();
            mirror.hold = Hold::None;
        });
        Ok(())
    }

    async fn read_doubted(&mut self) -> Result<(), Fault> {
        let next_batch = |mirror: &mut Mirror| mirror.doubts.batch(BATCH_KEYS);
        loop {
            let batch = self.shared.with(next_batch);
            let Some(db) = batch.first().map(|doubted| doubted.db) else {
                return Ok(());
            };
            match self.read_keys(db, batch).await {
                Err(Fault::Later(cause)) if cause.starts_with(SLOT_NOT_SERVED) => {
                    if !self.put_off_unserved(self.shared.with(next_batch)).await? {
                        return Err(Fault::Later(cause));
                    }
                }
                outcome => outcome?,
            }
        }
    }

    pub(super) async fn take_turn(&mut self) -> Result<(), Fault> {
        loop {
            let granted = self.shared.with(|mirror| {
                if mirror.hold == Hold::None {
                    mirror.hold = Hold::Wanted;
                }
                mirror.hold == Hold::Granted
            });
            if granted {
                return Ok(());
            }
            self.idle(self.next_heartbeat).await?;
            // The write in flight may be a script that never ends.
            if Instant::now() >= self.next_heartbeat {
                self.heartbeat().await?;
            }
        }
    }

    async fn read_libraries(&mut self, blame: &Blame) -> Result<(), Fault> {
        let mut truth = Shadow::default();
        if fetch::libraries(&mut self.connection, &mut truth).await? {
            self.shared
                .with(|mirror| mirror.reconcile_libraries(&truth, blame));
        } else if self.info.server.has_redis(7, 0) {
            self.memory.say_once("the backend refuses FUNCTION LIST: only libraries loaded through the proxy are logged");
        }
        Ok(())
    }

    async fn read_keys(&mut self, db: u32, batch: Vec<Doubted>) -> Result<(), Fault> {
        let source = Source {
            server: self.info.server,
            cluster: self.info.cluster,
            clock_offset_ms: self.shared.with(|mirror| mirror.clock.offset_ms()),
            usage: self.info.usage,
            has_named_user: self.connection.has_named_user(),
        };
        if !self.select(db).await? {
            let absent = Part::all_absent(batch.len());
            self.settle_part(&batch, &absent, &Shadow::default(), Instant::now());
            return Ok(());
        }
        let mut reading = Reading::new(source, db, batch.iter().map(|doubted| &doubted.key[..]));
        loop {
            let (mut truth, sent) = (Shadow::default(), Instant::now());
            let next = reading.next(&mut self.connection, &mut self.memory.budget, &mut truth);
            match next.await? {
                Some(part) => self.settle_part(&batch, &part, &truth, sent),
                None => return Ok(()),
            }
        }
    }

    /// Repairs the keys of `batch` that `part` names, from what was asked for at `sent`.
    fn settle_part(&mut self, batch: &[Doubted], part: &Part, truth: &Shadow, sent: Instant) {
        let drifted = self.shared.with(|mirror| {
            let window = mirror.clock.window(sent, Instant::now());
            for (index, error) in &part.unreadable {
                mirror.put_off(batch[*index].clone(), error);
            }
            let mut drifted = false;
            for doubted in part.read.iter().map(|&index| &batch[index]) {
                drifted |= mirror.reconcile(doubted, truth, window)
                    && matches!(doubted.blame.reason, Reason::Drift | Reason::Contradiction);
            }
            drifted
        });
        if drifted {
            // One outside write suggests others, and only reports already on would have told.
            if !self.tracking.is_on() {
                self.sweeps.request(Goal::Drift);
            }
            self.tracking.need();
        }
        let is_lost = |blame: &Blame| blame.reason == Reason::Lost && !blame.routine;
        let again = (part.read.iter())
            .filter(|&index| is_lost(&batch[*index].blame) || part.torn.contains(index));
        for &index in again.take(MAX_READ_AGAIN.saturating_sub(self.read_again.len())) {
            let mut doubted = batch[index].clone();
            doubted.blame.routine = true;
            self.read_again.push(doubted);
        }
    }
}
