"""Copies of stored objects in the spool: making them, using them for uploads, and handing them on to the cache.

A file with edits gets a copy of its base at once, so that the edit outlives another writer's delete.
In the layered layout it needs none, as a deleted file's layers stay for a grace period.
"""

import contextlib
import errno
import logging
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

import trio

from neofsfs.client.errors import NeoFSError, NotFound
from neofsfs.format.rows import MANIFEST, Row
from neofsfs.state.cache import ReadCache, Run
from neofsfs.state.checksums import Checksums
from neofsfs.state.content import SpoolFile, base_of, is_layered
from neofsfs.state.content_map import ContentMap, LocalFile
from neofsfs.state.inodes import Inode
from neofsfs.state.journal import Put
from neofsfs.state.state import State
from neofsfs.sync.content.layer_maps import LayerMaps
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTask, SharedTasks, Tasks, backoff
from neofsfs.worker.jobs import BaseGone, WriteToSpool

log = logging.getLogger(__name__)

_COPIES_AT_ONCE = 4
_COPY_AGAIN_AFTER = 5.0
_CACHE_COPIES_MAX = 64  # each holds a descriptor


def _sole_spool_file(content: ContentMap) -> LocalFile | None:
    """Returns the spool file that is exactly this content, if there is one."""
    file = content.extents[0].file if content.extents and not content.objects else None
    is_all = all(part.file == file and part.offset == part.start for part in content.within(0, content.size))
    return file if file and is_all and os.path.getsize(file.path) == content.size else None


@dataclass
class Copies:
    _state: State
    _cache: ReadCache
    _network: Network
    _fates: Fates
    _maps: LayerMaps
    _tasks: Tasks
    _attributes_changed: Callable[[int], None]

    def __post_init__(self) -> None:
        self._copying: SharedTasks[int] = SharedTasks(self._tasks)
        self._slots = trio.CapacityLimiter(_COPIES_AT_ONCE)
        self._retrying: set[int] = set()
        self._cache_copies = 0

    async def payload(self, inode: Inode, put: Put) -> ContentMap | bytes:
        """Returns what a Put sends: its whole content, or its new layer."""
        if not put.size:
            return b""
        if inode.target is not None:
            return inode.target
        content = self._state.content(inode)
        copy = content.copy
        if copy and copy.checksums is None and copy in content.showing(put.top_layer):
            await self.replace_copy(inode, copy.path, "it has no checksums")
        return await self._sent_by(inode, put)

    async def _sent_by(self, inode: Inode, put: Put) -> ContentMap:
        snapshot = self._state.content(inode).snapshot(put)
        return await self.located(snapshot if put.ranges is None else snapshot.gather(put.ranges))

    async def located(self, content: ContentMap) -> ContentMap:
        """Returns a map that a worker can read: through any manifest, and from the cache where that has the bytes."""
        content = await self._maps.resolve(content)
        for stored in content.objects:
            content = content.with_copies(stored, self._cache.checked_files(stored.id))
        return content

    def copy_up(self, inode: Inode) -> SharedTask | None:
        """Starts copying the base into the spool, unless the content does without it."""
        if self.copying(inode) is None and not self._needs_copy(inode):
            return None
        return self._copying.join(inode.ino, lambda: self._copy_or_warn(inode))

    def _needs_copy(self, inode: Inode) -> bool:
        return not (self._state.is_layered and is_layered(inode)) and self._state.content(inode).needs_base

    def copying(self, inode: Inode) -> SharedTask | None:
        return self._copying.get(inode.ino)

    async def replace_copy(self, inode: Inode, file: str, problem: object) -> bool:
        """Fetches the base again if its copy is this file. Returns whether the content has stopped using the file.

        The old copy goes only once the new one is here: if the base is gone, it is all that is left.
        """
        content = self._state.content(inode)
        if (copy := content.copy) and copy.path == file:
            log.warning("The copy of a stored file is fetched again: %s", problem)
            base = base_of(inode)
            async with self._slots:
                try:
                    if content.copy is copy:  # another reader may have been first
                        await self._fetch(inode, base.size)
                except (BaseGone, NotFound) as error:
                    if isinstance(error, NotFound) and not await self._fates.is_gone(base.id):
                        raise
        return all(layer.path != file for layer in content.layers)

    async def _copy_or_warn(self, inode: Inode) -> None:
        began, key = trio.current_time(), ("copy", inode.ino)
        try:
            await self._copy_base(inode)
        except (NeoFSError, OSError) as error:
            for entry in self._state.tree.names_of(inode.ino, limit=1):
                problem = f"its changes are lost if another writer deletes it now, as it cannot be copied: {error}"
                self._tasks.warnings.add(key, self._state.tree.path_of(entry), problem)
            self._tasks.start(self._copy_again, inode, max(_COPY_AGAIN_AFTER, 10 * (trio.current_time() - began)))
            raise
        self._tasks.warnings.clear(key)

    async def _copy_again(self, inode: Inode, pause: float) -> None:
        if inode.ino not in self._retrying:
            self._retrying.add(inode.ino)
            await trio.sleep(pause)
            self._retrying.remove(inode.ino)
            self._copying.join(inode.ino, lambda: self._copy_or_warn(inode))

    async def _copy_base(self, inode: Inode) -> None:
        content, pauses = self._state.content(inode), backoff(5.0)
        while self._needs_copy(inode) and (inode.handles or (inode.nlink and content.has_edits)):
            base = base_of(inode)
            is_cached = not self._cache.gaps(base.id, 0, base.size)
            is_sent_whole = self._state.journal.top_layer(inode.ino) == 0
            size = content.layers[0].floor if content.layers and not (is_cached or is_sent_whole) else base.size
            try:
                async with self._slots:
                    if inode.base == base.id and not content.copy:  # it may have changed during the wait for a slot
                        await self._fetch(inode, size)
            except NeoFSError as error:
                if not error.retryable:
                    raise
                await trio.sleep(next(pauses))
                await self._network.wait_online()
            if content.copy:
                self.move_to_cache(inode)
                return

    async def _fetch(self, inode: Inode, size: int) -> None:
        """Copies that much of the base, and puts it in place of any old copy unless the base has changed meanwhile."""
        content, generation = self._state.content(inode), inode.base_gen
        file = await self._write_to_spool(ContentMap.of(base_of(inode)).gather([(0, size)]))
        try:
            if self._state.inodes.find(inode.ino) is inode and inode.base_gen == generation:
                with self._state.db:
                    content.set_copy(file)
                    self._state.objects.unblock(inode.base)
        finally:
            self._state.spool.remove_unless_named(inode.ino, file[0])

    async def _write_to_spool(self, content: ContentMap) -> SpoolFile:
        spool = self._state.spool
        if shutil.disk_usage(spool.directory).free < 2 * content.size:
            raise OSError(errno.ENOSPC, "there is no room in the state directory for a copy of the stored file")
        layer_id = spool.new_id()
        return layer_id, await self._network.run(WriteToSpool(await self.located(content), spool.file(layer_id)))

    async def cache_layer(self, inode: Inode, put: Put, layer: bytes) -> None:
        """Keeps a Put's new layer in the cache, if its bytes are all on this machine."""
        is_pinned = self._state.is_pinned(inode)
        with contextlib.suppress(OSError, NeoFSError):
            content, file = await self._sent_by(inode, put), self._cache.incoming_file()
            is_wanted = is_pinned or content.size <= self._cache.limit // 2
            if not (inode.nlink and is_wanted and all(extent.file for extent in content.extents)):
                return
            if is_pinned:
                self._cache.keep(layer)
            run = Run(layer, 0, content.size)
            if (whole := _sole_spool_file(content)) and self._cache.add(run, whole.path, whole.checksums, os.link):
                return
            if shutil.disk_usage(self._cache.directory).free > 2 * content.size:
                self._cache.take_in(run, file, await self._network.run(WriteToSpool(content, file, sync=False)))

    async def merge(self, inode: Inode, put: Put) -> SpoolFile | None:
        """Joins the layers of a stored Put in one file, if that is needed to keep its content on this machine."""
        content = self._state.content(inode)
        is_wanted = inode.writers or put.size <= self._cache.limit // 2 or self._state.is_pinned(inode)
        if put.top_layer and content.layers_up_to(put.top_layer)[-1].floor and inode.nlink and is_wanted:
            snapshot = content.snapshot(put)
            if not snapshot.objects:
                with contextlib.suppress(OSError, NeoFSError):
                    return await self._write_to_spool(snapshot)
        return None

    def commit(self, inode: Inode, put: Put, row: Row, merged: SpoolFile | None) -> None:
        """Makes a stored Put the base, and keeps what is cached of it. Runs in the caller's transaction."""
        old = self._state.objects.get(inode.base) if inode.base else None
        if old and old.visible and inode.base_gen == put.data_gen and not put.is_log_entry:
            return  # another name of the same file, which is cached under the first one's ID
        if not put.top_layer:
            self._share_cache(inode, row)
        self._state.objects.unblock(inode.base)
        holes = inode.holes
        self._state.content(inode).commit(put, row, merged)
        self._state.inodes.save(inode)
        if inode.holes != holes:
            self._attributes_changed(inode.ino)

    async def empty_file(self, size: int) -> SpoolFile:
        """Makes a synced spool file that is one hole."""
        layer_id = self._state.spool.new_id()
        return layer_id, await self._network.run(WriteToSpool(ContentMap(size, []), self._state.spool.file(layer_id)))

    def rebase(self, inode: Inode) -> bool:
        """Moves a hard-linked file onto another name's object with the same bytes. Returns whether there is one."""
        for entry in self._state.tree.names_of(inode.ino):
            known = self._state.objects.get(entry.object)
            if known and entry.data_gen == inode.base_gen and inode.base and inode.base != known.row.id:
                self._share_cache(inode, known.row)
                self._state.content(inode).rebase(known.row)
                inode.described_by = entry.companion or known.row.id
                self._state.inodes.save(inode)
                return True
        return False

    def _share_cache(self, inode: Inode, twin: Row) -> None:
        """Has what is cached of the base serve an object with the same bytes. Layers are cached under their own IDs."""
        if inode.base and not (inode.base_flags | twin.flags) & MANIFEST:
            self._cache.rename_object(inode.base, twin.id)

    def move_to_cache(self, inode: Inode) -> None:
        """Hands the copy over to the read cache once nothing is being written over it."""
        content = self._state.content(inode)
        if inode.writers or inode.uploading or not inode.nlink or content.has_edits or not (copy := content.copy):
            return
        is_pinned = self._state.is_pinned(inode)
        is_wanted = is_pinned or copy.size <= self._cache.limit // 2
        if inode.base and copy.checksums is not None and copy.size and is_wanted and not is_layered(inode):
            if is_pinned:
                self._cache.keep(inode.base)
            run = Run(inode.base, 0, copy.size)
            if not self._cache.add(run, copy.path, copy.checksums, os.link) and self._cache_copies < _CACHE_COPIES_MAX:
                with contextlib.suppress(OSError):
                    self._tasks.start(self._copy_to_cache, run, copy.checksums, open(copy.path, "rb"))  # noqa: SIM115
                    self._cache_copies += 1
        with self._state.db:
            content.drop(copy)

    async def _copy_to_cache(self, run: Run, checksums: Checksums, source: BinaryIO) -> None:
        """Fills a cache on another filesystem. The source is open already, as the spool is about to remove it."""
        incoming = self._cache.incoming_file()

        def copy() -> None:
            with source, open(incoming, "xb") as target:
                shutil.copyfileobj(source, target, 1 << 20)

        with contextlib.suppress(OSError):
            try:
                await trio.to_thread.run_sync(copy, abandon_on_cancel=True)
                self._cache.add(run, incoming, checksums)
            finally:
                self._cache_copies -= 1
                os.unlink(incoming)
