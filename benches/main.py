"""Measures aofmirror against its peers, in alternating turns, and prints median ratios.

Each turn starts fresh servers. After each turn of aofmirror, a stock Redis loads its log and must
hold the same data as the backend. Exit codes: 0 measured, whether or not the goals were met;
1 a result was wrong; 2 could not run.
"""

import argparse
import os
import resource
import shutil
import signal
import sys
import tempfile
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from statistics import median
from subprocess import TimeoutExpired

from lab import BenchError, Lab, MismatchError, run
from row import Ratio, Row
from rows import ROWS
from traffic import Figures

ROOT = Path(__file__).resolve().parent.parent
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
SECONDS, QUICK_SECONDS = 0.6, 0.3


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description=__doc__,
        epilog="rows:\n"
        + "\n".join(f"  {name:19} {row.title}" for name, row in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "rows",
        nargs="*",
        metavar="ROW",
        help="a name, or a pattern such as 'far-*'; default: all",
    )
    parser.add_argument("--turns", type=int, help="default: 5, or 1 with --quick")
    parser.add_argument(
        "--seconds",
        type=float,
        help="the length of a turn in the rows far-*, size-* and connect*, and of four short "
        f"ones in blocked; default: {SECONDS}, or {QUICK_SECONDS} with --quick",
    )
    parser.add_argument(
        "--quick", action="store_true", help="1%% of the work, to try the rows out"
    )
    parser.add_argument(
        "--binary",
        type=Path,
        help="the aofmirror to measure; default: a release build of this checkout",
    )
    parser.add_argument(
        "--dir",
        type=Path,
        default=TARGET,
        help="scratch space on the disk to measure (target/)",
    )
    arguments = parser.parse_args()
    patterns, arguments.rows = arguments.rows or ["*"], []
    for pattern in patterns:
        if not (names := [name for name in ROWS if fnmatchcase(name, pattern)]):
            parser.error(f"no row is called {pattern}; choose from {', '.join(ROWS)}")
        arguments.rows += names
    if arguments.seconds is None:
        arguments.seconds = QUICK_SECONDS if arguments.quick else SECONDS
    if not 0.01 <= arguments.seconds <= 600:
        parser.error("--seconds must be from 0.01 to 600")
    if arguments.turns is None:
        arguments.turns = 1 if arguments.quick else 5
    if arguments.turns < 1:
        parser.error("--turns must be at least 1")
    return arguments


def cargo(command: str, *args: str) -> None:
    show_progress("building")
    run("cargo", command, "--locked", "--manifest-path", ROOT / "Cargo.toml", *args)


def build() -> Path:
    cargo("build", "--release")
    return TARGET / "release/aofmirror"


def build_rig(scratch: Path) -> Path:
    """Only the rig itself is optimised, so that --binary needs no release build."""
    cargo("rustc", "--example=rig", "--", "-Copt-level=3", "-Cdebug-assertions=off")
    # A copy, because `cargo test` puts an unoptimised one in its place.
    return Path(shutil.copy(TARGET / "debug/examples/rig", scratch))


def describe(lab: Lab, turns: int) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), "CPU"
    )
    redis_version = run("redis-server", "--version").split("v=")[1].split()[0]
    return (
        f"{run(lab.binary, '--version').strip()}, Redis {redis_version}, "
        f"{len(os.sched_getaffinity(0))} x {model}\n"
        f"Median ratio of {turns} turn(s), [lowest, highest], and the median of each side."
        + (
            "\nQuick mode: the runs are too short for the figures to mean much."
            * lab.quick
        )
    )


def show_progress(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


def take_turns(lab: Lab, row: Row, turns: int) -> dict[str, list[Figures]]:
    """Every other turn goes in reverse, so that a machine that slows down favours nobody."""
    results: dict[str, list[Figures]] = {name: [] for name in row.contenders}
    lab = replace(lab, backend=row.backend)
    for turn in range(turns):
        for name in list(row.contenders)[:: -1 if turn % 2 else 1]:
            show_progress(f"  turn {turn + 1} of {turns}: {name}")
            results[name].append(row.contenders[name](lab))
    show_progress("")
    return results


def report(ratio: Ratio, results: dict[str, list[Figures]]) -> str:
    ours = [figures[ratio.figure] for figures in results[ratio.subject]]
    theirs = [
        figures[ratio.peer_figure or ratio.figure] for figures in results[ratio.peer]
    ]
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    middle = median(ratios)
    verdict = ""
    if ratio.at_least is not None:
        verdict = f"{'met' if middle >= ratio.at_least else 'MISSED'}: at least {ratio.at_least}x"
    elif ratio.at_most is not None:
        verdict = f"{'met' if middle <= ratio.at_most else 'MISSED'}: at most {ratio.at_most}x"
    label = f"{ratio.figure}, {ratio.subject} / {ratio.peer_figure or ratio.peer}"
    sides = " / ".join(
        f"{v:,.0f}" if v >= 100 else f"{v:.3g}" for v in map(median, (ours, theirs))
    )
    spread = f"[{min(ratios):.2f}, {max(ratios):.2f}]"
    return f"  {label:40} {middle:5.2f}x {spread:14} {sides:23} {verdict}".rstrip()


def main() -> None:
    arguments = parse_arguments()
    tools = Path(os.environ["AOFMIRROR_TEST_TOOLS"])
    # The figures are for the defaults, whatever this shell has set.
    for name in [
        name for name in os.environ if name.startswith(("AOFMIRROR_", "REDISCLI_"))
    ]:
        del os.environ[name]
    _, descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))
    # Unwinding is what stops the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    binary = (arguments.binary or build()).resolve()
    arguments.dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        prefix="bench-", dir=arguments.dir.resolve()
    ) as scratch:
        rig = build_rig(Path(scratch))
        lab = Lab(binary, rig, Path(scratch), tools, arguments.quick, arguments.seconds)
        show_progress("")
        print(describe(lab, arguments.turns))
        for name in arguments.rows:
            row = ROWS[name]
            print(f"\n{name}: {row.title}", flush=True)
            results = take_turns(lab, row, arguments.turns)
            print("\n".join(report(ratio, results) for ratio in row.ratios), flush=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
    except (BenchError, OSError, TimeoutExpired) as error:
        print(f"scripts/bench: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, MismatchError) else 2)
