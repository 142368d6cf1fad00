"""A 0.55 node can mix up the ranges that it gathers from others. See docs/compatibility.md."""

import contextlib
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from neofsfs.client.auth.keys import Key
from neofsfs.client.object import blocks
from tests.support.clients import DATA, named
from tests.support.networks import EACL_PUBLIC_READ
from tests.support.relay import Relay
from tests.support.tokens import allow_only

CONTENT = DATA[:6_500_000]
SIZE = len(CONTENT)
EC = "EC 2/1 CBF 1"


@pytest.fixture
def relayed(connect, monkeypatch):
    """Stores a file without block hashes. Gives its ID and a container whose reads one node must relay."""
    monkeypatch.setattr(blocks.BlockHasher, "attribute", lambda _: None)
    for limit in ("reading.WIDEST_CHECK", "ranges.WIDEST_CHECK", "ranges._WHOLE_WHEN_UNKNOWN"):
        monkeypatch.setattr(f"neofsfs.client.read.{limit}", 1 << 17)  # so that children of 1 MiB count as large

    def make(network, policy, why, content=CONTENT):
        owner = connect(network, network.create_container(policy, EACL_PUBLIC_READ))
        object_id = owner.put(content, named("big"))
        if why == "children refused":
            allow_only(owner, "FilePath", "big")
            settings = {"endpoints": network.endpoints[:1], "key": Key.generate().secret}
        else:
            settings = {"endpoints": (balancers.enter_context(Relay(network.endpoints[0])).endpoint,)}
        return object_id, connect(network, owner.container.id, direct=False, **settings).container

    with contextlib.ExitStack() as balancers:
        yield make


@pytest.mark.parametrize(("policy", "why"), [("REP 2", "children refused"), (EC, "no direct route")])
def test_concurrent_reads_get_their_own_bytes(network, relayed, policy, why):
    object_id, container = relayed(network, policy, why)

    def is_right(offset):
        return container.read(object_id, SIZE, offset, 1_100_000, strict=False) == CONTENT[offset:][:1_100_000]

    with ThreadPoolExecutor(8) as readers:
        assert all(readers.map(is_right, random.Random(1).sample(range(1 << 20, 5_000_000), 200)))


def is_relayed_range(call):
    return call.request.meta_header.ttl > 1 and call.request.body.HasField("range")


def relayed_ranges(sandbox):
    """Gives a list that fills with the bodies of ranged Gets that a node may pass on."""
    bodies = []
    sandbox.faults.hook(lambda call: bodies.append(call.request.body), kind="get", when=is_relayed_range)
    return bodies


@pytest.mark.parametrize("why", ["children refused", "no direct route"])
def test_a_relayed_range_is_asked_for_with_its_header(sandbox, relayed, why):
    object_id, container = relayed(sandbox, "REP 2", why)
    asked = relayed_ranges(sandbox)
    for offset in range(100, SIZE, 300_000):
        assert container.read(object_id, SIZE, offset, 9, strict=False) == CONTENT[offset:][:9]
    assert {body.payload_only for body in asked} == {False}


def test_a_node_joins_only_whole_erasure_coded_pieces(sandbox, relayed):
    object_id, container = relayed(sandbox, EC, "no direct route")
    asked = relayed_ranges(sandbox)
    (run,) = container.runs(object_id, SIZE, 2_500_000, 9, strict=False)
    assert (run.offset, run.checked, run.data, asked) == (2 << 20, True, CONTENT[2 << 20 : 3 << 20], [])
    fetched = sandbox.requests["get"]
    assert container.read(object_id, SIZE, 3_000_000, 9) == CONTENT[3_000_000:][:9]
    assert sandbox.requests["get"] == fetched


def steps_of_relayed_ranges(sandbox):
    steps = []
    sandbox.faults.hook(lambda _: steps.append("asked"), kind="get", when=is_relayed_range)
    sandbox.faults.delay(0.05, kind="get", when=is_relayed_range)
    sandbox.faults.hook(lambda _: steps.append("answered"), applied=True, kind="get", when=is_relayed_range)
    return steps


@pytest.mark.parametrize(("size", "ranges"), [(1, 4), (2, 4), (3, 0), (4, 4), (5, 0)])
def test_only_a_piece_with_an_empty_part_is_fetched_as_a_range_and_then_in_turn(sandbox, relayed, size, ranges):
    object_id, container = relayed(sandbox, "EC 3/1 CBF 1", "no direct route", CONTENT[:size])
    steps = steps_of_relayed_ranges(sandbox)
    with ThreadPoolExecutor(4) as readers:
        assert set(readers.map(lambda _: container.read(object_id, size, 0, size), range(4))) == {CONTENT[:size]}
    assert steps == ["asked", "answered"] * ranges


def test_ranges_of_an_erasure_coded_root_are_checked_and_fetched_in_turn(sandbox, relayed):
    object_id, container = relayed(sandbox, EC, "children refused")
    steps = steps_of_relayed_ranges(sandbox)

    def is_right(offset):
        (run,) = container.runs(object_id, SIZE, offset, 9, strict=False)
        return run.checked and run.data == CONTENT[run.offset :][: len(run.data)]

    with ThreadPoolExecutor(4) as readers:
        assert all(readers.map(is_right, range(2_000_000, 6_000_000, 1_000_000)))
    assert steps == ["asked", "answered"] * 4
