"""Finds the versions that `restore` brings back. It changes nothing."""

import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from neofsfs.format import history, names, winner
from neofsfs.format.rows import Kind, Row
from neofsfs.state.inodes import ROOT
from neofsfs.state.objects import Role
from neofsfs.sync.core.tasks import for_each
from neofsfs.sync.engine import Engine
from neofsfs.sync.pull.reconcile import Version

_LISTINGS_AT_ONCE = 8


class Plan(NamedTuple):
    """Paths are those in the container that the versions had."""

    directories: dict[bytes, Version | None]  # parents first; None if no marker was kept
    files: dict[bytes, Version]
    earlier: int  # how many deleted files are left out, as they went before the last run of deletions


async def make_plan(engine: Engine, top: bytes, at: float | None) -> Plan:
    """Plans what was at and below a path at a Unix time, or without one what undoes the last change there."""
    past = _Past(engine)
    await past.read(top)
    files, markers, earlier = past.last_changed(top) if at is None else past.shown_at(at)
    root, wanted = engine.state.tree.path(ROOT), {path for path in markers if names.is_within(path, top)}
    for path in [*files, *wanted]:
        while path != root:
            wanted.add(path := names.split(path)[0])
    return Plan(
        {path: past.last_marker(path, at) for path in sorted(wanted)},
        {path: past.described(row) for path, row in sorted(files.items()) if path not in wanted},
        earlier,
    )


_Chosen = tuple[dict[bytes, Row], dict[bytes, Row], int]  # files, markers, and `Plan.earlier`


@dataclass
class _Past:
    _engine: Engine
    _files: dict[bytes, list[Row]] = field(default_factory=lambda: defaultdict(list))  # with their companions
    _markers: dict[bytes, list[Row]] = field(default_factory=dict)

    async def read(self, top: bytes) -> None:
        """Lists all below a path, and the directories above it, which may have been deleted too."""
        pending, path, began = [top], top, trio.current_time()
        while path != self._engine.state.tree.path(ROOT):
            pending.append(path := names.split(path)[0])

        async def read_one(path: bytes) -> None:
            listing = (await self._engine.directories.complete(path, began, history=True)).listing
            self._markers[path] = self._staying(listing.own)
            for row in self._staying(listing.rows):
                if not row.is_dir and names.is_within(row.path, top):
                    self._files[row.path].append(row)
            if names.is_within(path, top):
                pending.extend(names.join(path, name) for name in listing.proofs)

        while pending:
            level, pending = pending, []
            await for_each(level, read_one, _LISTINGS_AT_ONCE)

    def _staying(self, rows: list[Row]) -> list[Row]:
        """Leaves out what this mount is about to delete, since no file may build on that."""
        objects = self._engine.state.objects
        known = objects.get_many([row.id for row in rows]).values()
        doomed = {each.row.id for each in known if each.role == Role.DISPLACED and not objects.is_kept(each.row)}
        return [row for row in objects.undeleted(rows) if row.id not in doomed]

    def shown_at(self, at: float) -> _Chosen:
        files, markers = (
            {path: row for path, rows in each.items() if (row := history.shown_at(rows, at))}
            for each in (self._files, self._markers)
        )
        return files, markers, 0

    def last_changed(self, top: bytes) -> _Chosen:
        """Chooses the version before a file's present one, or else all that the last run of deletions took."""
        state = self._engine.state
        if (entry := state.tree.resolve(top)) and not entry.is_dir:
            is_present = entry.data_gen == state.inodes[entry.ino].data_gen
            rows = self._files[top]
            older = [row for row in rows if not (is_present and row.id == entry.object)]
            conflict_copies = history.shown(rows)[1:]
            previous = history.last_version([row for row in older if row not in conflict_copies])
            return {top: previous} if previous else {}, {}, 0
        histories = self._files, {path: rows for path, rows in self._markers.items() if names.is_within(path, top)}
        files, markers = map(self._deleted, histories)
        # Names that have come back count too, so that an interrupted restore finds the same run again.
        listed = (row for each in histories for rows in each.values() for row in rows)
        times = [row.seconds for row in listed if row.kind is Kind.DELETE_MARKER]
        began = history.start_of_last_run([*times, *files.values(), *markers.values()])
        recent = [{row.path: row for row, when in each.items() if when >= began} for each in (files, markers)]
        return recent[0], recent[1], len(files) - len(recent[0])

    def _deleted(self, histories: dict[bytes, list[Row]]) -> dict[Row, int]:
        """Returns the last version of each name that is gone, with the time at which it went."""
        found = {}
        for path, rows in histories.items():
            if (row := history.last_version(rows)) and not self._engine.state.tree.resolve(path):
                newest = history.versions(rows)[-1]
                found[row] = newest.seconds if newest.kind is Kind.DELETE_MARKER else int(time.time())  # it is unsent
        return found

    def described(self, row: Row) -> Version:
        return Version.of(row, winner.choose([each for each in self._files[row.path] if each.describes(row)]).winner)

    def last_marker(self, path: bytes, at: float | None) -> Version | None:
        rows = self._markers.get(path, [])
        row = (at is not None and history.shown_at(rows, at)) or history.last_version(rows)
        return Version.of(row) if row else None
