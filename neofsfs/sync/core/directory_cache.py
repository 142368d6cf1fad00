"""The listings that searches have returned lately, for everything in the mount that wants one.

Each carries the time at which its search was sent, and whoever uses it says how old it may be.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import trio
from cachetools import TTLCache

from neofsfs.client.errors import Incomplete
from neofsfs.format.rows import Row
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTasks, Tasks
from neofsfs.worker.jobs import ListDirectory, Listing

_KEPT_ROWS_MAX = 36_000
_KEPT_SECONDS_MAX = 60.0
_SHARED_FOR = 5.0
_HISTORY_TRUSTED_FOR = 1.0


class _Search(NamedTuple):
    path: bytes
    thorough: bool
    history: bool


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
        self._kept: dict[bytes, Found] = {}  # only until they are imported; oldest first
        self.kept_rows = 0
        self._shared = TTLCache[_Search, Found](math.inf, _SHARED_FOR, trio.current_time)
        self._searching: SharedTasks[_Search] = SharedTasks(tasks)

    async def complete(self, path: bytes, not_before: float, *, history: bool = False) -> Found:
        """Returns a listing from which absence follows, or raises Incomplete. Callers who wait together share one."""
        found = await self._share(_Search(path, True, history), lambda found: found.started >= not_before)
        if not found.listing.complete:
            raise Incomplete("too few nodes answered to tell which objects there are")
        return found

    async def history(self, path: bytes) -> Found:
        """Returns a listing for browsing versions. Its age counts from its arrival, or a slow one would never serve."""
        oldest = trio.current_time() - _HISTORY_TRUSTED_FOR
        return await self._share(_Search(path, False, True), lambda found: found.ended >= oldest)

    async def _share(self, key: _Search, will_do: Callable[[Found], bool]) -> Found:
        async def search() -> None:
            started, job = trio.current_time(), ListDirectory(key.path, thorough=key.thorough, history=key.history)
            self._shared[key] = Found((await self._network.call(job))[key.path], started, trio.current_time())

        while not ((found := self._shared.get(key)) and will_do(found)):
            await self._searching.join(key, search).outcome()
        return found

    def forget_shared(self) -> None:
        self._shared.clear()

    def keep(self, listings: dict[bytes, Listing], started: float) -> None:
        """Holds listings that a search brought along until they are imported."""
        for path, listing in listings.items():
            self.take(path)
            if listing.complete:
                self._kept[path] = Found(listing, started)
                self.kept_rows += self._kept[path].cost
        while self.kept_rows > _KEPT_ROWS_MAX:
            self.take(next(iter(self._kept)))

    def peek(self, path: bytes, not_before: float) -> Found | None:
        found = self._kept.get(path)
        return found if found and found.started >= not_before else None

    def take(self, path: bytes, not_before: float = -math.inf) -> Found | None:
        """Removes a kept listing. Returns it if it is new enough."""
        found = self.peek(path, not_before)
        if removed := self._kept.pop(path, None):
            self.kept_rows -= removed.cost
        return found

    def kept_paths(self, not_before: float) -> list[bytes]:
        return [path for path, found in self._kept.items() if found.started >= not_before]

    async def expire_forever(self, ttl: float) -> None:
        while True:
            await trio.sleep(_SHARED_FOR)
            self._shared.expire()
            for path in self._kept.keys() - self.kept_paths(trio.current_time() - min(ttl, _KEPT_SECONDS_MAX)):
                self.take(path)
