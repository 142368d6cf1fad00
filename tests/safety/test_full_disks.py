"""Real mounts whose state or cache directory runs out of room."""

import errno
import itertools
import os

from tests.safety.aids import HELD_BACK, fails_with, files_in, in_neofs, put_foreign, write_all
from tests.support.clients import DATA


def fill(file):
    """As another program on the same disk might."""
    with open(file, "ab", buffering=0) as hog, fails_with(errno.ENOSPC):
        while True:
            hog.write(bytes(1 << 16))


def write_until_full(mount):
    """Gives what each file must hold: the bytes of the writes that returned."""
    files = {}
    with fails_with(errno.ENOSPC):
        for number in itertools.count():
            with open(mount.path / f"file{number}", "wb", buffering=0) as file:
                files[f"file{number}"] = b""
                for start in range(number, 1 << 20, 1 << 17):
                    data = DATA[start : start + (1 << 17)]
                    files[f"file{number}"] += data[: file.write(data)]
    return files


def test_writer_gets_enospc_and_a_restart_drains_the_backlog(sandbox, make_mount, small_disk):
    disk = small_disk(20)
    mount = make_mount("--timeout", "2s", state_dir=disk / "state", cache_dir=disk / "cache")
    os.listdir(mount.path)
    with sandbox.faults.down():
        files = write_until_full(mount)
        assert len(files) > 5 and files_in(mount.path) == files
        mount.kill()
    mount.options = []
    mount.start().sync()
    assert in_neofs(sandbox, mount) == files
    files |= write_all(mount, {f"more{number}": DATA[number:] for number in range(3)})  # more than the disk holds
    mount.sync()
    assert in_neofs(sandbox, mount) == files


def test_backlog_drains_when_another_program_has_taken_the_last_byte(sandbox, make_mount, small_disk):
    disk = small_disk(20)
    mount = make_mount(*HELD_BACK, state_dir=disk / "state")
    files = write_all(mount, {"small": b"small", "large": DATA[: 3 << 19]})
    mount.kill()
    fill(disk / "hog")
    mount.start().sync()
    assert files_in(mount.path) == in_neofs(sandbox, mount) == files


def test_export_works_on_a_disk_with_no_byte_left(make_mount, small_disk, tmp_path):
    disk = small_disk(10)  # too small for the database to hold room back
    mount = make_mount(*HELD_BACK, state_dir=disk / "state")
    files = write_all(mount, {"file": DATA[:100_000]})
    mount.kill()
    fill(disk / "hog")
    mount.run("export", "--state-dir", mount.state_dir, tmp_path / "rescued")
    assert files_in(tmp_path / "rescued") == files


def test_full_cache_disk_harms_neither_reads_nor_writes(sandbox, container, make_mount, small_disk):
    files = {"remote": DATA[: 3 << 20]}
    put_foreign(sandbox, container, files)
    disk = small_disk(2)
    mount = make_mount(cache_dir=disk / "cache")
    fill(disk / "hog")
    files |= write_all(mount, {"local": DATA[1 : 2 << 20]})
    mount.sync()
    assert files_in(mount.path) == in_neofs(sandbox, mount) == files


def test_eviction_never_touches_unsent_files(sandbox, container, make_mount):
    remote = {f"remote{number}": DATA[number : 1 << 20] for number in range(4)}
    put_foreign(sandbox, container, remote)
    mount = make_mount(*HELD_BACK, "--cache-size", "1M")
    files = remote | write_all(mount, {"unsent": DATA[: 2 << 20]})
    assert files_in(mount.path) == files and in_neofs(sandbox, mount) == remote
    mount.sync()
    assert in_neofs(sandbox, mount) == files


def test_refused_bytes_are_not_read_back(make_mount, small_disk):
    disk = small_disk(20)
    mount = make_mount(*HELD_BACK, state_dir=disk / "state")
    files = write_all(mount, {"file": b"before"})
    mount.sync()
    with open(mount.path / "file", "r+b", buffering=0) as file:
        assert file.read() == b"before"
        file.seek(0)
        fill(disk / "hog")
        with fails_with(errno.ENOSPC):
            file.write(b"after")
    assert files_in(mount.path) == files


def test_removing_the_file_that_filled_the_disk_makes_room_at_once(make_mount, small_disk):
    mount = make_mount(*HELD_BACK, state_dir=small_disk(20) / "state")
    for number in range(8):
        fill(mount.path / "hog")
        (mount.path / "hog").unlink()
        (mount.path / f"next{number}").write_bytes(DATA[: 1 << 17])
