//! Decides which request each frame from the backend answers.

use super::engine::Engine;
use super::fence::Framing;
use super::op::{Op, Role, Task};
use super::pubsub::{self, Push};
use super::session::Login;
use super::upstream::Owner;
use super::wire::KEPT_BYTES;
use super::{ClientId, UpstreamId};
use crate::aof::Unit;
use crate::resp::Reply;

/// Whether this is an error, or a transaction's results with one among them.
fn may_hold_error(frame: Reply) -> bool {
    let has_error_item = || {
        frame
            .items()
            .is_some_and(|mut items| items.any(Reply::is_error))
    };
    frame.is_error() || has_error_item()
}

impl Engine {
    /// Returns false if a fence was sent instead, and the frame is left for that.
    #[inline]
    pub(super) fn frame(&mut self, id: UpstreamId, frame: Reply) -> Result<bool, String> {
        let upstream = &mut self.upstreams[id];
        match upstream.owner {
            Owner::Client(client) => {
                if self.pass_push(client, id, frame) {
                    return Ok(true);
                }
                let Some(op) = self.upstreams[id].ops.front() else {
                    // Such as the error of a full backend, which hangs up next.
                    self.clients[client].output.push(frame.frame());
                    return Err("the backend sent a reply that nothing asked for".into());
                };
                // What follows an EXEC of the proxy's own making is no client's text.
                let is_first = self.upstreams[id].gathered.is_empty();
                if op.framing == Framing::FencedOnError && is_first && may_hold_error(frame) {
                    self.send_fence(client, id);
                    return Ok(false);
                }
            }
            Owner::Checker(_) => return self.checker_reply(id, frame).map(|()| true),
            Owner::Spare(_) => return self.spare_reply(id, frame).map(|()| true),
            Owner::Lane if upstream.setup > 0 => {
                return self.lane_setup_reply(id, frame).map(|()| true);
            }
            Owner::Lane if frame.frame().starts_with(b">") => return Ok(true),
            Owner::Lane => {}
        }
        let upstream = &mut self.upstreams[id];
        let Some(op) = upstream.ops.pop_front_if(|op| op.replies == 1) else {
            upstream
                .ops
                .front_mut()
                .ok_or("the backend sent a reply that nothing asked for")?
                .replies -= 1;
            upstream.gathered.extend_from_slice(frame.frame());
            return Ok(true);
        };
        if upstream.gathered.is_empty() {
            self.complete(id, op, frame.frame());
        } else {
            let mut gathered = std::mem::take(&mut upstream.gathered);
            gathered.extend_from_slice(frame.frame());
            self.complete(id, op, &gathered);
            gathered.clear();
            gathered.shrink_to(KEPT_BYTES);
            self.upstreams[id].gathered = gathered;
        }
        Ok(true)
    }

    /// Passes on a message or a subscription's notice. Returns whether the frame was one.
    fn pass_push(&mut self, id: ClientId, own: UpstreamId, frame: Reply) -> bool {
        let (client, ops) = (&mut self.clients[id], &mut self.upstreams[own].ops);
        let subscribing = (ops.front()).is_some_and(|op| matches!(op.task, Task::Subscribe(..)));
        let Some(push) = pubsub::classify(&mut client.session, frame, subscribing) else {
            return false;
        };
        client.output.push(frame.frame());
        let is_last = |op: &mut Op| match &mut op.task {
            Task::Subscribe(cmd, left)
                if push == Push::Notice(*cmd) && op.framing == Framing::Counted =>
            {
                match left {
                    Some(left) => {
                        *left -= 1;
                        *left == 0
                    }
                    None => client.session.subscriptions.none_for(*cmd),
                }
            }
            _ => false,
        };
        match ops.pop_front_if(is_last) {
            Some(op) => self.complete(own, op, b""),
            None => self.check_backlog(id, frame.frame().len()),
        }
        true
    }

    pub(super) fn send_fence(&mut self, id: ClientId, own: UpstreamId) {
        let fence = self.fences.next();
        let session = &self.clients[id].session;
        let before_login = !session.is_logged_in() && !session.subscriptions.any();
        self.write_upstream(own, &fence.command(before_login));
        self.upstreams[own].fence = Some(fence);
        self.clients[id].barrier = true;
    }

    /// Ends the ops in flight if the fence's reply is in `bytes`, and gives the length up to its end.
    pub(super) fn consume_fenced(
        &mut self,
        own: UpstreamId,
        bytes: &[u8],
    ) -> Result<Option<usize>, String> {
        let upstream = &mut self.upstreams[own];
        let Owner::Client(id) = upstream.owner else {
            return Ok(None);
        };
        let Some(fence) = upstream.fence.as_mut().and_then(|fence| fence.find(bytes)) else {
            // Messages pile up here while a command blocks.
            let limit = self.settings.proxy.client_output_buffer_limit;
            return match self.clients[id].session.gets_pushes() && bytes.len() as u64 > limit {
                true => Err("its messages exceed --client-output-buffer-limit".into()),
                false => Ok(None),
            };
        };
        upstream.fence = None;
        let mut frames = Reply::each(&bytes[..fence.start]);
        while (frames.clone().next()).is_some_and(|frame| self.pass_push(id, own, frame)) {
            frames.next();
        }
        let replies = frames.rest();
        let mut ops = std::mem::take(&mut self.upstreams[own].ops);
        let is_alone = ops.len() == 1;
        let Some(op) = ops.pop_front_if(|_| is_alone) else {
            self.complete_unpaired(id, ops.into(), replies);
            return Ok(Some(fence.end));
        };
        if op.framing == Framing::Fenced && matches!(op.task, Task::Exec(_)) {
            self.complete(own, op, replies);
            return Ok(Some(fence.end));
        }
        let (mut answers, mut pushes) = (Vec::new(), Vec::new());
        for frame in frames.by_ref() {
            let is_message = self.clients[id].session.gets_pushes() && pubsub::is_push(frame);
            (if is_message && !answers.is_empty() {
                &mut pushes
            } else {
                &mut answers
            })
            .push(frame);
        }
        if answers.len() == op.replies && frames.rest().is_empty() {
            let answers: Vec<_> = answers.into_iter().map(Reply::frame).collect();
            self.complete(own, op, &answers.concat());
            for push in pushes {
                if !self.pass_push(id, own, push) {
                    self.clients[id].output.push(push.frame());
                }
            }
        } else {
            self.complete_unpaired(id, vec![op], replies);
        }
        Ok(Some(fence.end))
    }

    /// Passes on `replies` as they are, and has whatever the ops may have written read back.
    fn complete_unpaired(&mut self, id: ClientId, ops: Vec<Op>, replies: &[u8]) {
        let last = ops.len().saturating_sub(1);
        for (at, op) in ops.into_iter().enumerate() {
            self.count_done(&op);
            let calls = op.task.calls();
            let is_exec = matches!(op.task, Task::Exec(_));
            let is_unlisted = (calls.iter()).any(|call| matches!(call.role, Role::Unlisted { .. }));
            self.answer(&op, Unit::Single, |answer| {
                answer.blur_all(calls);
                if at == last && !op.muted && !is_exec {
                    answer.out.extend_from_slice(replies);
                }
            });
            if is_exec || (is_unlisted && !replies.is_empty()) {
                self.lose_pairing(id);
            }
        }
        self.make_runnable(id);
        self.check_backlog(id, replies.len());
    }

    /// Closes a client whose connection is in a state that the proxy cannot tell.
    pub(super) fn lose_pairing(&mut self, id: ClientId) {
        tracing::warn!(
            addr = self.clients[id].identity.addr,
            "closed a client whose replies cannot be paired with its requests"
        );
        self.clients[id].session.login = Login::Uncertain;
        self.count_rejection("protocol");
        self.begin_closing(id);
    }
}
