"""Work that piles up on one file or path, timed at one size and at ten times that."""

import functools
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from scripts.benchmark.alone import Lines
from scripts.benchmark.data import check
from scripts.benchmark.mounts import Network, ask, ours

_STEP = 128 << 10


class Work(NamedTuple):
    do: Callable[[Path, int], Callable[[], bool]]  # in an empty directory; returns the check of the result
    count: int  # the smaller size
    options: tuple[str, ...] = ()
    until_stored: bool = True
    has_rival: bool = False  # another mount does the same, and stores it first


def _link(directory: Path, count: int) -> Callable[[], bool]:
    (directory / "file").write_bytes(b"linked")
    for number in range(count):
        os.link(directory / "file", directory / str(number))
    last = directory / str(count - 1)
    return lambda: last.read_bytes() == b"linked" and last.stat().st_nlink == count + 1


def _link_and_remove(directory: Path, count: int) -> Callable[[], bool]:
    _link(directory, count)
    for number in range(count):
        os.unlink(directory / str(number))
    return lambda: os.listdir(directory) == ["file"] and (directory / "file").read_bytes() == b"linked"


def _shrink(directory: Path, count: int) -> Callable[[], bool]:
    with open(directory / "file", "wb", buffering=0) as file:
        for number in range(count):
            os.pwrite(file.fileno(), b"x", number * _STEP)
    for number in reversed(range(count)):
        os.truncate(directory / "file", number * _STEP + 1)
    return lambda: (directory / "file").read_bytes() == b"x"


def _shrink_synced(directory: Path, count: int) -> Callable[[], bool]:
    with open(directory / "file", "wb", buffering=0) as file:
        for number in range(count):
            os.pwrite(file.fileno(), b"x", number * _STEP)
        os.fsync(file.fileno())
        for number in reversed(range(count)):
            file.truncate(number * _STEP + 1)
    return lambda: (directory / "file").read_bytes() == b"x"


def _append(directory: Path, count: int) -> Callable[[], bool]:
    parts = [bytes(1 << 20), *(b"%4096d" % number for number in range(count))]
    with open(directory / "file", "ab", buffering=0) as file:
        for part in parts:
            file.write(part)
            os.fsync(file.fileno())
    return lambda: (directory / "file").read_bytes() == b"".join(parts)


def _set_xattrs(directory: Path, count: int) -> Callable[[], bool]:
    names = [f"user.{number}" for number in range(count)]
    for name in names:
        os.setxattr(directory, name, name.encode())
    return lambda: all(os.getxattr(directory, name) == name.encode() for name in names)


def _rewrite(directory: Path, count: int) -> Callable[[], bool]:
    for number in range(count):
        with open(directory / "file", "wb", buffering=0) as file:
            file.write(b"%d" % number)
            os.fsync(file.fileno())
    return lambda: (directory / "file").read_bytes() == b"%d" % (count - 1)


def _descend(directory: Path, count: int) -> Callable[[], bool]:
    parent = os.open(directory, os.O_RDONLY)
    for _ in range(count):
        os.mkdir("d", dir_fd=parent)
        parent, above = os.open("d", os.O_RDONLY, dir_fd=parent), parent
        os.close(above)
    os.close(parent)
    return directory.joinpath(*"d" * count).is_dir


def _create(directory: Path, count: int) -> Callable[[], bool]:
    for number in range(count):
        (directory / str(number)).write_bytes(bytes(directory))
    return lambda: sum(file.read_bytes() == bytes(directory) for file in directory.iterdir()) == count


_UNSENT = ("--write-delay", "1h", "--durability", "local")
ROWS = {
    "Hard links to one file, made": Work(_link, 1000, _UNSENT, until_stored=False),
    "Hard links to one file, made and removed": Work(_link_and_remove, 1000, _UNSENT, until_stored=False),
    "Hard links to one file, until stored": Work(_link, 100),
    "Scattered writes, then as many truncations": Work(_shrink, 500, _UNSENT, until_stored=False),
    "The same with an `fsync` between": Work(_shrink_synced, 500, _UNSENT, until_stored=False),
    "Layers of one file, an `fsync` each": Work(_append, 50, ("--layout", "layered")),
    "Extended attributes of one file": Work(_set_xattrs, 100),
    "Kept versions of one file": Work(_rewrite, 50, ("--keep-versions",)),
    "Conflicts in one directory": Work(_create, 100, ("--write-delay", "1h", "--metadata-ttl", "1h"), has_rival=True),
    "Directories, each in the last": Work(_descend, 100),
}


def lines(network: Network, rows: dict[str, Work], rounds: int) -> Lines:
    def seconds(work: Work, count: int) -> float:
        mount = functools.partial(ours, ["-c", network.config], network.container("REP 2"), *work.options)
        with mount() as mounted:
            (directory := mounted.path / "work").mkdir()
            mounted.drain()  # so that starting up does not flatter the ratio
            if work.has_rival:
                with mount() as rival:
                    work.do(rival.path / "work", count)
                    rival.drain()
            began = time.perf_counter()
            is_right = work.do(directory, count)
            if work.until_stored:
                mounted.drain()
            if work.has_rival:
                ask(mounted.path.with_name("state"), "refresh")
                check(len(os.listdir(directory)) == 2 * count)
            took = time.perf_counter() - began
            check(is_right())
            return took

    for label, work in rows.items():
        small, large = (statistics.median(seconds(work, n * work.count) for _ in range(rounds)) for n in (1, 10))
        yield (
            f"{label}: {work.count:,} and {10 * work.count:,}",
            f"{small:.2f} and {large:.2f} s, {large / small:.0f} times",
        )
