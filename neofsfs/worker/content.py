"""Reads a file's content from where it lies: spool files, cached parts of stored objects, and the network.

Zeros come only from ranges that nothing covers. A range that should be somewhere and is not, is an error.
"""

import bisect
import contextlib
import logging
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from cachetools import LRUCache

from neofsfs.client.base.threads import Budget, cancelled_by
from neofsfs.client.container import Container
from neofsfs.client.errors import AlreadyRemoved, Cancelled
from neofsfs.client.ids import encode_id
from neofsfs.state.checksums import Damaged, read_checked
from neofsfs.state.content_map import ContentMap, Extent, Stored
from neofsfs.worker.jobs import BaseGone

log = logging.getLogger(__name__)

BLOCK_SIZE = 4 << 20
_BLOCKS_AHEAD = 3
_BLOCKS_KEPT = 16
_DOWNLOADS = 8
_LARGEST_CLAIM = 6 * BLOCK_SIZE  # two large files at once, and room beside them for small ones


class _Block(NamedTuple):
    size: int
    data: Future[bytes]


class BaseBlocks:
    """Downloads stored objects block by block, for all jobs of a worker within one memory budget."""

    def __init__(self, container: Container) -> None:
        self._container = container
        # An upload reads each block once to hash it and once for each copy, so jobs must not evict each other's.
        self.room = Budget(_BLOCKS_KEPT * BLOCK_SIZE)
        self._pool = ThreadPoolExecutor(_DOWNLOADS, "base")
        self._lock = threading.Lock()
        self._blocks: LRUCache[tuple[bytes, int], _Block] = LRUCache(_BLOCKS_KEPT * BLOCK_SIZE, lambda b: b.size)

    def get(self, base: Stored, index: int, upcoming: Sequence[int]) -> bytes:
        with self._lock:
            block = self._request(base, index)
            # With many readers at once, reading ahead would only push out blocks that are yet to be used.
            if sum(not other.data.done() for other in self._peek()) <= _DOWNLOADS - len(upcoming):
                for later in upcoming:
                    self._request(base, later)
        return block.data.result()

    def forget(self, base: Stored) -> None:
        with self._lock:
            for key in [key for key in self._blocks if key[0] == base.id]:
                del self._blocks[key]

    def _peek(self) -> Iterator[_Block]:
        """Returns the blocks, without counting as a use of them."""
        return (super(LRUCache, self._blocks).__getitem__(key) for key in self._blocks)

    def _request(self, base: Stored, index: int) -> _Block:
        block = self._blocks.get((base.id, index))
        if block is None or (block.data.done() and block.data.exception()):
            offset = index * BLOCK_SIZE
            size = min(BLOCK_SIZE, base.size - offset)
            block = self._blocks[base.id, index] = _Block(size, self._pool.submit(self._download, base, offset, size))
        return block

    def _download(self, base: Stored, offset: int, length: int) -> bytes:
        try:
            return self._container.read(base.id, base.size, offset, length)
        except AlreadyRemoved:
            raise BaseGone(f"object {encode_id(base.id)}, which holds part of this file, has been deleted") from None


class ContentSource:
    """A ContentMap as the client's Source: any number of threads may read it at once."""

    def __init__(self, content: ContentMap, blocks: BaseBlocks, cancelled: threading.Event) -> None:
        self.size = content.size
        self.content = content
        self._blocks = blocks
        self._cancelled = cancelled
        self._remote = {stored: _remote_blocks(content, stored) for stored in content.objects}
        wanted = sum(min(len(indexes) * BLOCK_SIZE, stored.size) for stored, indexes in self._remote.items())
        self._claim = min(wanted, _LARGEST_CLAIM)

    @property
    def is_checked(self) -> bool:
        """Whether damage to any of its local files would be noticed."""
        return all(each.file.checksums is not None for each in self.content.extents if each.file)

    def __enter__(self) -> "ContentSource":
        with cancelled_by(self._cancelled):
            self._blocks.room.take(self._claim)
        return self

    def __exit__(self, *exception: object) -> None:
        self._blocks.room.give(self._claim)
        for stored in self._remote:
            self._blocks.forget(stored)

    def _check_cancelled(self) -> None:
        if self._cancelled.is_set():
            raise Cancelled("stopped on request")

    def pread(self, offset: int, length: int) -> bytes:
        return b"".join(map(self._read, self.content.within(offset, offset + length)))

    def _read(self, extent: Extent) -> bytes:
        self._check_cancelled()
        if extent.file:
            try:
                return read_local(extent)
            except OSError as error:
                if not extent.stored:
                    raise
                if isinstance(error, Damaged):
                    with contextlib.suppress(OSError):
                        os.unlink(extent.file.path)
                        log.warning("Cached data is dropped and fetched again: %s", error)
        if not extent.stored:
            return bytes(extent.end - extent.start)
        return b"".join(self._read_block(extent.stored, index, *extent.source_range) for index in _indexes(extent))

    def _read_block(self, stored: Stored, index: int, start: int, end: int) -> bytes:
        if end > stored.size:
            raise ValueError("a range of the content lies past the end of its stored object")
        self._check_cancelled()
        position = bisect.bisect_right(self._remote[stored], index)
        block = self._blocks.get(stored, index, self._remote[stored][position : position + _BLOCKS_AHEAD])
        return block[max(0, start - index * BLOCK_SIZE) : end - index * BLOCK_SIZE]


def _indexes(extent: Extent) -> range:
    start, end = extent.source_range
    return range(start // BLOCK_SIZE, (end - 1) // BLOCK_SIZE + 1)


def _remote_blocks(content: ContentMap, stored: Stored) -> list[int]:
    """Returns the blocks of an object that have to be downloaded, in ascending order."""
    remote = (each for each in content.extents if each.stored == stored)
    return sorted({n for each in remote if not (each.file and os.path.exists(each.file.path)) for n in _indexes(each)})


def read_local(extent: Extent) -> bytes:
    """Reads an extent from its file, or raises Damaged."""
    assert extent.file
    path, checksums, origin = extent.file
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        raise Damaged.at(path, "is missing") from None
    try:
        start, end = extent.source_range
        return read_checked(descriptor, path, start - origin, end - origin, checksums)
    finally:
        os.close(descriptor)
