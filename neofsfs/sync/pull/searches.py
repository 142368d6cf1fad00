"""Gets listings from the network: one level for `ls`, and whole subtrees ahead while something walks it.

Searches return rows in path order, which is the order of a walk. So a walk's miss reads the subtrees from there on,
and their listings wait in the cache for the walk. A prefetch grows with what the last one was used for.
"""

import contextlib
import math

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.format import names
from neofsfs.sync.core.directory_cache import DirectoryCache, Found
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTask, SharedTasks, Tasks
from neofsfs.worker.jobs import FindName, ListDirectory

_PREFETCH_MIN, _PREFETCH_MAX = 2000, 12_000
_RESUMES_WITHIN = 5.0  # a walk that pauses for longer starts with a small prefetch again
_WALK_PAUSE = 0.25  # listings that follow each other faster than this may belong to a walk


class Searches:
    def __init__(self, network: Network, cache: DirectoryCache, tasks: Tasks, ttl: float, top: bytes) -> None:
        self._cache = cache
        self._network = network
        self._ttl = ttl
        self._top = top
        self._used_rows = 0  # since the last prefetch was asked for
        self.walked_rows = 0  # since the walk's first step sideways
        self._prefetching: SharedTasks[None] = SharedTasks(tasks)
        self._resume_at: bytes | None = None
        self._last_path = b""
        self._last_at = -math.inf

    async def listing(self, path: bytes, not_before: float | None, wide: bool) -> Found:
        """Returns a listing to import. `wide` reads the subtree too, and spares no cost."""
        oldest = trio.current_time() - self._ttl if not_before is None else not_before
        if trio.current_time() - self._last_at > _RESUMES_WITHIN:
            self._resume_at, self._used_rows = None, 0
        # Following a path only descends. A walk also steps sideways or up.
        is_recent = trio.current_time() - self._last_at < _WALK_PAUSE
        is_walk = is_recent and not names.is_within(path, self._last_path)
        counts_as_walked = is_walk or (is_recent and self.walked_rows > 0)
        found = self._cache.take(path, oldest)
        if found is None and not_before is None and self._ttl:
            found = await self._from_prefetch(path, oldest, may_start=is_walk and path != self._top)
        if found is None:
            started = trio.current_time()
            listings = await self._network.call(ListDirectory(path, _PREFETCH_MAX if wide else 0, thorough=wide))
            found = Found(listings.pop(path), started)
            self._cache.keep(listings, started)
        self._last_path, self._last_at = path, trio.current_time()
        self._note_use(found)
        if not counts_as_walked:
            self.walked_rows = 0
        return found

    def _note_use(self, found: Found) -> None:
        self._used_rows += found.cost
        self.walked_rows += found.cost
        if self._resume_at and self._cache.kept_rows < _PREFETCH_MAX < 2 * self._used_rows + self._cache.kept_rows:
            self._prefetch_from(self._resume_at)

    def peek(self, path: bytes) -> Found | None:
        """Returns a fresh listing that is at hand. It stays until `used` is called."""
        return self._cache.peek(path, trio.current_time() - self._ttl)

    def used(self, path: bytes) -> None:
        if found := self._cache.take(path):
            self._last_at = trio.current_time()
            self._note_use(found)

    def has(self, path: bytes) -> bool:
        """Tells whether a listing is at hand, or may be about to be."""
        return self.peek(path) is not None or self._prefetching.get(None) is not None

    async def name(self, path: bytes, name: bytes) -> Found | None:
        """Searches for one name. Returns a listing of that name alone, if one page of rows settles it."""
        started = trio.current_time()
        listings = await self._network.run(FindName(path, name))
        found = listings.pop(path, None)
        self._cache.keep(listings, started)
        return Found(found, started) if found else None

    async def _from_prefetch(self, path: bytes, oldest: float, may_start: bool) -> Found | None:
        if under_way := self._prefetching.get(None):
            await under_way.done.wait()
            if found := self._cache.take(path, oldest):
                return found
        if not may_start or not self._network.online or self._is_gap(path, oldest):
            return None
        await self._prefetch_from(path).done.wait()
        return self._cache.take(path, oldest)

    def _is_gap(self, path: bytes, oldest: float) -> bool:
        """Tells whether later siblings are kept, which a prefetch from here would only read again."""
        parent = names.split(path)[0]
        return any(other > path and names.split(other)[0] == parent for other in self._cache.kept_paths(oldest))

    def _prefetch_from(self, first: bytes) -> SharedTask:
        rows = max(_PREFETCH_MIN, min(2 * (self._used_rows + self._cache.kept_rows), _PREFETCH_MAX))
        self._resume_at, self._used_rows = None, 0
        return self._prefetching.join(None, lambda: self._prefetch(first, rows))

    async def _prefetch(self, first: bytes, rows: int) -> None:
        (parent, name), started = names.split(first), trio.current_time()
        with contextlib.suppress(NeoFSError):  # the directory's own search will report it
            listings = await self._network.run(ListDirectory(parent, rows, start=name))
            self._cache.keep(listings, started)
            siblings = [path for path in listings if names.split(path)[0] == parent]
            if siblings and 2 * sum(len(listing.rows) for listing in listings.values()) >= rows:
                self._resume_at = max(siblings) + b"0"  # the character after the slash
