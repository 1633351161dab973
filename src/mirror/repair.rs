//! Makes shadow and log agree with what was read from the backend.

use super::Mirror;
use super::clock::Window;
use super::doubts::{Blame, Doubted};
use super::store::EXPIRY;
use crate::aof::Reason;
use crate::shadow::{Entry, Shadow};

impl Mirror {
    /// Compares one key with `truth`, read during `window` with no write in flight, and logs a
    /// replacement if it differs. Returns whether it did.
    pub(super) fn reconcile(&mut self, doubted: &Doubted, truth: &Shadow, window: Window) -> bool {
        let &Doubted {
            db,
            ref key,
            ref blame,
        } = doubted;
        let truth = truth.get(db, key);
        self.log_expiries_seen(db, key, truth, window);
        let differs = match (self.store.shadow.get(db, key), truth) {
            (Some(ours), Some(truth)) => ours.difference(truth, 0).is_some(),
            (ours, truth) => ours.is_some() != truth.is_some(),
        };
        if differs {
            self.store.record(&blame.step(), |store| {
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
        self.count(blame, differs);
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

    pub(super) fn reconcile_libraries(&mut self, truth: &Shadow, blame: &Blame) {
        let differs = !self.store.shadow.libraries().eq(truth.libraries());
        if differs {
            self.store.record(&blame.step(), |store| {
                store.own_effect(0, &[b"FUNCTION", b"FLUSH"]);
                for (_, code) in truth.libraries() {
                    store.own_effect(0, &[b"FUNCTION", b"LOAD", code]);
                }
            });
        }
        self.count(blame, differs);
    }

    /// Logs that the backend holds no keys.
    pub(super) fn adopt_emptiness(&mut self) {
        let (blame, keys) = (
            Blame::routine(Reason::EmptyBackend),
            self.store.shadow.key_count(),
        );
        self.store
            .record(&blame.step(), |store| store.own_effect(0, &[b"FLUSHALL"]));
        let repairs = self
            .metrics
            .repairs_total
            .with_label_values(&[blame.reason.as_str()]);
        repairs.inc_by(keys as u64);
        self.repaired_mark = self.store.log.appended();
    }

    fn count(&mut self, blame: &Blame, differs: bool) {
        let label = [blame.reason.as_str()];
        if differs || !blame.routine {
            self.metrics.readbacks_total.with_label_values(&label).inc();
        }
        if differs {
            self.repaired_mark = self.store.log.appended();
            self.metrics.repairs_total.with_label_values(&label).inc();
        }
    }
}
