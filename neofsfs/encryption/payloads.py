"""Ranges of one stored age file: where they lie, and sealing and opening them."""

from neofsfs.encryption import age
from neofsfs.encryption.age import CHUNK_SIZE, PREAMBLE_SIZE, SEALED_CHUNK_SIZE, Buffer

SECRET_SIZE = age.FILE_KEY_SIZE + age.NONCE_SIZE


def chunks_of(plain: range) -> range:
    """Returns the indexes of the chunks that hold a range of the plaintext. An empty file still has one."""
    return range(plain.start // CHUNK_SIZE, age.chunk_count(plain.stop))


def chunks_before(offset: int) -> int:
    """Returns how many full chunks end at or before an offset of the age file."""
    return max(0, offset - PREAMBLE_SIZE) // SEALED_CHUNK_SIZE


def chunk_offset(index: int) -> int:
    return PREAMBLE_SIZE + index * SEALED_CHUNK_SIZE


class Cipher:
    """Seals and opens the chunks of a plaintext of `size` bytes. `secret` is the file key and the payload's nonce."""

    def __init__(self, secret: bytes, size: int) -> None:
        self.size = size
        self._payload = age.Payload(secret[: age.FILE_KEY_SIZE], secret[age.FILE_KEY_SIZE :])
        self._last = age.chunk_count(size) - 1

    def span(self, chunks: range) -> range:
        """Returns where these chunks lie in the age file."""
        return range(chunk_offset(chunks.start), min(chunk_offset(chunks.stop), age.sealed_size(self.size)))

    def seal(self, first: int, plain: Buffer) -> list[bytes]:
        view = memoryview(plain)
        starts = enumerate(range(0, len(view) or 1, CHUNK_SIZE), first)
        return [self._payload.seal(n, view[start : start + CHUNK_SIZE], n == self._last) for n, start in starts]

    def open(self, first: int, sealed: Buffer) -> list[bytes]:
        """Opens whole chunks. Raises age.Damaged."""
        view = memoryview(sealed)
        starts = enumerate(range(0, len(view) or 1, SEALED_CHUNK_SIZE), first)
        return [self._payload.open(n, view[start : start + SEALED_CHUNK_SIZE], n == self._last) for n, start in starts]
