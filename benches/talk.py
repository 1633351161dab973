"""Measurements of clients that hold conversations, which the rig runs for a set time."""

import json
import socket
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import mean

from lab import BenchError, Lab, MismatchError, run, wait_until
from servers import Contender, Mirror, Server, aofmirror
from traffic import KEYS, Figures

SET = "SET key:{key} {value}"
SHORT_TURNS = 12


@dataclass(frozen=True)
class Talk:
    """Groups of clients, in the notation that `rig load --help` explains."""

    measured: Sequence[str]
    # They run meanwhile, and their rounds are not counted.
    beside: Sequence[str] = ()
    setup: Sequence[Sequence[str]] = ()
    keys: int = 20_000
    value_bytes: int = 64
    # The row is about read-backs, and would mean nothing without one.
    needs_readback: bool = False

    def __call__(self, lab: Lab, contender: Contender) -> Figures:
        with contender(lab) as server:
            for command in self.setup:
                server.call(*command)
            figures = self.hold(lab, server, lab.seconds)
            if self.needs_readback and isinstance(server, Mirror):
                readbacks = server.status()["readbacks_total"]
                if not readbacks["command"]:
                    raise MismatchError("nothing was read back")
            return figures

    def hold(self, lab: Lab, server: Server, seconds: float) -> Figures:
        """The throughput of the measured groups together, and the latencies of the slowest."""
        flags = [f"--to=127.0.0.1:{server.port}", f"--seconds={seconds}"]
        flags += [f"--keys={self.keys}", f"--value-bytes={self.value_bytes}"]
        output = run(lab.rig, "load", *flags, *self.measured, *self.beside)
        groups = [json.loads(line) for line in output.splitlines()]
        groups = groups[: len(self.measured)]
        figures = {name: max(group[name] for group in groups) for name in groups[0]}
        figures["ops/s"] = sum(group["ops/s"] for group in groups)
        if not figures["ops/s"]:
            raise BenchError(f"no round ended within {seconds} s; raise --seconds")
        return figures


def beside_blocked(lab: Lab) -> Figures:
    """Two proxies take short turns, so that the machine's swings fall on both alike."""
    sets, blocked = Talk([f"50: {SET}"], keys=KEYS), 1000
    with aofmirror(lab) as crowded, aofmirror(lab) as empty, ExitStack() as stack:
        for n in range(blocked):
            address = ("127.0.0.1", crowded.port)
            client = stack.enter_context(socket.create_connection(address))
            client.sendall(f"BLPOP idle:{n} 0\r\n".encode())
        wait_until(
            "clients to block", lambda: crowded.status()["blocked_clients"] == blocked
        )
        rates: dict[Mirror, list[float]] = {crowded: [], empty: []}
        for turn in range(SHORT_TURNS):
            for server in list(rates)[:: -1 if turn % 2 else 1]:
                rates[server].append(sets.hold(lab, server, lab.seconds / 4)["ops/s"])
        return {"ops/s": mean(rates[crowded]), "with none": mean(rates[empty])}
