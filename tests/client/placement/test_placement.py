"""Placement. The expected orders were computed by the NeoFS SDK from the maps made here."""

import base64
import hashlib
import json
import os
from pathlib import Path

import pytest
from google.protobuf.json_format import ParseDict

from neofsfs.client.placement.policy import parse_policy
from neofsfs.client.placement.selection import Node, Placement, PlacementError, nodes_of, part_order
from neofsfs.protocol.netmap_pb2 import Netmap, PlacementPolicy

CONTAINER, OBJECT = b"c" * 32, b"o" * 32
VECTORS = os.environ.get("NEOFS_PLACEMENT_VECTORS")


def network(weighted=True):
    return [
        Node(
            b"\2" + hashlib.sha256(bytes([n])).digest(),
            (f"{n:x}",),
            {"Zone": "aaaaaabbbbcd"[n], "Tier": "123x"[n % 4]}
            | ({"Price": str(1 + n * 5 % 7), "Capacity": str(10 + n * n * 37 % 400)} if weighted else {}),
        )
        for n in range(12)
    ]


def spelled(lists):
    """One hex digit for each node, and one word for each rule."""
    return " ".join("".join(node.addresses[0] for node in nodes) for nodes in lists)


@pytest.mark.parametrize(
    ("policy", "weighted", "for_container", "for_object"),
    [
        ("REP 2", False, "105748", "580174"),
        ("EC 4/2 CBF 1", False, "170458", "580174"),
        ("REP 1 SELECT 3 IN Zone FROM *", False, "104789a", "8a90174"),
        ("REP 2", True, "704138", "378401"),
        ("REP 1 REP 3 CBF 1", True, "7 710", "7 701"),
        ("EC 4/2", True, "7a150936428b", "376a5829b401"),
        ("REP 2 CBF 4 SELECT 2 IN Zone FROM *", True, "10347896", "37689401"),
        ("REP 2 CBF 6 SELECT 3 IN DISTINCT Zone FROM *", True, "1034527896a", "376a5829401"),
        ("REP 2 CBF 2 SELECT 2 IN SAME Zone FROM *", True, "1034", "3401"),
        ("REP 1 IN Y REP 1 CBF 1 SELECT 2 FROM * AS X SELECT 1 IN Tier FROM * AS Y", True, "7 717", "7 771"),
        ("REP 1 SELECT 4 FROM F FILTER Tier GE 2 AS F", True, "16a259", "6a5291"),
        (
            "REP 1 SELECT 4 FROM G FILTER Zone NE a AS F FILTER @F AND Price LE 4 OR Tier EQ x AS G",
            True,
            "763ba9",
            "376a9b",
        ),
    ],
)
def test_nodes_come_in_the_networks_order(policy, weighted, for_container, for_object):
    placement = Placement(parse_policy(policy), network(weighted), CONTAINER)
    assert spelled(placement.for_object(OBJECT)) == for_object
    assert spelled(placement.container_nodes) == for_container


def test_a_node_without_capacity_comes_last():
    nodes = network()
    nodes[3].attributes.pop("Capacity")
    placement = Placement(parse_policy("REP 4"), nodes, CONTAINER)
    assert {placement.for_object(bytes([n]) * 32)[0][-1] for n in range(20)} == {nodes[3]}


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (parse_policy("EC 12/1"), "needs 13, and the network has 12"),
        (parse_policy("REP 1 SELECT 5 IN Zone FROM *"), "5 with a distinct 'Zone'"),
        (parse_policy("REP 1 SELECT 7 IN SAME Zone FROM *"), "7 with the same 'Zone'"),
        (parse_policy("REP 1 SELECT 1 FROM F FILTER Absent LT 5 AS F"), "filter 'F' has 0"),
        (PlacementPolicy(replicas=[{"count": 0}]), "selects no nodes"),
        (PlacementPolicy(replicas=[{"count": 1, "selector": "X"}]), "selector not found"),
        (PlacementPolicy(selectors=[{"count": 1, "filter": "F"}]), "filter not found"),
        (PlacementPolicy(filters=[{"name": "F", "op": 9}]), "unknown filter operation"),
        (PlacementPolicy(filters=[{"name": "F", "op": "GT", "value": "-1"}]), "not a number"),
        (PlacementPolicy(filters=[{"name": "F", "op": "OR", "filters": [{"name": "F"}]}]), "before it is defined"),
    ],
)
def test_a_policy_that_cannot_be_met_is_explained(policy, cause):
    with pytest.raises(PlacementError, match=cause):
        Placement(policy, network(), CONTAINER)


@pytest.mark.parametrize(
    ("index", "total", "nodes", "expected"),
    [(0, 3, 3, [0, 1, 2]), (2, 3, 7, [2, 5, 0, 3, 6, 1, 4]), (4, 6, 3, [0, 1, 2])],
)
def test_a_part_tries_its_own_nodes_before_those_of_the_next_parts(index, total, nodes, expected):
    assert part_order(index, total, nodes) == expected


def pivot(case):
    return base64.b64decode(case.get("pivot", "")).ljust(32, b"\0")


@pytest.mark.skipif(not VECTORS, reason="NEOFS_PLACEMENT_VECTORS does not name the SDK's netmap/json_tests folder")
def test_the_interoperability_vectors():
    files = sorted(Path(VECTORS).glob("*.json"))
    assert files
    for file in files:
        suite = json.loads(file.read_text())
        nodes = nodes_of(ParseDict({"nodes": suite["nodes"]}, Netmap()))
        for name, case in suite["tests"].items():
            policy = ParseDict(case["policy"], PlacementPolicy())
            if "result" not in case:
                with pytest.raises(PlacementError, match=case.get("error")):
                    Placement(policy, nodes, pivot(case))
                continue
            placement = Placement(policy, nodes, pivot(case))
            positions = {id(node): position for position, node in enumerate(nodes)}
            found = [sorted(positions[id(node)] for node in chosen) for chosen in placement.container_nodes]
            assert found == [sorted(chosen) for chosen in case["result"]], f"{file.name}: {name}"
            if ordered := case.get("placement"):
                found = [[positions[id(node)] for node in chosen] for chosen in placement.for_object(pivot(ordered))]
                assert found == ordered["result"], f"{file.name}: {name}"
