"""What became of a stored object that a local file still refers to, and that the nodes no longer give."""

import cachetools
import trio

from neofsfs.mapping import names, winner
from neofsfs.mapping.meta import REPLACES_PREFIX
from neofsfs.mapping.rows import DIRECTORY, Row
from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.link import Link
from neofsfs.transfer.jobs import ListDirectory

_LISTINGS_KEPT = 4
_LISTING_LIFE = 10.0  # objects tend to go by the directory, and one listing then serves them all


class Vanished:
    def __init__(self, state: State, link: Link) -> None:
        self._state = state
        self._link = link
        self._turn = trio.Lock()
        self._listed: cachetools.TTLCache[bytes, dict[bytes, Row]] = cachetools.TTLCache(_LISTINGS_KEPT, _LISTING_LIFE)

    async def is_gone(self, object_id: bytes) -> bool:
        """For an object that was not found and has no tombstone, as when that or the object itself has expired.

        Nodes also say "not found" when the holders are down, so a complete listing has to agree.
        """
        known = self._state.objects.get(object_id)
        return known is None or await self._rows_without(known.row.directory, object_id) is not None

    async def describer(self, inode: Inode, gone: bytes) -> bytes | None:
        """The object or companion with which another writer replaced the one that held a file's metadata."""
        tree, base = self._state.tree, inode.base
        known = self._state.objects.get(base)
        paths = [known.row.path] if known else [tree.path_of(entry) for entry in tree.names_of(inode.ino)]
        if not (base and paths):
            return None
        rows = await self._rows_without(names.split(paths[0])[0], gone) or {}
        here = [row for row in rows.values() if row.path == paths[0]]
        own_kind = [row for row in here if row.target is None and bool(row.flags & DIRECTORY) == inode.is_dir]
        shown = winner.choose(own_kind).winner
        if shown is None or (shown.id != base and base[:REPLACES_PREFIX] not in shown.replaces):
            return None
        return (winner.choose([row for row in here if row.target == shown.id]).winner or shown).id

    async def _rows_without(self, directory: bytes, object_id: bytes) -> dict[bytes, Row] | None:
        """A complete listing that lacks the object, if there is one to be had."""
        async with self._turn:
            rows = self._listed.get(directory)
            if rows is None or object_id in rows:
                listing = (await self._link.call(ListDirectory(directory)))[directory]
                if not listing.complete:
                    return None
                rows = self._listed[directory] = {row.id: row for row in (*listing.rows, *listing.own)}
        return None if object_id in rows else rows
