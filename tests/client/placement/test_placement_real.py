"""Policies and placement against neofs-cli on real nodes, whose prices differ."""

import random
import re

import pytest

from neofsfs.client.ids import encode_id
from neofsfs.client.placement.policy import parse_policy
from neofsfs.client.placement.selection import Node, Placement
from neofsfs.protocol.container_pb2 import Container

NODE_LINE = r"Node \d+: ([0-9a-f]{66}) .*\n"


@pytest.fixture(scope="module")
def nodes(real_network):
    return [
        Node(bytes.fromhex(key), (), dict(re.findall(r"\t(.+?): (.*)", attributes)))
        for key, attributes in re.findall(NODE_LINE + r"((?:\t.*\n)*)", real_network.cli("netmap", "snapshot"))
    ]


@pytest.mark.parametrize(
    "text",
    [
        "REP 2",
        "EC 2/1 CBF 1",
        "REP 1 IN X REP 2 CBF 2 SELECT 2 IN DISTINCT Index FROM * AS X SELECT 1 IN Price FROM *",
        "EC 2/1 IN X CBF 1 SELECT 3 IN SAME Country FROM F AS X FILTER 'UN-LOCODE' EQ \"SE STO\" AS F",
        "REP 2 SELECT 2 FROM G FILTER Index GT 1 AS F FILTER (@F AND Price LE 6) AND Index NE 3 OR Index EQ 4 AS G",
    ],
)
def test_policy_bytes_and_node_order_equal_those_of_neofs_cli(real_network, nodes, tmp_path, text):
    container, policy = real_network.create_container(text), parse_policy(text)
    real_network.cli("container", "get", "--cid", encode_id(container), "--to", tmp_path / "container")
    stored = Container.FromString((tmp_path / "container").read_bytes())
    assert policy.SerializeToString() == stored.placement_policy.SerializeToString()

    placement, rng = Placement(policy, nodes, container), random.Random(1)
    for object_id in (rng.randbytes(32) for _ in range(10)):
        arguments = ["--cid", encode_id(container), "--oid", encode_id(object_id), "-r", real_network.endpoints[0]]
        rules = re.split(r"[Dd]escriptor #", real_network.cli("object", "nodes", "--short", *arguments))[1:]
        ours = [[node.key.hex() for node in chosen] for chosen in placement.for_object(object_id)]
        assert ours == [re.findall(NODE_LINE, rule) for rule in rules]
