//! Decides what becomes of each request.

use bytes::Bytes;

use super::client::Wait;
use super::engine::Engine;
use super::login::Verdict;
use super::op::{Call, Probe, Role, Task};
use super::pubsub::is_subscription;
use super::session::sets_reply_mode;
use super::turn::Needs;
use super::{ClientId, local};
use crate::capture;
use crate::mirror::Link;
use crate::resp::{Cmd, Kind, Limits, ProtocolError, encode, is, split};

const NO_DEBUGGER: &str =
    "ERR the Lua debugger does not work through aofmirror; connect to the backend itself";

/// The request has been dealt with. `None` in its place means that it is to be tried again later.
pub struct Done;

pub struct Request<'a> {
    pub frame: &'a Bytes,
    pub args: &'a [&'a [u8]],
    /// `None` for a command that is not in the table.
    pub known: Option<(Cmd, Kind)>,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(frame: &'a Bytes, args: &'a [&'a [u8]]) -> Self {
        let cmd = args.first().and_then(|name| Cmd::lookup(name));
        Self {
            frame,
            args,
            known: cmd.map(|cmd| (cmd, cmd.kind_of(args))),
        }
    }
}

/// A call, and what to send in its place if not the client's own bytes.
pub type Plan = (Call, Option<Vec<u8>>);

impl Engine {
    /// Sends as many of the client's requests as may go now.
    pub(super) fn run(&mut self, id: ClientId) {
        loop {
            let client = &self.clients[id];
            let is_stopped =
                client.closing.is_some() || client.wait != Wait::Nothing || client.parked.is_some();
            if is_stopped
                || !client.may_send()
                || self.is_backed_up(client)
                || self.next(id).is_none()
            {
                break;
            }
        }
        self.after_run(id);
    }

    #[inline]
    fn next(&mut self, id: ClientId) -> Option<Done> {
        let client = &mut self.clients[id];
        client.barrier = false;
        if client.tunnel {
            return self.tunnel_requests(id);
        }
        if !client.admitted {
            self.pass_gate(id, true)?;
            self.check_login(id);
            return None;
        }
        let max_bulk_bytes = self.settings.proxy.proto_max_bulk_len as usize;
        if let Err(error) = client.scan(Limits {
            max_bulk_bytes,
            logged_in: client.session.logged_in,
        }) {
            return self.protocol_error(id, &error);
        }
        let frame = client.head.take()?;
        let outcome = self.dispatch(id, &Request::new(&frame, &split(&frame)));
        let client = &mut self.clients[id];
        if outcome.is_none() {
            client.head = Some(frame);
            return None;
        }
        client.verdict = None;
        client.facts.clear();
        client.session.asking = false;
        if client.parked.is_none() && !client.blocks && !client.muted {
            client.since.get_or_insert(self.now);
        }
        outcome
    }

    fn protocol_error(&mut self, id: ClientId, error: &ProtocolError) -> Option<Done> {
        let client = &mut self.clients[id];
        if client.in_flight > 0 {
            client.barrier = true;
        } else if error.0.starts_with("unauthenticated") && client.verdict.is_none() {
            // The backend may need no login at all.
            self.pass_gate(id, false)?;
            self.check_login(id);
        } else {
            self.reject(id, "protocol", &format!("ERR {error}"));
        }
        None
    }

    /// No client reaches a backend before the mirror has seen what that backend holds, except to
    /// kill the script that keeps it from looking.
    #[inline]
    fn pass_gate(&mut self, id: ClientId, may_be_rescue: bool) -> Option<()> {
        let backend = &self.mirror.backend;
        if !matches!(backend.link, Link::Connecting | Link::Down) || (backend.busy && may_be_rescue)
        {
            return Some(());
        }
        if backend.link == Link::Down {
            self.mirror.look_at_backend();
        }
        self.clients[id].wait = Wait::Backend;
        None
    }

    #[inline]
    fn dispatch(&mut self, id: ClientId, request: &Request) -> Option<Done> {
        let client = &self.clients[id];
        let is_usual = client.session.logged_in
            && self.mirror.backend.link == Link::Up
            && !self.mirror.backend.busy;
        let refusal = if is_usual {
            None
        } else {
            self.vet(id, request)?
        };
        let in_multi = self.clients[id].session.multi.is_some();
        let outcome = match (refusal, request.known) {
            (Some(error), _) => self.reply(id, &error),
            _ if in_multi => self.dispatch_in_multi(id, request),
            (_, Some((cmd, Kind::Own))) => self.dispatch_own(id, cmd, request),
            (_, Some((cmd, Kind::Blocking))) => self.dispatch_blocking(id, cmd, request),
            _ => self.dispatch_data(id, request),
        }?;
        self.count_command(request.known);
        Some(outcome)
    }

    #[inline]
    pub(super) fn count_command(&mut self, known: Option<(Cmd, Kind)>) {
        self.commands[match known {
            Some((_, Kind::Read)) => 0,
            Some((_, Kind::Own)) | None => 2,
            Some(_) => 1,
        }]
        .inc();
    }

    /// For a client not known to be logged in, or a backend that is not simply up. Gives the error
    /// to answer with, if the request must not be sent.
    fn vet(&mut self, id: ClientId, request: &Request) -> Option<Option<Vec<u8>>> {
        let (cmd, kind) = request.known.unzip();
        let is_control = matches!(cmd, Some(Cmd::Mirror | Cmd::BgRewriteAof));
        let needs_no_check = kind == Some(Kind::Own) && cmd != Some(Cmd::Multi) && !is_control;
        let client = &self.clients[id];
        let is_checked = client.verdict.is_some() || client.session.multi.is_some();
        let is_unsure = !client.session.logged_in || self.mirror.backend.busy;
        self.pass_gate(id, true)?;
        if is_unsure && !is_checked && !needs_no_check {
            self.check_login(id);
            return None;
        }
        if let Some(Verdict::Refused(error)) = &self.clients[id].verdict {
            // Without a login a read goes over its own connection, and gets the very error it should.
            let is_harmless =
                !self.clients[id].session.logged_in && matches!(kind, Some(Kind::Read) | None);
            return Some((!is_harmless && !needs_no_check).then(|| error.clone()));
        }
        self.pass_gate(id, needs_no_check)?;
        Some(self.mirror.backend.turns_away(cmd).map(local::error))
    }

    /// Answers for the backend, behind the replies that the client is owed.
    pub(super) fn reply(&mut self, id: ClientId, reply: &[u8]) -> Option<Done> {
        self.drain(id)?;
        let client = &mut self.clients[id];
        if !client.muted {
            client.output.push(reply);
        }
        Some(Done)
    }

    /// `None` until everything in flight is answered.
    pub(super) fn drain(&mut self, id: ClientId) -> Option<()> {
        let client = &mut self.clients[id];
        client.barrier = client.in_flight > 0;
        (!client.barrier).then_some(())
    }

    /// The text of the error for a write, while the log cannot be written.
    #[inline]
    pub(super) fn refusal(&self) -> Option<String> {
        self.mirror.store.log.failure().map(local::misconf)
    }

    pub(super) fn refuse(&mut self, id: ClientId, text: &str) -> Option<Done> {
        self.reply(id, &local::error(text))?;
        self.metrics.refused_writes_total.inc();
        Some(Done)
    }

    /// Works out how a request's reply is to be handled. `None` if the backend was asked first.
    #[inline]
    pub(super) fn plan(&mut self, id: ClientId, request: &Request) -> Option<Plan> {
        let (role, wire) = match request.known {
            Some((cmd @ (Cmd::Eval | Cmd::EvalSha | Cmd::FCall | Cmd::Script), _)) => {
                self.plan_script(id, cmd, request)?
            }
            Some((cmd @ (Cmd::Info | Cmd::EvalRo | Cmd::EvalShaRo | Cmd::FCallRo), _)) => {
                (Role::Observed(cmd), None)
            }
            Some((_, Kind::Read)) => (Role::Read, None),
            Some((cmd, Kind::Own)) => {
                let stand_in = sets_reply_mode(cmd, request.args)
                    .then(|| encode::to_vec(&[b"CLIENT", b"REPLY", b"ON"]));
                (Role::Observed(cmd), stand_in)
            }
            Some((cmd, _)) => (Role::Write(cmd), None),
            None if self.clients[id].session.logged_in
                && self.mirror.backend.may_write(request.args.first()?) =>
            {
                (Role::Unknown, None)
            }
            None => (Role::Read, None),
        };
        Some((
            Call {
                frame: request.frame.clone(),
                role,
                probe: Probe::None,
            },
            wire,
        ))
    }

    #[inline]
    fn dispatch_data(&mut self, id: ClientId, request: &Request) -> Option<Done> {
        let (mut call, wire) = self.plan(id, request)?;
        let bytes = wire.as_deref().unwrap_or(request.frame);
        let route = match request.known {
            Some(_) if !call.role.may_break_framing() => self.data_route(id, bytes.len())?,
            _ => self.own_route(id)?,
        };
        let mut grant = None;
        if call.role.writes() {
            if let Some(text) = self.refusal() {
                return self.refuse(id, &text);
            }
            let mut needs = Needs::default();
            self.add_needs(&mut needs, self.clients[id].session.key.db, &call);
            grant = Some(self.take_turn(id, route, needs)?);
        }
        // An unknown command may block, and a write behind it would hold the turn meanwhile.
        // And how a script is sent depends on what an earlier SCRIPT command has done.
        self.clients[id].barrier = matches!(request.known, None | Some((Cmd::Script, _)));
        let probe = match call.role {
            Role::Read => {
                self.send(id, route, bytes, 1, Task::Forward, None);
                return Some(Done);
            }
            Role::Write(cmd) => capture::probe(cmd, request.args),
            _ => None,
        };
        if probe.is_some() {
            call.probe = Probe::Sent;
        }
        self.send(
            id,
            route,
            bytes,
            1 + usize::from(probe.is_some()),
            Task::Call(call),
            grant,
        );
        if let Some(probe) = probe {
            self.write_upstream(route, &encode::to_vec(&probe));
        }
        Some(Done)
    }

    pub(super) fn dispatch_own(
        &mut self,
        id: ClientId,
        cmd: Cmd,
        request: &Request,
    ) -> Option<Done> {
        let args = request.args;
        let task = match cmd {
            Cmd::Quit => {
                self.reply(id, &local::status("OK"))?;
                self.begin_closing(id);
                return Some(Done);
            }
            Cmd::Mirror | Cmd::BgRewriteAof => return self.dispatch_admin(id, cmd, request),
            Cmd::Multi if args.len() == 1 => match self.whole_transaction(id) {
                Some(frames) => return self.dispatch_transaction(id, request.frame, &frames),
                None => None,
            },
            Cmd::Wait | Cmd::WaitAof if self.clients[id].wrote_on.is_some() => {
                return self.dispatch_wait(id, request);
            }
            Cmd::Script if starts_debugger(args) => {
                return self.reply(id, &local::error(NO_DEBUGGER));
            }
            // The backend would not answer these two, and would do nothing with them.
            Cmd::ReplConf
                if args
                    .iter()
                    .skip(1)
                    .step_by(2)
                    .any(|arg| is(arg, "ACK") || is(arg, "GETACK")) =>
            {
                return Some(Done);
            }
            // Some servers leave a failed login unanswered if they still owe other replies.
            Cmd::Auth | Cmd::Hello => {
                self.drain(id)?;
                None
            }
            Cmd::Monitor if args.len() == 1 && self.clients[id].session.monitoring => {
                return Some(Done);
            }
            Cmd::Sync | Cmd::PSync => Some(Task::Replicate),
            _ if is_subscription(cmd) => Some(Task::Subscribe(
                cmd,
                (args.len() > 1).then(|| args.len() - 1),
            )),
            _ => None,
        };
        let own = self.own_route(id)?;
        let (call, wire) = self.plan(id, request)?;
        self.clients[id].blocks = matches!(cmd, Cmd::XRead | Cmd::Wait | Cmd::WaitAof);
        self.ask(
            id,
            own,
            wire.as_deref().unwrap_or(request.frame),
            1,
            task.unwrap_or(Task::Call(call)),
        );
        Some(Done)
    }
}

/// The debugger has a protocol of its own, in which writes could not be followed.
pub fn starts_debugger(args: &[&[u8]]) -> bool {
    matches!(args, [_, sub, mode] if is(sub, "DEBUG") && (is(mode, "YES") || is(mode, "SYNC")))
}
