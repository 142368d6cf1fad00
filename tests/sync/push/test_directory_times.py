"""A directory's times are stored when only its entries have changed, cheaply and without undoing anything."""

import os

import pytest
import trio

from neofsfs.sync.push.directory_times import QUIET_AFTER
from neofsfs.worker import jobs
from tests.support.machines import in_lab, until
from tests.support.mounts import Mount


def companions(lab):
    live = (one.attributes for one in lab.sandbox.live_objects(lab.container, times=True))
    return sorted(one["Posix-Path"] for one in live if "Posix-Path" in one)


async def times(machine, path):
    inode = await machine.find(path)
    return inode.mtime, inode.ctime


def test_they_survive_a_cold_mount(network, tmp_path):
    with Mount(network.endpoints, network.key_file, network.create_container(), tmp_path) as mount:
        directories = [mount.path / name for name in (".", "grown", "shrunk", "shrunk/dated")]
        for directory in directories[1:]:
            directory.mkdir()
            (directory / "old").touch()
        mount.sync()
        for name in ("new", "grown/new", "shrunk/dated/new"):
            (mount.path / name).touch()
        (mount.path / "shrunk/old").unlink()
        mount.sync()
        os.utime(mount.path / "shrunk/dated", ns=(1, 2))

        def shown():
            assert sorted(os.listdir(mount.path)) == ["grown", "new", "shrunk"]
            return [(path.stat().st_mtime_ns, path.stat().st_ctime_ns) for path in directories]

        expected = shown()
        mount.remount()
        assert shown() == expected


@pytest.mark.parametrize("seeded", ["top/directory/", "top/directory/file"])
@in_lab
async def test_one_companion_stays_and_goes_with_the_directory(lab, seeded):
    lab.sandbox.seed(lab.container, [({"FilePath": seeded, "Timestamp": "1"}, b"")])
    for name in ("a", "b"):
        machine = await lab.machine()
        await machine.write(f"top/directory/{name}", b"")
        await machine.sync()
        expected = await times(machine, "top/directory")
        assert await times(await lab.machine(), "top/directory") == expected
        assert await times(await lab.machine(subdir=b"top/directory"), "") == expected
        assert companions(lab) == ["top/directory/"]
    await machine.rename("top", "moved")
    await machine.sync()
    assert await times(await lab.machine(), "moved/directory") == expected
    assert companions(lab) == ["."]


@pytest.fixture
def virtual_clock(lab):
    lab.use_virtual_clock()


@pytest.mark.usefixtures("virtual_clock")
@in_lab
async def test_a_journal_that_comes_and_goes_costs_one_companion_at_the_end(lab):
    machine = await lab.machine()
    await machine.mkdir("db")
    await machine.sync()
    directory = await machine.find("db")
    machine.jobs.clear()

    def sent():
        return sum(isinstance(job, jobs.Store) and "Posix-Path" in dict(job.header) for job in machine.jobs)

    for _ in range(4):
        await machine.write("db/journal", b"x", fsync=True)
        await machine.fs.files.fsync_directory(directory)
        await machine.remove("db/journal")
        await machine.fs.files.fsync_directory(directory)
        await trio.sleep(0.9 * QUIET_AFTER)
    await machine.crash()
    assert not sent()
    await trio.sleep(3 * QUIET_AFTER)
    assert sent() == 1
    assert await times(await lab.machine(), "db") == (directory.mtime, directory.ctime)


@in_lab
async def test_they_undo_neither_a_chmod_nor_a_removal_by_another_mount(lab):
    one = await lab.machine()
    for name in ("private", "removed"):
        await one.mkdir(name)
    await one.fs.metadata.set_xattr(await one.find("private"), b"user.note", b"kept")
    await one.sync()
    other = await lab.machine()
    await one.change("private", mode=0o700)
    await one.remove("removed")
    await one.sync()
    for name in ("private/file", "removed/file"):
        await other.write(name, b"")
        await other.remove(name)
    await other.sync()
    assert companions(lab) == [".", "private/", "removed/"]
    cold = await lab.machine()
    assert {path: inode.mode & 0o777 for path, inode in cold.inodes().items()} == {"private": 0o700}
    assert await cold.fs.metadata.get_xattr(await cold.find("private"), b"user.note") == b"kept"
    await cold.sync()
    assert "removed/" not in companions(lab)


@in_lab
async def test_sync_waits_for_the_companion_that_a_background_round_replaces(lab):
    machine = await lab.machine()
    await machine.write("a", b"")
    await machine.sync()
    await machine.write("b", b"")
    await machine.drain()
    async with trio.open_nursery() as nursery:
        machine.stalled = (jobs.Store,)
        nursery.start_soon(machine.engine.directory_times.store_within, b"", trio.current_time())
        await until(machine.engine.directory_times._sending.locked)
        nursery.start_soon(machine.sync)
        await until(lambda: machine.engine.directory_times._sending.statistics().tasks_waiting)
        machine.stalled = ()
    assert companions(lab) == ["."]
