"""Widens a range of one piece (an unsplit object or a child) until a hash covers it, and verifies it. No I/O."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from neofsfs.client.errors import Corrupt
from neofsfs.client.ids import encode_id
from neofsfs.client.object import blocks
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.service import refusing_split

# A read is widened by at most this much to reach a hash, unless verification is strict.
WIDEST_CHECK = 4 << 20
# Below this, a second request in case there are no block hashes would cost more than the bytes do.
_WHOLE_WHEN_UNKNOWN = 1 << 20


class WrongSize(Exception):
    """The verified header has another size than the caller gave, so no other copy can help."""

    def __init__(self, signed: Signed, believed: int) -> None:
        super().__init__(
            f"object {encode_id(signed.id)} has {signed.size} bytes, not the {believed} it was listed with"
        )


class ByteRun(NamedTuple):
    offset: int  # in the object
    data: memoryview
    checked: bool = True

    def cut(self, span: range) -> "ByteRun":
        inside = overlap(span, self.offset, len(self.data))
        return ByteRun(self.offset + inside.start, self.data[inside.start : inside.stop], self.checked)


class PieceRead:
    """Plans and verifies one read of a piece. Its header may be unknown at first, and arrive with the payload."""

    def __init__(self, object_id: bytes, size: int, signed: Signed | None, accept: Callable[[Signed], Signed]) -> None:
        self.id = object_id
        self.size = size
        self.whole = range(size)
        self.signed: Signed | None = None
        self.unsplit = False  # other nodes have contradicted one that called it split
        self.learned: blocks.BlockHashes | None = None  # computed from the verified payload in an earlier read
        self._accept = accept
        if signed is not None:
            self.adopt(signed)

    def adopt(self, verified: Signed) -> None:
        if verified.size != self.size:
            raise WrongSize(verified, self.size)
        self.signed = verified

    def take_header(self, received: Signed) -> None:
        if self.signed is None:
            self.adopt(self._accept(received._replace(id=self.id)))

    def judging_split(self) -> AbstractContextManager[None]:
        return refusing_split() if self.unsplit else nullcontext()

    def plan(self, wanted: range, strict: bool) -> range:
        """Returns the span to fetch for `wanted`. While the header is unknown, it assumes block hashes."""
        if self.signed is None:
            block = blocks.block_size(self.size)
            return widen(wanted, block, self.size) if block and self.size > _WHOLE_WHEN_UNKNOWN else self.whole
        if hashes := self._hashes():
            return widen(wanted, hashes.block_size, self.size)
        return self.whole if strict or self.size <= WIDEST_CHECK else wanted

    def can_check(self, span: range) -> bool:
        if self.signed is None:
            return False
        return (span == self.whole and self.signed.sha256 is not None) or self._hashes() is not None

    def check(self, span: range, data: bytes | bytearray) -> None:
        """Raises Corrupt unless the bytes match every hash that covers them."""
        assert self.signed is not None
        if span == self.whole and self.signed.sha256 is not None:
            if hashlib.sha256(data).digest() != self.signed.sha256:
                raise Corrupt("the payload does not match its hash")
        elif (hashes := self._hashes()) and not hashes.matches(span.start, data):
            raise Corrupt(f"bytes {span.start} to {span.stop} do not match their block hashes")

    def _hashes(self) -> blocks.BlockHashes | None:
        assert self.signed is not None
        return self.learned or block_hashes(self.signed)


def block_hashes(signed: Signed) -> blocks.BlockHashes | None:
    return blocks.BlockHashes.parse(signed.attribute(blocks.ATTRIBUTE), signed.size)


def widen(span: range, block: int, size: int) -> range:
    return range(span.start // block * block, min(size, -(-span.stop // block) * block))


def overlap(span: range, offset: int, size: int) -> range:
    """Returns the part of `span` that falls in `size` bytes at `offset`, relative to `offset`."""
    return range(max(span.start - offset, 0), min(span.stop - offset, size))
