//! Learns how far each `XADD ... ~` in a transaction trimmed its stream.
//!
//! Inside the transaction, a probe that the ACL refused would abort it. So the probes follow
//! `EXEC`, and count only where the calls in between have changed the length in a known way.

use hashbrown::HashMap;

use super::op::{Call, Probe, Role};
use crate::capture;
use crate::resp::{Cmd, Reply, encode, is, parse_int, split};

/// Appends the probes that are to follow `EXEC`, and returns how many there are.
pub fn add_probes(calls: &mut [Call], bytes: &mut Vec<u8>) -> usize {
    let may_probe = |call: &Call| matches!(call.role, Role::Write(Cmd::XAdd));
    if !calls.iter().any(may_probe) {
        return 0;
    }
    let mut probes = Vec::new();
    // What a probe of each key is worth, given the calls after the current one.
    let mut later: HashMap<&[u8], Probe> = HashMap::new();
    for Call {
        frame, role, probe, ..
    } in calls.iter_mut().rev()
    {
        let cmd = match *role {
            Role::Observed(Cmd::Select | Cmd::Auth | Cmd::Hello)
            | Role::Write(Cmd::FlushAll | Cmd::FlushDb | Cmd::SwapDb) => break,
            Role::Read
            | Role::Missing
            | Role::Observed(_)
            | Role::Write(Cmd::XAck | Cmd::XClaim | Cmd::XGroup | Cmd::Persist) => continue,
            Role::Write(cmd) => cmd,
            Role::Wrapped(..) | Role::Unwrapped { .. } | Role::Unknown | Role::Unlisted { .. } => {
                break;
            }
        };
        let args = split(frame);
        let Some(command) = capture::probe(cmd, &args) else {
            if !keeps_key(cmd, &args) && !only_appends(cmd, &args) {
                later.extend(
                    cmd.keys(0, &args)
                        .iter()
                        .map(|&(_, key)| (key, Probe::None)),
                );
            }
            continue;
        };
        // These trims depend on the groups, so one of them cannot stand in for another.
        let is_plain = !args.iter().any(|arg| is(arg, "ACKED") || is(arg, "DELREF"));
        *probe = match later.get(command[1]) {
            None => Probe::Sent,
            Some(Probe::Deferred) if is_plain => Probe::Deferred,
            Some(_) => Probe::None,
        };
        later.insert(
            command[1],
            if is_plain && *probe != Probe::None {
                Probe::Deferred
            } else {
                Probe::None
            },
        );
        if *probe == Probe::Sent {
            probes.push(encode::to_vec(&command));
        }
    }
    probes
        .iter()
        .rev()
        .for_each(|probe| bytes.extend_from_slice(probe));
    probes.len()
}

/// Whether this only gives a key a deadline that cannot pass before the probe runs.
fn keeps_key(cmd: Cmd, args: &[&[u8]]) -> bool {
    let ttl = args.get(2).and_then(|ttl| parse_int(ttl));
    matches!(
        (cmd, ttl),
        (Cmd::Expire, Some(1..)) | (Cmd::PExpire, Some(1000..))
    )
}

fn only_appends(cmd: Cmd, args: &[&[u8]]) -> bool {
    let mut options = args
        .iter()
        .skip(2)
        .take_while(|arg| !matches!(arg, [b'*' | b'0'..=b'9', ..]));
    cmd == Cmd::XAdd && options.all(|option| is(option, "NOMKSTREAM"))
}

/// For each call with a probe, in order, the reply that the probe would have got right behind it.
pub fn rewind<'r>(
    calls: &[Call],
    results: impl Iterator<Item = Reply<'r>>,
    probes: impl Iterator<Item = Reply<'r>>,
) -> Vec<u8> {
    let mut probes = probes.peekable();
    let mut lengths: Vec<Option<i64>> = Vec::new();
    let mut probed: HashMap<&[u8], usize> = HashMap::new();
    if probes.peek().is_none() {
        return Vec::new();
    }
    for (call, result) in calls.iter().zip(results) {
        let (Role::Write(Cmd::XAdd), Some(&key)) = (&call.role, split(&call.frame).get(1)) else {
            continue;
        };
        if call.probe == Probe::Sent {
            probed.insert(key, lengths.len());
            lengths.push(probes.next().and_then(Reply::int));
        } else if let (Some(&at), Some(_id)) = (probed.get(key), result.bytes()) {
            lengths[at] = lengths[at].map(|length| length.saturating_sub(1));
        }
    }
    let mut replies = Vec::new();
    for length in lengths {
        match length {
            Some(length) => encode::header(&mut replies, b':', length),
            None => replies.extend_from_slice(b"_\r\n"),
        }
    }
    replies
}
