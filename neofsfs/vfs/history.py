"""Finds the older versions of files for `.neofs/versions`."""

from dataclasses import dataclass

from neofsfs.format import history, names, winner
from neofsfs.format.rows import Kind, Row
from neofsfs.state.inodes import ROOT
from neofsfs.state.state import State
from neofsfs.sync.core.directory_cache import DirectoryCache
from neofsfs.sync.pull.reconcile import Version


@dataclass
class History:
    _state: State
    _directories: DirectoryCache

    async def names_in(self, path: bytes) -> set[bytes]:
        """Returns the names in a directory, past and present."""
        listing = (await self._directories.history(path)).listing
        rows = history.versions(self._state.objects.undeleted(listing.rows))
        return {row.name for row in rows if not row.is_dir} | {*listing.proofs}

    async def has(self, path: bytes) -> bool:
        """Tells whether there is or was something at a path."""
        if self._is_root(path):
            return True
        parent, name = names.split(path)
        is_directory = name in (await self._directories.history(parent)).listing.proofs
        return is_directory or bool(history.versions(await self._rows_at(path)))

    async def versions(self, path: bytes) -> list[Version]:
        rows = [] if self._is_root(path) else await self._rows_at(path)
        older = (row for row, _ in history.superseded(rows) if row.kind is Kind.FILE)
        companions = [row for row in rows if row.kind is Kind.COMPANION]
        return [Version.of(row, winner.choose([c for c in companions if c.target == row.id]).winner) for row in older]

    async def _rows_at(self, path: bytes) -> list[Row]:
        parent, name = names.split(path)
        rows = (await self._directories.history(parent)).by_name.get(name, [])
        return [row for row in self._state.objects.undeleted(rows) if not row.is_dir]

    def _is_root(self, path: bytes) -> bool:
        """Tells whether a path is the mounted directory. A file of that name lies outside the mount."""
        return path == self._state.tree.path(ROOT)
