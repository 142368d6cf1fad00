"""Where each byte of some content lies. Reads, uploads and `export` all work from these maps, which do no I/O."""

import bisect
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from neofsfs.state.checksums import Checksums
from neofsfs.state.ranges import Range


class LocalFile(NamedTuple):
    path: str
    checksums: Checksums | None = None
    start: int = 0  # for a cached part of an object, where in the object it begins


class Stored(NamedTuple):
    """An object to read from."""

    id: bytes
    size: int
    foreign: bool = False
    strict: bool = True  # otherwise unchecked bytes will do, where checking would mean fetching a large piece
    is_manifest: bool = False  # it stands for the content that it describes, and `size` is that content's
    head: bytes | None = None  # the last entry of its log that counts


class Extent(NamedTuple):
    """The range from `start` to `end` of the content, found at `offset` of a spool file or a stored object.

    With both, the file is a cached copy of the object, and may fail. With neither, the bytes are zeros.
    """

    start: int
    end: int
    offset: int = 0
    file: LocalFile | None = None
    stored: Stored | None = None

    @property
    def source_range(self) -> tuple[int, int]:
        return self.offset, self.offset + self.end - self.start

    def cut(self, start: int, end: int) -> "Extent":
        start, end = max(start, self.start), min(end, self.end)
        return Extent(start, end, self.offset + start - self.start, self.file, self.stored)

    def moved(self, distance: int) -> "Extent":
        return self._replace(start=self.start + distance, end=self.end + distance)


class ContentMap(NamedTuple):
    size: int
    extents: list[Extent]  # ascending and disjoint; what lies between them is zeros

    @classmethod
    def of(cls, stored: Stored) -> "ContentMap":
        return cls(stored.size, [Extent(0, stored.size, stored=stored)])

    @property
    def objects(self) -> set[Stored]:
        """The stored objects that it needs."""
        return {extent.stored for extent in self.extents if extent.stored}

    def within(self, start: int, end: int) -> Iterator[Extent]:
        """Yields the extents that make up a range, zeros included, as far as the content goes."""
        end = min(end, self.size)
        for index in range(bisect.bisect_right(self.extents, start, key=lambda each: each.end), len(self.extents)):
            extent = self.extents[index].cut(start, end)
            if extent.start >= end:
                break
            if start < extent.start:
                yield Extent(start, extent.start)
            yield extent
            start = extent.end
        if start < end:
            yield Extent(start, end)

    def data(self, start: int, end: int) -> Iterator[Extent]:
        """Yields the extents of a range without the zeros."""
        return (extent for extent in self.within(start, end) if extent.file or extent.stored)

    def gather(self, ranges: Iterable[Range]) -> "ContentMap":
        """Returns a map of these ranges, laid end to end."""
        extents, size = [], 0
        for start, end in ranges:
            extents += [extent.moved(size - start) for extent in self.data(start, end)]
            size += end - start
        return ContentMap(size, extents)

    def scatter(self, ranges: Iterable[Range]) -> Iterator[Extent]:
        """Undoes `gather`: yields this content's extents at the places of the ranges, as far as it goes."""
        offset = 0
        for start, end in ranges:
            yield from (extent.moved(start - offset) for extent in self.data(offset, offset + end - start))
            offset += end - start

    def overlaid(self, upper: Iterable[Extent], size: int) -> "ContentMap":
        """Returns a map of that size in which other extents cover these."""
        extents = list(self.extents)
        for extent in upper:
            first = bisect.bisect_right(extents, extent.start, key=lambda each: each.end)
            last = bisect.bisect_left(extents, extent.end, key=lambda each: each.start)
            covered = extents[first:last]
            before = [each.cut(0, extent.start) for each in covered[:1] if each.start < extent.start]
            after = [each.cut(extent.end, each.end) for each in covered[-1:] if each.end > extent.end]
            extents[first:last] = [*before, extent, *after]
        return ContentMap(size, extents)

    def with_copies(self, stored: Stored, copies: Iterable[tuple[LocalFile, int]]) -> "ContentMap":
        """Returns a map that prefers these cached parts of an object. Each comes with where in the object it ends."""
        cached, reached = ContentMap(stored.size, []), 0
        for file, end in sorted(copies, key=lambda copy: copy[0].start):
            if end > reached:
                cached.extents.append(Extent(max(file.start, reached), end, file=file))
                reached = end
        extents = []
        for extent in self.extents:
            if extent.stored != stored:
                extents.append(extent)
                continue
            shift = extent.start - extent.offset
            if extent.end - shift > stored.size:
                raise ValueError("a range of the content lies past the end of its stored object")
            for part in cached.within(*extent.source_range):
                extents.append(Extent(part.start + shift, part.end + shift, part.start, part.file, stored))
        return ContentMap(self.size, extents)
