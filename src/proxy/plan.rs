//! Works out what a request is, what to send for it, and how its reply is to be handled.

use bytes::Bytes;

use super::account::Extra;
use super::client::{Barrier, Verdict};
use super::conversation::{Conversation, Wire};
use super::fence::Framing;
use super::op::{Call, Probe, Role, Task};
use super::scripts::{Decision, Question, Sending, Setting};
use super::session::sets_reply_mode;
use crate::config::Scripts;
use crate::mirror::Meaning;
use crate::resp::{Cmd, Kind, encode};

pub struct Request<'a> {
    pub frame: &'a Bytes,
    /// Never empty.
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

    /// What the backend takes an unknown command for.
    pub fn meaning(&self, talk: &Conversation) -> Meaning {
        (talk.mirror.backend().meaning(self.args[0])).unwrap_or(Meaning::Hidden)
    }

    /// Its index among the counters of commands.
    #[inline]
    pub fn counter(&self) -> usize {
        match self.known {
            Some((_, Kind::Read)) => 0,
            Some((_, Kind::Own)) | None => 2,
            Some(_) => 1,
        }
    }
}

pub struct Plan {
    pub call: Call,
    /// What to send, if not the client's own bytes.
    pub stand_in: Option<Vec<u8>>,
}

#[inline]
pub fn wire<'a>(stand_in: &'a Option<Vec<u8>>, request: &Request<'a>) -> Wire<'a> {
    stand_in
        .as_deref()
        .map_or(Wire::Frame(request.frame), Wire::Made)
}

/// `None` if the backend was asked something first.
#[inline]
pub fn plan(talk: &mut Conversation, request: &Request) -> Option<Plan> {
    let (role, stand_in) = match request.known {
        Some((cmd @ (Cmd::Eval | Cmd::EvalSha | Cmd::FCall | Cmd::Script), _)) => {
            plan_script(talk, cmd, request.args)?
        }
        Some((cmd @ (Cmd::Info | Cmd::EvalRo | Cmd::EvalShaRo | Cmd::FCallRo), _)) => {
            (Role::Observed(cmd), None)
        }
        Some((_, Kind::Read)) => (Role::Read, None),
        Some((cmd, Kind::Own)) => {
            let replies_on = || encode::to_vec(&[request.args[0], b"REPLY", b"ON"]);
            (
                Role::Observed(cmd),
                sets_reply_mode(cmd, request.args).then(replies_on),
            )
        }
        Some((cmd, _)) => (Role::Write(cmd), None),
        // Servers that stop reading a name at the NUL would run a command unseen.
        None if request.args[0].contains(&0) => (Role::Missing, Some(without_nul(request.args))),
        None => (unknown_role(talk, request), None),
    };
    let session = &talk.client.session;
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
    Some(Plan { call, stand_in })
}

fn unknown_role(talk: &Conversation, request: &Request) -> Role {
    let is_let_in = talk.client.findings.verdict != Verdict::Refused;
    let may_write = is_let_in && talk.mirror.backend().may_write(request.args[0]);
    match request.meaning(talk) {
        Meaning::Hidden => Role::Unlisted { may_write },
        Meaning::Missing => Role::Missing,
        Meaning::Renamed(cmd) if cmd.kind_of(request.args) == Kind::Read => Role::Read,
        _ if may_write => Role::Unknown,
        _ => Role::Read,
    }
}

/// The request under a name that no command has.
fn without_nul(args: &[&[u8]]) -> Vec<u8> {
    let name = Vec::from_iter(
        args[0]
            .iter()
            .map(|&byte| if byte == 0 { b'?' } else { byte }),
    );
    encode::to_vec(&[&[&name[..]], &args[1..]].concat())
}

/// What the proxy must know of a script first, it asks with the client's permissions.
fn plan_script(
    talk: &mut Conversation,
    cmd: Cmd,
    args: &[&[u8]],
) -> Option<(Role, Option<Vec<u8>>)> {
    let (backend, scripts) = (talk.mirror.backend(), &mut talk.shared.scripts);
    scripts.follow_backend(backend.epoch(), backend.server());
    let (client, session) = (&talk.client.findings, &mut talk.client.session);
    // A question would be queued in the one case, and use up a flag in the other.
    let may_ask = session.multi.is_none() && !session.has_prefix;
    let setting = Setting {
        wraps: talk.shared.settings.proxy.scripts == Scripts::Wrap
            && backend.server().version > (0, 0),
        facts: may_ask.then_some(&client.scripts),
        loaded: session.multi.as_mut().map(|queued| &mut queued.loaded),
        // With requests behind it a call cannot be tried again, and with no write in flight
        // nothing else would have found that the backend's cache was flushed.
        must_be_sure: !talk.client.inbox.rest().is_empty() && talk.shared.sequencer.is_idle(),
    };
    let (question, bytes) = match scripts.decide(cmd, args, setting) {
        Decision::Ask(question, bytes) => (question, bytes),
        Decision::Send(sending, stand_in) => {
            let role = match sending {
                Sending::Harmless => Role::Observed(cmd),
                Sending::Wrapped(script) => Role::Wrapped(cmd, script),
                Sending::Unwrapped { likely_to_run } => Role::Unwrapped { cmd, likely_to_run },
            };
            return Some((role, stand_in));
        }
    };
    if talk.was_refused(extra_for(&question)) {
        talk.client.findings.scripts.note_unanswered(&question);
        return plan_script(talk, cmd, args);
    }
    keep_apart(talk, Framing::Counted)?;
    let route = talk.data_route(bytes.len())?;
    talk.ask(route, &bytes, 1, Task::ScriptQuestion(question));
    None
}

pub fn extra_for(question: &Question) -> Extra {
    match question {
        Question::Exists(_) => Extra::ScriptExists,
        Question::Load(_) | Question::LoadWrapped(_) => Extra::ScriptLoad,
    }
}

/// `None` until a request of this framing may follow what is in flight. Whatever is in flight when
/// a fence is sent gets its replies in one piece, so it must all be of the same sort.
#[inline]
pub fn keep_apart(talk: &mut Conversation, framing: Framing) -> Option<()> {
    match framing {
        Framing::Counted if talk.client.flight.barrier == Barrier::None => Some(()),
        Framing::FencedOnError if !talk.client.findings.is_muted => Some(()),
        _ => talk.drain(),
    }
}
