"""Attributes that must not outlive their object or change what it is: expiry, Content-Type and Timestamp."""

import errno
import os
import stat
import time

import pytest

from neofsfs.client.client import Client
from neofsfs.client.ids import decode_id
from neofsfs.format import attributes
from neofsfs.format.meta import Meta
from tests.features.aids import fails_with
from tests.support.mounts import wait_until

CONTENT_TYPE = "user.neofs.attr.Content-Type"


def header_of(network, mount, name):
    object_id = decode_id(os.getxattr(mount.path / name, "user.neofs.oid").decode())
    with Client(network.settings()) as client:
        return client.container(mount.container).head(object_id).attributes


@pytest.fixture
def put(network, tmp_path):
    """Stores an object with neofs-cli, which adds the present time unless the attributes have a Timestamp."""

    def store(container, data, header):
        (tmp_path / "upload").write_bytes(data)
        pairs = ",".join(f"{key}={value}" for key, value in header.items())
        options = ["--disable-timestamp"] * ("Timestamp" in header)
        network.object_cli(
            "put", container, "--file", tmp_path / "upload", "--disable-filename", "--attributes", pairs, *options
        )

    return store


def test_new_content_takes_the_expiry_of_the_mount_that_writes_it(network, mount_as):
    mount = mount_as(network, network.create_container(), "--expire-after", "30d").start()
    for name in ("rewritten", "appended", "emptied", "linked", "old", "private"):
        (mount.path / name).write_bytes(b"temporary")
    os.link(mount.path / "linked", mount.path / "twin")
    mount.sync()
    epochs = {name: header_of(network, mount, name)[attributes.EXPIRATION] for name in ("old", "private")}

    mount.options = []
    mount.remount()
    (mount.path / "rewritten").write_bytes(b"to keep")
    (mount.path / "linked").write_bytes(b"to keep")
    with open(mount.path / "appended", "ab") as file:
        file.write(b" no more")
    os.truncate(mount.path / "emptied", 0)
    (mount.path / "old").rename(mount.path / "new")
    (mount.path / "private").chmod(0o600)
    mount.sync()
    found = {name: header_of(network, mount, name).get(attributes.EXPIRATION) for name in os.listdir(mount.path)}
    lasting = dict.fromkeys(["rewritten", "appended", "emptied", "linked", "twin"])
    assert found == {**lasting, "new": epochs["old"], "private": epochs["private"]}


def test_a_file_cannot_be_given_the_type_of_a_directory(network, mount_as):
    mount = mount_as(network, network.create_container()).start()
    for name, data in {"empty": b"", "full": b"data"}.items():
        (mount.path / name).write_bytes(data)
        with fails_with(errno.EINVAL):
            os.setxattr(mount.path / name, CONTENT_TYPE, b"application/x-directory")
    (mount.path / "dir").mkdir()
    os.setxattr(mount.path / "dir", CONTENT_TYPE, b"application/x-directory")
    mount.remount()
    assert {path.name: path.is_dir() for path in mount.path.iterdir()} == {"empty": False, "full": False, "dir": True}


def test_a_file_that_was_stored_with_the_type_of_a_directory_is_a_file(network, mount_as, put):
    container, kind = network.create_container(), {"Content-Type": "application/x-directory"}
    meta = Meta(stat.S_IFREG | 0o640, 0, 0, 1, 2, 3, bytes(range(16)), b"")
    put(container, b"", dict(attributes.file_header(b"file", meta, 1700000000, xattrs={}, extra=kind)))
    put(container, b"", {"FilePath": "marker", **kind})
    mount = mount_as(network, container).start()
    assert (mount.path / "file").stat().st_mode == meta.mode
    assert (mount.path / "marker").is_dir()
    (mount.path / "file").rename(mount.path / "file.txt")
    mount.sync()
    assert header_of(network, mount, "file.txt")["Content-Type"] == "text/plain"


def test_an_absurd_timestamp_goes_with_its_object(network, mount_as, put):
    container = network.create_container()
    stamps = {"milliseconds": 1700000000000, "nanoseconds": 1700000000 * 10**9, "future": 4000000000}
    for name, stamp in stamps.items():
        put(container, b"first", {"FilePath": name, "Timestamp": stamp})
    mount = mount_as(network, container).start()
    for name in stamps:
        (mount.path / name).write_bytes(b"edit")
    mount.remount()
    assert {path.name: path.read_bytes() for path in mount.path.iterdir()} == dict.fromkeys(stamps, b"edit")
    edited = max(int(header_of(network, mount, name)["Timestamp"]) for name in stamps)
    assert edited <= time.time()

    wait_until(lambda: int(time.time()) > edited)
    for name in stamps:
        put(container, b"later", {"FilePath": name})
    mount.run("refresh", mount.path)
    assert {path.name: path.read_bytes() for path in mount.path.iterdir()} == dict.fromkeys(stamps, b"later")


def test_a_kept_version_in_milliseconds_hides_nobody(network, mount_as, put):
    container = network.create_container()
    put(container, b"first", {"FilePath": "f", "Timestamp": 1700000000000})
    mount = mount_as(network, container, "--keep-versions").start()
    for number in range(10):  # more than an object's `r` remembers
        (mount.path / "f").write_text(f"edit {number}")
        mount.sync()
    mount.remount()
    assert (mount.path / "f").read_text() == "edit 9"
    put(container, b"later", {"FilePath": "f", "Timestamp": int(time.time()) + 60})
    mount.run("refresh", mount.path)
    assert {path.name: path.read_bytes() for path in mount.path.iterdir()} == {"f": b"later"}


def test_milliseconds_give_the_date_that_they_stand_for(network, mount_as, put):
    container, then = network.create_container(), 1700000000
    put(container, b"first", {"FilePath": "dir/f", "Timestamp": then * 1000})
    put(container, b"second", {"FilePath": "dir/f", "Timestamp": (then + 100) * 1000})
    mount = mount_as(network, container, "--at", then + 50).start()
    assert [(mount.path / name).stat().st_mtime for name in ("dir", "dir/f")] == [then, then]
    assert (mount.path / "dir/f").read_bytes() == b"first"


def test_a_version_that_was_replaced_in_milliseconds_is_pruned(network, mount_as, put):
    container, then = network.create_container(), 1700000000
    put(container, b"first", {"FilePath": "f", "Timestamp": then * 1000})
    put(container, b"second", {"FilePath": "f", "Timestamp": (then + 100) * 1000})
    mount = mount_as(network, container, "--keep-versions").start()
    said = mount.run("prune", mount.path, "--older-than", "1d", env={"TZ": "UTC"}).stdout
    assert "2023-11-14 22:13:20" in said and "Deleted 1 version" in said
    assert (mount.remount().path / "f").read_bytes() == b"second"
