"""Extended attributes that need an object of their own."""

import os

import pytest

from neofsfs.client.errors import AccessDenied, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.format.meta import XATTRS_REFERENCE, format_xattrs, parse_xattrs
from neofsfs.worker import jobs
from neofsfs.worker.evidence import Requested
from tests.features.aids import quietly
from tests.releases.write import pattern
from tests.support.machines import in_lab, until
from tests.support.mounts import Mount

LARGE = pattern(65536, 1)
NOT_FOUND = 2049


def holders(lab):
    return [one for one in lab.sandbox.live_objects(lab.container) if "Posix-Xattrs-Of" in one.attributes]


async def set_xattr(machine, path, value, name=b"user.large"):
    await machine.fs.metadata.set_xattr(await machine.find(path), name, value)


async def machine_with_stored_xattr(lab, value):
    machine = await lab.machine(write_delay=60)
    await machine.write("file", b"text")
    await set_xattr(machine, "file", value)
    await machine.sync()
    return machine


async def cold_xattrs(lab, path):
    machine = await lab.machine(read_only=True)
    return await machine.engine.headers.load_xattrs(await machine.find(path))


def test_the_largest_value_and_many_names_survive_a_cold_mount(network, tmp_path):
    xattrs = {"user.large": LARGE, **{f"user.{number}": b"%d" % number for number in range(100)}}
    with Mount(network.endpoints, network.key_file, network.create_container(), tmp_path) as mount:
        (mount.path / "directory").mkdir()
        (mount.path / "file").write_text("text")
        paths = [mount.path / name for name in (".", "directory", "file")]
        for path in paths:
            for name, value in xattrs.items():
                os.setxattr(path, name, value)
        mount.remount()
        assert [{name: os.getxattr(path, name) for name in os.listxattr(path)} for path in paths] == [xattrs] * 3
        assert sorted(os.listdir(mount.path)) == ["directory", "file"]


@pytest.mark.parametrize("layout", ["plain", "layered"])
@in_lab
async def test_they_follow_the_file_and_go_with_it(lab, layout):
    machine = await lab.machine(layout=layout)
    await machine.write("file", pattern(300_000, 2))
    await machine.sync()
    for change in (
        lambda: set_xattr(machine, "file", LARGE),
        lambda: machine.change("file", mode=0o600),
        lambda: machine.write("file", b"edit", 5, fsync=True),
    ):
        await change()
        await machine.sync()
        assert (await cold_xattrs(lab, "file"), len(holders(lab))) == ({b"user.large": LARGE}, 1)
    other = await lab.machine(layout=layout)
    await other.rename("file", "moved")
    await other.link("moved", "linked")
    await other.sync()
    await other.remove("moved")
    await other.sync()
    assert (await cold_xattrs(lab, "linked"), len(holders(lab))) == ({b"user.large": LARGE}, 1)
    await other.remove("linked")
    await other.sync()
    assert not holders(lab)


@in_lab
async def test_a_kept_version_keeps_its_own_until_it_is_pruned(lab):
    machine = await lab.machine(keep_versions=True, write_delay=60)
    for value in (LARGE, LARGE[::-1]):
        await machine.write("file", value[:9])
        await set_xattr(machine, "file", value)
        await machine.sync()
    (version,) = (await machine.fs.special.entries(await machine.fs.special.find(b".neofs/versions/file"))).values()
    assert await machine.fs.metadata.get_xattr(version, b"user.large") == LARGE
    await machine.fs.commands.prune(b"", 0, dry_run=False)
    assert (await cold_xattrs(lab, "file"), len(holders(lab))) == ({b"user.large": LARGE[::-1]}, 1)


@pytest.mark.parametrize("is_removed", [False, True])
@in_lab
async def test_a_crash_between_the_two_objects_leaves_none_over(lab, is_removed):
    machine = await lab.machine(write_delay=0.2)
    await machine.write("file", b"text")
    await set_xattr(machine, "file", LARGE)
    machine.struck_after_write(0)
    await machine.ended.wait()
    machine.stalled = (jobs.Store,)
    machine.offline = is_removed
    await machine.start()
    if is_removed:
        await machine.remove("file")
    machine.stalled, machine.offline = (), False
    await until(lambda: machine.engine.network.online)
    await machine.sync()
    await machine.drain()
    assert len(holders(lab)) == (not is_removed)
    assert is_removed or await cold_xattrs(lab, "file") == {b"user.large": LARGE}


@in_lab
async def test_a_reference_to_a_file_neither_reads_nor_deletes_it(lab):
    victim = format_xattrs({b"user.secret": b"1"}).encode()
    (key,) = lab.sandbox.seed(lab.container, [({"FilePath": "victim"}, victim)])
    meta = f"1;t=f;m=644;u=0;g=0;at=0;mt=0;ct=0;id={'0' * 32};k={'0' * 16};x=1"
    header = {"FilePath": "file", "Posix-Meta": meta, "Posix-Xattrs": format_xattrs({XATTRS_REFERENCE: key})}
    lab.sandbox.seed(lab.container, [(header, b"")])
    assert await cold_xattrs(lab, "file") == {}
    machine = await lab.machine()
    await machine.remove("file")
    await machine.sync()
    assert lab.stored() == [("victim", victim)]


@in_lab
async def test_small_ones_leave_a_header_that_a_long_path_fills(lab):
    machine, path = await lab.machine(), "d" * 250
    await machine.write("file", b"")
    await set_xattr(machine, "file", LARGE[:4000])
    await machine.sync()
    assert not holders(lab)
    for _ in range(20):
        await machine.mkdir(path)
        path += "/" + "d" * 250
    await machine.rename("file", path)
    await machine.sync()
    (holder,) = holders(lab)
    stored = parse_xattrs(lab.sandbox.payload(lab.container, holder.id).decode())
    assert stored == await cold_xattrs(lab, path) == {b"user.large": LARGE[:4000]}


@pytest.mark.parametrize("is_companion", [False, True])
@in_lab
async def test_a_crash_between_the_two_deletions_leaves_none_over(lab, is_companion):
    machine = await lab.machine(write_delay=60)
    await machine.write("file", b"text", fsync=is_companion)
    await set_xattr(machine, "file", LARGE)
    await machine.sync()
    machine.struck_after_write(int(is_companion))
    await machine.remove("file")
    machine.engine.tasks.start(machine.sync)
    await machine.ended.wait()
    await machine.start()
    await machine.sync()
    assert not holders(lab)


@in_lab
async def test_they_are_not_taken_for_deleted_while_their_nodes_are_down(lab):
    await machine_with_stored_xattr(lab, LARGE)
    (holder,), other = holders(lab), await lab.machine()
    with (
        lab.sandbox.faults.refuse(NOT_FOUND, when=lambda call: holder.id in call.request.SerializeToString()),
        pytest.raises(NotFound),
    ):
        await other.fs.metadata.list_xattrs(await other.find("file"))
    await other.rename("file", "moved")
    await other.sync()
    assert await cold_xattrs(lab, "moved") == {b"user.large": LARGE}


@in_lab
async def test_a_file_whose_holder_has_vanished_can_still_be_changed(lab):
    meta = f"1;t=f;m=644;u=0;g=0;at=0;mt=0;ct=0;id={'0' * 32};k={'0' * 16};x=1"
    header = {"FilePath": "file", "Posix-Meta": meta, "Posix-Xattrs": format_xattrs({XATTRS_REFERENCE: b"x" * 32})}
    lab.sandbox.seed(lab.container, [(header, b"text")])
    machine = await lab.machine()
    await machine.rename("file", "moved")
    assert not await machine.sync()
    assert lab.stored() == [("moved", b"text")]


@in_lab
async def test_a_reference_that_the_first_release_has_cached_is_followed(lab):
    machine = await machine_with_stored_xattr(lab, LARGE)
    inode = await machine.find("file")
    inode.xattrs = format_xattrs({XATTRS_REFERENCE: holders(lab)[0].id, b"user.added": b"1"})
    await machine.write("file", b"edit", 0)
    await machine.sync()
    assert await cold_xattrs(lab, "file") == {b"user.large": LARGE, b"user.added": b"1"}


@pytest.mark.parametrize("is_companion", [False, True])
@in_lab
async def test_lock_and_verify_cover_the_objects_that_hold_metadata(lab, is_companion):
    machine = await machine_with_stored_xattr(lab, b"small" if is_companion else LARGE)
    if is_companion:
        await set_xattr(machine, "file", LARGE)
        await machine.sync()
    stored, commands = {one.id for one in lab.sandbox.live_objects(lab.container)}, (await lab.machine()).fs.commands
    assert len(stored) == 2 + is_companion

    assert (await commands.verify(b"file", quietly))["problems"] == []
    (holder,) = holders(lab)
    with lab.sandbox.faults.flip_byte(holder.id):
        problems = (await commands.verify(b"file", quietly))["problems"]
    assert {(problem["path"], problem["object"]) for problem in problems} == {("file", encode_id(holder.id))}

    assert (await commands.lock(b"file", 3600, quietly))["files"] == 1
    assert set(await machine.engine.network.call(jobs.ListLocks())) == stored


@in_lab
async def test_a_conflict_copy_has_its_metadata_locked_too(lab):
    writers = [await lab.machine(write_delay=60) for _ in range(2)]
    for writer, data in zip(writers, (b"one", b"two"), strict=True):
        await writer.write("file", data)
    for writer in writers:
        await writer.sync()
    machine = await lab.machine()
    for name in await machine.files():
        await set_xattr(machine, name, LARGE)
    await machine.sync()
    stored = {one.id for one in lab.sandbox.live_objects(lab.container)}
    assert (await machine.fs.commands.lock(b"", 3600, quietly))["files"] == 2
    assert set(await machine.engine.network.call(jobs.ListLocks())) == stored and len(stored) == 6


@in_lab
async def test_a_file_whose_holder_is_gone_fails_verify_and_can_be_locked(lab, caplog):
    writer = await machine_with_stored_xattr(lab, LARGE)
    (holder,) = holders(lab)
    await writer.engine.network.call(jobs.Delete(holder.id, Requested(), False, holder.size))
    (file,), commands = lab.sandbox.live_objects(lab.container), (await lab.machine()).fs.commands
    assert [each["object"] for each in (await commands.verify(b"", quietly))["problems"]] == [encode_id(holder.id)]
    await commands.lock(b"", 3600, quietly)
    assert set(await writer.engine.network.call(jobs.ListLocks())) == {file.id}
    assert "Metadata of 'file' is not locked" in caplog.text


@in_lab
async def test_a_lock_that_fails_leaves_the_files_metadata_free_to_change(lab):
    machine = await machine_with_stored_xattr(lab, b"small")
    (file,) = lab.sandbox.live_objects(lab.container)
    await set_xattr(machine, "file", LARGE)
    await machine.sync()

    def locks_file(call):
        return encode_id(file.id) in (each.value for each in call.request.body.init.header.attributes)

    with lab.sandbox.faults.refuse(2048, kind="put", when=locks_file), pytest.raises(AccessDenied):
        await machine.fs.commands.lock(b"", 3600, quietly)
    assert await machine.engine.network.call(jobs.ListLocks()) == {}


@in_lab
async def test_a_malformed_reference_stops_neither_verify_nor_lock(lab):
    await machine_with_stored_xattr(lab, b"small")
    (file,) = lab.sandbox.live_objects(lab.container)
    malformed = format_xattrs({XATTRS_REFERENCE: b""}) + "A"
    lab.sandbox.seed(lab.container, [({**file.attributes, "Posix-Xattrs": malformed}, b"text")])
    await (await lab.machine()).engine.network.call(jobs.Delete(file.id, Requested(), False, file.size))
    commands = (await lab.machine()).fs.commands
    assert (await commands.verify(b"", quietly))["problems"] == []
    assert (await commands.lock(b"", 3600, quietly))["files"] == 1
