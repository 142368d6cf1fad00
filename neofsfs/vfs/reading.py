"""Reads a file's content from its layers, the cache and the network, and fetches ahead of the reader."""

import contextlib
import errno
import hashlib
import mmap
import stat
from dataclasses import dataclass, field

import trio

from neofsfs.client.errors import Corrupt, NeoFSError, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.state.checksums import Damaged
from neofsfs.state.content import base_of, is_layered
from neofsfs.state.content_map import Extent, Stored
from neofsfs.state.inodes import Inode
from neofsfs.state.ranges import Ranges, align
from neofsfs.state.state import State
from neofsfs.sync.content.copies import Copies
from neofsfs.sync.content.downloads import SMALL, Downloads
from neofsfs.sync.content.layer_maps import LayerMaps
from neofsfs.sync.content.probes import Probes
from neofsfs.sync.pull.listings import Listings
from neofsfs.sync.pull.reconcile import Watcher
from neofsfs.vfs.errors import Refusal
from neofsfs.vfs.readahead import Stream, Sweep

_TARGET_MAX = 4096
_SEEK_STEP = 1 << 20


@dataclass
class Reading:
    _state: State
    _downloads: Downloads
    _copies: Copies
    _maps: LayerMaps
    _listings: Listings
    _probes: Probes
    _watcher: Watcher
    _verify_strict: bool
    _sweep: Sweep = field(default_factory=Sweep)

    async def read(self, inode: Inode, stream: Stream, offset: int, size: int) -> bytes:
        while True:
            base = inode.base
            try:
                return await self._read(inode, stream, offset, min(offset + size, inode.size))
            except NotFound as error:
                cause = await self._maps.explain(base_of(inode), error) if is_layered(inode) else error
                if inode.base == base:  # otherwise an upload finished meanwhile, and its predecessor was deleted
                    raise cause from None
            except Damaged as error:
                if not await self._copies.replace_copy(inode, error.filename, error):
                    raise

    async def _read(self, inode: Inode, stream: Stream, start: int, end: int) -> bytes:
        content = self._state.content(inode)
        if start >= end:
            return b""
        if not (content.layers or is_layered(inode)):
            return await self._read_stored(inode, stream, start, end)
        extents = list(content.map(start, end).within(start, end))
        # The layers can change during a wait, so they are read first.
        parts = [self._state.spool.read(each.file, *each.source_range) if each.file else None for each in extents]
        for index, extent in enumerate(extents):
            if extent.stored and extent.stored.is_manifest:
                parts[index] = await self._read_layered(extent.stored, stream, *extent.source_range)
            elif not extent.file:
                parts[index] = await self._read_extent(extent)
        return b"".join(filter(None, parts))

    async def _read_extent(self, extent: Extent) -> bytes:
        if extent.stored:
            return await self._downloads.read(extent.stored, *extent.source_range)
        return bytes(extent.end - extent.start)

    async def _read_layered(self, stored: Stored, stream: Stream, start: int, end: int) -> bytes:
        content, downloads = await self._maps.load(stored), self._downloads
        extents, ahead = list(content.within(start, end)), stream.ahead(start, end, downloads.ahead_max)
        for extent in extents if ahead or len(extents) > 1 else ():
            if extent.stored:
                downloads.request(extent.stored, *extent.source_range)
        for extent in content.within(*ahead) if ahead else ():
            first, last = extent.source_range
            reached = downloads.prefetch(extent.stored, first, last) if extent.stored else last
            stream.requested = extent.start + reached - first
            if reached < last:
                break
        return b"".join([await self._read_extent(extent) for extent in extents])

    async def _read_stored(self, inode: Inode, stream: Stream, start: int, end: int) -> bytes:
        """Reads a file that has no layers. A short read may go unchecked where checking would fetch a large piece."""
        downloads, stored = self._downloads, base_of(inode)
        ahead = stream.ahead(start, end, downloads.ahead_max)
        may_skip_check = not (stream.is_thorough or self._verify_strict)
        if ahead and not (may_skip_check and stored.foreign):
            downloads.request(stored, start, end)
            stream.requested = downloads.prefetch(stored, *ahead)
        elif may_skip_check:
            data = await downloads.read(stored._replace(strict=False), start, end)
            if not downloads.unchecked(stored):
                return data
            if not stream.is_thorough:
                stream.unchecked[start, end] = hashlib.sha256(data).digest()
                self._watcher.expire_pages(inode.ino)
                return data
        data = await downloads.read(stored, start, end)
        if stream.unchecked or stream.was_misled:
            await self._check_earlier_reads(stored, stream)
        return data

    async def _check_earlier_reads(self, stored: Stored, stream: Stream) -> None:
        """Checks what a long read was given unchecked at its start, so that a copy with wrong bytes fails."""
        for span, digest in list(stream.unchecked.items()):
            stream.was_misled |= hashlib.sha256(await self._downloads.read(stored, *span)).digest() != digest
            stream.unchecked.pop(span, None)
        if stream.was_misled:
            raise Corrupt(f"an earlier read of object {encode_id(stored.id)} met a damaged copy; open the file again")

    async def load_map(self, inode: Inode) -> None:
        """Makes the holes and layers of the base known."""
        while is_layered(inode) and self._state.manifests.map(base_of(inode)) is None:
            await self._maps.load(base_of(inode))

    async def seek(self, inode: Inode, offset: int, to_hole: bool, paged_in: Ranges) -> int:
        """Returns where the next hole or data begins. Pages that a program may have mapped count as data."""
        content, step = self._state.content(inode), _SEEK_STEP
        if content.needs_base:
            await self.load_map(inode)
        if not 0 <= offset < inode.size:
            raise Refusal(errno.ENXIO)
        while offset < inode.size:
            start, end = align(offset, offset + step, mmap.PAGESIZE, inode.size)
            holes = Ranges(gap for hole in content.holes(start, end) for gap in paged_in.gaps(*hole))
            pages = Ranges(align(*span, mmap.PAGESIZE, end) for span in holes.gaps(start, end))
            for first, _, has_data in pages.split(offset, end):
                if has_data != to_hole:
                    return first
            offset, step = end, 4 * step
        if not to_hole:
            raise Refusal(errno.ENXIO)
        return inode.size

    async def target(self, inode: Inode) -> bytes:
        if inode.target is not None:
            return inode.target
        if inode.size >= _TARGET_MAX:
            raise Refusal(errno.ENAMETOOLONG)
        return await self.read(inode, Stream(), 0, inode.size)

    async def prepare(self, inode: Inode) -> None:
        """Makes sure at `open` that the stored bytes can be had, and starts fetching small files."""
        if not inode.base or not inode.size or self._state.content(inode).layers:
            return
        stored = base_of(inode)
        content = self._state.manifests.map(stored)
        is_missing = content is None or not all(map(self._downloads.is_cached, content.objects))
        if stored.size <= SMALL and not (stored.is_manifest or inode.virtual) and (is_missing or self._sweep.requested):
            if is_missing:
                self._downloads.request(stored, 0, stored.size)
            self._fetch_next_files(inode)
        if is_missing and await self._probes.seems_gone(inode, stored):
            await self._look_again(inode)

    async def _look_again(self, inode: Inode) -> None:
        """Lists a file's directories anew, and raises ESTALE if another writer has replaced or removed it."""
        base = inode.base
        for entry in self._state.tree.names_of(inode.ino):
            if directory := self._state.inodes.find(entry.parent):
                with contextlib.suppress(NeoFSError):
                    await self._listings.refresh(directory, trio.current_time(), wide=False)
        if inode.superseded or inode.base != base:
            raise Refusal(errno.ESTALE)

    def _fetch_next_files(self, inode: Inode) -> None:
        tree = self._state.tree
        for entry in tree.names_of(inode.ino, limit=1):
            count = self._sweep.ahead(entry.parent, entry.id or 0)
            if siblings := list(tree.stream(entry.parent, self._sweep.requested, count)) if count else None:
                self._sweep.requested = siblings[-1][0]
                self._downloads.prefetch_files([base_of(each) for _, _, each in siblings if _is_small(each)])


def _is_small(inode: Inode) -> bool:
    """Tells whether it is a small, plain file that is just as it is stored."""
    is_stored = inode.base is not None and inode.data_gen == inode.base_gen
    return is_stored and stat.S_ISREG(inode.mode) and inode.size <= SMALL and not is_layered(inode)
