"""What is measured on our mount alone: degraded reads, warm use, scale, memory, the cache and start-up.

Each function gives lines of a table: what was measured, and the result.
"""

import contextlib
import functools
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from neofsfs.client.ids import encode_id
from neofsfs.sandbox.network import Network as Sandbox
from neofsfs.sandbox.process import launch
from scripts.benchmark.data import Data, check
from scripts.benchmark.measure import Meter, measure, run, usage
from scripts.benchmark.mounts import OURS, Network, ask, ours
from tests.support.networks import localnet

Lines = Iterator[tuple[str, str]]

_TTL = 5
_GIT = ("git", "-c", "user.name=bench", "-c", "user.email=bench@example.org", "-c", "gc.auto=0")


def _seconds(work: Callable[[], object], repeats: int = 1) -> float:
    return statistics.median(measure([], work).seconds for _ in range(repeats))


def _read(file: Path) -> None:
    run("dd", f"if={file}", "of=/dev/null", "bs=1M")


def _disk_use(directory: Path) -> float:
    total = 0
    for entry in os.scandir(directory):
        with contextlib.suppress(FileNotFoundError):
            total += entry.stat().st_blocks * 512
    return total / 2**20


def degraded(network: Network, data: Data) -> Lines:
    connection, container = ["-c", network.config, "-r", network.endpoints[0]], network.container("EC 2/1")
    with ours(connection, container) as mounted:
        run("cp", data.large, mounted.path)
        mounted.drain()

    def cold_read() -> float:
        with ours(connection, container) as mounted:
            seconds = _seconds(lambda: _read(mounted.path / "large"))
            data.check_large(mounted.path / "large")
            return seconds

    healthy = statistics.median(cold_read() for _ in range(3))
    localnet("stop", network.directory, 2)
    try:
        slow = statistics.median(cold_read() for _ in range(3))
    finally:
        localnet("start", network.directory, 2)
    yield "Cold read of 256 MiB, `EC 2/1`, one node down", f"{slow:.2f} s, {healthy / slow:.0%} of the healthy speed"


def resources(network: Network, data: Data) -> Lines:
    connection, container = ["-c", network.config], network.container("REP 2")
    with ours(connection, container) as mounted:
        time.sleep(2)
        yield "Memory, newly mounted", f"{usage(mounted.pids)[1]:.0f} MiB"
        for command in ("status", "sync"):
            seconds = _seconds(lambda command=command: run(*OURS, command, mounted.path), 5)
            yield f"`neofs-mount {command}`", f"{seconds:.2f} s"
        run("cp", data.large, mounted.path)
        mounted.drain()
        _read(mounted.path / "large")
        local, warm = (_seconds(lambda file=file: _read(file), 5) for file in (data.large, mounted.path / "large"))
        yield "Warm re-read of 256 MiB", f"{warm:.3f} s, {warm / local:.1f} times the local disk's"
        time.sleep(15)
        yield "Memory, 15 s after that work", f"{usage(mounted.pids)[1]:.0f} MiB"

    with ours(connection, container, "--cache-size", "64M") as mounted, ThreadPoolExecutor(1) as pool:
        reading, peak = pool.submit(data.check_large, mounted.path / "large"), 0.0
        while not reading.done():
            peak = max(peak, sum(map(_disk_use, mounted.path.with_name("cache").glob("**/runs"))))
            time.sleep(0.05)
        reading.result()
        yield (
            "Reading 256 MiB through `--cache-size 64M`",
            f"at most {peak:.0f} MiB on disk, downloads under way included",
        )

    yield from _media_scan(connection, container, data)

    huge = data.large.with_name("huge")
    with open(huge, "wb") as file:
        for number in range(8):
            file.write(data.large.read_bytes()[number:] + bytes(number))
    with ours(connection, container) as mounted:
        store = measure(mounted.pids, lambda: (run("cp", huge, mounted.path), mounted.drain()))
    with ours(connection, container) as mounted:
        read = measure(mounted.pids, lambda: run("cmp", huge, mounted.path / "huge"))
    huge.unlink()
    yield "Store 2 GiB", f"{store.seconds:.1f} s, {store.mebibytes:.0f} MiB"
    yield "Cold read of it, compared", f"{read.seconds:.1f} s, {read.mebibytes:.0f} MiB"


def _media_scan(connection: list[object], container: str, data: Data) -> Lines:
    content = data.large.read_bytes()[: 40 << 20]
    with ours(connection, container) as mounted:
        (mounted.path / "film").write_bytes(content)
        mounted.drain()
    with ours(connection, container) as mounted, open(mounted.path / "film", "rb") as file:
        check(file.read(1 << 20) == content[: 1 << 20])
        file.seek(-65536, os.SEEK_END)
        check(file.read() == content[-65536:])
        time.sleep(2)  # for whatever is being fetched ahead
        fetched = ask(mounted.path.with_name("state"), "status")["downloaded_bytes"]
    yield "Reading the first 1 MiB and the last 64 KiB of a cold 40 MiB file", f"{fetched / 2**20:.1f} MiB fetched"


@contextlib.contextmanager
def _seeded(directory: Path, paths: Iterator[str]) -> Iterator[tuple[list[object], str]]:
    """A two-node sandbox that holds these files. It is seeded once, and kept in `directory`."""
    marker = directory / "container"
    if not marker.exists():
        with Sandbox(directory / "network", nodes=2) as sandbox:
            container = sandbox.create_container("REP 2")
            sandbox.seed(container, (({"FilePath": path, "Timestamp": "1"}, b"x") for path in paths))
            (directory / "key").write_text(sandbox.key.hex())
        marker.write_text(encode_id(container))
    with launch(directory / "network", nodes=2) as running:
        connection: list[object] = ["-r", ",".join(running.endpoints), "-w", directory / "key"]
        with ours(connection, marker.read_text()) as mounted:  # the sandbox builds its indexes on first use
            os.listdir(mounted.path)
        yield connection, marker.read_text()


def scale(work: Path, files: int) -> Lines:
    fewer = yield from _tree_of(work, files // 10)
    more = yield from _tree_of(work, files)
    yield "Cold `find` of ten times the files", f"{more / fewer:.1f} times as long"


def _tree_of(work: Path, files: int) -> Generator[tuple[str, str], None, float]:
    """Returns the seconds that a cold `find` takes."""
    paths = (f"top{n // 10000:03}/d{n // 100 % 100:02}/f{n % 100:02}" for n in range(files))
    with _seeded(work / f"tree-{files}", paths) as (connection, container):
        began = time.perf_counter()
        with ours(connection, container) as mounted:
            yield f"{files:,} files: mounting", f"{time.perf_counter() - began:.2f} s"
            for label, directory in (("the root", ""), ("a small directory", "top003/d42")):
                yield (
                    f"{files:,} files: `ls` of {label}",
                    f"{_seconds(lambda d=directory: run('ls', mounted.path / d)):.2f} s",
                )
        with ours(connection, container) as mounted, Meter(mounted.pids) as meter:
            check(run("find", mounted.path, "-type", "f", limit=900).count("\n") == files)
            walk = meter.lap()
        yield f"{files:,} files: cold `find`", f"{files / walk.seconds:,.0f} entries a second, {walk.mebibytes:.0f} MiB"
    return walk.seconds


def crowds(work: Path) -> Lines:
    with _seeded(work / "flat", (f"flat/f{n:06}" for n in range(100_000))) as (connection, container):
        with ours(connection, container) as mounted, Meter(mounted.pids) as meter:
            check(run("ls", "-U", mounted.path / "flat").count("\n") == 100_000)
            listing = meter.lap()
        yield "Cold `ls` of one directory of 100,000", f"{listing.seconds:.1f} s, {listing.mebibytes:.0f} MiB"
    with tempfile.TemporaryDirectory(dir=work) as home, _seeded(Path(home), iter(())) as (connection, container):
        yield from _backlog(Path(home), connection, container)


def _backlog(home: Path, connection: list[object], container: str) -> Lines:
    def create(directory: Path) -> None:
        directory.mkdir()
        for number in range(1000):
            (directory / str(number)).write_bytes(b"x")

    held, creates, restarts = ("--write-delay", "1h"), [], []
    for thousands in (0, 10, 100):
        mount = functools.partial(ours, connection, container, *held, home=home / str(thousands))
        with mount() as mounted:
            creates = [_seconds(functools.partial(create, mounted.path / f"{thousands}-{n}")) for n in range(thousands)]
        began = time.perf_counter()
        with mount():
            restarts.append(time.perf_counter() - began)
    first, last = statistics.mean(creates[:10]), statistics.mean(creates[-10:])
    yield "Creates with 100,000 files unsent", f"{last:.2f} ms each, {last / first:.1f} times as long as the first"
    empty, short, long = restarts
    yield (
        "Mounting with that backlog",
        f"{long:.2f} s; each file adds {(long - empty) * 10:.0f} µs, against {(short - empty) * 100:.0f} with 10,000",
    )


def many_open(network: Network, data: Data) -> Lines:
    connection, container, size = ["-c", network.config], network.container("REP 1"), 5 << 20
    content = data.large.read_bytes()
    with ours(connection, container) as mounted:
        for number in range(500):
            (mounted.path / str(number)).write_bytes(content[number : number + size])
        mounted.drain()
    with ours(connection, container) as mounted, contextlib.ExitStack() as stack, Meter(mounted.pids) as meter:
        files = [stack.enter_context(open(mounted.path / str(number), "rb")) for number in range(500)]
        check(all(file.read(1 << 20) == content[n : n + (1 << 20)] for n, file in enumerate(files)))
        yield "500 files of 5 MiB open, 1 MiB read from each", f"{meter.lap().mebibytes:.0f} MiB"


def git_status(network: Network, work: Path) -> Lines:
    local = work / "repository"
    for number in range(10_000):
        file = local / f"d{number // 500:02}" / f"e{number // 25 % 20:02}" / f"f{number % 25:02}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{number}\n")
    for step in (["init"], ["add", "."], ["commit", "-m", "Add files"], ["gc"]):
        run(*_GIT, "-C", local, *step)
    with ours(["-c", network.config], network.container("REP 2")) as mounted:
        copy = mounted.path / "repository"
        run("cp", "-a", local, copy)

        def status(repository: Path) -> None:
            check(run(*_GIT, "-C", repository, "status", "--porcelain") == "")

        def after_expiry() -> float:
            time.sleep(_TTL + 1)
            return _seconds(lambda: status(copy))

        status(copy)
        mounted.drain()
        disk, warm = (_seconds(lambda where=where: status(where), 7) for where in (local, copy))
        listed = after_expiry()
        written_now = statistics.median(after_expiry() for _ in range(3))
        for _ in range(2):
            localnet("epoch", network.directory)
        for _ in range(2):  # a new epoch has the tree listed again
            after_expiry()
        written_earlier = statistics.median(after_expiry() for _ in range(3))
    yield "`git status`, 10,000 files", f"{warm:.3f} s, {warm / disk:.1f} times the local disk's"
    for case, seconds in (
        ("the tree written two epochs ago", written_earlier),
        ("the tree written in this epoch", written_now),
        ("with every directory listed again", listed),
    ):
        yield f"The same after the listings have expired, {case}", f"{seconds:.3f} s, {seconds / disk:.1f} times"
    shutil.rmtree(local)
