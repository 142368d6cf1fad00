"""The jobs that make a local file: Fetch, FetchMany and Flatten. Either the file is whole, or it is gone."""

import contextlib
import errno
import io
import os
import threading
from collections.abc import Iterator

from neofsfs.client.container import Container
from neofsfs.client.ids import encode_id
from neofsfs.mapping.attributes import is_encrypted
from neofsfs.transfer.content import BLOCK_SIZE, ContentSource, Segment
from neofsfs.transfer.jobs import Encrypted, Fetch, Fetched, FetchMany


def fetch(container: Container, job: Fetch) -> Fetched:
    with _removed_on_failure(job.file):
        fetched = _stream(container, job) or _read(container, job)
        # After the read, the header is in the client's cache.
        if job.foreign and is_encrypted(container.head(job.id).attributes):
            raise Encrypted(f"object {encode_id(job.id)} is encrypted with an S3 user's own key")
        return fetched


def _stream(container: Container, job: Fetch) -> Fetched | None:
    wanted = range(job.offset, min(job.size, job.offset + job.length))
    if job.foreign or not 0 < len(wanted) < job.size:
        return None
    turn = threading.Lock()

    def write(offset: int, block: bytearray | memoryview) -> None:
        with turn:  # a request that lost its race may still come here
            if not file.closed and os.pwrite(file.fileno(), block, offset) != len(block):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with contextlib.suppress(OSError):  # the other way does without the disk
        file = open(job.file, "wb", buffering=0, opener=_open_private)  # noqa: SIM115
        try:
            if container.try_streaming(job.id, job.size, wanted, write):
                return Fetched(wanted.start, len(wanted), checked=True)
        finally:
            with turn:
                file.close()
    return None


def _read(container: Container, job: Fetch) -> Fetched:
    wanted = range(job.offset, job.offset + job.length)
    runs = list(container.runs(job.id, job.size, job.offset, job.length, strict=job.strict))
    checked = all(run.checked for run in runs)
    kept = runs if sum(len(run.data) for run in runs) <= job.widest else [run.cut(wanted) for run in runs]
    try:
        with open(job.file, "wb", opener=_open_private) as file:
            file.writelines(run.data for run in kept)
            return Fetched(kept[0].offset if kept else job.offset, file.tell(), None, checked)
    except OSError:
        _remove(job.file)
    data = b"".join(run.cut(wanted).data for run in runs)
    return Fetched(job.offset, len(data), data, checked)


def fetch_many(container: Container, job: FetchMany) -> list[bool]:
    payloads = container.try_reading({each.id: each.size for each in job.fetches})

    def keep(each: Fetch) -> bool:
        if each.id not in payloads or (each.foreign and is_encrypted(container.head(each.id).attributes)):
            return False
        with contextlib.suppress(OSError), _removed_on_failure(each.file):
            with open(each.file, "wb", opener=_open_private) as file:
                file.write(payloads[each.id])
            return True
        return False

    return list(map(keep, job.fetches))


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
