"""What real nodes get to see of an encrypted container, and getting files back without this program."""

import contextlib
import os
import re
import subprocess

import pytest

from neofsfs.client.ids import decode_id
from tests.layered.aids import MIB, noise
from tests.support.damage import cli_get
from tests.support.mounts import Mount
from tests.support.networks import require_programs

PLACES = ("content", "layer", "log", "name", "folder", "target", "key", "value")


def work(network, container, workdir, marker):
    """Puts the marker in each of PLACES, followed by the place."""
    named = {place: f"{marker}-{place}" for place in PLACES}
    files = {
        named["name"]: named["content"].encode(),
        "large": noise(MIB // 2) + named["layer"].encode() + noise(2 * MIB),
    }
    with Mount(network.endpoints, network.key_file, container, workdir, "--layout", "layered") as mount:
        (folder := mount.path / named["folder"]).mkdir()
        for name, data in files.items():
            (folder / name).write_bytes(data)
        (folder / "link").symlink_to(named["target"])
        os.setxattr(folder / "large", "user.neofs.attr." + named["key"], named["value"].encode())
        os.setxattr(folder / "large", "user." + named["key"], named["value"].encode())
        mount.sync()
        with open(folder / "large", "ab", buffering=0) as file:
            for line in (b"first\n", named["log"].encode()):
                file.write(line)
                os.fsync(file.fileno())
                files["large"] += line
        mount.remount()
        assert {name: (folder / name).read_bytes() for name in files} == files
        assert os.readlink(folder / "link") == named["target"]
        assert os.getxattr(folder / "large", "user." + named["key"]) == named["value"].encode()
        assert not mount.status()["warnings"]
        mount.unmount()


def found_on_nodes(network, *markers):
    found, pattern = set(), re.compile(f"(?:{'|'.join(markers)})-(?:{'|'.join(PLACES)})".encode())
    for file in network.directory.glob("sn*/**/*"):
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):  # the nodes collect garbage meanwhile
            data = file.read_bytes()
            if any(marker.encode() in data for marker in markers):
                found |= {match.decode() for match in pattern.findall(data)} or {str(file)}
    return found


def test_the_nodes_disks_hold_no_marker(real_network, tmp_path):
    secret, control = os.urandom(8).hex(), os.urandom(8).hex()
    work(real_network, real_network.create_encrypted_container()[0], tmp_path / "encrypted", secret)
    work(real_network, real_network.create_container(), tmp_path / "plain", control)
    assert found_on_nodes(real_network, secret, control) == {f"{control}-{place}" for place in PLACES}


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
def test_neofs_cli_and_age_recover_every_file(real_network, tmp_path, policy):
    require_programs("age")
    container, recovery_key = real_network.create_encrypted_container(policy)
    small, large = b"a small file\n", noise(3 * MIB)
    with Mount(real_network.endpoints, real_network.key_file, container, tmp_path) as mount:
        (mount.path / "small").write_bytes(small)
        (mount.path / "large").write_bytes(large)
        mount.sync()
        with open(mount.path / "large", "r+b") as file:
            file.write(b"patch")
        mount.unmount()

    def recover(object_id):
        sealed = cli_get(real_network, container, decode_id(object_id))
        return subprocess.run(["age", "-d", "-i", recovery_key], input=sealed, capture_output=True, check=True).stdout

    def having(attribute):
        return real_network.find(container, "--root", "--filters", f"{attribute} NE -")

    assert list(map(recover, having("FilePath"))) == [small]
    (manifest,) = map(recover, having("Posix-File"))
    content = bytearray(int(manifest.split()[2]))
    for kind, *fields in map(str.split, manifest.decode().splitlines()):
        if kind == "layer":
            layer = recover(fields[0])
        elif kind == "extent":
            start, length, offset = map(int, fields)
            content[start : start + length] = layer[offset : offset + length]
    assert content == b"patch" + large[5:]
