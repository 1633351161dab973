//! Requests in flight, and what is to be done with their replies.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::ClientId;
use super::fence::Framing;
use super::scripts::{Question, Script};
use crate::resp::Cmd;

/// One command of a client's, as the client sent it.
pub struct Call {
    pub frame: Bytes,
    pub role: Role,
    pub probe: Probe,
    pub framing: Framing,
}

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
        !matches!(
            self,
            Role::Read | Role::Observed(_) | Role::Unlisted { may_write: false } | Role::Missing
        )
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

pub enum Task {
    Forward,
    /// A read on a lane, which can be sent again if the lane closes.
    Read(Bytes),
    /// The first login of a `HELLO` that has several, and the `HELLO` for the rest.
    PartialHello(Call, Bytes),
    /// The call's reply, then its probe's.
    Call(Call),
    /// A call that should be answered with `QUEUED`.
    Queue(Call),
    /// `EXEC` of these queued calls, then what `transaction` sends behind it.
    Exec(Vec<Call>),
    /// The same, with the replies to `MULTI` and to each call first.
    Transaction(Vec<Call>),
    /// A stand-in that spoils the open transaction, for which the client gets this error.
    Refuse(Vec<u8>),
    /// A `DISCARD`, for which the client gets this error.
    Abort(Vec<u8>),
    /// A try of the client's blocking command.
    Attempt,
    /// Ends after this many notices; with no names, when nothing is subscribed.
    Subscribe(Cmd, Option<usize>),
    /// `SYNC` or `PSYNC`. Unless it is refused, the connection stops being RESP.
    Replicate,
    /// A slice of a `WAIT` that began at this time, on a lane.
    Wait(Bytes, Instant),
    LocalOnly,
    ScriptQuestion(Question),
    /// The `MULTI` in which this control command's permission is tested.
    PermitBegin(Bytes),
    Permit(Bytes),
    BackendId,
}

impl Task {
    pub fn calls(&self) -> &[Call] {
        match self {
            Task::Call(call) => std::slice::from_ref(call),
            Task::Exec(calls) | Task::Transaction(calls) => calls,
            _ => &[],
        }
    }

    #[inline]
    pub fn framing(&self) -> Framing {
        match self {
            Task::Call(call) => call.framing,
            Task::Exec(calls) | Task::Transaction(calls) => super::results::framing(calls),
            Task::Subscribe(cmd, _) => Framing::of(*cmd, &[]),
            _ => Framing::Counted,
        }
    }
}

pub struct Op {
    pub client: ClientId,
    pub task: Task,
    /// Replies that the task needs, all of which it gets at once.
    pub replies: usize,
    /// The size of what was sent.
    pub bytes: usize,
    pub sent: Instant,
    /// `CLIENT REPLY` has turned this reply off.
    pub muted: bool,
    pub grant: Option<Grant>,
    pub framing: Framing,
}

/// Leave to send a write.
#[derive(Debug, Clone, Copy)]
pub struct Grant {
    /// The backend will report which keys it changes.
    pub watched: bool,
}
