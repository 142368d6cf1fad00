"""Under an initial placement policy a new object may have fewer copies than the main policy gives it."""

import pytest

from neofsfs.client import client
from neofsfs.client.object.service import Route
from neofsfs.client.placement.policy import parse_policy
from neofsfs.client.placement.topology import Rule, Topology
from neofsfs.client.store import storing
from neofsfs.protocol.netmap_pb2 import PlacementPolicy

Initial = PlacementPolicy.Initial


@pytest.fixture
def create(monkeypatch):
    def create_container(network, **initial):
        policy = parse_policy("REP 2 CBF 1")
        policy.initial.CopyFrom(Initial(**initial))
        monkeypatch.setattr("neofsfs.client.admin.administration.parse_policy", lambda _: policy)
        with client.Client(network.settings()) as owner:
            return owner.create_container("", basic_acl=0x1C8C8CCC)

    return create_container


def test_one_holder_does_not_speak_for_the_other(network, connect, create, monkeypatch):
    def store_first_copy(storer, signed, payload, grant, extra=0):
        first = storer._context.topology.view().vectors(signed.id)[0].primaries[0]
        storer._context.objects.put(Route(first.peer(), local=True), signed, payload, grant)

    monkeypatch.setattr(storing.Storer, "store", store_first_copy)
    writer = connect(network, create(network, replica_limits=[1]))
    object_id = writer.put(b"one copy so far")
    _, second = writer.container.describe(object_id)["children"][0]["nodes"]
    assert connect(network, writer.container.id, endpoints=(second,), direct=False).listing() == [object_id]


def test_a_search_without_one_holder_is_incomplete(sandbox, connect, create):
    session = connect(sandbox, create(sandbox, max_replicas=1))
    holder = session.container.describe(session.put(b"x"))["children"][0]["nodes"][0]
    sandbox.stop_node(sandbox.endpoints.index(holder))
    assert not session.container.search([], []).complete


@pytest.mark.parametrize(
    ("rules", "initial", "unheard", "is_hidden"),
    [
        ([Rule(3)], {}, [2], False),
        ([Rule(3)], {}, [3], True),
        ([Rule(3)], {"replica_limits": [2]}, [1], False),
        ([Rule(3)], {"replica_limits": [2]}, [2], True),
        ([Rule(2), Rule(2)], {}, [4, 1], False),
        ([Rule(2), Rule(2)], {"replica_limits": [2, 0]}, [2, 0], True),
        ([Rule(2), Rule(2)], {"max_replicas": 2}, [1, 0], False),
        ([Rule(2), Rule(2)], {"max_replicas": 2}, [1, 1], True),
        ([Rule(3, 2, 0), Rule(4, 2, 1)], {}, [2, 2], False),
        ([Rule(3, 2, 0), Rule(4, 2, 1)], {"max_replicas": 1}, [2, 0], True),
        ([Rule(3, 2, 0), Rule(4, 2, 1)], {"replica_limits": [0, 1]}, [3, 2], False),
    ],
)
def test_how_many_nodes_a_search_may_miss(rules, initial, unheard, is_hidden):
    replicas = [{"count": rule.total} for rule in rules if rule.ec_index is None]
    codes = [{"data_part_num": r.data, "parity_part_num": r.redundancy} for r in rules if r.ec_index is not None]
    policy = PlacementPolicy(replicas=replicas, ec_rules=codes, initial=initial)
    assert Topology(b"", policy, None, None, direct=True)._may_be_hidden(unheard) == is_hidden
