//! Blocking commands wait in the proxy, since one that waited in the backend would hold the turn.

use super::account::Extra;
use super::attempt::{self, Form, Timeout};
use super::blocked::Parked;
use super::dispatch::{Done, Request};
use super::engine::Engine;
use super::op::{Grant, Op, Task};
use super::turn::Needs;
use super::{ClientId, UpstreamId, local};
use crate::aof::Unit;
use crate::mirror::{Awaited, Want};
use crate::resp::{Cmd, Reply, encode, is};
use crate::shadow::Type;

/// The keys that a blocking command takes from.
fn awaited(db: u32, cmd: Cmd, request: &Request) -> Vec<Awaited> {
    let (frame, args) = (request.frame, request.args);
    let group = args
        .windows(2)
        .find(|pair| is(pair[0], "GROUP"))
        .map(|pair| frame.slice_ref(pair[1]));
    let (want, count) = match cmd {
        Cmd::XReadGroup => (Want::Entry(group.unwrap_or_default()), usize::MAX),
        Cmd::BZPopMin | Cmd::BZPopMax | Cmd::BZMPop => (Want::Member, usize::MAX),
        Cmd::BLMove | Cmd::BRPopLPush => (Want::ListItem, 1),
        _ => (Want::ListItem, usize::MAX),
    };
    let keys = cmd.keys(db, args).into_iter().take(count);
    keys.map(|(db, key)| Awaited {
        db,
        key: frame.slice_ref(key),
        want: want.clone(),
    })
    .collect()
}

impl Engine {
    pub(super) fn dispatch_blocking(
        &mut self,
        id: ClientId,
        cmd: Cmd,
        request: &Request,
    ) -> Option<Done> {
        if let Some(text) = self.refusal() {
            return self.refuse(id, &text);
        }
        let client = &self.clients[id];
        // CLIENT UNBLOCK can name only a client that has a connection of its own.
        if client.own.is_some() && client.backend_id.is_none() && !client.session.has_prefix {
            let own = self.own_route(id)?;
            // Unlike CLIENT ID, this needs no permission.
            self.ask(id, own, &encode::to_vec(&[b"HELLO"]), 1, Task::BackendId);
            return None;
        }
        let db = client.session.db;
        let timeout = cmd
            .timeout_at(request.args)
            .map(|at| Timeout::parse(cmd, request.args[at]));
        let mut parked = Parked {
            cmd,
            keys: awaited(db, cmd, request),
            deadline: match timeout {
                Some(Timeout::After(wait)) => self.now.checked_add(wait),
                _ => None,
            },
            place: None,
            backend_id: client.backend_id,
            attempt: None,
            waited: false,
            // An EXEC would use up its WATCH.
            bare: client.session.watching || self.was_refused(id, Extra::Multi),
            unblocked: None,
            call: self.plan(id, request)?.0,
        };
        let route = self.data_route(id, request.frame.len())?;
        let mut needs = Needs::default();
        self.add_needs(&mut needs, db, &parked.call);
        let grant = self.take_turn(id, route, needs)?;
        let is_valid = matches!(timeout, Some(Timeout::Never | Timeout::After(_)));
        let will_wait = is_valid
            && parked
                .keys
                .iter()
                .all(|key| key.available(self.mirror.lock().shadow()) == Some(0));
        // It is in line from now on, so that a push right behind finds it.
        if will_wait {
            self.join_line(id, &mut parked);
        }
        self.clients[id].parked = Some(Box::new(parked));
        self.send_attempt(id, route, grant, will_wait);
        Some(Done)
    }

    fn join_line(&mut self, id: ClientId, parked: &mut Parked) {
        self.blocked.insert(id, parked);
        self.mirror.lock().touched_mut().wanted = true;
    }

    pub(super) fn send_attempt(
        &mut self,
        id: ClientId,
        route: UpstreamId,
        grant: Grant,
        will_wait: bool,
    ) {
        if let Some(parked) = &mut self.clients[id].parked {
            let form = *parked.attempt.insert(match (parked.bare, will_wait) {
                (false, _) => Form::InMulti,
                (true, false) => Form::Bare,
                (true, true) => Form::CheckOnly,
            });
            let (bytes, replies) = attempt::encode(
                parked.cmd,
                &parked.call.frame,
                form,
                self.mirror.lock().backend().server(),
            );
            self.send(id, route, &bytes, replies, Task::Attempt, Some(grant));
        }
    }

    /// Where a client that was waiting gets another error than a new call does.
    fn error_for_waiter(&self, parked: &Parked, reply: Reply) -> Option<&'static str> {
        if !parked.waited || !reply.is_error() {
            return None;
        }
        if reply.is_error_of("READONLY") {
            return Some(
                "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
            );
        }
        let is_gone = reply.is_error_of("NOGROUP") || reply.is_error_of("WRONGTYPE");
        if parked.cmd != Cmd::XReadGroup
            || !is_gone
            || self.mirror.lock().backend().server().has_redis(7, 2)
        {
            return None;
        }
        let mirror = self.mirror.lock();
        let shadow = mirror.shadow();
        let is_stream = |key: &Awaited| {
            shadow
                .get(key.db, &key.key)
                .is_some_and(|entry| entry.kind() == Type::Stream)
        };
        match parked.keys.iter().all(is_stream) {
            true => Some("NOGROUP the consumer group this client was blocked on no longer exists"),
            false => Some("UNBLOCKED the stream key no longer exists"),
        }
    }

    pub(super) fn attempted(&mut self, op: &Op, replies: &[u8]) {
        let id = op.client;
        let Some(mut parked) = self.clients[id].parked.take() else {
            return;
        };
        let form = parked.attempt.take().unwrap_or(Form::Bare);
        let result = attempt::result(replies, form);
        let result = self
            .error_for_waiter(&parked, Reply::new(&result))
            .map_or(result, local::error);
        let reply = Reply::new(&result);
        let lacks_multi = form == Form::InMulti && replies.starts_with(b"-NOPERM");
        if lacks_multi {
            self.note_refusal(id, Extra::Multi);
        }
        // A full backend queues nothing in MULTI, though it lets a pop run.
        let is_full = form == Form::InMulti && reply.is_error_of("OOM");
        // Redis leaves a client waiting while its key holds another type.
        let can_be_served = |key: &Awaited| key.available(self.mirror.lock().shadow()) > Some(0);
        let is_hidden = reply.is_error_of("WRONGTYPE")
            && parked.waited
            && !parked.keys.iter().any(can_be_served);
        let waits_on = reply.is_null() || is_full || is_hidden;
        let was_not_run = is_full || (form == Form::CheckOnly && waits_on);
        self.answer(op, Unit::Single, |answer| {
            let start = answer.out.len();
            if !was_not_run {
                answer.call(&parked.call, reply, None);
            }
            if waits_on {
                answer.out.truncate(start);
            }
        });
        if !waits_on {
            self.blocked.remove(&parked);
            return self.blocked.review(&parked);
        }
        parked.waited = true;
        parked.bare |= is_full || lacks_multi;
        self.join_line(id, &mut parked);
        if was_not_run {
            self.blocked.review(&parked);
        }
        let timed_out = parked.deadline.is_some_and(|deadline| deadline <= self.now);
        let ending = parked.unblocked.or(timed_out.then_some(false));
        self.clients[id].parked = Some(parked);
        match ending {
            _ if self.clients[id].closing.is_some() => self.abandon_blocking(id),
            Some(with_error) => self.release(id, with_error),
            None => {}
        }
    }

    pub(super) fn unpark(&mut self, id: ClientId) -> Option<Box<Parked>> {
        let parked = self.clients[id].parked.take()?;
        self.blocked.remove(&parked);
        Some(parked)
    }

    /// Takes a leaving client out of line, unless a try of its still has to be committed.
    pub(super) fn abandon_blocking(&mut self, id: ClientId) {
        if self.clients[id]
            .parked
            .as_ref()
            .is_some_and(|parked| parked.attempt.is_none())
        {
            self.unpark(id);
        }
    }

    /// Ends a client's wait with nothing. A try in flight has the last word.
    fn release(&mut self, id: ClientId, with_error: bool) {
        let client = &mut self.clients[id];
        if let Some(parked) = client
            .parked
            .as_mut()
            .filter(|parked| parked.attempt.is_some())
        {
            parked.unblocked.get_or_insert(with_error);
            return;
        }
        let reply = match (with_error, client.session.resp3) {
            (true, _) => local::error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            (false, true) => b"_\r\n".into(),
            (false, false) => b"*-1\r\n".into(),
        };
        if !client.muted {
            client.output.push(&reply);
        }
        self.unpark(id);
        self.make_runnable(id);
    }

    pub(super) fn unblock(&mut self, backend_id: i64, with_error: bool) {
        if let Some(id) = self.blocked.client_with(backend_id) {
            self.release(id, with_error);
        }
    }

    pub(super) fn time_out_blocked(&mut self) {
        while let Some(id) = self.blocked.pop_timed_out(self.now) {
            self.release(id, false);
        }
    }
}
