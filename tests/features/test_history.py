"""Kept versions: browsing, restoring, the view of the past, and pruning."""

import errno
import os
import shutil
import stat
import time

import pytest
import trio

from neofsfs.client.errors import Incomplete
from neofsfs.errors import UserError
from neofsfs.worker.evidence import Requested
from neofsfs.worker.jobs import Delete, Lock
from tests.features.aids import fails_with
from tests.support.machines import in_lab
from tests.support.mounts import wait_until

DAY = 86400
EVERYTHING = -3600  # an age that also covers Timestamps that rapid rewrites pushed ahead of the clock


def contents(top):
    return {str(file.relative_to(top)): file.read_bytes() for file in top.rglob("*") if file.is_file()}


def test_versions_are_browsed_restored_mounted_and_pruned(network, mount_as):
    container = network.create_container()
    with mount_as(network, container, "--keep-versions") as mount:
        top, history = mount.path, mount.path / ".neofs/versions"
        for path in ("plans/budget.ods", "gone/deep/file", "moved"):
            (top / path).parent.mkdir(parents=True, exist_ok=True)
            (top / path).write_bytes(path.encode())
        mount.sync()
        before, then = contents(top), int(time.time())
        wait_until(lambda: int(time.time()) > then)
        (top / "plans/budget.ods").write_bytes(b"spoilt")
        (top / "moved").rename(top / "target")
        shutil.rmtree(top / "gone")
        mount.sync()

        assert sorted(os.listdir(top)) == ["plans", "target"]
        assert {os.path.dirname(path): data for path, data in contents(history).items()} == before
        (older,) = (history / "plans/budget.ods").iterdir()
        assert older.suffix == ".ods"
        with fails_with(errno.EROFS):
            older.unlink()
        with mount_as(network, container, "--at", then) as past:
            assert contents(past.path) == before
            with fails_with(errno.EROFS):
                (past.path / "new").touch()

        shutil.copy(older, top / "plans/budget.ods")
        mount.sync()
        time.sleep(1)
        assert "Would delete 4 versions" in mount.run("prune", top, "--older-than", "0", "--dry-run").stdout
        assert "Deleted 4 versions" in mount.run("prune", top, "--older-than", "0").stdout
        assert contents(history) == {}
        assert contents(top) == {"plans/budget.ods": b"plans/budget.ods", "target": b"moved"}


def seed(lab, *versions, path="file"):
    """Each version is its age in days and its bytes, or None for a delete marker."""
    marker = {"S3-Meta-DeleteMarker": "1"}
    common = {"FilePath": path, "S3-Meta-VersioningState": "Enabled"}
    objects = [
        (common | {"Timestamp": str(int(time.time() - age * DAY))} | ({} if data else marker), data or b"")
        for age, data in versions
    ]
    return lab.sandbox.seed(lab.container, objects)


async def prune(machine, older_than=EVERYTHING, path=b"", dry_run=False):
    return (await machine.fs.commands.prune(path, older_than, dry_run))["versions"]


def left(lab):
    return [data for _, data in lab.stored()]


@in_lab
async def test_age_counts_from_when_a_version_gave_way(lab):
    seed(lab, (90, b"1"), (80, b"2"), (1, b"3"))
    seed(lab, (90, b"only"), path="old")
    seed(lab, (90, b"deleted lately"), (1, None), path="recent")
    seed(lab, (90, b"deleted long ago"), (80, None), path="dir/ancient")
    machine, everything = await lab.machine(), lab.stored()
    planned = await prune(machine, 30 * DAY, dry_run=True)
    assert ([version["path"] for version in planned], lab.stored()) == (["dir/ancient", "file"], everything)
    assert await prune(machine, 30 * DAY) == planned
    assert left(lab) == [b"2", b"3", b"only", b"", b"deleted lately"]
    assert await lab.cold_files() == {"file": b"3", "old": b"only"}


@in_lab
async def test_no_step_of_pruning_changes_the_tree(lab):
    await (plain := await lab.machine()).write("edited", b"from before versions were kept", fsync=True)
    await plain.kill()
    machine = await lab.machine(keep_versions=True)
    for content in (b"1", b"2"):
        for path in ("edited", "removed", "returned"):
            await machine.write(path, content, fsync=True)
        await machine.change("edited", mode=0o600)
        await machine.remove("returned")
        await machine.sync()
    await machine.remove("removed")
    await machine.write("returned", b"3")
    await machine.sync()

    watcher, run, turn = await lab.machine(read_only=True), machine.engine.network.run, trio.Lock()
    expected, steps = {"edited": b"2", "returned": b"3"}, []

    async def run_and_look(job):
        async with turn:
            result = await run(job)
            if isinstance(job, Delete):
                steps.append(await watcher.files())
        return result

    machine.engine.network.run = run_and_look
    assert len(await prune(machine)) == 6
    assert steps == [expected] * 10  # the versions, three delete markers and a companion
    assert lab.stored() == sorted(expected.items())
    assert stat.S_IMODE((await (await lab.machine()).find("edited")).mode) == 0o600


@in_lab
async def test_a_deleted_version_that_searches_bring_back_does_not_doom_the_current_one(lab):
    _, _, undone = seed(lab, (9, b"old"), (8, b"current"), (7, b"undone"))
    machine = await lab.machine()
    await (await lab.machine()).engine.network.call(Delete(undone, Requested(), foreign=False))
    lab.sandbox.faults.resurrect_rows()
    await prune(machine)
    await prune(await lab.machine())
    assert left(lab) == [b"current"]


@in_lab
async def test_a_version_that_searches_hide_is_not_uncovered(lab):
    hidden, _, _ = seed(lab, (9, b"1"), (8, b"2"), (7, None))
    machine = await lab.machine()
    with lab.sandbox.faults.hide_rows([hidden]):
        await prune(machine)
    assert await lab.cold_files() == {}


@in_lab
async def test_nothing_is_pruned_on_the_word_of_too_few_nodes(lab):
    seed(lab, (9, b"1"), (8, None))
    machine = await lab.machine()
    machine.engine.network.timeout = 1  # only now: on a busy machine connecting can take longer
    for node in (1, 2, 3):
        lab.sandbox.faults.down(node=node)
    with pytest.raises(Incomplete):
        await prune(machine, path=b"file")
    assert left(lab) == [b"", b"1"]


@pytest.mark.usefixtures("no_stale_answers")
@in_lab
async def test_a_locked_version_stays_covered_and_other_files_are_pruned(lab):
    _, locked, _ = seed(lab, (9, b"1"), (8, b"locked"), (7, None))
    seed(lab, (9, b"old"), (8, b"new"), path="other")
    machine = await lab.machine()
    await machine.engine.network.call(Lock(locked, lab.sandbox.epoch + 5))
    assert await prune(machine, dry_run=True) == await prune(machine)
    assert (left(lab), await lab.cold_files()) == ([b"", b"locked", b"new"], {"other": b"new"})


@in_lab
async def test_conflict_copies_and_namesakes_are_no_versions(lab):
    namesakes = [({"FileName": "image.jpg", "Timestamp": str(n)}, b"photo %d" % n) for n in (1, 2)]
    lab.sandbox.seed(lab.container, namesakes)
    one, other = await lab.machine(), await lab.machine()
    await one.write("file", b"one", fsync=True)
    await other.write("file", b"other", fsync=True)
    assert await prune(one) == []
    assert left(lab) == [b"one", b"other"]
    assert len(lab.sandbox.live_objects(lab.container)) == 4


@in_lab
async def test_a_version_that_an_open_file_builds_on_stays(lab):
    seed(lab, (9, b"base"))
    machine = await lab.machine(keep_versions=True)
    async with machine.opened("file", os.O_WRONLY):
        seed(lab, (8, b"newer"))
        assert await prune(machine) == []
    assert left(lab) == [b"base", b"newer"]


@in_lab
async def test_pruning_stays_within_its_path(lab):
    for path in ("top", "top/a", "top/ab", "top/b/c", "topmost"):
        seed(lab, (9, b"old"), (8, b"new"), path=path)
    machine = await lab.machine(subdir=b"top")
    with pytest.raises(UserError, match="no 'typo'"):
        await prune(machine, path=b"typo")
    assert [version["path"] for version in await prune(machine, path=b"a")] == ["a"]
    assert [version["path"] for version in await prune(machine)] == ["ab", "b/c"]
    assert [path for path, data in lab.stored() if data == b"old"] == ["top", "topmost"]


@in_lab
async def test_a_mount_without_the_option_destroys_no_history(lab):
    seed(lab, (9, b"1"), (8, b"2"))
    machine = await lab.machine()
    await machine.write("file", b"3", fsync=True)
    await machine.remove("file")
    await machine.sync()
    assert (left(lab), await lab.cold_files()) == ([b"", b"1", b"2"], {})


@in_lab
async def test_an_age_of_zero_prunes_versions_whose_timestamps_ran_ahead(lab):
    machine = await lab.machine(keep_versions=True)
    for data in (b"1", b"2", b"3", b"4"):  # each kept version is dated a second after the last
        await machine.write("f", data)
        await machine.sync()
    await machine.fs.commands.prune(b"", 0, False)
    assert lab.stored() == [("f", b"4")]
