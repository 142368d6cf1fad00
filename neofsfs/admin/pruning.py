"""Deletes older versions for good."""

import contextlib
import math
import sys
import time
from dataclasses import dataclass

import trio

from neofsfs.admin.pins import Progress
from neofsfs.client.errors import Locked, NotFound
from neofsfs.format import history, names, winner
from neofsfs.format.rows import VERSIONED, Kind, Row
from neofsfs.state.backlog import Backlog
from neofsfs.state.inodes import ROOT
from neofsfs.state.objects import Role
from neofsfs.sync.core.directory_cache import Found
from neofsfs.sync.core.tasks import for_each
from neofsfs.sync.engine import Engine
from neofsfs.worker.evidence import Describes, Replaced, Requested
from neofsfs.worker.jobs import Fate

_PATHS_AT_ONCE = 16


async def prune(engine: Engine, top: bytes, older_than: float, dry_run: bool, progress: Progress) -> list[Row]:
    """Deletes the versions at or below a path that gave way longer ago than that. Returns them."""
    cutoff = time.time() - older_than if older_than > 0 else math.inf  # Timestamps can run ahead of the clock
    unsent, _ = Backlog.of_subtree(engine.state, ROOT).first(sys.maxsize)
    pruning = _Pruning(engine, cutoff, dry_run, progress, {engine.state.inodes[entry.ino].base for entry in unsent}, [])
    await engine.locks.ensure()
    if top != engine.state.tree.path(ROOT):
        parent, name = names.split(top)
        await pruning.prune_file((await _list(engine, parent)).by_name.get(name, []))
    pending = [top]
    while pending:
        found = await _list(engine, path := pending.pop())
        await for_each(found.by_name.values(), pruning.prune_file, _PATHS_AT_ONCE)
        await pruning.prune_directory(found.listing.own)
        pending += [names.join(path, name) for name in found.listing.proofs]
    engine.directories.forget_shared()
    return sorted(pruning.pruned, key=lambda row: (row.path, row.seconds))


async def _list(engine: Engine, path: bytes) -> Found:
    return await engine.directories.complete(path, trio.current_time(), history=True)


@dataclass
class _Pruning:
    engine: Engine
    cutoff: float
    dry_run: bool
    progress: Progress
    bases: set[bytes | None]  # of unsent files, such as restored ones
    pruned: list[Row]
    size: int = 0

    async def prune_file(self, listed: list[Row]) -> None:
        await self._prune([row for row in listed if not row.is_dir])

    async def prune_directory(self, own: list[Row]) -> None:
        if any(row.flags & VERSIONED for row in own):
            await self._prune(history.versions(own))

    async def _prune(self, listed: list[Row]) -> None:
        listed = self.engine.state.objects.undeleted(listed)
        rows, doomed = await self._plan(listed) if listed else ([], [])
        left, delete = history.versions(rows), self.engine.deletions.delete_version
        for row in doomed:
            if not self.dry_run:
                try:
                    left.remove(row)
                    await delete(row, Replaced(winner.hider(row, reversed(left))))
                    for companion in (other for other in rows if other.target == row.id):
                        await delete(companion, Describes(row.id, Requested()))
                except Locked:
                    return
            if row.kind is Kind.FILE:
                self.pruned.append(row)
                self.size += row.file_size
                self.progress(self.size, 0, 0)

    async def _plan(self, listed: list[Row]) -> tuple[list[Row], list[Row]]:
        """Returns the rows at a path, and those to delete.

        Searches lie both ways: a dead row would make the current file look old, and a missing one would be uncovered.
        Nor are rows signed, so the plan is made from the headers.
        """
        ids = {row.id for row in listed}
        known = (known.row for known in self.engine.state.objects.at(listed[0].path))
        unlisted = [row for row in known if row.id not in ids and row.is_dir == listed[0].is_dir and not row.is_times]
        rows = listed + unlisted
        if history.prunable(rows, self.cutoff, self._is_held):
            rows = [signed for row in rows if (signed := await self._signed(row))]
        while doomed := history.prunable(rows, self.cutoff, self._is_held):
            doubted = {row.id for row in [*unlisted, *history.shown(rows), history.versions(rows)[-1]] if row}
            fates = await self.engine.fates.of(list(doubted), retry=True)
            alive = [row for row in rows if fates.get(row.id, Fate.PRESENT) is Fate.PRESENT]
            if len(alive) == len(rows):
                break
            rows = alive
        return rows, doomed

    async def _signed(self, row: Row) -> Row | None:
        with contextlib.suppress(NotFound):
            return await self.engine.headers.signed_row(row)
        return None

    def _is_held(self, row: Row) -> bool:
        """Tells whether it is locked, or this mount still shows it or builds on it."""
        known = self.engine.state.objects.get(row.id)
        is_used = row.id in self.bases or (known is not None and known.role not in (Role.HIDDEN, Role.NEW))
        return is_used or self.engine.locks.holds(row.id)
