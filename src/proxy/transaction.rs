//! Sends transactions. One that has arrived whole goes over a lane in one piece. Any other is
//! queued on the client's own connection, and takes the write turn only for its `EXEC`.

use bytes::Bytes;

use super::account::Extra;
use super::dispatch::{Done, Request, starts_debugger};
use super::engine::Engine;
use super::fence::Framing;
use super::op::{Call, Task};
use super::probes::add_probes;
use super::routes::MAX_LANE_REQUEST_BYTES;
use super::turn::Needs;
use super::{ClientId, admin, local, results};

use crate::resp::{self, Cmd, Kind, Limits, RequestScanner, encode, split};

impl Engine {
    /// The requests behind a `MULTI` up to its `EXEC`, if all are here and fit for a lane.
    pub(super) fn whole_transaction(&self, id: ClientId) -> Option<Vec<Bytes>> {
        let client = &self.clients[id];
        if client.session.needs_own() || client.muted || self.refusal().is_some() {
            return None;
        }
        let limits = Limits {
            max_bulk_bytes: MAX_LANE_REQUEST_BYTES,
            logged_in: true,
        };
        let input = &client.input[..client.input.len().min(MAX_LANE_REQUEST_BYTES)];
        let (mut ends, mut at) = (Vec::new(), 0);
        loop {
            let Ok(Some(resp::Request::Array { len })) =
                RequestScanner::default().scan(&input[at..], limits)
            else {
                return None;
            };
            let args = split(&input[at..at + len]);
            let cmd = Cmd::lookup(args.first()?)?;
            ends.push(at..at + len);
            at += len;
            match cmd.kind_of(&args) {
                Kind::Own if cmd == Cmd::Exec => break,
                // Were MULTI refused, a blocking command would block the lane.
                Kind::Own | Kind::Blocking => return None,
                // It changes what is known of the scripts behind it.
                _ if cmd == Cmd::Script => return None,
                _ => {}
            }
        }
        let whole = Bytes::copy_from_slice(&input[..at]);
        Some(ends.into_iter().map(|range| whole.slice(range)).collect())
    }

    /// `Some(None)` if the transaction turns out to need the client's own connection.
    pub(super) fn dispatch_transaction(
        &mut self,
        id: ClientId,
        multi: &[u8],
        frames: &[Bytes],
    ) -> Option<Option<Done>> {
        let (exec, queued) = frames.split_last()?;
        let (mut calls, mut kinds, mut bytes) = (Vec::new(), Vec::new(), multi.to_vec());
        for frame in queued {
            let args = split(frame);
            let request = Request::new(frame, &args);
            let (call, wire) = self.plan(id, &request)?;
            if call.framing != Framing::Counted {
                return Some(None);
            }
            bytes.extend_from_slice(wire.as_deref().unwrap_or(frame));
            calls.push(call);
            kinds.push(request.known);
        }
        bytes.extend_from_slice(exec);
        let route = self.data_route(id, 0)?;
        let grant = match self.needs_of(id, &calls) {
            Some(needs) => Some(self.take_turn(id, route, needs)?),
            None => None,
        };
        let mut replies = calls.len() + 2;
        if !self.was_refused(id, Extra::XLen) {
            replies += add_probes(&mut calls, &mut bytes);
        }
        self.send(id, route, &bytes, replies, Task::Transaction(calls), grant);
        self.clients[id].take_input(frames.iter().map(Bytes::len).sum());
        for known in kinds.into_iter().chain([Some((Cmd::Exec, Kind::Own))]) {
            self.count_command(known);
        }
        Some(Some(Done))
    }

    /// `None` if none of the calls writes.
    fn needs_of(&self, id: ClientId, calls: &[Call]) -> Option<Needs> {
        let mut needs = None;
        for call in calls.iter().filter(|call| call.role.writes()) {
            self.add_needs(
                needs.get_or_insert_default(),
                self.clients[id].session.db,
                call,
            );
        }
        needs
    }

    pub(super) fn dispatch_in_multi(&mut self, id: ClientId, request: &Request) -> Option<Done> {
        let cmd = request.known.map(|(cmd, _)| cmd);
        match cmd {
            Some(Cmd::Exec) => return self.dispatch_exec(id, request),
            Some(cmd @ (Cmd::Discard | Cmd::Reset | Cmd::Quit)) => {
                return self.dispatch_own(id, cmd, request);
            }
            Some(Cmd::Script) if starts_debugger(request.args) => {
                return self.dispatch_own(id, Cmd::Script, request);
            }
            _ => {}
        }
        let own = self.own_route(id)?;
        let (call, mut wire) = self.plan(id, request)?;
        if cmd == Some(Cmd::BgRewriteAof) && request.args.len() == 1 {
            // It keeps the place in EXEC's reply. The permission is tested behind the EXEC.
            wire = Some(encode::to_vec(&[b"PING"]));
        }
        self.send(
            id,
            own,
            wire.as_deref().unwrap_or(request.frame),
            1,
            Task::Queue(call),
            None,
        );
        Some(Done)
    }

    fn dispatch_exec(&mut self, id: ClientId, request: &Request) -> Option<Done> {
        self.drain(id)?;
        let own = self.own_route(id)?;
        let mut grant = None;
        if let Some(needs) = self.needs_of(id, &self.clients[id].session.multi.as_ref()?.calls) {
            if let Some(text) = self.refusal() {
                self.count_refusal();
                let error = local::error(&format!(
                    "EXECABORT Transaction discarded because of: {text}"
                ));
                // Unlike DISCARD, a malformed EXEC ends a transaction whatever the ACL says.
                self.ask(
                    id,
                    own,
                    &encode::to_vec(&[request.args[0], b"abort"]),
                    1,
                    Task::Abort(error),
                );
                return Some(Done);
            }
            grant = Some(self.take_turn(id, own, needs)?);
        }
        let client = &mut self.clients[id];
        client.barrier = true;
        let mut calls = std::mem::take(client.session.multi.as_mut()?).calls;
        let mut bytes = request.frame.to_vec();
        let mut replies = 1;
        // What the proxy adds could not be told from the rest of an irregular reply.
        let is_regular = results::framing(&calls) != Framing::Fenced;
        if is_regular && !self.was_refused(id, Extra::XLen) {
            replies += add_probes(&mut calls, &mut bytes);
        }
        if is_regular
            && calls
                .iter()
                .any(|call| call.role.cmd() == Some(Cmd::BgRewriteAof))
        {
            bytes.extend_from_slice(admin::REWRITE_PERMIT);
            replies += admin::REWRITE_PERMIT_REPLIES;
        }
        self.send(id, own, &bytes, replies, Task::Exec(calls), grant);
        Some(Done)
    }
}
