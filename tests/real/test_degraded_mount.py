"""Cold mounts on six real nodes, some stopped or with damaged disks.

Sizes follow the network's object limit. NEOFS_SLOW_TESTS=1 stops more nodes in turn and lists more files.
"""

import errno
import json
import os
import random

import pytest

from neofsfs.client.ids import decode_id
from tests.conftest import REAL
from tests.support.damage import cli_get, cli_put, create, flip_on_disk, stopped
from tests.support.mounts import Mount

SLOW = bool(os.environ.get("NEOFS_SLOW_TESTS"))
pytestmark = [*REAL[:1], pytest.mark.timeout(3600 if SLOW else 480), pytest.mark.xdist_group("degraded")]


def mounted(network, container, tmp_path):
    return Mount(network.endpoints, network.key_file, container, tmp_path)


def remount_with_short_timeout(mount):
    """For reads that must fail. On a busy machine the uploads before them can take longer."""
    mount.options += ["--timeout", 30 if SLOW else 10]
    mount.remount()


def children(mount, name):
    return json.loads(mount.run("info", mount.path / name, "--json").stdout)["object"]["children"]


def read_at(file, offset, length):
    with open(file, "rb", buffering=0) as opened:
        return os.pread(opened.fileno(), length, offset)


@pytest.mark.parametrize(("policy", "losses"), [("EC 4/2 CBF 1", 2), ("EC 2/1 CBF 1", 1)][: 2 if SLOW else 1])
def test_parity_covers_stopped_nodes(disposable_network, tmp_path, policy, losses):
    network, generator = disposable_network, random.Random(losses)
    container, large = create(network, policy), generator.randbytes(network.max_object_size * 25 // 8)
    contents = [*(large[:size] for size in range(13)), large]
    with mounted(network, container, tmp_path) as mount:
        for data in contents:
            (mount.path / f"ours{len(data)}").write_bytes(data)
            cli_put(network, container, data)
        mount.sync(timeout=900)
        ours = mount.path / f"ours{len(large)}"
        assert cli_get(network, container, decode_id(os.getxattr(ours, "user.neofs.oid").decode())) == large
        holders = children(mount, ours.name)[0]["nodes"]
        files = {f"{writer}{len(data)}": data for writer in ("ours", "cli") for data in contents}

        remount_with_short_timeout(mount)
        assert ours.stat().st_size == len(large)
        with stopped(network, *holders[: losses + 1]), pytest.raises(OSError) as raised:
            read_at(ours, 0, 100)
        assert raised.value.errno == errno.EIO

        for first in range(0, len(holders) if SLOW else 1, losses):
            with stopped(network, *holders[first : first + losses]):
                mount.remount()
                assert sorted(os.listdir(mount.path)) == sorted(files)
                for name, data in files.items():
                    for _ in range(20 if data is large else 1):
                        offset, length = generator.randrange(len(data) + 1), generator.randrange(1, 100_000)
                        assert read_at(mount.path / name, offset, length) == data[offset : offset + length], name
                    assert (mount.path / name).read_bytes() == data, name


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"][: 2 if SLOW else 1])
def test_a_flipped_byte_is_bypassed_and_named_until_no_good_copy_is_left(disposable_network, tmp_path, policy):
    network = disposable_network
    data = os.urandom(network.max_object_size * 25 // 8)
    with mounted(network, create(network, policy), tmp_path) as mount:
        file = mount.path / "large"
        file.write_bytes(data)
        mount.sync(timeout=900)
        child = children(mount, "large")[1]
        spot, (first, second, *parity) = child["offset"] + 200_000, child["nodes"]
        flip_on_disk(network, first, data[spot : spot + 32])
        mount.remount()
        assert read_at(file, spot - 50, 100) == data[spot - 50 : spot + 50]
        assert file.read_bytes() == data
        report = mount.run("verify", file, check=False, timeout=900)
        assert report.returncode == 1
        assert [node for node in network.endpoints if node in report.stdout + report.stderr] == [first]

        twin = spot + (child["size"] // 2 if parity else 0)  # the same stretch of the other data part
        flip_on_disk(network, second, data[twin : twin + 32])
        remount_with_short_timeout(mount)
        with pytest.raises(OSError) as raised:
            read_at(file, spot - 50, 100)
        assert raised.value.errno == errno.EIO


def test_a_wide_container_lists_every_file(disposable_network, tmp_path):
    names = [f"{number:04}" for number in range(1000 if SLOW else 60)]
    with mounted(disposable_network, create(disposable_network, "EC 2/1"), tmp_path) as mount:
        for name in names:
            (mount.path / name).write_text(name)
        mount.sync(timeout=900)
        for _ in range(10 if SLOW else 1):
            mount.remount()
            assert sorted(os.listdir(mount.path)) == names
