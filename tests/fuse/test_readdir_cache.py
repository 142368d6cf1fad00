"""The kernel keeps a directory's entries, and never for longer than they are right."""

import ctypes
import os
import re
from pathlib import Path

import pytest

from tests.support.mounts import Mount, wait_until

NAMES = {f"f{number:03}" for number in range(300)}


@pytest.fixture
def container(sandbox):
    container = sandbox.create_container("REP 2")
    sandbox.seed(container, (({"FilePath": f"d/{name}"}, b"x") for name in NAMES))
    return container


def bytes_sent_to_the_kernel(mount):
    return int(re.search(r"wchar: (\d+)", Path(f"/proc/{mount.pid}/io").read_text())[1])


def read_twice(directory):
    """The first `opendir` of a mount is never cached."""
    os.listdir(directory)
    return set(os.listdir(directory))


def inode_of_dot_dot(directory):
    """As the directory's own entry has it, which Python's functions leave out."""
    descriptor, entries = os.open(directory, os.O_RDONLY), ctypes.create_string_buffer(4096)
    try:
        assert ctypes.CDLL(None).getdents64(descriptor, entries, len(entries)) > 0
    finally:
        os.close(descriptor)
    second = entries.raw[int.from_bytes(entries.raw[16:18], "little") :]
    assert second[19:22] == b"..\0"
    return int.from_bytes(second[:8], "little")


def test_reading_a_directory_again_does_not_send_its_entries(sandbox, container, tmp_path):
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, "--metadata-ttl", "inf") as mount:
        assert read_twice(mount.path / "d") == NAMES
        before = bytes_sent_to_the_kernel(mount)
        assert set(os.listdir(mount.path / "d")) == NAMES
        assert bytes_sent_to_the_kernel(mount) - before < 4 * len(NAMES)


def test_other_writers_files_appear_in_a_cached_directory(sandbox, container, tmp_path):
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, "--metadata-ttl", "1s") as mount:
        assert read_twice(mount.path / "d") == NAMES
        held_open = os.open(mount.path / "d", os.O_RDONLY)
        try:
            sandbox.seed(container, [({"FilePath": "d/by-expiry"}, b"x")])
            wait_until(lambda: set(os.listdir(held_open)) == NAMES | {"by-expiry"})
        finally:
            os.close(held_open)
        sandbox.seed(container, [({"FilePath": "d/by-refresh"}, b"x")])
        mount.run("refresh", mount.path)
        assert set(os.listdir(mount.path / "d")) == NAMES | {"by-expiry", "by-refresh"}


def test_a_moved_directory_names_its_new_parent(mount):
    (mount.path / "old" / "moved").mkdir(parents=True)
    (mount.path / "new").mkdir()
    read_twice(mount.path / "old" / "moved")
    (mount.path / "old" / "moved").rename(mount.path / "new" / "moved")
    assert inode_of_dot_dot(mount.path / "new" / "moved") == (mount.path / "new").stat().st_ino
