"""A read-only mount sends nothing, whatever an earlier mount left in its state directory."""

import dataclasses

import pytest
import trio

from neofsfs.worker import jobs
from tests.support.machines import WRITES, in_lab, until
from tests.support.mounts import Mount


@pytest.mark.parametrize("stalled", [jobs.Store, jobs.Delete], ids=["journalled upload", "deletion"])
@in_lab
async def test_unsent_work_waits_for_a_writable_mount(lab, caplog, stalled):
    machine = await lab.machine()
    await machine.write("old", b"old", fsync=True)
    machine.stalled = (stalled, jobs.Delete)
    await machine.remove("old")
    await machine.write("new", b"new")
    await until(lambda: machine.state.journal.all() if stalled is jobs.Store else len(lab.stored()) == 2)
    await machine.kill()
    stored, sent = lab.stored(), [lab.sandbox.requests[kind] for kind in WRITES]

    writable, machine.stalled = machine.settings, ()
    machine.settings = dataclasses.replace(writable, read_only=True)
    await machine.start()
    await trio.sleep(0.3)
    left = await machine.fs.commands.sync(b"", None, lambda *_: None)
    assert (lab.stored(), [lab.sandbox.requests[kind] for kind in WRITES]) == (stored, sent)
    assert left["pending_deletes"] == 1 and "wait for a writable mount" in left["waiting"]
    assert "wait for a writable mount" in caplog.text
    assert await machine.read("new") == b"new"

    await machine.kill()
    machine.settings = writable
    await machine.start()
    await machine.drain()
    assert lab.stored() == [("new", b"new")]


def test_commands_say_that_the_backlog_waits(network, tmp_path):
    container = network.create_container()
    with Mount(network.endpoints, network.key_file, container, tmp_path, "--write-delay", 600) as mount:
        (mount.path / "old").write_bytes(b"old")
        mount.sync()
        (mount.path / "old").unlink()
        (mount.path / "new").write_bytes(b"new")
        mount.kill()
        mount.options = ["--read-only"]
        assert "wait for a writable mount" in str(mount.start().status()["waiting"])
        refused = mount.run("unmount", mount.path, check=False)
        for done in (refused, mount.sync(check=False), mount.unmount(wait=False)):
            assert done.returncode == 1 and "wait for a writable mount" in done.stderr
        with Mount(network.endpoints, network.key_file, container, tmp_path / "other") as other:
            assert {file.name: file.read_bytes() for file in other.path.iterdir()} == {"old": b"old"}
        mount.options = []
        mount.start().remount()
        assert {file.name: file.read_bytes() for file in mount.path.iterdir()} == {"new": b"new"}
