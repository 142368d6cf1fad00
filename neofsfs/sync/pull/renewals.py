"""Renews many expired listings at once, with one search for what is new in the container.

A listing can be renewed until something appears or is deleted at or below its directory. That search misses objects
that expire, so the end of an epoch ends all renewals. It also misses uploads that began before the previous epoch,
so they end after some minutes too.
"""

import collections
import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import cachetools
import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.format import names
from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.core.directory_cache import Found
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTasks, Tasks
from neofsfs.worker.jobs import Changes, FindChanges, Listing

RENEWABLE_FOR = 300.0
_WALK_LENGTH = 8  # fewer directories than this are cheaper to list
_WALK_SECONDS = 2.0
_OBJECTS_PER_ROW, _OBJECTS_MIN, _OBJECTS_MAX = 2, 2000, 50_000  # beyond which listing again is cheaper
_SLOW_SHARE = 0.5  # of the time for which an answer can be trusted
_REST_PER_WASTE = 30


class _Listed(NamedTuple):
    ino: int
    started: float
    epoch: int
    rows: int
    proofs: tuple[bytes, ...]  # they are not in the database, and a subdirectory may end with one


class Renewals:
    def __init__(self, state: State, network: Network, tasks: Tasks, ttl: float) -> None:
        self._state = state
        self._network = network
        self._ttl = ttl
        self._listed: dict[bytes, _Listed] = {}  # by path, oldest first
        # By directory, the new objects at or below it. Some can never be shown, so they are not expected for ever.
        self._expected: cachetools.TTLCache[bytes, dict[bytes, bytes]] = cachetools.TTLCache(
            math.inf, RENEWABLE_FOR, trio.current_time
        )
        self._uses: collections.deque[float] = collections.deque(maxlen=_WALK_LENGTH)
        self._asking: SharedTasks[None] = SharedTasks(tasks)
        self._bookmark = b""
        self._epoch = 0
        self._asked_at = self._changed_at = self._rests_until = -math.inf

    def begin_listing(self, directory: Inode, path: bytes) -> None:
        self._listed.pop(path, None)
        if directory.listed:
            self._uses.append(trio.current_time())
        else:  # a first walk needs few renewals, however long it is
            self._uses.clear()

    def note(self, directory: Inode, path: bytes, found: Found) -> None:
        """Makes a listing renewable. The tree must agree with it in full."""
        listing, started = found.listing, found.started
        # Changes that came meanwhile are not reported again, and were not held against this listing.
        is_current = listing.is_final and started > self._changed_at and self._shows_changes(path, listing)
        if is_current and 0 < self._ttl < RENEWABLE_FOR:
            proofs = tuple(row.id for row in listing.proofs.values())
            self._listed[path] = _Listed(directory.ino, started, listing.epoch, len(listing.rows), proofs)
        while self._listed and self._listed[oldest := next(iter(self._listed))].started < started - RENEWABLE_FOR:
            del self._listed[oldest]

    def renew(self, directory: Inode, path: bytes) -> float | None:
        """Returns the time until which the last search for changes lets the listing be trusted, if it does."""
        now, until = trio.current_time(), self._asked_at + self._ttl
        if now >= until or not self._is_renewable(directory, path):
            return None
        self._uses.append(now)
        return until

    async def ask(self, directory: Inode, path: bytes) -> None:
        """Searches for changes if that can serve this directory, and the tree's last use was a walk or this one is."""
        is_walk = len(self._uses) == _WALK_LENGTH and self._uses[-1] - self._uses[0] < _WALK_SECONDS
        is_wanted = is_walk and trio.current_time() >= self._rests_until
        if (is_wanted or self._asking.get(None)) and self._is_renewable(directory, path):
            await self._asking.join(None, self._ask).done.wait()

    def _is_renewable(self, directory: Inode, path: bytes) -> bool:
        listed = self._listed.get(path)
        if listed is None or trio.current_time() >= listed.started + RENEWABLE_FOR:
            return False
        return listed.ino == directory.ino and listed.epoch >= self._epoch

    async def _ask(self) -> None:
        started, changes = trio.current_time(), None
        rows = sum(listed.rows for listed in self._listed.values())
        with contextlib.suppress(NeoFSError):  # the directory's own search will report it
            worth = min(_OBJECTS_MIN + _OBJECTS_PER_ROW * rows, _OBJECTS_MAX)
            changes = await self._network.run(FindChanges(self._bookmark, worth))
        if (took := trio.current_time() - started) > _SLOW_SHARE * self._ttl or changes is None:
            self._rests_until = started + max(self._ttl, _REST_PER_WASTE * took)
        if changes is not None:
            self._take(changes)
            self._bookmark, self._epoch, self._asked_at = changes.bookmark, changes.epoch, started

    def _take(self, changes: Changes) -> None:
        if changes.added or changes.removed:
            self._changed_at = trio.current_time()
        known = self._state.objects.get_many([*changes.added, *changes.removed])
        for key, path in changes.added.items():
            if key not in known or not known[key].visible:  # a hidden one may be a marker that ends a directory
                self._distrust(path)
                for directory, name in _way_up(path):
                    self._expected.setdefault(directory, {})[key] = name
        if changes.removed:
            self._take_removals(changes.removed, [known[key].row.path for key in changes.removed if key in known])

    def _take_removals(self, removed: set[bytes], paths: list[bytes]) -> None:
        paths += [path for path, listed in self._listed.items() if not removed.isdisjoint(listed.proofs)]
        for path in paths:
            self._distrust(path)
        for expected in self._expected.values():
            for key in expected.keys() & removed:
                del expected[key]

    def _distrust(self, path: bytes) -> None:
        """Ends the renewal of all listings at or above a path."""
        self._listed.pop(path, None)
        for directory, _ in _way_up(path):
            self._listed.pop(directory, None)

    def _shows_changes(self, path: bytes, listing: Listing) -> bool:
        """Tells whether a listing has all reported changes. A search can miss a row, and each is reported once."""
        if expected := self._expected.get(path):
            ids = {row.id for row in (*listing.rows, *listing.own)}
            if any(key not in ids and name not in listing.proofs for key, name in expected.items()):
                return False
            expected.clear()
        return True


def _way_up(path: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yields each directory above a path, with the name in it that leads there."""
    while path:
        path, name = names.split(path)
        yield path, name
