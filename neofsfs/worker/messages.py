"""Encodes the messages between the mount and a worker: pickles, each behind its length, on a private socket pair.

To a worker go a Setup and then `(number, job)`, or `(number, None)` to stop that job.
Back come `(kind, number, value, statistics)`, with exactly one ANSWER, `(result, error)`, for each job.
The statistics are a pickle of their own, so that the mount pays for them only when it looks.
"""

import pickle
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from neofsfs.settings import ClientSettings

ANSWER, PROGRESS, LOG = range(3)
_LENGTH = struct.Struct("=Q")


class Setup(NamedTuple):
    client: ClientSettings
    container: bytes
    at: float | None
    log_level: int


def pack(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(body)) + body


class Unpacker:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes | bytearray) -> Iterator[Any]:
        """Buffers `data`, and yields the messages that it completes."""
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
            if len(buffer) < end:
                return
            with memoryview(buffer) as view:
                message = pickle.loads(view[_LENGTH.size : end])
            del buffer[:end]
            yield message
