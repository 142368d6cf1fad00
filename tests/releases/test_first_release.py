"""The code of release 0.1.0 beside layered files, which it cannot see and must not harm."""

import compileall
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.posix.calls import ACCESS, DEFAULT, acl
from tests.releases.write import pattern
from tests.support.mounts import Mount

COMMIT = "a2fbcc3"
LAYERED = ("--layout", "layered")
NAMES = ("same path", "moved/file", "removed/file", "linked", "described", "logged")
LARGE = {name: pattern(300_000, seed) for seed, name in enumerate(NAMES)}


class OldMount(Mount):
    source = None

    def run(self, *arguments, **options):
        return super().run(*arguments, cwd=self.source, env={"PYTHONPATH": str(self.source)}, **options)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    directory = tmp_path_factory.mktemp("release")
    argv = ["git", "-C", Path(__file__).parents[2], "archive", "-o", directory / "tar", COMMIT, "neofsfs"]
    if not shutil.which("git") or subprocess.run(argv, capture_output=True, timeout=60).returncode:
        pytest.skip(f"needs git and the commit {COMMIT} in this clone's history")
    subprocess.run(["tar", "-xf", "tar"], cwd=directory, check=True, timeout=60)
    compileall.compile_dir(directory, quiet=1)  # Python may be set to cache nothing
    return directory


@pytest.fixture
def old(source, mount, tmp_path):
    """The release's mount of the same container, not started."""
    unstarted = OldMount(mount.endpoints, mount.key_file, mount.container, tmp_path / "old")
    unstarted.source = source
    yield unstarted
    unstarted.close()


@pytest.fixture
def mount(sandbox, tmp_path):
    with Mount(sandbox.endpoints, sandbox.key_file, sandbox.create_container(), tmp_path / "new", *LAYERED) as running:
        yield running


def contents(top):
    return {str(path.relative_to(top)): path.read_bytes() for path in top.rglob("*") if path.is_file()}


def store_layered_files(mount):
    """Returns what the tree holds. The mount is killed, so that a log stays open."""
    top = mount.path
    for name, data in LARGE.items():
        (top / name).parent.mkdir(exist_ok=True)
        (top / name).write_bytes(data)
    (top / "moved/small").write_bytes(b"plain")
    os.link(top / "linked", top / "other name")
    mount.sync()
    os.chmod(top / "described", 0o600)
    mount.sync()
    with open(top / "logged", "ab", buffering=0) as file:
        for line in (b"one", b"two", b"three"):
            file.write(line)
            os.fsync(file.fileno())
    directory = os.open(top, os.O_RDONLY)
    os.fsync(directory)  # or the deletion of the replaced manifest could land after the kill
    os.close(directory)
    mount.kill(workers=True)
    return LARGE | {"other name": LARGE["linked"], "logged": LARGE["logged"] + b"onetwothree", "moved/small": b"plain"}


def test_it_destroys_nothing(sandbox, mount, old):
    expected = store_layered_files(mount)

    def layered_objects():
        live = sandbox.live_objects(mount.container)
        return {one.id: one.attributes for one in live if "FilePath" not in one.attributes}

    before = layered_objects()
    assert any("Posix-Log" in attributes for attributes in before.values())
    top = old.start().path
    assert contents(top) == {"moved/small": b"plain"}
    for name in ("same path", "linked", "described", "logged"):
        (top / name).write_bytes(b"from the old release")
    old.sync()
    (top / "linked").unlink()
    (top / "logged").rename(top / "described")
    (top / "moved").rename(top / "elsewhere")
    shutil.rmtree(top / "removed")
    old.sync()
    (top / "described").unlink()
    old.sync()
    old.run("prune", top, "--older-than", "0s")
    old.unmount()
    assert "Traceback" not in old.log()

    assert layered_objects().items() >= before.items()
    found = contents(mount.remount(cold=True).path)
    (copy,) = (name for name in found if name.startswith("same path.conflict-"))
    assert {found.pop(copy), found.pop("same path")} == {expected.pop("same path"), b"from the old release"}
    expected["elsewhere/small"] = expected.pop("moved/small")
    assert found == expected
    assert (mount.path / "described").stat().st_mode & 0o777 == 0o600
    assert (mount.path / "linked").stat().st_nlink == 2


def test_its_listings_hide_nothing_after_an_upgrade(mount, old):
    expected = store_layered_files(mount)
    old.options += ["--metadata-ttl", "1h"]
    assert contents(old.start().path) == {"moved/small": b"plain"}
    old.unmount()
    with Mount(old.endpoints, old.key_file, old.container, old.workdir, *old.options) as upgraded:
        assert contents(upgraded.path) == expected
        assert (upgraded.path / "described").stat().st_mode & 0o777 == 0o600


def test_it_refuses_a_newer_state_directory_untouched(sandbox, mount, old):
    with sandbox.faults.refuse(1029, "busy", kind="put"):
        (mount.path / "unsent").write_bytes(LARGE["logged"])
        mount.unmount(wait=False)
    old.state_dir = mount.state_dir

    def state():
        return {name: data for name, data in contents(mount.state_dir).items() if name != "mount.log"}

    before = state()
    refused = old.run("mount", *old.arguments, check=False)
    assert refused.returncode and "written by a newer neofs-mount" in refused.stderr
    assert state() == before
    assert contents(mount.start().remount(cold=True).path) == {"unsent": LARGE["logged"]}


def test_it_never_widens_what_an_acl_grants(mount, old):
    shared, denying = acl("u::6,u:1234:6,g::0,m::6,o::0"), acl("u::6,u:1234:0,g::4,m::4,o::4")
    default = acl("u::7,u:1234:5,g::0,m::5,o::0")
    for name, value in (("edited", shared), ("renamed", denying), ("untouched", denying)):
        (mount.path / name).write_text(name)
        os.setxattr(mount.path / name, ACCESS, value)
    (mount.path / "directory").mkdir()
    os.setxattr(mount.path / "directory", DEFAULT, default)
    mount.sync()

    def modes(top):
        return {path.name: path.stat().st_mode & 0o777 for path in top.iterdir() if path.is_file()}

    top = old.start().path
    assert modes(top) == dict.fromkeys(("edited", "renamed", "untouched"), 0o600)
    (top / "edited").write_text("new")
    (top / "renamed").rename(top / "moved")
    (top / "directory").rename(top / "folder")
    old.unmount()
    mount.remount()
    assert modes(mount.path) == {"edited": 0o600, "moved": 0o600, "untouched": 0o644}
    assert os.getxattr(mount.path / "untouched", ACCESS) == denying
    assert os.getxattr(mount.path / "folder", DEFAULT) == default


@pytest.mark.parametrize("added", [{}, {"user.added": b"1"}])
def test_it_keeps_large_extended_attributes_without_showing_them(sandbox, mount, old, added):
    large = pattern(65536, 1)
    (mount.path / "file").write_text("old")
    os.setxattr(mount.path / "file", "user.large", large)
    mount.sync()
    top = old.start().path
    assert os.listxattr(top / "file") == []
    (top / "file").write_text("new")
    (top / "file").rename(top / "moved")
    os.link(top / "moved", top / "linked")
    for name, value in added.items():
        os.setxattr(top / "linked", name, value)
    old.unmount()
    mount.remount()
    (mount.path / "moved").unlink()
    mount.remount()
    assert os.getxattr(mount.path / "linked", "user.large") == large
    (mount.path / "linked").unlink()
    mount.sync()
    assert not [one for one in sandbox.live_objects(mount.container) if "Posix-Xattrs-Of" in one.attributes]


def test_it_neither_shows_nor_harms_a_lease(sandbox, mount, old):
    def records():
        return {one.id for one in sandbox.live_objects(mount.container) if "Posix-Lease" in one.attributes}

    mount.options.append("--exclusive")
    mount.remount()
    before = records()
    assert os.listdir(old.start().path) == []
    old.run("prune", old.path, "--older-than", "0s")
    old.unmount()
    assert records() >= before != set()
    assert mount.status()["lease"] == "held"


def test_other_tools_files_that_it_listed_are_renamed_after_an_upgrade(sandbox, old, tmp_path):
    """It showed them all as regular files, which their headers contradict."""
    kinds = {"link": {"mode": "41471"}, "empty link": {"--symlink-target": "target"}, "fifo": {"mode": "4516"}}
    objects = [
        ({"FilePath": name, "Timestamp": "1", **kind}, b"target" * (name == "link")) for name, kind in kinds.items()
    ]
    sandbox.seed(old.container, objects)
    assert set(os.listdir(old.start().path)) == set(kinds)
    old.unmount()
    with Mount(old.endpoints, old.key_file, old.container, tmp_path / "old") as upgraded:
        for name in kinds:
            os.rename(upgraded.path / name, upgraded.path / name.upper())
        assert set(os.listdir(upgraded.remount(cold=True).path)) == set(map(str.upper, kinds))
