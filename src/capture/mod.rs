//! Turns a request and its reply into deterministic commands, without I/O.
//!
//! Each family of commands has a file, whose entry point gives `None` for a request or reply that
//! it does not understand, such as a newer server's option. The call's keys are then read back.

mod deadline;
mod effect;
mod geo;
mod hash;
mod hyperloglog;
mod key;
mod list;
pub mod script;
mod server;
mod set;
mod stream;
mod stream_group;
mod stream_read;
mod string;
mod work;
mod zset;

pub use effect::{Doubt, Effects};
pub use server::Server;

use crate::resp::{Cmd, Reply};
use crate::shadow::stream::Trim;
use crate::shadow::{Shadow, Type};
use work::Work;

/// A command that the backend has answered.
#[derive(Debug, Clone, Copy)]
pub struct Call<'a> {
    pub cmd: Cmd,
    pub db: u32,
    pub args: &'a [&'a [u8]],
    pub reply: Reply<'a>,
    /// The reply to the call's [`probe`], if it has one and it was sent.
    pub probe: Option<Reply<'a>>,
}

/// The world as the call found it. Times are in the backend's clock.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// As before the call, less the keys and fields that had certainly expired.
    pub shadow: &'a Shadow,
    pub server: Server,
    /// What relative times count from.
    pub now_ms: i64,
    /// The call ran between these two.
    pub earliest_ms: i64,
    pub latest_ms: i64,
}

/// A cheap read that must run right behind this call, because the call's own reply does not say
/// all it did: `XLEN` after an `XADD` that trims approximately, or with `ACKED`.
pub fn probe<'a>(cmd: Cmd, args: &[&'a [u8]]) -> Option<[&'a [u8]; 2]> {
    (cmd == Cmd::XAdd && Trim::parse(args)?.depends_on_layout()).then(|| [b"XLEN", args[1]])
}

/// Clears `out` and fills it with what the call did. Any arguments and any reply will do.
pub fn effects(call: &Call, context: &Context, out: &mut Effects) {
    out.clear();
    let Some((family, kind)) = family(call.cmd) else {
        return;
    };
    let mut work = Work::new(call, context, out);
    if call.reply.is_error() {
        failure(&mut work, kind);
    } else if family(&mut work).is_none() {
        work.out.clear();
        work.doubt_all(Doubt::Command);
    }
}

type Family = fn(&mut Work) -> Option<()>;

/// A write's family, and the type of keys that it never answers with `WRONGTYPE`.
fn family(cmd: Cmd) -> Option<(Family, Option<Type>)> {
    use crate::shadow::Type as Of;
    use Cmd::*;
    Some(match cmd {
        Set | SetEx | PSetEx | SetNx | GetSet | GetDel | GetEx | DelIfEq | MSet | MSetNx
        | MSetEx | Append | SetRange | Incr | IncrBy | Decr | DecrBy | IncrByFloat | SetBit
        | Bitfield | BitOp => (string::capture, Some(Of::String)),
        Del | Unlink | Expire | PExpire | ExpireAt | PExpireAt | Persist | Rename | RenameNx
        | Copy | Move | Migrate | FlushAll | FlushDb | SwapDb | Function => (key::capture, None),
        Restore | RestoreAsking | Sort | ZInterStore | ZUnionStore | GeoRadius
        | GeoRadiusByMember | GeoSearchStore | PfMerge => (key::read_back, None),
        LPush | RPush | LPushX | RPushX | LInsert | LSet | LRem | LTrim | LPop | RPop | BLPop
        | BRPop | LMPop | BLMPop | LMove | BLMove | RPopLPush | BRPopLPush => {
            (list::capture, Some(Of::List))
        }
        SAdd | SRem | SPop | SMove | SDiffStore | SInterStore | SUnionStore => {
            (set::capture, Some(Of::Set))
        }
        ZAdd | ZIncrBy | ZRem | ZRemRangeByLex | ZRemRangeByRank | ZRemRangeByScore | ZPopMin
        | ZPopMax | BZPopMin | BZPopMax | ZMPop | BZMPop | ZRangeStore | ZDiffStore => {
            (zset::capture, Some(Of::ZSet))
        }
        GeoAdd => (geo::capture, Some(Of::ZSet)),
        HSet | HMSet | HSetNx | HDel | HIncrBy | HIncrByFloat | HSetEx | HGetEx | HGetDel
        | HExpire | HPExpire | HExpireAt | HPExpireAt | HPersist => (hash::capture, Some(Of::Hash)),
        XAdd | XTrim | XDel | XDelEx | XAckDel | XSetId => (stream::capture, Some(Of::Stream)),
        XGroup | XReadGroup | XAck | XClaim | XAutoClaim => {
            (stream_group::capture, Some(Of::Stream))
        }
        PfAdd | PfCount | PfDebug => (hyperloglog::capture, None),
        _ => return None,
    })
}

/// An error changes nothing, with two exceptions, but it can show that the shadow is wrong.
fn failure(work: &mut Work, kind: Option<Type>) {
    let is = |code| work.reply.is_error_of(code);
    let keys = work.cmd.keys(work.db, work.args);
    let mut entries = keys
        .iter()
        .map(|&(db, key)| work.context.shadow.get(db, key));
    let contradicts = if is("WRONGTYPE") {
        entries.all(|entry| entry.is_none_or(|entry| Some(entry.kind()) == kind))
    } else if is("ERR no such key") {
        entries.next().flatten().is_some()
    } else if is("NOGROUP") || is("BUSYGROUP") {
        stream_group::contradicts_error(work)
    } else {
        false
    };
    // MIGRATE deletes the keys that did arrive, and a damaged HyperLogLog is found part way.
    if is("INVALIDOBJ") || (work.cmd == Cmd::Migrate && (is("IOERR") || is("ERR Target"))) {
        work.doubt_all(Doubt::Command);
    } else if contradicts {
        keys.iter().for_each(|&(db, key)| work.contradict(db, key));
    }
}
