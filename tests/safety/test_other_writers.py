"""Real mounts that share a container, with the kernel's caches in the way."""

import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.safety.aids import HELD_BACK, files_in, put_foreign, write_all
from tests.support.clients import DATA, Session
from tests.support.mounts import wait_until


def delete(sandbox, container, *ids):
    other = Session(sandbox, container)
    with other.client:
        for object_id in ids:
            other.container.delete(object_id)


@pytest.mark.parametrize("ttl", ["1s", "inf"])
def test_changes_show_after_the_ttl_or_a_refresh(sandbox, container, make_mount, ttl):
    before = {"d/same size": b"one", "d/longer": b"short", "d/deleted": b"deleted", "gone/file": b"gone"}
    after = {"d/same size": b"two", "d/longer": b"much longer", "d/new": b"new"}
    ids = put_foreign(sandbox, container, before)
    mount = make_mount("--metadata-ttl", ttl)
    assert files_in(mount.path) == before and not (mount.path / "d/new").exists()
    put_foreign(sandbox, container, after, timestamp=2)
    delete(sandbox, container, *ids.values())
    if ttl == "inf":
        assert files_in(mount.path) == before
        mount.run("refresh", mount.path)
    else:
        time.sleep(1.1)
    # By path first: listing the directory would renew the kernel's entries anyway.
    assert (mount.path / "d/longer").stat().st_size == len(after["d/longer"])
    assert {name: (mount.path / name).read_bytes() for name in after} == after
    assert not (mount.path / "d/deleted").exists() and not (mount.path / "gone").exists()
    assert files_in(mount.path) == after

    requests = sandbox.requests.total()
    time.sleep(3)
    assert sandbox.requests.total() == requests, "an idle mount asks nothing"


def test_concurrent_edits_both_survive_under_the_same_names(make_mount):
    first = make_mount(*HELD_BACK)
    write_all(first, {"notes.txt": b"base\n"})
    first.sync()
    mounts = first, make_mount(*HELD_BACK)
    for mount, line in zip(mounts, (b"one\n", b"two\n"), strict=True):
        with open(mount.path / "notes.txt", "a+b", buffering=0) as file:
            file.write(line)
            assert os.pread(file.fileno(), 100, 0) == b"base\n" + line
    for mount in mounts:
        mount.sync()
    for mount in mounts:
        mount.run("refresh", mount.path)
    files = files_in(first.path)
    (copy,) = files.keys() - {"notes.txt"}
    assert copy.startswith("notes.conflict-") and copy.endswith(".txt")
    assert sorted(files.values()) == [b"base\none\n", b"base\ntwo\n"]
    for mount in mounts:
        assert files_in(mount.path) == files
        assert mount.status()["conflicts"] == [{"path": "notes.txt", "copy": copy}] and copy in mount.log()

    (first.path / copy).rename(first.path / "notes.txt")
    first.sync()
    mounts[1].run("refresh", mounts[1].path)
    assert files_in(mounts[1].path) == {"notes.txt": files[copy]} and not mounts[1].status()["conflicts"]


def test_delete_from_outside_during_a_stalled_read_blocks_nothing(sandbox, container, make_mount):
    data = DATA[: 1 << 20]
    ids = put_foreign(sandbox, container, {"file": data})
    mount = make_mount()
    with open(mount.path / "file", "rb", buffering=0) as file, ThreadPoolExecutor(1) as pool:
        with sandbox.faults.hang(kind="get") as held:
            reading = pool.submit(file.read)
            wait_until(lambda: held.hits)
            delete(sandbox, container, ids["file"])
            mount.run("refresh", mount.path)
            assert write_all(mount, {"other": b"other"}) == files_in(mount.path)
        assert reading.exception(60).errno in (errno.ESTALE, errno.EIO)
