"""The network's own command line is a client that shares no code with ours."""

import random
import re

import pytest

from neofsfs.client.ids import encode_id


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1 CBF 1"])
def test_put_get_search_and_delete(network, policy, tmp_path):
    container = ["--cid", encode_id(network.create_container(policy))]
    data = random.Random(1).randbytes(2_500_000)
    (tmp_path / "in").write_bytes(data)

    stored = network.cli("object", "put", *container, "--file", tmp_path / "in", "--no-progress")
    object_id = re.search(r"OID: (\w+)", stored)[1]
    address = [*container, "--oid", object_id]
    network.cli("object", "get", *address, "--file", tmp_path / "out", "--no-progress")
    assert (tmp_path / "out").read_bytes() == data
    if network.assembles_ranges(policy):
        network.cli("object", "get", *address, "--range", "1048000:2000", "--file", tmp_path / "range", "--no-progress")
        assert (tmp_path / "range").read_bytes() == data[1048000:1050000]
    assert network.cli("object", "search", *container, "--root").split() == ["Found", "1", "objects.", object_id]
    network.cli("object", "delete", *address)
    assert network.cli("object", "search", *container, "--root").split() == ["Found", "0", "objects."]
