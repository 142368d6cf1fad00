"""Content is the pieces over the base over zeros, wherever its bytes have to come from."""

import os
import random
import threading
from pathlib import Path

import pytest

from neofsfs.client.errors import Cancelled
from neofsfs.state.checksums import Checksums
from neofsfs.worker import content, local_files
from neofsfs.worker.content import BaseBlocks, ContentSource
from neofsfs.worker.jobs import Base, BaseGone, Content, Piece
from neofsfs.worker.local_files import write_to_spool

STORED = random.Random(0).randbytes(5000)


def source_of(bucket, *fields):
    return ContentSource(Content(*fields), BaseBlocks(bucket.container), threading.Event())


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
        expected = bytearray(size)
        ranges = random_ranges(rng, min(size, len(STORED)), rng.randrange(4))
        for start, end in ranges:
            expected[start:end] = STORED[start:end]
        cached = [
            Piece(start, end - start, bucket.file(b"pad" + STORED[start:end]), 3)
            for _ in range(3)
            for start, end in random_ranges(rng, len(STORED), 1)
        ]
        pieces = []
        for start, end in random_ranges(rng, size, rng.randrange(4)):
            expected[start:end] = rng.randbytes(end - start)
            pieces.append(Piece(start, end - start, bucket.file(b"x" + expected[start:end] + b"y"), 1))
        os.truncate(cached[0].file, 3)
        with source_of(bucket, size, pieces, Base(base_id, len(STORED), ranges, cached)) as source:
            rng.choice([os.unlink, lambda file: os.truncate(file, 4)])(cached[1].file)
            for start, end in random_ranges(rng, size + 50, 3):
                assert source.pread(start, end - start) == expected[start:end]
            write_to_spool(source, out := bucket.file())
        assert Path(out).read_bytes() == expected


def test_a_whole_cached_base_is_linked_and_needs_no_network(bucket):
    checksums = Checksums()
    checksums.add(0, STORED)
    cached = Piece(0, 5000, bucket.file(STORED), 0, checksums)
    write_to_spool(source_of(bucket, 5000, [], Base(bytes(32), 5000, [(0, 5000)], [cached])), out := bucket.file())
    assert os.path.samefile(out, cached.file)
    write_to_spool(source_of(bucket, 10, [], Base(bytes(32), 5000, [(0, 10)], [cached])), out)
    assert (Path(out).read_bytes(), Path(cached.file).read_bytes()) == (STORED[:10], STORED)


def test_zeros_become_holes(bucket):
    write_to_spool(source_of(bucket, 1 << 30, [Piece(1 << 29, 3, bucket.file(b"abc"), 0)]), out := bucket.file())
    assert os.stat(out).st_size == 1 << 30
    assert os.stat(out).st_blocks < 1000


@pytest.mark.parametrize("data", [b"ab", None])
def test_a_short_or_missing_spool_file_is_an_error(bucket, data):
    source = source_of(bucket, 3, [Piece(0, 3, bucket.file(data), 0)])
    with pytest.raises(OSError):
        source.pread(0, 3)
    with pytest.raises(OSError):
        write_to_spool(source, out := bucket.file())
    assert not os.path.exists(out)


def test_a_deleted_base_is_an_error(bucket):
    [base_id] = bucket.put("base", payload=STORED)
    bucket.delete(base_id)
    with pytest.raises(BaseGone):
        write_to_spool(source_of(bucket, 5000, [], Base(base_id, 5000, [(0, 5000)], [])), out := bucket.file())
    assert not os.path.exists(out)


def test_a_stopped_flatten_leaves_nothing(bucket):
    stop = threading.Event()
    stop.set()
    source = ContentSource(Content(4, [Piece(0, 3, bucket.file(b"abc"), 0)]), BaseBlocks(bucket.container), stop)
    with pytest.raises(Cancelled):
        write_to_spool(source, out := bucket.file())
    assert not os.path.exists(out)
