"""The table: what each row measures, against whom, and the ratio to reach."""

from functools import partial

import dataset
import talk
import traffic
from client_rows import CLIENT_ROWS
from dataset import NO_REWRITES
from peers import envoy, haproxy, twemproxy
from row import Ratio, Row, each
from servers import Contender, aofmirror, redis_aof, redis_server


def both_logs(*flags: str, redis_flags: tuple[str, ...] = ()) -> dict[str, Contender]:
    """aofmirror and Redis with its own AOF, under the same settings."""
    return {
        "aofmirror": lambda lab: aofmirror(lab, *flags),
        "redis-aof": lambda lab: redis_aof(lab, *flags, *redis_flags),
    }


PROXIES: dict[str, Contender] = {
    "aofmirror": aofmirror,
    "twemproxy": twemproxy,
    "envoy": envoy,
}
EVERYONE: dict[str, Contender] = {**PROXIES, "redis-aof": redis_aof, "haproxy": haproxy}
# At its default of 10 Hz, Redis would notice the end of a rewrite up to 100 ms late.
PROMPT = ("--hz", "200")


def pipelined_rows(depth: int) -> dict[str, Row]:
    suffix, note = ("" if depth == 1 else f"-p{depth}"), f"50 clients, pipeline {depth}"
    as_fast = [Ratio("ops/s", "twemproxy", at_least=1.0), Ratio("ops/s", "envoy")]
    return {
        f"set{suffix}": Row(
            f"SET of 64 B on 100,000 keys, {note}",
            each(partial(traffic.sets, pipeline=depth), EVERYONE),
            [
                Ratio("ops/s", "twemproxy", at_least=1.25),
                *(Ratio("ops/s", peer) for peer in ("redis-aof", "haproxy", "envoy")),
            ],
        ),
        f"get{suffix}": Row(
            f"GET of 64 B on 100,000 keys, {note}",
            each(partial(traffic.gets, pipeline=depth), PROXIES),
            as_fast,
        ),
        f"mix{suffix}": Row(
            f"INCR, LPUSH, HSET, ZADD and SETEX at once, {note}",
            each(partial(traffic.mix, pipeline=depth), PROXIES),
            as_fast,
        ),
        f"log-bytes{suffix}": Row(
            f"Size of the log for SET, {note}",
            each(partial(traffic.log_bytes, pipeline=depth), both_logs(*NO_REWRITES)),
            [Ratio("bytes/SET", "redis-aof", at_most=1.25)],
        ),
    }


ROWS: dict[str, Row] = {
    **pipelined_rows(1),
    **pipelined_rows(16),
    **CLIENT_ROWS,
    "latency": Row(
        "SET from one client",
        each(traffic.one_client, PROXIES),
        [
            Ratio("p50 ms", "twemproxy", at_most=1.3),
            Ratio("mean ms", "twemproxy"),
            Ratio("mean ms", "envoy"),
        ],
    ),
    "always": Row(
        "SET under appendfsync always, 50 clients",
        each(traffic.durable_sets, both_logs("--appendfsync", "always")),
        [Ratio("ops/s", "redis-aof", at_least=0.8)],
    ),
    "rewrite-p99": Row(
        "SET from 50 clients during rewrites of 1M keys",
        each(dataset.during_rewrites, both_logs(*NO_REWRITES, redis_flags=PROMPT)),
        [Ratio("p99 ms", "redis-aof", at_most=1.0), Ratio("max ms", "redis-aof")],
    ),
    "million": Row(
        "Rewrite, load and memory of 1M keys of 64 B; Redis in command form",
        each(
            dataset.strings,
            both_logs(redis_flags=("--aof-use-rdb-preamble", "no", *PROMPT)),
        ),
        [
            Ratio("rewrite s", "redis-aof", at_most=0.5),
            Ratio("load s", "redis-aof", at_most=0.5),
            Ratio("resident MB", "redis-aof", at_most=0.8),
        ],
    ),
    "hashes": Row(
        "Memory of 200,000 hashes of five fields",
        each(dataset.hashes, both_logs()),
        [Ratio("resident MB", "redis-aof", at_most=1.2)],
    ),
    "lua": Row(
        "A script of three calls, 50 clients",
        each(traffic.script, {**both_logs(), "direct": redis_server}),
        [Ratio("ops/s", "direct"), Ratio("ops/s", "redis-aof")],
    ),
    "scale": Row(
        "10M keys against 1M",
        {
            "10M": partial(dataset.growth, keys=10 * dataset.KEYS),
            "1M": partial(dataset.growth, keys=dataset.KEYS),
        },
        [
            *(
                Ratio(figure, "1M", at_most=12, subject="10M")
                for figure in ("fill s", "rewrite s", "load s", "resident MB")
            ),
            Ratio(
                "longest pause ms",
                "10M",
                at_most=1.0,
                subject="10M",
                peer_figure="fork ms",
            ),
        ],
    ),
    "bullmq": Row(
        "Adding a BullMQ job with 100,000 waiting against 100",
        {"aofmirror": traffic.bullmq_add},
        [Ratio("ms/add", "aofmirror", at_most=1.1, peer_figure="with 100")],
    ),
    "blocked": Row(
        "SET from 50 clients beside 1,000 blocked clients against none",
        {"aofmirror": talk.beside_blocked},
        [Ratio("ops/s", "aofmirror", at_least=0.9, peer_figure="with none")],
    ),
    "audit": Row(
        "audit --key on a log of 1M writes",
        {"aofmirror": dataset.audit, "redis-check-aof": dataset.check_aof},
        [Ratio("writes/s", "redis-check-aof", at_least=2.0)],
    ),
    "replay": Row(
        "replay of 1M writes from a plain file, and from the proxy's own log",
        {
            "aofmirror": partial(dataset.resend, replay=True),
            "own log": partial(dataset.resend, replay=True, annotated=True),
            "redis-cli --pipe": partial(dataset.resend, replay=False),
        },
        [
            Ratio("writes/s", "redis-cli --pipe", at_least=0.9),
            Ratio("writes/s", "redis-cli --pipe", subject="own log"),
        ],
    ),
}
