"""Dead, hung and slow nodes."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from neofsfs.client import errors
from neofsfs.client.client import Client
from neofsfs.client.model import Filter
from tests.support.clients import DATA, eventually, named

SMALL = DATA[:5000]
POLICIES = ["REP 2", "EC 2/1"]


def requests_to(sandbox, node):
    return sum(count for (at, kind), count in sandbox.requests_by_node.items() if at == node and kind != "netmap")


def test_nothing_is_sent_before_the_first_use_or_while_idle(sandbox, connect):
    session = connect(sandbox, sandbox.create_container())
    assert not sandbox.requests
    sandbox.stop_node(1)
    session.put(SMALL)
    time.sleep(0.3)
    sandbox.start_node(1)
    before = sandbox.requests.copy()
    time.sleep(1.2)
    assert sandbox.requests == before


def test_the_first_connection_outlasts_one_missed_probe(sandbox, connect):
    container_id = sandbox.create_container()
    with sandbox.faults.hang(kind="netmap", times=1) as missed:
        session = connect(sandbox, container_id, endpoints=sandbox.endpoints[:1], timeout=6)
        assert (session.client.network_info().epoch, missed.hits) == (sandbox.epoch, 1)


@pytest.mark.usefixtures("patient")
def test_a_small_object_costs_one_request_to_a_holder(sandbox, connect):
    container_id = sandbox.create_container()
    writer, reader = connect(sandbox, container_id), connect(sandbox, container_id)
    for _ in range(5):
        object_id = writer.put(SMALL)
        (stored,) = sandbox.live_objects(container_id)
        assert reader.read(object_id, len(SMALL)) == SMALL
        assert reader.container.head(object_id).size == len(SMALL)
        used = {key: count for key, count in sandbox.requests_by_node.items() if key[1] not in ("netmap", "container")}
        assert sorted((kind, count) for (_, kind), count in used.items()) == [("get", 1), ("put", 1)]
        assert {node for node, _ in used} <= set(stored.nodes)
        writer.container.delete(object_id)
        assert sorted(sandbox.requests_by_node[node, "delete"] for node in range(4)) == [0, 0, 0, 1]
        sandbox.requests_by_node.clear()


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("how", ["stopped", "hung"])
def test_work_goes_on_without_one_node_and_takes_it_back(sandbox, connect, policy, how):
    container_id = sandbox.create_container(policy)
    session = connect(sandbox, container_id, timeout=6)
    ids = [session.put(SMALL) for _ in range(6)]
    sandbox.stop_node(0) if how == "stopped" else sandbox.faults.hang(node=0)
    for _ in range(3):
        ids.append(session.put(DATA[:2_500_000]))
        assert session.read(ids[-1], 2_500_000) == DATA[:2_500_000]
    eventually(lambda: session.listing() == sorted(ids) and session.unhealthy() == {sandbox.endpoints[0]})
    before = requests_to(sandbox, 0)
    assert all(session.read(object_id, len(SMALL)) == SMALL for object_id in ids[:6])
    session.container.delete(ids.pop())
    ids.append(session.put(SMALL))
    assert session.listing() == sorted(ids)
    assert requests_to(sandbox, 0) == before
    assert connect(sandbox, container_id, timeout=3).listing() == sorted(ids)
    sandbox.start_node(0) if how == "stopped" else sandbox.faults.clear()
    eventually(lambda: session.listing() and not session.unhealthy())


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("how", ["stopped", "hung"])
def test_with_every_node_gone_all_requests_say_so(sandbox, connect, policy, how):
    session = connect(sandbox, sandbox.create_container(policy), timeout=1.5)
    object_id = session.put(SMALL)
    for node in range(4):
        sandbox.stop_node(node) if how == "stopped" else sandbox.faults.hang(node=node)
    requests = [
        session.listing,
        lambda: session.read(object_id, len(SMALL)),
        lambda: session.put(SMALL),
        lambda: session.container.delete(object_id),
        lambda: session.container.head(object_id, fresh=True),
    ]
    with ThreadPoolExecutor(len(requests)) as pool:
        for future in [pool.submit(request) for request in requests]:
            assert isinstance(future.exception(), errors.Unreachable)
    sandbox.faults.clear()
    if how == "stopped":
        for node in range(4):
            sandbox.start_node(node)
    session.client.probe_nodes()
    assert session.read(session.put(SMALL), len(SMALL)) == SMALL


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", ["get", "search"])
def test_a_holder_that_stalls_one_kind_of_request_is_raced(sandbox, connect, policy, kind):
    session = connect(sandbox, sandbox.create_container(policy), timeout=120)
    object_id = session.put(SMALL)
    with sandbox.faults.hang(kind=kind, times=1) as hang:
        assert session.listing() == [object_id]
        assert session.read(object_id, len(SMALL)) == SMALL
        assert hang.hits == 1


def test_a_request_that_no_node_serves_times_out(sandbox, connect):
    session = connect(sandbox, sandbox.create_container(), timeout=1)
    object_id = session.put(SMALL)
    with sandbox.faults.hang(kind="get"), pytest.raises(errors.Unreachable, match="no answer"):
        session.read(object_id, len(SMALL))


def test_an_object_whose_holders_are_all_down_is_not_called_missing(sandbox, connect):
    container_id = sandbox.create_container()
    object_id = connect(sandbox, container_id).put(SMALL)
    for node in sandbox.live_objects(container_id)[0].nodes:
        sandbox.stop_node(node)
    container = connect(sandbox, container_id).container
    assert not container.search([], []).complete
    for request in (container.head, container.delete):
        with pytest.raises(errors.Incomplete):
            request(object_id)


def test_a_relay_that_reaches_no_holder_does_not_pass_for_an_empty_container(sandbox, connect):
    container_id = sandbox.create_container("REP 1 CBF 1")
    connect(sandbox, container_id).put(SMALL)
    sandbox.stop_node(sandbox.live_objects(container_id)[0].nodes[0])
    with pytest.raises(errors.Unreachable):
        connect(sandbox, container_id).listing()


def test_a_tombstone_belongs_on_the_holders_of_its_target(sandbox, connect):
    container_id = sandbox.create_container()
    session = connect(sandbox, container_id)
    for _ in range(5):
        object_id = session.put(SMALL)
        holders = session.container.describe(object_id)["children"][0]["nodes"]
        before = {stored.id for stored in sandbox.physical_objects(container_id)}
        session.container.delete(object_id)
        (tombstone,) = {stored.id for stored in sandbox.physical_objects(container_id)} - before
        assert set(session.container.describe(tombstone)["children"][0]["nodes"]) == set(holders)


@pytest.mark.parametrize("policy", POLICIES)
def test_without_direct_access_only_the_configured_node_is_called(sandbox, connect, policy):
    session = connect(sandbox, sandbox.create_container(policy), endpoints=sandbox.endpoints[2:3], direct=False)
    files = {session.put(data): data for data in (b"", b"x", SMALL, DATA[:2_500_000])}
    reader = connect(sandbox, session.container.id, endpoints=sandbox.endpoints[2:3], direct=False)
    for object_id, data in files.items():
        assert reader.read(object_id, len(data), len(data) // 2, 10) == data[len(data) // 2 :][:10]
        assert reader.read(object_id, len(data)) == data
        assert reader.container.audit(object_id) == []
    assert reader.listing() == sorted(files)
    assert {node for node, _ in sandbox.requests_by_node} == {2}


@pytest.mark.parametrize("policy", POLICIES)
def test_holders_out_of_reach_cost_one_probe_each(sandbox, connect, policy):
    hang = sandbox.faults.hang(when=lambda call: call.node != 0)
    session = connect(sandbox, sandbox.create_container(policy), endpoints=sandbox.endpoints[:1], timeout=3)
    object_id = session.put(DATA[:2_500_000])
    assert session.read(object_id, 2_500_000) == DATA[:2_500_000]
    assert session.listing() == [object_id]
    assert hang.hits and not any(requests_to(sandbox, node) for node in (1, 2, 3))


@pytest.mark.sandbox(nodes=6)
@pytest.mark.parametrize("direct", [True, False])
def test_a_wide_ec_container_is_listed_whole(sandbox, connect, direct):
    container_id = sandbox.create_container("EC 2/1")
    ids = sandbox.seed(container_id, [(dict(named(f"{number:03}")), b"ab") for number in range(120)])
    container = connect(sandbox, container_id, direct=direct, endpoints=sandbox.endpoints[:1]).container
    found, after = [], None
    for _ in itertools.count():
        page = container.search([Filter("FilePath", "prefix", "")], ["FilePath"], after=after, count=70)
        assert page.complete and len(page.rows) <= 70
        found += [object_id for object_id, _ in page.rows]
        if not page.more:
            break
        after = page.rows[-1][1][0], page.rows[-1][0]
    assert found == ids


def test_a_page_that_is_too_large_is_halved(make_sandbox, connect):
    sandbox = make_sandbox(nodes=1)
    container_id = sandbox.create_container("REP 1")
    ids = sandbox.seed(container_id, [({"FilePath": f"{number:03}" + "x" * 15_000}, b"") for number in range(320)])
    assert connect(sandbox, container_id).listing() == sorted(ids)


def test_a_proxy_in_the_environment_is_not_used_for_loopback(make_sandbox, monkeypatch):
    sandbox, proxy = make_sandbox(nodes=1), make_sandbox(nodes=1)
    for name in ("no_proxy", "no_grpc_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("grpc_proxy", f"http://{proxy.endpoints[0]}")
    with Client(sandbox.settings(timeout=5)) as client:
        assert client.network_info().magic == sandbox.magic


def test_placement_is_worked_out_again_in_a_new_epoch(sandbox, connect):
    session = connect(sandbox, sandbox.create_container())
    session.listing()
    sandbox.tick_epoch()
    session.client.network_info(fresh=True)
    before = sandbox.requests["netmap"]
    session.listing()
    session.listing()
    assert sandbox.requests["netmap"] == before + 1
