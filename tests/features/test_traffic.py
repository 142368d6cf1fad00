"""Speed limits, `pause` and `resume`. Limits are checked on a clock that only their own waits move."""

import json
import os
import random
import signal
import subprocess
import threading
import time
from types import SimpleNamespace

import pytest
import trio

from neofsfs.cli.config import values
from neofsfs.client.base import limits
from neofsfs.client.base.limits import MEMORY_SIZE, Limit, Limits
from neofsfs.client.client import Client
from neofsfs.client.errors import Unreachable
from neofsfs.client.model import BytesSource
from neofsfs.worker import jobs
from tests.support.machines import in_lab, orphaned_children, stored_files, until
from tests.support.mounts import COMMAND, isolated_environment

RATE = 256 << 10
DATA = random.Random(0).randbytes(3_500_000)


@pytest.fixture
def clock(monkeypatch):
    def sleep(seconds):
        clock.waited += seconds + 1e-9

    clock = SimpleNamespace(waited=0, sleep=sleep, monotonic=lambda: 1000 + clock.waited)
    monkeypatch.setattr(limits, "time", clock)
    return clock


def test_all_who_share_the_memory_share_the_limit(clock):
    with open(os.memfd_create("limits"), "wb") as file:
        file.truncate(MEMORY_SIZE)
        one, other = Limits(file.fileno()), Limits(file.fileno())
    one.download.rate = RATE
    for _ in range(50):
        one.download.take(RATE)
        other.download.take(RATE)
        other.upload.take(RATE)
    assert clock.waited == pytest.approx(98.5)
    other.download.rate = 0
    one.download.take(RATE)
    assert clock.waited == pytest.approx(98.5)


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
@in_lab
async def test_every_byte_is_waited_for(lab, clock, policy):
    async def waited_for(limit, transfer):
        clock.waited = 0
        limit.rate = RATE
        result = await transfer
        limit.take(0)
        return result, clock.waited * RATE

    lab.container = lab.sandbox.create_container(policy)
    writer = await lab.machine()
    _, sent = await waited_for(writer.engine.network.workers.limits.upload, writer.write("file", DATA, fsync=True))
    assert sent == pytest.approx(len(DATA) * (1.5 if "EC" in policy else 1), rel=0.1)
    reader = await lab.machine()
    data, received = await waited_for(reader.engine.network.workers.limits.download, reader.read("file"))
    assert data == DATA
    assert received == pytest.approx(len(DATA), rel=0.1)


@pytest.mark.sandbox(max_object_size=16 << 20)
def test_one_long_download_is_paced_as_it_arrives(sandbox, clock):
    shared, data = Limits(), DATA * 4
    with Client(sandbox.settings(), shared) as client:
        container = client.container(sandbox.create_container())
        key = container.put([], BytesSource(data), epoch=client.network_info().epoch)
        shared.download.rate = RATE
        assert container.read(key, len(data), 0, len(data)) == data
        assert clock.waited * RATE > len(data) / 2
        shared.download.take(0)
        assert clock.waited * RATE == pytest.approx(len(data), rel=0.05)


def test_a_wait_longer_than_the_timeout_blames_no_node(sandbox, monkeypatch):
    def take(limit, size):
        if limit.rate and not has_waited.is_set():
            has_waited.set()
            time.sleep(3)

    has_waited, shared, data = threading.Event(), Limits(), DATA[:20_000]
    monkeypatch.setattr(Limit, "take", take)
    with Client(sandbox.settings(timeout=2), shared) as client:
        container = client.container(sandbox.create_container())
        shared.upload.rate = shared.download.rate = RATE
        key = container.put([], BytesSource(data), epoch=client.network_info().epoch)
        has_waited.clear()
        assert container.read(key, len(data), 0, len(data)) == data
        assert has_waited.is_set()
        requests = client.statistics().requests
        assert (requests["put"], requests["get"]) == (1, 1)
        assert not [peer for peer in client._context.pool.peers() if peer.slow or peer.error]


@pytest.mark.parametrize("split", ["client", "dynamic"])
@in_lab
async def test_a_pause_ends_an_upload_and_fsync_outlasts_it(lab, split):
    machine = await lab.machine(upload_limit=16 << 10, client={"split": split})
    machine.engine.network.timeout = 2  # only now: on a busy machine connecting can take longer
    commands = machine.fs.commands
    async with trio.open_nursery() as nursery:
        nursery.start_soon(machine.write, "file", DATA, None, True)
        await until(lambda: machine.engine.network.workers.statistics().requests["put"])
        commands.pause()
        await until(lambda: not machine.engine.network.workers._running)
        commands.limit(0, None)
        machine.jobs.clear()
        await machine.write("other", b"new")
        left = await machine.fs.commands.sync(b"", 2.5, lambda *_: None)
        status = machine.fs.commands.status()
        assert "paused" in left["waiting"]
        assert {each["reason"] for each in status["queue"]} == {"paused"}
        assert (status["online"], status["failed"], lab.stored()) == (True, [], [])
        assert not [job for job in machine.jobs if isinstance(job, jobs.SENDING)]
        commands.resume()
    await machine.sync()
    assert lab.stored() == [("file", DATA), ("other", b"new")]
    assert orphaned_children(lab.sandbox, lab.container) == 0


@pytest.fixture
def virtual_lab(lab):
    lab.use_virtual_clock()


@pytest.mark.usefixtures("virtual_lab")
@in_lab
async def test_only_the_first_read_of_an_outage_waits_for_its_end(lab):
    async def seconds_to_fail(path):
        began = trio.current_time()
        with pytest.raises(Unreachable):
            await machine.read(path)
        return trio.current_time() - began

    lab.sandbox.seed(lab.container, [({"FilePath": name}, name.encode()) for name in "abc"])
    machine = await lab.machine(client={"timeout": 30})
    machine.offline = True
    assert 29 < await seconds_to_fail("a") < 32
    assert await seconds_to_fail("b") < 1
    machine.offline = False
    assert await machine.read("c") == b"c"


def test_rates():
    assert [values.rate(text) for text in ("2M", "500 KiB/s", "16k", "Off", "0")] == [2 << 20, 512_000, 16384, 0, 0]
    for text in ("", "2", "-1M", "0.1", "fast", "2Mbit", "1e9"):
        with pytest.raises(ValueError, match="at least 16K"):
            values.rate(text)


def test_the_commands(sandbox, mount):
    assert "Upload limit    16.0 KiB/s" in mount.run("limit", mount.path, "--upload-limit", "16K").stdout
    assert mount.run("limit", mount.path, "--upload-limit", "1M", "--download-limit", "x", check=False).returncode == 2
    (mount.path / "file").write_bytes(DATA)
    assert mount.run("sync", mount.path, "--timeout", "2", check=False).returncode == 1
    mount.run("pause", mount.path)
    status = json.loads(mount.run("status", mount.path, "--json").stdout)
    assert [status[key] for key in ("paused", "upload_limit", "download_limit", "lease")] == [True, 16384, None, None]
    mount.run("limit", mount.path, "--upload-limit", "off")
    argv, environment = [*COMMAND, "sync", mount.path], isolated_environment(mount.workdir)
    with subprocess.Popen(argv, env=environment, stderr=subprocess.PIPE, text=True) as waiting:
        try:
            assert "paused" in waiting.stderr.readline()
            assert stored_files(sandbox, mount.container) == []
        finally:
            mount.run("resume", mount.path)
    assert waiting.returncode == 0
    assert stored_files(sandbox, mount.container) == [("file", DATA)]
    assert orphaned_children(sandbox, mount.container) == 0
    assert "WARNING" not in mount.log().upper()


def test_a_signal_ends_a_paused_mount_for_which_unmount_waits(mount):
    (mount.path / "stored").write_bytes(b"data")
    mount.sync()
    mount.run("pause", mount.path)
    (mount.path / "unsent").write_bytes(b"data")
    assert mount.run("cost", mount.path).stderr == ""
    argv, environment = [*COMMAND, "unmount", mount.path], isolated_environment(mount.workdir)
    with subprocess.Popen(argv, env=environment, stderr=subprocess.PIPE, text=True) as waiting:
        try:
            assert "paused" in waiting.stderr.readline()
            os.kill(mount.pid, signal.SIGTERM)
            assert waiting.wait(60) == 1
            assert "unmounted. Not in NeoFS yet: 1 file" in waiting.stderr.read()
        finally:
            waiting.kill()
