"""`--exclusive`: one writing mount at a time."""

import contextlib
import errno
import os
import random
import signal
import socket
import time
from types import SimpleNamespace

import pytest
import trio

from neofsfs.client.container import Container
from neofsfs.client.model import ROOT, Filter
from neofsfs.encryption.keys import ContainerKey
from neofsfs.errors import UserError
from neofsfs.format.lease import Record, Stage, parse_record, record_header
from neofsfs.sync.core import lease as leases
from neofsfs.sync.core.lease import Lease
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import Tasks
from neofsfs.worker import jobs
from tests.support.machines import ThreadWorkers, in_lab, until
from tests.support.mounts import Mount, wait_until

RACES = int(os.environ.get("NEOFS_TEST_LEASE_RACES", 3))
TERM = 60


@contextlib.asynccontextmanager
async def contenders(network, container, count, **client):
    """Gives a function that makes a new lease for each of several clients."""
    settings = SimpleNamespace(client=network.settings(**client), container=container)
    machine = SimpleNamespace(settings=settings, stalled=(), unanswered=(), offline=False, jobs=[])
    async with trio.open_nursery() as nursery:
        with contextlib.ExitStack() as stack:
            workers = [stack.enter_context(contextlib.closing(ThreadWorkers(machine))) for _ in range(count)]
            networks = [Network(each, Tasks(nursery), 30, lambda _: None, None) for each in workers]
            yield lambda: [Lease(each, os.urandom(16).hex(), f"host-{n}", TERM) for n, each in enumerate(networks)]


async def refusal_of(lease):
    try:
        await lease.acquire()
    except UserError as error:
        return str(error)
    return None


@pytest.fixture
def clock(monkeypatch):
    """The leases' time of day. They look at it at once, and renew often."""
    clock = SimpleNamespace(ahead=0, monotonic_ns=time.monotonic_ns)
    clock.time = lambda: time.time() + clock.ahead
    monkeypatch.setattr(leases, "time", clock)
    monkeypatch.setattr(leases, "_RENEWED_AFTER", 0.01)
    monkeypatch.setattr(leases, "_LOOK_EVERY", 0.02)
    return clock


def lease_of(machine):
    return machine.fs.commands.status()["lease"]


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
def test_a_race_has_exactly_one_winner(network, policy):
    async def enter(lease, refusals):
        await trio.sleep(random.choice([0, 0, random.random() / 20]))
        refusals.append(await refusal_of(lease))

    async def main():
        async with contenders(network, container, 3) as make:
            for _ in range(RACES):
                racing, refusals = make(), []
                async with trio.open_nursery() as nursery:
                    for lease in racing:
                        nursery.start_soon(enter, lease, refusals)
                assert refusals.count(None) == sum(lease.is_held() for lease in racing) == 1, refusals
                assert all("exclusive" in each and "host-" in each for each in filter(None, refusals)), refusals
                for lease in racing:
                    await lease.release()

    container = network.create_container(policy)
    trio.run(main)


def test_the_holder_s_name_is_sealed(network):
    async def main():
        async with contenders(network, container, 2, container_key=ContainerKey.generate().secret) as make:
            first, second = make()
            await first.acquire()
            assert "host-0 holds" in await refusal_of(second)
            await first.release()
            await second.acquire()
            stored = second._network.workers._performer.client.container(container)
            rows = stored.search_all([Filter("Posix-Lease", "ge", "0"), ROOT], ["Posix-Lease"]).rows
            assert {frozenset(stored.head(key).attributes) for key, _ in rows} == {
                frozenset({"Posix-Lease", "Posix-Sealed", "__NEOFS__NONCE", "__NEOFS__EXPIRATION_EPOCH"})
            }

    container = network.create_container()
    trio.run(main)


def released(rows):
    return [(key, [until, of.replace("held", "released"), holder]) for key, (until, of, holder) in rows]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda page: page._replace(rows=page.rows[-1:], complete=False), "incomplete"),
        (lambda page: page._replace(rows=[]), "incomplete"),
        (lambda page: page._replace(rows=released(page.rows)), "misreports"),
    ],
    ids=["incomplete", "empty", "false release"],
)
def test_a_doubtful_search_grants_nothing(sandbox, monkeypatch, spoil, cause):
    async def main():
        async with contenders(sandbox, sandbox.create_container(), 2) as make:
            first, second = make()
            await first.acquire()
            monkeypatch.setattr(Container, "search_all", lambda *arguments: spoil(search_all(*arguments)))
            assert cause in await refusal_of(second)
            assert not second.is_held()

    search_all = Container.search_all
    trio.run(main)


def test_the_stored_record():
    record = Record("ab" * 16, 7, Stage.HELD, 1_800_000_000, "ann@box:/mnt\n\x1b[0m")
    assert record_header(record) == [
        ("Posix-Lease", "1800000000"),
        ("Posix-Lease-Of", f"{'ab' * 16} 7 held"),
        ("Posix-Lease-Holder", "ann@box:/mnt  [0m"),
    ]
    assert parse_record(["1800000000", f"{'ab' * 16} 7 held", record.holder]) == record._replace(
        holder="ann@box:/mnt  [0m"
    )
    assert parse_record(["soon", f"{'ab' * 16} 7 held", ""]) is None


@in_lab
async def test_a_lapsed_lease_stops_sending_until_it_is_taken_again(lab, clock):
    machine = await lab.machine(exclusive=True)
    machine.stalled = (jobs.Announce,)
    clock.ahead = 3600
    await machine.write("file", b"waits")
    left = await machine.fs.commands.sync(b"", 0.3, lambda *_: None)
    assert (lease_of(machine), lab.stored()) == ("lapsed", [])
    assert "exclusive lease" in left["waiting"]
    machine.stalled = ()
    await machine.sync()
    assert (lease_of(machine), lab.stored()) == ("held", [("file", b"waits")])


@in_lab
async def test_a_lease_is_lost_to_a_mount_that_has_come_and_gone(lab, clock):
    machine = await lab.machine(exclusive=True)
    machine.offline = True
    await until(lambda: not machine.engine.network.online)
    await machine.write("file", b"kept")
    clock.ahead = 3600
    async with contenders(lab.sandbox, lab.container, 1) as make:
        (other,) = make()
        await other.acquire()
        await other.release()
    clock.ahead = 7200
    machine.offline = False
    await until(lambda: lease_of(machine) == "lost")
    assert "host-0 took it" in (await machine.sync())[0]["error"]
    assert (await machine.read("file"), lab.stored()) == (b"kept", [])


@in_lab
async def test_a_mount_that_crashed_does_not_wait_for_its_own_lease(lab):
    machine = await lab.machine(exclusive=True)
    await machine.crash()
    assert lease_of(machine) == "held"
    assert lease_of(await lab.machine(exclusive=True, read_only=True)) is None


def test_two_mounts(real_network, tmp_path):
    def tries(mount):
        with contextlib.suppress(AssertionError):
            return mount.start()
        return None

    container = real_network.create_container()
    one, two = (
        Mount(real_network.endpoints, real_network.key_file, container, tmp_path / name, "--exclusive", "--timeout", 6)
        for name in ("one", "two")
    )
    with contextlib.closing(one), contextlib.closing(two):
        one.start()
        refused = two.run("mount", *two.arguments, check=False)
        assert refused.returncode == 1
        assert f"@{socket.gethostname()}:{one.path} (process {one.pid}) holds the exclusive lease" in refused.stderr
        one.unmount()
        two.start().kill()
        wait_until(lambda: tries(one), 90)

        one.run("pause", one.path)
        (one.path / "file").write_bytes(b"kept")
        os.kill(one.pid, signal.SIGSTOP)
        wait_until(lambda: tries(two), 90)
        os.kill(one.pid, signal.SIGCONT)
        one.run("resume", one.path)
        wait_until(lambda: one.status()["lease"] == "lost")
        assert "exclusive" in one.sync(check=False).stderr
        with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
            (one.path / "more").touch()
        one.unmount(wait=False)
        two.run("refresh", two.path)
        assert os.listdir(two.path) == []
        two.unmount()
        one.start().unmount()
        assert (two.remount().path / "file").read_bytes() == b"kept"  # cold, or a slow listing leaves the old one
