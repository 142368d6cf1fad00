"""An address may lead to another node with each connection, and a connection may go silent."""

import contextlib
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from neofsfs.client import errors
from neofsfs.client.object.service import Route
from tests.support.clients import DATA, eventually
from tests.support.relay import Relay

SMALL = DATA[:1000]
NOTICING_SECONDS = 0.1  # once gRPC has seen a connection break, it makes the next one without failing a call


class Balanced:
    """A container on some of the nodes with one file in it, and a balancer that leads to one of its holders."""

    def __init__(self, network, connect, policy):
        self.id = network.create_container(policy)
        self.direct = connect(network, self.id)
        self.first = self.direct.put(SMALL)
        self.inside = self.direct.container.describe(self.first)["children"][0]["nodes"]
        self.outside = [endpoint for endpoint in network.endpoints if endpoint not in self.inside]
        self.relay = Relay(self.inside[0])
        self.connect = lambda **more: connect(network, self.id, endpoints=(self.relay.endpoint,), direct=False, **more)

    def lead_to(self, endpoint):
        self.relay.switch(endpoint)
        self.relay.drop()
        time.sleep(NOTICING_SECONDS)


@pytest.fixture
def balanced(connect):
    with contextlib.ExitStack() as relays:

        def make(network, policy="REP 2 CBF 1"):
            setup = Balanced(network, connect, policy)
            relays.enter_context(setup.relay)
            return setup

        yield make


def test_files_stay_in_sight_when_a_balancer_moves_to_another_node(network, balanced):
    setup = balanced(network)
    session = setup.connect()
    assert session.listing() == [setup.first]
    setup.lead_to(setup.outside[0])
    second = setup.direct.put(DATA[:2000])
    assert session.listing() == sorted([setup.first, second])
    assert session.listing("none such") == []
    assert session.read(second, 2000) == DATA[:2000]
    assert session.container.audit(second) == []


def test_a_probe_that_reaches_a_holder_does_not_vouch_for_another_connection(network, balanced):
    setup = balanced(network)
    setup.relay.switch(setup.outside[0])
    session = setup.connect()
    assert session.listing() == [setup.first]
    setup.relay.switch(setup.inside[0])
    session.client.probe_nodes()
    assert session.listing() == [setup.first]


def test_an_address_that_two_nodes_announce_is_credited_to_neither(sandbox, balanced):
    setup = balanced(sandbox)
    for node in sandbox._cluster.nodes:
        node.addresses.append(setup.relay.endpoint)
    session = setup.connect()
    assert session.listing() == [setup.first]
    setup.lead_to(setup.outside[0])
    assert session.listing() == [setup.first]


@pytest.mark.parametrize("split", ["client", "dynamic"])
def test_writes_and_deletes_reach_the_holders_after_a_balancer_moves(network, balanced, split):
    setup = balanced(network, "REP 1 CBF 1")
    session = setup.connect(split=split)
    second = session.put(SMALL)
    setup.lead_to(setup.outside[0])
    third = session.put(DATA[:2_500_000])
    session.container.delete(second)
    assert setup.direct.listing() == sorted([setup.first, third])
    assert setup.direct.read(third, 2_500_000) == DATA[:2_500_000]
    assert setup.direct.container.audit(third) == []


def test_erasure_coded_parts_reach_their_nodes_through_balancers(network, connect):
    container_id = network.create_container("EC 2/1 CBF 1")
    reader = connect(network, container_id)
    inside = reader.container.describe(reader.put(SMALL))["children"][0]["nodes"]
    with contextlib.ExitStack() as stack:
        relays = [stack.enter_context(Relay(endpoint)) for endpoint in network.endpoints]
        session = connect(network, container_id, endpoints=tuple(relay.endpoint for relay in relays), direct=False)
        assert session.listing() == reader.listing()
        for relay in relays:
            relay.switch(inside[0])
            relay.drop()
        time.sleep(NOTICING_SECONDS)
        object_id = session.put(SMALL)
    context = reader.container._parts.context
    for member in context.topology.view().members:
        assert context.objects.head(Route(member.peer(), local=True), object_id, raw=True).id == object_id
    assert reader.read(object_id, len(SMALL)) == SMALL


def test_an_outsider_that_reaches_no_holder_does_not_pass_for_an_empty_container(sandbox, balanced):
    setup = balanced(sandbox, "REP 1 CBF 1")
    setup.relay.switch(setup.outside[0])
    sandbox.stop_node(sandbox.endpoints.index(setup.inside[0]))
    with pytest.raises(errors.Unreachable, match="outside the container"):
        setup.connect().listing()


@pytest.mark.sandbox(dialect="frostfs")
def test_a_frostfs_node_is_known_by_its_signatures_at_an_address_that_it_does_not_announce(sandbox, connect):
    container_id = sandbox.create_container("REP 1 CBF 1")
    with Relay(sandbox.endpoints[0]) as relay, socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        sandbox._cluster.nodes[0].addresses[:] = ["{}:{}".format(*refusing.getsockname())]
        session = connect(sandbox, container_id, endpoints=(relay.endpoint,))
        object_id = session.put(SMALL)
        assert session.listing() == [object_id]


@pytest.mark.parametrize("request_kind", ["read", "small put", "large put", "search"])
def test_a_silent_connection_is_replaced_and_the_call_succeeds(network, balanced, request_kind):
    setup = balanced(network)
    session = setup.connect(timeout=3)
    assert session.listing() == [setup.first]
    setup.relay.silence()
    if request_kind == "read":
        assert session.read(setup.first, len(SMALL)) == SMALL
    elif request_kind == "search":
        assert session.listing() == [setup.first]
    else:
        data = SMALL if request_kind == "small put" else DATA[:2_500_000]
        assert setup.direct.read(session.put(data), len(data)) == data
    assert not session.unhealthy()


def test_a_node_is_not_called_healthy_while_its_connection_is_silent(network, balanced):
    setup = balanced(network)
    session = setup.connect(timeout=6)
    assert session.listing() == [setup.first]
    setup.relay.silence()
    with ThreadPoolExecutor(1) as pool:
        listing = pool.submit(session.listing)
        eventually(lambda: any("silent" in (node.error or "") for node in session.client.statistics().nodes), 10)
        assert listing.result() == [setup.first]


def test_a_slow_request_keeps_its_connection(sandbox, balanced):
    setup = balanced(sandbox)
    session = setup.connect(timeout=3)
    with sandbox.faults.delay(2.4, kind="get") as delay:
        assert session.read(setup.first, len(SMALL)) == SMALL
    assert delay.hits == 1
