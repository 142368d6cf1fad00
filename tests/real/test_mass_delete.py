"""After about 10,000 deletes under a prefix, real nodes answer searches there with nothing. This takes minutes."""

import os
import shutil

import pytest

from neofsfs.client.client import Client
from neofsfs.client.model import ROOT, Filter
from tests.support.mounts import Mount
from tests.support.networks import RealNetwork, localnet, require_programs

pytestmark = [pytest.mark.real, pytest.mark.timeout(3600)]

DELETED = 11_500  # nodes collect a hundred a minute meanwhile
KEPT = {"a-first": b"1", "f00100-among": b"2", "z-last": b"3"}


@pytest.fixture
def one_node(tmp_path):
    if not os.environ.get("NEOFS_SLOW_TESTS"):
        pytest.skip("set NEOFS_SLOW_TESTS=1 to run it")
    require_programs("neofs-node", "neofs-ir", "neofs-adm", "neofs-cli")
    try:
        localnet("up", tmp_path / "net", "--nodes", 1)
        yield RealNetwork(tmp_path / "net", tmp_path)
    finally:
        localnet("down", tmp_path / "net")
        shutil.rmtree(tmp_path / "net")


def test_the_remaining_files_stay_visible(one_node, tmp_path):
    container = one_node.create_container("REP 1")
    with Mount(one_node.endpoints, one_node.key_file, container, tmp_path / "mount") as mount:
        directory = mount.path / "top" / "crowd"
        directory.mkdir(parents=True)
        for name, content in KEPT.items():
            (directory / name).write_bytes(content)
        doomed = [directory / f"f{number:05}" for number in range(DELETED)]
        for step in (lambda file: file.touch(), lambda file: file.unlink()):
            for file in doomed:
                step(file)
            mount.sync(timeout=1500)

        mount.run("refresh", mount.path)
        assert {file.name: file.read_bytes() for file in directory.iterdir()} == KEPT
        mount.remount()
        assert os.listdir(mount.path) == ["top"]
        assert {file.name: file.read_bytes() for file in directory.iterdir()} == KEPT

    with Client(one_node.settings()) as client:
        found = client.container(container).search([Filter("FilePath", "prefix", "top/crowd/"), ROOT], ["FilePath"])
    assert not found.rows, "the node answered properly, so the fault was not tested"
