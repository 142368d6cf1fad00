"""The older versions of files: finding them for browsing, and deleting them for good.

Pruning never changes what the tree shows, and leaves no gap in a file's history.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import cachetools

from neofsfs.client.errors import Incomplete, Locked
from neofsfs.format import names, winner
from neofsfs.format.meta import REPLACES_PREFIX
from neofsfs.format.rows import DELETE_MARKER, DIRECTORY, NAME_ONLY, Row
from neofsfs.state.inodes import ROOT
from neofsfs.state.objects import Role
from neofsfs.sync.core.tasks import for_each
from neofsfs.sync.engine import Engine
from neofsfs.sync.pull.reconcile import Version
from neofsfs.sync.push.claims import signed_row
from neofsfs.worker.evidence import Describes, Evidence, Replaced, Requested
from neofsfs.worker.jobs import Confirm, Delete, Fate, ListDirectory

_LISTING_KEPT = 1.0
_DELETES_AT_ONCE = 16


class _Directory(NamedTuple):
    files: dict[bytes, list[Row]]  # versions, delete markers and companions, by name
    subdirectories: set[bytes]
    complete: bool


def _files(rows: list[Row]) -> list[Row]:
    return sorted((row for row in rows if row.target is None), key=winner.rank)


def _shown(rows: list[Row]) -> list[Row | None]:
    outcome = winner.choose(_files(rows))
    return [outcome.winner, *outcome.copies]


def superseded(rows: list[Row]) -> list[tuple[Row, int]]:
    """The files and delete markers at one path that the tree does not show, oldest first, with when they gave way."""
    files, shown = _files(rows), _shown(rows)
    ends = [row.seconds for row in [*files[1:], *files[-1:]]]
    return [(row, end) for row, end in zip(files, ends, strict=True) if row not in shown]


def prunable(rows: list[Row], cutoff: float, is_held: Callable[[Row], bool]) -> list[Row]:
    """What may be deleted at one path, in the order in which it must be."""
    replaced = {prefix for row in rows for prefix in row.replaces}
    doomed: dict[Row, None] = {}
    for row, ended in superseded(rows):
        if row.flags & NAME_ONLY and row.id[:REPLACES_PREFIX] not in replaced:
            continue  # unrelated objects often share a bare FileName
        if ended > cutoff or is_held(row):
            break
        doomed[row] = None
    shown = _shown(rows)
    while doomed and _shown([row for row in rows if row not in doomed]) != shown:
        doomed.popitem()
    return list(doomed)


class History:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._objects = engine.state.objects
        self._recent: cachetools.TTLCache[bytes, _Directory] = cachetools.TTLCache(64, _LISTING_KEPT)

    def forget(self) -> None:
        self._recent.clear()

    async def _list(self, path: bytes, thorough: bool) -> _Directory:
        listing = (await self._engine.network.call(ListDirectory(path, thorough=thorough, history=True)))[path]
        dead = self._objects.deleted_at([row.id for row in listing.rows])
        files = defaultdict(list)
        for row in listing.rows:
            if not row.flags & DIRECTORY and row.id not in dead:
                files[row.name].append(row)
        return _Directory(dict(files), set(listing.proofs), listing.complete)

    async def _directory(self, path: bytes) -> _Directory:
        directory = self._recent.get(path)
        if directory is None:
            directory = self._recent[path] = await self._list(path, thorough=False)
        return directory

    def _is_root(self, path: bytes) -> bool:
        """A file with the name of a mounted subdirectory lies outside the mount."""
        return path == self._engine.state.tree.path(ROOT)

    async def names_in(self, path: bytes) -> set[bytes]:
        """The names in a directory, past and present."""
        directory = await self._directory(path)
        return {name for name, rows in directory.files.items() if _files(rows)} | directory.subdirectories

    async def has(self, path: bytes) -> bool:
        """Whether there is or was something at a path."""
        if self._is_root(path):
            return True
        parent, name = names.split(path)
        directory = await self._directory(parent)
        return name in directory.subdirectories or bool(_files(directory.files.get(name, [])))

    async def versions(self, path: bytes) -> list[Version]:
        parent, name = names.split(path)
        rows = [] if self._is_root(path) else (await self._directory(parent)).files.get(name, [])
        companions = defaultdict(list)
        for row in rows:
            companions[row.target].append(row)
        older = (row for row, _ in superseded(rows) if not row.flags & DELETE_MARKER)
        return [Version.of(row, winner.choose(companions[row.id]).winner) for row in older]

    async def prune(self, top: bytes, older_than: float, dry_run: bool) -> list[Row]:
        """Deletes the versions that were replaced or deleted longer ago than that, and gives them."""
        cutoff, pruned = time.time() - older_than, []

        async def prune_path(listed: list[Row]) -> None:
            rows, doomed = await self._plan(listed, cutoff)
            files = _files(rows)
            for row in doomed:
                if not dry_run:
                    try:
                        files.remove(row)
                        await self._delete(row, Replaced(winner.hider(row, reversed(files))))
                        for companion in (other for other in rows if other.target == row.id):
                            await self._delete(companion, Describes(row.id, Requested()))
                    except Locked:
                        return
                if not row.flags & DELETE_MARKER:
                    pruned.append(row)

        await self._engine.locks.ensure()
        parent, name = names.split(top)
        if not self._is_root(top) and (rows := (await self._list_in_full(parent)).files.get(name)):
            await prune_path(rows)
        pending = [top]
        while pending:
            path = pending.pop()
            directory = await self._list_in_full(path)
            await for_each(directory.files.values(), prune_path, _DELETES_AT_ONCE)
            pending += [names.join(path, name) for name in directory.subdirectories]
        self.forget()
        return sorted(pruned, key=lambda row: (row.path, row.seconds))

    async def _list_in_full(self, path: bytes) -> _Directory:
        directory = await self._list(path, thorough=True)
        if not directory.complete:
            raise Incomplete("too few nodes answered to tell which versions are old")
        return directory

    async def _plan(self, listed: list[Row], cutoff: float) -> tuple[list[Row], list[Row]]:
        """The rows at a path, and those to delete.

        Searches lie both ways: a dead row would make the current file look old, and a missing one would be uncovered.
        Nor are rows signed, so the plan is made from the headers.
        """
        ids = {row.id for row in listed}
        known = (known.row for known in self._objects.at(listed[0].path))
        unlisted = [row for row in known if row.id not in ids and not row.flags & DIRECTORY]
        rows = listed + unlisted
        if prunable(rows, cutoff, self._is_held):
            rows = [signed for row in rows if (signed := await signed_row(self._engine.network, row))]
        while doomed := prunable(rows, cutoff, self._is_held):
            doubted = {row.id for row in [*unlisted, *_shown(rows), _files(rows)[-1]] if row}
            fates = await self._engine.network.call(Confirm(list(doubted)))
            alive = [row for row in rows if fates.get(row.id, Fate.PRESENT) is Fate.PRESENT]
            if len(alive) == len(rows):
                break
            rows = alive
        return rows, doomed

    def _is_held(self, row: Row) -> bool:
        """Whether it is locked, or this mount still shows it or builds on it."""
        known = self._objects.get(row.id)
        return self._engine.locks.holds(row.id) or (known is not None and known.role not in (Role.HIDDEN, Role.NEW))

    async def _delete(self, row: Row, why: Evidence) -> None:
        await self._engine.network.call(Delete(row.id, why, foreign=False, size=row.size))
        with self._engine.state.db:
            self._objects.drop(row.id)
            self._objects.mark_deleted(row.id, here=True)
        self._engine.cache.discard(row.id)
