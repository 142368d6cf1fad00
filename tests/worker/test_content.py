"""A worker reads what a map describes, wherever its bytes have to come from."""

import os
import random
import threading
from pathlib import Path

import pytest

from neofsfs.client.errors import Cancelled
from neofsfs.state.checksums import Checksums
from neofsfs.state.content_map import ContentMap, Extent, LocalFile, Stored
from neofsfs.worker import content, local_files
from neofsfs.worker.content import BaseBlocks, ContentSource
from neofsfs.worker.jobs import BaseGone
from neofsfs.worker.local_files import write_to_spool

STORED = random.Random(0).randbytes(5000)


def source_of(bucket, content_map, cancelled=None):
    return ContentSource(content_map, BaseBlocks(bucket.container), cancelled or threading.Event())


def from_stored(object_id, size, *copies):
    stored = Stored(object_id, len(STORED))
    return ContentMap(size, [Extent(0, size, stored=stored)]).with_copies(stored, copies)


def from_file(file, size, start=0):
    return ContentMap(size, [Extent(start, start + 3, file=LocalFile(file))])


def random_ranges(rng, size, count):
    cuts = sorted(rng.sample(range(size + 1), 2 * count))
    return list(zip(cuts[::2], cuts[1::2], strict=True))


def test_random_contents(bucket, monkeypatch):
    monkeypatch.setattr(content, "BLOCK_SIZE", 1024)
    monkeypatch.setattr(local_files, "BLOCK_SIZE", 1024)
    [base_id] = bucket.put("base", payload=STORED)
    rng = random.Random(1)
    for _ in range(30):
        size = rng.randrange(100, 7000)
        expected, extents, stored = bytearray(size), [], Stored(base_id, len(STORED))
        for start, end in random_ranges(rng, size, rng.randrange(7)):
            if end - start < len(STORED) and rng.random() < 0.6:
                offset = rng.randrange(len(STORED) - (end - start))
                expected[start:end] = STORED[offset : offset + end - start]
                extents.append(Extent(start, end, offset, stored=stored))
            else:
                expected[start:end] = rng.randbytes(end - start)
                extents.append(Extent(start, end, 1, LocalFile(bucket.file(b"x" + expected[start:end] + b"y"))))
        cached = [
            (LocalFile(bucket.file(STORED[start:end]), start=start), end)
            for _ in range(3)
            for start, end in random_ranges(rng, len(STORED), 1)
        ]
        os.truncate(cached[0][0].path, 0)
        with source_of(bucket, ContentMap(size, extents).with_copies(stored, cached)) as source:
            rng.choice([os.unlink, lambda file: os.truncate(file, 1)])(cached[1][0].path)
            for start, end in random_ranges(rng, size + 50, 3):
                assert source.pread(start, end - start) == expected[start:end]
            write_to_spool(source, out := bucket.file())
        assert Path(out).read_bytes() == expected


def test_a_whole_cached_base_is_linked_and_needs_no_network(bucket):
    checksums = Checksums()
    checksums.add(0, STORED)
    cached = LocalFile(bucket.file(STORED), checksums)
    write_to_spool(source_of(bucket, from_stored(bytes(32), 5000, (cached, 5000))), out := bucket.file())
    assert os.path.samefile(out, cached.path)
    write_to_spool(source_of(bucket, from_stored(bytes(32), 10, (cached, 5000))), out)
    assert (Path(out).read_bytes(), Path(cached.path).read_bytes()) == (STORED[:10], STORED)


def test_zeros_become_holes(bucket):
    write_to_spool(source_of(bucket, from_file(bucket.file(b"abc"), 1 << 30, 1 << 29)), out := bucket.file())
    assert os.stat(out).st_size == 1 << 30
    assert os.stat(out).st_blocks < 1000


@pytest.mark.parametrize("data", [b"ab", None])
def test_a_short_or_missing_spool_file_is_an_error(bucket, data):
    source = source_of(bucket, from_file(bucket.file(data), 3))
    with pytest.raises(OSError):
        source.pread(0, 3)
    with pytest.raises(OSError):
        write_to_spool(source, out := bucket.file())
    assert not os.path.exists(out)


def test_a_deleted_base_is_an_error(bucket):
    [base_id] = bucket.put("base", payload=STORED)
    bucket.delete(base_id)
    with pytest.raises(BaseGone):
        write_to_spool(source_of(bucket, from_stored(base_id, 5000)), out := bucket.file())
    assert not os.path.exists(out)


def test_a_stopped_copy_leaves_nothing(bucket):
    stop = threading.Event()
    stop.set()
    source = source_of(bucket, from_file(bucket.file(b"abc"), 4), stop)
    with pytest.raises(Cancelled):
        write_to_spool(source, out := bucket.file())
    assert not os.path.exists(out)
