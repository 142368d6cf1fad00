"""The jobs that make a local file: Fetch and Flatten. Either the file is whole, or it is gone."""

import contextlib
import io
import os
import threading
from collections.abc import Iterator

from neofsfs.client.container import Container
from neofsfs.client.errors import Cancelled
from neofsfs.client.ids import encode_id
from neofsfs.mapping.attributes import is_encrypted
from neofsfs.transfer.content import BLOCK_SIZE, ContentSource, Segment
from neofsfs.transfer.jobs import Encrypted, Fetch, Fetched

_FETCH_BYTES_AT_ONCE = 96 << 20
_SMALL_FETCH = 1 << 20  # the number of threads bounds these, and someone is usually waiting for them


class Fetcher:
    def __init__(self, container: Container) -> None:
        self._container = container
        self._bytes_under_way = 0
        self._room = threading.Condition()

    def fetch(self, job: Fetch, cancelled: threading.Event) -> Fetched:
        with self._reserved(job.length), _removed_on_failure(job.file):
            if cancelled.is_set():
                raise Cancelled("stopped before it began")
            fetched = self._read(job)
            # After the read, the header is in the client's cache.
            if job.foreign and is_encrypted(self._container.head(job.id).attributes):
                raise Encrypted(f"object {encode_id(job.id)} is encrypted with an S3 user's own key")
            return fetched

    def _read(self, job: Fetch) -> Fetched:
        try:
            with open(job.file, "w+b", opener=_open_private) as file:
                start = self._container.read(job.id, job.size, job.offset, job.length, file)
                return Fetched(start, file.seek(0, os.SEEK_END))
        except OSError:
            _remove(job.file)
        memory = io.BytesIO()
        start = self._container.read(job.id, job.size, job.offset, job.length, memory)
        data = memory.getvalue()[job.offset - start : job.offset - start + job.length]
        return Fetched(job.offset, len(data), data)

    @contextlib.contextmanager
    def _reserved(self, length: int) -> Iterator[None]:
        share = min(length, _FETCH_BYTES_AT_ONCE) if length > _SMALL_FETCH else 0
        with self._room:
            self._room.wait_for(lambda: self._bytes_under_way + share <= _FETCH_BYTES_AT_ONCE)
            self._bytes_under_way += share
        try:
            yield
        finally:
            with self._room:
                self._bytes_under_way -= share
                self._room.notify_all()


def flatten(source: ContentSource, file: str) -> None:
    with _removed_on_failure(file):
        _remove(file)  # a leftover may be a hard link, whose other name must keep its bytes
        if not _link(source, file):
            with open(file, "xb", opener=_open_private) as out:
                out.truncate(source.size)
                for segment in source.segments:
                    for start in range(segment.start, segment.end, BLOCK_SIZE):
                        _write(source, segment.cut(start, start + BLOCK_SIZE), out)
        for path in (file, os.path.dirname(file)):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _link(source: ContentSource, file: str) -> bool:
    match source.segments:
        case [Segment(0, source.size, str(origin), 0)]:
            with contextlib.suppress(OSError):
                if os.stat(origin).st_size == source.size:
                    os.link(origin, file)
                    return True
    return False


def _write(source: ContentSource, segment: Segment, out: io.BufferedWriter) -> None:
    """Whatever the kernel will not copy goes through the source, which knows what each failure means."""
    source.check_cancelled()
    length = segment.end - segment.start
    if segment.file is not None:
        with contextlib.suppress(OSError), open(segment.file, "rb", buffering=0) as origin:
            if os.copy_file_range(origin.fileno(), out.fileno(), length, segment.file_offset, segment.start) == length:
                return
    data = source.pread(segment.start, length)
    if data != bytes(length):
        out.seek(segment.start)
        out.write(data)


def _open_private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _remove(file: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(file)


@contextlib.contextmanager
def _removed_on_failure(file: str) -> Iterator[None]:
    try:
        yield
    except BaseException:
        _remove(file)
        raise
