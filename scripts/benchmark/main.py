"""Runs the contenders in turn on four real nodes on loopback, checks their bytes and reports medians."""

import argparse
import contextlib
import functools
import os
import shutil
import signal
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from scripts.benchmark import alone, commits, growth, report, traffic, workloads
from scripts.benchmark.data import Data
from scripts.benchmark.delay import distance
from scripts.benchmark.measure import Unfinished, run
from scripts.benchmark.mounts import LAYERED, PEERS, PLAIN, Mounter, Network, mount_of, ours, peer
from scripts.benchmark.workloads import Round
from tests.support.networks import localnet

_PEER_PROGRAMS = {"GeeseFS": "geesefs", "JuiceFS": "juicefs", "rclone": "rclone", "merl111": "merl-mount"}
_COMMAND_LINE, _BARE, _ERASURE_CODED, _FAR = "neofs-cli", "bare client", "ours, EC 2/1", "ours, 40 ms away"
_BASELINE, _LAYERED, _ENCRYPTED = "baseline", "ours, layered", "ours, encrypted"
# JuiceFS lists and removes in its local database, with no request to wait for.
_LEFT_OUT = {"JuiceFS": (workloads.FIND, workloads.REMOVE)}
_ROUND_TRIP = 0.040
_PARTS = (
    "table",
    "encryption",
    "traffic",
    "commits",
    "busy",
    "degraded",
    "resources",
    "open",
    "git",
    "scale",
    "crowds",
    "growth",
)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(_PARTS)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", action="append", metavar="CONTENDER", help="a column of a table; may repeat")
    parser.add_argument(
        "--row",
        action="append",
        metavar="TEXT",
        help="only these rows of traffic, commits, busy and growth; may repeat",
    )
    parser.add_argument("--commits", type=int, default=20_000, help="how many `busy` makes")
    parser.add_argument("--baseline", type=Path, help="another checkout of this project, as one more column")
    parser.add_argument("--limit", type=float, default=120, help="seconds after which a step counts as unfinished")
    parser.add_argument("--files", type=int, default=1_000_000, help="the size of the larger tree in `scale`")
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
        _LAYERED,
        _ENCRYPTED,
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
        new_container = network.encrypted_container if name == _ENCRYPTED else network.container
        workloads.large_file_rows(turn, mount, new_container(policy), data, limit)
        workloads.small_file_rows(turn, mount, new_container(policy), data, limit, filled)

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
    elif name == _LAYERED:
        on_mount(mount_of(network, LAYERED))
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
                turn = Round(results[name], failures[name], _LEFT_OUT.get(name, ()))
                _take_turn(name, turn, network, data, arguments)
            times = " ".join(f"{samples[-1].seconds:.2f}" for samples in results[name].values())
            print(f"round {number + 1}, {name}: {times} {failures[name] or ''}", file=sys.stderr, flush=True)
    print(report.times_table(results, failures), report.costs_table(results), sep="\n", flush=True)
    if arguments.chart:
        arguments.chart.write_text(report.chart(results))


def _encryption(work: Path, data: Data, arguments: argparse.Namespace) -> None:
    """Prints the rows of the large file. An encrypted container is layered, so it stands beside that layout."""
    peers = ["rclone", "rclone-crypt"] if shutil.which("rclone") and shutil.which("neofs-s3-gw") else []
    names = [name for name in (LAYERED, _ENCRYPTED, *peers) if not arguments.only or name in arguments.only]
    results: report.Results = {name: {} for name in names}
    failures: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names * arguments.rounds:
        with _new_network(work) as network:
            container = (network.encrypted_container if name == _ENCRYPTED else network.container)("REP 2")
            mount = mount_of(network, LAYERED if name == _ENCRYPTED else name, limit=4 * arguments.limit)
            workloads.large_file_rows(Round(results[name], failures[name]), mount, container, data, arguments.limit)
        times = " ".join(f"{samples[-1].seconds:.2f}" for samples in results[name].values())
        print(f"{name}: {times} {failures[name] or ''}", file=sys.stderr, flush=True)
    found = {row: report.medians(results, row) for row in (workloads.STORE, workloads.READ, workloads.RANDOM)}
    lines = [
        [row, *(f"{of[name].seconds:.2f} / {of[name].cpu:.1f}" if name in of else "unfinished" for name in names)]
        for row, of in found.items()
    ]
    print(report.table(["Seconds / CPU seconds", *names], lines), flush=True)


def _chosen(rows: dict[str, Any], arguments: argparse.Namespace) -> dict[str, Any]:
    texts = [text.lower() for text in arguments.row or [""]]
    return {label: row for label, row in rows.items() if any(text in label.lower() for text in texts)}


def _comparison(
    unit: str,
    rows: dict[str, Any],
    peers: list[str],
    figure: Callable[[Network, str, Any], float | None],
    get_network: Callable[[], contextlib.AbstractContextManager[Network]],
    arguments: argparse.Namespace,
) -> None:
    """Prints a table of both layouts beside the peers that are installed. A figure of None means unsupported."""
    installed = [name for name in peers if shutil.which(name.lower()) and shutil.which("neofs-s3-gw")]
    names = [name for name in (PLAIN, LAYERED, *installed) if not arguments.only or name in arguments.only]

    def cell(name: str, label: str) -> str:
        figures = []
        try:
            for _ in range(arguments.rounds):
                with get_network() as network:
                    figures.append(figure(network, name, rows[label]))
                print(f"{label}, {name}: {figures[-1]}", file=sys.stderr, flush=True)
                if figures[-1] is None:
                    return "unsupported"
        except Unfinished as failure:
            print(f"{label}, {name}: {failure}", file=sys.stderr, flush=True)
            return "unfinished"
        median = statistics.median(figures)
        return f"{median:.{2 if median < 10 else 0}f}"

    lines = [[label, *(cell(name, label) for name in names)] for label in _chosen(rows, arguments)]
    print(report.table([unit, *names], lines), flush=True)


def _traffic(work: Path, arguments: argparse.Namespace) -> None:
    if os.geteuid():
        print("traffic is left out: a network namespace needs root", file=sys.stderr)
        return
    with _new_network(work) as network:  # one will do, as nothing is timed
        rows, peers, same = traffic.ROWS, ["GeeseFS", "JuiceFS"], lambda: contextlib.nullcontext(network)
        _comparison("MiB sent and received", rows, peers, traffic.mebibytes, same, arguments)


def _commits(work: Path, arguments: argparse.Namespace) -> None:
    rows = {name: database for name, database in commits.DATABASES.items() if all(map(shutil.which, database.programs))}
    _comparison("Commits a second", rows, ["JuiceFS"], commits.rate, lambda: _new_network(work), arguments)


def _lines(part: str, work: Path, data: Data, arguments: argparse.Namespace) -> alone.Lines:
    if part == "scale":
        yield from alone.scale(arguments.keep or work, arguments.files)
    elif part == "crowds":
        yield from alone.crowds(arguments.keep or work)
    elif part == "growth":
        with _new_network(work) as network:
            yield from growth.lines(network, _chosen(growth.ROWS, arguments), arguments.rounds)
    elif part == "busy":
        for name in _chosen(commits.SQLITE, arguments):
            with _new_network(work) as network:
                yield from commits.aftermath(network, work, name, arguments.commits)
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
            elif part == "encryption":
                _encryption(work, data, arguments)
            elif part == "traffic":
                _traffic(work, arguments)
            elif part == "commits":
                _commits(work, arguments)
            else:
                for what, result in _lines(part, work, data, arguments):
                    print(f"| {what} | {result} |", flush=True)


if __name__ == "__main__":
    main()
