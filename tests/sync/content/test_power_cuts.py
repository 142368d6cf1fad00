"""A power cut at awkward moments. The database is on the disk, and whatever else was not synced is lost."""

import os
import random
import threading

import pytest
import trio

from neofsfs.state.inodes import ROOT
from neofsfs.sync.content import disk_sync
from tests.support.machines import PATIENCE, in_lab, until

pytestmark = pytest.mark.sandbox(nodes=2)


class Unlucky(random.Random):
    """Each file goes back to what was synced."""

    def choice(self, outcomes):
        return outcomes[0]


async def offline_machine(lab, **stored):
    machine = await lab.machine(durability="local", write_delay=3600)
    await machine.mkdir("d")
    for name, data in stored.items():
        await machine.write(f"d/{name}", data)
    await machine.sync()
    machine.offline = True
    return machine


@pytest.fixture(autouse=True)
def no_periodic_sync(monkeypatch):
    monkeypatch.setattr(disk_sync, "_TICK", 3600)


async def after_power_cut(lab, machine):
    await machine.engine.disk_sync.sync()
    await machine.cut_power(Unlucky())
    machine.offline = False
    assert not await machine.sync()
    files = await machine.files()
    assert files == dict(lab.stored())
    return files


async def save(machine, path, data):
    await machine.write("d/temporary", data)
    await machine.rename("d/temporary", path)


@in_lab
async def test_save_over_a_file_that_is_synced_but_not_stored(lab):
    machine = await offline_machine(lab)
    await machine.write("d/a", b"old", fsync=True)
    await save(machine, "d/a", b"new")
    assert await after_power_cut(lab, machine) in ({"d/a": b"old"}, {"d/a": b"new"})


@in_lab
async def test_save_over_a_stored_file_whose_rename_is_not_stored(lab):
    machine = await offline_machine(lab, a=b"old")
    await machine.rename("d/a", "d/b")
    await save(machine, "d/b", b"new")
    assert await after_power_cut(lab, machine) in ({"d/b": b"old"}, {"d/b": b"new"})


@in_lab
async def test_save_of_a_file_that_was_synced_half_written(lab):
    machine = await offline_machine(lab, a=b"old")
    await machine.write("d/a.part", b"ne", fsync=True)
    await machine.write("d/a.part", b"w", offset=2)
    await machine.rename("d/a.part", "d/a")
    assert await after_power_cut(lab, machine) in ({"d/a": b"old"}, {"d/a": b"new"})


@in_lab
async def test_save_over_a_hard_link(lab):
    machine = await offline_machine(lab, a=b"old")
    machine.offline = False
    await machine.link("d/a", "d/b")
    await machine.sync()
    machine.offline = True
    await save(machine, "d/a", b"new")
    assert await after_power_cut(lab, machine) in ({"d/a": data, "d/b": b"old"} for data in (b"old", b"new"))


@pytest.mark.parametrize(("old", "new", "path"), [("d/a", "d/b", "d/b"), ("d", "e", "e/a")])
@in_lab
async def test_save_that_then_moves_away_from_its_stored_predecessor(lab, old, new, path):
    machine = await offline_machine(lab, a=b"old")
    await save(machine, "d/a", b"new")
    await machine.rename(old, new)
    assert await after_power_cut(lab, machine) in ({path: b"old"}, {path: b"new"})


@in_lab
async def test_ordinary_renames_wait_for_no_disk(lab):
    machine = await offline_machine(lab, stored=b"old")
    for path in ("d/new", "d/new", "d/stored", "d/stored"):
        await save(machine, path, b"new")
    await machine.mkdir("unpacked")
    await machine.write("unpacked/file", b"new")
    await machine.rename("unpacked", "installed")
    assert not machine.state.db.value("SELECT count(*) FROM layer WHERE synced_size NOT NULL AND NOT clean")


@in_lab
async def test_stored_predecessor_returns_without_the_network(lab):
    machine = await offline_machine(lab, a=b"old")
    await save(machine, "d/a", b"longer")
    await machine.engine.disk_sync.sync()
    await machine.cut_power(Unlucky())
    assert (await machine.find("d/a")).size == len(b"old")


@in_lab
async def test_upload_that_was_journalled_before_its_bytes_were_synced(lab):
    machine = await offline_machine(lab)
    await machine.write("d/log", b"synced", fsync=True)
    machine.engine.edits.write_delay = 0
    await machine.write("d/log", b", and more", offset=6)
    sync, machine.engine.disk_sync.sync = machine.engine.disk_sync.sync, lambda *_, **__: trio.sleep_forever()
    machine.offline = False
    await until(machine.state.journal.all)
    machine.engine.disk_sync.sync = sync
    assert await after_power_cut(lab, machine) == {"d/log": b"synced"}


@in_lab
async def test_closed_file_is_synced_although_it_is_open_again(lab):
    machine = await offline_machine(lab)
    await machine.write("d/log", b"closed")
    async with machine.opened("d/log", os.O_WRONLY) as handle:
        await machine.fs.files.write(handle, 6, b", open")
        await machine.engine.disk_sync.sync_closed()
    assert await after_power_cut(lab, machine) == {"d/log": b"closed, open"}


@in_lab
async def test_file_that_is_being_rewritten_is_not_synced_half_done(lab):
    machine = await offline_machine(lab, a=b"stored")
    await machine.write("d/a", b"closed")
    async with machine.opened("d/a", os.O_WRONLY | os.O_TRUNC) as handle:
        await machine.fs.files.write(handle, 0, b"ha")
        await machine.engine.disk_sync.sync_closed()
    assert await after_power_cut(lab, machine) == {"d/a": b"stored"}


@in_lab
async def test_fsync_of_a_directory_keeps_its_new_entries(lab):
    machine = await offline_machine(lab)
    await machine.write("done", b"")
    await machine.fs.files.fsync_directory(machine.state.inodes[ROOT])
    assert await after_power_cut(lab, machine) == {"done": b""}


@in_lab
async def test_fsync_counts_although_another_call_failed_meanwhile(lab, monkeypatch):
    machine, failed = await offline_machine(lab), threading.Event()

    async def fail():
        await until(lambda: layer.syncing)
        with pytest.raises(OSError), machine.state.db:
            raise OSError("as when the disk is full")
        failed.set()

    await machine.write("d/a", b"precious")
    (layer,), fsync = (await machine.find("d/a")).layers, os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: (layer.syncing and failed.wait(PATIENCE), fsync(descriptor)))
    async with trio.open_nursery() as nursery, machine.opened("d/a", os.O_WRONLY) as handle:
        nursery.start_soon(fail)
        await machine.fs.files.fsync(handle)
    assert await after_power_cut(lab, machine) == {"d/a": b"precious"}


@in_lab
async def test_one_file_that_cannot_be_synced_does_not_hold_up_the_others(lab, monkeypatch):
    monkeypatch.setattr(disk_sync, "_BACKGROUND_BATCH", 1)
    machine = await offline_machine(lab)
    for name in "abc":
        await machine.write(f"d/{name}", name.encode())
    os.unlink(machine.state.spool.file((await machine.find("d/a")).layers[0].id))
    with pytest.raises(OSError):
        await machine.engine.disk_sync.sync_closed()
    assert await after_power_cut(lab, machine) == {"d/b": b"b", "d/c": b"c"}


@in_lab
async def test_sparse_file_is_set_aside_with_its_holes(lab):
    machine = await offline_machine(lab)
    await machine.write("d/image", b"synced", fsync=True)
    await machine.write("d/image", b"unsynced", offset=64 << 20)
    await machine.kill()
    machine.reboot()
    await machine.start()
    (kept,) = (machine.settings.state_dir / "set-aside").glob("*/*")
    assert kept.stat().st_blocks < 1000
    assert kept.read_bytes() == b"synced".ljust(64 << 20, b"\0") + b"unsynced"
    assert await machine.read("d/image") == b"synced"
