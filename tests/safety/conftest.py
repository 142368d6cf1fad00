import contextlib
import itertools
import subprocess

import pytest

from tests.support.mounts import Mount


@pytest.fixture
def container(sandbox):
    return sandbox.create_container()


@pytest.fixture
def make_mount(sandbox, container, tmp_path, small_disk):
    """Starts mounts of one container. They end before any small disk does, and must log no traceback."""
    numbers, mounts = itertools.count(), []
    with contextlib.ExitStack() as stack:

        def start(*options, **directories):
            mount = Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path / str(next(numbers)), *options)
            vars(mount).update(directories)
            mounts.append(stack.enter_context(mount))
            return mount

        yield start
        for mount in mounts:
            print(mount.log()[-5000:])
            assert "Traceback" not in mount.log()


@pytest.fixture
def small_disk(tmp_path):
    """Gives a new filesystem of so many MiB."""
    disk = tmp_path / "disk"

    def make(megabytes):
        disk.mkdir()
        argv = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", disk]
        if subprocess.run(argv, capture_output=True, timeout=30).returncode:
            pytest.skip("needs the right to mount a tmpfs")
        return disk

    yield make
    if disk.is_mount():
        subprocess.run(["umount", "--lazy", disk], check=True, timeout=30)
