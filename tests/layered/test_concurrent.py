"""Two mounts at one layered file, in ways that the model cannot judge, as it tells versions apart by their size."""

import pytest

from tests.layered.aids import KIB, Database, layered, log_entries, manifests, noise, store
from tests.support.machines import in_lab

DATA = noise(320 * KIB)


async def open_log(lab):
    """Returns a database whose manifest has an empty log, its machine, and another that has seen it."""
    await store(lab, {"db": DATA})
    writer = await layered(lab)
    database = await Database.left_open(writer, "db", DATA)
    await database.commit()
    await writer.drain()
    return database, writer, await layered(lab)


@pytest.mark.parametrize("commits_first", [False, True])
@in_lab
async def test_a_hard_link_hides_no_commit_that_its_maker_did_not_see(lab, commits_first):
    database, writer, other = await open_log(lab)
    seen = database.data
    await database.commit(commits_first)
    await other.link("db", "link")
    assert not await other.sync()
    await database.commit(not commits_first)
    await writer.kill()
    assert len(log_entries(lab)) == 1
    assert await lab.cold_files() == await other.files() == {"db": database.data, "link": seen}


@in_lab
async def test_a_hard_link_to_the_whole_log_stays_one(lab):
    database, writer, other = await open_log(lab)
    await database.commit()
    await writer.kill()
    await other.refresh()
    await other.link("db", "link")
    await other.change("db", mtime=5)
    assert not await other.sync()
    cold = await lab.machine()
    assert await cold.files() == {"db": database.data, "link": database.data}
    assert {(inode.nlink, inode.mtime) for inode in cold.inodes().values()} == {(2, 5)}


@in_lab
async def test_a_chmod_does_not_turn_back_the_time_of_a_commit_that_it_did_not_see(lab):
    database, writer, other = await open_log(lab)
    await database.commit()
    await other.change("db", mode=0o600)
    assert not await other.sync()
    shown = await (await lab.machine()).find("db")
    assert (shown.mode & 0o777, shown.mtime) == (0o600, (await writer.find("db")).mtime)


@pytest.mark.parametrize("replacement", [None, b"new"])
@in_lab
async def test_a_merge_of_every_layer_does_not_bring_back_a_removed_file(lab, replacement):
    database, writer, other = await open_log(lab)
    for offset in range(0, len(DATA), 32 * KIB):
        await database.commit(offset=offset, size=32 * KIB)
    await other.refresh()
    await (other.write("db", replacement) if replacement else other.remove("db"))
    assert not await other.sync()
    assert not await writer.sync()
    assert not manifests(lab)
    assert await lab.cold_files() == ({"db": replacement} if replacement else {})


@pytest.mark.parametrize("commits", [0, 1])
@in_lab
async def test_a_manifest_that_a_returning_node_lists_is_deleted_again_with_any_log(lab, monkeypatch, commits):
    monkeypatch.setattr("neofsfs.client.search.searcher._STRAGGLER_GRACE", 30)  # only one node will list it
    database, writer, other = await open_log(lab)
    await database.commit(commits)
    await writer.kill()
    await other.refresh()
    away = manifests(lab)[0].nodes[0]
    lab.sandbox.set_maintenance(away, True)
    await other.remove("db")
    assert not await other.sync()
    await other.kill()
    lab.sandbox.set_maintenance(away, False)
    assert manifests(lab)
    third = await layered(lab)
    assert not await third.sync()
    assert not manifests(lab)
    assert await third.files() == {}
