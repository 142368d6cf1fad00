"""What the tests of real mounts share."""

import contextlib
import os

import pytest

from tests.support.machines import stored_files

HELD_BACK = ("--write-delay", "1h")


def in_neofs(sandbox, mount):
    """What another client finds. No path may have two objects."""
    files = stored_files(sandbox, mount.container)
    assert len(dict(files)) == len(files), [path for path, _ in files]
    return dict(files)


def files_in(directory):
    return {str(file.relative_to(directory)): file.read_bytes() for file in directory.rglob("*") if file.is_file()}


def write_all(mount, files):
    for name, data in files.items():
        (mount.path / name).write_bytes(data)
    return dict(files)


def fsync(path):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def put_foreign(sandbox, container, files, timestamp=1):
    objects = [({"FilePath": name, "Timestamp": str(timestamp)}, data) for name, data in files.items()]
    return dict(zip(files, sandbox.seed(container, objects), strict=True))


@contextlib.contextmanager
def fails_with(number):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == number, caught.value
