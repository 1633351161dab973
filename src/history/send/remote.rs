//! The server or cluster at the other end: its nodes, its slots and its clock.

use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::runtime::Runtime;

use super::node::Node;
use crate::backend::Target;
use crate::capture::Server;
use crate::history::error::Error;
use crate::history::runtime::runtime;
use crate::history::{text, time};
use crate::resp::{Cmd, Reply, is};

const SLOTS: usize = 16_384;
/// How long a slot may stay unavailable, as it is for a moment during a reshard or failover.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Remote {
    runtime: Rc<Runtime>,
    /// The first is the one that the user named.
    pub(super) nodes: Vec<Node>,
    /// Each slot's index into `nodes`. Empty unless this is a cluster.
    owners: Vec<usize>,
    pub server: Server,
    /// Its clock minus ours.
    pub clock_offset_ms: i64,
}

impl Remote {
    pub fn open(target: &Target) -> Result<Remote, Error> {
        if let Some(db @ 1..) = target.db() {
            return Err(Error::Failed(format!(
                "the log names its own databases, so leave /{db} out of the address; --db picks among them"
            )));
        }
        let runtime = Rc::new(runtime()?);
        let mut node = Node::open(&runtime, target.clone())?;
        let info = node.call(&[b"INFO", b"server"])?;
        if Reply::new(&info).is_error_of("NOAUTH") {
            return Err(Error::Failed(format!(
                "{target} needs a login: give redis://USER:PASSWORD@{target}, or --password-file"
            )));
        }
        let clock = node.call(&[b"TIME"])?;
        let slots = node.call(&[b"CLUSTER", b"SLOTS"])?;
        let mut remote = Remote {
            runtime,
            nodes: vec![node],
            owners: Vec::new(),
            server: Server::from_info(Reply::new(&info).bytes().unwrap_or_default()),
            clock_offset_ms: time::of_server(Reply::new(&clock))
                .map_or(0, |ms| ms - time::now_ms()),
        };
        if let Some(ranges) = Reply::new(&slots).items() {
            remote.owners = vec![0; SLOTS];
            for (first, last, host, port) in ranges.filter_map(slot_range) {
                let owner = remote.node_at(0, &host, port)?;
                remote.owners[first..=last].fill(owner);
            }
        }
        Ok(remote)
    }

    pub fn target(&self) -> &Target {
        &self.nodes[0].target
    }

    pub fn is_cluster(&self) -> bool {
        !self.owners.is_empty()
    }

    /// The time on its clock.
    pub fn now_ms(&self) -> i64 {
        time::now_ms() + self.clock_offset_ms
    }

    pub fn slot(&self, key: &[u8]) -> Option<u16> {
        self.is_cluster()
            .then(|| redis_protocol::redis_keyslot(key))
    }

    /// The command without the stream counters, if the server is too old to keep them.
    #[inline]
    pub fn accepted_part<'a, 'b>(&self, cmd: Option<Cmd>, args: &'a [&'b [u8]]) -> &'a [&'b [u8]] {
        let is_old = || self.server != Server::default() && !self.server.has_redis(7, 0);
        match (cmd, args) {
            (Some(Cmd::XSetId), [_, _, _, _, ..]) if is_old() => &args[..3],
            (Some(Cmd::XGroup), [head @ .., option, _])
                if head.len() >= 5 && is(option, "ENTRIESREAD") && is_old() =>
            {
                head
            }
            _ => args,
        }
    }

    /// The node that serves a slot.
    pub fn owner(&self, slot: Option<u16>) -> usize {
        slot.map_or(0, |slot| self.owners[usize::from(slot)])
    }

    pub fn masters(&self) -> Vec<usize> {
        let serves = |&index: &usize| !self.is_cluster() || self.owners.contains(&index);
        (0..self.nodes.len()).filter(serves).collect()
    }

    /// One node's reply to one command, while no other is owed.
    pub fn call(&mut self, node: usize, args: &[&[u8]]) -> Result<Bytes, Error> {
        self.nodes[node].call(args)
    }

    /// Every master's reply to one command.
    pub fn ask_masters(&mut self, args: &[&[u8]]) -> Result<Vec<Bytes>, Error> {
        self.masters()
            .into_iter()
            .map(|index| self.nodes[index].call(args))
            .collect()
    }

    /// A node that gives no host means the one it was reached by.
    fn node_at(&mut self, told_by: usize, host: &str, port: u16) -> Result<usize, Error> {
        let teller = &self.nodes[told_by].target;
        let host = match host {
            "" | "?" => teller.host().unwrap_or("localhost"),
            host => host,
        };
        let target = teller.with_address(host, port);
        let name = target.to_string();
        if let Some(known) = self
            .nodes
            .iter()
            .position(|node| node.target.to_string() == name)
        {
            return Ok(known);
        }
        self.nodes.push(Node::open(&self.runtime, target)?);
        Ok(self.nodes.len() - 1)
    }

    /// Runs `attempt` on the slot's node, and again wherever the error that it returns points.
    /// It is told whether to send `ASKING`. Any other error comes back to the caller.
    pub(super) fn follow(
        &mut self,
        slot: Option<u16>,
        mut attempt: impl FnMut(&mut Node, bool) -> Result<Option<Bytes>, Error>,
    ) -> Result<Option<Bytes>, Error> {
        let started = Instant::now();
        let (mut index, mut asking, mut hops) = (self.owner(slot), false, 0);
        loop {
            let refusal = attempt(&mut self.nodes[index], asking)?;
            let Some((slot, error)) = slot.zip(refusal.as_deref().map(Reply::new)) else {
                return Ok(refusal);
            };
            if let Some((host, port)) = redirect(error) {
                index = self.node_at(index, host, port)?;
                asking = error.is_error_of("ASK");
                if !asking {
                    self.owners[usize::from(slot)] = index;
                }
            } else if ["TRYAGAIN", "CLUSTERDOWN"]
                .iter()
                .any(|code| error.is_error_of(code))
            {
                (index, asking) = (self.owner(Some(slot)), false);
            } else {
                return Ok(refusal);
            }
            hops += 1;
            if hops > 2 {
                std::thread::sleep(Duration::from_millis(50));
            }
            if started.elapsed() > PATIENCE {
                return Err(Error::Failed(format!(
                    "slot {slot} stayed unavailable ({}); look at `redis-cli --cluster check {}`",
                    text::error(error),
                    self.target(),
                )));
            }
        }
    }
}

fn slot_range(range: Reply) -> Option<(usize, usize, String, u16)> {
    let mut parts = range.items()?;
    let mut slot = || {
        usize::try_from(parts.next()?.int()?)
            .ok()
            .filter(|&slot| slot < SLOTS)
    };
    let (first, last) = (slot()?, slot()?);
    let mut master = parts.next()?.items()?;
    let host = String::from_utf8_lossy(master.next()?.bytes().unwrap_or_default()).into_owned();
    let port = u16::try_from(master.next()?.int()?).ok()?;
    (first <= last).then_some((first, last, host, port))
}

/// The address in `MOVED 3999 host:port` or `ASK 3999 host:port`.
fn redirect(error: Reply<'_>) -> Option<(&str, u16)> {
    let mut words = str::from_utf8(error.error()?).ok()?.split(' ');
    words
        .next()
        .filter(|code| matches!(*code, "MOVED" | "ASK"))?;
    let (host, port) = words.nth(1)?.rsplit_once(':')?;
    Some((host, port.parse().ok()?))
}
