"""Writes the sample that the present version leaves for all later ones.

Usage: python -m tests.releases.write NAME [--encrypt]
Run it when a release changes the stored format or the state's schema. Samples are never replaced or removed.
"""

import json
import os
import random
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from neofsfs.sandbox.network import Network
from neofsfs.sandbox.process import launch
from tests.posix.trees import snapshot
from tests.support.mounts import Mount, wait_until

OBJECT_SIZE = 160_000  # small, and yet large enough for block hashes
LAYERED_SIZE = 270_000
OPTIONS = ("--sandbox-nodes", 4, "--sandbox-object-size", OBJECT_SIZE)


def facts(top):
    """As JSON gives them back."""
    return json.loads(json.dumps(snapshot(top), default=repr))


def pattern(size, seed):
    return (random.Random(seed).randbytes(251) * size)[:size]


def store(top):
    (top / "docs" / "empty").mkdir(parents=True)
    for seed, name in enumerate(["patched", "renamed", "deleted", "replaced", "linked", "described", "\udcff\uef80é"]):
        (top / "docs" / name).write_bytes(pattern(3000, seed))
    (top / "split").write_bytes(pattern(2 * OBJECT_SIZE + 1, 9))
    os.link(top / "docs/linked", top / "other name")
    os.symlink("docs/linked", top / "short link")
    os.symlink("x/" * 200, top / "long link")
    os.mkfifo(top / "fifo")


def describe_anew(top):
    os.chmod(top / "docs/described", 0o664)  # every mode here lets any user run the test
    os.setxattr(top / "docs/described", "user.colour", b"\0blue")
    os.utime(top / "docs/described", ns=(-1, 1_234_567_890_123_456_789))


def leave_unsent(top):
    with open(top / "docs/patched", "r+b") as file:
        file.seek(100)
        file.write(b"patch")
    (top / "docs/renamed").rename(top / "moved")
    (top / "docs/deleted").unlink()
    (top / "docs/replaced").write_bytes(b"new content")
    os.chmod(top / "split", 0o755)
    (top / "new").mkdir()
    with open(top / "new/sparse", "wb") as file:
        file.seek(10_000)
        file.write(b"tail")


def store_layered(top):
    (top / "layered").mkdir()
    for seed, name in enumerate(["holes", "linked", "logged", "patched", "renamed", "begun"]):
        (top / "layered" / name).write_bytes(pattern(LAYERED_SIZE, 20 + seed))
    os.link(top / "layered/linked", top / "layered/other name")


def patch(path, *offsets, fsync=False):
    with open(path, "r+b", buffering=0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), pattern(100, offset), offset)
            if fsync:
                os.fsync(file.fileno())


def add_layers(top):
    patch(top / "layered/holes", 5000, 3 * LAYERED_SIZE)
    os.truncate(top / "layered/holes", 4 * LAYERED_SIZE)
    patch(top / "layered/linked", 70_000)


def leave_layered_unsent(top):
    patch(top / "layered/logged", 9000)
    patch(top / "layered/patched", 100, 2 * LAYERED_SIZE)
    (top / "layered/renamed").rename(top / "layered/moved")


def main(name, *flags):
    work, is_encrypted = Path(tempfile.mkdtemp()), "--encrypt" in flags
    directory = work / "state" / "sandbox"
    with launch(directory, nodes=4, max_object_size=OBJECT_SIZE, encrypt=is_encrypted) as launched:
        container = launched.container
    with Network(directory, nodes=4, max_object_size=OBJECT_SIZE) as network:
        (work / "key").write_text(network.key.hex())
        (work / "recovery").write_text(network.container_key.identity.reveal())
        options = ["--key-file", work / "recovery"] * is_encrypted + ["--write-delay", "1h", "--layout", "plain"]
        with Mount(network.endpoints, work / "key", container, work, *options) as mount:
            for step in (store, describe_anew):
                step(mount.path)
                mount.sync()
            mount.options[-1] = "layered"
            mount.remount(cold=False)
            for step in (store_layered, add_layers):
                step(mount.path)
                mount.sync()
            patch(mount.path / "layered/logged", 0, 50, 8192, LAYERED_SIZE, fsync=True)
            os.chmod(mount.path / "layered/logged", 0o664)
            mount.kill()  # it forgets the log, which then stays open
            mount.start().sync()
            assert sum("Posix-Log" in one.attributes for one in network.live_objects(container)) == 3
            stored = facts(mount.path)
            # Two uploads stay in the journal, and a later write lies over the layer that one of them sealed.
            with network.faults.refuse(1029, "busy", kind="put") as fault:
                (mount.path / "begun").write_bytes(b"first")
                mount.run("sync", mount.path / "begun", "--timeout", 2, check=False)
                wait_until(lambda: fault.hits)
                with open(mount.path / "begun", "ab") as file:
                    file.write(b", second")
                patch(mount.path / "layered/begun", 200)
                mount.run("sync", mount.path / "layered/begun", "--timeout", 2, check=False)
                leave_unsent(mount.path)
                leave_layered_unsent(mount.path)
                unsent = facts(mount.path)
                mount.unmount(wait=False)
    (work / "expected.json").write_text(json.dumps({"stored": stored, "unsent": unsent}, indent=1))
    for clutter in ("ballast", "mount.log"):
        (work / "state" / clutter).unlink(missing_ok=True)
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz"), "x:xz") as archive:
        for member in ("state", "expected.json"):
            archive.add(work / member, member)
    shutil.rmtree(work)


if __name__ == "__main__":
    main(*sys.argv[1:])
