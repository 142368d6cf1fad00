"""POSIX ACLs, compared with the local disk's, and what other users may then do."""

import itertools
import os
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neofsfs.format.acl import Acl
from neofsfs.format.meta import Meta, format_meta, parse_meta
from tests.posix.calls import ACCESS, DEFAULT, IS_ROOT, STRANGER, acl, as_ordinary_user, drain, in_python, outcome
from tests.support.mounts import Mount

SHARED = acl(f"u::6,u:{STRANGER}:6,g::0,m::6,o::0")
DENYING = acl(f"u::6,u:{STRANGER}:0,g::4,m::4,o::4")
INHERITED = acl(f"u::7,u:{STRANGER}:7,g::5,g:77:4,m::7,o::0")

needs_root = pytest.mark.skipif(not IS_ROOT, reason="needs a second user")

CALLS = f"""
ACCESS, DEFAULT, SHARED, INHERITED, MINIMAL = {(ACCESS, DEFAULT, SHARED, INHERITED, acl("u::7,g::6,o::4"))}
def create(name, mode): os.close(os.open(name, os.O_CREAT, mode))
os.umask(0o027)
for name in ("shared", "chmodded", "removed", "minimal", "rewritten"):
    create(name, 0o666)
    os.setxattr(name, ACCESS, SHARED)
os.chmod("chmodded", 0o4745)
os.removexattr("removed", ACCESS)
os.setxattr("minimal", ACCESS, MINIMAL)
open("rewritten", "w").write("text")
os.rename("rewritten", "renamed")
for name, default in (("named", INHERITED), ("plain", MINIMAL), ("none", None)):
    os.mkdir(name)
    os.chmod(name, 0o2755)
    os.setxattr(name, DEFAULT, default or INHERITED)
    default or os.removexattr(name, DEFAULT)
    create(f"{{name}}/file", 0o666)
    create(f"{{name}}/private", 0o600)
    os.mkfifo(f"{{name}}/fifo")
    os.symlink("file", f"{{name}}/link")
    os.makedirs(f"{{name}}/sub/deeper", 0o751)
"""


def permissions(top):
    def of(path):
        names = [name for name in os.listxattr(path, follow_symlinks=False) if name.startswith("system.")]
        return oct(path.lstat().st_mode), {name: os.getxattr(path, name) for name in names}

    return {str(path.relative_to(top)): of(path) for path in top.rglob("*")}


def test_modes_and_inheritance_are_those_of_the_local_disk(fs, here, tmp_path):
    if outcome(os.setxattr, tmp_path, ACCESS, acl("u::7,g::0,o::0")):
        pytest.skip("needs a local disk with ACLs")
    in_python(tmp_path, CALLS)
    in_python(here, CALLS)
    expected = permissions(tmp_path)
    assert expected["named/file"][0] == "0o100660"  # the umask does not count
    assert permissions(here) == expected
    fs.remount()
    assert permissions(here) == expected
    for top in (tmp_path, here):
        (top / "named/sub/later").touch()
    assert permissions(here) == permissions(tmp_path)


@needs_root
def test_a_copy_gives_the_same_access_as_its_original(network, tmp_path):
    original = tmp_path / "original"
    original.mkdir()
    for name, value in (("shared", SHARED), ("denying", DENYING), ("by_group", acl("u::6,u:1:6,g::0,m::6,o::0"))):
        (original / name).write_text(name)
        os.chown(original / name, 0, STRANGER)
        os.setxattr(original / name, ACCESS, value)
    with Mount(network.endpoints, network.key_file, network.create_container(), tmp_path, "--allow-other") as mount:
        in_python(tmp_path, "sys.exit(os.system('cp -a original mnt/copy') != 0)")
        mount.remount()
        copy = mount.path / "copy"
        assert permissions(copy) == permissions(original)
        assert as_ordinary_user(copy, "echo more >>shared; ! cat denying && ! cat by_group")
        (copy / "shared").chmod(0o640)
        assert as_ordinary_user(copy, "cat shared; ! test -w shared")


@needs_root
def test_an_owner_outside_the_group_loses_setgid_by_setting_an_acl(here):
    for name, gid in (("inside", STRANGER), ("outside", 0)):
        (here / name).touch()
        os.chown(here / name, STRANGER, gid)
        (here / name).chmod(0o2750)
        in_python(
            here, f"os.setgroups([{STRANGER}]); os.setgid(1); os.setuid({STRANGER}); os.setxattr{name, ACCESS, SHARED}"
        )
    assert [stat.S_IMODE((here / name).stat().st_mode) for name in ("inside", "outside")] == [0o2660, 0o660]


def test_listing_and_checking_acls_reads_no_header(fs, store, here):
    for number in range(10):
        (here / str(number)).touch()
    os.setxattr(here / "0", ACCESS, SHARED)
    fs.remount()
    heads = []
    store.faults.hook(heads.append, kind=("head", "get"))
    found = [outcome(os.getxattr, here / str(number), ACCESS) for number in range(10)]
    assert (found, outcome(os.getxattr, here, DEFAULT)) == ([SHARED, *["ENODATA"] * 9], "ENODATA")
    assert not heads


def test_the_longest_acls_are_stored_and_longer_ones_refused(fs, here):
    def with_users(count):
        return acl(",".join(["u::7", *(f"u:{4_000_000_000 + n}:5" for n in range(count)), "g::0,m::7,o::0"]))

    assert [outcome(os.setxattr, here, name, with_users(129)) for name in (ACCESS, DEFAULT)] == ["ENOSPC"] * 2
    os.setxattr(here, DEFAULT, with_users(128))
    (here / "sub").mkdir()
    drain(fs, here)
    assert [os.getxattr(here / "sub", name) for name in (ACCESS, DEFAULT)] == [with_users(128)] * 2


@settings(derandomize=True, database=None, deadline=None)
@given(st.integers(0, 0o777), st.integers(0, 7), *[st.dictionaries(st.integers(1, 2), st.integers(0, 7))] * 2)
def test_the_stored_mode_gives_nobody_more_than_the_acl(mode, owning_group, users, groups):
    named = [f"{kind}{n}:{bits}" for kind, entries in (("u", users), ("g", groups)) for n, bits in entries.items()]
    meta = Meta(stat.S_IFREG | mode, 0, 0, 0, 0, 0, bytes(16), bytes(8), acl=",".join([str(owning_group), *named]))
    text, mask = format_meta(meta), mode >> 3 & 7
    assert parse_meta(text) == meta
    stored = parse_meta(text.partition(";a=")[0])
    assert parse_meta(text + "damaged") == stored
    assert stored.mode & 0o700 == mode & 0o700
    for uid, *is_member in itertools.product((1, 2, 3), *[(False, True)] * 3):
        matching = [bits for gid, bits in {0: owning_group, **groups}.items() if is_member[gid]]
        granted = [bits & mask for bits in ([users[uid]] if uid in users else matching)] or [mode & 7]
        by_mode = stored.mode >> 3 * is_member[0] & 7
        assert any(not by_mode & ~bits for bits in granted)
    assert Acl.parse("640,4,u4294967295:4") is None
