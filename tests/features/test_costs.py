"""What `cost`, `df` and the warnings about funds say, compared with what the nodes hold and charge."""

import itertools
import json
import operator
import os
import threading
import time

import pytest
import trio
from prometheus_client import generate_latest

from neofsfs.cli.daemon import metrics
from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.client.errors import Incomplete
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.worker import appraisal, jobs, usage
from tests.encryption.sealed import KEY
from tests.features.aids import quietly
from tests.features.test_history import seed
from tests.layered.aids import MIB, gc, layered, layers, manifests, noise
from tests.support.damage import administer, create
from tests.support.machines import in_lab, until
from tests.support.mounts import wait_until
from tests.support.networks import RealNetwork

GAS = 10**12
PARTS = ("current_bytes", "old_version_bytes", "unused_layer_bytes", "other_bytes")
sealed_or_not = pytest.mark.parametrize("key", [None, KEY.secret], ids=["open", "encrypted"])


async def cost(machine, path=""):
    return await machine.fs.commands.cost(path.encode(), quietly)


async def status(machine):
    return await machine.fs.commands.run({"command": "status"}, quietly)


def size_of(objects):
    return sum(one.size for one in objects)


def live_bytes(lab):
    return size_of(lab.sandbox.live_objects(lab.container, times=True))


@pytest.mark.parametrize(("policy", "factor"), [("REP 2", 2), ("REP 3", 3), ("EC 2/1", 1.5), ("EC 3/1", 4 / 3)])
@in_lab
async def test_split_objects_count_once_and_the_policy_sets_the_price(lab, policy, factor):
    lab.container = lab.sandbox.create_container(policy)
    lab.sandbox.set_billing(rate=2**30, balance=GAS)  # so that a byte costs one unit an epoch
    files = {"top": 1001, "d/split": 2 * MIB + 1, "/d/e/slash": 77, "d0": 5}
    lab.sandbox.seed(lab.container, [({"FilePath": path}, noise(size)) for path, size in files.items()])
    lab.sandbox.seed(lab.container, [({"FileName": "bare"}, b"bare"), ({"Nameless": "yes"}, b"ab")])
    machine, stored = await lab.machine(read_only=True), sum(files.values()) + 6
    whole = await cost(machine)
    assert [whole[key] for key in ("stored_bytes", *PARTS)] == [stored, stored - 2, 0, 0, 2]
    assert whole["billed_bytes"] == pytest.approx(stored * factor, abs=400)  # the LINK, and padding
    assert whole["per_month"] == pytest.approx(whole["billed_bytes"] * (30 * 86400 / 240) / GAS)
    assert (whole["balance"], whole["days_left"]) == (1, pytest.approx(30 / whole["per_month"]))
    assert (whole["low"], whole["other_containers"]) == (False, 1)

    folder = await cost(machine, "d")
    assert (folder["stored_bytes"], folder["billed_bytes"]) == (2 * MIB + 78, round((2 * MIB + 78) * factor))
    assert (folder["days_left"], folder["container_per_month"]) == (whole["days_left"], whole["per_month"])
    assert (await cost(machine, "top"))["stored_bytes"] == 1001
    assert (await cost(await lab.machine(subdir=b"d/e")))["stored_bytes"] == 77
    assert lab.sandbox.requests["get"] == 0


@sealed_or_not
@in_lab
async def test_old_versions_are_what_prune_frees(lab, key, monkeypatch):
    monkeypatch.setattr(appraisal, "_SUBTREE_ROWS", 0)
    lab.container_key = key
    machine = await lab.machine(keep_versions=True)
    await machine.mkdir("d")
    for path, size in ("d/edited", 1000), ("d/edited", 300), ("d/gone", 50_000), ("kept", 7):
        await machine.write(path, noise(size), fsync=True)
    await machine.remove("d/gone")
    await machine.sync()
    before, gone = await cost(machine), await cost(machine, "d/gone")
    assert (before["stored_bytes"], before["per_month"], before["days_left"]) == (live_bytes(lab), None, None)
    assert gone["stored_bytes"] == gone["old_version_bytes"] >= 50_000
    await machine.fs.commands.prune(b"", 0, False)
    assert before["old_version_bytes"] == before["stored_bytes"] - live_bytes(lab) >= 51_000


@in_lab
async def test_the_kept_markers_of_a_directory_are_no_versions_of_a_file_with_its_name(lab):
    seed(lab, (9, b"current"), path="x")
    seed(lab, (1, None), path="x/")
    machine = await lab.machine(keep_versions=True)
    assert await machine.read("x") == b"current"
    for path in "", "x":
        found = await cost(machine, path)
        assert (found["current_bytes"], found["old_version_bytes"]) == (7, 0)


@sealed_or_not
@in_lab
async def test_unused_layers_are_what_gc_frees(lab, key):
    lab.container_key = key
    machine = await layered(lab)
    for path in "patched", "removed":
        await machine.write(path, noise(MIB), fsync=True)
    await machine.write("patched", b"x" * 4096, offset=10, fsync=True)
    await machine.remove("removed")
    await machine.sync()
    before, file = await cost(machine), await cost(machine, "patched")
    assert before["stored_bytes"] == live_bytes(lab)
    await gc(machine, yes=True)
    assert before["unused_layer_bytes"] == before["stored_bytes"] - live_bytes(lab) >= MIB
    assert file["stored_bytes"] == file["current_bytes"] == size_of(layers(lab) + manifests(lab))


@in_lab
async def test_a_layer_that_versions_share_counts_as_current(lab):
    machine = await layered(lab, keep_versions=True)
    await machine.write("f", noise(MIB), fsync=True)
    await machine.write("f", noise(MIB, 1), fsync=True)
    await machine.sync()
    await machine.write("f", noise(300_000, 2), offset=MIB)
    await machine.sync()
    found = await cost(machine, "f")
    assert found["stored_bytes"] == size_of(layers(lab) + manifests(lab))
    assert found["current_bytes"] == pytest.approx(MIB + 300_000, abs=1000)
    assert found["old_version_bytes"] == pytest.approx(MIB, abs=1000)


@pytest.mark.parametrize("dialect", ["neofs-0.52", "frostfs"])
def test_older_networks_are_counted_too(make_sandbox, dialect):
    sandbox = make_sandbox(dialect=dialect)
    container = sandbox.create_container()
    sandbox.seed(container, [({"FilePath": "split"}, noise(MIB + 5)), ({"FilePath": "small"}, b"abc")])
    with Client(sandbox.settings()) as client:
        found = usage.measure(client, container, threading.Event(), sample=True)
    assert found == (MIB + 8, pytest.approx(2 * MIB, abs=1000), False)


@in_lab
async def test_a_wrong_path_and_a_partial_search_give_no_figure(lab):
    machine = await lab.machine()
    with pytest.raises(UserError, match="no 'nothing' in the mount"):
        await cost(machine, "nothing")
    for node in 1, 2, 3:
        lab.sandbox.stop_node(node)
    with pytest.raises(Incomplete):
        await cost(machine)


@in_lab
async def test_df_never_waits_and_only_asking_causes_a_count(lab):
    def counts():
        return sum(isinstance(job, jobs.Measure | jobs.ReadAccount) for job in machine.jobs)

    lab.sandbox.seed(lab.container, [({"FilePath": "file"}, noise(2000)), ({"Nameless": "yes"}, noise(3000))])
    machine = await lab.machine()
    await status(machine)  # where storage is free, there are no funds to look at
    assert counts() == 0
    machine.stalled = jobs.Measure
    assert machine.fs.space.usage()[1] == 2000
    machine.stalled = ()
    await until(lambda: machine.fs.space.usage()[1] == 5000)
    assert counts() == 1
    machine.offline = True
    await machine.crash()
    assert machine.fs.space.usage()[1] == 5000


def test_counts_are_rare_unless_the_mount_has_written(lab):
    async def scenario():
        async def counts_after(seconds):
            await trio.sleep(seconds)
            machine.fs.space.usage()
            await trio.sleep(1)
            return sum(isinstance(job, jobs.Measure) for job in machine.jobs)

        machine = await lab.machine()
        assert [await counts_after(seconds) for seconds in (0, 60, 60)] == [1, 1, 1]
        await machine.write("f", b"abc", fsync=True)
        assert [await counts_after(seconds) for seconds in (6, 700)] == [2, 3]
        await trio.sleep(400)
        requests = dict(lab.sandbox.requests)
        await trio.sleep(7200)
        assert lab.sandbox.requests == requests

    lab.sandbox.set_billing(rate=1, balance=GAS)
    lab.use_virtual_clock()
    lab.run(scenario)


def test_a_large_container_is_estimated_from_a_sample(sandbox, monkeypatch):
    monkeypatch.setattr(usage, "SAMPLE_ROWS", 500)
    container = sandbox.create_container("REP 1 CBF 1")
    sandbox.seed(container, (({"Number": str(number)}, bytes(100)) for number in range(2500)))
    with Client(sandbox.settings()) as client:
        found = usage.measure(client, container, threading.Event(), sample=True)
    assert (found.stored, found.is_estimate) == (pytest.approx(250_000, rel=0.15), True)
    assert sandbox.requests["search"] == 1


def test_low_funds_are_told_everywhere(sandbox, mount_as):
    def doctor():
        return mount.run("doctor", "-r", sandbox.endpoints[0], "-w", sandbox.key_file, encode_id(container)).stdout

    container = sandbox.create_container()
    sandbox.seed(container, [({"FilePath": "far/away"}, bytes(500_000))])
    sandbox.set_billing(rate=100 * 2**30, balance=GAS // 2)  # 1.08 GAS a month
    with mount_as(sandbox, container, "--read-only") as mount:
        now = wait_until(lambda: (now := mount.status())["funds"] and now)
        assert now["funds"]["days_left"] == pytest.approx(13.89, abs=0.01)
        told = mount.run("status", mount.path).stdout
        assert "funds are low" in told and "1.08 GAS a month; the owner has 0.5 GAS, enough for 13 days" in told
        scraped = generate_latest(metrics.StatusCollector(lambda: now))
        assert b"neofs_mount_funds_low 1.0\n" in scraped and b"neofs_mount_balance_gas 0.5\n" in scraped
        assert "funds are low" in doctor() and "less than a month" in mount.log()
        assert "funds are low" in mount.run("cost", mount.path).stderr
        disk = os.statvfs(mount.path)
        assert (disk.f_blocks - disk.f_bfree) * disk.f_frsize == pytest.approx(500_000, abs=disk.f_frsize)

        sandbox.set_billing(rate=100 * 2**30, balance=2 * GAS)
        done = mount.run("cost", mount.path)
        assert (done.stderr, "2 GAS, enough for 55 days" in done.stdout) == ("", True)
        assert mount.status()["funds"]["low"] is False
        assert "funds are low" not in doctor()


@pytest.mark.real
@pytest.mark.timeout(900)
@pytest.mark.xdist_group("degraded")
@pytest.mark.skipif(not os.environ.get("NEOFS_SLOW_TESTS"), reason="waits for several epochs; set NEOFS_SLOW_TESTS=1")
def test_the_price_is_what_a_real_settlement_charges(disposable_network, mount_as, tmp_path_factory):
    def balances():
        return [client.balance(address) for address in owners]

    epoch_seconds, mounts, owners = 30, {}, []
    try:
        administer(disposable_network, "set-config", "BasicIncomeRate=100000000000", f"EpochDuration={epoch_seconds}")
        administer(disposable_network, "force-new-epoch")
        for name in "REP 2", "EC 2/1", "encrypted, layered EC 3/1":
            network = RealNetwork(disposable_network.directory, tmp_path_factory.mktemp("owner"))
            owners.append(Key(network.key).address)
            deposit = ["--wallet-address", owners[-1], "--deposit-tx", os.urandom(32).hex()]
            administer(network, "mint-balance", "--amount", "1", *deposit)
            is_encrypted = name.startswith("encrypted")
            container = network.create_encrypted_container("EC 3/1")[0] if is_encrypted else create(network, name)
            mounts[name] = mount = mount_as(network, container, *["--keep-versions"] * (not is_encrypted)).start()
            for size in 3 * MIB + 1, 2 * MIB + 3:  # the first becomes an old version, or an unused layer
                (mount.path / "file").write_bytes(noise(size))
                mount.sync()

        with Client(disposable_network.settings()) as client:
            for number in itertools.count():  # nothing is settled until each node has reported two sizes
                if all(balance < 1 for balance in balances()):
                    break
                for mount, letter in itertools.product(mounts.values(), "abc"):
                    (mount.path / f"{letter}{number}").write_bytes(noise(1001))
                time.sleep(3)
            charges, last = [[] for _ in owners], balances()
            while not all(len(each) > 2 and each[-1] == each[-2] for each in charges):  # a bill lags two epochs
                time.sleep(1)
                before, last = last, balances()
                for each, paid in zip(charges, map(operator.sub, before, last), strict=True):
                    each += [paid] if paid else []

        for (name, mount), (*_, charged) in zip(mounts.items(), charges, strict=True):
            found = json.loads(mount.run("cost", mount.path, "--json").stdout)
            predicted = found["per_month"] * epoch_seconds / (30 * 86400)
            print(f"{name}: charged {charged} GAS an epoch, predicted {predicted:.12f}; {found}")
            assert predicted == pytest.approx(float(charged), rel=0.001)
            assert found["old_version_bytes"] + found["unused_layer_bytes"] > 3 * MIB
    finally:
        administer(disposable_network, "set-config", "BasicIncomeRate=0", "EpochDuration=3600")
        administer(disposable_network, "force-new-epoch")
