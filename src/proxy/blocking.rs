//! Blocking commands wait in the proxy, since one that waited in the backend would hold the turn.
//!
//! Each try runs inside `MULTI`, where the command returns at once with its usual reply.

use std::time::Duration;

use super::blocked::{Parked, sources};
use super::dispatch::{Done, Request};
use super::engine::Engine;
use super::op::{Grant, Op, Task};
use super::turn::Needs;
use super::{ClientId, UpstreamId, local};
use crate::aof::Unit;
use crate::capture::Server;
use crate::mirror::key_id;
use crate::resp::{Args, Cmd, Reply, encode, is, parse_int, split};
use crate::shadow::Type;

const ABORTED: &[u8] = b"-EXECABORT Transaction discarded because of: ";

/// How long the command may wait, zero meaning for ever. `None` if the backend will refuse it.
fn timeout(cmd: Cmd, text: &[u8]) -> Option<Duration> {
    let ms = match cmd {
        Cmd::XReadGroup => parse_int(text)? as f64,
        _ => (str::from_utf8(text).ok()?.parse::<f64>().ok()? * 1000.0).ceil(),
    };
    (0.0..9e18)
        .contains(&ms)
        .then(|| Duration::from_millis(ms as u64))
}

/// The bytes of one try, and how many replies they get.
fn attempt(parked: &Parked, server: Server) -> (Vec<u8>, usize) {
    let mut args: Args = split(&parked.call.frame);
    let valid = parked
        .cmd
        .timeout_at(&args)
        .filter(|&at| timeout(parked.cmd, args[at]).is_some());
    // An error for an unknown command quotes its arguments.
    let is_known = server.has_redis(7, 0) || !matches!(parked.cmd, Cmd::BLMPop | Cmd::BZMPop);
    if let Some(at) = valid.filter(|_| is_known || server == Server::default()) {
        // It counts only outside MULTI, which an ACL may refuse.
        args[at] = if parked.cmd == Cmd::XReadGroup {
            b"2"
        } else {
            b"0.002"
        };
    }
    let command = encode::to_vec(&args);
    if parked.bare && valid.is_some() {
        return (command, 1);
    }
    (
        [
            b"*1\r\n$5\r\nMULTI\r\n",
            &command[..],
            b"*1\r\n$4\r\nEXEC\r\n",
        ]
        .concat(),
        3,
    )
}

/// The command's own reply among those to a try.
fn result(replies: &[u8]) -> Vec<u8> {
    let replies: Vec<_> = Reply::each(replies).collect();
    match replies[..] {
        [multi, queued, exec] if !multi.is_error() && !queued.is_error() => {
            match exec.frame().strip_prefix(ABORTED) {
                Some(cause) => [b"-", cause].concat(),
                None => exec
                    .items()
                    .and_then(|mut results| results.next())
                    .unwrap_or(exec)
                    .frame()
                    .into(),
            }
        }
        [_, reply, _] | [reply] => reply.frame().into(),
        _ => Vec::new(),
    }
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
        if client.own_has_state && client.backend_id.is_none() && !client.session.asking {
            let own = self.own_route(id)?;
            self.ask(
                id,
                own,
                &encode::to_vec(&[b"CLIENT", b"ID"]),
                1,
                Task::BackendId,
            );
            return None;
        }
        let (db, args) = (client.session.key.db, request.args);
        let wait = cmd.timeout_at(args).and_then(|at| timeout(cmd, args[at]));
        let mut parked = Parked {
            cmd,
            keys: sources(cmd, args).map(|key| key_id(db, key)).collect(),
            deadline: wait
                .filter(|wait| !wait.is_zero())
                .and_then(|wait| self.now.checked_add(wait)),
            place: None,
            backend_id: client.backend_id,
            attempting: false,
            waited: false,
            // An EXEC would use up its WATCH.
            bare: client.session.watching,
            unblocked: None,
            call: self.plan(id, request)?.0,
        };
        let route = self.data_route(id, request.frame.len())?;
        let mut needs = Needs::default();
        self.add_needs(&mut needs, db, &parked.call);
        let grant = self.take_turn(id, route, needs)?;
        // It is in line from now on if it will have to wait, so that a push right behind finds it.
        if sources(cmd, args).all(|key| self.available(db, cmd, args, key) == Some(0)) {
            self.blocked.insert(id, &mut parked);
            self.mirror.store.touched.wanted = true;
        }
        self.clients[id].parked = Some(Box::new(parked));
        self.send_attempt(id, route, grant);
        Some(Done)
    }

    fn send_attempt(&mut self, id: ClientId, route: UpstreamId, grant: Grant) {
        if let Some(parked) = &mut self.clients[id].parked {
            parked.attempting = true;
            let (bytes, replies) = attempt(parked, self.mirror.backend.server);
            self.send(id, route, &bytes, replies, Task::Attempt, Some(grant));
        }
    }

    /// How many waiters of this kind the shadow says `key` can serve. `None` if it holds another type.
    fn available(&self, db: u32, cmd: Cmd, args: &[&[u8]], key: &[u8]) -> Option<usize> {
        let entry = self.mirror.store.shadow.get(db, key);
        let wanted = match cmd {
            // Without its stream or group, a reader is served an error.
            Cmd::XReadGroup => {
                let group = args
                    .iter()
                    .position(|arg| is(arg, "GROUP"))
                    .and_then(|at| args.get(at + 1))?;
                return Some(
                    entry
                        .and_then(|entry| entry.stream())
                        .is_none_or(|stream| stream.deliverable(group))
                        .into(),
                );
            }
            Cmd::BZPopMin | Cmd::BZPopMax | Cmd::BZMPop => Type::ZSet,
            _ => Type::List,
        };
        entry.map_or(Some(0), |entry| {
            (entry.kind() == wanted).then(|| entry.len())
        })
    }

    /// The most that any of its keys, or the one given, can serve.
    fn available_to(&self, id: ClientId, parked: &Parked, only: Option<u64>) -> Option<usize> {
        let (db, args) = (self.clients[id].session.key.db, split(&parked.call.frame));
        let keys = sources(parked.cmd, &args)
            .filter(|key| only.is_none_or(|only| only == key_id(db, key)));
        keys.map(|key| self.available(db, parked.cmd, &args, key))
            .max()
            .flatten()
    }

    /// Where a client that was waiting gets another error than a new call does.
    fn error_for_waiter(
        &self,
        id: ClientId,
        parked: &Parked,
        reply: Reply,
    ) -> Option<&'static str> {
        if !parked.waited || !reply.is_error() {
            return None;
        }
        if reply.is_error_of("READONLY") {
            return Some(
                "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
            );
        }
        let server = self.mirror.backend.server;
        if parked.cmd != Cmd::XReadGroup
            || server.has_redis(7, 2)
            || !(reply.is_error_of("NOGROUP") || reply.is_error_of("WRONGTYPE"))
        {
            return None;
        }
        let (db, shadow) = (self.clients[id].session.key.db, &self.mirror.store.shadow);
        let is_stream = |key| {
            shadow
                .get(db, key)
                .is_some_and(|entry| entry.kind() == Type::Stream)
        };
        match sources(parked.cmd, &split(&parked.call.frame)).all(is_stream) {
            true => Some("NOGROUP the consumer group this client was blocked on no longer exists"),
            false => Some("UNBLOCKED the stream key no longer exists"),
        }
    }

    pub(super) fn attempted(&mut self, op: &Op, replies: &[u8]) {
        let id = op.client;
        let Some(mut parked) = self.clients[id].parked.take() else {
            return;
        };
        let mut result = result(replies);
        if let Some(error) = self.error_for_waiter(id, &parked, Reply::new(&result)) {
            result = local::error(error);
        }
        let reply = Reply::new(&result);
        let can_be_served = || self.available_to(id, &parked, None) > Some(0);
        // A full backend queues nothing in MULTI, though it lets a pop run.
        let must_go_bare = reply.is_error_of("OOM") && !parked.bare;
        // Redis leaves a client waiting while its key holds another type.
        let is_hidden = reply.is_error_of("WRONGTYPE") && parked.waited && !can_be_served();
        let waits_on = reply.is_null() || must_go_bare || is_hidden;
        self.answer(op, Unit::Single, |answer| {
            let start = answer.out.len();
            answer.call(&parked.call, reply, None);
            if waits_on {
                answer.out.truncate(start);
            }
        });
        if !waits_on {
            self.blocked.remove(&parked);
            return self.blocked.review(&parked);
        }
        (parked.attempting, parked.waited) = (false, true);
        parked.bare |= must_go_bare;
        self.blocked.insert(id, &mut parked);
        self.mirror.store.touched.wanted = true;
        if must_go_bare {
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
            .is_some_and(|parked| !parked.attempting)
        {
            self.unpark(id);
        }
    }

    /// Ends a client's wait with nothing. A try in flight has the last word.
    fn release(&mut self, id: ClientId, with_error: bool) {
        let client = &mut self.clients[id];
        if let Some(parked) = client.parked.as_mut().filter(|parked| parked.attempting) {
            parked.unblocked.get_or_insert(with_error);
            return;
        }
        let reply = match (with_error, client.session.key.resp3) {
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

    /// With the turn free: sends tries for the clients that can now be served, first come first.
    /// Returns whether it sent any.
    pub(super) fn wake_blocked(&mut self) -> bool {
        let mut route = None;
        while let Some((key, insist)) = self.blocked.first_news() {
            if self.refusal().is_none() && !self.wake_key(key, insist, &mut route) {
                break;
            }
            self.blocked.pop_news();
        }
        self.turn.closed = route.is_some();
        route.is_some()
    }

    /// Returns false if the next in line needs another connection than `route`, and must wait for it.
    fn wake_key(&mut self, key: u64, mut insist: bool, route: &mut Option<UpstreamId>) -> bool {
        let (mut from, mut taken) = (0, 0);
        while let Some((place, id)) = self.blocked.next_waiter(key, from) {
            from = place + 1;
            let Some(parked) = self.clients[id]
                .parked
                .as_ref()
                .filter(|parked| !parked.attempting)
            else {
                continue;
            };
            let insists = std::mem::take(&mut insist) && !parked.bare;
            let (cmd, bytes) = (parked.cmd, parked.call.frame.len());
            match self.available_to(id, parked, Some(key)) {
                _ if insists => {}
                Some(available) if available > taken => {}
                // Readers of other groups may still be served.
                Some(_) if cmd != Cmd::XReadGroup || taken > 0 => break,
                _ => continue,
            }
            let Some(wanted) = self.data_route(id, bytes) else {
                continue;
            };
            if *route.get_or_insert(wanted) != wanted {
                return false;
            }
            self.count_write(id, wanted);
            self.send_attempt(id, wanted, Grant { watched: false });
            taken += 1;
        }
        true
    }
}
