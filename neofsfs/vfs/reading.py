"""Reads a file's content from its layers, the cache and the network, and fetches ahead of the reader."""

import contextlib
import errno
import hashlib
import stat
import time

from neofsfs.client.errors import Corrupt, NeoFSError, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.format import attributes
from neofsfs.state.checksums import Damaged
from neofsfs.state.inodes import Inode
from neofsfs.state.spool import locate
from neofsfs.sync.content.downloads import Stored
from neofsfs.sync.core.tasks import SharedTasks
from neofsfs.sync.engine import Engine
from neofsfs.vfs.errors import Refusal
from neofsfs.vfs.readahead import Stream, Sweep
from neofsfs.worker.jobs import Confirm, Encrypted, Fate

_SMALL = 512 << 10
_TARGET_MAX = 4096


class Reading:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._spool = engine.state.spool
        self._downloads = engine.downloads
        self._sweep = Sweep()
        self._probes: SharedTasks[bytes] = SharedTasks(engine.tasks)

    async def read(self, inode: Inode, stream: Stream, offset: int, size: int) -> bytes:
        while True:
            base = inode.base
            try:
                return await self._read(inode, stream, offset, min(offset + size, inode.size))
            except NotFound:
                if inode.base == base:  # otherwise an upload finished meanwhile, and its predecessor was deleted
                    raise
            except Damaged as error:
                if not await self._engine.bases.drop_doubtful_copy(inode, error):
                    raise

    async def _read(self, inode: Inode, stream: Stream, start: int, end: int) -> bytes:
        layers = self._spool.layers(inode)
        if start >= end:
            return b""
        if not layers:
            return await self._read_stored(inode, stream, start, end)
        parts = locate(layers, start, end)
        # The layers can change during a wait, so they are read first.
        local = [self._spool.read(layer, first, last) if layer else None for first, last, layer in parts]
        if None in local:
            stored = Stored.base_of(inode)
            local = [
                await self._downloads.read(stored, part.start, part.end) if data is None else data
                for part, data in zip(parts, local, strict=True)
            ]
        return b"".join(filter(None, local))

    async def _read_stored(self, inode: Inode, stream: Stream, start: int, end: int) -> bytes:
        """Some large objects can be checked only piece by piece, which is too much to fetch for a glance at them."""
        downloads, stored = self._downloads, Stored.base_of(inode)
        ahead = stream.ahead(start, end, downloads.ahead_max)
        may_skip_check = not (stream.is_thorough or self._engine.settings.client.verify_strict)
        if ahead and not (may_skip_check and stored.foreign):
            downloads.request(stored, start, end)
            stream.requested = downloads.prefetch(stored, *ahead)
        elif may_skip_check:
            data = await downloads.read(stored._replace(strict=False), start, end)
            if not downloads.unchecked(stored):
                return data
            if not stream.is_thorough:
                stream.unchecked[start, end] = hashlib.sha256(data).digest()
                self._engine.watcher.expire_pages(inode.ino)
                return data
        data = await downloads.read(stored, start, end)
        if stream.unchecked or stream.was_misled:
            await self._check_earlier_reads(stored, stream)
        return data

    async def _check_earlier_reads(self, stored: Stored, stream: Stream) -> None:
        """A copy begins as a glance does. If that was given wrong bytes, the copy must not succeed."""
        for span, digest in list(stream.unchecked.items()):
            stream.was_misled |= hashlib.sha256(await self._downloads.read(stored, *span)).digest() != digest
            stream.unchecked.pop(span, None)
        if stream.was_misled:
            raise Corrupt(f"an earlier read of object {encode_id(stored.id)} met a damaged copy; open the file again")

    async def target(self, inode: Inode) -> bytes:
        if inode.target is not None:
            return inode.target
        if inode.size >= _TARGET_MAX:
            raise Refusal(errno.ENAMETOOLONG)
        return await self.read(inode, Stream(), 0, inode.size)

    async def prepare(self, inode: Inode) -> None:
        """For `open`: makes sure that the stored bytes can be had, while the kernel can still look for newer ones."""
        engine = self._engine
        if not inode.base or not inode.size or self._spool.layers(inode):
            return
        stored = Stored.base_of(inode)
        is_missing = bool(engine.cache.gaps(stored.id, 0, stored.size))
        if stored.size <= _SMALL and not inode.virtual and (is_missing or self._sweep.requested):
            if is_missing and engine.network.online:
                self._downloads.request(stored, 0, stored.size)
            self._fetch_next_files(inode)
        if not is_missing or not engine.network.online:
            return
        probe = self._probes.join(stored.id, lambda: self._probe(inode, stored))
        await engine.network.briefly(probe)
        if isinstance(probe.error, Encrypted):
            raise probe.error
        if isinstance(probe.error, NotFound):
            await self._look_again(inode)

    async def _probe(self, inode: Inode, stored: Stored) -> None:
        if stored.size <= _SMALL:
            await self._downloads.fetch(stored, 0, stored.size)
        elif (await self._engine.network.run(Confirm([stored.id])))[stored.id] != Fate.PRESENT:
            raise NotFound("the object is gone")
        elif stored.foreign and attributes.is_encrypted(await self._engine.bases.load_extra(inode)):
            raise Encrypted("the S3 gateway encrypted this file with its user's key")

    async def _look_again(self, inode: Inode) -> None:
        """Another writer has replaced or removed the file since its directory was listed."""
        engine, base = self._engine, inode.base
        for entry in engine.state.tree.names_of(inode.ino):
            if directory := engine.state.inodes.find(entry.parent):
                with contextlib.suppress(NeoFSError):
                    await engine.listings.refresh(directory, time.monotonic(), wide=False)
        if inode.superseded or inode.base != base:
            raise Refusal(errno.ESTALE)

    def _fetch_next_files(self, inode: Inode) -> None:
        tree = self._engine.state.tree
        for entry in tree.names_of(inode.ino)[:1]:
            count = self._sweep.ahead(entry.parent, entry.id or 0)
            if siblings := list(tree.stream(entry.parent, self._sweep.requested, count)) if count else None:
                self._sweep.requested = siblings[-1][0]
                self._downloads.prefetch_files([Stored.base_of(each) for _, _, each in siblings if _is_small(each)])


def _is_small(inode: Inode) -> bool:
    """Whether it is a small file that is just as it is stored."""
    is_stored = inode.base is not None and inode.data_gen == inode.base_gen
    return is_stored and stat.S_ISREG(inode.mode) and inode.size <= _SMALL
