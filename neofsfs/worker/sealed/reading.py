"""Reads the plaintext of sealed objects. The key comes from the sealed header, which the object's ID vouches for."""

import contextlib
import threading
from collections.abc import Mapping
from typing import NamedTuple

from cachetools import LRUCache

from neofsfs.client.base.threads import SharedCache, check_cancelled
from neofsfs.client.container import Container
from neofsfs.client.errors import Corrupt, NeoFSError, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.client.model import Child, ObjectHeader
from neofsfs.client.read.ranges import ByteRun, overlap
from neofsfs.client.read.reading import Write
from neofsfs.encryption import age
from neofsfs.encryption.age import CHUNK_SIZE, Buffer
from neofsfs.encryption.payloads import Cipher, chunks_before, chunks_of
from neofsfs.format.attributes import NONCE
from neofsfs.format.sealing import PUBLIC, Opened, Sealer
from neofsfs.state.ranges import Ranges

_OBJECTS_KEPT = 4096
_SMALL = 512 << 10  # such a payload comes with its header, which saves a request
_STEP = 64 * CHUNK_SIZE


class Unauthentic(NotFound):
    """The object was not sealed with the container's key, so to the mount there is no such object."""

    def __str__(self) -> str:
        return f"object {encode_id(self.args[0])} was not written with the container's key"


class Forged(Corrupt):
    """The payload is what its writer signed, but not what its header was sealed for."""

    def __init__(self, object_id: bytes, cause: object) -> None:
        super().__init__(object_id, str(cause))

    def __str__(self) -> str:
        return f"object {encode_id(self.args[0])} was not written with the container's key: {self.args[1]}"


def plain_child(child: Child) -> Child:
    """Returns the plaintext that a child of an unfinished chain stands for: the chunks that end in it."""
    start, end = (chunks_before(offset) * CHUNK_SIZE for offset in (child.offset, child.offset + child.size))
    return Child(child.id, start, end - start)


class _Payload(NamedTuple):
    upload: str  # empty for a child, which no row may stand for: its plaintext begins further on
    cipher: Cipher
    pieces: list[Child]  # what holds the age file: the object itself, or its chain up to it
    plain: Child  # the part of the plaintext that the ID stands for


class Reader:
    def __init__(self, stored: Container, sealer: Sealer) -> None:
        self._stored = stored
        self._sealer = sealer
        self._payloads = SharedCache[bytes, _Payload](LRUCache(_OBJECTS_KEPT))
        self._listed = SharedCache[bytes, str](LRUCache(_OBJECTS_KEPT))

    def expect(self, uploads: Mapping[bytes, bytes]) -> None:
        """Notes the upload that each object was listed as. A node can pair a real row with another object's ID."""
        for object_id, upload in uploads.items():
            self._listed.put(object_id, upload.hex())

    def open_header(self, header: ObjectHeader) -> Opened:
        if opened := self._sealer.open(dict.fromkeys(PUBLIC, "") | header.attributes, header.size):
            return opened
        raise Unauthentic(header.id)

    def read(self, object_id: bytes, size: int, wanted: range) -> ByteRun:
        """Reads a range that is not empty. Returns its whole chunks."""
        if size <= _SMALL and (found := self.try_many({object_id: size})):
            return ByteRun(0, memoryview(found[object_id]))
        payload = self._payload(object_id, size)
        start = payload.plain.offset
        chunks = chunks_of(range(start + wanted.start, start + wanted.stop))
        return ByteRun(chunks.start * CHUNK_SIZE - start, memoryview(b"".join(self._open(payload, chunks))))

    def try_many(self, sizes: Mapping[bytes, int]) -> dict[bytes, bytearray]:
        found = {}
        for key, sealed in self._stored.try_reading({key: age.sealed_size(sizes[key]) for key in sizes}).items():
            with contextlib.suppress(NeoFSError, age.Damaged):
                cipher = self._payload(key, sizes[key]).cipher
                found[key] = bytearray().join(cipher.open(0, memoryview(sealed)[age.PREAMBLE_SIZE :]))
        return found

    def try_streaming(self, object_id: bytes, size: int, wanted: range, write: Write) -> bool:
        """Asks for just the range's chunks, since their tags check them. After a bad one, `read` finds a copy."""
        payload = self._payload(object_id, size)
        if payload.cipher.size != size:
            return False
        stream = _Stream(payload.cipher, wanted, write)
        with contextlib.suppress(age.Damaged):
            is_sent = self._stored.try_streaming_unchecked(object_id, stream.span, stream.take)
            return is_sent and stream.is_complete
        return False

    def authenticate(self, object_id: bytes) -> None:
        """Reads a whole payload. Raises Forged unless it belongs to the object's header."""
        header = self._stored.head(object_id)
        if not self._sealer.is_preamble(
            self._stored.read(object_id, header.size, 0, age.PREAMBLE_SIZE), self.open_header(header).secret
        ):
            raise Forged(object_id, "its age header has another key")
        payload = self._locate(object_id)
        for start in range(0, payload.cipher.size or 1, _STEP):
            check_cancelled()
            self._open(payload, chunks_of(range(start, min(start + _STEP, payload.cipher.size))))

    def _open(self, payload: _Payload, chunks: range) -> list[bytes]:
        span = payload.cipher.span(chunks)
        parts = [(piece, overlap(span, piece.offset, piece.size)) for piece in payload.pieces]
        sealed = b"".join(self._stored.read(each.id, each.size, part.start, len(part)) for each, part in parts if part)
        try:
            return payload.cipher.open(chunks.start, sealed)
        except age.Damaged as error:
            raise Forged(payload.plain.id, error) from None

    def _payload(self, object_id: bytes, size: int) -> _Payload:
        payload = self._payloads.get(object_id) or self._payloads.put(object_id, self._locate(object_id))
        if payload.plain.size != size or self._listed.get(object_id) not in (None, payload.upload):
            raise Corrupt(f"object {encode_id(object_id)} is not the one that it was listed as")
        return payload

    def _locate(self, object_id: bytes) -> _Payload:
        header = self._stored.head(object_id)
        try:
            opened, secret, size = self.open_header(header)
        except Unauthentic:
            upload, children = self._stored.chain_to(object_id)
            if upload is None:
                raise
            # The spool has given these bytes up. More follows them, so no chunk is the last.
            plain = plain_child(children[-1])
            cipher = Cipher(self._sealer.file_key(upload, b"")[0], plain.offset + plain.size + 1)
            return _Payload("", cipher, children, plain)
        whole = Child(object_id, 0, header.size)
        return _Payload(opened.get(NONCE, ""), Cipher(secret, size), [whole], whole._replace(size=size))


class _Stream:
    """Opens chunks as their bytes arrive. Two holders may race, so bytes can come twice and from several threads."""

    def __init__(self, cipher: Cipher, wanted: range, write: Write) -> None:
        self.span = cipher.span(chunks_of(wanted))
        self._cipher = cipher
        self._wanted = wanted
        self._write = write
        self._missing = set(chunks_of(wanted))
        self._partial: dict[int, tuple[bytearray, Ranges]] = {}
        self._lock = threading.Lock()

    @property
    def is_complete(self) -> bool:
        return not self._missing

    def take(self, offset: int, data: Buffer) -> None:
        view = memoryview(data)
        with self._lock:
            for index in sorted(self._missing.intersection(_touched(offset, len(view)))):
                span = self._cipher.span(range(index, index + 1))
                part = overlap(span, offset, len(view))
                if sealed := self._assemble(index, span, offset + part.start, view[part.start : part.stop]):
                    (plain,) = self._cipher.open(index, sealed)
                    run = ByteRun(index * CHUNK_SIZE, memoryview(plain)).cut(self._wanted)
                    self._write(run.offset - self._wanted.start, run.data)
                    self._missing.remove(index)

    def _assemble(self, index: int, span: range, offset: int, part: memoryview) -> Buffer | None:
        """Takes a part of a chunk. Returns the chunk once it is whole."""
        if len(part) == len(span):
            return part
        if index not in self._partial:
            self._partial[index] = bytearray(len(span)), Ranges()
        chunk, filled = self._partial[index]
        chunk[offset - span.start : offset - span.start + len(part)] = part
        filled.add(offset, offset + len(part))
        return self._partial.pop(index)[0] if filled.covers(span.start, span.stop) else None


def _touched(offset: int, length: int) -> range:
    return range(chunks_before(offset), chunks_before(offset + length - 1) + 1)
