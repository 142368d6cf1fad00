"""Decides when a directory is listed again, and what a system call does until then."""

import contextlib
import logging
import math
import os
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from itertools import chain, takewhile

import trio

from neofsfs.client.errors import Incomplete, NeoFSError, TimedOut
from neofsfs.client.ids import encode_id
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.state import State
from neofsfs.sync.core.directory_cache import Found
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTask, SharedTasks, Tasks
from neofsfs.sync.pull.importing import Importer
from neofsfs.sync.pull.reconcile import Reconciler, Watcher
from neofsfs.sync.pull.renewals import Renewals
from neofsfs.sync.pull.searches import Searches
from neofsfs.worker.jobs import Listing

log = logging.getLogger(__name__)

_RETRY_AFTER = 1.0
_LIST_PASSED_AFTER = 0.5  # the program that passed through a directory goes first
_ROWS_AHEAD = 2500  # in one transaction, during which no system call is served
_ROWS_PER_DIRECTORY = 5  # what one costs by itself
_UNAUTHENTIC, _UNAUTHENTIC_SHOWN_FOR = "it was not written with the container's key", 86400.0


@dataclass
class Listings:
    _state: State
    _network: Network
    _searches: Searches
    _importer: Importer
    _reconciler: Reconciler
    _watcher: Watcher
    _tasks: Tasks
    ttl: float

    def __post_init__(self) -> None:
        self._expires: dict[int, float] = {}  # for each directory whose entries the kernel may have cached
        self._running: SharedTasks[bytes] = SharedTasks(self._tasks)
        self._renewals = Renewals(self._state, self._network, self._tasks, self.ttl)
        self._passed: dict[int, bytes] = {}  # the one name that is known of a directory that was never listed
        self._listing_later: SharedTasks[int] = SharedTasks(self._tasks)

    def fresh_for(self, directory: int) -> float | None:
        """Returns how long a listing may still be trusted, or None if this mount has not used it."""
        expires = self._expires.get(directory)
        return None if expires is None else max(0.0, expires - trio.current_time())

    def created(self, directory: Inode) -> None:
        self._expires[directory.ino] = trio.current_time() + self.ttl

    def removed(self, directory: Inode) -> None:
        self._expires.pop(directory.ino, None)
        self._passed.pop(directory.ino, None)

    async def ensure_name(self, directory: Inode, name: bytes) -> None:
        """Makes one name known. A path that only passes through does not wait for a long first listing."""
        if not directory.listed and directory.nlink and await self._finds_alone(directory, name):
            self._listing_later.join(directory.ino, lambda: self._list_later(directory))
        else:
            await self.ensure(directory)

    async def _finds_alone(self, directory: Inode, name: bytes) -> bool:
        tree = self._state.tree
        path = tree.path(directory.ino)
        is_first = directory.ino != ROOT and tree.is_empty(directory.ino) and not self._running.get(path)
        if is_first and self._network.online and self.ttl and not self._searches.has(path):
            await self._take_name(directory, path, name)
        is_trusted = self._passed.get(directory.ino) == name or not self._network.online
        return is_trusted and not directory.listed and tree.get(directory.ino, name) is not None

    async def _take_name(self, directory: Inode, path: bytes, name: bytes) -> None:
        try:
            found = await self._searches.name(path, name)
        except TimedOut:
            raise
        except NeoFSError:  # the listing retries, and reports it
            return
        if found and not (directory.listed or self._running.get(path)):
            await self._importer.take(directory, path, found)
            self._passed[directory.ino] = name

    async def _list_later(self, directory: Inode) -> None:
        await trio.sleep(_LIST_PASSED_AFTER)
        await self.ensure(directory)

    async def ensure(self, directory: Inode) -> None:
        """Returns once the entries are fresh, or are known and the network is not to be had."""
        expires = self._expires.get(directory.ino)
        if (expires is not None and trio.current_time() < expires) or not directory.nlink:
            return
        if expires is None:
            self._expires[directory.ino] = math.inf if directory.listed and self.ttl == math.inf else 0
            self._watcher.attributes_changed(directory.ino)  # from now on they must expire with the listing
            if self._expires[directory.ino]:
                return
        if not directory.listed:
            while directory.nlink and not directory.listed:
                await self._renew(directory).outcome()
        elif not self._renew_unchanged(directory, self._state.tree.path(directory.ino)) and self._network.online:
            await self._network.briefly(self._renew(directory))
        if directory.nlink and self._expires.get(directory.ino, 0) < trio.current_time():
            self._expires[directory.ino] = trio.current_time() + min(self.ttl, _RETRY_AFTER)

    async def walk(self, top: Inode, *, anew: bool = False) -> AsyncIterator[Inode]:
        """Yields each directory of a tree, listed. With `anew`, as NeoFS holds it now, or not at all."""
        not_before = trio.current_time()
        pending = [top]
        while pending:
            directory = pending.pop()
            if not anew:
                await self.ensure(directory)
            elif directory.nlink:
                await self.refresh(directory, not_before)
            yield directory
            below = self._state.tree.subdirectories(directory.ino)
            pending += [
                self._state.inodes[entry.ino] for entry in sorted(below, key=lambda entry: entry.name, reverse=True)
            ]

    async def refresh(self, directory: Inode, not_before: float, *, wide: bool = True) -> None:
        """Lists a directory anew. `wide` expects its subtree to be wanted next, and spares no cost."""
        while directory.nlink and (earlier := self._running.get(self._state.tree.path(directory.ino))):
            await earlier.done.wait()
        if directory.nlink:
            await self._renew(directory, not_before, wide).outcome()

    def _renew(self, directory: Inode, not_before: float | None = None, wide: bool = False) -> SharedTask:
        path = self._state.tree.path(directory.ino)
        return self._running.join(path, lambda: self._list(directory, path, not_before, wide))

    def _renew_unchanged(self, directory: Inode, path: bytes) -> bool:
        if until := self._renewals.renew(directory, path):
            self._expires[directory.ino] = until
        return bool(until)

    async def _list(self, directory: Inode, path: bytes, not_before: float | None, wide: bool) -> None:
        if not_before is None:
            await self._renewals.ask(directory, path)
            if self._renew_unchanged(directory, path):
                self._watcher.attributes_changed(directory.ino)
                return
        self._renewals.begin_listing(directory, path)
        began = trio.current_time()
        try:
            found = await self._searches.listing(path, not_before, wide)
        except NeoFSError as error:
            # Without an earlier listing to fall back on, the caller gets the error and reports it.
            level = logging.WARNING if self._network.online and directory.listed else logging.DEBUG
            log.log(level, "Cannot list %r: %s", os.fsdecode(path), error)
            raise
        for key, name in found.listing.unauthentic.items():
            what = f"Object {encode_id(key)} ({name!r})" if name else f"Object {encode_id(key)}"
            self._tasks.warnings.add(key, None, f"{what} is left out: {_UNAUTHENTIC}", _UNAUTHENTIC_SHOWN_FOR)
        agrees = await self._importer.take(directory, path, found)
        if not directory.nlink or self._state.tree.path(directory.ino) != path:
            return
        if not found.listing.complete:
            raise Incomplete(f"too few nodes answered to list {os.fsdecode(path)!r} in full")
        if agrees:
            self._renewals.note(directory, path, found)
        else:
            await self._prune(directory, found.listing)
        if directory.nlink:
            is_first = not directory.listed
            if is_first:
                self._mark_listed(directory)
            self._trust(directory, found.started, began)
            if is_first and not_before is None:
                with contextlib.suppress(OSError):  # a full disk is reported to whoever asks for those
                    self._list_next_leaves(directory)

    def _mark_listed(self, directory: Inode) -> None:
        with self._state.db:
            directory.listed = True
            self._state.inodes.save(directory)
        self._passed.pop(directory.ino, None)

    def _trust(self, directory: Inode, started: float, began: float) -> None:
        now = trio.current_time()
        # A listing that takes longer than it may be trusted must not keep the mount listing for ever.
        self._expires[directory.ino] = max(started + self.ttl, now + min(self.ttl, 2 * (now - began)))
        self._watcher.attributes_changed(directory.ino)

    def _list_next_leaves(self, directory: Inode) -> None:
        """Takes in what a walk will ask for next, and no more than it has had so far.

        Each row dirties a random page of the index of object IDs, so one commit for many directories writes far less.
        """
        began, room = trio.current_time(), min(self._searches.walked_rows, _ROWS_AHEAD)
        following = self._next_leaves(directory, room)
        if (first := next(following, None)) is None:
            return
        with self._state.db:
            # Going on past one that is not plain would try it again after each directory before it.
            leaves = list(takewhile(lambda leaf: self._importer.take_at_once(*leaf), chain([first], following)))
            for leaf, _, _ in leaves:
                self._mark_listed(leaf)
        for leaf, path, found in leaves:
            self._searches.used(path)
            self._renewals.note(leaf, path, found)
            self._trust(leaf, found.started, began)

    def _next_leaves(self, directory: Inode, room: int) -> Iterator[tuple[Inode, bytes, Found]]:
        """Yields the siblings that follow, for as long as they are new, at hand and without subdirectories."""
        tree = self._state.tree
        (entry,) = tree.names_of(directory.ino)
        while room > 0 and (following := tree.next_subdirectory(entry)):
            entry, path = following, tree.path_of(following)
            found, sibling = self._searches.peek(path), self._state.inodes[entry.ino]
            if not found or found.listing.proofs or sibling.listed or self._running.get(path):
                return
            room -= len(found.listing.rows) + _ROWS_PER_DIRECTORY
            if room >= 0:
                yield sibling, path, found

    async def _prune(self, directory: Inode, listing: Listing) -> None:
        """Removes the subdirectories that have no marker and, as their own listings confirm, nothing in them."""
        tree = self._state.tree
        for entry in tree.unbacked(directory.ino):
            inode = self._state.inodes.find(entry.ino)
            if not entry.is_dir or entry.name in listing.proofs or inode is None or not inode.nlink:
                continue
            if not tree.is_empty(entry.ino):
                await self.refresh(inode, trio.current_time(), wide=False)
            if tree.get(directory.ino, entry.name) == entry and tree.is_empty(entry.ino):
                with self._state.db:
                    self._reconciler.remove(entry)
                    self._reconciler.reconcile(directory, entry.name, None)  # a file may have waited for the name
                    self._reconciler.settle()
                self.removed(inode)

    async def find(self, path: bytes) -> Inode | None:
        """Returns the inode at a path under the mountpoint, listing the directories on the way."""
        inode = self._state.inodes[ROOT]
        for name in filter(None, path.split(b"/")):
            if not inode.is_dir:
                return None
            await self.ensure(inode)
            entry = self._state.tree.get(inode.ino, name)
            if entry is None:
                return None
            inode = self._state.inodes[entry.ino]
        return inode
