"""Takes one directory's listing into the database, without believing it more than it deserves.

Searches lie. A known object that is missing from one is dropped only if a Head agrees, and an object that is known
to be deleted is deleted again, not shown. So is a companion of such an object.
"""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.format.rows import FOREIGN, MANIFEST, NO_MARKER, SIGNED, Kind, Row
from neofsfs.state.cache import ReadCache
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.objects import Role
from neofsfs.state.state import State
from neofsfs.sync.content.headers import Headers
from neofsfs.sync.core.directory_cache import Found
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.pull.reconcile import Reconciler, Version
from neofsfs.worker.jobs import Fate, Listing

Item = TypeVar("Item")

_BATCH = 500  # rows in one transaction, between which system calls are served


def _batches(items: list[Item]) -> Iterator[list[Item]]:
    return (items[start : start + _BATCH] for start in range(0, len(items), _BATCH))


def _repeated_names(rows: list[Row]) -> set[bytes]:
    return {name for name, count in Counter(row.name for row in rows).items() if count > 1}


@dataclass
class Importer:
    _state: State
    _cache: ReadCache
    _network: Network
    _reconciler: Reconciler
    _fates: Fates
    _headers: Headers
    _looked_into: set[bytes] = field(default_factory=set)  # companions whose target was found to be gone

    async def take(self, directory: Inode, path: bytes, found: Found) -> bool:
        """Imports a listing. Returns whether nothing is left for the next one to take up.

        It stops early if the directory moves meanwhile.
        """
        state, listing, started = self._state, found.listing, found.started
        known = self._roles(directory, path)
        rows = [*listing.rows, *listing.own] if directory.ino == ROOT else listing.rows
        is_new = not known and directory.ino != ROOT and state.tree.is_empty(directory.ino)
        changed: set[bytes] = set()
        if listing.complete:
            listed = {row.id for row in rows}
            missing = [key for key, role in known.items() if key not in listed and role != Role.DISPLACED]
            changed |= await self._drop_if_gone(missing)
            listed.add(NO_MARKER)
            await self._collect_companions([row for row in rows if row.target and row.target not in listed])

        for row in self._contradicted(path, listing, known):
            with contextlib.suppress(NeoFSError):
                if await self._drop_if_false(row):
                    known.pop(row.id, None)
        fresh = sorted({row.id: row for row in rows if row.id not in known}.values(), key=lambda row: row.name)
        if listing.relisted and not self._network.forbidden:
            with state.db:
                self._delete_again([row for row in listing.relisted if not state.objects.get(row.id)])

        contested = _repeated_names(rows if fresh else []) | listing.proofs.keys()
        adopted = 0
        for unchecked in _batches(fresh):
            batch = await self._without_false_ids(unchecked)
            if not self._is_at(directory, path):
                return False
            with state.db:
                adopted += self._add(directory, path, batch, started, contested) if batch else 0
            await trio.lowlevel.checkpoint()

        if not self._is_at(directory, path):
            return False
        for row in (row for row in rows if row.head_text and row.id in known):
            with state.db:
                self._reconciler.advance(directory, row)
        if is_new and adopted == len(rows) and not listing.proofs:
            return True
        changed |= state.objects.names_in(path, Role.NEW)
        subdirectories = {entry.name for entry in state.tree.subdirectories(directory.ino)}
        changed |= {entry.name for entry in state.tree.unbacked(directory.ino) if entry.object}
        changed |= listing.proofs.keys() - subdirectories
        for names in _batches(sorted(changed)):
            if not self._is_at(directory, path):
                return False
            with state.db:
                for name in names:
                    proof = listing.proofs.get(name)
                    self._reconciler.reconcile(
                        directory, name, proof if proof and self._is_alive(proof, started) else None
                    )
                self._reconciler.settle()
            await trio.lowlevel.checkpoint()
        if directory.ino == ROOT:
            with state.db:
                self._reconciler.reconcile_root(state.tree.names_of(ROOT)[0])
                self._reconciler.settle()
        return self._agrees(directory, path, rows, listing.proofs)

    def take_at_once(self, directory: Inode, path: bytes, found: Found) -> bool:
        """Takes a first listing of plain files, in the caller's transaction. For any other it writes nothing."""
        if found.listing.relisted or self._roles(directory, path) or not self._state.tree.is_empty(directory.ino):
            return False
        rows = sorted(found.listing.rows, key=lambda row: row.name)
        simple = self._sort_out(directory, path, rows, found.started, _repeated_names(rows))[0] if rows else []
        if len(simple) < len(rows) or self._held(rows):
            return False
        self._reconciler.adopt(directory, simple, announce=False)
        return True

    def _held(self, rows: list[Row]) -> list[Row]:
        """Returns those of an encrypted container's new rows whose IDs this machine has bytes for."""
        state, handled = self._state, self._network.handled
        if not state.is_encrypted:
            return []
        held = [
            row
            for row in rows
            if row.id in handled or self._cache.runs(row.id) or (row.flags & MANIFEST and state.manifests.has(row.id))
        ]
        return state.objects.undeleted(held) if held else []

    async def _without_false_ids(self, rows: list[Row]) -> list[Row]:
        """A sealed row does not cover its ID. A fetch would find a false one out, but the cache would serve it."""
        is_true: dict[bytes, bool] = {}
        while unchecked := [row for row in self._held(rows) if row.id not in is_true]:
            for row in unchecked:
                is_true[row.id] = False
                with contextlib.suppress(NeoFSError):
                    signed = await self._headers.signed_row(row) if self._network.online else None
                    is_true[row.id] = signed is not None and signed.agrees_with(row)
        return [row for row in rows if is_true.get(row.id, True)]

    def _agrees(self, directory: Inode, path: bytes, rows: list[Row], proofs: dict[bytes, Row]) -> bool:
        roles, tree = self._roles(directory, path), self._state.tree
        present = {key for key, role in roles.items() if role != Role.DISPLACED}
        if Role.NEW in roles.values() or not present <= {row.id for row in rows} <= roles.keys():
            return False
        if not proofs.keys() <= {entry.name for entry in tree.subdirectories(directory.ino)}:
            return False
        return not any(entry.object or entry.name not in proofs for entry in tree.unbacked(directory.ino))

    def _roles(self, directory: Inode, path: bytes) -> dict[bytes, int]:
        """Returns the roles of a directory's objects. The root's own count, as no listing from above has them."""
        objects = self._state.objects
        own = objects.at(path) if directory.ino == ROOT else []
        return objects.roles_in(path) | {known.row.id: known.role for known in own if known.row.is_dir}

    def _is_at(self, directory: Inode, path: bytes) -> bool:
        return bool(directory.nlink) and self._state.tree.path(directory.ino) == path

    async def _fates_now(self, ids: list[bytes]) -> dict[bytes, Fate]:
        with contextlib.suppress(NeoFSError):
            return await self._fates.of(ids) if ids else {}
        return {}

    async def _collect_companions(self, without_target: list[Row]) -> None:
        """Has those deleted whose target has a tombstone. One that is merely absent may turn up again."""
        objects = self._state.objects
        targets = {
            row: row.target
            for row in without_target
            if row.target and row.id not in self._looked_into and not objects.get(row.target)
        }
        if not targets or self._network.read_only:
            return
        fates = await self._fates_now(list(set(targets.values())))
        self._looked_into |= {row.id for row, key in targets.items() if fates.get(key, Fate.PRESENT).is_gone}
        with self._state.db:
            for row, target in targets.items():
                if fates.get(target) == Fate.REMOVED and not objects.deleted_at([row.id]):
                    objects.mark_deleted(target)
                    objects.drop(row.id)  # or one that this mount wrote would pass as removed by a system call
                    self._displace([row])

    async def _drop_if_gone(self, missing: list[bytes]) -> set[bytes]:
        """Returns the names at which objects were dropped."""
        fates = await self._fates_now(missing)
        objects, names = self._state.objects, set()
        for batch in _batches([key for key, fate in fates.items() if fate.is_gone]):
            with self._state.db:
                for known in filter(None, map(objects.get, batch)):
                    if known.role != Role.DISPLACED:
                        objects.drop(known.row.id)
                        if fates[known.row.id] == Fate.REMOVED:
                            objects.mark_deleted(known.row.id)
                        names.add(known.row.name)
            await trio.lowlevel.checkpoint()
        return names

    def _contradicted(self, path: bytes, listing: Listing, known: dict[bytes, int]) -> Iterator[Row]:
        """Yields the rows from earlier searches that a listing leaves out, or gives otherwise or at another place."""
        objects, listed = self._state.objects, {row.id: row for row in listing.rows}
        elsewhere = (one.row for one in objects.get_many(list(listed.keys() - known.keys())).values())
        for row in [*objects.unsigned_in(path), *elsewhere]:
            is_confirmed = listed[row.id].agrees_with(row) if row.id in listed else not listing.complete
            if not (is_confirmed or row.flags & SIGNED) and self._network.online:
                yield row

    async def _drop_if_false(self, row: Row) -> bool:
        """Checks a row against its header, and forgets it if they differ. Returns whether it did."""
        state, signed = self._state, await self._headers.signed_row(row)
        if (known := state.objects.get(row.id)) is None or known.role == Role.DISPLACED:
            return False
        with state.db:
            if signed and signed.agrees_with(row):
                state.objects.correct(signed)
                return False
            state.objects.drop(row.id)
            if (directory := state.tree.resolve(row.directory)) and directory.is_dir:
                self._reconciler.reconcile(state.inodes[directory.ino], row.name, None)
                self._reconciler.settle()
        return True

    def _add(self, directory: Inode, path: bytes, rows: list[Row], started: float, contested: set[bytes]) -> int:
        """Takes rows in the order of their names, and returns how many of them got an entry at once."""
        simple, others, relisted = self._sort_out(directory, path, rows, started, contested)
        self._reconciler.adopt(directory, simple, announce=directory.listed)
        self._state.objects.add((row, Role.NEW, None) for row in others)
        self._delete_again(relisted)
        return len(simple)

    def _sort_out(
        self, directory: Inode, path: bytes, rows: list[Row], started: float, contested: set[bytes]
    ) -> tuple[list[Version], list[Row], list[Row]]:
        """Returns the files alone at a free name, the rows for the reconciler, and those listed though deleted."""
        objects, tree = self._state.objects, self._state.tree
        versions = [Version.of(row) for row in rows]
        uploading, elsewhere = self._state.journal.uploads(), objects.get_many([row.id for row in rows])
        deleted_at = objects.deleted_at([key for version in versions for key in _keys(version)])
        span = rows[0].name, rows[-1].name
        taken = tree.taken(directory.ino, *span) | objects.taken(path, *span)
        simple, others, relisted = [], [], []
        for version in versions:
            row, keys = version.row, _keys(version)
            if keys[-1] in uploading or row.id in elsewhere:
                continue
            if died := [deleted_at[key] for key in keys if key in deleted_at]:
                if self._is_listed_again(max(died), started):
                    relisted.append(row)
            elif (
                row.kind is not Kind.FILE
                or row.name in taken
                or row.name in contested
                or (version.meta and version.meta.group)
            ):
                others.append(row)
            else:
                simple.append(version)
        return simple, others, relisted

    def _is_listed_again(self, died: float, started: float) -> bool:
        """Tells whether to delete again an object that a search found. One sent before the deletion proves nothing."""
        return not self._network.forbidden and time.time() - died > trio.current_time() - started

    def _delete_again(self, relisted: list[Row]) -> None:
        if relisted:
            self._state.objects.mark_deleted(*(row.id for row in relisted))
            self._displace(relisted)

    def _displace(self, rows: list[Row]) -> None:
        now = trio.current_time()
        self._state.objects.add((row, Role.NEW, None) for row in rows)
        self._state.objects.displace(rows, now, now)

    def _is_alive(self, proof: Row, started: float) -> bool:
        """Tells whether an object under a directory shows that the directory exists, given what was removed here."""
        objects = self._state.objects
        if known := objects.get(proof.id):
            return known.role != Role.DISPLACED and (known.role != Role.HIDDEN or started > objects.covered_at)
        keys = _keys(Version.of(proof))
        deleted_at = objects.deleted_at(keys)
        if deleted_at and self._is_listed_again(max(deleted_at.values()), started):
            self._delete_again([proof])
        return not deleted_at and not self._state.journal.has(keys[-1])


def _keys(version: Version) -> tuple[bytes, ...]:
    """Returns the IDs by which an object can be known as dead: its own, and last its upload's."""
    if version.meta and not version.row.flags & FOREIGN:
        return version.row.id, version.meta.upload
    return (version.row.id,)
