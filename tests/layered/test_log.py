"""Repeated fsync appends to a log, and no fsync that returned is lost."""

import os

import pytest
import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.sync.push import layering
from neofsfs.worker import jobs
from tests.features.aids import quietly
from tests.layered.aids import (
    KIB,
    MIB,
    Database,
    assert_whole,
    gc,
    layered,
    layers,
    log_entries,
    manifests,
    noise,
    store,
    traffic,
)
from tests.support.machines import in_lab, until

DATA = noise(MIB)


async def busy_database(lab, commits=3, **settings):
    await store(lab, {"db": DATA})
    machine = await layered(lab, **settings)
    database = await Database.left_open(machine, "db", DATA)
    await database.commit(commits)
    await machine.drain()
    return machine, database


@in_lab
async def test_each_commit_is_one_small_object_that_outlives_the_machine(lab):
    machine, database = await busy_database(lab, commits=20)
    await database.commit(offset=2 * MIB)
    mtime = (await machine.find("db")).mtime
    assert traffic(machine) < 21 * 5 * KIB
    await machine.kill()
    assert (len(manifests(lab)), len(log_entries(lab))) == (1, 20)
    other = await lab.machine()
    assert await other.files() == {"db": database.data}
    assert (await other.find("db")).mtime == mtime


@in_lab
async def test_a_reader_follows_the_log(lab):
    _, database = await busy_database(lab)
    reader = await lab.machine()
    for _ in range(3):
        assert await reader.files() == {"db": database.data}
        await database.commit(offset=len(database.data))


@in_lab
async def test_a_full_log_gives_way_to_a_new_manifest(lab, monkeypatch):
    monkeypatch.setattr(layering, "LOG_LENGTH_MAX", 4)
    _, database = await busy_database(lab, commits=13)
    (manifest,) = manifests(lab)
    assert sum(entry.attributes["Posix-Log"] == encode_id(manifest.id) for entry in log_entries(lab)) == 2
    assert await lab.cold_files() == {"db": database.data}


@pytest.mark.parametrize("how", ["sync", "quiet"])
@in_lab
async def test_a_new_manifest_closes_the_log(lab, monkeypatch, how):
    monkeypatch.setattr(layering, "QUIET_AFTER", 3600 if how == "sync" else 1)
    machine, database = await busy_database(lab)
    if how == "sync":
        await machine.sync()
    await until(lambda: [";j=1" in one.attributes["Posix-Meta"] for one in manifests(lab)] == [False])
    assert await lab.cold_files() == {"db": database.data}


@in_lab
async def test_what_a_log_cannot_say_goes_into_a_manifest(lab):
    machine, database = await busy_database(lab)
    await machine.change("db", mode=0o600)
    await database.commit(2)
    await machine.change("db", size=MIB // 2)
    database.data = database.data[: MIB // 2]
    await database.commit(2, offset=MIB - 4096)
    await machine.kill()
    other = await lab.machine()
    assert await other.files() == {"db": database.data}
    assert (await other.find("db")).mode & 0o777 == 0o600


@in_lab
async def test_metadata_that_is_changed_back_with_a_commit_is_stored(lab):
    machine, database = await busy_database(lab)
    await machine.change("db", mode=0o666)
    await machine.engine.barrier.stored(await machine.find("db"))
    await database.write()
    await machine.change("db", mode=0o644)
    await database.commit()
    await machine.kill()
    other = await lab.machine()
    assert await other.files() == {"db": database.data}
    assert (await other.find("db")).mode & 0o777 == 0o644


@pytest.mark.parametrize("trouble", ["crash", "cut_power"])
@in_lab
async def test_commits_go_on_after_a_restart(lab, trouble):
    machine, database = await busy_database(lab)
    await getattr(machine, trouble)()
    database = await Database.left_open(machine, "db", database.data)
    await database.commit(3, offset=8192)
    assert await machine.read("db") == database.data
    assert await lab.cold_files() == {"db": database.data}


@in_lab
async def test_an_entry_whose_reply_is_lost_is_stored_once(lab):
    machine, database = await busy_database(lab)
    machine.unanswered = jobs.Store
    await database.commit(2)
    assert len(log_entries(lab)) == 4
    assert await lab.cold_files() == {"db": database.data}


ACTS = {
    "rename": lambda other: other.rename("db", "moved"),
    "remove": lambda other: other.remove("db"),
    "edit": lambda other: other.write("db", b"theirs", 0),
    "replace": lambda other: other.write("db", b"theirs"),
}


@pytest.mark.parametrize("commits_after", [0, 2])
@pytest.mark.parametrize("act", ACTS)
@in_lab
async def test_a_writer_who_saw_less_of_the_log_loses_no_commit(lab, act, commits_after):
    machine, database = await busy_database(lab)
    other = await layered(lab)
    await database.commit(2)
    await ACTS[act](other)
    assert not await other.sync()
    await database.commit(commits_after)
    await machine.kill()
    await gc(other, yes=True)
    assert database.data in (await lab.cold_files()).values()
    assert_whole(lab)


@pytest.mark.parametrize("act", ACTS)
@in_lab
async def test_a_commit_after_another_writer_took_the_file_is_stored_anew(lab, act):
    machine, database = await busy_database(lab)
    other = await layered(lab)
    await ACTS[act](other)
    assert not await other.sync()
    await database.commit(2)
    await machine.kill()
    await gc(other, yes=True)
    assert database.data in (await lab.cold_files()).values()
    assert_whole(lab)


@in_lab
async def test_a_commit_between_the_last_look_at_the_log_and_the_tombstone_is_kept(lab):
    machine, database = await busy_database(lab)
    other, token = await layered(lab), trio.lowlevel.current_trio_token()
    commit = lambda call: trio.from_thread.run(database.commit, trio_token=token)  # noqa: E731
    before = database.data
    with lab.sandbox.faults.hook(commit, kind="delete", times=1):
        await other.remove("db")
        await other.sync()
    await machine.kill()
    await gc(other, yes=True)
    assert database.data != before
    assert await lab.cold_files() == {"db": database.data}


@in_lab
async def test_a_hard_linked_file_has_no_log(lab):
    machine, database = await busy_database(lab)
    await machine.link("db", "twin")
    entries = len(log_entries(lab))
    await database.commit(3)
    await machine.kill()
    assert len(log_entries(lab)) == entries
    assert await lab.cold_files() == {"db": database.data, "twin": database.data}


@in_lab
async def test_a_busy_file_ends_up_in_few_layers_and_little_room(lab, monkeypatch):
    monkeypatch.setattr(layering, "LOG_LENGTH_MAX", 16)
    await store(lab, {"db": DATA})
    machine = await layered(lab)
    async with Database.open(machine, "db", DATA) as database:
        await database.commit(80, size=32 * KIB)
    await gc(machine)
    assert len(layers(lab)) <= 9
    assert sum(layer.size for layer in layers(lab)) <= 2 * len(database.data)
    assert await lab.cold_files() == {"db": database.data}


@in_lab
async def test_a_reader_keeps_the_commit_that_it_opened(lab):
    _, database = await busy_database(lab)
    reader, then = await lab.machine(), database.data
    async with reader.opened("db", os.O_RDONLY) as handle:
        await database.commit(3)
        assert await reader.files() == {"db": database.data}
        assert await reader.fs.files.read(handle, 0, 2 * MIB) == then


@in_lab
async def test_an_open_log_is_no_unsent_work_during_an_outage(lab):
    machine, _ = await busy_database(lab)
    machine.engine.network.timeout = 1  # only now: on a busy machine the commits can take longer
    machine.offline = True
    with pytest.raises((NeoFSError, UserError)):
        await machine.refresh()
    assert (await machine.fs.commands.sync(b"", 1, quietly))["pending_files"] == 0
