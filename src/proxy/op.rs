//! Requests in flight, and what is to be done with their replies.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::fence::Framing;
use super::pubsub::is_subscription;
use super::scripts::{Question, Script};
use crate::resp::Cmd;
use crate::sequencer::{ClientId, Permit};

/// One command of a client's, as the client sent it.
#[derive(Clone)]
pub struct Call {
    pub frame: Bytes,
    pub role: Role,
    pub probe: Probe,
    pub framing: Framing,
}

impl Call {
    /// Whether, inside a transaction, it may get no frame at all.
    pub fn may_be_unanswered(&self) -> bool {
        use Cmd::{Auth, Hello, Monitor, PSync, ReplConf, Shutdown, Sync};
        self.framing == Framing::Fenced
            || matches!(
                self.role,
                Role::Observed(Auth | Hello | ReplConf | Sync | PSync | Monitor | Shutdown)
            )
    }
}

/// The framing of an `EXEC` of these calls.
pub fn exec_framing(calls: &[Call]) -> Framing {
    let of = |call: &Call| match call.role {
        Role::Observed(cmd) if is_subscription(cmd) => Framing::Fenced,
        _ if call.may_be_unanswered() => Framing::Fenced,
        _ => call.framing,
    };
    calls.iter().map(of).max().unwrap_or(Framing::Counted)
}

#[derive(Clone)]
pub enum Role {
    /// The reply is passed on unread.
    Read,
    /// Changes no data, but the proxy follows or amends its reply.
    Observed(Cmd),
    Write(Cmd),
    /// A script that was sent wrapped.
    Wrapped(Cmd, Arc<Script>),
    /// A script or function sent unchanged, which may write any key.
    Unwrapped {
        cmd: Cmd,
        likely_to_run: bool,
    },
    /// A command that the proxy does not know, and that may write.
    Unknown,
    /// One that the backend does not explain either, so it may be any command under another name.
    Unlisted {
        may_write: bool,
    },
    /// One that the backend did not have when it was asked.
    Missing,
}

impl Role {
    #[inline]
    pub fn writes(&self) -> bool {
        match *self {
            Role::Read | Role::Observed(_) | Role::Missing => false,
            Role::Unlisted { may_write } => may_write,
            Role::Write(_) | Role::Wrapped(..) | Role::Unwrapped { .. } | Role::Unknown => true,
        }
    }

    pub fn cmd(&self) -> Option<Cmd> {
        match *self {
            Role::Observed(cmd)
            | Role::Write(cmd)
            | Role::Wrapped(cmd, _)
            | Role::Unwrapped { cmd, .. } => Some(cmd),
            Role::Read | Role::Missing | Role::Unknown | Role::Unlisted { .. } => None,
        }
    }
}

/// Where the answer to a call's `capture::probe` comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Probe {
    None,
    /// It was sent behind the call, or behind its transaction.
    Sent,
    /// A later trim of this stream in the same transaction accounts for both.
    Deferred,
}

/// How a blocking command is tried.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    InMulti,
    /// Without `MULTI`, for when the shadow says that there is something to take.
    Bare,
    /// With a negative timeout, which has the backend check all the rest and take nothing.
    CheckOnly,
}

pub enum Task {
    /// The reply is passed on unread.
    Forward,
    /// The same, for a request that can be sent again if its lane closes.
    Read(Bytes),
    /// The call's reply, then its probe's.
    Call(Call),
    /// The stand-in for a `CLIENT REPLY` that has taken effect already.
    ReplyMode,
    /// The first login of a `HELLO` that has several, and the `HELLO` for the rest.
    PartialHello(Call, Bytes),
    /// A call that should be answered with `QUEUED`.
    Queue(Call),
    /// `EXEC` of these queued calls, then what `transaction` sends behind it.
    Exec(Vec<Call>),
    /// The same, with the replies to `MULTI` and to each call first.
    Transaction(Vec<Call>),
    /// A stand-in that spoils the open transaction, for which the client gets this error.
    Refuse(Vec<u8>),
    /// A stand-in that ends it, likewise.
    Abort(Vec<u8>),
    /// A try of the client's blocking command.
    Attempt(Call, Form),
    /// Ends after this many notices; with no names, when nothing is subscribed.
    Subscribe(Cmd, Option<usize>),
    /// `SYNC` or `PSYNC`. Unless it is refused, the connection stops being RESP.
    Replicate,
    /// A slice of a `WAIT` that began at this time, on a lane.
    Wait(Bytes, Instant),
    /// The backend's `enable-*` settings.
    LocalOnly,
    ScriptQuestion(Question),
    /// The `MULTI` in which the right to this command of the proxy's is tested.
    BeginTest(Bytes),
    Test(Bytes),
    BackendId,
}

impl Task {
    #[inline]
    pub fn calls(&self) -> &[Call] {
        match self {
            Task::Call(call) | Task::Attempt(call, _) => std::slice::from_ref(call),
            Task::Exec(calls) | Task::Transaction(calls) => calls,
            _ => &[],
        }
    }

    #[inline]
    pub fn framing(&self) -> Framing {
        match self {
            Task::Call(call) | Task::PartialHello(call, _) => call.framing,
            Task::Exec(calls) => exec_framing(calls),
            Task::Subscribe(cmd, _) => Framing::of(*cmd, &[]),
            _ => Framing::Counted,
        }
    }

    pub fn is_login(&self) -> bool {
        matches!(self, Task::Call(call) | Task::PartialHello(call, _)
            if matches!(call.role, Role::Observed(Cmd::Auth | Cmd::Hello)))
    }
}

/// What is known of a request in flight, whatever its task.
pub struct Sent {
    pub client: ClientId,
    pub at: Instant,
    pub bytes: usize,
    /// `CLIENT REPLY` has turned its reply off.
    pub is_muted: bool,
    pub permit: Option<Permit>,
    pub framing: Framing,
}

pub struct Op {
    pub sent: Sent,
    pub task: Task,
    /// Replies that the task still needs, all of which it gets at once.
    pub replies: usize,
}
