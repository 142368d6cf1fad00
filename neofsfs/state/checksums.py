"""Checksums of local files, so that what a disk damages is neither served nor uploaded.

A file is checked in blocks, each filled up with zeros, so growing the file changes no checksum.
"""

import errno
import itertools
import os
import struct

from xxhash import xxh3_64_intdigest

from neofsfs.state.ranges import align

BLOCK = 64 << 10
_CHUNK = 4 << 20
_ENTRY = struct.Struct("<QQ")
_OF_ZEROS = xxh3_64_intdigest(bytes(BLOCK))


class Damaged(OSError):
    """A local file does not hold what was written to it."""

    @classmethod
    def at(cls, file: str, problem: str) -> "Damaged":
        return cls(errno.EIO, f"a cache or spool file {problem}", file)


class Checksums(dict[int, int]):
    """By the offset of each block. A block that has none holds zeros."""

    @classmethod
    def unpack(cls, data: bytes) -> "Checksums":
        return cls(_ENTRY.iter_unpack(data[: len(data) - len(data) % _ENTRY.size]))

    def pack(self) -> bytes:
        return b"".join(itertools.starmap(_ENTRY.pack, self.items()))

    def add(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        """Takes whole blocks, of which only the file's last may be short."""
        view = memoryview(data)
        for start in range(0, len(view), BLOCK):
            self[offset + start] = _checksum(view[start : start + BLOCK])

    def add_from(self, descriptor: int, start: int, end: int) -> None:
        """Takes the blocks that a range touches, as the file holds them now."""
        first, last = align(start, end, BLOCK, end + BLOCK)
        for offset in range(first, last, _CHUNK):
            self.add(offset, os.pread(descriptor, min(_CHUNK, last - offset), offset))


def read_checked(descriptor: int, file: str, start: int, end: int, checksums: Checksums | None) -> bytes:
    """Reads a range, or raises Damaged. Without checksums, only its length is checked."""
    first, last = (start, end) if checksums is None else align(start, end, BLOCK, end + BLOCK)
    data = os.pread(descriptor, last - first, first)
    if len(data) < end - first:
        raise Damaged.at(file, "is cut short")
    if checksums is not None:
        view = memoryview(data)
        for offset in range(0, len(data), BLOCK):
            if _checksum(view[offset : offset + BLOCK]) != checksums.get(first + offset, _OF_ZEROS):
                raise Damaged.at(file, f"is damaged in the {BLOCK >> 10} KiB from byte {first + offset}")
    return data[start - first : end - first]


def _checksum(block: memoryview) -> int:
    return xxh3_64_intdigest(block if len(block) == BLOCK else bytes(block).ljust(BLOCK, b"\0"))
