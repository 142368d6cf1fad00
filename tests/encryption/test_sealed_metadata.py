"""ACLs, large extended attributes and directories' times work in an encrypted container, and stay secret."""

import os

import pytest

from neofsfs.client.errors import NotFound
from neofsfs.format.acl import Acl
from neofsfs.format.meta import format_xattrs
from neofsfs.worker import jobs
from tests.encryption.sealed import capture, in_sealed_lab, opened, plant
from tests.features.test_large_xattrs import NOT_FOUND, machine_with_stored_xattr
from tests.layered.aids import patched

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


@pytest.mark.parametrize("layout", ["plain", "layered"])
@in_sealed_lab
async def test_no_request_holds_a_name_or_an_attribute(lab, layout):
    requests, data = [], b"SECRET" * 60_000
    lab.sandbox.faults.hook(lambda call: requests.append(call.request.SerializeToString()))
    machine = await lab.machine(layout=layout)
    await machine.mkdir("SECRET")
    await machine.write("SECRET/SECRET", data)
    for name, value in (b"user.SECRET", b"SECRET" * 10_000), (b"user.neofs.attr.mtime", b"SECRET"):
        await machine.fs.metadata.set_xattr(await machine.find("SECRET/SECRET"), name, value)
    await machine.write("SECRET/SECRET copy", b"")
    await machine.sync()
    async with (
        machine.opened("SECRET/SECRET", os.O_RDONLY) as source,
        machine.opened("SECRET/SECRET copy", os.O_RDWR) as copy,
    ):
        shared = await machine.fs.files.share(source, copy, 0, len(data))
        assert shared == (len(data) if layout == "layered" else 0)
        await machine.fs.files.write(copy, shared, data[shared:] + b"SECRET")
        await machine.fs.files.allocate(copy, 65536, 200_000, zero=True, grow=False)
    await machine.rename("SECRET", "SECRET too")
    assert not await machine.sync()

    cold, holed = await lab.machine(layout=layout), patched(data, 65536, bytes(200_000 - 65536)) + b"SECRET"
    assert await cold.files() == {"SECRET too/SECRET": data, "SECRET too/SECRET copy": holed}
    await cold.engine.network.call(jobs.FindName(b"SECRET too", b"SECRET"))
    await cold.remove("SECRET too/SECRET")
    assert not await cold.sync()
    assert not holders(lab)
    payloads = [lab.sandbox.payload(lab.container, one.id) for one in lab.sandbox.live_objects(lab.container)]
    assert requests and not [each for each in requests + payloads if b"SECRET" in each]


@in_sealed_lab
async def test_removing_a_replayed_copy_leaves_the_files_large_attributes(lab):
    await machine_with_stored_xattr(lab, LARGE[b"user.large"])
    plant(lab, *capture(lab, "FilePath")[1:])
    other = await lab.machine()
    (copy,) = other.inodes().keys() - {"file"}
    await other.remove(copy)
    await other.sync()
    cold = await lab.machine()
    assert await cold.engine.headers.load_xattrs(await cold.find("file")) == LARGE


@in_sealed_lab
async def test_large_attributes_are_not_taken_for_deleted_while_their_nodes_are_down(lab):
    await machine_with_stored_xattr(lab, LARGE[b"user.large"])
    (holder,), other = holders(lab), await lab.machine()
    with (
        lab.sandbox.faults.refuse(NOT_FOUND, when=lambda call: holder.id in call.request.SerializeToString()),
        pytest.raises(NotFound),
    ):
        await other.engine.headers.load_xattrs(await other.find("file"))
