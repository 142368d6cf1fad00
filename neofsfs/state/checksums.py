"""Checksums of local files, so that what a disk damages is neither served nor uploaded.

A file is checked in blocks. A short one's checksum leaves out trailing zeros, so growing the file changes no checksum.
"""

import errno
import os
import struct

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from neofsfs.state.ranges import align

BLOCK = 64 << 10
_CHUNK = 4 << 20
_ENTRY = struct.Struct("<qQ")
_DIGEST_SIZE = 8
_OF_ZEROS = xxh3_64_intdigest(b"")


class Damaged(OSError):
    """A local file does not hold what was written to it."""

    @classmethod
    def at(cls, file: str, problem: str) -> "Damaged":
        return cls(errno.EIO, f"a cache or spool file {problem}", file)


class Checksums(dict[int, int]):
    """By the offset of each block."""

    of_others = _OF_ZEROS  # a block that has no entry was never written

    @classmethod
    def lost(cls) -> "Checksums":
        """Returns checksums that no block matches, not even one that the disk turned into zeros."""
        checksums = cls()
        checksums.of_others = 0
        return checksums

    @property
    def are_lost(self) -> bool:
        return self.of_others != _OF_ZEROS

    @classmethod
    def unpack(cls, data: bytes) -> "Checksums":
        digest, entries = data[:_DIGEST_SIZE], data[_DIGEST_SIZE:]
        if digest != xxh3_64_digest(entries):
            return cls.lost()
        checksums = cls(_ENTRY.iter_unpack(entries))
        checksums.of_others = checksums.pop(-1)
        return checksums

    def pack(self) -> bytes:
        entries = _ENTRY.pack(-1, self.of_others) + b"".join(map(_ENTRY.pack, self.keys(), self.values()))
        return xxh3_64_digest(entries) + entries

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
            block, expected = view[offset : offset + BLOCK], checksums.get(first + offset, checksums.of_others)
            if _checksum(block) != expected and _checksum(memoryview(bytes(block).rstrip(b"\0"))) != expected:
                raise Damaged.at(file, f"is damaged in the {BLOCK >> 10} KiB from byte {first + offset}")
    return data[start - first : end - first]


def _checksum(block: memoryview) -> int:
    return xxh3_64_intdigest(block if len(block) == BLOCK else bytes(block).rstrip(b"\0"))
