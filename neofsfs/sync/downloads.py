"""Brings ranges of stored objects into the read cache, each only once however many readers want it."""

import contextlib
import errno
import os
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import cachetools

from neofsfs.client.errors import NeoFSError
from neofsfs.mapping.rows import FOREIGN
from neofsfs.state.cache import ReadCache, Run
from neofsfs.state.inodes import Inode
from neofsfs.state.ranges import Range, Ranges, align
from neofsfs.sync.link import Link
from neofsfs.sync.tasks import Flight, Tasks
from neofsfs.transfer.jobs import Fetch

BLOCK = 256 << 10  # what one block hash covers in a 16 MiB child
PIECE = 4 << 20
# An object up to this size is fetched whole, so that its payload hash checks it.
_WHOLE_OURS, _WHOLE_FOREIGN = 512 << 10, 4 << 20
_AHEAD_BYTES_MAX = 48 << 20
_AHEAD_JOBS_MAX = 24
_FAILURE_KEPT = 1.0  # the kernel repeats a failed read at once, which would double the timeout
_ATTEMPTS = 8


class Stored(NamedTuple):
    id: bytes
    size: int
    foreign: bool

    @classmethod
    def base_of(cls, inode: Inode) -> "Stored":
        assert inode.base
        return cls(inode.base, inode.base_size, bool(inode.base_flags & FOREIGN))


@dataclass(eq=False)
class _Download:
    start: int
    end: int
    flight: Flight = field(default_factory=Flight)


class _Reader:
    """Takes its bytes as each run lands, because a small cache may evict one before the next arrives."""

    def __init__(self, start: int, end: int) -> None:
        self.missing: list[Range] = [(start, end)]
        self.pieces: dict[int, bytes] = {}

    def collect(self, cache: ReadCache, object_id: bytes) -> None:
        wanted, self.missing = self.missing, []
        for part in wanted:
            for first, last, is_gap in Ranges(cache.gaps(object_id, *part)).split(*part):
                if is_gap or (data := cache.read(object_id, first, last)) is None:
                    self.missing.append((first, last))
                else:
                    self.pieces[first] = data


class Downloads:
    def __init__(self, cache: ReadCache, link: Link, tasks: Tasks) -> None:
        self._cache = cache
        self._link = link
        self._tasks = tasks
        self._running: dict[bytes, list[_Download]] = {}
        self._readers: dict[bytes, list[_Reader]] = {}
        self._bytes = self._jobs = 0
        self.ahead_max = max(BLOCK, min(_AHEAD_BYTES_MAX, cache.limit // 4))
        # Verification can need more than was asked for; asking in such units avoids fetching it many times.
        self._units: cachetools.LRUCache[bytes, int] = cachetools.LRUCache(1024)
        self._failures: cachetools.TTLCache[tuple[bytes, int], Exception] = cachetools.TTLCache(
            256, _FAILURE_KEPT, time.monotonic
        )

    async def read(self, stored: Stored, start: int, end: int) -> bytes:
        if (data := self._cache.read(stored.id, start, end)) is not None:
            return data
        reader = _Reader(start, end)
        self._readers.setdefault(stored.id, []).append(reader)
        try:
            for _ in range(_ATTEMPTS):
                reader.collect(self._cache, stored.id)
                if not reader.missing:
                    return b"".join(reader.pieces[offset] for offset in sorted(reader.pieces))
                await self.fetch(stored, reader.missing[0][0], reader.missing[-1][1])
        finally:
            self._readers[stored.id].remove(reader)
            if not self._readers[stored.id]:
                del self._readers[stored.id]
        raise OSError(errno.EIO, f"fetched data keeps vanishing from the cache in {self._cache.directory}")

    async def fetch(self, stored: Stored, start: int, end: int) -> None:
        if failure := self._failures.get((stored.id, start // PIECE)):
            raise failure
        self.request(stored, start, end)
        for download in list(self._running.get(stored.id, ())):
            if download.start < end and start < download.end:
                await download.flight.landed.wait()
                if (error := download.flight.error) is None:
                    continue
                if isinstance(error, NeoFSError) and error.retryable:
                    self._failures[stored.id, start // PIECE] = error
                elif download.end - download.start > end - start + 2 * self._unit(stored):
                    return await self.fetch(stored, start, end)  # damage elsewhere in a wide piece spares these bytes
                raise error
        return None

    def request(self, stored: Stored, start: int, end: int) -> None:
        """Starts fetching what a reader needs now, whatever the budget."""
        for first, last in self._missing(stored, start, end):
            self._start(stored, first, last)

    def prefetch(self, stored: Stored, start: int, end: int) -> int:
        """Starts fetching as much as the mount's one budget allows, and gives the offset reached."""
        for first, last in self._missing(stored, start, end):
            if self._bytes >= self.ahead_max or self._jobs >= _AHEAD_JOBS_MAX or not self._link.online:
                return first
            self._start(stored, first, last)
        return end

    def _unit(self, stored: Stored) -> int:
        if stored.size <= (_WHOLE_FOREIGN if stored.foreign else _WHOLE_OURS):
            return stored.size
        return self._units.get(stored.id, BLOCK)

    def _missing(self, stored: Stored, start: int, end: int) -> list[Range]:
        end = min(end, stored.size)
        if start >= end:
            return []
        unit = self._unit(stored)
        piece = max(unit, min(PIECE, self.ahead_max) // unit * unit)
        running = Ranges((download.start, download.end) for download in self._running.get(stored.id, ()))
        missing = []
        for gap in self._cache.gaps(stored.id, *align(start, end, unit, stored.size)):
            for first, last in running.gaps(*gap):
                while first < last:
                    stop = min(last, first - first % piece + piece)
                    missing.append((first, stop))
                    first = stop
        return missing

    def _start(self, stored: Stored, start: int, end: int) -> None:
        download = _Download(start, end)
        self._running.setdefault(stored.id, []).append(download)
        self._bytes += end - start
        self._jobs += 1
        self._tasks.start(self._download, stored, download)

    async def _download(self, stored: Stored, download: _Download) -> None:
        length = download.end - download.start
        try:
            # Given no file to write, the worker sends the bytes themselves, which nobody can delete on the way.
            for file in (self._cache.incoming_file(), ""):
                if await self._bring(stored, download.start, length, file):
                    break
            for reader in self._readers.get(stored.id, ()):
                reader.collect(self._cache, stored.id)
        except Exception as error:
            download.flight.error = error
        finally:
            self._running[stored.id].remove(download)
            if not self._running[stored.id]:
                del self._running[stored.id]
            self._bytes -= length
            self._jobs -= 1
            download.flight.landed.set()

    async def _bring(self, stored: Stored, start: int, length: int, file: str) -> bool:
        fetched = await self._link.call(Fetch(stored.id, stored.size, start, length, file, stored.foreign))
        if fetched.length > length and length <= BLOCK:
            self._units[stored.id] = fetched.length
        if fetched.data is not None and file:
            self._cache.give_up(4 * fetched.length)
        if self._cache.add(Run(stored.id, fetched.start, fetched.start + fetched.length, fetched.data), file):
            return True
        with contextlib.suppress(OSError):
            os.unlink(file)
        return False
