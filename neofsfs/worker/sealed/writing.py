"""Makes an upload's payload an age file, such that no key and nonce ever seal two plaintexts.

The key of an ordinary upload is derived from its bytes. A chain that is sent ahead has no such hash yet. Its key is
safe because the mount never changes what it has sent, ends the chain with at most one Put, and closes it at any
restart; and because every byte of it is compared with the checksum that was taken when it was written.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest

from neofsfs.client.base.threads import check_cancelled
from neofsfs.client.errors import Cancelled, Corrupt
from neofsfs.client.model import BytesSource, Source
from neofsfs.client.object.service import read_exactly
from neofsfs.encryption import age
from neofsfs.encryption.age import CHUNK_SIZE
from neofsfs.encryption.payloads import Cipher, chunk_offset, chunks_before
from neofsfs.format.sealing import Sealer
from neofsfs.worker.content import ContentSource

_STEP = 16 * CHUNK_SIZE


class StartOver(Cancelled):
    """The upload cannot go on under its key. The mount abandons it and plans another."""


@dataclass(frozen=True)
class _Sealed:
    """The first `size` bytes of the age file. It holds nothing, so a range is sealed each time that it is read."""

    size: int
    preamble: bytes
    cipher: Cipher
    plain: Source
    checksums: list[int] | None  # of each chunk, as it was hashed for the key

    def pread(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self.size)
        if offset >= end:
            return b""
        first, last = chunks_before(offset), chunks_before(end - 1)
        start = first * CHUNK_SIZE
        plain = read_exactly(self.plain, start, min((last + 1) * CHUNK_SIZE, self.plain.size) - start)
        if self.checksums and list(_checksums(plain)) != self.checksums[first : last + 1]:
            raise Corrupt("its bytes on this machine changed during the upload")
        parts, position = self.cipher.seal(first, plain), chunk_offset(first)
        if not first:
            parts[0], position = self.preamble + parts[0], 0
        if surplus := position + sum(map(len, parts)) - end:
            parts[-1] = parts[-1][:-surplus]
        parts[0] = parts[0][offset - position :]
        return b"".join(parts)


def seal(sealer: Sealer, upload: str, source: Source) -> tuple[bytes, Source]:
    """Returns the secret and the age file of a complete payload."""
    if is_small := source.size <= _STEP:  # it is read and sealed only once
        source = BytesSource(read_exactly(source, 0, source.size))
    digest, checksums = hashlib.sha256(), list[int]()
    for offset in range(0, source.size, _STEP):
        check_cancelled()
        digest.update(data := read_exactly(source, offset, min(_STEP, source.size - offset)))
        checksums += _checksums(data)
    secret, preamble = sealer.file_key(upload, digest.digest())
    sealed = _Sealed(age.sealed_size(source.size), preamble, Cipher(secret, source.size), source, checksums)
    return secret, BytesSource(sealed.pread(0, sealed.size)) if is_small else sealed


def seal_chain(sealer: Sealer, upload: str, source: Source, *, may_grow: bool = False) -> tuple[bytes, Source]:
    """Returns the secret and the age file of a chain. If it `may_grow`, the chunk that is last so far is left out."""
    if not (isinstance(source, ContentSource) and source.is_checked):
        raise StartOver("a file without checksums is not encrypted in parts")
    secret, preamble = sealer.file_key(upload, b"")
    size = chunk_offset(age.chunk_count(source.size) - 1) if may_grow else age.sealed_size(source.size)
    return secret, _Sealed(size if size > len(preamble) else 0, preamble, Cipher(secret, source.size), source, None)


def _checksums(data: bytes) -> Iterator[int]:
    view = memoryview(data)
    return (xxh3_64_intdigest(view[start : start + CHUNK_SIZE]) for start in range(0, len(view), CHUNK_SIZE))
