"""Views of an upload's source, and everything that is computed from its bytes: hashes and EC parts."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from neofsfs.client.base.threads import check_cancelled
from neofsfs.client.model import Source
from neofsfs.client.object import blocks
from neofsfs.client.object.service import CHUNK_SIZE, chunks, read_exactly
from neofsfs.client.placement.topology import Rule
from neofsfs.client.read.reassembly import part_size


@dataclass(frozen=True)
class Window:
    """`size` bytes of a source from `offset` on. Past the source's end they are zeros, as EC pads."""

    source: Source
    offset: int
    size: int

    def pread(self, offset: int, length: int) -> bytes:
        present = max(0, min(length, self.source.size - self.offset - offset))
        return (read_exactly(self.source, self.offset + offset, present) if present else b"").ljust(length, b"\0")


@dataclass(frozen=True)
class _Chunks:
    """Bytes kept in the chunks that they will be sent in."""

    chunks: list[bytes]
    size: int

    def pread(self, offset: int, length: int) -> bytes:
        index, start = divmod(offset, CHUNK_SIZE)
        return self.chunks[index][start : start + length]


class Digests(NamedTuple):
    payload: bytes
    attributes: list[tuple[str, str]]  # the block hashes, if the payload is large enough for any


class EncodedPart(NamedTuple):
    payload: Source
    digest: bytes


def digest(source: Source, enclosing: "hashlib._Hash | None" = None) -> Digests:
    """Hashes a source and its blocks, and returns the digests. It also feeds `enclosing`, the root's running hash."""
    whole, by_block = hashlib.sha256(), blocks.BlockHasher(source.size)
    for chunk in chunks(source):
        check_cancelled()
        whole.update(chunk)
        by_block.update(chunk)
        if enclosing is not None:
            enclosing.update(chunk)
    value = by_block.attribute()
    return Digests(whole.digest(), [(blocks.ATTRIBUTE, value)] if value else [])


def encode(source: Source, rule: Rule) -> list[EncodedPart]:
    """Erasure-codes a source, and returns its parts. Only parity is held in memory; data parts are read again."""
    from neofsfs.client.object.erasure import Codec  # loads numpy, which REP containers can do without

    size = part_size(source.size, rule)
    data = [Window(source, number * size, size) for number in range(rule.data)]
    parity = [_Chunks([], size) for _ in range(rule.redundancy)]
    hashes = [hashlib.sha256() for _ in range(rule.total)]
    for stripe in zip(*map(chunks, data), strict=True):
        check_cancelled()
        for number, part in enumerate(parity, rule.data):
            part.chunks.append(Codec(rule.data, rule.redundancy).rebuild(dict(enumerate(stripe)), number))
        for running, chunk in zip(hashes, [*stripe, *(part.chunks[-1] for part in parity)], strict=True):
            running.update(chunk)
    parts: list[Source] = [*data, *parity]
    return [EncodedPart(part, running.digest()) for part, running in zip(parts, hashes, strict=True)]


def memory_needed(size: int, ec_rules: Sequence[Rule]) -> int:
    """Returns the bytes needed to hash, encode and send one piece. A chunk is held as read, framed and queued."""
    if not ec_rules:
        return 5 * min(size, CHUNK_SIZE)
    sizes = [(rule, part_size(size, rule)) for rule in ec_rules]
    return sum(rule.redundancy * part + rule.total * 4 * min(part, CHUNK_SIZE) for rule, part in sizes)
