"""Tells whether stored objects that this mount knows are gone."""

import time
from typing import NamedTuple

import cachetools
import trio

from neofsfs.client.errors import Incomplete
from neofsfs.format import names, winner
from neofsfs.format.meta import REPLACES_PREFIX
from neofsfs.format.rows import DIRECTORY, Row
from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.core.network import Network
from neofsfs.worker.jobs import Confirm, Fate, ListDirectory

_LISTINGS_KEPT = 4
_LISTING_LIFE = 10.0


class _Listed(NamedTuple):
    started: float
    rows: dict[bytes, Row]


class Fates:
    def __init__(self, state: State, network: Network) -> None:
        self._state = state
        self._network = network
        self._turn = trio.Lock()
        # Objects tend to go by the directory, and one listing then serves all who wait for their turn.
        self._listed: cachetools.TTLCache[bytes, _Listed] = cachetools.TTLCache(_LISTINGS_KEPT, _LISTING_LIFE)

    async def fates(self, ids: list[bytes], not_before: float) -> dict[bytes, Fate]:
        """Finds out what became of objects that existed at `not_before`, on the monotonic clock.

        Nodes also say "not found" when the holders are down, so ABSENT needs a complete listing, begun since, to agree.
        """
        fates = await self._network.run(Confirm(ids))
        absent = self._state.objects.get_many([key for key, fate in fates.items() if fate is Fate.ABSENT])
        for key, known in absent.items():
            if key in await self.rows(known.row.directory, not_before):
                fates[key] = Fate.PRESENT
        return fates

    async def is_gone(self, object_id: bytes) -> bool:
        return (await self.fates([object_id], time.monotonic()))[object_id] is not Fate.PRESENT

    async def describer(self, inode: Inode, gone: bytes) -> bytes | None:
        """The object or companion with which another writer replaced the one that held a file's metadata."""
        tree, base = self._state.tree, inode.base
        known = self._state.objects.get(base)
        paths = [known.row.path] if known else [tree.path_of(entry) for entry in tree.names_of(inode.ino)]
        if not (base and paths):
            return None
        rows = await self.rows(names.split(paths[0])[0], time.monotonic())
        here = [row for row in rows.values() if row.path == paths[0] and row.id != gone]
        own_kind = [row for row in here if row.target is None and bool(row.flags & DIRECTORY) == inode.is_dir]
        shown = winner.choose(own_kind).winner
        if shown is None or (shown.id != base and base[:REPLACES_PREFIX] not in shown.replaces):
            return None
        return (winner.choose([row for row in here if row.target == shown.id]).winner or shown).id

    async def rows(self, directory: bytes, not_before: float) -> dict[bytes, Row]:
        async with self._turn:
            listed = self._listed.get(directory)
            if listed is None or listed.started < not_before:
                started = time.monotonic()
                listing = (await self._network.call(ListDirectory(directory, thorough=True)))[directory]
                if not listing.complete:
                    raise Incomplete("too few nodes answered to tell whether an object is gone")
                listed = _Listed(started, {row.id: row for row in (*listing.rows, *listing.own)})
                self._listed[directory] = listed
        return listed.rows
