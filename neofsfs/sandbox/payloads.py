"""Payloads on their way in and out. Only a small one is ever whole in memory."""

import hashlib
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from neofsfs.sandbox import status

INLINE_LIMIT = 32 << 10  # up to here a database row is cheaper than a file
CHUNK_SIZE = 256 << 10  # what a real node sends in one message


class IncomingPayload(AbstractContextManager["IncomingPayload"]):
    """A payload being received. Its file is removed on exit, unless the store has taken it."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._hash = hashlib.sha256()
        self.size = 0
        self.content: bytes | Path = b""

    def __exit__(self, *_: object) -> None:
        self.discard()

    def discard(self) -> None:
        if isinstance(self.content, Path):
            self.content.unlink(missing_ok=True)

    @property
    def digest(self) -> bytes:
        return self._hash.digest()

    def write(self, data: bytes) -> None:
        self._hash.update(data)
        self.size += len(data)
        if isinstance(self.content, bytes):
            data = self.content + data
            if self.size <= INLINE_LIMIT:
                self.content = data
                return
            self.content = self._directory / uuid.uuid4().hex
        with self.content.open("ab") as file:
            file.write(data)

    def read(self, offset: int, length: int) -> bytes:
        return b"".join(chunks_of(self.content, offset, length))


def chunks_of(content: bytes | Path, offset: int, length: int) -> Iterator[bytes]:
    """Yields a range in chunks, cut short at the payload's end."""
    if isinstance(content, bytes):
        if chunk := content[offset : offset + length]:
            yield chunk
        return
    try:
        file = content.open("rb", buffering=0)
    except FileNotFoundError:
        raise status.not_found() from None
    with file:
        file.seek(offset)
        while length > 0 and (chunk := file.read(min(length, CHUNK_SIZE))):
            length -= len(chunk)
            yield chunk
