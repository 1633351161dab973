//! Decides what becomes of each request.

use bytes::Bytes;

use super::account::Extra;
use super::client::Wait;
use super::engine::Engine;
use super::fence::Framing;
use super::hello;
use super::login::Verdict;
use super::op::{Call, Probe, Role, Task};
use super::pubsub::is_subscription;
use super::session::{Login, looks_like_reply_mode, sets_reply_mode};
use super::turn::Needs;
use super::{ClientId, local};
use crate::capture;
use crate::mirror::{Link, Meaning, Question};
use crate::resp::{Cmd, Kind, Limits, ProtocolError, encode, is, split};

const NO_DEBUGGER: &str =
    "ERR the Lua debugger does not work through aofmirror; connect to the backend itself";

const NO_RENAMED_REPLY_MODE: &str =
    "ERR aofmirror cannot follow CLIENT REPLY under another name; connect to the backend itself";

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
        if matches!(client.session.login, Login::Unchecked) {
            self.pass_gate(id, true)?;
            self.check_for_password(id);
            return None;
        }
        let max_bulk_bytes = self.settings.proxy.proto_max_bulk_len as usize;
        if let Err(error) = client.scan(Limits {
            max_bulk_bytes,
            logged_in: client.session.is_logged_in()
                || matches!(client.verdict, Some(Verdict::Passed)),
        }) {
            return self.protocol_error(id, &error);
        }
        let frame = client.head.take()?;
        let args = split(&frame);
        let outcome = self
            .identify(id, &frame, &args)
            .and_then(|request| self.dispatch(id, &request));
        drop(args);
        let client = &mut self.clients[id];
        if outcome.is_none() {
            client.head = Some(frame);
            return None;
        }
        client.verdict = None;
        client.facts.clear();
        client.may_retry = !std::mem::take(&mut client.session.has_prefix) && !client.muted;
        if client.parked.is_none() && !client.blocks && !client.muted {
            client.since.get_or_insert(self.now);
        }
        outcome
    }

    /// Looks a request up, under the name that the operator has given its command if need be.
    #[inline]
    fn identify<'a>(
        &mut self,
        id: ClientId,
        frame: &'a Bytes,
        args: &'a [&'a [u8]],
    ) -> Option<Request<'a>> {
        let mut request = Request::new(frame, args);
        if request.known.is_some() || is_from_a_browser(args) {
            return Some(request);
        }
        self.pass_gate(id, true)?;
        let meaning = self.mirror.lock().backend().meaning(args.first()?);
        match meaning {
            None => {
                self.wait_for_answer(id, Question::Meaning(args[0].into()));
                return None;
            }
            // Who knows the new name of BGREWRITEAOF means the backend's.
            Some(Meaning::Renamed(cmd))
                if cmd.kind_of(args) == Kind::Own && cmd != Cmd::BgRewriteAof =>
            {
                request.known = Some((cmd, Kind::Own));
            }
            Some(_) => {}
        }
        Some(request)
    }

    pub(super) fn wait_for_answer(&mut self, id: ClientId, question: Question) {
        self.mirror.lock().ask(question);
        self.clients[id].wait = Wait::Answer;
        self.askers.push(id);
    }

    fn protocol_error(&mut self, id: ClientId, error: &ProtocolError) -> Option<Done> {
        let client = &mut self.clients[id];
        if client.in_flight > 0 {
            client.barrier = true;
        } else if error.0.starts_with("unauthenticated") && client.verdict.is_none() {
            // The password may have been lifted.
            self.pass_gate(id, false)?;
            self.check_for_password(id);
        } else {
            self.reject(id, "protocol", &format!("ERR {error}"));
        }
        None
    }

    /// No client reaches a backend before the mirror has seen what that backend holds, except to
    /// kill the script that keeps it from looking.
    #[inline]
    fn pass_gate(&mut self, id: ClientId, may_be_rescue: bool) -> Option<()> {
        let link = self.mirror.lock().backend().link();
        if !matches!(link, Link::Connecting | Link::Down)
            || (self.mirror.lock().backend().busy().is_some() && may_be_rescue)
        {
            return Some(());
        }
        if link == Link::Down {
            self.mirror.lock().look_at_backend();
        }
        self.clients[id].wait = Wait::Backend;
        None
    }

    #[inline]
    fn dispatch(&mut self, id: ClientId, request: &Request) -> Option<Done> {
        let client = &self.clients[id];
        let is_usual = client.session.is_logged_in()
            && self.mirror.lock().backend().link() == Link::Up
            && self.mirror.lock().backend().busy().is_none();
        let refusal = if is_usual {
            None
        } else {
            self.vet(id, request)?
        };
        let in_multi = self.clients[id].session.multi.is_some();
        if let (None, Some((cmd, Kind::Own))) = (&refusal, request.known)
            && let Some(error) = self.refuse_if_remote(id, cmd, request.args)?
        {
            return self.refuse_in_place(id, local::error(&error));
        }
        let outcome = match (refusal, request.known) {
            (Some(error), _) => self.refuse_in_place(id, error),
            (_, None) if is_from_a_browser(request.args) => {
                self.drain(id)?;
                self.count_rejection("protocol");
                self.begin_closing(id);
                Some(Done)
            }
            (_, None)
                if looks_like_reply_mode(request.args)
                    && self.meaning(request) == Meaning::Hidden =>
            {
                self.reply(id, &local::error(NO_RENAMED_REPLY_MODE))
            }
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
        let is_rescue = kind == Some(Kind::Own) && cmd != Some(Cmd::Multi) && !is_control;
        self.pass_gate(id, true)?;
        let client = &self.clients[id];
        let is_queued = client.session.multi.is_some();
        // What the proxy only passes on is refused by the backend itself.
        let is_passed_on = is_rescue || (kind == Some(Kind::Read) && cmd != Some(Cmd::Script));
        match &client.verdict {
            Some(Verdict::Refused(error)) if cmd.is_some() => return Some(Some(error.clone())),
            Some(_) => {}
            None if is_queued => {}
            None if !client.session.is_logged_in() && !is_passed_on => {
                self.check_for_password(id);
                return None;
            }
            None => {}
        }
        let mirror = self.mirror.lock();
        let backend = mirror.backend();
        if let (Link::Connecting | Link::Down, Some(error), false) =
            (backend.link(), backend.busy(), is_rescue)
        {
            return Some(Some(local::error(error)));
        }
        drop(mirror);
        self.pass_gate(id, is_rescue)?;
        Some(
            self.mirror
                .lock()
                .backend()
                .turns_away(cmd)
                .map(local::error),
        )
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

    /// Answers with an error that, like the backend's own, spoils an open transaction.
    fn refuse_in_place(&mut self, id: ClientId, error: Vec<u8>) -> Option<Done> {
        if self.clients[id].session.multi.is_none() {
            return self.reply(id, &error);
        }
        let own = self.own_route(id)?;
        self.send(
            id,
            own,
            b"aofmirror-refused\r\n",
            1,
            Task::Refuse(error),
            None,
        );
        Some(Done)
    }

    /// `None` until everything in flight is answered.
    pub(super) fn drain(&mut self, id: ClientId) -> Option<()> {
        let client = &mut self.clients[id];
        client.barrier = client.in_flight > 0;
        (!client.barrier).then_some(())
    }

    /// The text of the error for a write, while the log cannot be written, or while it would wait
    /// for a script that the backend is busy with.
    #[inline]
    pub(super) fn refusal(&self) -> Option<String> {
        let mirror = self.mirror.lock();
        let must_wait = || self.turn.in_flight > 0 || mirror.wants_quiet();
        let busy = || Some(mirror.backend().busy().filter(|_| must_wait())?.to_owned());
        mirror.journal().failure().map(local::misconf).or_else(busy)
    }

    pub(super) fn refuse(&mut self, id: ClientId, text: &str) -> Option<Done> {
        self.reply(id, &local::error(text))?;
        self.count_refusal();
        Some(Done)
    }

    pub(super) fn count_refusal(&self) {
        if self.mirror.lock().journal().failure().is_some() {
            self.metrics.refused_writes_total.inc();
        }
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
                    .then(|| encode::to_vec(&[request.args[0], b"REPLY", b"ON"]));
                (Role::Observed(cmd), stand_in)
            }
            Some((cmd, _)) => (Role::Write(cmd), None),
            // Servers that stop reading a name at the NUL would run a command unseen.
            None if request.args.first()?.contains(&0) => {
                (Role::Read, Some(disarmed(request.args)))
            }
            None => {
                let is_let_in = !matches!(self.clients[id].verdict, Some(Verdict::Refused(_)));
                let may_write =
                    is_let_in && self.mirror.lock().backend().may_write(request.args[0]);
                let role = match self.meaning(request) {
                    Meaning::Hidden => Role::Unlisted { may_write },
                    Meaning::Missing => Role::Missing,
                    Meaning::Renamed(cmd) if cmd.kind_of(request.args) == Kind::Read => Role::Read,
                    _ if may_write => Role::Unknown,
                    _ => Role::Read,
                };
                (role, None)
            }
        };
        let session = &self.clients[id].session;
        let framing = match (&role, request.known) {
            (Role::Wrapped(..) | Role::Missing, _) => Framing::Counted,
            (Role::Unlisted { .. }, _) => Framing::Fenced,
            (_, None) => Framing::FencedOnError,
            // Some servers leave a failed login unanswered while they have a push to send.
            (_, Some((Cmd::Auth | Cmd::Hello, _))) if session.gets_pushes() => Framing::Fenced,
            (_, Some((cmd, _))) => Framing::of(cmd, request.args),
        };
        let call = Call {
            frame: request.frame.clone(),
            role,
            probe: Probe::None,
            // A script can give a status that looks like one of MONITOR's lines.
            framing: match framing {
                Framing::FencedOnError if session.monitoring => Framing::Fenced,
                framing => framing,
            },
        };
        Some((call, wire))
    }

    fn meaning(&self, request: &Request) -> Meaning {
        let name = request.args.first().copied().unwrap_or_default();
        self.mirror
            .lock()
            .backend()
            .meaning(name)
            .unwrap_or(Meaning::Hidden)
    }

    pub(super) fn was_refused(&self, id: ClientId, extra: Extra) -> bool {
        (self.accounts).was_refused(&self.clients[id].identity.user, extra)
    }

    pub(super) fn note_refusal(&mut self, id: ClientId, extra: Extra) {
        (self.accounts).note_refusal(&self.clients[id].identity.user, extra, self.now);
    }

    /// `None` until a request of this framing may follow what is in flight. Whatever is in flight
    /// when a fence is sent gets its replies in one piece, so it must all be of the same sort.
    #[inline]
    pub(super) fn keep_apart(&mut self, id: ClientId, call: &Call) -> Option<()> {
        let client = &self.clients[id];
        match call.framing {
            Framing::Counted if !client.may_need_fence => Some(()),
            Framing::FencedOnError if !client.muted => Some(()),
            _ => self.drain(id),
        }
    }

    #[inline]
    fn dispatch_data(&mut self, id: ClientId, request: &Request) -> Option<Done> {
        let (mut call, wire) = self.plan(id, request)?;
        let bytes = wire.as_deref().unwrap_or(request.frame);
        self.keep_apart(id, &call)?;
        let route = match call.framing {
            Framing::Counted if request.known.is_some() => self.data_route(id, bytes.len())?,
            _ => self.own_route(id)?,
        };
        let mut grant = None;
        if call.role.writes() {
            if let Some(text) = self.refusal() {
                return self.refuse(id, &text);
            }
            let mut needs = Needs::default();
            self.add_needs(&mut needs, self.clients[id].session.db, &call);
            grant = Some(self.take_turn(id, route, needs)?);
        }
        // An unknown command may block, and a write behind it would hold the turn meanwhile.
        // And how a script is sent depends on what an earlier SCRIPT command has done.
        self.clients[id].barrier = matches!(request.known, None | Some((Cmd::Script, _)));
        let probe = match (&call.role, request.known) {
            (Role::Read, Some((cmd, _))) => {
                let task = match cmd {
                    Cmd::Publish | Cmd::SPublish => Task::Forward,
                    _ => Task::Read(call.frame),
                };
                self.send(id, route, bytes, 1, task, None);
                return Some(Done);
            }
            (&Role::Write(cmd), _) => {
                capture::probe(cmd, request.args).filter(|_| !self.was_refused(id, Extra::XLen))
            }
            _ => None,
        };
        if probe.is_some() {
            call.probe = Probe::Sent;
        }
        let replies = 1 + usize::from(probe.is_some());
        self.send(id, route, bytes, replies, Task::Call(call), grant);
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
        if self.clients[id].may_need_fence {
            self.drain(id)?;
        }
        let task = match cmd {
            Cmd::Quit => {
                self.reply(id, &local::status("OK"))?;
                self.begin_closing(id);
                return Some(Done);
            }
            Cmd::Mirror | Cmd::BgRewriteAof => return self.dispatch_admin(id, cmd, request),
            Cmd::Multi if args.len() == 1 => match self.whole_transaction(id) {
                Some(frames)
                    if self
                        .dispatch_transaction(id, request.frame, &frames)?
                        .is_some() =>
                {
                    return Some(Done);
                }
                _ => None,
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
        let (call, wire) = self.plan(id, request)?;
        self.keep_apart(id, &call)?;
        let own = self.own_route(id)?;
        let (resp3, server) = (
            self.clients[id].session.resp3,
            self.mirror.lock().backend().server(),
        );
        if cmd == Cmd::Hello
            && call.framing == Framing::Counted
            && let Some((first, rest)) = hello::split_logins(args, resp3, server)
        {
            let frame = Bytes::from(first);
            let call = Call {
                frame: frame.clone(),
                ..call
            };
            self.ask(id, own, &frame, 1, Task::PartialHello(call, rest.into()));
            return Some(Done);
        }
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

/// Servers hang up on these, in case a web page has been made to send commands.
fn is_from_a_browser(args: &[&[u8]]) -> bool {
    (args.first()).is_some_and(|name| is(name, "POST") || is(name, "Host:"))
}

/// The request under a name that no command has.
fn disarmed(args: &[&[u8]]) -> Vec<u8> {
    let name: Vec<u8> = (args[0].iter())
        .map(|&byte| if byte == 0 { b'?' } else { byte })
        .collect();
    encode::to_vec(&[&[&name[..]], &args[1..]].concat())
}

/// The debugger has a protocol of its own, in which writes could not be followed.
pub fn starts_debugger(args: &[&[u8]]) -> bool {
    matches!(args, [_, sub, mode] if is(sub, "DEBUG") && (is(mode, "YES") || is(mode, "SYNC")))
}
