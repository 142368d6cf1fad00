"""What the mount fetches for a reader, counted in requests and bytes."""

import errno
import os
import random

import pytest

from neofsfs.client.ids import decode_id
from neofsfs.vfs.readahead import Stream
from tests.support.clients import DATA
from tests.support.mounts import Mount, process_tree, wait_until

FILES = {f"f{number:03}": random.Random(number).randbytes(1000 + number) for number in range(150)}


@pytest.fixture
def filled(sandbox, tmp_path):
    container = sandbox.create_container("REP 2")
    sandbox.seed(container, (({"FilePath": name}, content) for name, content in FILES.items()))
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path) as mount:
        yield mount


def cached_runs(mount):
    return [file.name for file in mount.cache_dir.glob("*/runs/[0-9a-f]*") if file.suffix != ".checksums"]


def test_one_file_is_fetched_alone(filled):
    assert (filled.path / "f007").read_bytes() == FILES["f007"]
    assert len(cached_runs(filled)) == 1


def test_the_writing_worker_starts_with_the_first_change(sandbox, tmp_path):
    with Mount(sandbox.endpoints, sandbox.key_file, sandbox.create_container(), tmp_path, "--write-delay=1h") as mount:
        assert os.listdir(mount.path) == []
        assert len(process_tree(mount.pid)) == 2
        (mount.path / "file").touch()
        wait_until(lambda: len(process_tree(mount.pid)) == 3)


def test_a_sweep_fetches_ahead_and_skips_no_file(filled, sandbox):
    names = list(FILES)
    for name in names[:40]:
        assert (filled.path / name).read_bytes() == FILES[name]
    ids = {one.attributes["FilePath"]: one.id.hex() for one in sandbox.live_objects(filled.container)}
    wait_until(lambda: {ids[name] for name in names[:88]} <= {run.partition("-")[0] for run in cached_runs(filled)})
    with sandbox.faults.refuse(2048, kind="get"):
        for name in names[40:88]:
            assert (filled.path / name).read_bytes() == FILES[name]


def test_a_sweep_passes_on_no_damaged_file_and_spares_its_neighbours(filled, sandbox):
    damaged = decode_id(os.getxattr(filled.path / "f020", "user.neofs.oid").decode())
    found = {}
    with sandbox.faults.flip_byte(damaged):
        for name in FILES:
            try:
                found[name] = (filled.path / name).read_bytes()
            except OSError as error:
                found[name] = error.errno
    assert found == FILES | {"f020": errno.EIO}


def test_a_file_that_was_read_through_is_still_cached(mount, sandbox):
    (mount.path / "large").write_bytes(DATA)
    mount.remount()
    assert (mount.path / "large").read_bytes() == DATA
    mount.remount(cold=False)
    with sandbox.faults.refuse(2048, kind="get"):
        assert (mount.path / "large").read_bytes() == DATA


def test_reading_a_header_again_and_again_fetches_nothing_ahead():
    stream = Stream()
    assert [stream.ahead(0, 16384, 48 << 20) for _ in range(100)] == [None] * 100


def test_a_media_scanner_fetches_little_more_than_it_reads():
    stream, step = Stream(), 128 << 10
    # The kernel reads two megabytes ahead of the first.
    ranges = [stream.ahead(start, start + step, 48 << 20) for start in range(0, 3 << 20, step)]
    assert max(end for _, end in filter(None, ranges)) == 8 << 20
    assert stream.ahead((40 << 20) - step, 40 << 20, 48 << 20) is None


def test_a_long_read_gets_the_whole_window():
    stream, step = Stream(), 1 << 20
    ranges = [stream.ahead(start, start + step, 48 << 20) for start in range(0, 5 << 20, step)]
    assert ranges[-1][1] == 52 << 20
