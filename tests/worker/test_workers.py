"""Jobs in real worker processes, and what happens when one side stops or dies."""

import fcntl
import os
import pickle
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import trio

from neofsfs.client.errors import AlreadyRemoved, Cancelled
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.format import attributes
from neofsfs.format.meta import Meta
from neofsfs.state.content_map import ContentMap, Extent, LocalFile, Stored
from neofsfs.worker import jobs
from neofsfs.worker.evidence import Requested

DATA = random.Random(0).randbytes(3_000_000)


def store(bucket, path, content, group=None):
    meta = Meta(0o100644, 0, 0, 0, 0, 0, os.urandom(16), b"", group=group)
    header = attributes.file_header(path, meta, 1, xattrs={}, extra={})
    return jobs.Store(header, content, bucket.sandbox.epoch, bucket.file(), resume=False)


def spooled(bucket):
    return ContentMap(len(DATA), [Extent(0, len(DATA), file=LocalFile(bucket.file(DATA)))])


async def until(condition):
    while not condition():
        await trio.sleep(0.01)


async def failing(error, call):
    with pytest.raises(error):
        await call


def test_the_life_of_a_file(bucket):
    async def scenario(workers):
        connection = await workers.run(jobs.Connect())
        assert (connection.container.id, connection.write_refusal) == (bucket.id, None)
        assert len(workers.pids) == 1
        sent = []
        with bucket.sandbox.faults.delay(0.2, kind="put", times=1):  # a quick job reports no progress
            first = await workers.run(store(bucket, b"d/a", spooled(bucket), b"g" * 16), progress=sent.append)
        assert sent and sent[-1] <= len(DATA)
        base, patch = Extent(0, len(DATA), stored=Stored(first, len(DATA))), LocalFile(bucket.file(b"hi"))
        patched = ContentMap(len(DATA), [base.cut(0, 5), Extent(5, 7, file=patch), base.cut(7, len(DATA))])
        second = await workers.run(store(bucket, b"\xff", patched, b"g" * 16))
        assert bucket.sandbox.payload(bucket.id, second) == DATA[:5] + b"hi" + DATA[7:]
        third = await workers.run(store(bucket, b"inline", DATA))  # far more than the socket holds
        assert bucket.sandbox.payload(bucket.id, third) == DATA

        assert [row.id for row in (await workers.run(jobs.ListDirectory(b"")))[b"d"].rows] == [first]
        assert await workers.run(jobs.FindGroup(b"g" * 16)) == [b"d/a", b"\xff"]
        assert (await workers.run(jobs.Head(first))).size == len(DATA)
        assert (await workers.run(jobs.Describe(first)))["size"] == len(DATA)
        assert await workers.run(jobs.Audit(first)) == []
        start, length, *_ = await workers.run(jobs.Fetch(first, len(DATA), 1_500_000, 9, out := bucket.file(), False))
        assert start <= 1_500_000 <= start + length - 9
        assert Path(out).read_bytes() == DATA[start : start + length]
        fetched = await workers.run(jobs.Fetch(first, len(DATA), 7, 9, bucket.file() + "/none", False))
        assert fetched == jobs.Fetched(7, 9, DATA[7:16], checked=True)

        await workers.run(jobs.Lock(second, 50))
        await workers.run(jobs.Lock(second, 40))
        assert await workers.run(jobs.ListLocks()) == {second: 50}
        assert await workers.run(jobs.Delete(third, Requested(), foreign=False))
        await failing(AlreadyRemoved, workers.run(jobs.Fetch(third, len(DATA), 0, 9, out := bucket.file(), False)))
        assert not os.path.exists(out)
        assert await workers.run(jobs.Confirm([third])) == {third: jobs.Fate.REMOVED}
        statistics = workers.statistics()
        assert statistics.uploaded_bytes >= 3 * len(DATA)
        assert all(statistics.requests.values())

    bucket.with_workers(scenario)


def test_objects_of_the_s3_gateway(bucket, caplog):
    headers = ["tagged", {"FilePath": "old", "S3-versioning-state": "Enabled"}, {"FilePath": "e", "S3-Algorithm": "x"}]
    tagged, history, encrypted, unshowable = bucket.put(*headers, "a//b", payload=b"data")
    bucket.put({"FilePath": "tagged", "S3-MetaType": "tags", attributes.ASSOCIATE: encode_id(tagged)})

    async def scenario(workers):
        await failing(jobs.Encrypted, workers.run(jobs.Fetch(encrypted, 4, 0, 4, out := bucket.file(), True)))
        assert not os.path.exists(out)
        assert await workers.run(jobs.Delete(tagged, Requested(), foreign=True))
        assert not await workers.run(jobs.Delete(history, Requested(), foreign=True))
        await workers.run(jobs.ListDirectory(b""))

    bucket.with_workers(scenario)
    assert {each.id for each in bucket.sandbox.live_objects(bucket.id)} == {history, encrypted, unshowable}
    [record] = caplog.records
    assert (record.name, record.levelname) == ("neofsfs.worker.listing", "WARNING")
    assert encode_id(unshowable) in record.getMessage()


def test_errors_reach_the_caller(bucket):
    with pytest.raises(UserError, match="no-token"):
        bucket.with_workers(lambda workers: workers.run(jobs.Connect()), bearer_file=Path("no-token"))

    async def scenario(workers):
        await failing(jobs.WorkerFault, workers.run(jobs.Job()))
        await workers.run(jobs.Connect())

    bucket.with_workers(scenario)


@pytest.mark.skipif(not os.path.exists("/proc/self/autogroup"), reason="this kernel does not group sessions")
def test_the_writer_gives_way_except_while_it_is_waited_for(bucket):
    async def scenario(workers):
        await workers.run(store(bucket, b"small", b"x"))

        def niceness():
            return Path(f"/proc/{workers.pids[1]}/autogroup").read_text().split()[-1]

        async def keep_waiting():
            while True:
                workers.hurry_writes()
                await trio.sleep(0.05)

        with trio.fail_after(60):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(keep_waiting)
                await until(lambda: niceness() == "0")
                killed = workers.pids[1]
                os.kill(killed, signal.SIGKILL)
                await until(lambda: workers.pids[1:] not in ([], [killed]))
                await workers.run(store(bucket, b"next", b"x"))
                await until(lambda: niceness() == "0")
                nursery.cancel_scope.cancel()
            await until(lambda: niceness() == "10")

    bucket.with_workers(scenario)


@pytest.mark.parametrize(("given", "taken"), [(os.SCHED_OTHER, os.SCHED_BATCH), (os.SCHED_IDLE, os.SCHED_IDLE)])
def test_giving_way_never_raises_the_scheduling_policy(given, taken):
    code = (
        "import os; from neofsfs.worker import priority\n"
        f"os.sched_setscheduler(0, {given}, os.sched_param(0)); priority.lower(0); print(os.sched_getscheduler(0))"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code], start_new_session=True, timeout=90)) == taken


def test_a_killed_worker_is_replaced_and_the_upload_resumes(bucket):
    job = store(bucket, b"a", spooled(bucket))

    async def scenario(workers):
        await workers.run(store(bucket, b"small", b"x"))
        _, writer = workers.pids
        os.kill(writer, signal.SIGTERM)
        os.kill(writer, signal.SIGINT)
        assert os.getsid(writer) == writer
        assert os.getpriority(os.PRIO_PROCESS, writer) == min(19, os.getpriority(os.PRIO_PROCESS, 0) + 10)
        for place in ("cmdline", "environ"):
            assert bucket.sandbox.key.hex().encode() not in Path(f"/proc/{writer}/{place}").read_bytes()
        with bucket.sandbox.faults.hook(lambda _: os.kill(writer, signal.SIGKILL), kind="put", skip=2, times=1) as kill:
            await failing(jobs.WorkerLost, workers.run(job))
        assert kill.hits == 1
        assert workers.statistics().requests["put"] > 0
        job.resume = True
        stored = await workers.run(job)
        assert writer not in workers.pids
        assert bucket.sandbox.payload(bucket.id, stored) == DATA
        assert len(bucket.sandbox.live_objects(bucket.id)) == 2

    bucket.with_workers(scenario)


def test_stop_waits_for_the_worker_and_abandon_cleans_up(bucket):
    job = store(bucket, b"a", spooled(bucket))

    async def scenario(workers):
        stop = trio.Event()
        with bucket.sandbox.faults.delay(0.5, kind="put") as slow:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(failing, Cancelled, workers.run(job, stop=stop))
                await until(lambda: slow.hits)
                stop.set()
        await failing(Cancelled, workers.run(job, stop=stop))
        await workers.run(jobs.Abandon(job.header, job.epoch, job.resume_log))

    bucket.with_workers(scenario)
    assert {each.type for each in bucket.sandbox.physical_objects(bucket.id)} <= {"TOMBSTONE"}


@pytest.mark.parametrize("ending", ["cancel", "kill"])
def test_fetches_hold_up_no_listing_and_leave_no_files(bucket, ending):
    [stored] = bucket.put("a", payload=b"data")
    fetches = [jobs.Fetch(stored, 4, 0, 4, bucket.file(), False) for _ in range(40)]
    release, held = threading.Event(), []

    def hold(call):
        held.append(call)
        release.wait(60)

    def files():
        return sum(os.path.exists(fetch.file) for fetch in fetches)

    async def scenario(workers):
        with bucket.sandbox.faults.hook(hold, kind="get"):
            async with trio.open_nursery() as nursery:
                for fetch in fetches:
                    nursery.start_soon(lambda fetch=fetch: failing(jobs.WorkerLost, workers.run(fetch)))
                await until(lambda: len(held) >= 32)
                Path(fetches[0].file).touch()  # as if it were half written
                assert len((await workers.run(jobs.ListDirectory(b"")))[b""].rows) == 1
                if ending == "kill":
                    os.kill(workers.pids[0], signal.SIGKILL)
                else:
                    nursery.cancel_scope.cancel()
            release.set()
        await until(lambda: not files())
        assert (await workers.run(jobs.Head(stored))).size == 4

    try:
        bucket.with_workers(scenario)
    finally:
        release.set()


MOUNT = """
import fcntl, pickle, sys, trio
from neofsfs.worker.workers import open_workers
assert not {"grpc", "google.protobuf", "numpy", "cryptography"} & sys.modules.keys()
async def main(settings, container, job):
    lock = open("lock", "w")
    fcntl.flock(lock, fcntl.LOCK_EX)
    async with open_workers(settings, container, lock.fileno(), None) as workers:
        await workers.run(job, progress=lambda sent: None)
trio.run(main, *pickle.load(sys.stdin.buffer))
"""


def test_workers_hold_the_lock_and_end_with_the_mount(bucket):
    (bucket.directory / "grpc.py").write_text("raise SystemExit")
    arguments = bucket.sandbox.settings(timeout=600), bucket.id, store(bucket, b"a", b"x")
    with (
        bucket.sandbox.faults.hang(kind="put") as hung,
        subprocess.Popen([sys.executable, "-P", "-c", MOUNT], stdin=subprocess.PIPE, cwd=bucket.directory) as mount,
        open(bucket.directory / "lock", "w") as lock,
    ):
        mount.stdin.write(pickle.dumps(arguments))
        mount.stdin.close()
        while not hung.hits:
            assert mount.poll() is None
            time.sleep(0.01)
        writer = int(Path(f"/proc/{mount.pid}/task/{mount.pid}/children").read_text().split()[-1])
        os.kill(writer, signal.SIGSTOP)
        mount.kill()
        mount.wait()
        try:
            with pytest.raises(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        finally:
            os.kill(writer, signal.SIGCONT)
        fcntl.flock(lock, fcntl.LOCK_EX)
