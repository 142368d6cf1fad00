"""Deletes displaced objects, each only when nothing can be lost by it.

An object waits for its successor to be stored, for the inode that builds on it, and for the older objects that it
hides. History is covered with a delete marker and never deleted.
"""

import contextlib
import logging
import os
from dataclasses import dataclass

import trio

from neofsfs.client.errors import AlreadyRemoved, Corrupt, NeoFSError, NotFound
from neofsfs.errors import UserError
from neofsfs.format import winner
from neofsfs.format.meta import REPLACES_PREFIX
from neofsfs.format.rows import FOREIGN, MANIFEST, SIGNED, Kind, Row
from neofsfs.state.cache import ReadCache
from neofsfs.state.content import is_layered, stored_as
from neofsfs.state.inodes import Inode
from neofsfs.state.objects import Known, Role, competing
from neofsfs.state.schema import BLOCKED
from neofsfs.state.state import State
from neofsfs.state.tree import NO_GENERATION, Entry
from neofsfs.sync.content.copies import Copies
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.content.layer_maps import LayerMaps
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.scheduler import RETRY_REFUSED_AFTER, Reason, Scheduler
from neofsfs.sync.core.tasks import Tasks, backoff
from neofsfs.sync.push.claims import evidence_for
from neofsfs.sync.push.uploads import Uploads
from neofsfs.worker.evidence import Evidence, Unproven, Unused
from neofsfs.worker.jobs import Delete, UnusedLayer

log = logging.getLogger(__name__)

_AT_ONCE = 128  # twice what the worker sends at once, so that it has more while these are recorded
_RETRY_AFTER = 1.0


def _upload_of(row: Row) -> list[bytes]:
    return [meta.upload] if not row.flags & FOREIGN and (meta := row.meta) else []


def _shown(here: list[Known]) -> Row | None:
    return next((known.row for known in here if known.role == Role.SHOWN), None)


@dataclass
class Deletions:
    """The scheduler's queue of displaced objects. Nothing else in the mount asks a worker to delete."""

    _state: State
    _cache: ReadCache
    _network: Network
    _scheduler: Scheduler
    _uploads: Uploads
    _copies: Copies
    _maps: LayerMaps
    _fates: Fates
    _disk_sync: DiskSync
    _tasks: Tasks

    def __post_init__(self) -> None:
        self._running: dict[bytes, Reason] = {}
        self.trouble: Exception | None = None  # why the last attempt failed
        self.refusal: NeoFSError | None = None  # the latest

    def room(self) -> int:
        return _AT_ONCE - len(self._running)

    def next_due(self) -> float:
        return self._state.objects.next_due()

    async def start_due(self) -> None:
        try:
            await self._network.current()  # versioning may have been switched on
        except (NeoFSError, UserError):
            return
        with self._state.db:
            for known in self._state.objects.due(trio.current_time(), self.room()):
                self._start(known)
        self._scheduler.ended(progressed=False)

    def reason(self, known: Known) -> Reason | None:
        """Returns what keeps a displaced object from being deleted, if anything does."""
        if known.row.id in self._running:
            return self._running[known.row.id]
        here = self._rivals(known.row)
        return self._blocker(known, here) if here else None

    def _rivals(self, row: Row) -> list[Known]:
        """Returns the objects that compete for a row's name. None do if it is a companion, or was deleted before."""
        objects = self._state.objects
        has_none = row.kind is Kind.COMPANION or objects.deleted_at([row.id])
        return [] if has_none else competing(objects.at(row.path), row.is_dir)

    def _blocker(self, known: Known, here: list[Known]) -> Reason | None:
        row, successor = known.row, _shown(here)
        if self._waits_for_holder(known) or self._borrower(known):
            return Reason.IN_USE
        if not successor and (row.path in self._uploads.by_path or self._unsent_successor(row)):
            return Reason.SUCCESSOR
        is_history = self._state.objects.is_kept(row) or (not successor and self._needs_cover(here))
        return Reason.OLDER if not is_history and self._hides_older(known, here, successor) else None

    def _start(self, known: Known) -> None:
        objects, row = self._state.objects, known.row
        objects.schedule(row.id, BLOCKED, known.error)
        if row.id in self._running:
            return
        here, holder = self._rivals(row), self._state.named_holder(known)
        if here and holder and not self._state.tree.is_dirty(holder.ino) and not self._is_named(row, holder):
            self._copies.rebase(holder)  # not while there is something to send: others may have deleted the twin
        if here and (reason := self._blocker(known, here)):
            self._hasten(known, reason)
        elif not _shown(here) and self._needs_cover(here):
            self._uploads.cover(row)
        elif here and objects.is_kept(row):
            objects.assign(row.id, Role.HIDDEN)
            objects.covered_at = self._scheduler.progressed_at = trio.current_time()
            objects.unblock_at(row.path)
        else:
            self._running[row.id] = Reason.RUNNING
            self._tasks.start(self._delete, known)

    def _is_named(self, row: Row, holder: Inode) -> bool:
        return self._state.tree.name_with(holder.ino, row.id) is not None

    def _waits_for_holder(self, known: Known) -> bool:
        """Tells whether the inode that an object was stored from, or shown as, still needs it."""
        holder = self._state.inodes.find(known.ino) if known.ino else None
        if holder is None or holder.base != known.row.id:
            return holder is not None and self._is_named(known.row, holder)
        # A layered file does without its manifest, which is read before it is deleted.
        is_open = holder.handles and not is_layered(holder) and self._state.content(holder).needs_base
        return bool(holder.uploading or is_open or self._has_live_name(holder))

    def _borrower(self, known: Known) -> int | None:
        """Returns an unsent copy, which can share a manifest's layers only while that is alive."""
        return self._state.manifests.borrower(known.row.id, known.ino) if known.row.flags & MANIFEST else None

    def _has_live_name(self, holder: Inode) -> bool:
        """Tells whether an inode has a name other than those whose objects another writer has deleted."""
        entries = self._state.tree.names_of(holder.ino)
        return any(entry.dirty or not entry.object or self._state.objects.get(entry.object) for entry in entries)

    def _unsent_successor(self, row: Row) -> Entry | None:
        entry = self._state.tree.resolve(row.path)
        return entry if entry and entry.dirty and entry.is_dir == row.is_dir else None

    def _hasten(self, known: Known, reason: Reason) -> None:
        """Sets going what a deletion waits for, where that is needed."""
        if reason is Reason.SUCCESSOR and known.row.path not in self._uploads.by_path:
            if entry := self._unsent_successor(known.row):
                self._hurry(known, entry.ino)
        elif reason is Reason.IN_USE and (borrower := self._borrower(known)):
            self._hurry(known, borrower)
        elif reason is Reason.IN_USE and known.ino:
            holder = self._state.inodes[known.ino]
            if self._has_live_name(holder):
                self._hurry(known, holder.ino)
            elif not holder.uploading and self._scheduler.is_awaited(known):
                self._tasks.start(self._copy_open_file, known, holder)

    async def _copy_open_file(self, known: Known, holder: Inode) -> None:
        """Lets a removed file that is still open do without its object."""
        try:
            if copying := self._copies.copy_up(holder):
                await copying.outcome()
        except (NeoFSError, OSError) as error:
            with self._state.db:
                self._fail(known, f"it is still open, and copying it failed: {error}")

    def _hurry(self, known: Known, ino: int) -> None:
        """Passes a caller's haste on to the upload that this deletion waits for, and that upload's refusal back."""
        objects, entries = self._state.objects, self._state.tree.names_of(ino)
        if refusal := next((entry.error for entry in entries if entry.error), None):
            if not known.error:  # the newer objects here need not wait for this one any more
                objects.unblock_at(known.row.path)
            objects.schedule(known.row.id, BLOCKED, f"what takes its place is not stored: {refusal}")
            return
        objects.schedule(known.row.id, BLOCKED)
        if self._scheduler.is_awaited(known) or not any(entry.dirty for entry in entries):
            self._state.tree.hurry(ino, trio.current_time())

    def _needs_cover(self, here: list[Known]) -> bool:
        """Tells whether a kept version that this mount has seen would take the released name."""
        kept = [
            known.row
            for known in here
            if known.role in (Role.HIDDEN, Role.DISPLACED) and self._state.objects.is_kept(known.row)
        ]
        return bool(kept) and max(kept, key=winner.rank).kind is not Kind.DELETE_MARKER

    def _hides_older(self, known: Known, here: list[Known], successor: Row | None) -> bool:
        """Tells whether deleting this object first would uncover an older one, and take the evidence against it."""
        row = known.row
        if successor and successor.flags & FOREIGN:
            return False
        still_hidden = successor.replaces if successor else ()
        replaced = row.replaces
        for other in here:
            prefix = other.row.id[:REPLACES_PREFIX]
            is_hidden = winner.rank(other.row) < winner.rank(row) if row.flags & FOREIGN else prefix in replaced
            if known.was_shown and not other.was_shown:  # such as the markers of a folder that two mounts made
                is_hidden = is_hidden or winner.is_hidden(other.row, by=row)
            # Two objects can hide each other, one by naming and one by rank; the lower one then goes first.
            is_mutual = other.row.flags & FOREIGN and winner.rank(row) < winner.rank(other.row)
            is_leaving = other.role == Role.DISPLACED and not other.error
            if is_leaving and is_hidden and not is_mutual and prefix not in still_hidden:
                return True
        return False

    async def _delete(self, known: Known) -> None:
        pauses = backoff(5.0)
        while True:
            try:
                await self._try_deleting(known)
                break
            except Exception as error:  # the local disk: the object stays blocked until this is recorded
                self.trouble = error
                log.error("Cannot record a deletion: %s", error, exc_info=not isinstance(error, OSError))
                await trio.sleep(next(pauses))
        del self._running[known.row.id]
        self._scheduler.ended(progressed=False)

    async def _try_deleting(self, known: Known) -> None:
        objects, row = self._state.objects, known.row
        await self._disk_sync.sync()
        resume_log = self._state.journal.resume_log(row.id)
        why = evidence_for(objects, known, trusts_rows=not self._state.is_encrypted)
        try:
            deleted = await self._send(await self._job(row, why, bool(row.flags & FOREIGN), resume_log), row)
        except (Unproven, NotFound) as error:
            with self._state.db:
                self._give_up(row, error)
            return
        except NeoFSError as error:
            if error.retryable:
                self.trouble, self._running[row.id] = error, Reason.RETRYING
                await trio.sleep(_RETRY_AFTER)  # a due time would not do: whoever waits brings it forward
            with self._state.db:
                if error.retryable:
                    objects.schedule(row.id, trio.current_time())
                else:
                    self._refuse(known, error)
            return
        with self._state.db:
            if deleted:
                self._record(known)
            else:
                objects.mark_versioned(row.id)
            objects.unblock_at(row.path)
        if os.path.exists(resume_log):
            self._state.spool.trash.append(resume_log)
        self.trouble, self._scheduler.progressed_at = None, trio.current_time()

    async def _job(self, row: Row, why: Evidence, foreign: bool, resume_log: str | None = None) -> Delete:
        job = Delete(row.id, why, foreign, row.size, resume_log)
        if (meta := row.meta) and meta.has_xattrs:
            here = filter(None, (known.row.meta for known in self._state.objects.at(row.path)))
            job.xattrs_of, job.groups = meta.upload, tuple({each.group for each in here if each.group})
        # A manifest that only a returning node lists had its log ended when it was first deleted.
        if row.flags & MANIFEST and not self._state.objects.deleted_at([row.id]):
            with contextlib.suppress(NotFound, Corrupt):  # its layers are then left for `gc`
                await self._maps.load(stored_as(row))
            job.log_length = row.log_length
        return job

    async def _send(self, job: Delete, row: Row) -> bool:
        try:
            return await self._network.run(job)
        except NotFound as error:
            if isinstance(error, AlreadyRemoved):
                raise
        # Nodes say "not found" also while the holders are down, and a complete listing then fails.
        await self._fates.rows_at(row.path)
        return await self._network.run(job)

    async def delete_version(self, row: Row, why: Evidence) -> None:
        """Deletes a kept version now, for `prune`."""
        await self._network.call(await self._job(row, why, foreign=False))
        with self._state.db:
            self._forget(row)

    async def delete_layer(self, layer: UnusedLayer) -> None:
        """Deletes a layer now, for the collector."""
        await self._network.call(Delete(layer.id, Unused(layer.file), foreign=False, size=layer.size))
        with self._state.db:
            self._state.manifests.drop_spare([layer.id])
        self._cache.discard(layer.id)

    def _forget(self, row: Row) -> None:
        self._state.objects.drop(row.id)
        self._state.objects.mark_deleted(row.id, here=True)
        self._cache.discard(row.id)

    def _record(self, known: Known) -> None:
        objects, row = self._state.objects, known.row
        self._forget(row)
        objects.mark_deleted(*_upload_of(row), here=bool(row.flags & SIGNED))
        here = objects.at(row.path)
        rivals = competing(here, row.is_dir)
        for other in () if _shown(rivals) else rivals:
            if other.role == Role.HIDDEN and not objects.is_kept(other.row):
                objects.assign(other.row.id, Role.NEW)  # what hid it is gone, so the next listing may show it
        companions = [other.row for other in here if other.row.target == row.id]
        objects.displace(companions, known.since or 0, trio.current_time())

    def _give_up(self, row: Row, error: NeoFSError) -> None:
        """Forgets an object without deleting it. If it is alive, the next listing takes it up anew."""
        objects = self._state.objects
        objects.drop(row.id)
        objects.unblock_at(row.path)
        if isinstance(error, AlreadyRemoved):
            objects.mark_deleted(row.id)
        elif isinstance(error, Unproven):
            log.warning("An object of %r is not deleted: %s", os.fsdecode(row.path), error)
            objects.unmark_deleted(row.id, *_upload_of(row))

    def _refuse(self, known: Known, error: NeoFSError) -> None:
        row, tree = known.row, self._state.tree
        self.refusal = error
        self._fail(known, str(error))
        entry = tree.resolve(row.path)
        shown = self._state.objects.get(entry.object) if entry else None
        is_tied = shown and shown.role == Role.SHOWN and shown.row.timestamp == row.timestamp
        # Other clients know only Timestamps, so a successor that ties with an object that stays is stored once more.
        if entry and is_tied and row.kind is not Kind.COMPANION:
            tree.update(entry._replace(data_gen=NO_GENERATION, since=known.since, due=trio.current_time()))

    def _fail(self, known: Known, cause: str) -> None:
        if known.error != cause:
            log.error("Cannot delete the object of %r: %s", os.fsdecode(known.row.path), cause)
        self._state.objects.unblock_at(known.row.path)
        self._state.objects.schedule(known.row.id, trio.current_time() + RETRY_REFUSED_AFTER, cause)
