"""Waiting for a file with many names ends, whichever of them moves."""

import pytest
import trio

from neofsfs.worker.evidence import Requested
from neofsfs.worker.jobs import Delete
from tests.support.machines import PATIENCE, in_lab


@pytest.mark.parametrize("moved", "ac")
@pytest.mark.parametrize("wait", ["sync", "fsync"])
@in_lab
async def test_waiting_ends_after_one_of_four_names_moves(lab, moved, wait):
    machine = await lab.machine(write_delay=600)
    await machine.write("a", b"x")
    await machine.mkdir("dir")
    for name in "bcd":
        await machine.link("a", name)
    await machine.sync()
    await machine.rename(moved, f"dir/{moved}")
    if wait == "fsync":
        with trio.move_on_after(PATIENCE) as waiting:
            await machine.fs.files.fsync_directory(await machine.find(""))
        assert not waiting.cancelled_caught, machine.explain()
    else:
        await machine.sync()
    assert lab.stored() == sorted((f"dir/{name}" if name == moved else name, b"x") for name in "abcd")


@in_lab
async def test_a_name_that_the_writer_missed_shows_the_new_content_and_outlives_the_others(lab):
    machine = await lab.machine()
    await machine.write("a", b"old")
    await machine.link("a", "b")
    await machine.sync()
    writer = await lab.machine()
    with writer.struck_after_write(0):
        await writer.write("a", b"newest")
        await writer.ended.wait()
    (seen,) = (path for path, data in lab.stored() if data == b"newest")
    assert await machine.files() == {"a": b"newest", "b": b"newest"}
    await machine.remove(seen)
    await machine.sync()
    assert lab.stored() == [("b" if seen == "a" else "a", b"newest")]


@in_lab
async def test_sync_ends_when_the_other_name_of_a_removed_link_is_gone_already(lab):
    machine = await lab.machine()
    await machine.write("a", b"data")
    await machine.link("a", "b")
    await machine.sync()
    inode, objects = await machine.find("a"), machine.state.objects
    base = objects.get(inode.base).row
    (twin,) = (one.id for one in lab.sandbox.live_objects(lab.container) if one.id != base.id)
    await machine.engine.network.call(Delete(twin, Requested(), foreign=False))
    with machine.state.db:  # as a listing leaves it while the file is open for writing
        objects.drop(twin)
    await machine.remove(base.name.decode())
    assert not await machine.sync() and not lab.stored()


@in_lab
async def test_many_links_cost_no_more_each_than_a_few(lab):
    machine = await lab.machine(write_delay=600)

    async def rows_written(prefix, count):
        before = machine.state.db.value("SELECT total_changes()")
        await machine.write(prefix, b"x")
        for number in range(count):
            await machine.link(prefix, f"{prefix}{number}")
        await machine.remove(f"{prefix}0")
        await machine.sync()
        return machine.state.db.value("SELECT total_changes()") - before

    few, many = await rows_written("a", 30), await rows_written("b", 90)
    assert many < 4 * few
    names = ["a", "b", *(f"a{number}" for number in range(1, 30)), *(f"b{number}" for number in range(1, 90))]
    assert lab.stored() == sorted((name, b"x") for name in names)


@in_lab
async def test_a_link_made_after_the_others_are_stored_changes_them_all(lab):
    machine = await lab.machine(write_delay=600)
    await machine.write("a", b"x")
    for name in "bc":
        await machine.link("a", name)
        await machine.sync()
    other = await lab.machine()
    await other.remove("c")
    await other.sync()
    cold = await lab.machine()
    assert (await cold.find("a")).ctime == (await machine.find("a")).ctime
    assert await cold.files() == {"a": b"x", "b": b"x"}
