"""Pins, and work without the network."""

import errno
import random
import shutil
import time
from types import SimpleNamespace

import pytest

from neofsfs.admin import pins
from neofsfs.client.errors import Corrupt
from neofsfs.errors import UserError
from tests.features.aids import fails_with, quietly
from tests.support.machines import in_lab, until
from tests.support.mounts import wait_until

SMALL_CACHE = 1 << 20
FILES = {
    path: random.Random(path).randbytes(size)
    for path, size in {"kept/a": 1_500_000, "kept/deep/b": 700_000, "other/c": 3_000_000}.items()
}


def seed(sandbox, container, files):
    stamp = str(int(time.time()))
    return sandbox.seed(container, [({"FilePath": path, "Timestamp": stamp}, data) for path, data in files.items()])


def test_a_pinned_tree_mounts_offline_and_writes_converge(sandbox, mount_as):
    container = sandbox.create_container()
    seed(sandbox, container, FILES)
    with mount_as(sandbox, container, "--cache-size", SMALL_CACHE) as mount:
        assert "Pinned 2 files" in mount.run("pin", mount.path / "kept").stdout
        assert (mount.path / "other/c").read_bytes() == FILES["other/c"]
        mount.unmount()
        failed = mount.run("mount", *mount.arguments, "--bearer", sandbox.key_file, check=False)
        assert failed.returncode, "a mount that fails to start must not trim the pinned files either"

        mount.options += ["--timeout", "2"]
        with sandbox.faults.down():
            mount.start()
            for path in ("kept/a", "kept/deep/b"):
                assert (mount.path / path).read_bytes() == FILES[path]
            with fails_with(errno.EIO):
                (mount.path / "other/c").read_bytes()
            with (mount.path / "kept/a").open("ab") as file:
                file.write(b"offline")
            status = mount.status()
            assert (status["online"], status["pinned"], status["pending_files"]) == (False, ["kept"], 1)
        wait_until(lambda: mount.sync(check=False).returncode == 0)  # reconnecting can outlast that timeout
        stored = {one.attributes["FilePath"]: one.id for one in sandbox.live_objects(container)}
        assert sandbox.payload(container, stored["kept/a"]) == FILES["kept/a"] + b"offline"


async def pinning_machine(lab):
    seed(lab.sandbox, lab.container, FILES)
    machine = await lab.machine(cache_size=SMALL_CACHE, metadata_ttl=0.1)
    await machine.fs.commands.pin(b"kept", quietly)
    return machine


async def read_offline(machine, path):
    machine.engine.cache.trim()
    machine.engine.network.timeout = 2
    machine.offline = True
    return await machine.read(path)


def is_cached(machine, path, size):
    inode = machine.inodes().get(path)
    return inode and inode.size == size and not machine.engine.cache.gaps(inode.base, 0, size)


@in_lab
async def test_a_pin_follows_new_versions_and_new_files(lab, monkeypatch):
    monkeypatch.setattr(pins, "_FOLLOW_EVERY_MIN", 0.1)
    monkeypatch.setattr(pins, "_FOLLOW_EVERY_MAX", 1)  # or a slow round is followed by a rest ten times as long
    machine, writer = await pinning_machine(lab), await lab.machine()
    changes = {"kept/a": FILES["other/c"], "kept/new/d": FILES["kept/a"]}
    await writer.mkdir("kept/new")
    for path, data in changes.items():
        await writer.write(path, data, fsync=True)
    await until(lambda: all(is_cached(machine, path, len(data)) for path, data in changes.items()))
    assert {path: await read_offline(machine, path) for path in changes} == changes


@in_lab
async def test_what_is_written_under_a_pin_never_leaves_the_machine(lab):
    machine = await pinning_machine(lab)
    await machine.write("kept/new", FILES["other/c"])
    await machine.write("kept/a", b"patch", offset=0)
    await machine.rename("kept/deep/b", "kept/b")
    await machine.sync()
    assert await read_offline(machine, "kept/new") == FILES["other/c"]
    assert await read_offline(machine, "kept/a") == b"patch" + FILES["kept/a"][5:]
    assert await read_offline(machine, "kept/b") == FILES["kept/deep/b"]


@in_lab
async def test_a_deleted_cache_is_filled_again_with_progress(lab, monkeypatch):
    monkeypatch.setattr(pins, "_FOLLOW_EVERY_MIN", 600)  # a round in the background would fetch some of it
    machine, reports = await pinning_machine(lab), []
    shutil.rmtree(machine.settings.cache_dir)
    await machine.fs.commands.pin(b"kept", lambda *report: reports.append(report))
    assert reports[-1] == (2_200_000, 2_200_000, 0)
    assert await read_offline(machine, "kept/a") == FILES["kept/a"]


@in_lab
async def test_unpinning_lets_the_cache_shrink(lab):
    machine = await pinning_machine(lab)
    with pytest.raises(UserError, match="part of 'kept'"):
        await machine.fs.commands.unpin(b"kept/deep")
    assert await machine.fs.commands.unpin(b"kept") == {"files": 2, "bytes": 2_200_000}
    await until(lambda: machine.engine.cache.size <= SMALL_CACHE)


@in_lab
async def test_a_damaged_file_does_not_keep_the_others_from_being_pinned(lab, monkeypatch):
    monkeypatch.setattr(pins, "_FETCHES_AT_ONCE", 1)
    damaged, _ = seed(lab.sandbox, lab.container, {"a": b"damaged", "b": b"sound"})
    for node in range(len(lab.sandbox.endpoints)):
        lab.sandbox.faults.flip_byte(damaged, node=node)
    machine = await lab.machine()
    with pytest.raises(Corrupt):
        await machine.fs.commands.pin(b"", quietly)
    assert await read_offline(machine, "b") == b"sound"


@in_lab
async def test_a_tree_that_does_not_fit_is_not_pinned(lab, monkeypatch):
    seed(lab.sandbox, lab.container, FILES)
    machine = await lab.machine()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1 << 20))
    with pytest.raises(UserError, match="do not fit"):
        await machine.fs.commands.pin(b"", quietly)
    assert machine.state.pins() == []
