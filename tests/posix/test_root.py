"""The root is the one file that can be reached before a listing has brought its metadata."""

import os
import stat

import pytest

from neofsfs.format.acl import DEFAULT_XATTR, Acl
from tests.support.machines import Machine, in_lab

DEFAULT = Acl(0o750, "")


def test_a_new_mount_shows_the_stored_mode_at_once(sandbox, mount):
    mount.path.chmod(0o710)
    mount.unmount()
    with sandbox.faults.delay(0.2, kind="search"):
        mount.remount()
        assert stat.S_IMODE(os.stat(mount.path).st_mode) == 0o710


async def machine_before_its_first_listing(lab, directory):
    writer = await lab.machine()
    await writer.change("", mode=0o710, uid=1234)
    await writer.fs.metadata.set_xattr(await writer.find(""), b"user.note", b"kept")
    await writer.fs.metadata.set_default_acl(await writer.find(""), DEFAULT)
    assert not await writer.sync()
    machine = await Machine(lab, directory / "new").start()
    root = await machine.find("")
    assert not root.listed
    return machine, root


@in_lab
async def test_its_attributes_are_listed_from_the_start(lab, tmp_path):
    machine, root = await machine_before_its_first_listing(lab, tmp_path)
    assert await machine.fs.metadata.list_xattrs(root) == [DEFAULT_XATTR, b"user.note"]


@in_lab
async def test_its_attributes_are_read_from_the_start(lab, tmp_path):
    machine, root = await machine_before_its_first_listing(lab, tmp_path)
    assert await machine.fs.metadata.get_xattr(root, b"user.note") == b"kept"


@in_lab
async def test_its_acl_is_read_from_the_start(lab, tmp_path):
    machine, root = await machine_before_its_first_listing(lab, tmp_path)
    assert await machine.fs.metadata.get_acl(root, DEFAULT_XATTR) == DEFAULT


@in_lab
async def test_its_acl_is_removed_from_the_start(lab, tmp_path):
    machine, root = await machine_before_its_first_listing(lab, tmp_path)
    await machine.fs.metadata.set_default_acl(root, None)
    assert await machine.fs.metadata.list_xattrs(root) == [b"user.note"]


@pytest.mark.parametrize("change", ["chgrp", "setfattr"])
@in_lab
async def test_an_early_change_keeps_the_rest_of_its_metadata(lab, tmp_path, change):
    machine, root = await machine_before_its_first_listing(lab, tmp_path)
    await (machine.change("", gid=7) if change == "chgrp" else machine.fs.metadata.set_xattr(root, b"user.new", b""))
    assert not await machine.sync()
    cold = await lab.machine()
    root = await cold.find("")
    assert (stat.S_IMODE(root.mode), root.uid) == (0o710, 1234)
    assert await cold.fs.metadata.get_xattr(root, b"user.note") == b"kept"
