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
    machine = await with_stalled_uploads(lab, 66)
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


@pytest.mark.parametrize("first", ["rewritten", "replaced"])
@in_lab
async def test_removing_a_name_keeps_the_write_delay_for_a_blocked_predecessor(lab, first):
    """A program writes f for longer than the delay, then removes it and starts again (a download that retries)."""
    machine = await lab.machine(write_delay=2)
    await machine.write("f", b"only stored copy")
    await machine.sync()
    if first == "replaced":
        await machine.remove("f")
    else:
        await machine.write("f.tmp", b"x")
        await machine.rename("f.tmp", "f")
    async with machine.opened("f", os.O_WRONLY | os.O_CREAT) as handle:
        await machine.fs.files.write(handle, 0, b"half")
        await trio.sleep(2.5)
    assert lab.stored() == [("f", b"only stored copy")]
    await machine.remove("f")
    await trio.sleep(0.01)
    async with machine.opened("f", os.O_WRONLY | os.O_CREAT) as handle:
        await machine.fs.files.write(handle, 0, b"second try")
        await trio.sleep(3)
        assert lab.stored() == [("f", b"only stored copy")]


async def with_stalled_uploads(lab, files):
    machine = await lab.machine()
    machine.stalled = jobs.Store
    for number in range(files):
        await machine.write(f"f{number}", b"")
    await trio.sleep(1)
    return machine


@in_lab
async def test_a_long_queue_shows_what_runs(lab):
    assert "running" in {reason for *_, reason in queue(await with_stalled_uploads(lab, 200))}


@in_lab
async def test_slow_uploads_still_say_running_after_two_minutes(lab):
    machine = await with_stalled_uploads(lab, 64)
    await trio.sleep(125)
    assert {reason for *_, reason in queue(machine)} == {"running"}


@in_lab
async def test_a_refused_upload_that_runs_again_says_so(lab):
    machine = await lab.machine()
    failing(machine, jobs.Store, AccessDenied("not now"), times=1)
    await machine.write("f", b"data")
    await trio.sleep(1)
    machine.stalled = jobs.Store
    await trio.sleep(125)
    assert machine.engine.uploads.active and queue(machine) == [("upload", "f", "running")]


@in_lab
async def test_an_upload_that_waits_for_its_copy_up_is_not_being_sent(lab):
    await with_stored(lab, "f", b"old data")
    machine = await lab.machine()
    machine.stalled = jobs.WriteToSpool
    await machine.write("f", b"n", offset=0)
    await trio.sleep(30)
    assert not [job for job in machine.jobs if isinstance(job, jobs.Store)]
    assert ("upload", "f", "copy_up") in queue(machine)


@in_lab
async def test_one_deletions_failure_is_not_anothers_reason(lab):
    machine = await with_stored(lab, "a", b"a")
    await machine.write("b", b"b")
    await machine.sync()
    failing(machine, jobs.Delete, Incomplete("too few"), times=1)
    await machine.remove("a")
    await trio.sleep(0.1)
    machine.stalled = jobs.Delete
    await machine.remove("b")
    await trio.sleep(0.1)
    assert ("delete", "b", "running") in queue(machine)


@in_lab
async def test_an_idle_mount_with_a_removed_open_file_sends_nothing(lab):
    await with_stored(lab, "f", b"data" * 200_000)
    machine = await lab.machine()
    async with machine.opened("f", os.O_RDONLY):
        await machine.remove("f")
        await trio.sleep(600)
        machine.jobs.clear()
        await trio.sleep(3600)
        kinds = [type(job).__name__ for job in machine.jobs]
        assert not kinds, {kind: kinds.count(kind) for kind in kinds}


@in_lab
async def test_prune_retries_a_passing_failure(lab):
    machine = await lab.machine(keep_versions=True)
    for data in (b"1", b"2"):
        await machine.write("f", data)
        await machine.sync()
    failing(machine, jobs.Confirm, Incomplete("a node did not answer"), times=1)
    assert len((await machine.fs.commands.prune(b"", -10, False))["versions"]) == 1


@in_lab
async def test_browsing_the_versions_of_a_large_directory_reuses_its_listing(lab, monkeypatch):
    monkeypatch.setattr("neofsfs.sync.core.directory_cache._KEPT_ROWS_MAX", 36)
    lab.sandbox.seed(lab.container, [({"FilePath": f"big/f{n}", "Timestamp": "1"}, b"x") for n in range(40)])
    machine = await lab.machine()
    await machine.fs.special.find(b".neofs/versions/big/f0")
    machine.jobs.clear()
    for n in range(20):  # what `ls -l` does: the kernel keeps no entry of .neofs
        assert await machine.fs.special.find(b".neofs/versions/big/f%d" % n)
    assert len([job for job in machine.jobs if isinstance(job, jobs.ListDirectory)]) <= 4


@in_lab
async def test_one_upload_runs_for_a_file_even_if_the_end_of_the_last_is_recorded_late(lab):
    machine, failures = await lab.machine(), []

    def at_the_end_of_the_first_upload():
        if lab.stored() and not machine.engine.uploads.active and not failures:
            failures.append(trio.current_time())
            return True
        return False

    with machine.full_disk(at_the_end_of_the_first_upload):
        await machine.write("f", b"first")
        await trio.sleep(0.03)
    machine.stalled = jobs.Store
    for data in (b"second", b"third"):
        await machine.write("f", data)
        await trio.sleep(1)
    assert failures and len(machine.state.journal.all()) == 1
