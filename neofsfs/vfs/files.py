"""Open files: writing, truncating, holes, copies, and what `close` and `fsync` promise.

Correctness never depends on `flush` or `release`. They only start the write delay; a file that is never closed is
uploaded when its changes reach their maximum age.
"""

import contextlib
import errno
import itertools
import logging
import os
import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import trio

from neofsfs.state.backlog import Backlog
from neofsfs.state.content import is_layered
from neofsfs.state.inodes import Inode
from neofsfs.state.ranges import Ranges
from neofsfs.state.spool import Layer
from neofsfs.state.state import State
from neofsfs.sync.content.copies import Copies
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.content.headers import Headers
from neofsfs.sync.pull.reconcile import Watcher
from neofsfs.sync.push.barrier import Barrier
from neofsfs.sync.push.edits import Edits
from neofsfs.sync.push.layering import PLAIN_MAX
from neofsfs.sync.push.orphans import Orphans
from neofsfs.sync.push.streaming import Streaming
from neofsfs.vfs.errors import Refusal
from neofsfs.vfs.guard import Guard
from neofsfs.vfs.readahead import Stream
from neofsfs.vfs.reading import Reading
from neofsfs.vfs.space import Space

log = logging.getLogger(__name__)

_HINT_SIZE = 16 << 20
_HINT_AFTER = 5


@dataclass(slots=True)
class Handle:
    inode: Inode
    writes: bool
    stream: Stream = field(default_factory=Stream)
    uploads_awaited: int = 0


@dataclass
class Files:
    _state: State
    _guard: Guard
    _space: Space
    _reading: Reading
    _edits: Edits
    _copies: Copies
    _headers: Headers
    _streaming: Streaming
    _orphans: Orphans
    _disk_sync: DiskSync
    _barrier: Barrier
    _watcher: Watcher
    _durability: str
    _handles: dict[int, Handle] = field(default_factory=dict)
    _numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1))
    # The holes that the kernel has read while their file is open for writing. A mapping may have filled them since.
    _paged_in: dict[Inode, Ranges] = field(default_factory=dict)

    async def prepare(self, inode: Inode, flags: int) -> None:
        """Does the part of `open` that may wait."""
        if flags & (os.O_WRONLY | os.O_RDWR | os.O_TRUNC):
            await self._guard.check_changeable(inode)
        if not flags & os.O_TRUNC:
            await self._reading.prepare(inode)

    def open(self, inode: Inode, flags: int, uid: int) -> int:
        if inode.superseded:
            raise Refusal(errno.ESTALE)
        if flags & os.O_TRUNC:
            with self._state.db:
                self.truncate(inode, 0)
                if uid:  # the kernel leaves this to whoever truncates
                    inode.mode &= ~(stat.S_ISUID | (stat.S_ISGID if inode.mode & stat.S_IXGRP else 0))
                self._edits.changed(inode)
            inode.unflushed, inode.was_closed = True, False
        if inode.holes and flags & os.O_RDWR:
            self._watcher.expire_pages(inode.ino)  # so that `_paged_in` misses none
        return self.add_handle(inode, flags)

    def open_new(self, inode: Inode, flags: int) -> int:
        """Opens a file that was just created. It is not sent before it is closed, even if nothing is written."""
        inode.unflushed = True
        return self.add_handle(inode, flags)

    def add_handle(self, inode: Inode, flags: int) -> int:
        number = next(self._numbers)
        handle = self._handles[number] = Handle(inode, bool(flags & (os.O_WRONLY | os.O_RDWR)))
        inode.handles += 1
        inode.writers += handle.writes
        return number

    async def read(self, number: int, offset: int, size: int) -> bytes:
        handle = self._handles[number]
        inode = handle.inode
        data = await self._reading.read(inode, handle.stream, offset, size)
        for hole in self._state.content(inode).holes(offset, offset + size) if inode.holes and inode.writers else ():
            self._paged_in.setdefault(inode, Ranges()).add(*hole)
        return data

    async def seek(self, number: int, offset: int, *, to_hole: bool) -> int:
        inode = self._handles[number].inode
        return await self._reading.seek(inode, offset, to_hole, self._paged_in.get(inode, Ranges()))

    async def write(self, number: int, offset: int, data: bytes) -> int:
        inode = self._handles[number].inode
        try:
            return await self._write(inode, offset, data)
        except OSError:
            self._watcher.content_changed(inode.ino)  # the kernel keeps the refused bytes in its pages
            raise

    async def _write(self, inode: Inode, offset: int, data: bytes) -> int:
        await self._space.reserve(len(data))
        layer, old_size = self._open_at(inode, offset), inode.size
        written = self._state.content(inode).write(offset, data)
        self._disk_sync.note_growth(layer, old_size)
        self._streaming.note_write(inode, layer, offset, written)
        inode.mtime = inode.ctime = time.time_ns()
        inode.unflushed = True
        return written

    def _open_at(self, inode: Inode, offset: int) -> Layer:
        content = self._state.content(inode)
        if (layer := content.open_at(offset)) is None:
            with self._state.db:
                layer = content.open_layer(inode.size)
                self._copies.copy_up(inode)
                inode.mtime = inode.ctime = time.time_ns()
                self._edits.changed(inode)
        return layer

    async def allocate(self, number: int, start: int, end: int, *, zero: bool, grow: bool) -> None:
        """Does `fallocate`. A container has no room to reserve, so a range that is zeroed or added is a hole."""
        inode = self._handles[number].inode
        await self._space.reserve(0)
        zeros_end = min(end, inode.size) if zero else start
        if grow and end > inode.size:  # first, as it may be refused
            with self._state.db:
                self.truncate(inode, end)
                self._edits.changed(inode)
            inode.unflushed = True
        if start < zeros_end:
            self._open_at(inode, start)
            try:
                self._state.content(inode).punch(start, zeros_end)
            except OSError as error:
                raise Refusal(errno.EOPNOTSUPP) if error.errno == errno.EOPNOTSUPP else error from None
            inode.mtime = inode.ctime = time.time_ns()
            inode.unflushed = True

    async def share(self, source_number: int, target_number: int, offset: int, size: int) -> int:
        """Copies a range to the same place in another file by sharing stored layers. Returns the count, or else 0."""
        source, target = self._handles[source_number].inode, self._handles[target_number].inode
        end, base = min(offset + size, source.size), (source.base, source.base_head)
        if end <= max(offset, PLAIN_MAX) or not self._can_share(source, target, offset):
            return 0
        await self._reading.load_map(source)
        await self._headers.load_all(target)  # while its base is its own
        await self._space.reserve(0)
        empty = await self._copies.empty_file(end)
        try:
            if base != (source.base, source.base_head) or not self._can_share(source, target, offset):
                return 0
            with self._state.db:
                self._state.objects.unblock(target.base)
                self._state.content(target).borrow(source, empty)
                target.mtime = target.ctime = time.time_ns()
                self._edits.changed(target)
        finally:
            self._state.spool.remove_unless_named(target.ino, empty[0])
        target.unflushed = True
        return end - offset

    def _can_share(self, source: Inode, target: Inode, offset: int) -> bool:
        """Tells whether the source is a stored manifest, and the target a copy of it up to the offset, and no more."""
        state = self._state
        is_stored = is_layered(source) and not state.content(source).has_edits and state.objects.get(source.base)
        is_free = state.is_layered and target is not source and target.size == offset and not target.uploading
        return bool(is_stored and is_free) and state.content(target).is_start_of(source)

    def truncate(self, inode: Inode, size: int) -> None:
        """Sets the size, in the caller's transaction. The caller records the change."""
        if size != inode.size:
            inode.was_closed &= size > inode.size
            self._state.content(inode).truncate(size)
            self._copies.copy_up(inode)
            self._disk_sync.closed.add(inode.ino)
        inode.mtime = inode.ctime = time.time_ns()

    async def flush(self, number: int) -> None:
        handle = self._handles[number]
        self._settle(handle)
        if self._durability == "close" and handle.writes:
            await self._store(handle)

    def _settle(self, handle: Handle) -> None:
        inode = handle.inode
        if inode.unflushed and (handle.writes or not inode.writers):
            try:
                with self._state.db:
                    self._state.inodes.save_times(inode)
                    self._state.content(inode).save_checksums()
                    self._edits.postpone(inode)
            except OSError:  # the disk is full, but the bytes are on it and the name is dirty already
                self._state.inodes.unsaved.add(inode)
            # A shell closes one copy of the descriptor before the command has written anything.
            inode.unflushed = not inode.size and inode.writers > 0
            inode.was_closed = not inode.unflushed
            self._disk_sync.closed.add(inode.ino)

    async def fsync(self, number: int) -> None:
        handle = self._handles[number]
        inode = handle.inode
        if inode.unflushed:
            with self._state.db:
                self._state.inodes.save_times(inode)
        if not self._state.tree.is_dirty(inode.ino):
            return
        await self._disk_sync.sync(inode)
        if self._durability != "local":
            await self._store(handle)

    async def _store(self, handle: Handle) -> None:
        inode = handle.inode
        if not self._state.tree.is_dirty(inode.ino):
            return
        await self._barrier.stored(inode)
        handle.uploads_awaited += inode.size >= _HINT_SIZE and not is_layered(inode)
        if handle.uploads_awaited == _HINT_AFTER:
            log.warning(
                "Each fsync uploads all %d MiB of a file again; --layout layered would send only the changes, "
                "and --durability local nothing",
                inode.size >> 20,
            )

    async def fsync_directory(self, directory: Inode) -> None:
        tree, before = self._state.tree, trio.current_time()
        if self._durability == "local":
            await self._disk_sync.sync_entries(directory)
            return
        await self._disk_sync.sync()
        if directory.virtual or not directory.nlink:
            return
        path, backlog = tree.path(directory.ino), Backlog.of_directory(self._state, directory.ino)
        await self._barrier.drain(backlog, before, lambda other: other.rpartition(b"/")[0] == path)
        self._barrier.raise_refusal(backlog)

    def release(self, number: int) -> None:
        handle = self._handles.pop(number)
        inode = handle.inode
        inode.handles -= 1
        inode.writers -= handle.writes
        if not inode.writers:
            self._paged_in.pop(inode, None)
        self._settle(handle)
        if handle.writes:
            self._streaming.note_close(inode)
            self._copies.move_to_cache(inode)
        self._orphans.release(inode)

    def release_all(self) -> None:
        """Closes every handle at the end of the mount, when the kernel sends no more releases."""
        for number in list(self._handles):
            with contextlib.suppress(OSError):  # a full disk must not keep the backlog from being sent
                self.release(number)
