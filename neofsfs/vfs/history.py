"""The older versions of files: finding them for browsing, and deleting them for good."""

import time
from collections import defaultdict
from collections.abc import Iterable

import cachetools

from neofsfs.client.errors import Incomplete
from neofsfs.mapping import names, winner
from neofsfs.mapping.rows import DELETE_MARKER, DIRECTORY, Row
from neofsfs.state.objects import Role
from neofsfs.sync.engine import Engine
from neofsfs.sync.reconcile import Version
from neofsfs.sync.tasks import for_each
from neofsfs.transfer.jobs import Delete, ListDirectory, Listing

_LISTING_KEPT = 1.0
_DELETES_AT_ONCE = 16


def _by_name(rows: Iterable[Row]) -> dict[bytes, list[Row]]:
    grouped = defaultdict(list)
    for row in rows:
        if not row.flags & DIRECTORY:
            grouped[row.name].append(row)
    return grouped


def superseded(rows: list[Row]) -> list[tuple[Row, int]]:
    """The files and delete markers at one path that the tree does not show, oldest first, with when they gave way."""
    files = sorted((row for row in rows if row.target is None), key=winner.rank)
    outcome = winner.choose(files) if files else winner.Outcome(None)
    ends = [row.timestamp for row in [*files[1:], *files[-1:]]]
    shown = [outcome.winner, *outcome.copies]
    return [(row, end) for row, end in zip(files, ends, strict=True) if row not in shown]


class History:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._listings: cachetools.TTLCache[bytes, Listing] = cachetools.TTLCache(8, _LISTING_KEPT)

    async def _listing(self, path: bytes) -> Listing:
        listing = self._listings.get(path)
        if listing is None:
            listing = self._listings[path] = (await self._engine.link.call(ListDirectory(path, history=True)))[path]
        return listing

    async def names_in(self, path: bytes) -> set[bytes]:
        """The names in a directory, past and present."""
        listing = await self._listing(path)
        return {row.name for row in listing.rows if row.target is None} | listing.witnesses.keys()

    async def _rows_at(self, path: bytes) -> list[Row]:
        directory, name = names.split(path)
        return _by_name((await self._listing(directory)).rows).get(name, []) if path else []

    async def versions(self, path: bytes) -> list[Version]:
        rows = await self._rows_at(path)
        versions = []
        for row, _ in superseded(rows):
            if not row.flags & DELETE_MARKER:
                companions = [other for other in rows if other.target == row.id]
                versions.append(Version.of(row, winner.choose(companions).winner))
        return versions

    async def prune(self, top: bytes, older_than: float, dry_run: bool) -> list[Row]:
        """Deletes the versions that were replaced or deleted longer ago than that, and gives them."""
        cutoff, pruned = time.time() - older_than, []

        async def prune_path(rows: list[Row]) -> None:
            for row, ended in superseded(rows):
                known = self._engine.state.objects.get(row.id)
                # In order and with no gap, or a delete marker could go before what it covers.
                if ended > cutoff or (known and known.role not in (Role.HIDDEN, Role.NEW)):
                    return
                if not dry_run:
                    for doomed in [row, *(other for other in rows if other.target == row.id)]:
                        await self._delete(doomed)
                if not row.flags & DELETE_MARKER:
                    pruned.append(row)

        self._listings.clear()
        await prune_path(await self._rows_at(top))
        pending = [top]
        while pending:
            path = pending.pop()
            listing = await self._listing(path)
            if not listing.complete:
                raise Incomplete("too few nodes answered to tell which versions are old")
            await for_each(_by_name(listing.rows).values(), prune_path, _DELETES_AT_ONCE)
            pending += [names.join(path, name) for name in listing.witnesses]
        self._listings.clear()
        return sorted(pruned, key=lambda row: (row.path, row.timestamp))

    async def _delete(self, row: Row) -> None:
        state = self._engine.state
        await self._engine.link.call(Delete(row.id, foreign=False))
        with state.db:
            state.objects.drop(row.id)
            state.objects.bury(row.id)
        self._engine.cache.discard(row.id)
