"""Times a piece of work, with the CPU and peak memory of the processes that do it."""

import contextlib
import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from tests.support.mounts import process_tree

_SAMPLE_EVERY = 0.1
_TICKS = os.sysconf("SC_CLK_TCK")
_PAGE = os.sysconf("SC_PAGE_SIZE")


class Sample(NamedTuple):
    seconds: float
    cpu: float
    mebibytes: float


class Unfinished(Exception):
    """A contender failed, returned wrong bytes or ran out of time."""


def run(*argv: object, limit: float = 120) -> str:
    try:
        done = subprocess.run(
            list(map(str, argv)), capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=limit
        )
    except subprocess.TimeoutExpired:
        raise Unfinished(f"over {limit:.0f} s") from None
    if done.returncode:
        raise Unfinished(f"failed: {done.stderr.strip()[-200:]}")
    return done.stdout


def usage(roots: Iterable[int]) -> tuple[float, float]:
    """CPU seconds so far and resident MiB now, of these processes and their descendants."""
    ticks = pages = 0
    for pid in {pid for root in roots for pid in process_tree(root)}:
        with contextlib.suppress(OSError):
            fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
            ticks += sum(map(int, fields[11:15]))
            pages += int(fields[21])
    return ticks / _TICKS, pages * _PAGE / 2**20


class Meter:
    """Runs from entering to leaving; `lap` gives the figures so far."""

    def __init__(self, roots: list[int]) -> None:
        self._roots = roots
        self._stop = threading.Event()
        self._sampler = threading.Thread(target=self._sample)

    def __enter__(self) -> "Meter":
        self._cpu, self._peak = usage(self._roots)
        self._sampler.start()
        self._began = time.perf_counter()
        return self

    def _sample(self) -> None:
        while not self._stop.wait(_SAMPLE_EVERY):
            self._peak = max(self._peak, usage(self._roots)[1])

    def lap(self) -> Sample:
        seconds = time.perf_counter() - self._began
        cpu, resident = usage(self._roots)
        return Sample(seconds, cpu - self._cpu, max(self._peak, resident))

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._sampler.join()


def measure(roots: list[int], work: Callable[[], object]) -> Sample:
    with Meter(roots) as meter:
        work()
        return meter.lap()
