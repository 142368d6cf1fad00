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
from collections.abc import Callable, Iterator
from pathlib import Path

from scripts.benchmark import alone, report, workloads
from scripts.benchmark.data import Data
from scripts.benchmark.delay import distance
from scripts.benchmark.measure import run
from scripts.benchmark.mounts import PEERS, Mounter, Network, ours, peer
from scripts.benchmark.workloads import Round
from tests.support.networks import localnet

_PEER_PROGRAMS = {"GeeseFS": "geesefs", "rclone": "rclone", "merl111": "merl-mount"}
_ROUND_TRIP = 0.040
_PARTS = ("table", "degraded", "resources", "open", "git", "scale", "crowds")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(_PARTS)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", action="append", metavar="CONTENDER", help="a column of the table; may repeat")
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


def _contenders(
    network: Network, data: Data, limit: float, stack: contextlib.ExitStack
) -> dict[str, Callable[[Round], None]]:
    our_mount = functools.partial(ours, ["-c", network.config])

    def filled() -> str:
        container = network.container("REP 2")
        with our_mount(container) as mounted:
            run("cp", "-r", data.tree, mounted.path)
            mounted.drain()
        return container

    def on_mount(mount: Mounter, policy: str, turn: Round) -> None:
        workloads.large_file_rows(turn, mount, network.container(policy), data, limit)
        workloads.small_file_rows(turn, mount, network.container(policy), data, limit, filled)

    contenders = {report.US: functools.partial(on_mount, our_mount, "REP 2")}
    has_gateway = shutil.which("neofs-s3-gw")
    if has_gateway:
        run(*PEERS, "gateway", network.directory)
    for name, program in _PEER_PROGRAMS.items():
        if shutil.which(program) and (has_gateway or name == "merl111"):
            mount = functools.partial(peer, network, program.removesuffix("-mount"), limit=limit)
            contenders[name] = functools.partial(on_mount, mount, "REP 2")
    contenders["neofs-cli"] = lambda turn: workloads.command_line_rows(turn, network, network.container("REP 2"), data)
    contenders["bare client"] = lambda turn: workloads.bare_client_rows(turn, network, network.container("REP 2"), data)
    contenders["ours, EC 2/1"] = functools.partial(on_mount, our_mount, "EC 2/1")
    if os.geteuid() == 0:
        far_mount = functools.partial(our_mount, prefix=stack.enter_context(distance(network.endpoints, _ROUND_TRIP)))
        contenders["ours, 40 ms away"] = functools.partial(on_mount, far_mount, "REP 2")
    return contenders


def _table(work: Path, data: Data, arguments: argparse.Namespace) -> None:
    results: report.Results = {}
    failures: dict[str, dict[str, str]] = defaultdict(dict)
    for number in range(arguments.rounds):
        with _new_network(work) as network, contextlib.ExitStack() as stack:
            contenders = _contenders(network, data, arguments.limit, stack)
            names = [name for name in contenders if not arguments.only or name in arguments.only]
            results = {name: results.get(name, {}) for name in names}
            shift = number * len(names) // arguments.rounds  # so that nobody always meets the fullest nodes
            for name in names[shift:] + names[:shift]:
                contenders[name](Round(results[name], failures[name]))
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
