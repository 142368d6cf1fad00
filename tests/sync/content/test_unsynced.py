"""What a power cut leaves of a file, and how long a change may stay on this machine."""

import os
import random

import pytest
import trio

from neofsfs.errors import UserError
from neofsfs.state.export import export_unsent
from neofsfs.sync.push import edits
from tests.support.machines import in_lab


@pytest.mark.parametrize("seed", range(3))
@in_lab
async def test_power_cut_keeps_what_was_synced_and_every_stored_predecessor(lab, seed):
    machine, stored = await lab.machine(durability="local"), b"stored version"
    for name in ("overwritten", "appended", "renamed over", "recreated", "patched"):
        await machine.write(name, stored)
    await machine.sync()
    machine.offline = True
    await machine.write("synced", b"synced", fsync=True)
    await machine.write("patched", b"STORED", offset=0, fsync=True)
    await machine.write("grown", b"synced part", fsync=True)
    machine.engine.disk_sync.sync_closed = trio.sleep_forever
    await machine.write("grown", b", and more", offset=11)
    await machine.write("overwritten", b"unsynced")
    await machine.write("appended", b"unsynced", offset=len(stored))
    await machine.write("temporary", b"unsynced")
    await machine.rename("temporary", "renamed over")
    await machine.remove("recreated")
    await machine.write("recreated", b"unsynced")
    await machine.engine.disk_sync.sync()  # the worst case: the database is on the disk, and the bytes are not
    await machine.cut_power(random.Random(seed))
    machine.offline = False
    assert not await machine.sync()
    expected = dict.fromkeys(("overwritten", "appended", "renamed over", "recreated"), stored)
    expected |= {"synced": b"synced", "patched": b"STORED version", "grown": b"synced part"}
    assert await machine.files() == dict(lab.stored()) == expected


@in_lab
async def test_file_that_is_never_closed_is_stored_at_its_maximum_age(lab, monkeypatch):
    monkeypatch.setattr(edits, "_MAX_AGE", 0.3)
    machine = await lab.machine()
    async with machine.opened("log", os.O_WRONLY | os.O_CREAT) as handle:
        await machine.fs.files.write(handle, 0, b"first\n")
        await machine.drain()
        assert lab.stored() == [("log", b"first\n")]
        await machine.fs.files.write(handle, 6, b"second\n")
        await machine.drain()
        assert lab.stored() == [("log", b"first\nsecond\n")]


@in_lab
async def test_edit_of_a_version_that_was_deleted_unfetched_is_reported_and_exported(lab, tmp_path):
    other = await lab.machine()
    await other.write("file", b"0123456789", fsync=True)
    mine = await lab.machine()
    mine.offline = True
    await mine.write("file", b"more", offset=10)
    await other.remove("file")
    await other.sync()
    mine.offline = False
    (failure,) = await mine.sync()
    assert failure["path"] == "file" and "export" in failure["error"]
    await mine.kill()
    assert export_unsent(mine.settings.state_dir, tmp_path / "out") == [("file", 14, [(0, 10)])]
    assert (tmp_path / "out/file").read_bytes() == bytes(10) + b"more"


@pytest.mark.parametrize("lie", ["empty_searches", "resurrect_rows"])
@in_lab
async def test_lying_search_neither_hides_a_known_file_nor_revives_a_deleted_one(lab, lie):
    machine = await lab.machine()
    await machine.mkdir("d")
    for name in ("d/kept", "d/deleted"):
        await machine.write(name, b"content", fsync=True)
    await machine.remove("d/deleted")
    await machine.sync()
    getattr(lab.sandbox.faults, lie)()
    assert await machine.files() == {"d/kept": b"content"}
    assert not await machine.sync()
    assert lab.stored() == [("d/kept", b"content")]


@in_lab
async def test_export_goes_on_after_a_file_that_fails(lab, tmp_path):
    machine = await lab.machine()
    machine.offline = True
    for name in "abc":
        await machine.write(name, name.encode())
    await machine.kill()
    (tmp_path / "out").mkdir()
    (tmp_path / "out/b").write_bytes(b"in the way")
    with pytest.raises(UserError, match="'b'"):
        export_unsent(machine.settings.state_dir, tmp_path / "out")
    assert [(tmp_path / "out" / name).read_bytes() for name in "abc"] == [b"a", b"in the way", b"c"]
