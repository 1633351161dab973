"""Measurements on a large dataset or log: rewrite, load, memory, audit and replay."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lab import Lab, MismatchError, run, timed
from servers import Contender, Server, aofmirror, redis_server
from traffic import SET, Figures, drive

KEYS = 1_000_000
NO_REWRITES = ("--auto-aof-rewrite-percentage", "0")
MEGABYTE = 1e6


def rewrite_and_load(server: Server) -> Figures:
    """Loading is timed from the start of the process to its first PONG."""
    server.settle()
    memory = server.resident_bytes() / MEGABYTE
    rewrite = timed(server.rewrite)
    server.stop()
    return {"resident MB": memory, "rewrite s": rewrite, "load s": timed(server.start)}


def strings(lab: Lab, contender: Contender) -> Figures:
    with contender(lab) as server:
        server.fill(lab.strings_file(lab.size(KEYS)))
        return rewrite_and_load(server)


def hashes(lab: Lab, contender: Contender) -> Figures:
    def user(n: int) -> list[str]:
        fields = f"name user{n} email user{n}@example.com plan basic visits {n % 1000} active 1"
        return ["HSET", f"user:{n}", *fields.split()]

    with contender(lab) as server:
        server.fill(lab.command_file("hashes", map(user, range(lab.size(200_000)))))
        server.settle()
        return {"resident MB": server.resident_bytes() / MEGABYTE}


def during_rewrites(lab: Lab, contender: Contender) -> Figures:
    """Rewrites follow one another for as long as the clients write."""
    keys = lab.size(KEYS)
    with contender(lab) as server, ThreadPoolExecutor(1) as pool:
        server.fill(lab.strings_file(keys))
        clients = pool.submit(drive, server, SET, lab.size(200_000), keys=keys)
        server.rewrite()
        while not clients.done():
            server.rewrite()
        return clients.result()


def growth(lab: Lab, keys: int) -> Figures:
    """One client fills the dataset, so its slowest reply bounds any pause from table growth."""
    keys = lab.size(keys)
    with aofmirror(lab, *NO_REWRITES) as server:
        fill = drive(server, SET, keys, clients=1, pipeline=100, keys=2_000_000_000)
        figures = {"fill s": keys / fill["ops/s"], "longest pause ms": fill["max ms"]}
        figures |= rewrite_and_load(server)
        server.rewrite()
        fork = server.status()["fork_duration_seconds"]
        return {**figures, "fork ms": 1000 * fork["sum"] / fork["count"]}


def written_log(lab: Lab) -> Path:
    """A data directory in which the proxy logged a million SETs, and never rewrote them."""
    data = lab.scratch / "written"
    if not data.exists():
        with aofmirror(lab, *NO_REWRITES) as server:
            server.fill(lab.strings_file(lab.size(KEYS)))
            server.stop()
            shutil.copytree(server.dir / "data", data)
    return data


def audit(lab: Lab) -> Figures:
    data, key = written_log(lab), f"key:{4242:012}"

    def search() -> None:
        if key not in run(lab.binary, "audit", data, "--key", f"{key}*"):
            raise MismatchError(f"audit did not find {key}")

    return {"writes/s": lab.size(KEYS) / timed(search)}


def check_aof(lab: Lab) -> Figures:
    manifest = written_log(lab) / "appendonlydir/appendonly.aof.manifest"
    return {
        "writes/s": lab.size(KEYS) / timed(lambda: run("redis-check-aof", manifest))
    }


def resend(lab: Lab, *, replay: bool, annotated: bool = False) -> Figures:
    """redis-cli would send annotations as commands, so the file that both read has none."""
    keys = lab.size(KEYS)
    source = written_log(lab) if annotated else lab.strings_file(keys)
    with redis_server(lab) as target:
        command = (lab.binary, "replay", source, "--to", f"127.0.0.1:{target.port}")
        seconds = timed(lambda: run(*command) if replay else target.fill(source))
        if int(target.call("DBSIZE")) != keys:
            raise MismatchError(f"not every key of {source} arrived")
        return {"writes/s": keys / seconds}
