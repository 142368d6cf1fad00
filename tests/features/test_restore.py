"""`restore`, and keeping versions as a container's default."""

import json
import os
import random
import shutil
import stat
import time

import pytest
import trio

from neofsfs.client.ids import decode_id
from neofsfs.errors import UserError
from neofsfs.format.acl import ACCESS_XATTR, DEFAULT_XATTR, Acl
from neofsfs.worker.jobs import Store
from tests.features.aids import quietly
from tests.features.test_history import DAY, EVERYTHING, seed
from tests.support.machines import in_lab, until
from tests.support.mounts import run_command

LARGE = random.Random(0).randbytes(1300 << 10)


def build(top):
    for directory in ("", "private", "private/deep", "empty"):
        (top / directory).mkdir()
    for name, data in {"large": LARGE, "private/deep/note": b"note", "nothing": b"", "odd \udcff\n": b"odd"}.items():
        (top / name).write_bytes(data)
    os.link(top / "large", top / "private/link")
    os.symlink("private/deep/note", top / "short")
    os.symlink("x/" * 200, top / "long")
    os.mkfifo(top / "fifo")
    acl = Acl(0o640, "4,u1234:4").to_xattr(int, int)
    os.setxattr(top / "nothing", ACCESS_XATTR, acl)
    os.setxattr(top / "private", DEFAULT_XATTR, acl)
    os.setxattr(top / "private", "user.colour", b"red")
    os.setxattr(top / "private/deep/note", "user.large", LARGE[:9000])
    (top / "private").chmod(0o2750)


def change_metadata(top):
    """Stored files get companions by this."""
    (top / "large").chmod(0o4711)
    os.setxattr(top / "large", "user.late", b"1")
    if not os.getuid():
        for name in ("empty", "short", "nothing"):
            os.lchown(top / name, 1234, 4321)
    for number, path in enumerate([top, *top.rglob("*")]):
        os.utime(path, ns=(number, 10**18 + number), follow_symlinks=False)


def snapshot(top):
    found = {}
    for path in [top, *top.rglob("*")]:
        info = path.lstat()
        data = os.readlink(path) if path.is_symlink() else path.read_bytes() if stat.S_ISREG(info.st_mode) else None
        names = os.listxattr(path, follow_symlinks=False)
        xattrs = {name: os.getxattr(path, name, follow_symlinks=False) for name in names}
        links = 0 if path.is_dir() else info.st_nlink
        found[path.relative_to(top)] = info.st_mode, info.st_uid, info.st_gid, info.st_mtime_ns, links, xattrs, data
    return found


@pytest.mark.parametrize("options", [[], ["--encrypt"]], ids=["plain", "layered-encrypted"])
def test_a_deleted_tree_comes_back_with_nothing_local(network, mount_as, tmp_path, options):
    connection = ["-r", ",".join(network.endpoints), "-w", network.key_file]
    made = run_command("container", "create", *connection, "--keep-versions", *options, home=tmp_path)
    with mount_as(network, decode_id(made.stdout.strip())) as mount:
        top = mount.path / "tree"
        build(top)
        mount.sync()
        change_metadata(top)
        mount.sync()
        before = snapshot(top)
        shutil.rmtree(top)
        mount.remount()

        planned = mount.run("restore", top, "--dry-run").stdout
        assert "tree/private/deep/note" in planned
        assert "Would restore 8 files (2.5 MiB) and 4 directories." in planned
        assert os.listdir(mount.path) == []
        assert not top.exists()  # which the kernel now remembers
        assert json.loads(mount.run("restore", top, "--json").stdout)["failed"] == []
        assert snapshot(top) == before
        if options:
            assert mount.status()["uploaded_bytes"] < 100_000  # the layers are shared
        assert snapshot(mount.remount().path / "tree") == before

        with (top / "large").open("r+b") as file:
            file.write(b"spoilt")
        assert (top / "large").read_bytes()[:6] == b"spoilt"
        assert "stays as a version" in mount.run("restore", top / "large").stdout
        assert (top / "large").read_bytes() == LARGE
        for arguments, cause in [
            (["--to", tmp_path / "elsewhere"], "not in the same mount"),
            (["--to", mount.path / "no/such"], "There is no 'no'"),
            (["--to", mount.path / ".neofs/x"], ".neofs"),
            (["--at", "2001-01-01"], "at that time"),
            (["--at", "2999-01-01"], "in the future"),
            (["--at", "soon"], "soon"),
        ]:
            done = mount.run("restore", top, *arguments, check=False)
            assert done.returncode and cause in done.stderr, done.stderr


async def restore(machine, path, to=None, at=None, dry_run=False):
    return await machine.fs.commands.restore(path.encode(), (to or path).encode(), at, dry_run, quietly)


async def versions_of(machine, path):
    directory = await machine.fs.special.find(b".neofs/versions/" + path.encode())
    inodes = (await machine.fs.special.entries(directory)).values()
    return [await machine.fs.files.read(machine.fs.files.add_handle(each, 0), 0, 100) for each in inodes]


@in_lab
async def test_a_time_brings_back_that_state_and_leaves_newer_files(lab):
    seed(lab, (9, b"old"), (5, b"then"), (1, b"now"), path="d/changed")
    seed(lab, (9, b"deleted"), (1, None), path="d/sub/deleted")
    seed(lab, (9, b"long gone"), (8, None), path="d/gone")
    seed(lab, (9, b"same"), path="d/same")
    seed(lab, (1, b"newer"), path="d/newer")
    machine, at = await lab.machine(keep_versions=True), time.time() - 3 * DAY
    then = {"changed": b"then", "sub/deleted": b"deleted", "same": b"same"}
    await restore(machine, "d", to="copy", at=at)
    assert (await restore(machine, "d", at=at))["unchanged"] == 1
    expected = {f"{top}/{name}": data for top in ("d", "copy") for name, data in then.items()}
    assert await lab.cold_files() == expected | {"d/newer": b"newer"}
    assert await versions_of(machine, "d/changed") == [b"old", b"then", b"now"]
    assert (await machine.find("d/sub")).mode == stat.S_IFDIR | 0o700
    assert (await restore(machine, "d", at=at))["restored"] == []


@in_lab
async def test_only_the_last_deletions_are_undone(lab):
    seed(lab, (9, b"long gone"), (8, None), path="d/gone")
    seed(lab, (9, b"a"), (1.001, None), path="d/a")
    seed(lab, (9, b"old"), (5, b"b"), (1, None), path="d/b")
    machine = await lab.machine(keep_versions=True)
    assert (await restore(machine, "d"))["deleted_earlier"] == 1
    assert await lab.cold_files() == {"d/a": b"a", "d/b": b"b"}
    with pytest.raises(UserError, match="are undone"):
        await restore(machine, "d")
    await restore(machine, "d/gone")
    assert (await lab.cold_files())["d/gone"] == b"long gone"
    for path in ("d/typo", "d/typo/deeper"):
        with pytest.raises(UserError, match="No earlier version"):
            await restore(machine, path)


@in_lab
async def test_a_delete_marker_ahead_of_the_clock_does_not_hide_what_is_restored(lab):
    seed(lab, (1, b"data"), (-0.01, None), path="d/e/file")
    await restore(await lab.machine(keep_versions=True), "d/e/file")
    assert await lab.cold_files() == {"d/e/file": b"data"}


@pytest.mark.parametrize("is_stored", [False, True])
@in_lab
async def test_a_mount_that_keeps_no_versions_sets_the_present_file_aside(lab, is_stored):
    seed(lab, (9, b"kept"), path="a.txt")
    machine = await lab.machine(write_delay=60)
    await machine.write("a.txt", b"only copy")
    if is_stored:
        await machine.sync()
    (item,) = (await restore(machine, "a.txt"))["restored"]
    await machine.sync()
    assert await lab.cold_files() == {"a.txt": b"kept", item["set_aside"]: b"only copy"}


@in_lab
async def test_it_does_not_hasten_the_end_of_an_unkept_version(lab):
    machine = await lab.machine(write_delay=60)
    await machine.write("file", b"first")
    await machine.sync()
    await machine.remove("file")
    with pytest.raises(UserError, match="keeps none"):
        await restore(machine, "file")
    assert lab.stored() == [("file", b"first")]


@in_lab
async def test_an_unsent_edit_with_the_same_size_and_time_becomes_a_version(lab):
    machine = await lab.machine(keep_versions=True, write_delay=60)
    for data in (b"good", b"evil"):
        await machine.sync()
        await machine.write("file", data)
        await machine.change("file", mtime=1)
    await restore(machine, "file")
    assert await lab.cold_files() == {"file": b"good"}
    assert await versions_of(machine, "file") == [b"good", b"evil"]


@in_lab
async def test_what_is_open_locked_or_of_another_type_stays(lab):
    for path in ("open", "locked", "now-dir", "now-file/inner", "fine"):
        seed(lab, (9, b"old"), (1, None), path=path)
    machine = await lab.machine(keep_versions=True)
    await machine.mkdir("now-dir")
    present = dict.fromkeys(["open", "locked", "now-dir/inner", "now-file"], b"new")
    for path, data in present.items():
        await machine.write(path, data)
    await machine.fs.commands.lock(b"locked", 3600, quietly)
    async with machine.opened("open", os.O_WRONLY):
        result = await restore(machine, "", at=time.time() - 3 * DAY)
    assert {each["path"] for each in result["failed"]} == {"open", "locked", "now-dir", "now-file", "now-file/inner"}
    assert await lab.cold_files() == present | {"fine": b"old"}


@in_lab
async def test_a_name_that_no_file_can_have_is_refused(lab):
    seed(lab, (9, b"data"), (8, None))
    machine = await lab.machine(keep_versions=True)
    with pytest.raises(UserError, match="255 bytes"):
        await restore(machine, "file", to="n" * 256)
    assert machine.inodes() == {}


@in_lab
async def test_a_paused_mount_allows_only_a_dry_run(lab):
    seed(lab, (9, b"stored"))
    machine = await lab.machine(keep_versions=True)
    machine.fs.commands.pause()
    await machine.write("file", b"unsent")
    assert [item["size"] for item in (await restore(machine, "file", dry_run=True))["restored"]] == [6]
    with pytest.raises(UserError, match="paused"):
        await restore(machine, "file")
    assert (await machine.read("file"), lab.stored()) == (b"unsent", [("file", b"stored")])


@in_lab
async def test_a_deleted_link_joins_the_file_that_is_left(lab):
    machine = await lab.machine(keep_versions=True)
    await machine.mkdir("far")
    await machine.write("far/a", b"data")
    await machine.link("far/a", "b")
    await machine.sync()
    await machine.remove("b")
    await machine.sync()
    await restore(await lab.machine(keep_versions=True), "b")
    cold = await lab.machine()
    assert await cold.find("b") is await cold.find("far/a")


@pytest.mark.parametrize("keep_versions", [False, True])
@in_lab
async def test_a_power_cut_in_the_middle_loses_nothing(lab, keep_versions):
    seed(lab, (9, b"old"), path="d/file")
    seed(lab, (9, b"deleted"), (1, None), path="d/sub/deleted")
    machine, at = await lab.machine(keep_versions=keep_versions), time.time() - 3 * DAY
    await machine.write("d/file", b"present", fsync=True)
    machine.stalled = (Store,)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(restore, machine, "d", None, at)
        await until(lambda: "d/sub/deleted" in machine.inodes())
        nursery.cancel_scope.cancel()
    await machine.cut_power()
    machine.stalled = ()
    await restore(machine, "d", at=at)
    await machine.sync()
    files = await lab.cold_files()
    assert (files.pop("d/file"), files.pop("d/sub/deleted")) == (b"old", b"deleted")
    assert [*files.values(), *await versions_of(machine, "d/file")].count(b"present") == 1


@in_lab
async def test_a_deletion_that_is_not_sent_yet_is_undone(lab):
    seed(lab, (9, b"long gone"), (8, None), path="d/gone")
    machine = await lab.machine(keep_versions=True, write_delay=60)
    await machine.mkdir("d")
    await machine.write("d/file", b"data")
    await machine.sync()
    await machine.remove("d/file")
    await machine.remove("d")
    await restore(machine, "d")
    await machine.sync()
    assert await lab.cold_files() == {"d/file": b"data"}


@in_lab
async def test_prune_spares_the_version_that_an_unsent_restore_builds_on(lab):
    seed(lab, (9, b"data"), (8, None))
    machine = await lab.machine(keep_versions=True)
    machine.stalled = (Store,)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(restore, machine, "file")
        await until(machine.inodes)
        nursery.cancel_scope.cancel()
    assert (await machine.fs.commands.prune(b"", DAY, False))["versions"] == []
    machine.stalled = ()
    await machine.sync()
    assert await lab.cold_files() == {"file": b"data"}


@in_lab
async def test_directories_have_versions_until_they_are_pruned(lab):
    machine = await lab.machine(keep_versions=True)
    for path in ("stays", "moves", "goes"):
        await machine.mkdir(path)
    await machine.sync()
    await machine.change("stays", mode=0o711)
    await machine.rename("moves", "moved")
    await machine.remove("goes")
    await machine.sync()
    for _ in range(2):
        cold = await lab.machine()
        assert {path: stat.S_IMODE(each.mode) for path, each in cold.inodes().items()} == {
            "stays": 0o711,
            "moved": 0o755,
        }
        await cold.fs.commands.prune(b"", EVERYTHING, False)
    assert sorted(one.attributes["FilePath"] for one in lab.sandbox.live_objects(lab.container)) == ["moved/", "stays/"]


@pytest.mark.parametrize(("option", "kept"), [(None, [b"first"]), (False, [])])
@in_lab
async def test_the_containers_default_holds_offline_too_unless_a_mount_overrides_it(lab, option, kept):
    lab.container = lab.sandbox.create_container(attributes={"Posix-Versions": "keep"})
    machine = await lab.machine(keep_versions=option)
    await machine.write("file", b"first", fsync=True)
    await machine.write("file", b"second", fsync=True)
    await machine.sync()
    assert await versions_of(machine, "file") == kept
    machine.offline = True
    await machine.crash()
    assert machine.state.objects.keep_versions == bool(kept)


@pytest.mark.parametrize("is_encrypted", [False, True])
def test_a_view_of_the_past_warns_where_there_is_no_history(network, mount_as, is_encrypted):
    container = network.create_encrypted_container()[0] if is_encrypted else network.create_container()
    for options in ([], ["--keep-versions"]):
        with mount_as(network, container, *options) as mount:
            (mount.path / "file").write_bytes(b"data")
            mount.sync()
        with mount_as(network, container, "--at", "1h ago") as past:
            assert ("no history" in past.started.stderr) == (not options)
