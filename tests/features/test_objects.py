"""Locks, expiry, object attributes and objects by ID."""

import errno
import os
import re
import time

import pytest

from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.worker.jobs import Lock
from tests.features.aids import epoch_of, fails_with, quietly
from tests.support.machines import in_lab, until

EPOCH = 240
EXPIRATION = b"user.neofs.attr.__NEOFS__EXPIRATION_EPOCH"


def test_a_locked_file_refuses_every_change_at_the_system_call(network, mount_as):
    with mount_as(network, network.create_container()) as mount:
        directory, file, free = (mount.path / path for path in ("contracts", "contracts/signed", "free"))
        directory.mkdir()
        file.write_bytes(b"agreed")
        free.write_bytes(b"draft")
        assert "Locked 1 file" in mount.run("lock", directory, "--for", "1h").stdout
        assert "until the end of epoch" in mount.run("info", file).stdout
        changes = [
            lambda: file.open("ab"),
            lambda: file.chmod(0o600),
            lambda: os.truncate(file, 0),
            lambda: os.setxattr(file, "user.note", b"x"),
            lambda: file.rename(free),
            lambda: free.rename(file),
            lambda: directory.rename(mount.path / "moved"),
            file.unlink,
        ]
        for change in changes:
            with fails_with(errno.EPERM):
                change()
        free.rename(directory / "free")
        (directory / "free").unlink()
        assert file.read_bytes() == b"agreed"
        mount.unmount()


@pytest.mark.usefixtures("no_stale_answers")
@in_lab
async def test_another_clients_lock_counts_until_it_ends(lab):
    locker, machine = await lab.machine(), await lab.machine()
    await locker.write("file", b"agreed")
    result = await locker.fs.commands.lock(b"file", EPOCH + 1, quietly)
    assert result.pop("until") == pytest.approx(time.time() + 3 * EPOCH, abs=EPOCH / 2)
    assert result == {"files": 1, "until_epoch": lab.sandbox.epoch + 2}
    lab.sandbox.tick_epoch(2)
    await machine.refresh()
    with fails_with(errno.EPERM):
        await machine.remove("file")
    lab.sandbox.tick_epoch()
    await machine.refresh()
    await machine.remove("file")
    assert (await machine.sync(), lab.stored()) == ([], [])


@in_lab
async def test_a_file_that_is_open_for_writing_is_not_locked(lab):
    machine = await lab.machine()
    await machine.write("log", b"so far")
    async with machine.opened("log", os.O_WRONLY):
        with pytest.raises(UserError, match="'log' is being written"):
            await machine.fs.commands.lock(b"", EPOCH, quietly)
    assert not [job for job in machine.jobs if isinstance(job, Lock)]


@in_lab
async def test_no_change_slips_in_while_a_lock_is_on_its_way(lab):
    machine = await lab.machine()
    await machine.write("file", b"agreed", fsync=True)
    machine.stalled, inode = Lock, await machine.find("file")
    lab.nursery.start_soon(machine.fs.commands.lock, b"", EPOCH, quietly)
    await until(lambda: machine.engine.locks.protects(inode))
    with fails_with(errno.EPERM):
        await machine.remove("file")


@in_lab
async def test_a_lock_goes_on_the_current_version(lab):
    machine, writer = await lab.machine(keep_versions=True), await lab.machine(keep_versions=True)
    await machine.write("file", b"old", fsync=True)
    await writer.refresh()
    await writer.write("file", b"current", fsync=True)
    await machine.fs.commands.lock(b"file", EPOCH, quietly)
    assert [job.id for job in machine.jobs if isinstance(job, Lock)] == [(await writer.find("file")).base]


@in_lab
async def test_files_expire_counting_from_their_last_write(lab):
    machine = await lab.machine(expire_after=EPOCH + 1)
    await machine.mkdir("dir")
    for path in ("renamed", "rewritten", "changed"):
        await machine.write(f"dir/{path}", b"first", fsync=True)
    last = await machine.fs.metadata.get_xattr(await machine.find("dir/renamed"), EXPIRATION)
    assert int(last) == lab.sandbox.epoch + 2

    lab.sandbox.tick_epoch(2)
    await machine.crash()  # a new mount learns the epoch at once
    await machine.rename("dir/renamed", "dir/target")
    await machine.change("dir/changed", mode=0o600)
    await machine.write("dir/rewritten", b"second")
    await machine.sync()
    lab.sandbox.tick_epoch()
    assert await machine.files() == {"dir/rewritten": b"second"}
    lab.sandbox.tick_epoch(2)
    assert (await machine.files(), list(machine.inodes()), await machine.sync()) == ({}, ["dir"], [])
    assert len(lab.sandbox.live_objects(lab.container)) == 1


def test_attributes_and_ids_are_shared_with_other_clients(real_network, mount_as, tmp_path):
    container = real_network.create_container()
    where = ["--cid", encode_id(container)]

    def put(*options):
        (tmp_path / "upload").write_bytes(b"foreign")
        output = real_network.cli("object", "put", *where, "--file", tmp_path / "upload", "--no-progress", *options)
        return re.search(r"OID: (\w+)", output)[1]

    nameless = put("--disable-filename", "--attributes", "Origin=sensor")
    put("--attributes", "FilePath=report.pdf,Author=Ada")
    epoch = epoch_of(real_network)
    with mount_as(real_network, container, "--expire-after", "1h") as mount:
        file, objects = mount.path / "report.pdf", mount.path / ".neofs/objects"
        os.setxattr(file, "user.neofs.attr.Project", "apollo-☾".encode())
        for key, value, number in [("FilePath", b"x", errno.EPERM), ("A", b"", errno.EINVAL)]:
            with fails_with(number):
                os.setxattr(file, f"user.neofs.attr.{key}", value)
        (mount.path / "new").write_bytes(b"expires")
        mount.sync()

        object_id = os.getxattr(file, "user.neofs.oid").decode()
        assert object_id in real_network.cli("object", "search", *where, "--filters", "Project EQ apollo-☾")
        assert os.getxattr(objects / object_id, "user.neofs.attr.Author") == b"Ada"
        assert (os.getxattr(file, "user.neofs.state"), os.listxattr(file)) == (b"stored", [])
        assert int(os.getxattr(mount.path / "new", EXPIRATION)) > epoch

        assert sorted(os.listdir(mount.path)) == ["new", "report.pdf"]
        assert (objects / nameless).read_bytes() == b"foreign"
        assert os.getxattr(objects / nameless, "user.neofs.attr.Origin") == b"sensor"
        with fails_with(errno.EROFS):
            (objects / nameless).write_bytes(b"x")
        real_network.cli("object", "delete", *where, "--oid", nameless)
        for name in (nameless, "no-id", encode_id(bytes(range(32)))):
            with fails_with(errno.ENOENT):
                (objects / name).stat()


@in_lab
async def test_a_new_file_with_a_name_elsewhere_can_be_locked(lab):
    machine = await lab.machine(write_delay=3600)
    await machine.mkdir("dir")
    await machine.write("dir/file", b"agreed")
    await machine.link("dir/file", "outside")
    await machine.fs.commands.lock(b"dir", EPOCH, quietly)
    for path in ("dir/file", "outside"):
        assert (await machine.fs.commands.info(path.encode()))["locked_until_epoch"] == lab.sandbox.epoch + 1
        with fails_with(errno.EPERM):
            await machine.remove(path)


@in_lab
async def test_info_reaches_objects_by_id_and_older_versions(lab):
    machine = await lab.machine(keep_versions=True)
    commands, special = machine.fs.commands, machine.fs.special
    await machine.write("file", b"old", fsync=True)
    old = (await commands.info(b"file"))["object"]["id"]
    await machine.write("file", b"current", fsync=True)
    (version,) = await special.entries(await special.find(b".neofs/versions/file"))
    for path in (b".neofs/versions/file/" + version, b".neofs/objects/" + old.encode()):
        found = await commands.info(path)
        assert (found["object"]["id"], found["size"], found["locked_until_epoch"]) == (old, 3, None)
        with pytest.raises(UserError, match="There is no"):
            await commands.info(path + b"/below")
        with pytest.raises(UserError, match="Only `info` works"):
            await commands.prune(path, 0, False)
