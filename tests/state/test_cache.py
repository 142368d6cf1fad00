import contextlib
import os
import random
import shutil
import time
from pathlib import Path

import pytest

from neofsfs.state.cache import ReadCache, Run

OBJECTS = {bytes([number]) * 32: random.Random(number).randbytes(40_000) for number in range(3)}
FIRST, SECOND, _ = OBJECTS


def add(cache, object_id, start=0, end=40_000):
    file = cache.incoming_file()
    Path(file).write_bytes(OBJECTS[object_id][start:end])
    assert cache.add(Run(object_id, start, end), file)


def opened(directory, limit=1 << 20, boot="boot"):
    return contextlib.closing(ReadCache(directory, limit, boot))


@pytest.mark.parametrize("seed", range(5))
def test_cache_gives_the_right_bytes_or_none_and_keeps_its_limit(tmp_path, seed):
    chance = random.Random(seed)
    for _ in range(3):
        with opened(tmp_path, 80_000) as cache:
            for _ in range(60):
                object_id, (start, end) = chance.choice(list(OBJECTS)), sorted(chance.sample(range(40_001), 2))
                if chance.random() < 0.5:
                    add(cache, object_id, start, end)
                    assert not cache.gaps(object_id, start, end)
                expected = None if cache.gaps(object_id, start, end) else OBJECTS[object_id][start:end]
                assert cache.read(object_id, start, end) == expected
        assert sum(file.stat().st_size for file in cache.directory.iterdir()) <= cache.size <= 80_000


def test_files_may_vanish_or_be_cut_short(tmp_path):
    with opened(tmp_path / "cache") as cache:
        add(cache, FIRST)
        add(cache, SECOND)
        os.truncate(cache.file(cache.runs(FIRST)[0]), 10)
        assert cache.read(FIRST, 0, 100) is None
        shutil.rmtree(tmp_path / "cache")
        assert cache.read(SECOND, 0, 100) is None and cache.size == 0


def test_only_synced_files_are_trusted_after_a_reboot(tmp_path):
    with opened(tmp_path) as cache:
        add(cache, FIRST)
        cache.prepare_sync()()
        time.sleep(0.05)  # files' times are coarser than the clock
        add(cache, SECOND)
    with opened(tmp_path, boot="another") as cache:
        assert cache.read(FIRST, 0, 40_000) == OBJECTS[FIRST] and cache.read(SECOND, 0, 1) is None


def test_pinned_objects_are_not_evicted(tmp_path):
    with opened(tmp_path, limit=0) as cache:
        cache.pin({FIRST})
        add(cache, FIRST)
        add(cache, SECOND)
        cache.trim()
        assert cache.read(FIRST, 0, 40_000) == OBJECTS[FIRST] and cache.read(SECOND, 0, 1) is None


def test_room_is_made_before_a_download_arrives(tmp_path):
    with opened(tmp_path, 10 * 4096) as cache:
        for block in range(9):
            add(cache, FIRST, block * 4096, (block + 1) * 4096)
        cache.expect(4 * 4096)
        assert cache.gaps(FIRST, 0, 9 * 4096) == [(0, 3 * 4096)]
