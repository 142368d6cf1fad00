import contextlib
import itertools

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
