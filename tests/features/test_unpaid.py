"""Nodes erase an unpaid container within two epochs, so the mount must say so, and keep what it could not send."""

import errno
import itertools
import os

import pytest
from prometheus_client import generate_latest

from neofsfs.cli.daemon import metrics
from neofsfs.client.auth.keys import Key
from neofsfs.client.ids import encode_id
from tests.features.aids import fails_with, status_once_online
from tests.support.damage import administer, create
from tests.support.machines import WRITES, in_lab, stored_files, until
from tests.support.mounts import wait_until


def doctor(mount):
    arguments = ["-r", ",".join(mount.endpoints), "-w", mount.key_file, encode_id(mount.container)]
    return mount.run("doctor", *arguments, check=False)


def test_an_unpaid_container_is_reported_everywhere_and_its_backlog_goes_out_after_payment(sandbox, mount):
    (mount.path / "old").write_bytes(b"old")
    mount.sync()
    objects = sandbox.physical_objects(mount.container)
    assert doctor(mount).returncode == 0
    assert sandbox.physical_objects(mount.container) == objects

    sandbox.tick_epoch(4)
    sandbox.set_unpaid(mount.container, True)
    examined = doctor(mount)
    assert examined.returncode == 1 and "unpaid" in examined.stdout
    with fails_with(errno.EDQUOT), (mount.path / "new").open("wb", buffering=0) as file:
        file.write(b"new")
        os.fsync(file.fileno())
    assert (mount.path / "old").read_bytes() == b"old"
    (mount.path / "old").unlink()
    assert "new: the container is unpaid" in mount.sync(check=False).stderr
    status = mount.status()
    assert status["unpaid"] is True
    assert [failure["path"] for failure in status["failed"]] == ["new", "old"]
    assert b"neofs_mount_unpaid 1.0\n" in generate_latest(metrics.StatusCollector(lambda: status))
    assert "unpaid" in mount.run("status", mount.path).stdout
    assert "erase its objects for good when epoch 7 begins" in mount.log()

    mount.unmount(wait=False)
    assert status_once_online(mount.start())["unpaid"] is True
    sandbox.set_unpaid(mount.container, False)
    wait_until(lambda: [one.attributes["FilePath"] for one in sandbox.live_objects(mount.container)] == ["new"])
    assert stored_files(sandbox, mount.container) == [("new", b"new")]
    status = wait_until(lambda: not (now := mount.status())["failed"] and now)  # the mount hears of it after the nodes
    assert (status["unpaid"], status["failed"]) == (False, [])


@in_lab
async def test_a_mount_learns_of_it_without_a_write_unless_it_is_read_only(lab):
    lab.sandbox.set_unpaid(lab.container, True)
    reader = await lab.machine(read_only=True)
    reader.fs.commands.status()
    await reader.sync()
    assert [lab.sandbox.requests[kind] for kind in WRITES] == [0, 0]
    writer = await lab.machine()
    assert writer.fs.commands.status().get("unpaid") is True
    lab.sandbox.set_unpaid(lab.container, False)
    await until(lambda: writer.fs.commands.status()["unpaid"] is False)
    assert lab.sandbox.physical_objects(lab.container) == []


@pytest.mark.usefixtures("no_stale_answers")
@in_lab
async def test_unsent_files_outlast_the_erasure(lab):
    machine = await lab.machine()
    await machine.write("edited", b"before", fsync=True)
    lab.sandbox.set_unpaid(lab.container, True)
    await machine.write("edited", b"after")
    await machine.write("new", b"new")
    assert [failure["path"] for failure in await machine.sync()] == ["edited", "new"]
    lab.sandbox.tick_epoch(2)
    assert lab.stored() == []
    await machine.refresh()
    lab.sandbox.set_unpaid(lab.container, False)
    assert await machine.sync() == []
    assert lab.stored() == [("edited", b"after"), ("new", b"new")]


@pytest.mark.real
@pytest.mark.timeout(600)
@pytest.mark.xdist_group("degraded")
@pytest.mark.skipif(not os.environ.get("NEOFS_SLOW_TESTS"), reason="waits for several epochs; set NEOFS_SLOW_TESTS=1")
def test_real_nodes_bill_refuse_and_relent(disposable_network, mount_as):
    network, files = disposable_network, {}
    try:
        administer(network, "set-config", "BasicIncomeRate=100000000", "EpochDuration=30")
        administer(network, "force-new-epoch")
        with mount_as(network, create(network, "REP 2")) as mount:
            assert doctor(mount).returncode == 0
            for name in map(str, itertools.count()):  # nodes report their usage only when it changes
                files[name] = os.urandom(1000)
                (mount.path / name).write_bytes(files[name])
                if (done := mount.sync(check=False)).returncode:
                    break
            assert "unpaid" in done.stderr
            # The mark stays until the next settlement, which is also the last before erasure.
            deposit = ["--wallet-address", Key(network.key).address, "--deposit-tx", os.urandom(32).hex()]
            administer(network, "mint-balance", "--amount", "1", *deposit)
            assert mount.status()["unpaid"] is True
            examined = doctor(mount)
            assert examined.returncode == 1 and "unpaid" in examined.stdout
            assert "erase its objects for good when epoch" in mount.log()
            wait_until(lambda: not mount.status()["pending_files"], 90)
            assert mount.status()["unpaid"] is False
            mount.remount()
            assert {file.name: file.read_bytes() for file in mount.path.iterdir()} == files
            assert len(network.find(mount.container, "--phy")) == len(files)  # no check of payment was stored
    finally:
        administer(network, "set-config", "BasicIncomeRate=0", "EpochDuration=3600")
        administer(network, "force-new-epoch")
