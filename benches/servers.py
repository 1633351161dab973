"""The contenders. Each turn starts fresh ones on loopback, and ends them afterwards."""

import json
import socket
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from http.client import HTTPConnection
from io import BufferedRWPair
from pathlib import Path
from typing import Any

from lab import TIMEOUT_SECONDS, BenchError, Lab, MismatchError, encode, run, wait_until


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Server:
    """A process that speaks RESP on a port. `command` is filled in before `running`."""

    def __init__(self, lab: Lab) -> None:
        self.port = free_port()
        self.folder = tempfile.TemporaryDirectory(dir=lab.scratch)
        self.dir = Path(self.folder.name)
        self.password = lab.backend.password
        self.command: list[object] = []
        self.connection: BufferedRWPair | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        with self.folder:
            try:
                self.start()
                yield
            finally:
                self.stop()

    def start(self) -> None:
        with (self.dir / "output").open("w") as output:
            args = [str(arg) for arg in self.command]
            self.process = subprocess.Popen(
                args, stdout=output, stderr=output, cwd=self.dir
            )
        wait_until(f"{args[0]} to start", self.answers)

    def stop(self) -> None:
        self.connection = None
        if hasattr(self, "process"):
            self.process.terminate()
            self.process.wait()

    def answers(self) -> bool:
        if self.process.poll() is not None:
            output = (self.dir / "output").read_text()
            raise BenchError(f"{self.command[0]} ended: {output[-500:].strip()}")
        try:
            return self.call("PING") == "PONG"
        except (OSError, BenchError):
            self.connection = None
            return False

    def call(self, *args: str) -> str:
        """A command whose reply is a single value."""
        if self.connection is None:
            address = ("127.0.0.1", self.port)
            with socket.create_connection(address, TIMEOUT_SECONDS) as client:
                self.connection = client.makefile("rwb")
            if self.password:
                self.call("AUTH", self.password)
        self.connection.write(encode(args))
        self.connection.flush()
        line = self.connection.readline().decode().rstrip()
        if line.startswith("$"):
            return self.connection.read(int(line[1:]) + 2)[:-2].decode()
        if line.startswith(("+", ":")):
            return line[1:]
        raise BenchError(
            f"{self.command[0]} answered {args[0]} with {line or 'nothing'}"
        )

    def fill(self, commands: Path) -> None:
        run("redis-cli", "-p", self.port, "--pipe", "--pipe-timeout", 0, stdin=commands)

    def persistence(self) -> str:
        return self.call("INFO", "persistence")

    def is_rewriting(self) -> bool:
        text = self.persistence()
        return "aof_rewrite_in_progress:1" in text or "aof_rewrite_scheduled:1" in text

    def settle(self) -> None:
        wait_until("a rewrite to end", lambda: not self.is_rewriting())

    def rewrite(self) -> None:
        self.call("BGREWRITEAOF")
        self.settle()
        if "aof_last_bgrewrite_status:ok" not in self.persistence():
            raise BenchError(f"a rewrite of {self.command[0]} failed")

    def resident_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0]) * 1024


class Mirror(Server):
    """aofmirror, where Redis's own INFO would describe the backend."""

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.http_port = free_port()

    def persistence(self) -> str:
        return self.call("MIRROR", "INFO")

    def status(self) -> Any:
        http = HTTPConnection("127.0.0.1", self.http_port)
        http.request("GET", "/status")
        return json.load(http.getresponse())

    def await_sync(self) -> None:
        wait_until("the first sync", lambda: self.status()["in_sync"])


Contender = Callable[[Lab], AbstractContextManager[Server]]


@contextmanager
def redis_server(lab: Lab, *flags: object) -> Iterator[Server]:
    server = Server(lab)
    program = lab.backend.program
    server.command = [
        lab.tools / "servers" / program if program else "redis-server",
        "--bind",
        "127.0.0.1",
        "--port",
        server.port,
        "--save",
        "",
    ]
    server.command += ["--enable-debug-command", "local"]
    server.command += ["--requirepass", server.password, *flags]
    with server.running():
        yield server


@contextmanager
def port_of(lab: Lab, backend: Server) -> Iterator[int]:
    """Where a proxy reaches its backend: at a relay, if the row puts it at a distance."""
    if not lab.backend.delay_us:
        yield backend.port
        return
    relay = Server(lab)
    relay.command = [lab.rig, "relay", f"--delay-us={lab.backend.delay_us}"]
    relay.command += [f"--listen=127.0.0.1:{relay.port}"]
    relay.command += [f"--to=127.0.0.1:{backend.port}"]
    with relay.running():
        yield relay.port


def redis_aof(lab: Lab, *flags: object) -> AbstractContextManager[Server]:
    return redis_server(lab, "--appendonly", "yes", *flags)


@contextmanager
def aofmirror(lab: Lab, *flags: object) -> Iterator[Mirror]:
    """The proxy at its defaults. Afterwards, stock Redis must load its log to the same data."""
    with redis_server(lab) as backend, port_of(lab, backend) as port:
        server = Mirror(lab)
        server.command = [lab.binary, "serve", "--dir", server.dir / "data", *flags]
        server.command += [f"--listen=127.0.0.1:{server.port}"]
        server.command += [f"--metrics-listen=127.0.0.1:{server.http_port}"]
        login = f"redis://:{server.password}@" if server.password else ""
        server.command += [f"--backend={login}127.0.0.1:{port}"]
        with server.running():
            server.await_sync()
            yield server
            server.stop()
            if server.process.returncode != 0:
                raise BenchError(f"aofmirror exited with {server.process.returncode}")
            with redis_aof(lab, "--dir", server.dir / "data") as loaded:
                if loaded.call("DEBUG", "DIGEST") != backend.call("DEBUG", "DIGEST"):
                    raise MismatchError("the log differs from the backend")
