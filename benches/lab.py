"""What all measurements share: the binary, the sizes, scratch space, and running tools."""

import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

TIMEOUT_SECONDS = 1800
VALUE = "x" * 64


class BenchError(Exception):
    """A measurement could not be taken."""


class MismatchError(BenchError):
    """A result was wrong, so its speed means nothing."""


@dataclass(frozen=True)
class Backend:
    """The server behind every contender of a row."""

    # What a relay adds to each round trip. With 0 there is no relay.
    delay_us: int = 0
    password: str = ""
    # A server in the tools directory, in place of the system's.
    program: str = ""


@dataclass(frozen=True)
class Lab:
    binary: Path
    rig: Path
    scratch: Path
    tools: Path
    quick: bool
    # The length of a turn, in rows that run for a time and not for a count.
    seconds: float
    backend: Backend = field(default_factory=Backend)

    def size(self, full: int) -> int:
        """A count of keys or requests, cut down in quick mode."""
        return full // 100 if self.quick else full

    def command_file(self, name: str, commands: Iterable[list[str]]) -> Path:
        """The commands as RESP, written once for each name."""
        path = self.scratch / f"{name}.aof"
        if not path.exists():
            with path.open("wb") as file:
                file.writelines(map(encode, commands))
        return path

    def strings_file(self, count: int) -> Path:
        """SETs of the keys that redis-benchmark uses."""
        commands = (["SET", f"key:{n:012}", VALUE] for n in range(count))
        return self.command_file(f"strings-{count}", commands)


def encode(args: Sequence[str]) -> bytes:
    """A command of ASCII arguments as RESP."""
    bulks = "".join(f"${len(arg)}\r\n{arg}\r\n" for arg in args)
    return f"*{len(args)}\r\n{bulks}".encode("ascii")


def run(*command: object, stdin: Path = Path("/dev/null")) -> str:
    """Runs a tool to its end, and returns what it printed."""
    args = [str(arg) for arg in command]
    with stdin.open("rb") as source:
        done = subprocess.run(
            args,
            stdin=source,
            capture_output=True,
            text=True,
            timeout=TIMEOUT_SECONDS,
            check=False,
        )
    if done.returncode != 0:
        raise BenchError(
            f"{' '.join(args)} failed: {(done.stderr or done.stdout)[-500:].strip()}"
        )
    return done.stdout


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"gave up waiting for {what}")
        time.sleep(0.005)
