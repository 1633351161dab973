//! From a command and its number of arguments to the code that runs it.

use super::args::{ARITY, Args, count, db_number, int, keyword};
use super::chunks::End::{Back, Front};
use super::db::Db;
use super::deadline::{Deadline, Expiry};
use super::string::Only;
use super::value::Value;
use super::zrange::By;
use super::{Applied, ApplyError, Shadow};
use super::{bits, hash, hll, keys, list, set, stream, string, zrange, zset};
use crate::resp::Cmd;

/// A `match` on a command and its arguments in which other numbers of arguments are an error.
macro_rules! dispatch {
    ($cmd:expr, $args:expr; $($($name:ident)|+: $shape:pat => $run:expr,)+ _ => $other:expr) => {
        match $cmd {
            $($(Cmd::$name)|+ => match *$args {
                $shape => $run,
                #[allow(unreachable_patterns, reason = "some commands take any number")]
                _ => Err(ARITY),
            },)+
            _ => $other,
        }
    };
}

impl Shadow {
    /// Runs one deterministic write as a loading Redis would. An error changes nothing.
    ///
    /// Returns the integer that Redis replies, or 0 where it replies something else. Forms whose
    /// result differs between servers (a hexadecimal score, a lexical range over unequal scores)
    /// are errors, so that the caller reads the key back.
    pub fn apply(&mut self, db: u32, args: &[&[u8]]) -> Result<i64, ApplyError> {
        let cmd = args.first().and_then(|name| Cmd::lookup(name));
        self.apply_cmd(db, cmd.ok_or(ApplyError::Unsupported)?, args)
    }

    /// [`Shadow::apply`] for a command whose name, still the first of `args`, was looked up.
    pub fn apply_cmd(&mut self, db: u32, cmd: Cmd, args: &[&[u8]]) -> Result<i64, ApplyError> {
        let (db, slack_ms) = (db_number(db.into())?, self.slack_ms);
        let rest = args.get(1..).ok_or(ARITY)?;
        let number = |arg| db_number(int(arg)?);
        dispatch! { cmd, rest;
            Copy: [source, target, ref options @ ..] => self.copy(db, source, target, options),
            Move: [key, target] => self.move_key(db, key, number(target)?),
            SwapDb: [one, other] => self.swap(number(one)?, number(other)?),
            FlushDb: _ => self.flush(Some(db), rest),
            FlushAll: _ => self.flush(None, rest),
            Function: _ => self.libraries.apply(rest),
            XGroup: [_, key, ..] => self.in_db(db, |db| on_stream(db, key, cmd, args)),
            XAck | XAckDel | XAdd | XAutoClaim | XClaim | XDel | XDelEx | XSetId | XTrim: [key, ..] =>
                self.in_db(db, |db| on_stream(db, key, cmd, args)),
            _ => self.in_db(db, |db| on_strings(db, cmd, rest, slack_ms))
        }
    }
}

fn on_strings(db: &mut Db, cmd: Cmd, args: Args, slack_ms: u16) -> Applied {
    dispatch! { cmd, args;
        Set: [key, value, ref options @ ..] => string::set(db, key, value, options, slack_ms),
        GetSet: [key, value] => string::set(db, key, value, &[b"GET"], slack_ms),
        SetNx: [_, _] => string::set_all(db, args, Only::Missing, Expiry::Clear),
        MSet: _ => string::set_all(db, args, Only::Always, Expiry::Clear).and(Ok(0)),
        MSetNx: _ => string::set_all(db, args, Only::Missing, Expiry::Clear),
        MSetEx: _ => string::msetex(db, args, slack_ms),
        GetDel: [key] => string::delete(db, key, None).and(Ok(0)),
        DelIfEq: [key, value] => string::delete(db, key, Some(value)),
        GetEx: [key, ref options @ ..] => string::getex(db, key, options, slack_ms),
        Append: [key, tail] => string::append(db, key, tail),
        SetRange: [key, offset, part] => string::setrange(db, key, count(offset)?, part),
        Incr: [key] => string::increment(db, key, 1),
        Decr: [key] => string::increment(db, key, -1),
        IncrBy: [key, step] => string::increment(db, key, int(step)?),
        DecrBy: [key, step] => string::decrement(db, key, int(step)?),
        SetBit: [key, offset, bit] => bits::setbit(db, key, offset, bit),
        Bitfield: [key, ref operations @ ..] => bits::bitfield(db, key, operations),
        BitOp: [operation, target, _, ..] => bits::bitop(db, operation, target, &args[2..]),
        PfAdd: [key, ref elements @ ..] => hll::pfadd(db, key, elements),
        _ => on_keys(db, cmd, args, slack_ms)
    }
}

fn on_keys(db: &mut Db, cmd: Cmd, args: Args, slack_ms: u16) -> Applied {
    let at = |time, unit_ms| Deadline::parse(time, unit_ms, slack_ms);
    dispatch! { cmd, args;
        Del | Unlink: [_, ..] => keys::del(db, args),
        Rename: [source, target] => keys::rename(db, source, target, true).and(Ok(0)),
        RenameNx: [source, target] => keys::rename(db, source, target, false),
        PExpireAt: [key, time, ref flags @ ..] => keys::expire_at(db, key, at(time, 1)?, flags),
        ExpireAt: [key, time, ref flags @ ..] => keys::expire_at(db, key, at(time, 1000)?, flags),
        Persist: [key] => keys::persist(db, key),
        Restore | RestoreAsking: [key, time, payload, ref options @ ..] =>
            keys::restore(db, [key, time, payload], options, slack_ms),
        _ => on_hashes(db, cmd, args, slack_ms)
    }
}

fn on_hashes(db: &mut Db, cmd: Cmd, args: Args, slack_ms: u16) -> Applied {
    let at = |time, unit_ms| Deadline::parse(time, unit_ms, slack_ms);
    let fields = hash::only_fields;
    dispatch! { cmd, args;
        HSet: [key, ref pairs @ ..] => hash::hset(db, key, pairs),
        HMSet: [key, ref pairs @ ..] => hash::hset(db, key, pairs).and(Ok(0)),
        HSetNx: [key, field, value] => hash::hsetnx(db, key, field, value),
        HSetEx: [key, ref rest @ ..] => hash::hsetex(db, key, rest, slack_ms),
        HIncrBy: [key, field, step] => hash::hincrby(db, key, field, int(step)?),
        HDel: [key, _, ..] => hash::hdel(db, key, &args[1..]),
        HGetDel: [key, ref rest @ ..] => hash::hdel(db, key, fields(rest)?).and(Ok(0)),
        HGetEx: [key, ref rest @ ..] => hash::hgetex(db, key, rest, slack_ms),
        HPersist: [key, ref rest @ ..] => hash::retime(db, key, fields(rest)?, Expiry::Clear),
        HPExpireAt: [key, time, ref rest @ ..] => hash::expire_at(db, key, at(time, 1)?, rest),
        HExpireAt: [key, time, ref rest @ ..] => hash::expire_at(db, key, at(time, 1000)?, rest),
        _ => on_lists(db, cmd, args)
    }
}

fn on_lists(db: &mut Db, cmd: Cmd, args: Args) -> Applied {
    let end = |word| keyword(word, list::ENDS);
    dispatch! { cmd, args;
        LPush | LPushX: [key, _, ..] => list::push(db, key, Front, &args[1..], cmd == Cmd::LPush),
        RPush | RPushX: [key, _, ..] => list::push(db, key, Back, &args[1..], cmd == Cmd::RPush),
        LPop: [key, ref rest @ ..] => list::pop(db, key, Front, pop_count(rest)?),
        RPop: [key, ref rest @ ..] => list::pop(db, key, Back, pop_count(rest)?),
        LMPop: _ => list::lmpop(db, args),
        LMove: [source, target, from, to] => list::lmove(db, source, target, end(from)?, end(to)?),
        RPopLPush: [source, target] => list::lmove(db, source, target, Back, Front),
        LInsert: [key, side, pivot, item] => list::linsert(db, key, side, pivot, item),
        LSet: [key, index, item] => list::lset(db, key, int(index)?, item),
        LRem: [key, limit, item] => list::lrem(db, key, int(limit)?, item),
        LTrim: [key, start, stop] => list::ltrim(db, key, int(start)?, int(stop)?),
        _ => on_sets(db, cmd, args)
    }
}

fn on_sets(db: &mut Db, cmd: Cmd, args: Args) -> Applied {
    dispatch! { cmd, args;
        SAdd: [key, _, ..] => set::sadd(db, key, &args[1..]),
        SRem: [key, _, ..] => set::srem(db, key, &args[1..]),
        SMove: [source, target, member] => set::smove(db, source, target, member),
        SUnionStore: [target, _, ..] => set::sunionstore(db, target, &args[1..]),
        SInterStore: [target, _, ..] => set::sinterstore(db, target, &args[1..]),
        SDiffStore: [target, _, ..] => set::sdiffstore(db, target, &args[1..]),
        ZAdd: [key, ref rest @ ..] => zset::zadd(db, key, rest),
        ZIncrBy: [key, step, member] => zset::zadd(db, key, &[b"INCR", step, member]),
        ZRem: [key, _, ..] => zset::zrem(db, key, &args[1..]),
        ZPopMin: [key, ref rest @ ..] => zset::pop(db, key, Front, pop_count(rest)?),
        ZPopMax: [key, ref rest @ ..] => zset::pop(db, key, Back, pop_count(rest)?),
        ZMPop: _ => zset::zmpop(db, args),
        ZDiffStore: [target, ref rest @ ..] => zset::zdiffstore(db, target, rest),
        ZRemRangeByRank: [key, min, max] => zrange::remove(db, key, By::Rank, min, max),
        ZRemRangeByScore: [key, min, max] => zrange::remove(db, key, By::Score, min, max),
        ZRemRangeByLex: [key, min, max] => zrange::remove(db, key, By::Lex, min, max),
        ZRangeStore: [target, source, from, to, ref options @ ..] =>
            zrange::zrangestore(db, [target, source, from, to], options),
        _ => Err(ApplyError::Unsupported)
    }
}

fn on_stream(db: &mut Db, key: &[u8], cmd: Cmd, args: Args) -> Applied {
    db.update(key, |stored| {
        let existing = match stored.as_mut().map(|stored| &mut stored.value) {
            Some(Value::Stream(stream)) => Some(&mut **stream),
            Some(_) => return Err(ApplyError::WrongType),
            None => None,
        };
        let (reply, created) = stream::apply(existing, cmd, args)?;
        if let Some(stream) = created {
            stored.get_or_insert_default().value = Value::Stream(Box::new(stream));
        }
        Ok(reply)
    })
}

fn pop_count(rest: Args) -> Result<usize, ApplyError> {
    match rest {
        [] => Ok(1),
        [number] => count(number),
        _ => Err(ARITY),
    }
}
