"""Carries dirty names to NeoFS: one Put per inode and per path at a time, and otherwise all in parallel.

A journalled Put is retried with the same bytes until it is stored. One that is refused, or whose file is deleted,
is abandoned: whatever it left in the container is removed, and the data stays in the spool.
"""

import contextlib
import functools
import logging
import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TypeVar

import trio

from neofsfs.client.errors import AccessDenied, AlreadyRemoved, Cancelled, Corrupt, NeoFSError, NotFound
from neofsfs.format.attributes import Header, layer_header
from neofsfs.format.rows import Kind, Row
from neofsfs.state.chains import Stage
from neofsfs.state.checksums import Damaged
from neofsfs.state.content import SpoolFile, base_of, is_layered
from neofsfs.state.content_map import ContentMap
from neofsfs.state.inodes import Inode
from neofsfs.state.journal import Put
from neofsfs.state.ranges import length
from neofsfs.state.schema import AWAITED, BLOCKED
from neofsfs.state.state import State
from neofsfs.state.tree import Entry
from neofsfs.sync.content.copies import Copies
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.content.headers import Headers
from neofsfs.sync.content.layer_maps import LayerMaps
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.scheduler import RETRY_REFUSED_AFTER, Reason, Scheduler
from neofsfs.sync.core.tasks import Tasks, backoff
from neofsfs.sync.pull.reconcile import Reconciler
from neofsfs.sync.push import claims
from neofsfs.sync.push.edits import Edits
from neofsfs.sync.push.layered_puts import LayeredPuts, Lost, Sent
from neofsfs.sync.push.orphans import Orphans
from neofsfs.sync.push.planning import Planner, is_expired
from neofsfs.sync.push.streaming import Streaming
from neofsfs.worker.jobs import Abandon, BaseGone, Store

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_AT_ONCE = 64  # nodes take small Puts no faster with more
_STARTED_MAX = 256  # including those that pause between attempts
_WORTH_STOPPING = 16 << 20  # a smaller Put of a deleted file is quicker to finish and delete


@dataclass(eq=False)
class Upload:
    inode: Inode | None
    path: bytes | None = None  # claimed once the Put is journalled
    size: int = 0
    sent: int = 0
    started_at: float = field(default_factory=trio.current_time)
    since: float = field(default_factory=trio.current_time)  # the oldest change that it carries
    moved_at: float = 0.0
    trouble: Exception | None = None  # why the last attempt failed
    stop: trio.Event = field(default_factory=trio.Event)

    def note_progress(self, sent: int) -> None:
        if sent > self.sent:
            self.sent, self.moved_at = sent, trio.current_time()


class _Obsolete(Exception):
    """The Put is no longer wanted as it was journalled."""


class _BaseAbsent(BaseGone):
    """The base is gone without a tombstone, so it must not be deleted if it turns up again."""


@dataclass
class Uploads:
    """The scheduler's queue of dirty names."""

    _state: State
    _network: Network
    _scheduler: Scheduler
    _planner: Planner
    _edits: Edits
    _copies: Copies
    _maps: LayerMaps
    _layered: LayeredPuts
    _streaming: Streaming
    _headers: Headers
    _fates: Fates
    _disk_sync: DiskSync
    _reconciler: Reconciler
    _orphans: Orphans
    _tasks: Tasks

    def __post_init__(self) -> None:
        self.active: set[Upload] = set()
        self.by_inode: dict[int, Upload] = {}
        self.by_path: dict[bytes, Upload] = {}
        self.refusals: dict[int, Exception] = {}  # by inode
        self._pausing = 0
        for put in self._state.journal.all():
            inode = None if put.ino is None else self._state.inodes[put.ino]
            self._start(Upload(inode, put.path), put, resume=True)

    def room(self) -> int:
        """Returns how many more uploads may start. One that pauses between attempts gives up its place."""
        return min(_AT_ONCE + self._pausing, _STARTED_MAX) - len(self.active)

    def next_due(self) -> float:
        return self._state.tree.next_due()

    async def start_due(self) -> None:
        with self._state.db:
            for entry in self._state.tree.due(trio.current_time(), self.room()):
                reason = self.reason(entry)
                self._state.tree.schedule(entry, self._deadline(entry) if reason is Reason.WRITING else BLOCKED)
                if reason is None:
                    self._start(Upload(self._state.inodes[entry.ino]), None, resume=False)

    def reason(self, entry: Entry) -> Reason | None:
        """Returns what keeps an upload from starting for a dirty name, if anything does."""
        inode, path = self._state.inodes[entry.ino], self._state.tree.path_of(entry)
        is_awaited = not AWAITED < (entry.due or 0) < BLOCKED
        if inode.unflushed and inode.writers and not is_awaited and self._deadline(entry) > trio.current_time():
            return Reason.WRITING
        if upload := self.by_inode.get(entry.ino):
            if upload.path not in (None, path) or (entry.due or 0) < BLOCKED:
                return Reason.INODE_BUSY
            if upload.path is None and self._copies.copying(inode):
                return Reason.COPY_UP
            return Reason.RETRYING if upload.trouble else Reason.RUNNING
        return Reason.PATH_BUSY if path in self.by_path else None

    def _deadline(self, entry: Entry) -> float:
        """Returns when a file is sent even though it is still being written."""
        return (entry.since or 0) + self._edits.max_age(self._state.inodes[entry.ino])

    def cover(self, row: Row) -> None:
        """Starts the Put of a delete marker over the kept versions at a path."""
        assert self._network.connection
        put = self._planner.plan_delete_marker(row, self._network.connection.network)
        self._start(Upload(None, put.path), put, resume=False)

    def cancel(self, inode: Inode) -> None:
        """Stops the upload of an inode that has lost its last name."""
        upload = self.by_inode.get(inode.ino)
        if upload and upload.size - upload.sent > _WORTH_STOPPING:
            upload.stop.set()

    def _start(self, upload: Upload, put: Put | None, resume: bool) -> None:
        self.active.add(upload)
        if upload.inode:
            self.by_inode[upload.inode.ino] = upload
            upload.inode.uploading = True
        if upload.path is not None:
            self.by_path[upload.path] = upload
        self._tasks.start(self._upload, upload, put, resume)

    async def _upload(self, upload: Upload, put: Put | None, resume: bool) -> None:
        refusal: Exception | None = None
        try:
            if put is None:
                put = await self._persist(upload, lambda: self._prepare(upload))
            elif not self._state.journal.has(put.id):
                put = None  # the transaction that planned it was rolled back
            if put and not put.abandoned:
                await self._store(upload, put, resume)
                put = None
        except (_Obsolete, Cancelled):
            pass
        except Exception as error:
            refusal = error
            if not isinstance(error, NeoFSError | OSError):
                log.exception("An upload failed unexpectedly")
        if refusal:
            await self._commit(upload, lambda: self._refuse(upload, refusal))
        if put:
            await self._abandon(upload, put)
        await self._commit(upload, lambda: self._release(upload))

    async def _persist(self, upload: Upload, attempt: Callable[[], Awaitable[Result]]) -> Result:
        """Tries for as long as the failures can pass by themselves."""
        pauses = backoff(5.0)
        while True:
            await self._network.wait_writable()
            try:
                return await attempt()
            except NeoFSError as error:
                if not error.retryable:
                    raise
                await self._pause(upload, error, next(pauses))

    async def _commit(self, upload: Upload, change: Callable[[], None]) -> None:
        """Records an outcome, and retries however long the local disk stays full."""
        pauses = backoff(5.0)
        while True:
            try:
                with self._state.db:
                    return change()
            except Exception as error:
                if not isinstance(error, OSError):
                    log.exception("The outcome of an upload cannot be recorded")
                await self._pause(upload, error, next(pauses))

    async def _pause(self, upload: Upload, error: Exception, seconds: float) -> None:
        if str(error) != str(upload.trouble) and self._network.online:
            name = "a file" if upload.path is None else repr(os.fsdecode(upload.path))
            log.info("Storing %s failed and will be retried: %s", name, error)
        upload.trouble = error
        self._pausing += 1
        try:
            await trio.sleep(seconds)
        finally:
            self._pausing -= 1

    async def _prepare(self, upload: Upload, reviewed: tuple[bytes, ...] = ()) -> Put | None:
        inode, tree = upload.inode, self._state.tree
        assert inode
        for task in filter(None, (self._copies.copying(inode), self._streaming.sending(inode))):
            await task.done.wait()
        if inode.nlink and is_layered(inode) and self._state.content(inode).needs_base:
            with contextlib.suppress(NotFound, Corrupt):  # a Put that needs its bytes meets that again
                await self._maps.load(base_of(inode))
        network = (await self._network.current()).network
        if inode.nlink:
            await self._headers.load_all(inode)
        is_held_up = False
        for entry in tree.sendable_names(inode.ino):
            stored = self._state.objects.get(entry.object) if entry.object else None
            path = tree.path_of(entry)
            # A conflict copy's companion goes to the path of the object that it describes.
            if path in self.by_path or (stored and stored.visible and stored.row.path in self.by_path):
                is_held_up = True
                continue
            if path not in reviewed and await claims.check_before_put(self._state, self._headers, inode, entry, path):
                return await self._prepare(upload, (*reviewed, path))  # the names may have changed meanwhile
            with self._state.db:
                tree.schedule(entry, BLOCKED)
                put = self._planner.plan(entry._replace(due=BLOCKED), inode, path, network)
            if put:  # a name that turns out to be clean must not keep the others waiting
                upload.path, upload.started_at = put.path, trio.current_time()
                upload.since = min(upload.since, entry.since or 0)
                self.by_path[put.path] = upload
                return put
        if is_held_up:
            await trio.sleep(0.05)  # do not spin until the other Put ends
        return None

    async def _store(self, upload: Upload, put: Put, resume: bool) -> None:
        inode, journal = upload.inode, self._state.journal
        upload.size = put.size if put.ranges is None else length(put.ranges)
        await self._disk_sync.sync(*([inode] if inode and put.top_layer else []), up_to_layer=put.top_layer)

        async def send(upload_id: bytes, header: Header, content: ContentMap | bytes) -> bytes:
            job = Store(header, content, put.epoch, journal.resume_log(upload_id), resume)
            try:
                # A log entry is always finished, or its manifest could not be deleted.
                return await self._network.run(job, upload.note_progress, None if put.is_log_entry else upload.stop)
            except AlreadyRemoved as error:  # an earlier attempt was stored, and another writer deleted it
                raise _Obsolete from error

        async def attempt() -> Sent:
            nonlocal resume
            if resume and inode and not inode.nlink and not put.is_log_entry:
                raise _Obsolete
            if resume and is_expired(dict(put.header), (await self._network.current()).network.epoch):
                raise _Obsolete
            base = inode.base if inode else None
            try:
                if inode and put.ranges is not None:
                    return await self._layered.send(inode, put, send, resume)
                return Sent(await send(put.id, put.header, await self._copies.payload(inode, put) if inode else b""))
            except (Damaged, BaseGone, NotFound, Lost) as error:
                raise await self._explain(upload, put, base, error) if inode else error from None
            finally:
                resume = True

        sent = await self._persist(upload, attempt)
        upload.trouble = None
        if inode and put.ranges is not None:
            await self._layered.keep_in_cache(inode, put, sent)
            await self._commit(upload, lambda: self._layered.record(inode, put, sent, upload.started_at))
        else:
            merged = await self._copies.merge(inode, put) if inode else None
            await self._commit(upload, lambda: self._record(upload, put, sent.id, merged))
        self._discard_resume_logs(put)
        if inode:
            self.refusals.pop(inode.ino, None)

    async def _explain(self, upload: Upload, put: Put, base: bytes | None, error: Exception) -> Exception:
        """Returns what an attempt fails with when bytes that it needs are missing. `base` is the one that it used."""
        inode = upload.inode
        assert inode
        if isinstance(error, Lost):
            await self._commit(upload, lambda: self._layered.forget_lost(inode, put, error.ids))
            return _Obsolete()
        if isinstance(error, Damaged):
            return _Obsolete() if await self._copies.replace_copy(inode, error.filename, error) else error
        is_in_doubt = isinstance(error, NotFound) or is_layered(inode)
        is_gone = bool(base and is_in_doubt and await self._fates.is_gone(base))
        if inode.base != base:
            return _Obsolete()
        if is_gone:
            return _BaseAbsent(str(error))
        return Corrupt(f"a layer of its stored version is missing: {error}") if is_layered(inode) else error

    def _record(self, upload: Upload, put: Put, object_id: bytes, merged: SpoolFile | None) -> None:
        row = self._planner.enter(put, object_id, put.size)
        self._planner.record(put, row, upload.started_at)
        if upload.inode and row.kind is not Kind.COMPANION:
            self._copies.commit(upload.inode, put, row, merged)

    def _discard_resume_logs(self, put: Put) -> None:
        own = (key for key in (put.id, put.layer_upload) if key and not self._state.spool.chains.find(key))
        self._state.spool.trash += map(self._state.journal.resume_log, own)

    async def _abandon(self, upload: Upload, put: Put) -> None:
        journal, chains = self._state.journal, self._state.spool.chains
        await self._commit(upload, lambda: journal.abandon(put))
        with contextlib.suppress(OSError):
            await self._disk_sync.sync()
        # A log entry that may be stored is left to the collector, and a chain to `Streaming`: the spool may need it.
        headers = {} if put.is_log_entry else {put.id: put.header}
        if put.layer_upload and put.ranges and not put.layer:
            headers[put.layer_upload] = layer_header(put.file, put.layer_upload)
        jobs = [Abandon(headers[key], put.epoch, journal.resume_log(key)) for key in headers if not chains.find(key)]
        try:
            for job in jobs:
                await self._persist(upload, functools.partial(self._network.run, job))
        except Exception as error:
            if not isinstance(error, AccessDenied):  # then nothing was stored either
                problem = f"parts of an abandoned upload may stay in the container: {error}"
                self._tasks.warnings.add(("abandon", put.path), put.path, problem, lasts=RETRY_REFUSED_AFTER)

        def forget() -> None:
            journal.remove(put)
            chains.end(put.layer_upload or put.id, Stage.CLOSED)
            if not chains.find(put.id):
                self._state.objects.mark_deleted(put.id, here=True)  # should it turn up, it is deleted and not shown
            if upload.inode and put.ranges is not None:
                self._layered.abandon(upload.inode, put)

        await self._commit(upload, forget)
        self._discard_resume_logs(put)

    def _refuse(self, upload: Upload, error: Exception) -> None:
        tree, objects, inode = self._state.tree, self._state.objects, upload.inode
        retry_at, cause = trio.current_time() + RETRY_REFUSED_AFTER, str(error) or type(error).__name__
        if inode is None:
            assert upload.path is not None
            log.error("Cannot mark %r as deleted: %s", os.fsdecode(upload.path), cause)
            for known in objects.at(upload.path):
                objects.schedule(known.row.id, retry_at, cause)
            return
        if isinstance(error, BaseGone) and inode.base:
            if gone := objects.get(inode.base):
                objects.unblock_at(gone.row.path)
            objects.drop(inode.base)
            if not isinstance(error, _BaseAbsent):
                objects.mark_deleted(inode.base)
            if self._copies.rebase(inode):
                return
        dirty = [entry for entry in tree.names_of(inode.ino) if entry.dirty]
        # A writer would not notice that its file has lost its name, so that one is reported as failed for now.
        if isinstance(error, BaseGone) and not (inode.writers or self._state.content(inode).has_edits):
            for entry in dirty:
                log.warning("Another writer deleted the file that was renamed to %r", os.fsdecode(tree.path_of(entry)))
                self._reconciler.remove(entry, self._state.withdraw)
                self._reconciler.restore(entry)
            return
        if isinstance(error, BaseGone):
            cause = "another writer deleted the version that these changes build on; `export` saves the changes"
        cause = self._state.content(inode).failure() or cause
        self.refusals[inode.ino] = error
        for entry in dirty:
            if entry.error != cause:
                log.error("Cannot store %r, which stays on this machine: %s", os.fsdecode(tree.path_of(entry)), cause)
            tree.update(entry._replace(due=retry_at, error=cause))
            objects.unblock_at(tree.path_of(entry))
            objects.unblock(entry.object)
        objects.unblock(inode.base)

    def _release(self, upload: Upload) -> None:
        """Unblocks the work that waited for this inode or this path. A repeat finds that others may own them."""
        tree, inode = self._state.tree, upload.inode
        if upload.path is not None and self.by_path.get(upload.path, upload) is upload:
            self._state.objects.unblock_at(upload.path)
            if entry := tree.resolve(upload.path):
                tree.unblock(entry.ino)
            self.by_path.pop(upload.path, None)
        if inode and self.by_inode.get(inode.ino, upload) is upload:
            tree.unblock(inode.ino)
            self._state.objects.unblock(inode.base)
            self.by_inode.pop(inode.ino, None)
            inode.uploading = False
            self._copies.move_to_cache(inode)
            if inode.nlink and self._state.content(inode).has_edits and inode.ino not in self.refusals:
                self._copies.copy_up(inode)
            self._orphans.release(inode)
        self.active.discard(upload)
        self._scheduler.ended(progressed=upload.trouble is None)
