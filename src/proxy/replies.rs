//! Finishes an op once all its replies are in, or once they never will be.

use super::account::Extra;
use super::answer::{Afterwards, Answer};
use super::client::identity;
use super::engine::Engine;
use super::op::{Call, Op, Probe, Role, Task};
use super::session::{Login, sets_reply_mode};
use super::{ClientId, UpstreamId, admin, results};
use crate::aof::Unit;
use crate::mirror::LocalOnly;
use crate::resp::{Cmd, Reply, split};

impl Engine {
    /// `replies` is all of the op's replies, end to end.
    #[inline]
    pub(super) fn complete(&mut self, route: UpstreamId, mut op: Op, replies: &[u8]) {
        let id = op.client;
        let start = self.clients[id].output.bytes.len();
        self.count_done(&op);
        let (only, mut each) = (Reply::new(replies), Reply::each(replies));
        match std::mem::replace(&mut op.task, Task::Forward) {
            Task::Forward | Task::Read(_) | Task::Subscribe(..) | Task::Replicate => {
                self.clients[id].output.push(replies)
            }
            Task::Call(call) => {
                let (reply, probe) = match call.probe {
                    Probe::Sent => (each.next().unwrap_or(only), each.next()),
                    _ => (only, None),
                };
                self.answer(&op, Unit::Single, |answer| answer.call(&call, reply, probe));
                op.muted = op.muted && self.is_still_muted(id, &call);
                let client = &mut self.clients[id];
                // The cache was flushed behind the proxy's back, and may have the original again.
                if matches!(call.role, Role::Wrapped(Cmd::EvalSha, _))
                    && reply.is_error_of("NOSCRIPT")
                    && client.in_flight == 0
                    && client.may_retry
                    && client.closing.is_none()
                {
                    op.muted = true;
                    client.put_back(&[call.frame]);
                }
            }
            Task::PartialHello(call, rest) => {
                self.answer(&op, Unit::Single, |answer| answer.call(&call, only, None));
                if !only.is_error() {
                    op.muted = true;
                    self.clients[id].head = Some(rest);
                }
            }
            Task::Queue(call) => self.queued(id, call, only),
            Task::Exec(calls) => self.executed(&op, &calls, replies),
            Task::Transaction(calls) => self.transacted(&op, &calls, replies),
            Task::Abort(error) => {
                self.clients[id].session.end_transaction();
                self.clients[id].output.push(&error);
            }
            Task::Attempt => self.attempted(&op, replies),
            Task::Wait(frame, began) => self.waited(id, route, frame, began, only),
            Task::LocalOnly => {
                if let known @ LocalOnly::Known(_) = LocalOnly::from_reply(only) {
                    self.mirror.lock().backend_mut().learn_local_only(known);
                }
            }
            Task::Refuse(error) => self.clients[id].output.push(&error),
            Task::ScriptQuestion(question) => {
                if only.is_error_of("NOPERM") {
                    self.note_refusal(id, question.command());
                }
                self.scripts
                    .answered(&question, only, &mut self.clients[id].facts)
            }
            Task::PermitBegin(frame) => self.test_permit(id, route, frame, only),
            Task::Permit(frame) => self.permit_tested(id, &frame, each),
            Task::BackendId => {
                let backend_id = only.field("id").and_then(Reply::int);
                self.clients[id].backend_id = Some(backend_id.unwrap_or(-1));
            }
        }
        let client = &mut self.clients[id];
        if op.muted {
            client.output.retract(start);
        }
        client.adapt_window(replies.len());
        self.make_runnable(id);
        self.check_backlog(id, replies.len());
    }

    /// `CLIENT REPLY ON` and `RESET` are answered even though replies were off.
    #[inline]
    fn is_still_muted(&self, id: ClientId, call: &Call) -> bool {
        let session = &self.clients[id].session;
        let may_turn_on = match call.role {
            Role::Observed(Cmd::Reset) => true,
            Role::Observed(cmd) => sets_reply_mode(cmd, &split(&call.frame)),
            _ => false,
        };
        !may_turn_on || session.replies_off
    }

    /// For an op whose connection is gone.
    pub(super) fn abandon(&mut self, mut op: Op) {
        self.count_done(&op);
        let task = std::mem::replace(&mut op.task, Task::Forward);
        if op.grant.is_some() {
            let calls = match task {
                Task::Call(call) => vec![call],
                Task::Exec(calls) | Task::Transaction(calls) => calls,
                _ => self
                    .unpark(op.client)
                    .map(|parked| parked.call)
                    .into_iter()
                    .collect(),
            };
            self.answer(&op, Unit::Single, |answer| {
                calls.iter().for_each(|call| answer.lose(call))
            });
        }
        self.make_flushable(op.client);
    }

    #[inline]
    pub(super) fn count_done(&mut self, op: &Op) {
        let client = &mut self.clients[op.client];
        client.in_flight -= 1;
        client.active = Some(self.now);
        client.bytes_in_flight -= op.bytes;
        client.blocks &= client.in_flight > 0;
        client.may_need_fence &= client.in_flight > 0;
        self.turn.in_flight -= usize::from(op.grant.is_some());
    }

    /// Closes a client that lets its replies pile up. The newest may be of any size.
    #[inline]
    pub(super) fn check_backlog(&mut self, id: ClientId, newest_bytes: usize) {
        self.make_flushable(id);
        let client = &self.clients[id];
        let limit = self.settings.proxy.client_output_buffer_limit;
        if client.output.len().saturating_sub(newest_bytes) as u64 > limit {
            tracing::warn!(
                addr = client.identity.addr,
                "closed a client whose unread replies exceed --client-output-buffer-limit"
            );
            self.count_rejection("output_buffer");
            self.disconnect(id);
        }
    }

    /// Commits whatever `action` answers as one record, and holds the answer until it is logged.
    #[inline]
    pub(super) fn answer(&mut self, op: &Op, unit: Unit, action: impl FnOnce(&mut Answer)) {
        let client = &mut self.clients[op.client];
        let start = client.output.bytes.len();
        let mut mirror = self.mirror.lock();
        let mut answer = Answer {
            commit: mirror.commit(&client.identity, unit, op.sent, self.now),
            session: &mut client.session,
            scripts: &mut self.scripts,
            blocked: &self.blocked,
            out: &mut client.output.bytes,
            watched: op.grant.is_some_and(|grant| grant.watched),
            afterwards: Afterwards::default(),
        };
        action(&mut answer);
        let Answer {
            commit, afterwards, ..
        } = answer;
        let ticket = commit.finish();
        drop(mirror);
        if let Some(ticket) = ticket.filter(|_| client.output.bytes.len() > start) {
            client.output.hold(start, ticket);
        }
        if afterwards.observed {
            self.follow_session(op.client);
        }
        if afterwards.look_at_backend {
            self.mirror.lock().look_at_backend();
        }
        if afterwards.refused_probe {
            self.note_refusal(op.client, Extra::XLen);
        }
        if afterwards.compare {
            self.mirror.lock().compare_soon();
        }
        for (backend_id, with_error) in afterwards.unblock {
            self.unblock(backend_id, with_error);
        }
    }

    /// Takes a client off a lane, and out of an identity, that its session no longer fits.
    pub(super) fn follow_session(&mut self, id: ClientId) {
        self.verify_login(id);
        let client = &mut self.clients[id];
        let (old, session) = (&client.identity, &client.session);
        client.lane = (session.lane_key()).and_then(|key| self.lanes.get(&key).copied());
        let user = session.login.user();
        let is_same_user = user == (!old.is_user_uncertain).then_some(&old.user[..]);
        if matches!(session.login, Login::Claimed(_)) {
            return;
        }
        // A WAIT must not run under the login that made the write.
        (client.wrote_on).take_if(|_| !session.is_logged_in() || !is_same_user);
        if old.name != session.name || !is_same_user {
            self.mirror.lock().journal_mut().forget_client(old.id);
            client.identity = identity(&mut self.identities, old.addr.clone(), session);
        }
        if matches!(session.login, Login::Unchecked) {
            self.check_for_password(id);
        }
    }

    fn queued(&mut self, id: ClientId, call: Call, reply: Reply) {
        let client = &mut self.clients[id];
        client.output.push(reply.frame());
        if !reply.is_error() && reply.frame() != b"+QUEUED\r\n" {
            // It was EXEC, DISCARD or RESET under another name.
            if client
                .session
                .multi
                .take()
                .is_some_and(|queued| !queued.calls.is_empty())
            {
                self.mirror.lock().compare_soon();
            }
            return self.lose_pairing(id);
        }
        if let Some(queued) = client.session.multi.as_mut().filter(|_| !reply.is_error()) {
            queued.bytes += call.frame.len() + size_of::<Call>();
            // A copy, so that a small call does not keep a whole read buffer alive.
            queued.calls.push(Call {
                frame: call.frame.to_vec().into(),
                ..call
            });
        }
    }

    /// `replies` may end in messages, if the transaction has subscribed.
    fn executed(&mut self, op: &Op, calls: &[Call], replies: &[u8]) {
        let session = &mut self.clients[op.client].session;
        session.end_transaction();
        let is_regular = op.framing != super::fence::Framing::Fenced;
        let mut frames = Reply::each(replies);
        // An irregular reply has only the first line of an array.
        let reply = if is_regular { frames.next() } else { None };
        let Some(mut results) = reply.unwrap_or(Reply::new(replies)).items() else {
            let refusal = reply.map_or(replies, Reply::frame);
            return self.clients[op.client].output.push(refusal);
        };
        let outcomes = results::pair(calls, &mut results, session.subscriptions, session.resp3);
        let ends_well = |results: &crate::resp::Items| {
            let mut rest = results.clone();
            rest.all(super::pubsub::is_push) && rest.rest().is_empty()
        };
        let Some(outcomes) = outcomes.filter(|_| ends_well(&results)) else {
            self.answer(op, Unit::Transaction, |answer| answer.blur_all(calls));
            return self.lose_pairing(op.client);
        };
        let added: Vec<_> = frames.filter(|_| is_regular).collect();
        let permit = &added[added.len().saturating_sub(admin::REWRITE_PERMIT_REPLIES)..];
        let rewrite = match calls
            .iter()
            .any(|call| call.role.cmd() == Some(Cmd::BgRewriteAof))
        {
            true => self.rewrite_after_exec(op.client, permit),
            false => Vec::new(),
        };
        self.answer(op, Unit::Transaction, |answer| {
            answer.exec(calls, &outcomes, added.iter().copied(), &rewrite);
            for push in results {
                answer.session.subscriptions.follow(push);
                answer.out.extend_from_slice(push.frame());
            }
        });
    }

    fn transacted(&mut self, op: &Op, calls: &[Call], replies: &[u8]) {
        let mut each = Reply::each(replies);
        let mut next = || each.next().unwrap_or(Reply::new(b""));
        let multi = next();
        self.clients[op.client].output.push(multi.frame());
        for call in calls {
            let reply = next();
            if multi.is_error() {
                // With no transaction open, each command has simply run.
                self.answer(op, Unit::Single, |answer| answer.call(call, reply, None));
            } else {
                self.clients[op.client].output.push(reply.frame());
            }
        }
        self.executed(op, calls, each.rest());
    }
}
