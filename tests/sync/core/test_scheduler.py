"""Delays, retries and expiry at their real lengths on a virtual clock, and the reasons that `status` gives."""

import itertools
import os

import pytest
import trio

from neofsfs.client.errors import AccessDenied, Incomplete
from neofsfs.state.objects import Objects
from neofsfs.worker import jobs
from tests.support.machines import in_lab

pytestmark = pytest.mark.sandbox(nodes=2)


@pytest.fixture(autouse=True)
def _virtual_clock(lab):
    lab.use_virtual_clock()


def queue(machine):
    return sorted((item["action"], item["path"], item["reason"]) for item in machine.fs.commands.status()["queue"])


def failing(machine, kind, error, times):
    """Makes the next jobs of a kind fail. Returns the list that gathers the time of every attempt."""
    workers, attempts = machine.engine.network.workers, []
    run = workers.run

    async def run_or_fail(job, **how):
        if isinstance(job, kind):
            attempts.append(trio.current_time())
            if len(attempts) <= times:
                raise error
        return await run(job, **how)

    workers.run = run_or_fail
    return attempts


async def with_stored(lab, name, data, **settings):
    machine = await lab.machine(**settings)
    await machine.write(name, data)
    await machine.sync()
    return machine


@in_lab
async def test_each_change_starts_the_write_delay_again(lab):
    machine = await lab.machine(write_delay=10)
    for data in (b"first", b"second"):
        await machine.write("f", data)
        await trio.sleep(9.9)
        assert queue(machine) == [("upload", "f", "delay")] and not lab.stored()
    await trio.sleep(0.2)
    assert not queue(machine) and lab.stored() == [("f", b"second")]


@in_lab
async def test_a_deletion_waits_for_the_write_delay(lab):
    machine = await with_stored(lab, "f", b"data", write_delay=10)
    await machine.remove("f")
    await trio.sleep(9.9)
    assert queue(machine) == [("delete", "f", "delay")] and lab.stored() == [("f", b"data")]
    await trio.sleep(0.2)
    assert not queue(machine) and not lab.stored()


@in_lab
async def test_a_file_that_is_never_closed_is_sent_after_thirty_seconds_more(lab):
    machine = await lab.machine(write_delay=5)
    async with machine.opened("log", os.O_WRONLY | os.O_CREAT) as handle:
        await machine.fs.files.write(handle, 0, b"line")
        await trio.sleep(34.9)
        assert queue(machine) == [("upload", "log", "writing")] and not lab.stored()
        await trio.sleep(0.2)
        assert lab.stored() == [("log", b"line")]


@in_lab
async def test_retries_slow_down_to_five_seconds(lab):
    machine = await lab.machine()
    attempts = failing(machine, jobs.Store, Incomplete("too few copies"), times=8)
    await machine.write("f", b"data")
    await trio.sleep(10)
    assert queue(machine) == [("upload", "f", "retrying")]
    await trio.sleep(10)
    pauses = [later - earlier for earlier, later in itertools.pairwise(attempts)]
    assert pauses == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5, 5])
    assert lab.stored() == [("f", b"data")]


@pytest.mark.parametrize(("kind", "action"), [(jobs.Store, "upload"), (jobs.Delete, "delete")])
@in_lab
async def test_refused_work_is_tried_again_after_two_minutes(lab, kind, action):
    machine = await with_stored(lab, "f", b"old")
    failing(machine, kind, AccessDenied("not now"), times=1)
    await machine.write("f", b"new")
    await trio.sleep(119)
    assert (action, "f", "refused") in queue(machine) and ("f", b"old") in lab.stored()
    await trio.sleep(2)
    assert not queue(machine) and lab.stored() == [("f", b"new")]


@in_lab
async def test_work_waits_out_an_hours_outage(lab):
    machine = await lab.machine()
    machine.offline = True
    await machine.write("f", b"data")
    await trio.sleep(3600)
    assert queue(machine) == [("upload", "f", "offline")]
    machine.offline = False
    await trio.sleep(1.1)
    assert not queue(machine) and lab.stored() == [("f", b"data")]


@in_lab
async def test_a_base_waits_for_its_file_and_a_new_file_for_its_path(lab):
    machine = await with_stored(lab, "f", b"old")
    machine.stalled = jobs.Store
    await machine.write("f", b"new")
    await trio.sleep(1)
    assert queue(machine) == [("delete", "f", "in_use"), ("upload", "f", "running")]
    await machine.remove("f")
    await machine.write("f", b"newer")
    await trio.sleep(1)
    assert ("upload", "f", "path_busy") in queue(machine)
    machine.stalled = ()
    await trio.sleep(1)
    assert not queue(machine) and lab.stored() == [("f", b"newer")]


@in_lab
async def test_a_replaced_object_waits_for_its_successor(lab):
    machine = await with_stored(lab, "f", b"old")
    machine.stalled = jobs.Store
    await machine.remove("f")
    await machine.write("f", b"new")
    await trio.sleep(1)
    assert queue(machine) == [("delete", "f", "successor"), ("upload", "f", "running")]
    assert (await machine.fs.commands.info(b"f"))["queue"] == machine.fs.commands.status()["queue"]


@in_lab
async def test_uploads_beyond_the_limit_wait_their_turn(lab):
    machine = await lab.machine()
    machine.stalled = jobs.Store
    for number in range(66):
        await machine.write(f"f{number}", b"")
    await trio.sleep(1)
    assert sorted(reason for *_, reason in queue(machine)) == ["queued"] * 2 + ["running"] * 64
    machine.stalled = ()
    await trio.sleep(1)
    assert len(lab.stored()) == 66


@in_lab
async def test_a_missed_release_costs_at_most_two_minutes(lab, monkeypatch):
    machine = await with_stored(lab, "f", b"old")
    for method in ("unblock", "unblock_at"):
        monkeypatch.setattr(Objects, method, lambda *_: None)
    await machine.write("f", b"new")
    await trio.sleep(30)
    assert lab.stored() == [("f", b"new"), ("f", b"old")]
    await trio.sleep(91)
    assert lab.stored() == [("f", b"new")]


@in_lab
async def test_a_listing_is_trusted_for_its_ttl_and_an_idle_mount_asks_nothing(lab):
    watcher = await lab.machine(metadata_ttl=600, read_only=True)
    await with_stored(lab, "f", b"data")
    watcher.jobs.clear()
    await trio.sleep(599)
    assert await watcher.find("f") is None
    await trio.sleep(2)
    assert not watcher.jobs
    assert await watcher.read("f") == b"data"


@in_lab
async def test_callers_share_a_listing_only_if_it_began_late_enough(lab):
    machine = await lab.machine()
    directories, asked = machine.engine.directories, trio.current_time()
    machine.jobs.clear()
    async with trio.open_nursery() as nursery:
        for _ in range(5):
            nursery.start_soon(directories.complete, b"", asked)
    assert len(machine.jobs) == 1
    await trio.sleep(0.001)
    assert (await directories.complete(b"", trio.current_time())).started > asked
    assert len(machine.jobs) == 2
    await trio.sleep(66)
    assert directories.rows == 0
