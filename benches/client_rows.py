"""Rows for the ways of using a connection, for large values, and for short-lived connections."""

from dataclasses import replace
from hashlib import sha1

from lab import VALUE, Backend
from peers import envoy, haproxy, twemproxy
from row import Ratio, Row, each
from servers import Contender, aofmirror, redis_aof
from talk import SET, Talk

CONTENDERS: dict[str, Contender] = {
    "aofmirror": aofmirror,
    "envoy": envoy,
    "haproxy": haproxy,
    "redis-aof": redis_aof,
    "twemproxy": twemproxy,
}
PASSWORD = "bench"
USERS = [f"user{n}" for n in range(8)]
ADD_USERS = [
    ("ACL", "SETUSER", user, "on", f">{PASSWORD}", "~*", "+@all") for user in USERS
]

TWO_CALLS = "redis.call('SET', KEYS[2], ARGV[1]) return redis.call('INCR', KEYS[1])"
LOAD_SCRIPT = ("SCRIPT", "LOAD", TWO_CALLS)
LIBRARY = f"#!lua name=bench\nredis.register_function('two', function(KEYS, ARGV) {TWO_CALLS} end)"
OPERANDS = "2 counter:{key} key:{key} {value}"
EVALSHA = f"EVALSHA {sha1(TWO_CALLS.encode()).hexdigest()} {OPERANDS}"
# The deadline is far enough that nothing expires before the log is compared.
RATE_LIMIT = ("MULTI", "INCR counter:{key}", "EXPIRE counter:{key} 86400", "EXEC")
QUEUES = [f"jobs:{n}" for n in range(4)]
LARGE_LIST = [("RPUSH", "large", *[VALUE] * 1000)] * 100
GREETING = (
    f"HELLO 3 AUTH {USERS[0]} {PASSWORD}; CLIENT SETINFO LIB-NAME bench;"
    " CLIENT SETINFO LIB-VER 1.0; SELECT 1"
)


def row(title: str, talk: Talk, goals: dict[str, float | None]) -> Row:
    """`goals` has the peers, each with the least ratio of throughput to reach, if any."""
    contenders = {name: CONTENDERS[name] for name in ("aofmirror", *goals)}
    ratios = [Ratio("ops/s", peer, at_least=goal) for peer, goal in goals.items()]
    return Row(title, each(talk, contenders), ratios)


def far(
    title: str, talk: Talk, goal: float | None = 0.7, *, with_envoy: bool = False
) -> Row:
    """Envoy takes part where it accepts every command of the row."""
    goals = {"haproxy": goal, "envoy": None} if with_envoy else {"haproxy": goal}
    near = row(f"{title}; backend 0.5 ms away", talk, goals)
    return replace(near, backend=Backend(delay_us=500))


def everyone(conversation: str, *setup: tuple[str, ...]) -> Talk:
    return Talk([f"48: {conversation}"], setup=setup)


def eight_users(command: str, *setup: tuple[str, ...]) -> Talk:
    groups = [f"6: [AUTH {user} {PASSWORD}] {command}" for user in USERS]
    return Talk(groups, setup=[*ADD_USERS, *setup])


def workers(take: str, put: str, *setup: str) -> Talk:
    """Jobs done are counted. So that workers do block, they outnumber the producers, and `put`
    should take as many round trips as `take`."""
    return Talk(
        [f"8: {take.replace('QUEUE', queue)}" for queue in QUEUES],
        beside=[f"4: {put.replace('QUEUE', queue)}" for queue in QUEUES],
        setup=[line.replace("QUEUE", q).split() for line in setup for q in QUEUES],
    )


def beside_readback() -> Row:
    # The pause keeps the sort itself from taking most of the backend's time.
    talk = Talk(
        [f"48: {SET}"],
        beside=["1: SORT large BY nosort STORE copy; PAUSE 200"],
        setup=LARGE_LIST,
        needs_readback=True,
    )
    plain = far("SET beside a SORT ... STORE of 100,000 items", talk, with_envoy=True)
    return replace(plain, ratios=[*plain.ratios, Ratio("max ms", "haproxy")])


def connecting(conversation: str, *setup: tuple[str, ...]) -> Talk:
    return Talk([f"50: {conversation}; RECONNECT"], setup=setup)


def large_sets(value_bytes: int) -> Talk:
    """On a dataset of 20 MB."""
    keys = 20_000_000 // value_bytes
    return Talk([f"50: {SET}"], keys=keys, value_bytes=value_bytes)


CLIENT_ROWS: dict[str, Row] = {
    "far-set": far("SET from one user", everyone(SET), 1.5, with_envoy=True),
    "far-users": far("SET from 8 ACL users", eight_users(SET), 0.9),
    "far-databases": far(
        "SET in 4 databases, over RESP2 and RESP3",
        Talk(
            [
                f"6: [HELLO {protocol}; SELECT {db}] {SET}"
                for db in range(4)
                for protocol in (2, 3)
            ]
        ),
        0.9,
    ),
    "far-watch": far(
        "WATCH, GET, MULTI, SET and EXEC, each awaited",
        everyone(f"WATCH key:{{key}}; GET key:{{key}}; MULTI; {SET}; EXEC"),
        0.8,
        with_envoy=True,
    ),
    "far-multi": far(
        "MULTI, INCR, EXPIRE and EXEC, each awaited",
        everyone("; ".join(RATE_LIMIT)),
        0.8,
        with_envoy=True,
    ),
    "far-tracking": far(
        "SET under CLIENT TRACKING ON",
        everyone(f"[HELLO 3; CLIENT TRACKING ON] {SET}"),
        0.8,
    ),
    "far-script": far(
        "A script of two calls, from 8 users", eight_users(EVALSHA, LOAD_SCRIPT), 0.6
    ),
    "far-fcall": far(
        "A function of two calls",
        everyone(f"FCALL two {OPERANDS}", ("FUNCTION", "LOAD", LIBRARY)),
        0.3,
    ),
    "far-sort": far(
        "SORT ... STORE of five numbers",
        everyone("[RPUSH list:{client} 3 1 5 2 4] SORT list:{client} STORE key:{key}"),
        0.3,
        with_envoy=True,
    ),
    "far-hot-key": far("INCR of one key from 8 users", eight_users("INCR hot"), None),
    "far-readback": beside_readback(),
    "far-named": far(
        "SET from clients that each have a name",
        everyone(f"[CLIENT SETNAME client{{client}}] {SET}"),
        with_envoy=True,
    ),
    "far-caching": far(
        "GET and SET under CLIENT TRACKING ON, with invalidations",
        everyone(f"[HELLO 3; CLIENT TRACKING ON] GET key:{{key}}; {SET}"),
    ),
    "far-reply-off": far(
        "Two writes between CLIENT REPLY OFF and ON",
        everyone(
            f"-CLIENT REPLY OFF + -{SET} + -INCR counter:{{key}} + CLIENT REPLY ON"
        ),
    ),
    "far-reply-skip": far(
        "Two writes, the first after CLIENT REPLY SKIP",
        everyone(f"-CLIENT REPLY SKIP + -{SET} + INCR counter:{{key}}"),
    ),
    "far-subscriber": far(
        "SET from RESP3 subscribers, who get a message every 10 ms",
        replace(
            everyone(f"[HELLO 3; -SUBSCRIBE news + PING] {SET}"),
            beside=["1: PUBLISH news {value}; PAUSE 10"],
        ),
    ),
    "far-publish": far(
        "PUBLISH to one subscriber",
        replace(
            everyone("PUBLISH news {value}"),
            beside=["1: [HELLO 3; -SUBSCRIBE news + PING] PING; PAUSE 100"],
        ),
    ),
    "far-blpop": far(
        "32 workers in BLPOP, 16 producers",
        workers("BLPOP QUEUE 0.1", "RPUSH QUEUE {value}"),
    ),
    "far-blmove": far(
        "32 workers in BLMOVE and LREM, 16 producers",
        workers(
            "BLMOVE QUEUE taken:{client} LEFT RIGHT 0.1; LREM taken:{client} 1 {value}",
            "RPUSH QUEUE {value}; INCR queued:{client}",
        ),
    ),
    "far-xreadgroup": far(
        "32 workers in XREADGROUP BLOCK and XACK, 16 producers",
        workers(
            "XREADGROUP GROUP all worker{client} COUNT 1 BLOCK 100 STREAMS QUEUE >;"
            " XACK QUEUE all {id}",
            "XADD QUEUE * job {value}; INCR queued:{client}",
            "XGROUP CREATE QUEUE all $ MKSTREAM",
        ),
    ),
    "far-wait": far("SET, then WAIT 0 0", everyone(f"{SET}; WAIT 0 0")),
    "far-multi-script": far(
        "MULTI, EVALSHA and EXEC, each awaited",
        everyone(f"MULTI; {EVALSHA}; EXEC", LOAD_SCRIPT),
    ),
    "far-multi-pipelined": far(
        "MULTI, INCR, EXPIRE and EXEC, sent together",
        everyone(" + ".join(RATE_LIMIT)),
        with_envoy=True,
    ),
    "size-set-4k": row(
        "SET of 4 KB, 50 clients", large_sets(4_000), {"redis-aof": 0.9, "envoy": None}
    ),
    "size-set-100k": row(
        "SET of 100 KB, 50 clients",
        large_sets(100_000),
        {"redis-aof": 0.9, "envoy": None},
    ),
    "size-get-100k": row(
        "GET of 100 KB, 50 clients",
        Talk(
            ["50: GET key:{key}"],
            setup=[("SET", f"key:{n}", "x" * 100_000) for n in range(200)],
            keys=200,
        ),
        {"twemproxy": 1.0, "envoy": None},
    ),
    "connect": row(
        "A new connection for each SET, 50 clients",
        connecting(SET),
        {"twemproxy": 0.8, "envoy": None},
    ),
    "connect-auth": replace(
        row(
            "A new connection and AUTH for each SET, 50 clients",
            connecting(f"AUTH {PASSWORD}; {SET}"),
            {"twemproxy": 0.8, "envoy": None},
        ),
        backend=Backend(password=PASSWORD),
    ),
    # Redis 7.0 has no CLIENT SETINFO.
    "connect-hello": replace(
        row(
            "A new connection, HELLO, CLIENT SETINFO and SELECT for each SET; Redis 8.2",
            connecting(f"{GREETING}; {SET}", ADD_USERS[0]),
            {"haproxy": 0.7},
        ),
        backend=Backend(program="redis-server-8.2"),
    ),
}
