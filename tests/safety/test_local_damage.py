"""Bytes that the local disk damaged or lost never become a stored object, and the user is told."""

import contextlib
import errno
import os
import random
import shutil
from pathlib import Path

import pytest
import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.errors import UserError
from neofsfs.sandbox import status
from neofsfs.state.export import export_unsent
from neofsfs.worker import jobs
from tests.safety.aids import HELD_BACK, fails_with
from tests.support.machines import in_lab, until
from tests.support.mounts import Mount, wait_until

OLD, NEW = (random.Random(seed).randbytes(300_000) for seed in range(2))


def largest_file(directory):
    return max((file for file in Path(directory).rglob("*") if file.is_file()), key=lambda file: file.stat().st_size)


def flip(file, offset=100_000):
    with open(file, "r+b") as opened:
        byte = os.pread(opened.fileno(), 1, offset)[0]
        os.pwrite(opened.fileno(), bytes([byte ^ 1]), offset)


def failures(machine):
    return {failure["path"]: failure["error"] for failure in machine.fs.commands.status()["failed"]}


async def machine_with_stored_file(lab):
    machine = await lab.machine(write_delay=600)
    await machine.write("f", OLD)
    await machine.sync()
    return machine


@pytest.mark.parametrize("use", ["rename", "append", "read"])
def test_a_damaged_cache_file_is_fetched_again(network, tmp_path, use):
    with Mount(network.endpoints, network.key_file, network.create_container(), tmp_path) as mount:
        (mount.path / "f").write_bytes(OLD)
        mount.remount(cold=True)
        assert (mount.path / "f").read_bytes() == OLD
        mount.unmount()
        flip(largest_file(mount.cache_dir))
        mount.start()
        name, expected = "g" if use == "rename" else "f", OLD + b"more" * (use == "append")
        if use == "rename":
            os.rename(mount.path / "f", mount.path / "g")
        elif use == "append":
            with open(mount.path / "f", "ab") as file:
                file.write(b"more")
        mount.sync()
        assert (mount.path / name).read_bytes() == expected
        log = mount.log()
        mount.remount(cold=True)
        assert (mount.path / name).read_bytes() == expected
        assert "damaged" in log


async def machine_with_damaged_copy(lab):
    machine = await machine_with_stored_file(lab)
    await machine.write("f", b"edit", offset=0)
    inode = await machine.find("f")
    await until(lambda: len(machine.state.spool.layers(inode)) == 2)
    flip(machine.state.spool.file(machine.state.spool.layers(inode)[0].id))
    return machine


@in_lab
async def test_a_copy_without_checksums_is_not_uploaded(lab):
    """Release 0.1.0 left such copies."""
    machine = await machine_with_damaged_copy(lab)
    machine.state.db.execute("DELETE FROM layer_checksums")
    await machine.crash()
    assert not await machine.sync()
    assert lab.stored() == [("f", b"edit" + OLD[4:])]


@in_lab
async def test_a_damaged_copy_of_a_deleted_version_is_kept_for_export(lab, tmp_path):
    machine, other = await machine_with_damaged_copy(lab), await lab.machine()
    await other.remove("f")
    await other.sync()
    assert await machine.sync() and not lab.stored()
    await machine.kill()
    with pytest.raises(UserError, match="'f' is exported as the disk has it"):
        export_unsent(machine.settings.state_dir, tmp_path / "rescued")
    flip(tmp_path / "rescued/f")
    assert (tmp_path / "rescued/f").read_bytes() == b"edit" + OLD[4:]


@pytest.mark.parametrize("reads", [False, True])
@in_lab
async def test_a_damaged_copy_of_the_stored_version_is_fetched_again(lab, reads):
    machine = await machine_with_damaged_copy(lab)
    if reads:
        assert await machine.read("f") == b"edit" + OLD[4:]
    assert not await machine.sync()
    assert lab.stored() == [("f", b"edit" + OLD[4:])]


@pytest.mark.parametrize("spoil", [flip, lambda file: os.truncate(file, 70_000), os.unlink])
@in_lab
async def test_a_damaged_spool_file_is_never_stored(lab, spoil):
    machine = await machine_with_stored_file(lab)
    await machine.write("f", NEW)
    file = machine.state.spool.file(machine.state.spool.layers(await machine.find("f"))[-1].id)
    await machine.kill()
    spoil(file)
    await machine.start()
    assert [failure["path"] for failure in await machine.sync()] == ["f"]
    with fails_with(errno.EIO):
        await machine.read("f")
    assert lab.stored() == [("f", OLD)]
    await machine.write("f", NEW)
    assert not await machine.sync()
    assert lab.stored() == [("f", NEW)]


@in_lab
async def test_a_write_beside_damage_does_not_make_it_look_right(lab, tmp_path):
    machine = await lab.machine(write_delay=600)
    await machine.write("f", NEW)
    flip(file := largest_file(machine.state.spool.directory))
    damaged = file.read_bytes()
    with fails_with(errno.EIO):
        await machine.write("f", b"edit", offset=100_001)
    assert await machine.sync() and not lab.stored()
    await machine.kill()
    with pytest.raises(UserError, match="'f' is exported as the disk has it"):
        export_unsent(machine.settings.state_dir, tmp_path / "rescued")
    assert (tmp_path / "rescued/f").read_bytes() == damaged


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("noticed_by", ["background", "upload"])
@in_lab
async def test_a_failed_fsync_is_remembered_until_the_file_is_rewritten(lab, caplog, noticed_by, in_place):
    machine = await machine_with_stored_file(lab)
    lab.disk.fails = lambda file: file.parent.name == "spool"
    await machine.write("f", NEW)
    if noticed_by == "background":
        await until(lambda: "disk" in caplog.text or "Input/output error" in caplog.text)
    else:
        assert await machine.sync()
    lab.disk.fails = lambda file: False
    assert "'f'" in caplog.text
    for _ in range(2):
        assert "local disk" in failures(machine)["f"]
        assert await machine.sync() and lab.stored() == [("f", OLD)]
        with fails_with(errno.EIO):
            await machine.write("f", b"more", offset=len(NEW), fsync=True)
        await machine.crash()
    await machine.write("f", NEW + b"more", offset=0 if in_place else None, fsync=True)
    assert not await machine.sync()
    assert lab.stored() == [("f", NEW + b"more")]


@pytest.mark.parametrize("name", ["state.db-wal", "spool"])
@in_lab
async def test_nothing_is_sent_after_the_state_directory_fails_to_sync(lab, name):
    machine = await machine_with_stored_file(lab)
    lab.disk.fails = lambda file: file.name == name
    with fails_with(errno.EIO):
        await machine.write("f", NEW, fsync=True)
    lab.disk.fails = lambda file: False
    assert await machine.sync() and lab.stored() == [("f", OLD)]
    assert "mount again" in machine.fs.commands.status()["warnings"][0]["error"]
    await machine.crash()
    assert not await machine.sync()
    assert lab.stored() == [("f", NEW)]


@in_lab
async def test_a_files_failure_is_remembered_when_the_whole_disk_fails(lab):
    machine = await machine_with_stored_file(lab)
    lab.disk.fails = lambda file: True
    with fails_with(errno.EIO):
        await machine.write("f", NEW, fsync=True)
    await machine.kill()
    lab.disk.fails = lambda file: False
    await machine.start()
    assert await machine.sync() and lab.stored() == [("f", OLD)]
    assert "local disk" in failures(machine)["f"]


def test_a_failed_copy_up_is_reported_and_tried_again(make_mount, small_disk):
    data, disk = random.Random(0).randbytes(5 << 20), small_disk(24)
    writer = make_mount()
    (writer.path / "large.bin").write_bytes(data)
    writer.sync()
    mount = make_mount(*HELD_BACK, state_dir=disk / "state")
    (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - (8 << 20)))
    with open(mount.path / "large.bin", "ab") as file:
        file.write(b"edit")
    wait_until(lambda: "large.bin" in mount.log(), timeout=10)
    [warning] = mount.status()["warnings"]
    assert warning["path"] == "large.bin" and "no room" in warning["error"]
    (disk / "filler").unlink()
    wait_until(lambda: not mount.status()["warnings"])
    (writer.path / "large.bin").unlink()
    writer.sync()
    mount.sync()
    assert (make_mount().path / "large.bin").read_bytes() == data + b"edit"


def test_a_second_mount_of_the_cache_directory_leaves_pinned_data(make_mount):
    first = make_mount("--metadata-ttl", "inf")
    (first.path / "f").write_bytes(OLD)
    first.remount(cold=True)
    first.run("pin", first.path / "f")
    downloaded = first.status()["downloaded_bytes"]
    make_mount("--cache-size", "1K", cache_dir=first.cache_dir).unmount()
    assert (first.path / "f").read_bytes() == OLD
    assert first.status()["downloaded_bytes"] == downloaded


@in_lab
async def test_an_intact_copy_without_checksums_outlives_a_failed_head(lab):
    machine = await machine_with_stored_file(lab)
    await machine.write("f", b"edit", offset=0)
    inode = await machine.find("f")
    await until(lambda: len(machine.state.spool.layers(inode)) == 2)
    other = await lab.machine()
    await other.remove("f")
    await other.sync()
    machine.state.db.execute("DELETE FROM layer_checksums")  # as release 0.1.0 left it
    await machine.kill()
    shutil.rmtree(machine.settings.cache_dir)  # no upload reads that release's cache
    with lab.sandbox.faults.refuse(status.INTERNAL, kind="head"):
        await machine.start()
        await trio.sleep(1)
    await machine.sync()
    assert lab.stored() == [("f", b"edit" + OLD[4:])]


@in_lab
async def test_a_damaged_copy_of_a_deleted_version_outlives_a_failed_head(lab, tmp_path):
    machine, other = await machine_with_damaged_copy(lab), await lab.machine()
    await other.remove("f")
    await other.sync()
    with lab.sandbox.faults.refuse(status.BUSY, kind="head"), contextlib.suppress(OSError, NeoFSError):
        await machine.read("f")
    await machine.kill()
    with contextlib.suppress(UserError):
        export_unsent(machine.settings.state_dir, tmp_path / "rescued")
    assert (tmp_path / "rescued/f").read_bytes()[200_000:] == OLD[200_000:]


@in_lab
async def test_a_file_whose_spool_file_went_missing_between_mounts_can_be_written_again(lab):
    machine = await lab.machine(write_delay=3600)
    await machine.write("a", b"doomed")
    await machine.engine.disk_sync.sync(await machine.find("a"))
    await machine.kill()
    (file,) = (machine.settings.state_dir / "spool").iterdir()
    file.unlink()
    await machine.start()
    await machine.write("a", b"written again")
    assert not await machine.sync()
    assert lab.stored() == [("a", b"written again")]


@in_lab
async def test_a_synced_rewrite_over_a_failed_layer_survives_a_power_cut(lab):
    machine = await lab.machine()
    machine.stalled = jobs.Abandon  # as with a slow or absent network
    lab.disk.fails = lambda file: file.parent.name == "spool"
    await machine.write("a", b"doomed")
    await until(lambda: machine.fs.commands.status()["failed"])
    lab.disk.fails = lambda file: False
    await machine.write("a", b"written again")
    await machine.engine.disk_sync.sync(await machine.find("a"))  # fsync with --durability local
    await machine.cut_power()
    machine.stalled = ()
    await machine.sync()
    assert lab.stored() == [("a", b"written again")]


@in_lab
async def test_a_copy_of_the_base_that_cannot_be_recorded_is_removed(lab):
    lab.sandbox.seed(lab.container, [({"FilePath": "a"}, b"stored")])
    machine = await lab.machine(write_delay=3600)
    machine.offline = True
    await machine.write("a", b"!", offset=6)
    with machine.full_disk():
        machine.offline = False
        await until(lambda: machine.fs.commands.status()["warnings"])
    assert not await machine.sync()
    await until(lambda: not any((machine.settings.state_dir / "spool").iterdir()), lambda: "a spool file is left over")
