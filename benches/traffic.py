"""Measurements of commands passing through: throughput, latency and the log's size."""

import csv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lab import VALUE, Lab, MismatchError, run, timed
from servers import Contender, Server, aofmirror

Figures = dict[str, float]

KEYS = 100_000
SET = ("SET", "key:__rand_int__", VALUE)
MIX = (
    ("INCR", "counter:__rand_int__"),
    ("LPUSH", "list:__rand_int__", VALUE),
    ("HSET", "hash:__rand_int__", "field", VALUE),
    ("ZADD", "ranking", "__rand_int__", "member:__rand_int__"),
    # Long enough that nothing expires before the log is compared.
    ("SETEX", "session:__rand_int__", "86400", VALUE),
)
THREE_CALLS = """\
local n = redis.call('INCR', KEYS[1])
redis.call('HSET', KEYS[2], 'last', ARGV[1])
redis.call('SET', KEYS[3], n)
return n"""


def drive(
    server: Server,
    command: tuple[str, ...],
    requests: int,
    *,
    clients: int = 50,
    pipeline: int = 1,
    keys: int = KEYS,
) -> Figures:
    """One run of redis-benchmark, which fails on any error reply."""
    flags = [
        "-p",
        server.port,
        "-n",
        requests,
        "-c",
        clients,
        "-P",
        pipeline,
        "-r",
        keys,
    ]
    lines = run("redis-benchmark", "--csv", *flags, *command).splitlines()
    result = next(csv.DictReader(line for line in lines if line.startswith('"')))
    figures = {
        f"{name} ms": float(result[f"{name}_latency_ms"])
        for name in ("p50", "p99", "max")
    }
    return {"ops/s": float(result["rps"]), **figures}


def requests_for(lab: Lab, pipeline: int) -> int:
    """A few seconds' worth."""
    return lab.size(100_000 if pipeline == 1 else 1_000_000)


def sets(lab: Lab, contender: Contender, pipeline: int = 1) -> Figures:
    with contender(lab) as server:
        return drive(server, SET, requests_for(lab, pipeline), pipeline=pipeline)


def gets(lab: Lab, contender: Contender, pipeline: int) -> Figures:
    keys, requests = lab.size(KEYS), requests_for(lab, pipeline)
    with contender(lab) as server:
        # Not --pipe, which ends with an ECHO that twemproxy refuses. This sets 99.3% of the keys.
        drive(server, SET, 5 * keys, pipeline=64, keys=keys)
        return drive(
            server, ("GET", "key:__rand_int__"), requests, pipeline=pipeline, keys=keys
        )


def mix(lab: Lab, contender: Contender, pipeline: int) -> Figures:
    """Ten clients for each command, all at once."""
    each = requests_for(lab, pipeline) // len(MIX)
    with contender(lab) as server, ThreadPoolExecutor(len(MIX)) as pool:

        def send(command: tuple[str, ...]) -> Figures:
            return drive(server, command, each, clients=10, pipeline=pipeline)

        return {"ops/s": each * len(MIX) / timed(lambda: list(pool.map(send, MIX)))}


def one_client(lab: Lab, contender: Contender) -> Figures:
    with contender(lab) as server:
        figures = drive(server, SET, lab.size(20_000), clients=1)
        # redis-benchmark's median moves in steps of 8 µs, so the mean is the finer figure.
        return {**figures, "mean ms": 1000 / figures["ops/s"]}


def durable_sets(lab: Lab, contender: Contender) -> Figures:
    with contender(lab) as server:
        return drive(server, SET, lab.size(60_000))


def log_bytes(lab: Lab, contender: Contender, pipeline: int) -> Figures:
    requests = lab.size(100_000)
    with contender(lab) as server:
        drive(server, SET, requests, pipeline=pipeline)
        server.stop()
        size = sum(file.stat().st_size for file in server.dir.rglob("*.incr.aof"))
        return {"bytes/SET": size / requests}


def script(lab: Lab, contender: Contender) -> Figures:
    with contender(lab) as server:
        sha = server.call("SCRIPT", "LOAD", THREE_CALLS)
        keys = (f"{name}:__rand_int__" for name in ("counter", "hash", "copy"))
        return drive(server, ("EVALSHA", sha, "3", *keys, VALUE), lab.size(60_000))


def bullmq_add(lab: Lab) -> Figures:
    with aofmirror(lab) as long, aofmirror(lab) as short:
        queues = {long: lab.size(100_000), short: 100}
        program = Path(__file__).with_name("bullmq.cjs")
        modules = f"NODE_PATH={lab.tools}/node/node_modules"
        sides = (f"{server.port}:{waiting}" for server, waiting in queues.items())
        output = run("env", modules, "node", program, lab.size(3_000), *sides)
        for server, waiting in queues.items():
            if int(server.call("LLEN", "bull:bench:wait")) != waiting:
                raise MismatchError(f"the queue did not stay at {waiting} jobs")
        return dict(
            zip(("ms/add", "with 100"), map(float, output.split()), strict=True)
        )
