"""Finds all names of a hard-linked file, which may lie in directories that nobody has listed."""

import contextlib

import cachetools
import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.format import names
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.state import State
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTasks, Tasks, for_each
from neofsfs.sync.pull.listings import Listings
from neofsfs.worker.jobs import FindGroup

_SEARCHES_AT_ONCE = 8


class Groups:
    def __init__(self, state: State, network: Network, listings: Listings, tasks: Tasks) -> None:
        self._state = state
        self._network = network
        self._listings = listings
        self._searched: cachetools.LRUCache[bytes, float] = cachetools.LRUCache(65536)
        self._running: SharedTasks[bytes] = SharedTasks(tasks)

    def fresh_for(self, group: bytes) -> float:
        searched = self._searched.get(group)
        return 0.0 if searched is None else max(0.0, searched + self._listings.ttl - trio.current_time())

    def forget(self) -> None:
        self._searched.clear()

    async def ensure(self, inode: Inode) -> None:
        """Finds a hard-linked file's names. Without the network, those that are known have to do."""
        group = inode.link_group
        if group and inode.nlink and not self.fresh_for(group) and self._network.online:
            task = self._running.join(group, lambda: self._search(inode, group))
            await (self._network.briefly(task) if group in self._searched else task.done.wait())

    async def ensure_in(self, directory: Inode) -> None:
        """Finds the names of a directory's hard-linked files before they become dirty, when none can join them."""
        if linked := self._state.inodes.grouped_in(directory.ino):
            await for_each(linked, self.ensure, _SEARCHES_AT_ONCE)

    async def _search(self, inode: Inode, group: bytes) -> None:
        tree, started = self._state.tree, trio.current_time()
        with contextlib.suppress(NeoFSError):
            stored = set(await self._network.run(FindGroup(group)))
            known = set(map(tree.path_of, tree.names_of(inode.ino)))
            for path in stored | known:
                if names.is_within(path, tree.path(ROOT)):
                    await self._listings.find(tree.relative(path))
            inode.all_names_known = stored <= set(map(tree.path_of, tree.names_of(inode.ino)))
        self._searched[group] = started
