"""Block hashes, which let a range of a payload be verified although NeoFS hashes only the whole.

The attribute is `n:` and the Base64 of the first 16 bytes of the SHA-256 of each block of 2^n bytes.
`n` is the smallest value from 17 that gives at most 64 blocks. A payload of one block has no attribute.
"""

import base64
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

from neofsfs.client.errors import Corrupt

ATTRIBUTE = "Posix-Blocks"

_MIN_BLOCK = 1 << 17
_MAX_BLOCKS = 64
_DIGEST_SIZE = 16


def block_size(payload_size: int) -> int | None:
    """Returns the block size for a payload, or None if it is too small to carry block hashes."""
    if payload_size <= _MIN_BLOCK:
        return None
    return max(_MIN_BLOCK, 1 << ((payload_size - 1) // _MAX_BLOCKS).bit_length())


def digests_of(data: bytes | bytearray | memoryview, size: int) -> bytes:
    """Hashes consecutive blocks of `size` bytes. Returns the digests joined."""
    view = memoryview(data)
    return b"".join(hashlib.sha256(view[at : at + size]).digest()[:_DIGEST_SIZE] for at in range(0, len(view), size))


class BlockHasher:
    """Computes the block hashes of a payload that is fed in order, in chunks of any size."""

    def __init__(self, payload_size: int) -> None:
        self._payload_size = payload_size
        self._block_size = block_size(payload_size)
        self._position = 0
        self._block = hashlib.sha256()
        self._digests = b""

    def update(self, data: bytes | bytearray | memoryview) -> None:
        if self._block_size is None:
            return
        rest = memoryview(data)
        while rest:
            piece = rest[: self._block_size - self._position % self._block_size]
            rest = rest[len(piece) :]
            self._block.update(piece)
            self._position += len(piece)
            if self._position % self._block_size == 0 or self._position == self._payload_size:
                self._digests += self._block.digest()[:_DIGEST_SIZE]
                self._block = hashlib.sha256()

    def attribute(self) -> str | None:
        if self._block_size is None:
            return None
        if self._position != self._payload_size:
            raise ValueError(f"hashed {self._position} bytes of a payload of {self._payload_size}")
        return _prefix(self._block_size) + base64.b64encode(self._digests).decode()


@dataclass(frozen=True)
class BlockHashes:
    block_size: int
    payload_size: int
    digests: bytes

    @classmethod
    def parse(cls, value: str | None, payload_size: int) -> "BlockHashes | None":
        """Parses the attribute. Returns None unless it is well formed for a payload of this size."""
        size = block_size(payload_size)
        if value is None or size is None or not value.startswith(_prefix(size)):
            return None
        try:
            digests = base64.b64decode(value.removeprefix(_prefix(size)), validate=True)
        except ValueError:
            return None
        if len(digests) != -(-payload_size // size) * _DIGEST_SIZE:
            return None
        return cls(size, payload_size, digests)

    @classmethod
    def of(cls, payload: bytes | bytearray) -> "BlockHashes | None":
        size = block_size(len(payload))
        return cls(size, len(payload), digests_of(payload, size)) if size else None

    def matches(self, offset: int, data: bytes | bytearray | memoryview) -> bool:
        """Tells whether `data` matches its hashes. It must be whole blocks; only the payload's last may be short."""
        end = offset + len(data)
        if not 0 <= offset < end <= self.payload_size or offset % self.block_size:
            return False
        return self.digests.startswith(digests_of(data, self.block_size), offset // self.block_size * _DIGEST_SIZE)


class BlockChecker:
    """Verifies a payload block by block, as it arrives in chunks of any size from the start of a block on."""

    def __init__(self, hashes: BlockHashes, offset: int) -> None:
        self._hashes = hashes
        self._offset = offset
        self._held = bytearray()

    def feed(self, data: bytes | memoryview) -> Iterator[tuple[int, bytearray | memoryview]]:
        """Takes a chunk, and yields the (offset, block) pairs that it completes. Raises Corrupt at a wrong block."""
        rest = memoryview(data)
        while rest:
            size = min(self._hashes.block_size, self._hashes.payload_size - self._offset)
            block: bytearray | memoryview = rest[: size - len(self._held)]
            rest = rest[len(block) :]
            if self._held or len(block) < size:
                self._held += block
                if len(self._held) < size:
                    return
                block, self._held = self._held, bytearray()
            if not self._hashes.matches(self._offset, block):
                raise Corrupt(f"bytes {self._offset} to {self._offset + size} do not match their block hash")
            yield self._offset, block
            self._offset += size


def _prefix(size: int) -> str:
    return f"{size.bit_length() - 1}:"
