"""The bytes that a change costs on the network.

The mount runs in a network namespace of its own, from which a relay leads to the nodes and the gateway. The figure is
the kernel's count for that namespace's loopback interface, so both directions with their TCP/IP headers, from when
the mount is ready until it has stored everything and is unmounted.
"""

import contextlib
import errno
import functools
import hashlib
import os
import random
import sqlite3
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from scripts.benchmark.data import check
from scripts.benchmark.delay import distance
from scripts.benchmark.measure import run
from scripts.benchmark.mounts import Network, mount_of

_MIB = 1 << 20


class Row(NamedTuple):
    work: Callable[[Path], object]
    prepare: Callable[[Path], object] = lambda _: None  # on an earlier mount, so the work finds nothing local
    quick_work: Callable[[Path], object] | None = None  # the same result without the waiting


def _write(size: int, *names: str) -> Callable[[Path], None]:
    def prepare(top: Path) -> None:
        for name in names:
            (top / name).parent.mkdir(exist_ok=True)
            (top / name).write_bytes(random.Random(name).randbytes(size))

    return prepare


def _append(top: Path) -> None:
    with open(top / "file", "a") as file:
        file.write("One more line\n")


def _insert(top: Path, commits: int, rows_each: int) -> None:
    generator = random.Random(commits)
    with contextlib.closing(sqlite3.connect(top / "data.db")) as database:
        database.execute("CREATE TABLE IF NOT EXISTS t (value)")
        for _ in range(commits):
            database.executemany("INSERT INTO t VALUES (?)", [(generator.randbytes(1000),) for _ in range(rows_each)])
            database.commit()


def _write_sparse(top: Path) -> None:
    with open(top / "file", "wb", buffering=0) as file:
        for offset in (0, 256 * _MIB, 512 * _MIB - 1):
            os.pwrite(file.fileno(), b"x", offset)


def _download(top: Path, seconds: float) -> None:
    generator, began, pieces = random.Random(1), time.monotonic(), 800
    with open(top / "file", "wb", buffering=0) as file:
        for number in range(pieces):
            time.sleep(max(0, began + seconds * number / pieces - time.monotonic()))
            file.write(generator.randbytes(50 * _MIB // pieces))


ROWS = {
    "Rename a cold folder of eight 12 MiB files": Row(
        lambda top: (top / "old").rename(top / "new"), _write(12 * _MIB, *(f"old/{n}" for n in range(8)))
    ),
    "Hard link to a cold 20 MiB file": Row(lambda top: os.link(top / "file", top / "link"), _write(20 * _MIB, "file")),
    "Append a line to a cold 64 MiB file": Row(_append, _write(64 * _MIB, "file")),
    "30 one-row commits to a cold 10 MB SQLite database": Row(
        lambda top: _insert(top, 30, 1), lambda top: _insert(top, 1, 9750)
    ),
    "A 512 MiB sparse file with three bytes written": Row(_write_sparse),
    "A 50 MiB download that takes 100 s": Row(
        lambda top: _download(top, 100), quick_work=lambda top: _download(top, 0)
    ),
}


def _bytes_carried(prefix: Sequence[str]) -> int:
    """On loopback, whatever either side sends is received once."""
    return int(run(*prefix, "cat", "/proc/self/net/dev").partition(" lo:")[2].split()[0])


def _contents(top: Path) -> dict[str, object]:
    """Returns each file's hash and number of links, and None for each directory."""
    return {
        str(path.relative_to(top)): None
        if path.is_dir()
        else (hashlib.sha256(path.read_bytes()).digest(), path.stat().st_nlink)
        for path in top.rglob("*")
    }


@functools.cache
def _expected(row: Row) -> dict[str, object]:
    with tempfile.TemporaryDirectory(prefix="bench-") as directory:
        row.prepare(Path(directory))
        (row.quick_work or row.work)(Path(directory))
        return _contents(Path(directory))


def mebibytes(network: Network, contender: str, row: Row) -> float | None:
    """Does the row's work and compares the result, cold, with the local disk's. Returns None if it is unsupported."""
    mount = functools.partial(mount_of(network, contender), network.container("REP 2"))
    with mount() as mounted:
        top = mounted.path / "top"
        top.mkdir()
        row.prepare(top)
        mounted.drain()
    with distance(network.addresses(), 0) as prefix:
        with mount(prefix=prefix) as mounted:
            before = _bytes_carried(prefix)
            try:
                row.work(mounted.path / "top")
            except OSError as error:
                if error.errno in (errno.ENOSYS, errno.EOPNOTSUPP, errno.EPERM):
                    return None
                raise
            mounted.drain()
            mounted.unmount()
        carried = _bytes_carried(prefix) - before
    with mount() as mounted:
        check(_contents(mounted.path / "top") == _expected(row))
    return carried / _MIB
