//! Makes shadow and log agree with what was read from the backend.

use std::time::Instant;

use super::clock::Window;
use super::doubted::{Doubted, Trigger};
use super::state::Mirror;
use super::store::EXPIRY;
use crate::aof::{Gap, Reason};
use crate::shadow::{Entry, Shadow};

/// Deletions logged between two turns of the event loop.
const DELETIONS_PER_TURN: usize = 10_000;

impl Mirror {
    /// Compares one key with `truth`, asked for at `sent` with no write to it in flight, and logs a
    /// replacement if it differs. Returns whether it did.
    pub fn reconcile(&mut self, doubted: &Doubted, truth: &Shadow, sent: Instant) -> bool {
        let window = self.clock.window(sent, self.clock.local.instant);
        let &Doubted {
            db,
            ref key,
            ref trigger,
        } = doubted;
        if !self.doubts.is_being_read(db, key) {
            return false;
        }
        let truth = truth.get(db, key);
        self.log_expiries_seen(db, key, truth, window);
        let differs = match (self.store.shadow.get(db, key), truth) {
            (Some(ours), Some(truth)) => ours.difference(truth, 0).is_some(),
            (ours, truth) => ours.is_some() != truth.is_some(),
        };
        if differs {
            self.store.record(&trigger.step(), |store| {
                if store.shadow.get(db, key).is_some() {
                    store.own_effect(db, &[b"DEL", key]);
                }
                if let Some(truth) = truth {
                    store
                        .shadow
                        .set_slack(truth.deadline().map_or(0, |at| at.slack_ms));
                    truth.commands(key, &mut |args| store.own_effect(db, args));
                }
            });
        } else if let Some(truth) = truth {
            self.store.shadow.narrow_slack(db, key, truth);
        }
        self.count(trigger, differs);
        self.doubts.settle(db, key);
        differs
    }

    /// What is gone at about its deadline has expired, and is no drift.
    fn log_expiries_seen(&mut self, db: u32, key: &[u8], truth: Option<Entry>, window: Window) {
        let Some(ours) = self.store.shadow.get(db, key) else {
            return;
        };
        if truth.is_none() && ours.deadline().is_some_and(|at| window.may_be_past(at)) {
            return self
                .store
                .record(&EXPIRY, |store| store.delete_expired(db, key, None));
        }
        for (field, _) in ours.fields_due(window.latest_ms + 1) {
            if truth.and_then(|truth| truth.hash_get(&field)).is_none() {
                self.store
                    .record(&EXPIRY, |store| store.delete_expired(db, key, Some(&field)));
            }
        }
    }

    pub fn reconcile_libraries(&mut self, truth: &Shadow, trigger: &Trigger) {
        let shadow = &self.store.shadow;
        let holds = |shadow: &Shadow, library| shadow.libraries().any(|own| own == library);
        let stale = shadow.libraries().filter(|&own| !holds(truth, own));
        let stale: Vec<_> = stale.map(|(name, _)| name.to_vec()).collect();
        let new = truth.libraries().filter(|&theirs| !holds(shadow, theirs));
        let new: Vec<_> = new.map(|(_, code)| code).collect();
        let differs = !stale.is_empty() || !new.is_empty();
        if differs {
            // Deletions come first, since a function may have moved to another library.
            self.store.record(&trigger.step(), |store| {
                for name in &stale {
                    store.own_effect(0, &[b"FUNCTION", b"DELETE", name]);
                }
                for code in new {
                    store.own_effect(0, &[b"FUNCTION", b"LOAD", b"REPLACE", code]);
                }
            });
        }
        self.count(trigger, differs);
    }

    /// Turns [`Doubts::next_command`](super::doubts::Doubts::next_command) into doubts about
    /// `keys`. `are_named` if the backend named any, and they are no guess.
    pub fn resolve_command(&mut self, name: &[u8], keys: &[&[u8]], are_named: bool) {
        let command = self.doubts.commands.pop();
        let Some(command) = command.filter(|_| self.backend.may_write(name)) else {
            return;
        };
        if self.backend.names_keys() && !are_named {
            self.compare_soon();
        }
        for key in keys {
            self.doubts.add(command.db, key, &command.trigger);
        }
    }

    /// Logs that the backend holds no keys.
    pub fn log_flush(&mut self) {
        let (trigger, keys) = (
            Trigger::routine(Reason::EmptyBackend),
            self.store.shadow.key_count(),
        );
        self.store
            .record(&trigger.step(), |store| store.own_effect(0, &[b"FLUSHALL"]));
        self.count_emptied(keys);
    }

    /// Like [`Mirror::log_flush`], in steps, for a server without `FLUSHALL`. True if keys remain.
    pub fn log_deletions(&mut self, cursor: &mut u64) -> bool {
        let (trigger, mut deleted) = (Trigger::routine(Reason::EmptyBackend), 0);
        while deleted < DELETIONS_PER_TURN && !self.store.log.is_congested() {
            let Some((db, _)) = self.store.shadow.dbs().next() else {
                break;
            };
            let mut keys = Vec::new();
            let mut note = |key: &[u8], _: Entry| keys.push(key.to_vec());
            *cursor = self.store.shadow.scan(db, *cursor, &mut note);
            for key in &keys {
                self.store.record(&trigger.step(), |store| {
                    store.own_effect(db, &[b"DEL", key])
                });
            }
            deleted += keys.len();
        }
        self.count_emptied(deleted);
        self.store.shadow.key_count() > 0
    }

    fn count_emptied(&mut self, keys: usize) {
        let label = [Reason::EmptyBackend.as_str()];
        let repairs = self.metrics.repairs_total.with_label_values(&label);
        repairs.inc_by(keys as u64);
        self.repaired_mark = self.store.log.appended();
    }

    fn count(&mut self, trigger: &Trigger, differs: bool) {
        let label = [trigger.reason.as_str()];
        if differs || !trigger.routine {
            self.metrics.readbacks_total.with_label_values(&label).inc();
        }
        if differs {
            self.repaired_mark = self.store.log.appended();
            self.metrics.repairs_total.with_label_values(&label).inc();
            if trigger.routine && trigger.reason == Reason::Script {
                self.has_strayed = self.has_strayed.map(|_| true);
            }
            // Where a sync has found one difference, there may be more.
            if self.doubts.is_syncing() && trigger.reason == Reason::Sync && trigger.routine {
                self.lack(Gap::Sync);
            }
        }
    }
}
