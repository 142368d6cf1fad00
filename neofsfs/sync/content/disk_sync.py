"""Makes the database and spool survive a power cut, in batches shared by everyone who asks at the same time.

Linux reports a failed write-back once, and then treats the lost pages as written. So no failed sync is tried again:
a layer's failure stays with the layer, and that of the database or the spool's directory with the mount.
"""

import contextlib
import ctypes
import errno
import logging
import os
from dataclasses import dataclass, field

import trio

from neofsfs.state.cache import ReadCache
from neofsfs.state.inodes import Inode
from neofsfs.state.spool import Layer
from neofsfs.state.state import State
from neofsfs.sync.core.tasks import Signal
from neofsfs.sync.core.warnings import Warnings

log = logging.getLogger(__name__)

_TICK = 1.0
_TICKS_PER_SPOOL_SYNC = 5
_TICKS_PER_CACHE_SYNC = 30
_BACKGROUND_BATCH = 128
_WRITE_BEHIND_STEP = 8 << 20
_START_WRITING = 2  # SYNC_FILE_RANGE_WRITE
_libc = ctypes.CDLL(None)


@dataclass
class _Batch:
    layers: dict[Layer, Inode] = field(default_factory=dict)
    errors: dict[int, OSError] = field(default_factory=dict)  # by inode
    done: bool = False


class DiskSync:
    def __init__(self, state: State, cache: ReadCache, warnings: Warnings) -> None:
        self._warnings = warnings
        self._failure: OSError | None = None
        self._state = state
        self._cache = cache
        self._batch = _Batch()
        self._turn = trio.Lock()
        self._synced_commits = -1
        self._grown: dict[str, tuple[int, int]] = {}  # by file, the range to start writing out
        self._has_grown = Signal()
        # Closed files are synced soon even if they cannot be sent, or a reboot would have to distrust them.
        self.closed: set[int] = set(state.spool.layered_inodes(edited=True))

    async def sync(self, *inodes: Inode, up_to_layer: int | None = None) -> None:
        """Syncs the database with these inodes' layers. Raises EIO if the disk has ever lost a part of them."""
        await self.sync_intact(*inodes, up_to_layer=up_to_layer)
        for inode in inodes:
            if cause := self._state.content(inode).failure(up_to_layer):
                raise OSError(errno.EIO, cause)

    async def sync_intact(self, *inodes: Inode, up_to_layer: int | None = None) -> None:
        """Syncs as `sync` does, but passes over the layers that have failed. It then removes the spool's trash."""
        while True:
            rollbacks = self._state.db.rollbacks
            await self._join_batch(inodes, up_to_layer)
            # A rollback, whoever caused it, loads the layers anew, and the batch does not know those.
            if not inodes or rollbacks == self._state.db.rollbacks:
                return

    async def _join_batch(self, inodes: tuple[Inode, ...], up_to_layer: int | None) -> None:
        wanted = {
            layer: inode
            for inode in inodes
            for layer in self._state.content(inode).layers_up_to(up_to_layer)
            if layer.changes != layer.synced_changes and not layer.clean
        }
        batch = self._batch
        batch.layers.update(wanted)
        async with self._turn:
            if not batch.done:
                if batch is self._batch:
                    self._batch = _Batch()
                await self._sync_layers(batch)
                await self._sync_database()
                batch.done = True
        for inode in inodes:
            if inode.ino in batch.errors:
                raise batch.errors[inode.ino]

    async def _sync_layers(self, batch: _Batch) -> None:
        spool = self._state.spool
        marks = {
            layer: (layer.changes, layer.size, layer.extent_count)
            for layer, inode in batch.layers.items()
            if layer in spool.layers(inode) and layer.changes != layer.synced_changes and not spool.failure(layer)
        }
        if not marks:
            return

        lost: dict[Layer, OSError] = {}

        def sync_files() -> None:
            for layer in marks if len(marks) > 1 else ():  # the disk then takes them together, three times as fast
                _start_writing(layer.path, 0, 0)
            for layer in marks:
                try:
                    if error := _sync_file(layer.path):
                        lost[layer] = error
                except OSError as error:
                    if isinstance(error, FileNotFoundError):
                        lost[layer] = error
                    if layer.size >= 0:  # otherwise it was missing at the start, and a newer layer may cover it
                        batch.errors[layer.ino] = error
            self._failure = self._failure or _sync_file(str(spool.directory))

        for layer in marks:
            layer.syncing = True
        try:
            await trio.to_thread.run_sync(sync_files)
        finally:
            for layer in marks:
                layer.syncing = False
            for layer, error in lost.items():
                self._fail(layer, error)
            spool.save_failures()
        self._raise_failure()
        with self._state.db:
            for layer, mark in marks.items():
                if layer.ino not in batch.errors and layer not in lost and layer in spool.layers(batch.layers[layer]):
                    layer.synced_changes, layer.synced_size, layer.synced_extents = mark
                    spool.save(layer)
            for inode in {batch.layers[layer] for layer in marks}:
                self._state.content(inode).drop_covered()

    def _fail(self, layer: Layer, error: OSError) -> None:
        cause = f"the local disk failed to keep its changes ({error.strerror}); write the whole file again"
        self._state.spool.fail(layer, cause)
        for entry in self._state.tree.names_of(layer.ino):
            log.error("Cannot store %r: %s", os.fsdecode(self._state.tree.path_of(entry)), cause)

    def _raise_failure(self) -> None:
        if self._failure:
            cause = f"the state directory's disk failed ({self._failure.strerror}); check it, then mount again"
            self._warnings.add(self, None, cause)
            raise OSError(errno.EIO, cause)

    async def _sync_database(self) -> None:
        self._state.spool.save_failures()
        self._raise_failure()
        await trio.lowlevel.checkpoint_if_cancelled()  # not once the trash is taken
        db = self._state.db
        commits, trash = db.commits, self._state.spool.take_trash()

        def sync_and_remove() -> None:
            try:
                db.sync()
            except OSError as error:
                self._failure = error
            for file in () if self._failure else trash:
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(file)

        if trash or commits != self._synced_commits:
            await trio.to_thread.run_sync(sync_and_remove)
            self._raise_failure()
            self._synced_commits = commits

    async def sync_closed(self) -> None:
        """Syncs the files closed lately. One that cannot be opened waits for the next time, and holds up no other."""
        waiting, self.closed = list(self.closed), set()
        failure: OSError | None = None
        for start in range(0, len(waiting), _BACKGROUND_BATCH):
            batch = waiting[start : start + _BACKGROUND_BATCH]
            try:
                await self.sync_intact(*filter(_is_worth_keeping, filter(None, map(self._state.inodes.find, batch))))
            except OSError as error:
                self.closed.update(batch)
                failure = error
        await self.sync()
        if failure:
            raise failure

    async def sync_entries(self, directory: Inode) -> None:
        """Syncs the new files in a directory, which would otherwise lose their names in a power cut."""
        inodes = (self._state.inodes[entry.ino] for entry in self._state.tree.never_synced(directory.ino))
        await self.sync(*(inode for inode in inodes if inode.base is None))

    def note_growth(self, layer: Layer, old_size: int) -> None:
        """Has a long file written out as it grows, so that the sync before its upload has little to do."""
        start, end = (size - size % _WRITE_BEHIND_STEP for size in (old_size, layer.size))
        if start < end:
            self._grown[layer.path] = self._grown.get(layer.path, (start,))[0], end
            self._has_grown.fire()

    async def write_behind_forever(self) -> None:
        while True:
            while self._grown:
                file, (start, end) = self._grown.popitem()
                await trio.to_thread.run_sync(_start_writing, file, start, end)
            await self._has_grown.wait()

    async def sync_cache(self) -> None:
        if sync := self._cache.prepare_sync():
            await trio.to_thread.run_sync(sync, abandon_on_cancel=True)

    async def sync_spool_forever(self) -> None:
        while True:
            for _ in range(_TICKS_PER_SPOOL_SYNC):
                await trio.sleep(_TICK)
                self._cache.trim()
                if self._state.spool.trash:
                    await self.sync()
            await self.sync_closed()
            self._state.inodes.save_unsaved()

    async def sync_cache_forever(self) -> None:
        while True:
            await trio.sleep(_TICKS_PER_CACHE_SYNC * _TICK)
            await self.sync_cache()


def _is_worth_keeping(inode: Inode) -> bool:
    """Tells whether to sync a file. After a power cut, a half-written one would take its predecessor's place."""
    return bool(inode.nlink) and (inode.was_closed or not inode.unflushed)


def _start_writing(file: str, start: int, end: int) -> None:
    """Starts writing a range out, or for an empty one all from there on.

    Unlike a sync, it leaves a disk's error to the sync that someone waits for.
    """
    with contextlib.suppress(OSError):
        descriptor = os.open(file, os.O_RDONLY)
        _libc.sync_file_range(descriptor, ctypes.c_int64(start), ctypes.c_int64(end - start), _START_WRITING)
        os.close(descriptor)


def _sync_file(file: str) -> OSError | None:
    """Syncs a file. Returns the disk's error, if any. A failure to open the file loses nothing, and is raised."""
    descriptor = os.open(file, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        return error
    finally:
        os.close(descriptor)
    return None
