"""`fallocate`, `SEEK_HOLE`, `st_blocks` and `copy_file_range` through the kernel, in both layouts."""

import os
import subprocess
from types import SimpleNamespace

import pytest
import trio

from neofsfs.fuse.operations import Operations
from tests.layered.aids import KIB, MIB, noise, patched
from tests.posix.calls import (
    KEEP_SIZE,
    PUNCH_HOLE,
    ZERO_RANGE,
    fallocate,
    in_python,
    opened,
    outcome,
    read_uncached,
)
from tests.real.layouts import LAYOUTS, layout_options
from tests.support.mounts import TIME_LIMIT, Mount

CREATE = os.O_RDWR | os.O_CREAT


def data_ranges(path):
    ranges, end = [], 0
    with opened(path, os.O_RDONLY) as descriptor:
        while (start := outcome(os.lseek, descriptor, end, os.SEEK_DATA)) != "ENXIO":
            ranges.append((start, end := os.lseek(descriptor, start, os.SEEK_HOLE)))
    return ranges


def cp(*arguments):
    subprocess.run(["cp", *arguments], check=True, timeout=TIME_LIMIT)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_holes_and_copies_come_back_cold(store, tmp_path, layout):
    options = ("--write-delay", "1h", *layout_options(layout))
    with Mount(store.endpoints, store.key_file, store.create_container(), tmp_path, *options) as mount:
        holed, whole, part = (mount.path / name for name in ("holed", "whole", "part"))
        original = noise(MIB)
        holed.write_bytes(original)
        mount.sync()
        uploaded = mount.status()["uploaded_bytes"]
        cp(holed, whole)
        mount.sync()
        assert (mount.status()["uploaded_bytes"] - uploaded < 4 * KIB) == (layout == "layered")

        with opened(holed, os.O_RDWR) as descriptor, opened(part, CREATE) as target:
            assert os.copy_file_range(descriptor, target, 5000, 7, 11) == 5000
            fallocate(descriptor, PUNCH_HOLE, 128 * KIB, 256 * KIB)
            fallocate(descriptor, KEEP_SIZE, 0, 8 * MIB)
            fallocate(descriptor, ZERO_RANGE | KEEP_SIZE, 5, 10)
            fallocate(descriptor, ZERO_RANGE, 768 * KIB, 512 * KIB)
            assert os.fstat(descriptor).st_size == 1280 * KIB
            fallocate(descriptor, 0, MIB, MIB)
            expected = patched(patched(original[: 768 * KIB], 128 * KIB, bytes(256 * KIB)), 5, bytes(10))
            expected = expected.ljust(2 * MIB, b"\0")
            assert read_uncached(descriptor) == expected
        ranges = [(0, 128 * KIB), (384 * KIB, 768 * KIB)]
        assert data_ranges(holed) == ranges
        assert holed.stat().st_blocks == (512 * KIB - 10 + 511) // 512

        mount.sync()
        ranges, blocks = (ranges, 1024) if layout == "layered" else ([(0, 2 * MIB)], 4096)
        assert (holed.stat().st_blocks, data_ranges(holed)) == (blocks, ranges)
        mount.remount()
        assert (holed.stat().st_blocks, data_ranges(holed)) == (blocks, ranges)
        assert (holed.read_bytes(), whole.read_bytes()) == (expected, original)
        assert part.read_bytes() == bytes(11) + original[7:5007]
        assert " error " not in mount.log()


def test_a_hole_that_a_mapping_has_filled_is_data(here):
    (here / "a").touch()
    os.truncate(here / "a", 4 * MIB)
    (here / "a").read_bytes()
    in_python(
        here,
        "import mmap, subprocess\n"
        "file = open('a', 'r+b'); mapped = mmap.mmap(file.fileno(), 0); mapped[3 << 20] = 65\n"
        "assert os.lseek(file.fileno(), 3 << 20, os.SEEK_DATA) == 3 << 20\n"
        "assert os.stat('a').st_blocks\n"
        "subprocess.run(['cp', 'a', 'b'], check=True)",
    )
    assert (here / "b").read_bytes() == patched(bytes(4 * MIB), 3 * MIB, b"A")


def test_what_fallocate_refuses_changes_nothing(here):
    collapse_range = 0x08
    with opened(here / "a", CREATE) as descriptor:
        os.write(descriptor, b"kept")
        assert outcome(fallocate, descriptor, collapse_range, 0, 4096) == "EOPNOTSUPP"
        assert outcome(fallocate, descriptor, ZERO_RANGE, 0, 1 << 51) == "ENOSPC"
        assert read_uncached(descriptor) == b"kept"


def test_the_count_of_a_shared_copy_fits_the_kernels_reply():
    async def share(source, target, offset, size):
        return size

    operations = SimpleNamespace(_fs=SimpleNamespace(files=SimpleNamespace(share=share)))
    assert 0 < trio.run(Operations.copy_file_range.__wrapped__, operations, 1, 0, 2, 0, 1 << 32) < 1 << 32
