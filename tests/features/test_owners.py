"""--squash, --uid-map and --gid-map."""

import os

import pytest

from neofsfs.cli.config.mount_options import parse_mount_options
from neofsfs.errors import UserError
from neofsfs.vfs.owners import IdMap
from tests.posix.calls import ACCESS, DEFAULT, IS_ROOT, STRANGER, acl, as_ordinary_user
from tests.support.mounts import Mount


def owners(top):
    return {path.name: (path.stat().st_uid, path.stat().st_gid) for path in top.iterdir()}


@pytest.mark.skipif(not IS_ROOT, reason="needs a second user")
def test_files_of_another_machine_are_usable_and_keep_their_owners(network, tmp_path):
    def naming(uid, gid):
        return acl(f"u::7,u:{uid}:4,g::0,g:{gid}:4,m::4,o::0")

    with Mount(network.endpoints, network.key_file, network.create_container(), tmp_path, "--allow-other") as mount:
        top = mount.path
        top.chmod(0o777)
        for name, uid in (("mine", 1000), ("theirs", STRANGER)):
            (top / name).touch(0o600)
            os.chown(top / name, uid, uid)
        (top / "directory").mkdir()
        os.setxattr(top / "directory", ACCESS, naming(1000, 1000))
        stored = owners(top)

        mount.options = ["--allow-other", "--squash", "--uid", STRANGER, "--gid", STRANGER]
        mount.remount()
        assert set(owners(top).values()) == {(STRANGER, STRANGER)}
        assert as_ordinary_user(top, f"echo text >>mine; chown {STRANGER}:{STRANGER} mine")

        mount.options = ["--allow-other", "--uid-map", f"1000:{STRANGER},0:3", "-o", f"gid-map=5:6,1000:{STRANGER}"]
        mount.remount()
        assert owners(top) == {"mine": (STRANGER, STRANGER), "theirs": (1000, 1000), "directory": (3, 0)}
        assert (top / ".neofs").stat().st_uid == 0  # it stays the mounting user's
        assert as_ordinary_user(top, "grep -q text mine; ls directory; touch new; ! cat theirs")
        assert os.getxattr(top / "directory", ACCESS) == naming(STRANGER, STRANGER)
        os.setxattr(top / "directory", DEFAULT, naming(STRANGER, 6))
        os.chown(top / "directory", STRANGER, 6)

        mount.options = []
        mount.remount()
        assert owners(top) == stored | {"new": (1000, 1000), "directory": (1000, 5)}
        assert os.getxattr(top / "directory", DEFAULT) == naming(1000, 5)


@pytest.mark.parametrize("pairs", [{1: 2}, {1: 2, 2: 1}, {1: 2, 2: 3}, {1: 1}, {1: 2, 2: 3, 3: 1, 4: 5}])
def test_no_two_owners_become_one(pairs):
    ids = IdMap(tuple(pairs.items()))
    assert {stored: ids.local(stored) for stored in pairs} == pairs
    assert [ids.stored(ids.local(stored)) for stored in range(7)] == list(range(7))


def test_maps_add_up_and_take_local_names():
    layer, _ = parse_mount_options(["uid-map=1000:root,7:8", "uid_map= 9 : 10"])
    assert layer["uid-map"].value == ((1000, 0), (7, 8), (9, 10))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((text, "expected STORED:LOCAL") for text in ("", "1000", "root:1", "1:2:3", "-1:5")),
        ("1:4294967295", "from 0 to 4294967294"),
        ("1:nobody-at-all", "no such user"),
        ("1:2,1:3", "1 is mapped twice"),
        ("1:3,2:3", "two stored IDs are mapped to 3"),
    ],
)
def test_a_bad_map_is_named(text, cause):
    with pytest.raises(UserError, match=f"uid-map.*{cause}"):
        parse_mount_options([f"uid-map={text}"])
