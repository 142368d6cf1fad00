"""Brings ranges of stored objects into the read cache, each only once however many readers want it."""

import errno
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import cachetools
import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.state.cache import ReadCache, Run
from neofsfs.state.content_map import Stored
from neofsfs.state.ranges import Range, Ranges, align
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTask, Signal, Tasks
from neofsfs.worker.jobs import Fetch, FetchMany

BLOCK = 256 << 10  # what one block hash covers in a 16 MiB child
PIECE = 4 << 20
# An object up to this size is fetched whole, so that its payload hash checks it.
SMALL, _SMALL_FOREIGN = 512 << 10, 4 << 20
_AHEAD_BYTES_MAX = 48 << 20
_AHEAD_JOBS_MAX = 24
_AHEAD_SECONDS = 2  # of a download limit, since every other read queues behind what is fetched ahead
_FILES_IN_BATCH = 16
_FAILURE_KEPT = 1.0  # the kernel repeats a failed read at once, which would double the timeout
_ATTEMPTS = 8


def _unchecked_key(stored: Stored) -> bytes:
    """Returns the ID under which unchecked runs are cached, where no upload, pin or strict reader finds them."""
    return hashlib.sha256(stored.id).digest()


@dataclass(eq=False)
class _Download:
    start: int
    end: int
    task: SharedTask = field(default_factory=SharedTask)


class _Reader:
    """Takes its bytes as each run lands, because a small cache may evict one before the next arrives."""

    def __init__(self, stored: Stored, start: int, end: int) -> None:
        self._keys = (stored.id,) if stored.strict else (stored.id, _unchecked_key(stored))
        self.missing: list[Range] = [(start, end)]
        self.pieces: dict[int, bytes] = {}

    def collect(self, cache: ReadCache) -> None:
        for key in self._keys:
            self._collect(cache, key)

    def _collect(self, cache: ReadCache, object_id: bytes) -> None:
        wanted, self.missing = self.missing, []
        for part in wanted:
            for first, last, is_gap in Ranges(cache.gaps(object_id, *part)).split(*part):
                if is_gap or (data := cache.read(object_id, first, last)) is None:
                    self.missing.append((first, last))
                else:
                    self.pieces[first] = data


class Downloads:
    def __init__(self, cache: ReadCache, network: Network, tasks: Tasks) -> None:
        self._cache = cache
        self._network = network
        self._tasks = tasks
        self._running: dict[bytes, list[_Download]] = {}
        self._readers: dict[bytes, list[_Reader]] = {}
        self._jobs = 0
        self.fit_to_limit()
        # Verification can need more than was asked for; asking in such units avoids fetching it many times.
        self._units: cachetools.LRUCache[bytes, int] = cachetools.LRUCache(1024)
        self._had_whole: cachetools.LRUCache[bytes, Ranges] = cachetools.LRUCache(1024)
        self._failures: cachetools.TTLCache[tuple[bytes, int], Exception] = cachetools.TTLCache(
            256, _FAILURE_KEPT, trio.current_time
        )

    def fit_to_limit(self) -> None:
        rate = self._network.workers.limits.download.rate
        self.ahead_max = max(
            BLOCK, min(_AHEAD_BYTES_MAX, self._cache.limit // 4, _AHEAD_SECONDS * rate or _AHEAD_BYTES_MAX)
        )
        self._files_in_batch = 1 if rate else _FILES_IN_BATCH

    async def unload_forever(self) -> None:
        has_more = Signal()
        self._cache.on_read_through = has_more.fire
        while True:
            while unload := self._cache.prepare_unload():
                await trio.to_thread.run_sync(unload, abandon_on_cancel=True)
            await has_more.wait()

    async def read(self, stored: Stored, start: int, end: int) -> bytes:
        if (data := self._cache.read(stored.id, start, end)) is not None:
            return data
        reader = _Reader(stored, start, end)
        self._readers.setdefault(stored.id, []).append(reader)
        try:
            for _ in range(_ATTEMPTS):
                reader.collect(self._cache)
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
        for first, last in self._missing(stored, start, end):
            self._start(stored, first, last)
        for download in list(self._running.get(stored.id, ())):
            if download.start < end and start < download.end:
                await download.task.done.wait()
                if (error := download.task.error) is None:
                    continue
                if isinstance(error, NeoFSError) and error.retryable:
                    self._failures[stored.id, start // PIECE] = error
                elif download.end - download.start > end - start + 2 * self._unit(stored):
                    return await self.fetch(stored, start, end)  # damage elsewhere in a wide piece spares these bytes
                raise error
        return None

    def request(self, stored: Stored, start: int, end: int) -> None:
        """Starts fetching what a reader needs now, whatever the budget, unless the network is down."""
        for first, last in self._missing(stored, start, end) if self._network.online else ():
            self._start(stored, first, last)

    def prefetch(self, stored: Stored, start: int, end: int) -> int:
        """Starts fetching as much as the mount's one budget allows, and returns the offset reached."""
        if stored.foreign and stored.id not in self._units:
            return start  # its first range tells in what units it can be checked
        for first, last in self._missing(stored, start, end):
            if not self._may_prefetch():
                return first
            self._start(stored, first, last)
        return end

    def prefetch_files(self, files: Sequence[Stored]) -> None:
        """Starts fetching whole small files, as far as the budget allows."""
        for done in range(0, len(files), self._files_in_batch):
            if not self._may_prefetch():
                return
            batch = {
                stored: self._register(stored, 0, stored.size)
                for stored in files[done : done + self._files_in_batch]
                if stored.size and stored.id not in self._running and not self._cache.runs(stored.id)
            }
            if batch:
                self._jobs += 1
                self._tasks.start(self._download_many, batch)

    def is_cached(self, stored: Stored) -> bool:
        return not self._cache.gaps(stored.id, 0, stored.size)

    def unchecked(self, stored: Stored) -> list[Run]:
        return self._cache.runs(_unchecked_key(stored))

    def _may_prefetch(self) -> bool:
        return self._cache.expected < self.ahead_max and self._jobs < _AHEAD_JOBS_MAX and self._network.online

    def _unit(self, stored: Stored) -> int:
        if stored.size <= (_SMALL_FOREIGN if stored.foreign else SMALL):
            return stored.size
        unit = self._units.get(stored.id, BLOCK)
        return unit if stored.strict or unit <= PIECE else BLOCK

    def _missing(self, stored: Stored, start: int, end: int) -> list[Range]:
        """Returns the ranges to fetch. An evicted large piece comes back by blocks, or readers would starve."""
        had_whole, missing = self._had_whole.get(stored.id), []
        for first, last in self._missing_units(stored, start, end, self._unit(stored)):
            if had_whole and last - first > PIECE and had_whole.covers(first, last):
                missing += self._missing_units(stored, max(first, start), min(last, end), BLOCK)
            else:
                missing.append((first, last))
        return missing

    def _missing_units(self, stored: Stored, start: int, end: int, unit: int) -> list[Range]:
        end = min(end, stored.size)
        if start >= end:
            return []
        piece = max(unit, min(PIECE, self.ahead_max) // unit * unit)
        to_be_had = [*self._running.get(stored.id, ()), *(() if stored.strict else self.unchecked(stored))]
        elsewhere = Ranges((each.start, each.end) for each in to_be_had)
        missing = []
        for gap in self._cache.gaps(stored.id, *align(start, end, unit, stored.size)):
            for first, last in elsewhere.gaps(*gap):
                while first < last:
                    stop = min(last, first - first % piece + piece)
                    missing.append((first, stop))
                    first = stop
        return missing

    def _start(self, stored: Stored, start: int, end: int) -> None:
        self._launch(stored, self._register(stored, start, end))

    def _register(self, stored: Stored, start: int, end: int) -> _Download:
        download = _Download(start, end)
        self._running.setdefault(stored.id, []).append(download)
        self._cache.expect(end - start)
        return download

    def _launch(self, stored: Stored, download: _Download) -> None:
        self._jobs += 1
        self._tasks.start(self._download, stored, download)

    def _finish(self, stored: Stored, download: _Download) -> None:
        self._running[stored.id].remove(download)
        if not self._running[stored.id]:
            del self._running[stored.id]
        download.task.done.set()
        for reader in self._readers.get(stored.id, ()):
            reader.collect(self._cache)
        self._cache.expect(download.start - download.end)

    async def _download_many(self, batch: dict[Stored, _Download]) -> None:
        """Fetches a batch with one cheap try. What that does not bring goes the usual way, which retries."""
        fetches = [Fetch(each.id, each.size, 0, each.size, self._cache.incoming_file(), each.foreign) for each in batch]
        try:
            fetched = await self._network.run(FetchMany(fetches))
        except Exception:
            fetched = [None] * len(batch)
        self._jobs -= 1
        for (stored, download), fetch, checksums in zip(batch.items(), fetches, fetched, strict=True):
            if checksums and self._cache.take_in(Run(stored.id, 0, stored.size), fetch.file, checksums):
                self._finish(stored, download)
            else:
                self._launch(stored, download)

    async def _download(self, stored: Stored, download: _Download) -> None:
        length = download.end - download.start
        try:
            # Given no file to write, the worker sends the bytes themselves, which nobody can delete on the way.
            for file in (self._cache.incoming_file(), ""):
                if await self._bring(stored, download.start, length, file):
                    break
        except Exception as error:
            download.task.error = error
        finally:
            self._jobs -= 1
            self._finish(stored, download)

    async def _bring(self, stored: Stored, start: int, length: int, file: str) -> bool:
        widest = max(PIECE, self._cache.limit // 4)
        job = Fetch(stored.id, stored.size, start, length, file, stored.foreign, stored.strict, widest)
        fetched = await self._network.call(job)
        if fetched.checked and fetched.length >= 2 * length:
            self._units[stored.id] = fetched.length
        elif stored.foreign and fetched.checked:
            self._units.setdefault(stored.id, BLOCK)
        if fetched.checked and fetched.length > PIECE:
            self._had_whole.setdefault(stored.id, Ranges()).add(fetched.start, fetched.start + fetched.length)
        if fetched.data is not None and file:
            self._cache.give_up(4 * fetched.length)
        key = stored.id if fetched.checked else _unchecked_key(stored)
        run = Run(key, fetched.start, fetched.start + fetched.length, fetched.data)
        return self._cache.take_in(run, file, fetched.checksums)
