"""The stored objects that local files build on: their headers, and copies of them in the spool.

A file with edits gets a copy of its base at once, so that the edit outlives another writer's delete.
"""

import contextlib
import errno
import json
import logging
import os
import shutil
import time
from typing import BinaryIO

import trio

from neofsfs.client.errors import AlreadyRemoved, NeoFSError, NotFound
from neofsfs.format import attributes
from neofsfs.format.meta import format_xattrs, parse_xattrs
from neofsfs.format.rows import Row
from neofsfs.state.cache import ReadCache, Run
from neofsfs.state.checksums import Checksums, Damaged
from neofsfs.state.inodes import Inode
from neofsfs.state.journal import Put
from neofsfs.state.spool import Layer, locate
from neofsfs.state.state import State
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTask, SharedTasks, Tasks, backoff
from neofsfs.worker.jobs import Base, Content, Head, Piece, WriteToSpool

log = logging.getLogger(__name__)

_COPIES_AT_ONCE = 4
_COPY_AGAIN_AFTER = 5.0
_CACHE_COPIES_MAX = 64  # each holds a descriptor


class Bases:
    def __init__(self, state: State, cache: ReadCache, network: Network, tasks: Tasks) -> None:
        self._state = state
        self._cache = cache
        self._network = network
        self._tasks = tasks
        self._copying: SharedTasks[int] = SharedTasks(tasks)
        self._copy_slots = trio.CapacityLimiter(_COPIES_AT_ONCE)
        self._retrying: set[int] = set()
        self._cache_copies = 0
        self.fates = Fates(state, network)

    async def load_xattrs(self, inode: Inode) -> None:
        while inode.xattrs is None:
            source = inode.described_by
            header = await self._header(source)
            if source and not header:  # another writer's chmod or edit must not cost the file its attributes
                header = await self._header(await self.fates.describer(inode, source))
            if inode.xattrs is None and inode.described_by == source:
                inode.xattrs = format_xattrs(parse_xattrs(header.get(attributes.XATTRS, "")))
                self._save(inode)

    async def load_extra(self, inode: Inode) -> dict[str, str]:
        """The foreign attributes that follow the file."""
        while inode.extra is None:
            source = inode.base
            header = await self._header(source)
            if inode.extra is None and inode.base == source:
                inode.extra = json.dumps(attributes.carried(header))
                self._save(inode)
        extra: dict[str, str] = json.loads(inode.extra)
        return extra

    async def _header(self, object_id: bytes | None) -> dict[str, str]:
        """Empty if the object is gone."""
        if object_id is None:
            return {}
        try:
            return (await self._network.call(Head(object_id))).attributes
        except AlreadyRemoved:
            return {}
        except NotFound:
            if not await self.fates.is_gone(object_id):
                raise
            return {}

    def _save(self, inode: Inode) -> None:
        with self._state.db:
            self._state.inodes.save(inode)

    def content(self, inode: Inode, put: Put) -> Content | bytes:
        """What a Put sends: the content as it was frozen."""
        if inode.target is not None and put.size:
            return inode.target
        return self._content(inode, self._frozen_layers(inode, put), put.size) if put.size else b""

    def _frozen_layers(self, inode: Inode, put: Put) -> list[Layer]:
        return [layer for layer in self._state.spool.layers(inode) if layer.clean or layer.id <= put.top_layer]

    def _content(self, inode: Inode, layers: list[Layer], size: int) -> Content:
        parts = locate(layers, 0, size)
        file = self._state.spool.file
        pieces = [Piece(start, end - start, file(each.id), start, each.checksums) for start, end, each in parts if each]
        ranges = [(start, end) for start, end, layer in parts if layer is None]
        if not ranges:
            return Content(size, pieces)
        assert inode.base, "only a base lies under the lowest layer"
        cache = self._cache
        runs = (run for run in cache.runs(inode.base) if run.data is None and not run.is_legacy)
        cached = [Piece(run.start, run.end - run.start, cache.file(run), 0, cache.checksums(run)) for run in runs]
        return Content(size, pieces, Base(inode.base, inode.base_size, ranges, cached))

    def needs_base(self, inode: Inode) -> bool:
        """Whether some of the content is not in the spool."""
        layers = self._state.spool.layers(inode)
        return any(part.layer is None for part in locate(layers, 0, 0 if inode.is_dir else inode.size))

    def copy_up(self, inode: Inode) -> SharedTask | None:
        """Starts copying the base into the spool, unless the content does without it."""
        if self._copying.get(inode.ino) is None and not self.needs_base(inode):
            return None
        return self._copying.join(inode.ino, lambda: self._copy_or_warn(inode))

    def copying(self, inode: Inode) -> SharedTask | None:
        return self._copying.get(inode.ino)

    async def drop_doubtful_copy(self, inode: Inode, damage: Damaged | None = None) -> bool:
        """Falls back on the base if its copy has this damage, or no checksums. Returns whether it did.

        The copy stays if the base is gone, since it is then all that is left.
        """
        spool, base = self._state.spool, inode.base
        copy = next((layer for layer in spool.layers(inode) if layer.clean), None)
        if not (copy and base and (spool.file(copy.id) == damage.filename if damage else copy.checksums is None)):
            return False
        if await self.fates.is_gone(base):
            return False
        if inode.base == base:
            log.warning("The copy of a stored file is dropped and fetched again: %s", damage or "it has no checksums")
            with self._state.db:
                spool.drop(inode, [layer for layer in spool.layers(inode) if layer.id == copy.id])
            self.copy_up(inode)
        return True

    async def _copy_or_warn(self, inode: Inode) -> None:
        began, key = time.monotonic(), ("copy", inode.ino)
        try:
            await self._copy_base(inode)
        except (NeoFSError, OSError) as error:
            pause = max(_COPY_AGAIN_AFTER, 10 * (time.monotonic() - began))
            for entry in self._state.tree.names_of(inode.ino)[:1]:
                problem = f"its changes are lost if another writer deletes it now, as it cannot be copied: {error}"
                self._tasks.warnings.add(key, self._state.tree.path_of(entry), problem)
            self._tasks.start(self._copy_again, inode, pause)
        else:
            self._tasks.warnings.clear(key)

    async def _copy_again(self, inode: Inode, pause: float) -> None:
        if inode.ino not in self._retrying:
            self._retrying.add(inode.ino)
            await trio.sleep(pause)
            self._retrying.remove(inode.ino)
            self._copying.join(inode.ino, lambda: self._copy_or_warn(inode))

    async def _copy_base(self, inode: Inode) -> None:
        spool, pauses = self._state.spool, backoff(5.0)
        while self.needs_base(inode) and (inode.handles or (inode.nlink and spool.has_edits(inode))):
            layers, generation = spool.layers(inode), inode.base_gen
            is_cached = inode.base is not None and not self._cache.gaps(inode.base, 0, inode.base_size)
            is_sent_whole = self._state.journal.top_layer(inode.ino) == 0
            size = layers[0].floor if layers and not (is_cached or is_sent_whole) else inode.base_size
            try:
                async with self._copy_slots:
                    layer_id, checksums = await self._write_to_spool(self._content(inode, [], size))
            except NeoFSError as error:
                if not error.retryable:
                    raise
                await trio.sleep(next(pauses))
                await self._network.wait_online()
                continue
            is_alive = self._state.inodes.find(inode.ino) is inode
            if is_alive and inode.base_gen == generation and not any(layer.clean for layer in spool.layers(inode)):
                with self._state.db:
                    spool.add_base_copy(inode, layer_id, checksums)
                    self._state.objects.wake(inode.base, time.monotonic())
                self.release_copy(inode)
                return
            spool.remove_file(spool.file(layer_id))

    async def _write_to_spool(self, content: Content) -> tuple[int, Checksums]:
        """Writes the content to a new, synced spool file. Gives its ID and checksums."""
        spool = self._state.spool
        if shutil.disk_usage(spool.directory).free < 2 * content.size:
            raise OSError(errno.ENOSPC, "there is no room in the state directory for a copy of the stored file")
        layer_id = spool.new_id()
        return layer_id, await self._network.run(WriteToSpool(content, spool.file(layer_id)))

    async def merge(self, inode: Inode, put: Put) -> tuple[int, Checksums] | None:
        """Joins the layers of a stored Put in one file, if that is needed to keep its content on this machine."""
        layers = self._frozen_layers(inode, put)
        is_wanted = inode.writers or put.size <= self._cache.limit // 2 or self._state.is_pinned(inode)
        if put.top_layer and layers[-1].floor and inode.nlink and is_wanted:
            content = self._content(inode, layers, put.size)
            if content.base is None:
                with contextlib.suppress(OSError, NeoFSError):
                    return await self._write_to_spool(content)
        return None

    def advance(self, inode: Inode, put: Put, row: Row, merged: tuple[int, Checksums] | None) -> None:
        """Makes a stored Put the base. Its layers give way to one clean copy. Runs in the caller's transaction."""
        objects, spool = self._state.objects, self._state.spool
        old = objects.get(inode.base) if inode.base else None
        if old and old.visible and inode.base_gen == put.data_gen:
            return  # another name of the same file, which is cached under the first one's ID
        if put.top_layer:
            *lower, top = self._frozen_layers(inode, put)
            spool.drop(inode, [*lower, top] if top.floor else lower)
            if not top.floor:
                top.clean = True
                spool.save(top)
            elif merged is not None:
                spool.add_base_copy(inode, *merged)
        elif inode.base:
            self._cache.rename_object(inode.base, row.id)
        objects.wake(inode.base, time.monotonic())
        inode.base, inode.base_size, inode.base_flags, inode.base_gen = row.id, row.size, row.flags, put.data_gen
        self._state.inodes.save(inode)

    def release_copy(self, inode: Inode) -> None:
        """Hands a clean copy over to the read cache once nothing is being written over it."""
        spool = self._state.spool
        layers = spool.layers(inode)
        if len(layers) != 1 or not layers[0].clean or inode.writers or inode.uploading or not inode.nlink:
            return
        is_pinned = self._state.is_pinned(inode)
        checksums = layers[0].checksums
        is_wanted = is_pinned or layers[0].size <= self._cache.limit // 2
        if inode.base and checksums is not None and layers[0].size and is_wanted:
            if is_pinned:
                self._cache.keep(inode.base)
            run, file = Run(inode.base, 0, layers[0].size), spool.file(layers[0].id)
            if not self._cache.add(run, file, checksums, os.link) and self._cache_copies < _CACHE_COPIES_MAX:
                with contextlib.suppress(OSError):
                    self._tasks.start(self._copy_to_cache, run, checksums, open(file, "rb"))  # noqa: SIM115
                    self._cache_copies += 1
        with self._state.db:
            spool.drop(inode, layers)

    async def _copy_to_cache(self, run: Run, checksums: Checksums, source: BinaryIO) -> None:
        """For a cache on another filesystem. The source is open already, as the spool is about to remove it."""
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

    def rebase(self, inode: Inode) -> bool:
        """Moves a hard-linked file onto another name's object with the same bytes, if there is one."""
        for entry in self._state.tree.names_of(inode.ino):
            known = self._state.objects.get(entry.object)
            if known and entry.data_gen == inode.base_gen and inode.base and inode.base != known.row.id:
                self._cache.rename_object(inode.base, known.row.id)
                inode.base, inode.described_by = known.row.id, entry.companion or known.row.id
                self._state.inodes.save(inode)
                return True
        return False
