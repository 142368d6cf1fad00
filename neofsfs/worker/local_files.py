"""The jobs that make a local file: Fetch, FetchMany and WriteToSpool. Either the file is whole, or it is gone."""

import contextlib
import errno
import os
import threading
from collections.abc import Iterator
from typing import BinaryIO

from neofsfs.client.container import Container
from neofsfs.client.ids import encode_id
from neofsfs.format.attributes import is_encrypted
from neofsfs.state.checksums import BLOCK, Checksums
from neofsfs.state.content_map import Extent, LocalFile
from neofsfs.state.ranges import Ranges, align
from neofsfs.worker.content import BLOCK_SIZE, ContentSource, read_local
from neofsfs.worker.jobs import Encrypted, Fetch, Fetched, FetchMany

_COPY_STEP = 16 * BLOCK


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
        file = open(job.file, "w+b", buffering=0, opener=_open_private)  # noqa: SIM115
        try:
            if container.try_streaming(job.id, job.size, wanted, write):
                return Fetched(wanted.start, len(wanted), checksums=_checksums_of(file, len(wanted)))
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
        with open(job.file, "w+b", opener=_open_private) as file:
            file.writelines(run.data for run in kept)
            start, length = kept[0].offset if kept else job.offset, file.tell()
            return Fetched(start, length, None, checked, _checksums_of(file, length))
    except OSError:
        _remove(job.file)
    data = b"".join(run.cut(wanted).data for run in runs)
    return Fetched(job.offset, len(data), data, checked)


def fetch_many(container: Container, job: FetchMany) -> list[Checksums | None]:
    payloads = container.try_reading({each.id: each.size for each in job.fetches})

    def keep(each: Fetch) -> Checksums | None:
        if each.id not in payloads or (each.foreign and is_encrypted(container.head(each.id).attributes)):
            return None
        with contextlib.suppress(OSError), _removed_on_failure(each.file):
            with open(each.file, "wb", opener=_open_private) as file:
                file.write(payloads[each.id])
            checksums = Checksums()
            checksums.add(0, payloads[each.id])
            return checksums
        return None

    return list(map(keep, job.fetches))


def _checksums_of(file: BinaryIO, length: int) -> Checksums:
    """Returns the checksums of a file that was just written, and so is still in memory."""
    file.flush()
    checksums = Checksums()
    checksums.add_from(file.fileno(), 0, length)
    return checksums


def write_to_spool(source: ContentSource, file: str, sync: bool = True) -> Checksums:
    with _removed_on_failure(file):
        _remove(file)  # a leftover may be a hard link, whose other name must keep its bytes
        if (checksums := _link(source, file)) is None:
            checksums = _copy(source, file)
        for path in (file, os.path.dirname(file)) if sync else ():
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        return checksums


def _link(source: ContentSource, file: str) -> Checksums | None:
    """Shares a file that is the whole content, once it has been checked."""
    match source.content.extents:
        case [Extent(0, source.size, 0, LocalFile(origin, Checksums() as checksums, 0)) as whole]:
            with contextlib.suppress(OSError):
                if os.stat(origin).st_size == source.size:
                    for start in range(0, source.size, BLOCK_SIZE):
                        read_local(whole.cut(start, start + BLOCK_SIZE))
                    os.link(origin, file)
                    return checksums
    return None


def _copy(source: ContentSource, file: str) -> Checksums:
    checksums = Checksums()
    covered = Ranges(align(extent.start, extent.end, BLOCK, source.size) for extent in source.content.extents)
    with open(file, "xb", opener=_open_private) as out:
        out.truncate(source.size)
        for first, end, has_data in covered.split(0, source.size):
            for start in range(first, end if has_data else first, _COPY_STEP):
                data = source.pread(start, min(_COPY_STEP, end - start))
                if data != bytes(len(data)):
                    checksums.add(start, data)
                    out.seek(start)
                    out.write(data)
    return checksums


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
