"""Expired listings are renewed by one search for changes, and show what listing them again would."""

import contextlib
import os
import time

import pytest
import trio
import trio.testing

from neofsfs.state.inodes import ROOT
from neofsfs.sync.pull import renewals
from neofsfs.worker import jobs
from neofsfs.worker.evidence import Requested
from tests.support.machines import in_lab

TTL = 1.5
DIRECTORIES = [f"top/d{number:02}" for number in range(12)]


@pytest.fixture(autouse=True)
def machine_speed_does_not_matter(lab, monkeypatch):
    monkeypatch.setattr(renewals, "_WALK_SECONDS", 60)
    monkeypatch.setattr(renewals, "_SLOW_SHARE", 60)
    clock = trio.testing.MockClock(rate=1)
    clock.jump(1000)  # a due time of zero has a meaning of its own
    monkeypatch.setattr(lab, "_clock", clock)


@contextlib.contextmanager
def slow_clock():
    """On a busy machine a search can outlast the TTL, and then renews nothing."""
    clock = trio.lowlevel.current_clock()
    clock.rate = 0.1
    try:
        yield
    finally:
        clock.rate = 1


async def walk(machine):
    """What a walk finds once the listings have expired, and the directories that it had to list."""
    await trio.sleep(TTL)
    machine.jobs.clear()
    with slow_clock():
        async for _ in machine.engine.listings.walk(machine.state.inodes[ROOT]):
            pass
    listed = {job.path.decode() for job in machine.jobs if isinstance(job, jobs.ListDirectory)}
    return {path: (inode.mode, inode.base) for path, inode in machine.inodes().items()}, listed


async def watcher_and_writer(lab, **settings):
    lab.sandbox.seed(lab.container, (({"FilePath": f"{directory}/f"}, b"x") for directory in DIRECTORIES))
    watcher = await lab.machine(metadata_ttl=TTL, **settings)
    await watcher.refresh()
    return watcher, await lab.machine()


@in_lab
async def test_a_tree_that_has_not_changed_is_not_listed_again(lab):
    watcher, _ = await watcher_and_writer(lab)
    for _ in range(2):
        found, listed = await walk(watcher)
        assert found.keys() == {"top", *DIRECTORIES, *(f"{directory}/f" for directory in DIRECTORIES)}
        assert listed == set()
        assert any(isinstance(job, jobs.FindChanges) for job in watcher.jobs)


CHANGES = {
    "new": lambda lab, writer: writer.write("top/d03/new", b"new"),
    "edit": lambda lab, writer: writer.write("top/d03/f", b"edited"),
    "mode": lambda lab, writer: writer.change("top/d03/f", mode=0o600),
    "directory mode": lambda lab, writer: writer.change("top/d03", mode=0o700),
    "remove": lambda lab, writer: writer.remove("top/d03/f"),
    "move": lambda lab, writer: writer.rename("top/d03", "top/d04/moved"),
    "deep": lambda lab, writer: seed(lab, {"FilePath": "/top/d03/a/b/c"}),
    "bare name": lambda lab, writer: seed(lab, {"FileName": "bare"}),
}


async def seed(lab, header):
    return lab.sandbox.seed(lab.container, [(header, b"x")])[0]


@pytest.mark.parametrize("change", CHANGES)
@in_lab
async def test_another_writers_change_shows_when_the_listings_expire(lab, change):
    watcher, writer = await watcher_and_writer(lab)
    before, _ = await walk(watcher)
    await CHANGES[change](lab, writer)
    await writer.sync()
    found, listed = await walk(watcher)
    cold = await lab.machine()
    assert before != found == {path: (inode.mode, inode.base) for path, inode in cold.inodes().items()}
    assert "top/d00" not in listed


@in_lab
async def test_a_directory_that_was_never_opened_goes_with_its_last_file(lab):
    watcher, writer = await watcher_and_writer(lab)
    only = await seed(lab, {"FilePath": "top/d03/closed/only"})
    directories = [await watcher.find(path) for path in ("", "top", *DIRECTORIES)]

    async def look():
        await trio.sleep(TTL)
        with slow_clock():
            for directory in directories:
                await watcher.engine.listings.ensure(directory)
        return watcher.inodes()

    for _ in range(3):
        assert "top/d03/closed" in await look()
    await writer.engine.network.run(jobs.Delete(only, Requested(), foreign=True))
    assert "top/d03/closed" not in await look()


@in_lab
async def test_a_file_that_expires_goes_with_its_epoch(lab):
    watcher, _ = await watcher_and_writer(lab)
    await seed(lab, {"FilePath": "top/d03/brief", "__NEOFS__EXPIRATION_EPOCH": str(lab.sandbox.epoch)})
    for _ in range(2):
        assert "top/d03/brief" in (await walk(watcher))[0]
    lab.sandbox.tick_epoch()
    assert "top/d03/brief" not in (await walk(watcher))[0]


@in_lab
async def test_an_upload_from_an_old_epoch_shows_when_renewals_end(lab, monkeypatch):
    lab.sandbox.tick_epoch(5)
    watcher, writer = await watcher_and_writer(lab)
    await walk(watcher)
    resume_log = str(writer.settings.state_dir / "notes")
    await writer.engine.network.run(jobs.Store([("FilePath", "top/d03/late")], b"x", 1, resume_log, resume=False))
    assert "top/d03/late" not in (await walk(watcher))[0]
    monkeypatch.setattr(renewals, "RENEWABLE_FOR", TTL)
    assert "top/d03/late" in (await walk(watcher))[0]


@in_lab
async def test_news_whose_answer_was_lost_is_told_again(lab, monkeypatch):
    monkeypatch.setattr(renewals, "_REST_PER_WASTE", 0)
    watcher, writer = await watcher_and_writer(lab)
    await walk(watcher)
    await writer.write("top/d03/new", b"new", fsync=True)
    await trio.sleep(TTL)
    watcher.unanswered = jobs.FindChanges
    await watcher.engine.listings.ensure(watcher.state.inodes[ROOT])
    assert not watcher.unanswered
    assert "top/d03/new" in (await walk(watcher))[0]


@in_lab
async def test_a_change_to_a_file_that_is_open_for_writing_shows_after_its_close(lab):
    watcher, writer = await watcher_and_writer(lab)
    async with watcher.opened("top/d03/f", os.O_WRONLY):
        await writer.write("top/d03/f", b"edited", fsync=True)
        await writer.sync()
        for _ in range(2):
            await walk(watcher)
    await walk(watcher)
    assert await watcher.read("top/d03/f") == b"edited"


@in_lab
async def test_a_directory_that_appears_at_an_open_file_shows_after_its_close(lab):
    watcher, _ = await watcher_and_writer(lab)
    async with watcher.opened("top/d03/f", os.O_WRONLY):
        await seed(lab, {"FilePath": "top/d03/f/inner"})
        for _ in range(2):
            await walk(watcher)
    assert "top/d03/f/inner" in (await walk(watcher))[0]


@in_lab
async def test_a_file_put_into_a_directory_that_is_being_covered_brings_it_back(lab):
    watcher, _ = await watcher_and_writer(lab, keep_versions=True)
    watcher.stalled = (jobs.Store, jobs.Delete)
    await watcher.remove("top/d03/f")
    await watcher.remove("top/d03")
    await seed(lab, {"FilePath": "top/d03/z"})
    for _ in range(2):
        await walk(watcher)
    watcher.stalled = ()
    await watcher.sync()
    assert "top/d03/z" in (await walk(watcher))[0]


@pytest.mark.parametrize("path", ["top/d03/new", "top/d03/deep/new"])
@in_lab
async def test_a_listing_that_leaves_the_news_out_is_not_renewed(lab, path):
    watcher, _ = await watcher_and_writer(lab)
    new = await seed(lab, {"FilePath": path})
    with lab.sandbox.faults.hide_rows([new], when=lambda call: call.request.body.filters[0].key == "FilePath"):
        for _ in range(2):
            assert path not in (await walk(watcher))[0]
    assert path in (await walk(watcher))[0]
    assert (await walk(watcher))[1] == set()


@in_lab
async def test_a_delete_marker_that_was_first_seen_from_below_ends_its_directory(lab):
    watcher, _ = await watcher_and_writer(lab)
    directory = await watcher.find("top/d03")
    await seed(lab, {"FilePath": "top/d03/f", "S3-delete-marker": "1", "Timestamp": str(int(time.time()))})
    await watcher.engine.listings.refresh(directory, trio.current_time())
    assert "top/d03" not in (await walk(watcher))[0]


@in_lab
async def test_mounts_that_both_change_the_roots_mode_come_to_agree(lab):
    watcher, writer = await watcher_and_writer(lab)
    watcher.stalled = (jobs.Store,)
    await watcher.change("", mode=0o711)
    await walk(watcher)
    await writer.change("", mode=0o700)
    await writer.sync()
    for _ in range(2):
        await walk(watcher)
    watcher.stalled = ()
    await watcher.sync()
    await walk(watcher)
    assert watcher.state.inodes[ROOT].mode == (await lab.machine()).state.inodes[ROOT].mode
