"""Reads a file's content from where it lies: spool files, cached parts of its base, and the network.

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
from neofsfs.state.checksums import Checksums, Damaged, read_checked
from neofsfs.worker.jobs import Base, BaseGone, Content, Piece

log = logging.getLogger(__name__)

BLOCK_SIZE = 4 << 20
_BLOCKS_AHEAD = 3
_BLOCKS_KEPT = 16
_DOWNLOADS = 8
_LARGEST_CLAIM = 6 * BLOCK_SIZE  # two large files at once, and room beside them for small ones


class Segment(NamedTuple):
    """A run of content with one origin. Without a file, or if a cached one fails, the origin is the network."""

    start: int
    end: int
    file: str | None
    file_offset: int
    of_base: bool
    checksums: Checksums | None = None

    def cut(self, start: int, end: int) -> "Segment":
        start, end = max(start, self.start), min(end, self.end)
        return self._replace(start=start, end=end, file_offset=self.file_offset + start - self.start)


def segments_of(content: Content) -> list[Segment]:
    """Ascending and disjoint. Pieces lie over cached parts, and those over the network."""
    segments = [_segment(piece, of_base=False) for piece in content.pieces]
    if content.base:
        cached = _disjoint([_segment(piece, of_base=True) for piece in content.base.cached if _is_whole(piece)])
        base = []
        for start, end in content.base.ranges:
            base += _overlay(list(overlapping(cached, start, end)), [Segment(start, end, None, 0, True)])
        segments = _overlay(segments, base)
    return list(overlapping(segments, 0, content.size))


def overlapping(segments: Sequence[Segment], start: int, end: int) -> Iterator[Segment]:
    """The parts of ascending, disjoint segments that lie in a range."""
    for index in range(bisect.bisect_right(segments, start, key=lambda segment: segment.end), len(segments)):
        segment = segments[index].cut(start, end)
        if segments[index].start >= end:
            return
        if segment.start < segment.end:
            yield segment


def _segment(piece: Piece, *, of_base: bool) -> Segment:
    return Segment(piece.offset, piece.offset + piece.length, piece.file, piece.file_offset, of_base, piece.checksums)


def _is_whole(piece: Piece) -> bool:
    try:
        return os.stat(piece.file).st_size >= piece.file_offset + piece.length
    except OSError:
        return False


def _disjoint(segments: list[Segment]) -> list[Segment]:
    kept = []
    reached = 0
    for segment in sorted(segments, key=lambda segment: segment.start):
        if segment.end > reached:
            kept.append(segment.cut(reached, segment.end))
            reached = segment.end
    return kept


def _overlay(upper: list[Segment], lower: list[Segment]) -> list[Segment]:
    showing = []
    for segment in lower:
        reached = segment.start
        for cover in overlapping(upper, segment.start, segment.end):
            showing.append(segment.cut(reached, cover.start))
            reached = cover.end
        showing.append(segment.cut(reached, segment.end))
    return sorted((segment for segment in upper + showing if segment.start < segment.end), key=lambda s: s.start)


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

    def get(self, base: Base, index: int, upcoming: Sequence[int]) -> bytes:
        with self._lock:
            block = self._request(base, index)
            # With many readers at once, reading ahead would only push out blocks that are yet to be used.
            if sum(not other.data.done() for other in self._peek()) <= _DOWNLOADS - len(upcoming):
                for later in upcoming:
                    self._request(base, later)
        return block.data.result()

    def forget(self, base: Base) -> None:
        with self._lock:
            for key in [key for key in self._blocks if key[0] == base.id]:
                del self._blocks[key]

    def _peek(self) -> Iterator[_Block]:
        """The blocks, without counting as a use of them."""
        return (super(LRUCache, self._blocks).__getitem__(key) for key in self._blocks)

    def _request(self, base: Base, index: int) -> _Block:
        block = self._blocks.get((base.id, index))
        if block is None or (block.data.done() and block.data.exception()):
            offset = index * BLOCK_SIZE
            size = min(BLOCK_SIZE, base.size - offset)
            block = self._blocks[base.id, index] = _Block(size, self._pool.submit(self._download, base, offset, size))
        return block

    def _download(self, base: Base, offset: int, length: int) -> bytes:
        try:
            return self._container.read(base.id, base.size, offset, length)
        except AlreadyRemoved:
            raise BaseGone(f"object {encode_id(base.id)}, which holds part of this file, has been deleted") from None


class ContentSource:
    """Content as the client's Source: any number of threads may read it at once."""

    def __init__(self, content: Content, blocks: BaseBlocks, cancelled: threading.Event) -> None:
        self.size = content.size
        self.segments = segments_of(content)
        self._base = content.base
        self._blocks = blocks
        self._cancelled = cancelled
        self._remote_blocks = sorted(
            {index for segment in self.segments if segment.file is None for index in _block_indexes(segment)}
        )
        self._claim = min(len(self._remote_blocks) * BLOCK_SIZE, self._base.size, _LARGEST_CLAIM) if self._base else 0

    def __enter__(self) -> "ContentSource":
        with cancelled_by(self._cancelled):
            self._blocks.room.take(self._claim)
        return self

    def __exit__(self, *exception: object) -> None:
        self._blocks.room.give(self._claim)
        if self._base:
            self._blocks.forget(self._base)

    def check_cancelled(self) -> None:
        if self._cancelled.is_set():
            raise Cancelled("stopped on request")

    def pread(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self.size)
        parts = []
        for segment in overlapping(self.segments, offset, end):
            if segment.start > offset:
                parts.append(bytes(segment.start - offset))
            parts.append(self._read(segment))
            offset = segment.end
        if end > offset:
            parts.append(bytes(end - offset))
        return b"".join(parts)

    def _read(self, segment: Segment) -> bytes:
        self.check_cancelled()
        if segment.file is not None:
            try:
                return read_local(segment)
            except OSError as error:
                if not segment.of_base:
                    raise
                if isinstance(error, Damaged):
                    with contextlib.suppress(OSError):
                        os.unlink(segment.file)
                        log.warning("Cached data is dropped and fetched again: %s", error)
        return b"".join(self._read_block(segment, index) for index in _block_indexes(segment))

    def _read_block(self, segment: Segment, index: int) -> bytes:
        assert self._base is not None
        if segment.end > self._base.size:
            raise ValueError("a range of the content lies past the end of its base")
        self.check_cancelled()
        position = bisect.bisect_right(self._remote_blocks, index)
        block = self._blocks.get(self._base, index, self._remote_blocks[position : position + _BLOCKS_AHEAD])
        offset = index * BLOCK_SIZE
        return block[max(0, segment.start - offset) : segment.end - offset]


def _block_indexes(segment: Segment) -> range:
    return range(segment.start // BLOCK_SIZE, (segment.end - 1) // BLOCK_SIZE + 1)


def read_local(segment: Segment) -> bytes:
    """Reads a segment from its file, or raises Damaged."""
    assert segment.file
    try:
        descriptor = os.open(segment.file, os.O_RDONLY)
    except FileNotFoundError:
        raise Damaged.at(segment.file, "is missing") from None
    try:
        start = segment.file_offset
        return read_checked(descriptor, segment.file, start, start + segment.end - segment.start, segment.checksums)
    finally:
        os.close(descriptor)
