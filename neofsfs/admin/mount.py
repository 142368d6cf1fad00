"""A running mount as its commands see it: its parts, and the steps that several commands take."""

import os
from dataclasses import dataclass
from typing import Any

from neofsfs.admin.pins import Pins, files_at, list_all
from neofsfs.admin.restoring import Restorer
from neofsfs.errors import UserError
from neofsfs.format import names
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.objects import Known
from neofsfs.state.state import State
from neofsfs.sync.engine import Engine
from neofsfs.vfs.history import History
from neofsfs.vfs.metadata import Metadata
from neofsfs.vfs.special import Special

Json = dict[str, Any]


@dataclass
class Mount:
    engine: Engine
    metadata: Metadata
    history: History
    pins: Pins
    special: Special
    restorer: Restorer

    @property
    def state(self) -> State:
        return self.engine.state

    def shown(self, stored_path: bytes) -> str:
        return os.fsdecode(self.state.tree.relative(stored_path))

    def stored_path(self, path: bytes) -> bytes:
        return names.join(self.state.tree.path(ROOT), path).rstrip(b"/")

    async def find(self, path: bytes, *, special: bool = False) -> Inode:
        inode = await self.engine.listings.find(path)
        if inode is None and self.special.covers(path):
            if not special:
                raise UserError("Only `info` works inside .neofs. Give the path that the file has, or had.")
            inode = await self.special.find(path)
        if inode is None:
            raise UserError(f"There is no {os.fsdecode(path)!r} in the mount.")
        return inode

    async def stored_files(self, path: bytes) -> list[tuple[str, Known]]:
        """Returns each name below a path with the object that was last stored for it."""
        top, tree = await self.find(path), self.state.tree
        await list_all(self.engine, top)
        entries = (entry for file in files_at(self.state, top) for entry in tree.names_of(file.ino))
        stored = ((self.shown(tree.path_of(entry)), self.state.objects.get(entry.object)) for entry in entries)
        return [(shown, known) for shown, known in stored if known]

    async def metadata_objects(self, known: Known) -> list[bytes]:
        """Returns the IDs of a stored file's companion and of the object with its large extended attributes."""
        entry = self.state.tree.name_with(known.ino, known.row.id) if known.ino else None
        companion = self.state.objects.get(entry.companion) if entry else None
        xattrs = await self.engine.headers.large_xattrs_of((companion or known).row)
        return list(filter(None, [companion.row.id if companion else None, xattrs]))

    async def check_writable(self) -> None:
        await self.engine.network.recheck()
        if self.engine.network.read_only:
            raise UserError(f"The mount is read-only: {self.engine.network.read_only}.")
        if self.engine.network.is_paused:
            raise UserError("The mount is paused. Run `neofs-mount resume` first.")
