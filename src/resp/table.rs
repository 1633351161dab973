//! The one table of facts about commands.

use std::sync::LazyLock;

use super::is;
use super::keys::KeySpec;

/// What a command does to the dataset, and so which way it travels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Changes no data and no connection state.
    Read,
    /// A write whose effects follow from its request and reply.
    Write,
    /// A write whose result costs as much to compute as to read back.
    ReadBack,
    /// A write that may wait for data.
    Blocking,
    /// Runs code that may write any key.
    Script,
    /// Belongs on the client's own connection.
    Own,
}

macro_rules! commands {
    ($($kind:ident, $keys:ident $(($at:literal))?: $($cmd:ident $name:literal),+;)+) => {
        /// A command that the proxy knows.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Cmd {
            $($($cmd,)+)+
        }

        impl Cmd {
            pub const ALL: &[Cmd] = &[$($(Cmd::$cmd,)+)+];

            /// The name in capitals.
            pub fn name(self) -> &'static str {
                match self {
                    $($(Cmd::$cmd => $name,)+)+
                }
            }

            /// The kind of the command's most demanding form; see [`Cmd::kind_of`].
            pub fn kind(self) -> Kind {
                match self {
                    $($(Cmd::$cmd)|+ => Kind::$kind,)+
                }
            }

            pub(super) fn key_spec(self) -> KeySpec {
                match self {
                    $($(Cmd::$cmd)|+ => KeySpec::$keys $(($at))?,)+
                }
            }
        }
    };
}

commands! {
    // Strings and bits.
    Write, At(1): Append "APPEND", Bitfield "BITFIELD", Decr "DECR", DecrBy "DECRBY",
        DelIfEq "DELIFEQ", GetDel "GETDEL", GetEx "GETEX", GetSet "GETSET", Incr "INCR",
        IncrBy "INCRBY", IncrByFloat "INCRBYFLOAT", PSetEx "PSETEX", Set "SET", SetBit "SETBIT",
        SetEx "SETEX", SetNx "SETNX", SetRange "SETRANGE";
    Write, From(2): BitOp "BITOP";
    Write, Pairs: MSet "MSET", MSetNx "MSETNX";
    Write, CountedPairs: MSetEx "MSETEX";
    Read, NoKeys: BitCount "BITCOUNT", BitfieldRo "BITFIELD_RO", BitPos "BITPOS", Get "GET",
        GetBit "GETBIT", GetRange "GETRANGE", Lcs "LCS", MGet "MGET", StrAlgo "STRALGO",
        StrLen "STRLEN", Substr "SUBSTR";
    // Keys and databases.
    Write, At(1): Expire "EXPIRE", ExpireAt "EXPIREAT", Persist "PERSIST", PExpire "PEXPIRE",
        PExpireAt "PEXPIREAT";
    Write, From(1): Del "DEL", Unlink "UNLINK";
    Write, Two: Rename "RENAME", RenameNx "RENAMENX";
    Write, Copy: Copy "COPY";
    Write, Move: Move "MOVE";
    Write, Migrate: Migrate "MIGRATE";
    Write, NoKeys: FlushAll "FLUSHALL", FlushDb "FLUSHDB", SwapDb "SWAPDB";
    ReadBack, At(1): Restore "RESTORE", RestoreAsking "RESTORE-ASKING";
    ReadBack, Store(2): Sort "SORT";
    Read, NoKeys: DbSize "DBSIZE", Dump "DUMP", Exists "EXISTS", ExpireTime "EXPIRETIME",
        Keys "KEYS", Object "OBJECT", PExpireTime "PEXPIRETIME", PTtl "PTTL", RandomKey "RANDOMKEY",
        Scan "SCAN", SortRo "SORT_RO", Touch "TOUCH", Ttl "TTL", Type "TYPE";
    // Lists.
    Write, At(1): LInsert "LINSERT", LPop "LPOP", LPush "LPUSH", LPushX "LPUSHX", LRem "LREM",
        LSet "LSET", LTrim "LTRIM", RPop "RPOP", RPush "RPUSH", RPushX "RPUSHX";
    Write, Two: LMove "LMOVE", RPopLPush "RPOPLPUSH";
    Write, Counted(1): LMPop "LMPOP";
    Blocking, ButLast: BLPop "BLPOP", BRPop "BRPOP";
    Blocking, Two: BLMove "BLMOVE", BRPopLPush "BRPOPLPUSH";
    Blocking, Counted(2): BLMPop "BLMPOP";
    Read, NoKeys: LIndex "LINDEX", LLen "LLEN", LPos "LPOS", LRange "LRANGE";
    // Sets.
    Write, At(1): SAdd "SADD", SPop "SPOP", SRem "SREM";
    Write, Two: SMove "SMOVE";
    Write, From(1): SDiffStore "SDIFFSTORE", SInterStore "SINTERSTORE", SUnionStore "SUNIONSTORE";
    Read, NoKeys: SCard "SCARD", SDiff "SDIFF", SInter "SINTER", SInterCard "SINTERCARD",
        SIsMember "SISMEMBER", SMembers "SMEMBERS", SMIsMember "SMISMEMBER",
        SRandMember "SRANDMEMBER", SScan "SSCAN", SUnion "SUNION";
    // Sorted sets.
    Write, At(1): ZAdd "ZADD", ZIncrBy "ZINCRBY", ZPopMax "ZPOPMAX", ZPopMin "ZPOPMIN", ZRem "ZREM",
        ZRemRangeByLex "ZREMRANGEBYLEX", ZRemRangeByRank "ZREMRANGEBYRANK",
        ZRemRangeByScore "ZREMRANGEBYSCORE";
    Write, Counted(1): ZMPop "ZMPOP";
    Write, Two: ZRangeStore "ZRANGESTORE";
    Write, StoreCounted: ZDiffStore "ZDIFFSTORE";
    ReadBack, StoreCounted: ZInterStore "ZINTERSTORE", ZUnionStore "ZUNIONSTORE";
    Blocking, ButLast: BZPopMax "BZPOPMAX", BZPopMin "BZPOPMIN";
    Blocking, Counted(2): BZMPop "BZMPOP";
    Read, NoKeys: ZCard "ZCARD", ZCount "ZCOUNT", ZDiff "ZDIFF", ZInter "ZINTER",
        ZInterCard "ZINTERCARD", ZLexCount "ZLEXCOUNT", ZMScore "ZMSCORE",
        ZRandMember "ZRANDMEMBER", ZRange "ZRANGE", ZRangeByLex "ZRANGEBYLEX",
        ZRangeByScore "ZRANGEBYSCORE", ZRank "ZRANK", ZRevRange "ZREVRANGE",
        ZRevRangeByLex "ZREVRANGEBYLEX", ZRevRangeByScore "ZREVRANGEBYSCORE", ZRevRank "ZREVRANK",
        ZScan "ZSCAN", ZScore "ZSCORE", ZUnion "ZUNION";
    // Hashes.
    Write, At(1): HDel "HDEL", HExpire "HEXPIRE", HExpireAt "HEXPIREAT", HGetDel "HGETDEL",
        HGetEx "HGETEX", HIncrBy "HINCRBY", HIncrByFloat "HINCRBYFLOAT", HMSet "HMSET",
        HPersist "HPERSIST", HPExpire "HPEXPIRE", HPExpireAt "HPEXPIREAT", HSet "HSET",
        HSetEx "HSETEX", HSetNx "HSETNX";
    Read, NoKeys: HExists "HEXISTS", HExpireTime "HEXPIRETIME", HGet "HGET", HGetAll "HGETALL",
        HKeys "HKEYS", HLen "HLEN", HMGet "HMGET", HPExpireTime "HPEXPIRETIME", HPTtl "HPTTL",
        HRandField "HRANDFIELD", HScan "HSCAN", HStrLen "HSTRLEN", HTtl "HTTL", HVals "HVALS";
    // Streams. XREAD changes nothing, so with BLOCK it can wait on the client's own connection.
    Write, At(1): XAck "XACK", XAckDel "XACKDEL", XAdd "XADD", XAutoClaim "XAUTOCLAIM",
        XClaim "XCLAIM", XDel "XDEL", XDelEx "XDELEX", XSetId "XSETID", XTrim "XTRIM";
    Write, At(2): XGroup "XGROUP";
    Blocking, Streams: XReadGroup "XREADGROUP";
    Read, NoKeys: XInfo "XINFO", XLen "XLEN", XPending "XPENDING", XRange "XRANGE", XRead "XREAD",
        XRevRange "XREVRANGE";
    // Geo.
    Write, At(1): GeoAdd "GEOADD";
    ReadBack, Store(6): GeoRadius "GEORADIUS";
    ReadBack, Store(5): GeoRadiusByMember "GEORADIUSBYMEMBER";
    ReadBack, Two: GeoSearchStore "GEOSEARCHSTORE";
    Read, NoKeys: GeoDist "GEODIST", GeoHash "GEOHASH", GeoPos "GEOPOS", GeoRadiusRo "GEORADIUS_RO",
        GeoRadiusByMemberRo "GEORADIUSBYMEMBER_RO", GeoSearch "GEOSEARCH";
    // HyperLogLog. PFCOUNT stores its result in the value's header.
    Write, At(1): PfAdd "PFADD";
    Write, From(1): PfCount "PFCOUNT";
    ReadBack, From(1): PfMerge "PFMERGE";
    ReadBack, At(2): PfDebug "PFDEBUG";
    // Scripts and functions.
    Script, Counted(2): Eval "EVAL", EvalSha "EVALSHA", FCall "FCALL";
    Write, NoKeys: Function "FUNCTION";
    Read, NoKeys: EvalRo "EVAL_RO", EvalShaRo "EVALSHA_RO", FCallRo "FCALL_RO";
    Own, NoKeys: Script "SCRIPT";
    // Without keys, and safe on a shared connection.
    Read, NoKeys: Command "COMMAND", Echo "ECHO", Info "INFO", LastSave "LASTSAVE", Memory "MEMORY",
        Ping "PING", Publish "PUBLISH", PubSub "PUBSUB", Role "ROLE", SPublish "SPUBLISH",
        Time "TIME";
    // Connection state and administration.
    Own, From(1): Watch "WATCH";
    Own, NoKeys: Acl "ACL", Asking "ASKING", Auth "AUTH", BgRewriteAof "BGREWRITEAOF",
        BgSave "BGSAVE", Client "CLIENT", Cluster "CLUSTER", CommandLog "COMMANDLOG",
        Config "CONFIG", Debug "DEBUG", Discard "DISCARD", Exec "EXEC", Failover "FAILOVER",
        Hello "HELLO", Latency "LATENCY", Lolwut "LOLWUT", Mirror "MIRROR", Module "MODULE",
        Monitor "MONITOR", Multi "MULTI", PSubscribe "PSUBSCRIBE", PSync "PSYNC",
        PUnsubscribe "PUNSUBSCRIBE", Quit "QUIT", ReadOnly "READONLY", ReadWrite "READWRITE",
        ReplConf "REPLCONF", ReplicaOf "REPLICAOF", Reset "RESET", Save "SAVE", Select "SELECT",
        Shutdown "SHUTDOWN", SlaveOf "SLAVEOF", SlowLog "SLOWLOG", SSubscribe "SSUBSCRIBE",
        Subscribe "SUBSCRIBE", SUnsubscribe "SUNSUBSCRIBE", Sync "SYNC", Unsubscribe "UNSUBSCRIBE",
        Unwatch "UNWATCH", Wait "WAIT", WaitAof "WAITAOF";
}

const SLOTS: usize = 2048;

/// Open addressing, sparse enough that a look-up nearly always takes one probe.
static BY_NAME: LazyLock<[Option<Cmd>; SLOTS]> = LazyLock::new(|| {
    let mut slots = [None; SLOTS];
    for &cmd in Cmd::ALL {
        let mut slot = first_slot(cmd.name().as_bytes());
        while slots[slot].is_some() {
            slot = (slot + 1) % SLOTS;
        }
        slots[slot] = Some(cmd);
    }
    slots
});

fn first_slot(name: &[u8]) -> usize {
    let mix = |hash: usize, byte: &u8| hash.wrapping_mul(31).wrapping_add(usize::from(byte | 0x20));
    name.iter().take(24).fold(0, mix) % SLOTS
}

impl Cmd {
    /// The command of this name, in any letter case.
    #[inline]
    pub fn lookup(name: &[u8]) -> Option<Cmd> {
        let mut slot = first_slot(name);
        loop {
            let cmd = BY_NAME[slot]?;
            if name.eq_ignore_ascii_case(cmd.name().as_bytes()) {
                return Some(cmd);
            }
            slot = (slot + 1) % SLOTS;
        }
    }

    /// The kind of this very call: some commands write or block only with certain arguments.
    #[inline]
    pub fn kind_of(self, args: &[&[u8]]) -> Kind {
        let subcommand_in = |words: &[&str]| {
            args.get(1)
                .is_some_and(|sub| words.iter().any(|word| is(sub, word)))
        };
        match self {
            Cmd::Sort | Cmd::GeoRadius | Cmd::GeoRadiusByMember
                if self.store_key(args).is_none() =>
            {
                Kind::Read
            }
            Cmd::XRead if self.timeout_at(args).is_some() => Kind::Own,
            Cmd::XReadGroup if self.timeout_at(args).is_none() => Kind::Write,
            Cmd::Function if !subcommand_in(&["LOAD", "DELETE", "FLUSH", "RESTORE"]) => Kind::Own,
            Cmd::Script if subcommand_in(&["LOAD", "EXISTS", "FLUSH"]) => Kind::Read,
            _ => self.kind(),
        }
    }

    /// The index of a blocking call's timeout.
    pub fn timeout_at(self, args: &[&[u8]]) -> Option<usize> {
        match self {
            Cmd::BLMPop | Cmd::BZMPop => (args.len() > 1).then_some(1),
            Cmd::XRead | Cmd::XReadGroup => {
                let (mut at, mut timeout) = (1, None);
                while at + 1 < args.len() && !is(args[at], "STREAMS") {
                    if is(args[at], "BLOCK") {
                        timeout = Some(at + 1);
                    }
                    at += if is(args[at], "GROUP") { 3 } else { 1 };
                }
                timeout
            }
            _ => (self.kind() == Kind::Blocking && args.len() > 1).then(|| args.len() - 1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_in_any_letter_case() {
        for &cmd in Cmd::ALL {
            assert_eq!(Cmd::lookup(cmd.name().as_bytes()), Some(cmd));
            assert_eq!(Cmd::lookup(cmd.name().to_lowercase().as_bytes()), Some(cmd));
        }
        assert_eq!(Cmd::lookup(b"POST"), None);
        assert_eq!(Cmd::lookup(b""), None);
    }
}
