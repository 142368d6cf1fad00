"""Local changes to a file whose stored object has gone meanwhile."""

import os

import pytest

from tests.support.machines import in_lab

pytestmark = pytest.mark.sandbox(nodes=2)


async def deleted_long_ago(lab):
    """A machine that was away while `a` was deleted, and until the tombstone had expired."""
    other = await lab.machine()
    await other.write("a", b"deleted", fsync=True)
    await other.write("b", b"other", fsync=True)
    mine = await lab.machine()
    mine.offline = True
    await other.remove("a")
    await other.sync()
    lab.sandbox.tick_epoch(100_000)
    assert not [one for one in lab.sandbox.physical_objects(lab.container) if one.type == "TOMBSTONE"]
    return mine


@pytest.mark.parametrize("name", ["a", "c"])
@in_lab
async def test_rewritten_file_is_stored(lab, name):
    mine = await deleted_long_ago(lab)
    await mine.write("a", b"rewritten")
    await mine.rename("a", name)
    mine.offline = False
    assert not await mine.sync()
    assert dict(lab.stored()) == {name: b"rewritten", "b": b"other"}


@in_lab
async def test_rename_is_withdrawn_and_what_it_replaced_returns(lab):
    mine = await deleted_long_ago(lab)
    await mine.rename("a", "b")
    mine.offline = False
    with lab.sandbox.faults.delay(0.3, kind="search"):  # sync has to wait for the upload's clean-up too
        assert not await mine.sync()
    assert await mine.read("b") == b"other"
    assert lab.stored() == [("b", b"other")]


@in_lab
async def test_object_that_nodes_only_claim_not_to_have_is_not_given_up(lab):
    other = await lab.machine()
    await other.write("a", b"precious", fsync=True)
    mine = await lab.machine()
    with lab.sandbox.faults.refuse(2049, kind=("get", "head")):
        await mine.rename("a", "b")
        assert await mine.sync()
    assert not await mine.sync()
    assert lab.stored() == [("b", b"precious")]


@in_lab
async def test_object_that_searches_hide_as_well_is_not_deleted(lab):
    other = await lab.machine()
    await other.write("a", b"precious", fsync=True)
    mine = await lab.machine()
    with lab.sandbox.faults.refuse(2049, kind=("get", "head")), lab.sandbox.faults.empty_searches():
        await mine.rename("a", "b")
        await mine.drain()
    await mine.refresh()
    assert not await mine.sync()
    assert list((await mine.files()).values()) == [data for _, data in lab.stored()] == [b"precious"]


@pytest.mark.parametrize("change", ["chmod", "edit"])
@in_lab
async def test_extended_attributes_outlive_a_concurrent_change(lab, change):
    other = await lab.machine()
    await other.write("a", b"first", fsync=True)
    await other.fs.metadata.set_xattr(await other.find("a"), b"user.label", b"kept")
    await other.sync()
    mine = await lab.machine()
    await (other.change("a", mode=0o600) if change == "chmod" else other.write("a", b"theirs"))
    await other.sync()
    await mine.write("a", b"mine")
    assert not await mine.sync()
    cold = await lab.machine()
    assert b"mine" in (await cold.files()).values()
    for inode in cold.inodes().values():
        assert await cold.fs.metadata.get_xattr(inode, b"user.label") == b"kept"


@pytest.mark.parametrize("change", ["rename", "chmod"])
@in_lab
async def test_an_old_listing_says_nothing_of_a_newer_object(lab, change):
    other = await lab.machine()
    await other.write("a", b"first", fsync=True)
    mine = await lab.machine()
    with lab.sandbox.faults.refuse(2049, kind=("get", "head")):
        await mine.rename("a", "b")
        await mine.sync()
    await mine.sync()
    async with other.opened("c", os.O_WRONLY | os.O_CREAT) as handle:
        await other.fs.files.write(handle, 0, b"newer")
        await other.fs.metadata.set_xattr(await other.find("c"), b"user.label", b"kept")
    await other.sync()
    await mine.refresh()
    with lab.sandbox.faults.refuse(2049, kind=("get", "head")):
        await (mine.rename("c", "d") if change == "rename" else mine.change("c", mode=0o600))
        await mine.sync()
    assert not await mine.sync()
    cold, name = await lab.machine(), "d" if change == "rename" else "c"
    assert await cold.files() == {"b": b"first", name: b"newer"}
    assert await cold.fs.metadata.get_xattr(await cold.find(name), b"user.label") == b"kept"
