"""ACLs, large extended attributes and directories' times work in an encrypted container, and stay secret."""

import pytest

from neofsfs.format.acl import Acl
from neofsfs.format.meta import format_xattrs
from tests.encryption.sealed import capture, in_sealed_lab, opened, plant

LARGE = {b"user.large": b"secret" * 10_000}
ACL = Acl(0o750, "0,u424242:5")


def holders(lab):
    return [one for one, plain in opened(lab) if "Posix-Xattrs-Of" in plain]


@pytest.mark.parametrize("layout", ["plain", "layered"])
@in_sealed_lab
async def test_they_survive_and_no_node_sees_them(lab, layout):
    machine = await lab.machine(layout=layout)
    await machine.mkdir("secret")
    await machine.fs.metadata.set_default_acl(directory := await machine.find("secret"), ACL)
    await machine.sync()
    await machine.write("secret/file", b"x" * 300_000)
    await machine.fs.metadata.set_xattr(await machine.find("secret/file"), *next(iter(LARGE.items())))
    await machine.sync()

    cold = await lab.machine()
    file, shown = await cold.find("secret/file"), await cold.find("secret")
    assert (file.mode & 0o777, file.acl) == (0o640, ACL.entries)
    assert await cold.engine.headers.load_xattrs(file) == LARGE
    assert (await cold.engine.headers.load_default_acl(shown), shown.mtime) == (ACL, directory.mtime)
    assert (await cold.find("")).mtime == (await machine.find("")).mtime
    live = lab.sandbox.live_objects(lab.container, times=True)
    visible = repr([(one.attributes, lab.sandbox.payload(lab.container, one.id)) for one in live])
    for secret in ("secret", "u424242", str(directory.mtime), format_xattrs(LARGE)[:40], "Posix-Xattrs"):
        assert secret not in visible

    await cold.remove("secret/file")
    await cold.remove("secret")
    await cold.sync()
    assert not holders(lab)


@in_sealed_lab
async def test_removing_a_replayed_copy_leaves_the_files_large_attributes(lab):
    machine = await lab.machine(write_delay=60)
    await machine.write("file", b"text")
    await machine.fs.metadata.set_xattr(await machine.find("file"), *next(iter(LARGE.items())))
    await machine.sync()
    plant(lab, *capture(lab, "FilePath")[1:])
    other = await lab.machine()
    (copy,) = other.inodes().keys() - {"file"}
    await other.remove(copy)
    await other.sync()
    cold = await lab.machine()
    assert await cold.engine.headers.load_xattrs(await cold.find("file")) == LARGE
