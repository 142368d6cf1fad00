"""Orders of events that could lose a file, bring one back, or leave work waiting for ever."""

import os
import time

import pytest
import trio

from neofsfs.state.schema import BLOCKED
from neofsfs.worker.jobs import BaseGone, Delete, Store
from tests.support.machines import in_lab, until


async def two_machines(lab, *links, **files):
    """The first has stored the files. The second knows their names, but has none of their bytes."""
    first = await lab.machine()
    for name, data in files.items():
        await first.write(name, data)
    for old, new in links:
        await first.link(old, new)
    await first.sync()
    return first, await lab.machine()


@in_lab
async def test_renamed_file_outlives_another_writers_edit_of_its_old_name(lab):
    other, mine = await two_machines(lab, log=b"old lines")
    with lab.sandbox.faults.refuse(2054, kind="put", when=lambda call: b"log.1" in call.request.SerializeToString()):
        await mine.rename("log", "log.1")
        await mine.write("log", b"new lines")
        await mine.drain()
        await other.refresh()
        await other.write("log", b"newer lines")
        await other.sync()
    assert not await mine.sync()
    assert await lab.cold_files() == {"log.1": b"old lines", "log": b"newer lines"}


@pytest.mark.parametrize(("removed", "renamed"), [("a", "b"), ("b", "a")])
@in_lab
async def test_hard_link_is_renamed_while_another_writer_removes_its_twin(lab, removed, renamed):
    other, mine = await two_machines(lab, ("a", "b"), a=b"shared")
    await other.remove(removed)
    await other.sync()
    await mine.rename(renamed, "c")
    await mine.drain()
    assert await lab.cold_files() == {"c": b"shared"}


@in_lab
async def test_link_to_a_file_that_another_writer_deleted_is_not_retried_for_ever(lab):
    other, mine = await two_machines(lab, a=b"gone")
    await other.remove("a")
    await other.sync()
    await mine.link("a", "b")
    await mine.drain()
    assert await mine.files() == await lab.cold_files() == {}


@pytest.mark.parametrize("removed", ["a", "b"])
@in_lab
async def test_chmod_does_not_bring_back_a_hard_link_that_another_writer_removed(lab, removed):
    other, mine = await two_machines(lab, ("a", "b"), a=b"shared")
    (kept,) = {"a", "b"} - {removed}
    await other.remove(removed)
    await other.sync()
    mine.stalled = Store
    await mine.change(kept, mode=0o600)
    await mine.refresh()
    mine.stalled = ()
    await mine.drain()
    assert await lab.cold_files() == {kept: b"shared"}


@in_lab
async def test_deletion_goes_on_when_its_successors_directory_moves(lab):
    machine = await lab.machine()
    await machine.mkdir("d")
    await machine.write("d/a", b"old")
    await machine.sync()
    await machine.remove("d/a")
    async with machine.opened("d/a", os.O_WRONLY | os.O_CREAT) as handle:
        await machine.fs.files.write(handle, 0, b"new")
        await until(lambda: machine.state.objects.select("due = ?", BLOCKED))
        await machine.rename("d", "e")
    await machine.drain()
    assert lab.stored() == [("e/a", b"new")]


@in_lab
async def test_edit_of_a_conflict_copy_also_deletes_what_the_copy_hid(lab):
    other, mine = await two_machines(lab, a=b"base")
    other.stalled = mine.stalled = Delete
    for machine, data in ((other, b"one"), (mine, b"two")):
        await machine.write("a", data, fsync=True)
    third = await lab.machine()
    (copy,) = (await third.files()).keys() - {"a"}
    await third.write(copy, b"edited")
    await third.drain()
    assert lab.stored() == sorted([("a", await third.read("a")), (copy, b"edited")])


@in_lab
async def test_a_hard_link_to_a_conflict_copy_is_one_on_every_machine(lab):
    other, mine = await two_machines(lab, a=b"base")
    for machine, data in ((other, b"one"), (mine, b"two")):
        await machine.write("a", data)
    for machine in (other, mine):
        await machine.sync()
    await mine.refresh()
    before = await mine.files()
    (copy,) = before.keys() - {"a"}
    await mine.link(copy, "b")
    await mine.sync()
    cold = await lab.machine()
    assert await cold.files() == {**before, "b": before[copy]}
    assert await cold.find(copy) is await cold.find("b")


@in_lab
async def test_sync_ends_when_a_rename_turns_out_to_have_nothing_to_store(lab):
    other, mine = await two_machines(lab, a=b"deleted elsewhere", b=b"replaced here")
    await other.remove("a")
    await other.sync()
    handle = mine.fs.files.add_handle(await mine.find("a"), os.O_WRONLY)
    await mine.refresh()
    mine.fs.files.release(handle)
    await mine.rename("a", "b")
    await mine.drain()
    assert await mine.files() == await lab.cold_files() == {"b": b"replaced here"}


@in_lab
async def test_truncation_during_the_upload_of_a_rename_is_no_failure(lab):
    _, mine = await two_machines(lab, a=b"0123456789")
    mine.stalled = Store
    await mine.rename("a", "b")
    await until(lambda: mine.state.journal.all())
    await mine.change("b", size=4)
    await mine.engine.copies.copy_up(await mine.find("b")).outcome()
    mine.stalled = ()
    await mine.crash()
    await mine.drain()
    assert lab.stored() == [("b", b"0123")]


@in_lab
async def test_shell_redirection_does_not_store_the_empty_file_first(lab):
    machine, _ = await two_machines(lab, out=b"yesterday's result")
    handle = machine.fs.files.open(await machine.find("out"), os.O_WRONLY | os.O_TRUNC, 0)
    await machine.fs.files.flush(handle)  # the shell closes one copy of the descriptor
    await machine.engine.disk_sync.sync_closed()
    await trio.sleep(0.5)
    await machine.cut_power()
    assert await machine.files() == await lab.cold_files() == {"out": b"yesterday's result"}


@in_lab
async def test_restored_predecessor_is_not_the_object_that_a_rename_still_needs(lab):
    _, mine = await two_machines(lab, a=b"precious")
    mine.offline = True
    await mine.rename("a", "backup")
    await mine.write("a", b"never synced")
    await mine.engine.disk_sync.sync()
    await mine.cut_power()
    mine.offline, mine.stalled = False, Store
    await mine.refresh()
    if await mine.find("a"):
        await mine.remove("a")
    await trio.sleep(0.5)
    mine.stalled = ()
    await mine.drain()
    assert lab.stored() == [("backup", b"precious")]


@in_lab
async def test_sync_does_not_hammer_nodes_that_fail_a_deletion(lab):
    machine, _ = await two_machines(lab, a=b"content")
    await machine.remove("a")
    with lab.sandbox.faults.refuse(1024, kind="delete"):
        await machine.fs.commands.sync(b"", 1.5, lambda *_: None)
    assert sum(isinstance(job, Delete) for job in machine.jobs) <= 3
    assert not await machine.sync() and not lab.stored()


@in_lab
async def test_concurrent_edits_of_a_hard_linked_file_under_different_names_both_survive(lab):
    other, mine = await two_machines(lab, ("a", "b"), a=b"base")
    for machine, kept, removed in ((other, "a", "b"), (mine, "b", "a")):
        await machine.link(kept, f"{kept}2")
        await machine.remove(removed)
        await machine.write(kept, f"edit of {kept}".encode())
        await machine.sync()
    expected = {"a": b"edit of a", "a2": b"edit of a", "b": b"edit of b", "b2": b"edit of b"}
    assert await mine.files() == await other.files() == await lab.cold_files() == expected


@in_lab
async def test_sync_also_waits_until_a_replaced_companion_is_deleted(lab):
    machine = await lab.machine(write_delay=3600)
    await machine.write("a", b"content", fsync=True)
    for mode in (0o600, 0o640):
        await machine.change("a", mode=mode)
        await machine.sync()
    assert len(lab.sandbox.live_objects(lab.container)) == 2


@in_lab
async def test_edit_of_a_foreign_file_shows_before_that_is_deleted(lab):
    """The foreign writer's clock is ahead, so the edits tie with its objects, and half of them rank lower."""
    ahead, names = str(int(time.time()) + 100), [f"file{number}" for number in range(12)]
    lab.sandbox.seed(lab.container, [({"FilePath": name, "Timestamp": ahead}, b"foreign") for name in names])
    machine = await lab.machine()
    machine.stalled = Delete
    for name in names:
        await machine.write(name, b"edited", fsync=True)
    assert await lab.cold_files() == dict.fromkeys(names, b"edited")


@in_lab
async def test_rename_is_not_withdrawn_from_under_a_writer(lab):
    other, mine = await two_machines(lab, log=b"deleted elsewhere")
    async with mine.opened("log", os.O_WRONLY | os.O_APPEND) as handle:
        mine.engine.cache.discard((await mine.find("log")).base)
        await other.remove("log")
        await other.sync()
        await mine.rename("log", "log.1")
        await mine.drain()
        await mine.fs.files.write(handle, 17, b"a line")
        with pytest.raises(BaseGone):
            await mine.fs.files.fsync(handle)


@in_lab
async def test_removal_that_a_full_disk_interrupts_leaves_no_layer_behind(lab):
    machine = await lab.machine(write_delay=3600)
    await machine.write("a", b"unsent")
    inode = await machine.find("a")
    with machine.state.db:
        machine.state.tree.detach(*machine.state.tree.names_of(inode.ino), inode)
        machine.state.inodes.save(inode)
    with machine.full_disk(), pytest.raises(OSError):
        machine.engine.orphans.release(inode)
    machine.engine.orphans.release(inode)
    assert not machine.state.spool.layered_inodes()


@pytest.mark.parametrize("size", [0, 2, 11])
@in_lab
async def test_truncation_that_fails_on_a_full_disk_changes_nothing(lab, size):
    _, machine = await two_machines(lab, a=b"0123456789")
    machine.engine.edits.write_delay = 3600
    await machine.write("a", b"more", offset=10)
    with machine.full_disk(), pytest.raises(OSError):
        await machine.change("a", size=size)
    assert await machine.read("a") == b"0123456789more"
    await machine.change("a", size=size)
    await machine.crash()
    assert await machine.read("a") == b"0123456789more"[:size]


@in_lab
async def test_file_that_is_closed_on_a_full_disk_keeps_its_size(lab):
    machine = await lab.machine(write_delay=3600)
    await machine.write("a", b"")
    handle = machine.fs.files.open(await machine.find("a"), os.O_WRONLY, 0)
    await machine.fs.files.write(handle, 0, b"content")
    with machine.full_disk():
        await machine.fs.files.flush(handle)
        machine.fs.files.release(handle)
    assert not await machine.sync()
    assert lab.stored() == [("a", b"content")]


@in_lab
async def test_hard_link_whose_upload_lags_shows_the_new_content(lab):
    writer, reader = await two_machines(lab, ("a", "b"), a=b"base")
    with lab.sandbox.faults.hang(kind="put", skip=1) as held:
        await writer.write("a", b"edited")
        await until(lambda: held.hits)
        assert await reader.files() == await lab.cold_files() == {"a": b"edited", "b": b"edited"}


@in_lab
async def test_what_a_withdrawn_exchange_uncovers_is_shown(lab):
    for timestamp, path, data in ((1, "c", b"hidden"), (2, "c", b"shown"), (1, "b", b"doomed")):
        lab.sandbox.seed(lab.container, [({"FilePath": path, "Timestamp": str(timestamp)}, data)])
    mine, other = await lab.machine(write_delay=600), await lab.machine()
    doomed = await mine.find("b")
    await mine.rename("b", "c", exchange=True)
    await other.remove("b")
    await other.sync()
    async with trio.open_nursery() as nursery:
        with lab.sandbox.faults.hang(kind="put"):  # so that "c" is withdrawn before "b" is stored
            nursery.start_soon(mine.sync)
            await until(lambda: not (doomed.nlink or doomed.uploading))
    assert await mine.files() == await lab.cold_files() == {"b": b"shown", "c": b"hidden"}
