"""One mount of one sandbox for all tests here, since starting a mount costs more than most of them."""

import itertools
import os

import pytest

from tests.posix.calls import IS_ROOT, drain
from tests.support.mounts import Mount
from tests.support.networks import Sandbox

_numbers = itertools.count()


@pytest.fixture(scope="package")
def store(tmp_path_factory):
    with Sandbox(tmp_path_factory.mktemp("sandbox")) as sandbox:
        yield sandbox
    assert not sandbox.crashes


@pytest.fixture(scope="package")
def shared_mount(store, tmp_path_factory):
    """It uploads at once and trusts listings briefly, so that both overlap with what the tests do."""
    options = ("--write-delay", "0", "--metadata-ttl", "500ms", *["--allow-other"] * IS_ROOT)
    workdir = tmp_path_factory.mktemp("posix")
    with Mount(store.endpoints, store.key_file, store.create_container(), workdir, *options) as running:
        yield running


@pytest.fixture
def fs(shared_mount, store):
    """The running mount. It fails the test if the mount logs an error meanwhile."""
    yield shared_mount.__enter__()
    store.faults.clear()
    assert " error " not in shared_mount.log(), shared_mount.log()


@pytest.fixture
def here(fs):
    """A new directory in the mount."""
    directory = fs.path / f"test-{next(_numbers)}"
    directory.mkdir()
    return directory


@pytest.fixture
def stored(fs, store, here):
    """Drains `here`, and gives the name and bytes of every live file object below it, as other clients find them."""

    def look():
        drain(fs, here)
        paths = {one.id: one.attributes.get("FilePath", "") for one in store.live_objects(fs.container)}
        return sorted(
            (os.path.relpath(path, here.name), store.payload(fs.container, object_id))
            for object_id, path in paths.items()
            if path.startswith(f"{here.name}/") and not path.endswith("/")
        )

    return look


@pytest.fixture
def uploads(fs, store, here):
    """The payload size of each object that is sent for a path below `here`, by its ID."""
    sizes = {}

    def note(call):
        start = call.request.body.init
        if any(one.value.startswith(f"{here.name}/") for one in start.header.attributes):
            sizes[start.object_id.value] = start.header.payload_length

    drain(fs, here)
    store.faults.hook(note, kind="put")
    return sizes
