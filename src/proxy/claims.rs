//! Works out what calls must ask of the sequencer.

use super::conversation::Conversation;
use super::op::{Call, Role};
use crate::mirror::key_id;
use crate::resp::{Cmd, Key, Kind, split};
use crate::sequencer::{Blocked, Claim, Keep, Scope};

/// For one call that writes.
#[inline]
pub fn of_call(talk: &Conversation, role: &Role, args: &[&[u8]]) -> Claim {
    let mut claim = Claim::default();
    add(talk, &mut claim, role, args);
    claim
}

/// `None` if none of the calls writes.
pub fn of_transaction(talk: &Conversation, calls: &[Call]) -> Option<Claim> {
    let mut claim = None;
    for call in calls.iter().filter(|call| call.role.writes()) {
        add(
            talk,
            claim.get_or_insert_default(),
            &call.role,
            &split(&call.frame),
        );
    }
    let mut claim = claim?;
    if calls
        .iter()
        .any(|call| call.role.cmd() == Some(Cmd::Select))
    {
        claim.widen(Scope::Everything);
    }
    if claim.scope == Scope::Batch {
        claim.widen(Scope::Alone);
    }
    Some(claim)
}

#[inline]
fn add(talk: &Conversation, claim: &mut Claim, role: &Role, args: &[&[u8]]) {
    let (db, backend) = (talk.client.session.db, talk.mirror.backend());
    let keys = match role.cmd() {
        Some(cmd) => cmd.keys(db, args),
        None => (backend.keys_of(args).into_iter().flatten())
            .map(|key| (db, key))
            .collect(),
    };
    let mut read_back = None;
    let keep = match *role {
        Role::Write(cmd) if cmd.kind() == Kind::ReadBack => {
            read_back = cmd.store_key(args).or(keys.first().map(|(_, key)| *key));
            Keep::Shared
        }
        Role::Write(_) => Keep::Shared,
        Role::Wrapped(_, ref script) => {
            if !script.keeps_to_its_keys() {
                claim.widen(Scope::Everything);
            }
            Keep::Shared
        }
        Role::Unwrapped { cmd, likely_to_run } => {
            let is_known = likely_to_run && talk.shared.scripts.keeps_to_its_keys(cmd, args);
            claim.widen(if is_known { Scope::Batch } else { Scope::Alone });
            claim.needs_reports |= likely_to_run;
            Keep::UntilReadBack
        }
        _ => {
            if keys.is_empty() {
                claim.widen(Scope::Alone);
            }
            claim.needs_reports |= !backend.names_keys();
            Keep::UntilReadBack
        }
    };
    if keys.is_empty() {
        claim.widen(Scope::Everything);
    }
    let first = claim.keys.len();
    claim.keys.extend(keys.iter().map(|&(db, key)| {
        let is_stored = read_back == Some(key);
        (
            key_id(db, key),
            if is_stored { Keep::UntilReadBack } else { keep },
        )
    }));
    let blocked = &talk.shared.sequencer.blocked;
    if let (false, Keep::Shared, Some(cmd)) = (blocked.is_empty(), keep, role.cmd()) {
        feed(claim, first, blocked, cmd, args, &keys);
    }
}

/// Notes what the call may give to blocked clients. Its keys start at `first` among the claim's.
/// Where the number of items is known, their tries go right behind it. Elsewhere they wait for its
/// reply, and so does every other write.
fn feed(
    claim: &mut Claim,
    first: usize,
    blocked: &Blocked,
    cmd: Cmd,
    args: &[&[u8]],
    keys: &[Key],
) {
    use Cmd::*;
    let (sources, items) = match cmd {
        LPush | RPush => (0, Some(args.len().saturating_sub(2))),
        ZAdd => (0, Some(args.len().saturating_sub(2) / 2)),
        ZIncrBy | XAdd | Eval | EvalSha => (0, Some(1)),
        LMove | RPopLPush | BLMove | BRPopLPush => (1, Some(1)),
        Rename | RenameNx | Copy | Move => (1, None),
        GeoAdd | ZRangeStore | ZDiffStore => (0, None),
        _ => return,
    };
    for (key, keep) in &mut claim.keys[first + sources.min(keys.len())..] {
        if blocked.is_awaited(*key) {
            claim.feeds.push((*key, items.unwrap_or(0)));
            *keep = items.map_or(Keep::UntilReply, |_| *keep);
        }
    }
}
