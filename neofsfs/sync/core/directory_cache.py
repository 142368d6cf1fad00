"""The listings that searches have returned lately, for everything in the mount that wants one.

Each carries the time at which its search was sent, and whoever uses it says how old it may be.
"""

import enum
import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import trio

from neofsfs.client.errors import Incomplete
from neofsfs.format.rows import Row
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTasks, Tasks
from neofsfs.worker.jobs import ListDirectory, Listing

_ROWS_MAX = 36_000
_SECONDS_MAX = 60.0
_HISTORY_TRUSTED_FOR = 1.0
_EXPIRE_EVERY = 5.0


class View(enum.Flag):
    """How a directory is searched."""

    PLAIN = 0  # kept only until it is imported, as the database holds it from then on
    THOROUGH = enum.auto()  # the worker uses nothing that it remembers
    HISTORY = enum.auto()  # a subdirectory exists even if all that it holds is deleted versions


@dataclass
class Found:
    listing: Listing
    started: float
    ended: float = math.inf

    @property
    def cost(self) -> int:
        return len(self.listing.rows) + 1

    @functools.cached_property
    def by_name(self) -> dict[bytes, list[Row]]:
        grouped = defaultdict(list)
        for row in (*self.listing.rows, *self.listing.own):
            grouped[row.name].append(row)
        return dict(grouped)


class DirectoryCache:
    def __init__(self, network: Network, tasks: Tasks) -> None:
        self._network = network
        self._found: dict[tuple[bytes, View], Found] = {}  # oldest first
        self._searching: SharedTasks[tuple[bytes, View]] = SharedTasks(tasks)
        self.rows = 0

    async def complete(self, path: bytes, not_before: float, view: View = View.THOROUGH) -> Found:
        """Returns a listing from which absence follows, or raises Incomplete. Callers who wait together share one."""
        while not (found := self.peek(path, not_before, view)):
            await self._search(path, view)
        if not found.listing.complete:
            raise Incomplete("too few nodes answered to tell which objects there are")
        return found

    async def history(self, path: bytes) -> Found:
        """Returns a listing for browsing versions. Its age counts from its arrival, or a slow one would never serve."""
        oldest = trio.current_time() - _HISTORY_TRUSTED_FOR
        while not (found := self._found.get((path, View.HISTORY))) or found.ended < oldest:
            await self._search(path, View.HISTORY)
        return found

    async def _search(self, path: bytes, view: View) -> None:
        async def search() -> None:
            started = trio.current_time()
            job = ListDirectory(path, thorough=View.THOROUGH in view, history=View.HISTORY in view)
            self._add((path, view), Found((await self._network.call(job))[path], started, trio.current_time()))

        await self._searching.join((path, view), search).outcome()

    def peek(self, path: bytes, not_before: float, view: View = View.PLAIN) -> Found | None:
        found = self._found.get((path, view))
        return found if found and found.started >= not_before else None

    def take(self, path: bytes, not_before: float) -> Found | None:
        """Removes a listing that waits to be imported, and returns it if it is new enough."""
        found = self.peek(path, not_before)
        self._remove((path, View.PLAIN))
        return found

    def keep(self, listings: dict[bytes, Listing], started: float) -> None:
        """Holds listings that a search brought along until they are imported."""
        for path, listing in listings.items():
            if listing.complete:
                self._add((path, View.PLAIN), Found(listing, started))
            else:
                self._remove((path, View.PLAIN))

    def kept_paths(self, not_before: float) -> Iterator[bytes]:
        return (path for (path, view), found in self._found.items() if not view and found.started >= not_before)

    def forget_history(self) -> None:
        for key in [key for key in self._found if View.HISTORY in key[1]]:
            self._remove(key)

    async def expire_forever(self, ttl: float) -> None:
        while True:
            await trio.sleep(_EXPIRE_EVERY)
            oldest = trio.current_time() - min(max(ttl, _EXPIRE_EVERY), _SECONDS_MAX)
            for key in [key for key, found in self._found.items() if found.started < oldest]:
                self._remove(key)

    def _add(self, key: tuple[bytes, View], found: Found) -> None:
        self._remove(key)
        self._found[key] = found
        self.rows += found.cost
        while self.rows > _ROWS_MAX and len(self._found) > 1:
            self._remove(next(iter(self._found)))

    def _remove(self, key: tuple[bytes, View]) -> None:
        if found := self._found.pop(key, None):
            self.rows -= found.cost
