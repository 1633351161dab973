//! What is known of the backend, and what that means for clients.

use bytes::Bytes;
use hashbrown::HashMap;

use crate::capture::Server;
use crate::resp::Cmd;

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
    pub link: Link,
    pub server: Server,
    /// A script has been running for so long that the backend answers BUSY.
    pub busy: bool,
    /// It refused the proxy's latest read, so nothing should wait for the next one.
    pub(super) refuses_reads: bool,
    /// What clients get while the link is `Halted` or `RefillWaits`.
    pub(super) error: String,
    /// How often it has answered the control connection's `INFO`.
    pub heartbeats: u64,
    /// Rises whenever the backend may have lost its cache of scripts.
    pub epoch: u64,
    /// For each command that the proxy's own table lacks, in lower case: whether it writes.
    /// `None` where `COMMAND` is blocked.
    pub(super) other_commands: Option<HashMap<Bytes, bool>>,
}

impl Backend {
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

    /// Whether `COMMAND` has an entry of this name. It lists a renamed command under its old one.
    pub fn lists(&self, name: &[u8]) -> bool {
        self.writes(name).is_some()
    }

    pub(super) fn writes(&self, name: &[u8]) -> Option<bool> {
        let name = name.get(..name.len().min(256))?.to_ascii_lowercase();
        self.other_commands.as_ref()?.get(name.as_slice()).copied()
    }

    /// Whether the backend can say which arguments of a command are keys.
    pub fn names_keys(&self) -> bool {
        self.other_commands.is_some()
    }
}
