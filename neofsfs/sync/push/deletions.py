"""Deletes displaced objects, each only when nothing can be lost by it.

An object waits for its successor to be stored, for the inode that builds on it, and for the older objects that it
hides. History is covered with a delete marker and never deleted.
"""

import logging
import os
import time

import trio

from neofsfs.client.errors import AlreadyRemoved, NeoFSError, NotFound
from neofsfs.errors import UserError
from neofsfs.format import winner
from neofsfs.format.meta import REPLACES_PREFIX
from neofsfs.format.rows import DELETE_MARKER, DIRECTORY, FOREIGN, SIGNED, Row
from neofsfs.state.cache import ReadCache
from neofsfs.state.inodes import Inode
from neofsfs.state.objects import Known, Role
from neofsfs.state.schema import BLOCKED
from neofsfs.state.state import State
from neofsfs.state.tree import NO_GENERATION
from neofsfs.sync.content.bases import Bases
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import REFILL_EVERY, SharedTask, Tasks, backoff
from neofsfs.sync.push.claims import evidence_for
from neofsfs.sync.push.edits import Edits, of_kind
from neofsfs.sync.push.uploads import RETRY_REFUSED_AFTER, Uploads
from neofsfs.worker.evidence import Unproven
from neofsfs.worker.jobs import Delete

log = logging.getLogger(__name__)

_AT_ONCE = 128  # twice what the worker sends at once, so that it has more while these are recorded
_RETRY_AFTER = 1.0


def _upload_of(row: Row) -> list[bytes]:
    return [meta.upload] if not row.flags & FOREIGN and (meta := row.meta) else []


class Deletions:
    def __init__(
        self,
        state: State,
        cache: ReadCache,
        network: Network,
        disk_sync: DiskSync,
        edits: Edits,
        bases: Bases,
        uploads: Uploads,
        tasks: Tasks,
    ) -> None:
        self._state = state
        self._cache = cache
        self._network = network
        self._disk_sync = disk_sync
        self._edits = edits
        self._bases = bases
        self._uploads = uploads
        self._tasks = tasks
        self._running: set[bytes] = set()
        self.awaited: list[float] = []  # for each waiting caller, the time up to which it waits for changes
        self.trouble: Exception | None = None  # why the last attempt failed
        self.refusal: NeoFSError | None = None  # the latest
        self.finished_at = 0.0

    async def start_due_forever(self) -> None:
        objects = self._state.objects
        while True:
            await self._network.wait_writable()
            if objects.next_due() <= time.monotonic():
                try:
                    await self._network.current()  # versioning may have been switched on
                except (NeoFSError, UserError):
                    continue
                with self._state.db:
                    for known in objects.due(time.monotonic(), self._room()):
                        self._examine(known)
                self._uploads.finished.fire()
            if not self._room():
                await trio.sleep(REFILL_EVERY)
            await self._edits.deletes_due.sleep_until(objects.next_due() if self._room() else BLOCKED)

    def _room(self) -> int:
        return _AT_ONCE - len(self._running)

    def _examine(self, known: Known) -> None:
        objects, row = self._state.objects, known.row
        objects.schedule(row.id, BLOCKED, known.error)
        if row.id in self._running:
            return
        is_relisted = bool(objects.deleted_at([row.id]))
        if row.target is None and not is_relisted:
            here = of_kind(objects.at(row.path), bool(row.flags & DIRECTORY))
            successor = next((other.row for other in here if other.role == Role.SHOWN), None)
            if self._waits_for_holder(known) or (successor is None and self._waits_for_successor(known)):
                return
            if successor is None and self._needs_cover(here):
                self._uploads.cover(row)
                return
            if objects.is_kept(row):
                objects.assign(row.id, Role.HIDDEN)
                objects.covered_at = self.finished_at = time.monotonic()
                objects.wake_at(row.path, self.finished_at)
                return
            if self._hides_older(known, here, successor):
                return
        self._running.add(row.id)
        self._tasks.start(self._delete, known)

    def _waits_for_holder(self, known: Known) -> bool:
        holder = self._state.inodes.find(known.ino) if known.ino else None
        if holder is None:
            return False
        entries = self._state.tree.names_of(holder.ino)
        # Another name's object is no substitute while there is something to send: others may have deleted it.
        if any(entry.object == known.row.id for entry in entries) or (
            entries
            and holder.base == known.row.id
            and (any(entry.dirty for entry in entries) or not self._bases.rebase(holder))
        ):
            self._hurry(known, holder)
            return True
        if holder.base != known.row.id:
            return False
        if holder.uploading:
            return True
        if not holder.handles or not self._bases.needs_base(holder):
            return False
        # A removed file that is still open keeps its object, unless someone waits for the deletion.
        if self._is_awaited(known) and (copying := self._bases.copy_up(holder)):
            self._tasks.start(self._after_copy, known, copying)
        return True

    async def _after_copy(self, known: Known, copying: SharedTask) -> None:
        await copying.done.wait()
        with self._state.db:
            if copying.error:
                self._fail(known, f"it is still open, and copying it failed: {copying.error}")
        self._edits.deletes_due.ring_at(0)

    def _waits_for_successor(self, known: Known) -> bool:
        if known.row.path in self._uploads.by_path:
            return True
        entry = self._state.tree.resolve(known.row.path)
        if entry is None or not entry.dirty or entry.is_dir != bool(known.row.flags & DIRECTORY):
            return False
        self._hurry(known, self._state.inodes[entry.ino])
        return True

    def _is_awaited(self, known: Known) -> bool:
        return any((known.since or 0) <= before for before in self.awaited)

    def _hurry(self, known: Known, inode: Inode) -> None:
        """Passes a caller's haste on to the upload that this deletion waits for, and that upload's refusal back."""
        tree = self._state.tree
        entries = tree.names_of(inode.ino)
        if refusal := next((entry.error for entry in entries if entry.error), None):
            if not known.error:  # the newer objects here need not wait for this one any more
                self._state.objects.wake_at(known.row.path, time.monotonic())
            self._state.objects.schedule(known.row.id, BLOCKED, f"what takes its place is not stored: {refusal}")
            return
        self._state.objects.schedule(known.row.id, BLOCKED)
        if self._is_awaited(known) or not any(entry.dirty for entry in entries):
            tree.hurry(inode.ino, time.monotonic())
            self._edits.uploads_due.ring_at(0)

    def _needs_cover(self, here: list[Known]) -> bool:
        """Whether a kept version that this mount has seen would take the vacated name."""
        kept = [
            known.row
            for known in here
            if known.role in (Role.HIDDEN, Role.DISPLACED) and self._state.objects.is_kept(known.row)
        ]
        return bool(kept) and not max(kept, key=winner.rank).flags & DELETE_MARKER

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
            except Exception as error:  # the local disk: the object stays parked until this is recorded
                self.trouble = error
                log.error("Cannot record a deletion: %s", error, exc_info=not isinstance(error, OSError))
                await trio.sleep(next(pauses))
        self._running.discard(known.row.id)
        self._edits.deletes_due.ring_at(0)
        self._uploads.finished.fire()

    async def _try_deleting(self, known: Known) -> None:
        objects, row = self._state.objects, known.row
        await self._disk_sync.sync()
        notebook = self._state.journal.resume_log(row.id)
        job = Delete(row.id, evidence_for(objects, known), bool(row.flags & FOREIGN), row.size, notebook)
        try:
            deleted = await self._send(job, row)
        except (Unproven, NotFound) as error:
            with self._state.db:
                self._give_up(row, error)
            return
        except NeoFSError as error:
            if error.retryable:
                self.trouble = error
                await trio.sleep(_RETRY_AFTER)  # a due time would not do: whoever waits brings it forward
            with self._state.db:
                if error.retryable:
                    objects.schedule(row.id, time.monotonic())
                else:
                    self._refuse(known, error)
            return
        with self._state.db:
            if deleted:
                self._record(known)
            else:
                objects.mark_versioned(row.id)
            objects.wake_at(row.path, time.monotonic())
        if os.path.exists(notebook):
            self._state.spool.trash.append(notebook)
        self.trouble, self.finished_at = None, time.monotonic()

    async def _send(self, job: Delete, row: Row) -> bool:
        try:
            return await self._network.run(job)
        except NotFound as error:
            if isinstance(error, AlreadyRemoved):
                raise
        # Nodes say "not found" also while the holders are down, and a complete listing then fails.
        await self._bases.fates.rows(row.directory, time.monotonic())
        return await self._network.run(job)

    def _record(self, known: Known) -> None:
        objects, row = self._state.objects, known.row
        objects.drop(row.id)
        objects.mark_deleted(row.id, here=True)
        objects.mark_deleted(*_upload_of(row), here=bool(row.flags & SIGNED))
        companions = [other.row for other in objects.at(row.path) if other.row.target == row.id]
        objects.displace(companions, known.since or 0, time.monotonic())
        self._cache.discard(row.id)

    def _give_up(self, row: Row, error: NeoFSError) -> None:
        """Forgets an object without deleting it. If it is alive, the next listing takes it up anew."""
        objects = self._state.objects
        objects.drop(row.id)
        objects.wake_at(row.path, time.monotonic())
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
        # Other clients know only Timestamps, so a successor that ties with an object that stays is stored once more.
        if entry and shown and shown.role == Role.SHOWN and row.target is None and shown.row.timestamp == row.timestamp:
            tree.update(entry._replace(data_gen=NO_GENERATION, since=known.since, due=time.monotonic()))
            self._edits.uploads_due.ring_at(0)

    def _fail(self, known: Known, cause: str) -> None:
        if known.error != cause:
            log.error("Cannot delete the object of %r: %s", os.fsdecode(known.row.path), cause)
        self._state.objects.wake_at(known.row.path, time.monotonic())
        self._state.objects.schedule(known.row.id, time.monotonic() + RETRY_REFUSED_AFTER, cause)
