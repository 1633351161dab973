//! What is known of the backend, and what that means for clients.

use std::collections::VecDeque;

use bytes::Bytes;
use hashbrown::HashMap;

use crate::capture::Server;
use crate::resp::{Args, Cmd, Reply};

const MAX_NAME_BYTES: usize = 256;
const MAX_MEANINGS: usize = 1024;

/// What `COMMAND` says of a command that the proxy's own table lacks.
#[derive(Clone, Copy)]
pub struct OtherCommand {
    pub writes: bool,
    /// Its first and last key and the step between them, if those are all, and it cannot block.
    pub keys: Option<(usize, isize, usize)>,
}

/// Something that a client's command waits to know.
#[derive(Clone, PartialEq, Eq)]
pub enum Question {
    Meaning(Vec<u8>),
    LocalOnly,
}

/// What the backend takes a name for that the proxy's own table lacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Meaning {
    /// A module's command, or one that is newer than the proxy.
    Listed,
    Renamed(Cmd),
    Missing,
    /// The backend does not tell the proxy.
    Hidden,
}

/// Which of the backend's `enable-*` settings are `local`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum LocalOnly {
    #[default]
    Unasked,
    Hidden,
    Known(Vec<Vec<u8>>),
}

impl LocalOnly {
    pub const QUESTION: [&[u8]; 3] = [b"CONFIG", b"GET", b"enable-*"];

    pub fn from_reply(reply: Reply) -> Self {
        let Some(words) = reply.strings().filter(|_| reply.items().is_some()) else {
            return Self::Hidden;
        };
        let local = words.chunks_exact(2).filter(|pair| pair[1] == b"local");
        Self::Known(local.map(|pair| pair[0].to_vec()).collect())
    }
}

/// How far the control connection has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Link {
    /// Nobody has yet looked at what this backend holds, so clients wait.
    #[default]
    Connecting,
    /// It cannot be reached, so clients are closed.
    Down,
    /// It is loading its dataset, and tells clients so itself.
    Loading,
    /// It came back empty, and a person must decide.
    Halted,
    /// It came back empty, and cannot take its data yet, as a cluster node that has just started.
    RefillWaits,
    /// It answers clients but not the proxy, so nothing can be read back.
    NoAccess,
    Up,
}

#[derive(Default)]
pub struct Backend {
    pub(super) link: Link,
    pub(super) server: Server,
    /// Its error, while a script has been running for so long that it answers BUSY.
    pub(super) busy: Option<String>,
    /// At most one for each client.
    pub(super) questions: VecDeque<Question>,
    meanings: HashMap<Vec<u8>, Meaning>,
    pub(super) local_only: LocalOnly,
    /// It refused the proxy's latest read, so nothing should wait for the next one.
    pub(super) refuses_reads: bool,
    /// It refuses `CLIENT TRACKING`.
    pub(super) refuses_tracking: bool,
    /// What clients get while the link is `Halted` or `RefillWaits`.
    pub(super) error: String,
    /// How often it has answered the control connection's `INFO`.
    pub(super) heartbeats: u64,
    /// Rises whenever the backend may have lost its cache of scripts.
    pub(super) epoch: u64,
    /// For each command that the proxy's own table lacks, by its name in lower case.
    /// `None` where `COMMAND` is blocked.
    other_commands: Option<HashMap<Bytes, OtherCommand>>,
}

impl Backend {
    #[inline]
    pub fn link(&self) -> Link {
        self.link
    }

    #[inline]
    pub fn server(&self) -> Server {
        self.server
    }

    #[inline]
    pub fn busy(&self) -> Option<&str> {
        self.busy.as_deref()
    }

    pub fn heartbeats(&self) -> u64 {
        self.heartbeats
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn local_only(&self) -> &LocalOnly {
        &self.local_only
    }

    pub fn set_link(&mut self, link: Link) {
        self.link = link;
    }

    /// Takes in how an `INFO` went: whether it was answered, or the error that put it off.
    pub fn note_heartbeat(&mut self, is_answered: bool, busy: Option<String>) {
        self.busy = busy;
        self.heartbeats += u64::from(is_answered);
    }

    pub fn note_readable(&mut self) {
        self.refuses_reads = false;
    }

    pub fn next_question(&self) -> Option<Question> {
        self.questions.front().cloned()
    }

    pub fn finish_question(&mut self) {
        self.questions.pop_front();
    }

    pub fn learn_local_only(&mut self, local_only: LocalOnly) {
        self.local_only = local_only;
    }

    pub fn learn_commands(&mut self, others: Option<HashMap<Bytes, OtherCommand>>) {
        self.other_commands = others;
    }

    /// The error for a command that must not reach a backend which lacks its data.
    pub fn turns_away(&self, cmd: Option<Cmd>) -> Option<&str> {
        use Cmd::*;
        let sets_up = matches!(cmd, Some(Auth | Hello | Client | Mirror | Quit | Select));
        // What it takes to bring a node back into service.
        let mends = matches!(
            cmd,
            Some(
                Ping | Info
                    | Role
                    | Command
                    | Cluster
                    | Config
                    | Acl
                    | ReplicaOf
                    | SlaveOf
                    | Script
            )
        );
        match self.link {
            Link::Halted if !sets_up => Some(&self.error),
            Link::RefillWaits if !sets_up && !mends => Some(&self.error),
            _ => None,
        }
    }

    /// Whether a command that the proxy does not know may write.
    pub fn may_write(&self, name: &[u8]) -> bool {
        self.writes(name).unwrap_or(true)
    }

    /// `None` if the backend can be asked, and has not been.
    pub fn meaning(&self, name: &[u8]) -> Option<Meaning> {
        if self.writes(name).is_some() {
            return Some(Meaning::Listed);
        }
        if name.len() > MAX_NAME_BYTES || name.contains(&0) {
            return Some(Meaning::Missing);
        }
        let is_answering = self.link == Link::Up && self.busy.is_none();
        let known = self.meanings.get(&name.to_ascii_lowercase()).copied();
        known.or((!is_answering || !self.names_keys()).then_some(Meaning::Hidden))
    }

    pub fn learn_meaning(&mut self, name: Vec<u8>, meaning: Meaning) {
        if self.meanings.len() >= MAX_MEANINGS {
            self.meanings.clear();
        }
        self.meanings.insert(name.to_ascii_lowercase(), meaning);
    }

    /// Takes in what a new control connection has found.
    pub fn attach(&mut self, server: Server, is_same_process: bool, refuses_tracking: bool) {
        (self.server, self.refuses_tracking) = (server, refuses_tracking);
        if !is_same_process {
            self.epoch += 1;
            self.meanings.clear();
            self.local_only = LocalOnly::Unasked;
        }
        if matches!(self.link, Link::NoAccess | Link::Loading) {
            self.link = Link::Connecting;
        }
    }

    /// `None` for a command that the backend has not listed.
    pub fn writes(&self, name: &[u8]) -> Option<bool> {
        Some(self.other_command(name)?.writes)
    }

    fn other_command(&self, name: &[u8]) -> Option<&OtherCommand> {
        let name = name[..name.len().min(MAX_NAME_BYTES)].to_ascii_lowercase();
        self.other_commands.as_ref()?.get(name.as_slice())
    }

    /// The keys of a command that the proxy's own table lacks, if it has some in fixed places.
    pub fn keys_of<'a>(&self, args: &[&'a [u8]]) -> Option<Args<'a>> {
        let (first, last, step) = self.other_command(args.first()?)?.keys?;
        let last = usize::try_from(last)
            .ok()
            .or(args.len().checked_add_signed(last))?;
        let keys: Args = args
            .get(first..=last)?
            .iter()
            .step_by(step)
            .copied()
            .collect();
        (!keys.is_empty()).then_some(keys)
    }

    /// Whether the backend can say which arguments of a command are keys.
    pub fn names_keys(&self) -> bool {
        self.other_commands.is_some()
    }
}
