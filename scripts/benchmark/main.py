"""Runs the contenders in turn on four real nodes on loopback, checks their bytes and reports medians."""

import argparse
import contextlib
import functools
import os
import shutil
import signal
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmark import alone, report, workloads
from scripts.benchmark.data import Data
from scripts.benchmark.delay import distance
from scripts.benchmark.measure import run
from scripts.benchmark.mounts import PEERS, Mounter, Network, ours, peer
from scripts.benchmark.workloads import Round
from tests.support.networks import localnet

_PEER_PROGRAMS = {"GeeseFS": "geesefs", "rclone": "rclone", "merl111": "merl-mount"}
_COMMAND_LINE, _BARE, _ERASURE_CODED, _FAR = "neofs-cli", "bare client", "ours, EC 2/1", "ours, 40 ms away"
_BASELINE = "baseline"
_ROUND_TRIP = 0.040
_PARTS = ("table", "degraded", "resources", "open", "git", "scale", "crowds")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(_PARTS)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", action="append", metavar="CONTENDER", help="a column of the table; may repeat")
    parser.add_argument("--baseline", type=Path, help="another checkout of this project, as one more column")
    parser.add_argument("--limit", type=float, default=40, help="seconds after which a step counts as unfinished")
    parser.add_argument("--files", type=int, default=100_000, help="the size of the tree in `scale`")
    parser.add_argument("--keep", type=Path, help="a directory that keeps the seeded sandboxes between runs")
    parser.add_argument("--chart", type=Path, help="where to write the SVG chart")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(_PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    return arguments


@contextlib.contextmanager
def _new_network(work: Path) -> Iterator[Network]:
    """Nodes keep checking what they hold, so each measurement gets empty ones."""
    directory = Path(tempfile.mkdtemp(dir=work)) / "net"
    try:
        localnet("up", directory)
        yield Network(directory)
    finally:
        run(*PEERS, "down", directory)
        localnet("down", directory)
        shutil.rmtree(directory)


def _contenders(baseline: Path | None) -> list[str]:
    has_gateway = shutil.which("neofs-s3-gw")
    peers = [
        name for name, program in _PEER_PROGRAMS.items() if shutil.which(program) and (has_gateway or name == "merl111")
    ]
    return [
        report.US,
        *[_BASELINE] * bool(baseline),
        *peers,
        _COMMAND_LINE,
        _BARE,
        _ERASURE_CODED,
        *[_FAR] * (os.geteuid() == 0),
    ]


def _take_turn(name: str, turn: Round, network: Network, data: Data, arguments: argparse.Namespace) -> None:
    our_mount, limit = functools.partial(ours, ["-c", network.config]), arguments.limit

    def filled() -> str:
        container = network.container("REP 2")
        with our_mount(container) as mounted:
            run("cp", "-r", data.tree, mounted.path)
            mounted.drain()
        return container

    def on_mount(mount: Mounter, policy: str = "REP 2") -> None:
        workloads.large_file_rows(turn, mount, network.container(policy), data, limit)
        workloads.small_file_rows(turn, mount, network.container(policy), data, limit, filled)

    if name in _PEER_PROGRAMS:
        if name != "merl111":
            run(*PEERS, "gateway", network.directory)
        on_mount(functools.partial(peer, network, _PEER_PROGRAMS[name].removesuffix("-mount"), limit=limit))
    elif name == _COMMAND_LINE:
        workloads.command_line_rows(turn, network, network.container("REP 2"), data)
    elif name == _BARE:
        workloads.bare_client_rows(turn, network, network.container("REP 2"), data)
    elif name == _BASELINE:
        checkout = arguments.baseline.resolve()
        on_mount(functools.partial(our_mount, prefix=("env", "-C", checkout, f"PYTHONPATH={checkout}")))
    elif name == _FAR:
        with distance(network.endpoints, _ROUND_TRIP) as prefix:
            on_mount(functools.partial(our_mount, prefix=prefix))
    else:
        on_mount(our_mount, "EC 2/1" if name == _ERASURE_CODED else "REP 2")


def _table(work: Path, data: Data, arguments: argparse.Namespace) -> None:
    contenders = _contenders(arguments.baseline)
    results: report.Results = {name: {} for name in contenders if not arguments.only or name in arguments.only}
    failures: dict[str, dict[str, str]] = defaultdict(dict)
    for number in range(arguments.rounds):
        for name in results:
            with _new_network(work) as network:
                _take_turn(name, Round(results[name], failures[name]), network, data, arguments)
            times = " ".join(f"{samples[-1].seconds:.2f}" for samples in results[name].values())
            print(f"round {number + 1}, {name}: {times} {failures[name] or ''}", file=sys.stderr, flush=True)
    print(report.times_table(results, failures), report.costs_table(results), sep="\n", flush=True)
    if arguments.chart:
        arguments.chart.write_text(report.chart(results))


def _lines(part: str, work: Path, data: Data, arguments: argparse.Namespace) -> alone.Lines:
    if part == "scale":
        yield from alone.scale(arguments.keep or work, arguments.files)
    elif part == "crowds":
        yield from alone.crowds(arguments.keep or work)
    else:
        with _new_network(work) as network:
            measures = {"degraded": alone.degraded, "resources": alone.resources, "open": alone.many_open}
            yield from alone.git_status(network, work) if part == "git" else measures[part](network, data)


def main() -> None:
    arguments = _arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that mounts and nodes are cleared away
    parts = [part for part in _PARTS if part in arguments.parts or not arguments.parts]
    with tempfile.TemporaryDirectory(prefix="bench-") as directory:
        work = Path(directory)
        data = Data(work / "data")
        for part in parts:
            if part == "table":
                _table(work, data, arguments)
            else:
                for what, result in _lines(part, work, data, arguments):
                    print(f"| {what} | {result} |", flush=True)


if __name__ == "__main__":
    main()
