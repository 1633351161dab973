//! Turns one answered request, transaction or script into one record.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::clock::Window;
use super::doubted::{Trigger, Unresolved};
use super::hashing::key_id;
use super::rounds::Ticket;
use super::state::Mirror;
use super::store::EXPIRY;
use crate::aof::{Cause, Client, Reason, Step, Unit};
use crate::capture::{self, Call, Context, Doubt};
use crate::resp::{Cmd, Key, encode, is, parse_db, split};

/// An open record. [`Commit::finish`] closes it.
pub struct Commit<'a> {
    mirror: &'a mut Mirror,
    client: &'a Arc<Client>,
    unit: Unit,
    window: Window,
    sent_at: Instant,
    /// The command that the client sent, and its script.
    sent: (Cmd, Option<[u8; 40]>),
    record_open: bool,
    step_open: bool,
    doubted: bool,
}

impl Mirror {
    /// Starts the record of something that was in flight between these instants.
    #[inline]
    pub fn commit<'a>(
        &'a mut self,
        client: &'a Arc<Client>,
        unit: Unit,
        sent: Instant,
        received: Instant,
    ) -> Commit<'a> {
        self.commits += 1;
        Commit {
            window: self.clock.window(sent, received),
            sent_at: sent,
            mirror: self,
            client,
            unit,
            sent: (Cmd::Exec, None),
            record_open: false,
            step_open: false,
            doubted: false,
        }
    }
}

impl Commit<'_> {
    /// Attributes what follows to this command of the client's.
    #[inline]
    pub fn command(&mut self, cmd: Cmd, script: Option<&[u8; 40]>) {
        self.sent = (cmd, script.copied());
        self.step_open = false;
    }

    pub fn mirror(&self) -> &Mirror {
        self.mirror
    }

    /// Logs the effects of one call. `frame` is the call encoded, if that is at hand.
    pub fn call(&mut self, call: &Call, frame: Option<&[u8]>) {
        let keys = call.cmd.keys(call.db, call.args);
        let unknown = self.prepare(&keys, call);

        let mut effects = std::mem::take(&mut self.mirror.effects);
        let context = Context {
            shadow: &self.mirror.store.shadow,
            server: self.mirror.backend.server,
            now_ms: self.window.middle_ms(),
            earliest_ms: self.window.earliest_ms,
            latest_ms: self.window.latest_ms,
        };
        capture::effects(call, &context, &mut effects);

        let slack = if effects.is_relative() {
            self.window.slack_ms()
        } else {
            Some(0)
        };
        self.mirror
            .store
            .shadow
            .set_slack(slack.unwrap_or(u16::MAX));
        let mut failed = slack.is_none().then_some(Reason::Expiry);
        let mut wrote = false;
        for effect in effects.iter() {
            wrote = true;
            let outcome = match effect.frame.or(frame) {
                Some(frame) if effect.frame.is_none() => {
                    self.apply(call.db, call.cmd, call.args, frame)
                }
                Some(frame) => self.apply_frame(call.db, frame),
                None => self.apply(call.db, call.cmd, call.args, &encode::to_vec(call.args)),
            };
            if outcome.is_none()
                || effect
                    .expect
                    .is_some_and(|expected| outcome != Some(expected))
            {
                failed = Some(self.explain_contradiction(&keys));
            }
        }

        let asked = (!effects.doubts().is_empty()).then(|| match effects.doubt_reason() {
            Doubt::Command => Reason::Command,
            Doubt::Contradiction => unknown.unwrap_or_else(|| self.explain_contradiction(&keys)),
            Doubt::Expiry => Reason::Expiry,
        });
        if unknown.is_some() && wrote && overwrites(call) {
            for &(db, key) in &keys {
                self.mirror.doubts.settle(db, key);
            }
        } else {
            if let Some(reason) = asked {
                self.doubt(
                    reason,
                    effects
                        .doubts()
                        .iter()
                        .map(|(db, key)| (*db, key.as_slice())),
                );
            }
            if let Some(reason) = unknown.or(failed).filter(|_| wrote) {
                self.doubt(reason, keys.iter().copied());
            }
        }
        if effects.doubts_functions() || (failed.is_some() && call.cmd == Cmd::Function) {
            self.doubt_functions();
        }
        if wrote || asked.is_some() {
            self.note_change(call, &keys);
        }
        self.mirror.effects = effects;
    }

    /// A server may count an expired field in a reply until it has reclaimed it.
    #[cold]
    fn explain_contradiction(&self, keys: &[Key]) -> Reason {
        let lingering = &self.mirror.store.lingering;
        match keys.iter().any(|(_, key)| lingering.contains(key)) {
            true => Reason::Expiry,
            false => Reason::Contradiction,
        }
    }

    /// Logs the expiries that came before a call on these keys, and tells why the shadow may be
    /// wrong about one of them.
    #[inline]
    fn prepare(&mut self, keys: &[Key], call: &Call) -> Option<Reason> {
        let mut unknown = self.mirror.doubts.about_unnamed_keys();
        for &(db, key) in keys {
            if self.mirror.store.shadow.has_deadlines(db) && !self.expire(db, key, call.args) {
                unknown = unknown.or(Some(Reason::Expiry));
            }
            let store = &mut self.mirror.store;
            if store.lingering.contains(key) {
                if store.shadow.get(db, key).is_none() {
                    unknown = unknown.or(Some(Reason::Expiry));
                }
                if let (Cmd::Rename | Cmd::RenameNx | Cmd::Copy, Some(destination)) =
                    (call.cmd, call.args.get(2))
                {
                    store.lingering.note(destination);
                }
            }
            if self.mirror.doubts.any_key() {
                unknown = self.mirror.doubts.of(db, key).or(unknown);
            }
        }
        unknown
    }

    /// Deletes what had certainly expired of this key. False if nobody knows whether a deadline
    /// that matters to the call came before it or after.
    fn expire(&mut self, db: u32, key: &[u8], args: &[&[u8]]) -> bool {
        let window = self.window;
        let Some(entry) = self.mirror.store.shadow.get(db, key) else {
            return true;
        };
        if entry.deadline().is_some_and(|at| window.is_past(at)) {
            self.log_expiry(db, key, None);
            return true;
        }
        let mut sure = !entry.deadline().is_some_and(|at| window.may_be_past(at));
        let fields = entry.fields_due(window.latest_ms + 1);
        let may_vanish = fields.len() >= entry.len();
        for (field, deadline) in &fields {
            if window.is_past(*deadline) {
                self.log_expiry(db, key, Some(field));
            } else if may_vanish || args.contains(&field.as_slice()) {
                sure = false;
            }
        }
        sure
    }

    fn log_expiry(&mut self, db: u32, key: &[u8], field: Option<&[u8]>) {
        let store = &mut self.mirror.store;
        if self.record_open {
            store.log.step(&EXPIRY);
            store.delete_expired(db, key, field);
            self.step_open = false;
        } else {
            store.record(&EXPIRY, |store| store.delete_expired(db, key, field));
        }
    }

    fn apply_frame(&mut self, db: u32, frame: &[u8]) -> Option<i64> {
        let args = split(frame);
        self.apply(db, Cmd::lookup(args.first()?)?, &args, frame)
    }

    #[inline]
    fn apply(&mut self, db: u32, cmd: Cmd, args: &[&[u8]], frame: &[u8]) -> Option<i64> {
        let store = &mut self.mirror.store;
        if !std::mem::replace(&mut self.record_open, true) {
            store.log.begin(store.now_ms, self.unit);
        }
        if !std::mem::replace(&mut self.step_open, true) {
            store.log.step(&Step {
                cause: Cause::Write,
                client: Some(self.client),
                command: self.sent.0.name().as_bytes(),
                script: self.sent.1.as_ref(),
            });
        }
        store.effect(db, cmd, args, frame).ok()
    }

    /// Keeps the checks that are under way in step with a write.
    #[inline]
    fn note_change(&mut self, call: &Call, keys: &[Key]) {
        let mirror = &mut *self.mirror;
        if let Some(own_writes) = &mut mirror.own_writes {
            own_writes.flushed |= matches!(call.cmd, Cmd::FlushAll | Cmd::FlushDb);
            for (_, key) in keys {
                own_writes.note(key, mirror.commits);
            }
        }
        if keys.len() > 1 && !matches!(call.cmd, Cmd::MSet | Cmd::Del | Cmd::Unlink) {
            for &(db, key) in keys {
                mirror
                    .links
                    .note(key_id(db, key), mirror.commits, mirror.clock.local.instant);
            }
        }
        if let (Cmd::SwapDb, &[_, a, b]) = (call.cmd, call.args)
            && let (Some(a), Some(b)) = (parse_db(a), parse_db(b))
        {
            mirror.doubts.swap(a, b);
            mirror.swaps += 1;
            self.doubted |= !mirror.doubts.is_empty();
            // A scan under way would miss what moved behind its cursor.
            if mirror.doubts.is_syncing() {
                mirror.resync();
            }
        }
    }

    fn trigger(&self, reason: Reason) -> Trigger {
        self.trigger_by(reason, self.sent.0.name().as_bytes())
    }

    fn trigger_by(&self, reason: Reason, command: &[u8]) -> Trigger {
        let by = Some((self.client.clone(), command.to_ascii_uppercase()));
        Trigger {
            reason,
            by,
            routine: false,
        }
    }

    /// Has these keys read back before the reply leaves.
    pub fn doubt<'k>(&mut self, reason: Reason, keys: impl IntoIterator<Item = Key<'k>>) {
        let (command, why) = (self.sent.0.name(), reason.as_str());
        tracing::debug!(command, why, "reading keys back");
        let trigger = self.trigger(reason);
        for (db, key) in keys {
            self.mirror.doubts.add(db, key, &trigger);
            self.doubted = true;
        }
    }

    /// Like [`Commit::doubt`], for keys that count as read back only if they differ.
    pub fn check<'k>(&mut self, reason: Reason, keys: impl IntoIterator<Item = Key<'k>>) {
        let trigger = Trigger {
            routine: true,
            ..self.trigger(reason)
        };
        for (db, key) in keys {
            self.mirror.doubts.add(db, key, &trigger);
            self.doubted = true;
        }
    }

    /// For a call on keys that other connections were free to write meanwhile. Without keys, it is
    /// one that touches all.
    pub fn doubt_unheld(&mut self, keys: &[Key]) {
        self.check(Reason::Script, keys.iter().copied());
        let (links, commit) = (&self.mirror.links, self.mirror.commits);
        let is_linked = |&(db, key): &Key| links.may_involve(key_id(db, key), commit, self.sent_at);
        if keys.is_empty() || keys.iter().any(is_linked) {
            self.doubt_everything();
        }
    }

    /// Has the function libraries read back before the reply leaves.
    pub fn doubt_functions(&mut self) {
        self.mirror.doubts.functions = Some(self.trigger_by(Reason::Command, b"FUNCTION"));
        self.doubted = true;
    }

    /// For a call that may have written any key. `watched` says that [`Mirror::watch_next_call`]
    /// allowed it; otherwise only a comparison of everything can find what it wrote.
    pub fn doubt_unnamed(&mut self, reason: Reason, watched: bool) {
        if watched && self.mirror.own_writes.is_some() {
            let mut trigger = self.trigger(reason);
            // Of several clients' calls, nobody can tell which changed a key that none declared.
            let client = |trigger: &Trigger| trigger.by.as_ref().map(|(client, _)| client.id);
            if (self.mirror.doubts.reports.as_ref())
                .is_some_and(|other| client(other) != client(&trigger))
            {
                trigger.by = None;
            }
            self.mirror.doubts.reports = Some(trigger);
            self.doubted = true;
        } else {
            self.mirror.compare_soon();
        }
    }

    /// Like [`Commit::doubt_unnamed`], for a call that most likely wrote nothing.
    pub fn check_unnamed(&mut self, reason: Reason, watched: bool) {
        if watched && self.mirror.own_writes.is_some() {
            let trigger = Trigger {
                routine: true,
                ..self.trigger(reason)
            };
            self.mirror.doubts.reports.get_or_insert(trigger);
            self.doubted = true;
        }
    }

    /// For a command that the proxy does not know: has the backend name its keys.
    pub fn doubt_command(&mut self, db: u32, frame: &Bytes, watched: bool) {
        let args = split(frame);
        let trigger = self.trigger_by(Reason::Unknown, args.first().unwrap_or(&&b""[..]));
        if let Some(keys) = self.mirror.backend.keys_of(&args) {
            keys.iter()
                .for_each(|key| self.mirror.doubts.add(db, key, &trigger));
            return self.doubted = true;
        }
        if watched && self.mirror.own_writes.is_some() {
            self.mirror.doubts.reports = Some(trigger.clone());
        }
        self.mirror.doubts.commands.push(Unresolved {
            db,
            frame: frame.clone(),
            trigger,
        });
        self.doubted = true;
    }

    /// For writes whose outcome is unknown and whose keys cannot be listed.
    pub fn doubt_everything(&mut self) {
        self.mirror.resync();
    }

    /// Closes the record. The reply must wait for the ticket, if there is one.
    #[inline]
    pub fn finish(self) -> Option<Ticket> {
        if self.record_open {
            self.mirror.store.log.end();
        }
        (self.record_open || self.doubted).then(|| self.mirror.ticket(self.doubted))
    }
}

/// Whether the call leaves its keys in a state that owes nothing to what they held before.
fn overwrites(call: &Call) -> bool {
    let is_conditional = |arg: &&[u8]| {
        ["NX", "XX", "GET", "KEEPTTL", "IFEQ"]
            .iter()
            .any(|word| is(arg, word))
    };
    match call.cmd {
        Cmd::Set => !call.args.iter().skip(3).any(is_conditional),
        Cmd::SetEx | Cmd::PSetEx | Cmd::MSet | Cmd::Del | Cmd::Unlink => true,
        _ => false,
    }
}
