"""In either layout, a file that is written from start to end is sent while it is written."""

import os
import subprocess

import pytest

from neofsfs.sync.push import edits, streaming
from neofsfs.worker.jobs import WriteToSpool
from tests.layered.aids import KIB, MIB, gc, noise, patched, traffic
from tests.support.machines import in_lab, orphaned_children, until
from tests.support.mounts import Mount

DATA = noise(7 * MIB + 5)
pytestmark = pytest.mark.parametrize("layout", ["plain", "layered"])


@pytest.fixture(autouse=True)
def _short_steps(monkeypatch):
    monkeypatch.setattr(streaming, "STEP", MIB)
    monkeypatch.setattr(edits, "_MAX_AGE", 3600)  # so that the open file is not stored halfway


async def half_written(lab, layout, released=False):
    """Gives a machine that has written 6 MiB of DATA and sent 3, and the open handle."""
    machine = await lab.machine(layout=layout)
    await machine.write("file", b"")
    handle = machine.fs.files.open(inode := await machine.find("file"), os.O_WRONLY | os.O_TRUNC, 0)
    await machine.sync()
    for offset in range(0, 6 * MIB, MIB):
        await machine.fs.files.write(handle, offset, DATA[offset : offset + MIB])
        await until(lambda: not machine.engine.streaming.sending(inode))
    assert traffic(machine) == 3 * MIB
    if released:
        assert await machine.engine.streaming.make_room()
        assert os.stat(machine.state.content(inode).top.path).st_blocks * 512 < 3 * MIB + 256 * KIB
    return machine, handle


async def assert_stored(lab, machine, files):
    assert not await machine.sync()
    assert await machine.files() == await lab.cold_files() == files
    await gc(machine)
    assert orphaned_children(lab.sandbox, lab.container) == 0


@pytest.mark.parametrize("released", [False, True])
@in_lab
async def test_each_byte_is_sent_once_whatever_the_file_is_called_in_the_end(lab, layout, released):
    machine, handle = await half_written(lab, layout, released)
    await machine.rename("file", "done")
    await machine.change("done", mode=0o600)
    await machine.fs.files.write(handle, 6 * MIB, DATA[6 * MIB :])
    machine.fs.files.release(handle)
    await machine.sync()
    assert machine._workers.statistics().uploaded_bytes < len(DATA) + 4 * KIB
    await assert_stored(lab, machine, {"done": DATA})


@in_lab
async def test_it_enters_the_cache_without_a_copy(lab, layout):
    machine, handle = await half_written(lab, layout)
    machine.fs.files.release(handle)
    await machine.sync()
    assert not [job for job in machine.jobs if isinstance(job, WriteToSpool)]
    machine.offline = True
    assert await machine.read("file") == DATA[: 6 * MIB]


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("change", ["write", "truncate", "remove"])
@in_lab
async def test_a_change_behind_what_was_sent_is_kept_and_leaves_no_parts(lab, layout, change, released):
    machine, handle = await half_written(lab, layout, released)
    if change == "write":
        await machine.fs.files.write(handle, 100, b"header")
    elif change == "truncate":
        await machine.change("file", size=MIB + 1)
    machine.fs.files.release(handle)
    if change == "remove":
        await machine.remove("file")
    expected = {"write": patched(DATA[: 6 * MIB], 100, b"header"), "truncate": DATA[: MIB + 1]}.get(change)
    await assert_stored(lab, machine, {"file": expected} if expected else {})


@pytest.mark.parametrize("released", [False, True])
@in_lab
async def test_a_killed_mount_finishes_what_was_written(lab, layout, released):
    machine, _ = await half_written(lab, layout, released)
    await machine.crash()
    await machine.write("file", b"after the restart", 6 * MIB)
    await assert_stored(lab, machine, {"file": DATA[: 6 * MIB] + b"after the restart"})


@pytest.mark.parametrize("released", [False, True])
@in_lab
async def test_a_power_cut_brings_back_the_old_version_and_leaves_no_parts(lab, layout, released):
    machine, _ = await half_written(lab, layout, released)
    await machine.cut_power()
    await assert_stored(lab, machine, {"file": b""})


@in_lab
async def test_an_fsync_halfway_loses_nothing(lab, layout):
    machine, handle = await half_written(lab, layout, released=True)
    await machine.fs.files.fsync(handle)
    assert await lab.cold_files() == {"file": DATA[: 6 * MIB]}
    await machine.fs.files.write(handle, 6 * MIB, DATA[6 * MIB :])
    machine.fs.files.release(handle)
    await assert_stored(lab, machine, {"file": DATA})


@pytest.mark.parametrize(("old_size", "start"), [(MIB, 0), (MIB + 7, MIB), (8 * MIB, 3)])
@in_lab
async def test_bytes_written_over_old_ones_are_sent_ahead_and_outlive_their_release(lab, layout, old_size, start):
    machine, old = await lab.machine(layout=layout), noise(old_size, 1)
    await machine.write("file", old, fsync=True)
    async with machine.opened("file", os.O_WRONLY) as handle:
        for offset in range(0, len(DATA), MIB):
            await machine.fs.files.write(handle, start + offset, DATA[offset : offset + MIB])
        while await machine.engine.streaming.make_room():
            pass
        assert os.stat(machine.state.content(await machine.find("file")).top.path).st_blocks * 512 < 4 * MIB
    await assert_stored(lab, machine, {"file": patched(old, start, DATA)})


def test_a_file_larger_than_the_disk_is_copied_in(network, small_disk, tmp_path, layout):
    (source := tmp_path / "source").write_bytes(data := noise(48 * MIB))
    container, disk = network.create_container(), small_disk(20)
    with Mount(network.endpoints, network.key_file, container, disk, "--layout", layout) as mount:
        subprocess.run(["cp", source, mount.path / "large"], check=True, timeout=150)
        mount.unmount()
    with Mount(network.endpoints, network.key_file, container, tmp_path) as mount:
        assert (mount.path / "large").read_bytes() == data
