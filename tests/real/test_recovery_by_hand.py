"""The commands in docs/format.md recover a layered file with neofs-cli and a shell alone."""

import os
import random
import re
import subprocess
from pathlib import Path

from neofsfs.client.ids import encode_id
from tests.support.mounts import Mount
from tests.support.networks import require_programs

MIB = 1 << 20
FORMAT = Path(__file__).parents[2] / "docs/format.md"
SEARCH, RECOVER = re.findall(r"(?s)```sh\n(.*?)```", FORMAT.read_text().partition("### Recovering a file")[2])


def write_and_leave_the_log_open(mount, path):
    """Returns the content. It has holes, a split layer, two small ones, and four log entries."""
    chance, expected = random.Random(1), bytearray()

    def commit(file, *ranges):
        for start, length in ranges:
            data = chance.randbytes(length)
            os.pwrite(file.fileno(), data, start)
            expected.extend(bytes(max(0, start - len(expected))))
            expected[start : start + length] = data
        os.fsync(file.fileno())

    for mode, ranges in [("wb", [(0, 3 * MIB // 2), (3 * MIB, 1000)]), ("r+b", [(5000, 70_000)])]:
        with open(path, mode) as file:
            commit(file, *ranges)
        mount.sync()
    file = open(path, "r+b")  # noqa: SIM115
    commit(file, (100, 10))
    commit(file, (105, 10), (2 * MIB, 5), (4 * MIB, 77))
    commit(file, (107, 1))
    file.truncate(5 * MIB)
    commit(file)
    commit(file, (MIB, 3))
    file.close()
    return bytes(expected.ljust(5 * MIB, b"\0"))


def test_layered_file_is_recovered(real_network, tmp_path):
    require_programs("neofs-cli")
    network, container = real_network, real_network.create_container()
    with Mount(network.endpoints, network.key_file, container, tmp_path, "--layout", "layered") as mount:
        (mount.path / "my disks").mkdir()
        expected = write_and_leave_the_log_open(mount, mount.path / "my disks/image")
        mount.run("refresh", mount.path)
        manifest = os.getxattr(mount.path / "my disks/image", "user.neofs.oid").decode()
    variables = os.environ | {"CONFIG": str(network.cli_config), "CID": encode_id(container), "PREFIX": "my"}

    def shell(script, *arguments):
        argv = ["sh", "-c", script, "script", *arguments]
        return subprocess.run(argv, env=variables, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    assert re.search(rf"{manifest}\s+Posix-Path: my disks/image\n", shell(SEARCH).stdout)
    recovery = shell(RECOVER, manifest, "recovered")
    assert recovery.returncode == 0, recovery.stderr
    assert (tmp_path / "recovered").read_bytes() == expected

    network.object_cli("get", container, "--oid", manifest, "--file", tmp_path / "manifest")
    assert (tmp_path / "manifest").read_text().count("layer ") == 3
    assert len(network.find(container, "--filters", f"Posix-Log EQ {manifest}")) == 4

    (second,) = network.find(container, "--filters", f"Posix-Log EQ {manifest}", "--filters", "Posix-Extents EQ 107+1")
    network.object_cli("delete", container, "--oid", second)
    recovery = shell(RECOVER, manifest, "incomplete")
    assert recovery.returncode and "gap" in recovery.stderr and not (tmp_path / "incomplete").exists()
