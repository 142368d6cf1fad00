import contextlib
import os
import random
import shutil
from pathlib import Path

import pytest

from neofsfs.state.cache import ReadCache, Run
from neofsfs.state.checksums import Checksums

OBJECTS = {bytes([number]) * 32: random.Random(number).randbytes(40_000) for number in range(3)}
FIRST, SECOND, _ = OBJECTS


def add(cache, object_id, start=0, end=40_000):
    file = cache.incoming_file()
    Path(file).write_bytes(OBJECTS[object_id][start:end])
    checksums = Checksums()
    checksums.add(0, OBJECTS[object_id][start:end])
    assert cache.add(Run(object_id, start, end), file, checksums)


def opened(directory, limit=1 << 20, state="state"):
    return contextlib.closing(ReadCache(directory, directory / state, limit))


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


def add_data(cache, data):
    """Returns the run's file."""
    Path(file := cache.incoming_file()).write_bytes(data)
    checksums = Checksums()
    checksums.add(0, data)
    assert cache.add(Run(SECOND, 0, len(data)), file, checksums)
    return Path(cache.file(cache.runs(SECOND)[0]))


@pytest.mark.parametrize(("size", "suffix"), [(40_000, ""), (80_000, ""), (80_000, ".checksums")])
@pytest.mark.parametrize("spoil", [lambda data: bytes(len(data)), lambda data: b"", lambda data: data[::-1]])
def test_what_a_power_cut_or_the_disk_spoilt_is_dropped(tmp_path, size, suffix, spoil):
    with opened(tmp_path) as cache:
        add(cache, FIRST)
        file = Path(f"{add_data(cache, (OBJECTS[SECOND] * 2)[:size])}{suffix}")
    file.write_bytes(spoil(file.read_bytes()))
    with opened(tmp_path) as cache:
        assert cache.read(FIRST, 0, 40_000) == OBJECTS[FIRST] and cache.read(SECOND, 0, 1) is None
    assert not file.exists()


def test_zeros_do_not_pass_when_the_checksums_are_lost_too(tmp_path):
    with opened(tmp_path) as cache:
        file = add_data(cache, OBJECTS[SECOND] * 2)
    file.write_bytes(bytes(80_000))
    file.with_suffix(".checksums").write_bytes(b"")
    with opened(tmp_path) as cache:
        assert cache.read(SECOND, 70_000, 80_000) is None


def test_another_mount_of_the_directory_evicts_nothing(tmp_path):
    with opened(tmp_path) as cache:
        add(cache, FIRST)
    with opened(tmp_path, limit=0, state="another") as other:
        add(other, SECOND)
    with opened(tmp_path) as cache:
        assert cache.read(FIRST, 0, 40_000) == OBJECTS[FIRST]


@pytest.mark.parametrize(("boot", "is_trusted"), [("same", True), ("later", False)])
def test_the_first_releases_runs_are_adopted_by_the_mount_that_knows_them(tmp_path, boot, is_trusted):
    (tmp_path / "runs").mkdir()
    (tmp_path / "synced").write_text("same 0.0")
    for object_id in (FIRST, SECOND):
        (tmp_path / "runs" / f"{object_id.hex()}-0-40000").write_bytes(OBJECTS[object_id])
    for _ in range(2):
        with opened(tmp_path) as cache:
            cache.adopt_legacy({FIRST}.__contains__, boot)
            assert cache.read(FIRST, 0, 40_000) == (OBJECTS[FIRST] if is_trusted else None)
    assert os.listdir(tmp_path / "runs") == [f"{SECOND.hex()}-0-40000"]
    os.utime(tmp_path / "synced", (0, 0))
    with opened(tmp_path) as cache:
        cache.adopt_legacy({FIRST}.__contains__, boot)
    assert not os.listdir(tmp_path / "runs")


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
