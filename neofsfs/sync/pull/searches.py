"""Gets listings from the network: one level for `ls`, and whole subtrees ahead while something walks it.

Searches return rows in path order, which is the order of a walk. So a walk's miss reads the subtrees from there on,
and their listings wait here until the walk reaches them. A prefetch grows with what the last one was used for.
"""

import contextlib
import math
import time

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.format import names
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTask, SharedTasks, Tasks
from neofsfs.worker.jobs import FindName, ListDirectory, Listing

_PREFETCH_MIN, _PREFETCH_MAX = 2000, 12_000
_KEPT_ROWS_MAX = 3 * _PREFETCH_MAX
_KEPT_SECONDS_MAX = 60.0
_WALK_PAUSE = 0.25  # listings that follow each other faster than this may belong to a walk


class Searches:
    def __init__(self, network: Network, tasks: Tasks, ttl: float, top: bytes) -> None:
        self._network = network
        self._ttl = ttl
        self._top = top
        self._kept: dict[bytes, tuple[float, Listing]] = {}
        self._kept_rows = 0
        self._used_rows = 0  # since the last prefetch was asked for
        self.walked_rows = 0  # since the walk's first step sideways
        self._prefetching: SharedTasks[None] = SharedTasks(tasks)
        self._resume_at: bytes | None = None
        self._last_path = b""
        self._last_at = -math.inf

    async def listing(self, path: bytes, not_before: float | None, wide: bool) -> tuple[float, Listing]:
        """A listing, and when its search was sent. `wide` reads the subtree too, and spares no cost."""
        oldest = time.monotonic() - self._ttl if not_before is None else not_before
        # Following a path only descends. A walk also steps sideways or up.
        is_recent = time.monotonic() - self._last_at < _WALK_PAUSE
        is_walk = is_recent and not names.is_within(path, self._last_path)
        counts_as_walked = is_walk or (is_recent and self.walked_rows > 0)
        found = self._take(path, oldest)
        if found is None and not_before is None and self._ttl:
            found = await self._from_prefetch(path, oldest, may_start=is_walk and path != self._top)
        if found is None:
            started = time.monotonic()
            listings = await self._network.call(ListDirectory(path, _PREFETCH_MAX if wide else 0, thorough=wide))
            found = started, listings.pop(path)
            self._keep(listings, started)
        self._last_path, self._last_at = path, time.monotonic()
        self._note_use(found[1])
        if not counts_as_walked:
            self.walked_rows = 0
        return found

    def _note_use(self, listing: Listing) -> None:
        self._used_rows += len(listing.rows) + 1
        self.walked_rows += len(listing.rows) + 1
        if self._resume_at and self._kept_rows < _PREFETCH_MAX < 2 * self._used_rows + self._kept_rows:
            self._prefetch_from(self._resume_at)

    def peek(self, path: bytes) -> tuple[float, Listing] | None:
        """A fresh listing that is at hand. It stays here until `used` is called."""
        found = self._kept.get(path)
        return found if found and found[0] >= time.monotonic() - self._ttl else None

    def used(self, path: bytes) -> None:
        if found := self._take(path, -math.inf):
            self._last_at = time.monotonic()
            self._note_use(found[1])

    def has(self, path: bytes) -> bool:
        """Whether a listing is at hand, or may be about to be."""
        return self.peek(path) is not None or self._prefetching.get(None) is not None

    async def name(self, path: bytes, name: bytes) -> tuple[float, Listing | None]:
        """A listing with one name only, if one page of rows settles it, and when its search was sent."""
        started = time.monotonic()
        listings = await self._network.run(FindName(path, name))
        found = listings.pop(path, None)
        self._keep(listings, started)
        return started, found

    async def _from_prefetch(self, path: bytes, oldest: float, may_start: bool) -> tuple[float, Listing] | None:
        if under_way := self._prefetching.get(None):
            await under_way.done.wait()
            if found := self._take(path, oldest):
                return found
        if not may_start or not self._network.online or self._is_gap(path, oldest):
            return None
        await self._prefetch_from(path).done.wait()
        return self._take(path, oldest)

    def _is_gap(self, path: bytes, oldest: float) -> bool:
        """Whether later siblings are kept, which a prefetch from here would only read again."""
        parent = names.split(path)[0]
        return any(
            other > path and started >= oldest and names.split(other)[0] == parent
            for other, (started, _) in self._kept.items()
        )

    def _prefetch_from(self, first: bytes) -> SharedTask:
        rows = max(_PREFETCH_MIN, min(2 * (self._used_rows + self._kept_rows), _PREFETCH_MAX))
        self._resume_at, self._used_rows = None, 0
        return self._prefetching.join(None, lambda: self._prefetch(first, rows))

    async def _prefetch(self, first: bytes, rows: int) -> None:
        (parent, name), started = names.split(first), time.monotonic()
        with contextlib.suppress(NeoFSError):  # the directory's own search will report it
            listings = await self._network.run(ListDirectory(parent, rows, start=name))
            self._keep(listings, started)
            siblings = [path for path in listings if names.split(path)[0] == parent]
            if siblings and 2 * sum(len(listing.rows) for listing in listings.values()) >= rows:
                self._resume_at = max(siblings) + b"0"  # the character after the slash

    def _take(self, path: bytes, oldest: float) -> tuple[float, Listing] | None:
        found = self._kept.pop(path, None)
        if found:
            self._kept_rows -= len(found[1].rows) + 1
        return found if found and found[0] >= oldest else None

    def _keep(self, listings: dict[bytes, Listing], started: float) -> None:
        for path, listing in listings.items():
            self._take(path, math.inf)
            if listing.complete:
                self._kept[path] = started, listing
                self._kept_rows += len(listing.rows) + 1
        while self._kept_rows > _KEPT_ROWS_MAX:
            self._take(next(iter(self._kept)), math.inf)

    async def forget_forever(self) -> None:
        while True:
            await trio.sleep(5)
            oldest = time.monotonic() - min(self._ttl, _KEPT_SECONDS_MAX)
            for path in [path for path, (started, _) in self._kept.items() if started < oldest]:
                self._take(path, math.inf)
            if self._last_at < oldest:
                self._resume_at, self._used_rows = None, 0
