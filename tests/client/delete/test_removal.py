"""A deletion reaches every node, and leaves no child behind, also on a node that never got the LINK."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from neofsfs.client.delete.retention import Retention
from neofsfs.client.errors import Unreachable
from neofsfs.client.store.storing import Storer
from neofsfs.client.write.client_split import ClientSplit
from tests.support.clients import DATA, eventually, payload_holders

pytestmark = pytest.mark.sandbox(nodes=6)


@pytest.fixture
def upload(sandbox, connect, monkeypatch):
    """A session, the root of its split object, and a node that holds a child and has not seen the LINK."""
    container, send_link = sandbox.create_container("REP 2"), ClientSplit.send_link
    session, ignorant = connect(sandbox, container), set()

    def send_link_past_a_holder(self, link, children, grant):
        nodes = {one.id: one.nodes for one in sandbox.physical_objects(container)}
        ignorant.update({node for child in children for node in nodes[child.id]} - set(nodes[children[-1].id]))
        with sandbox.faults.down(node=min(ignorant)):
            send_link(self, link, children, grant)

    monkeypatch.setattr(ClientSplit, "send_link", send_link_past_a_holder)
    root = session.put(DATA)
    eventually(lambda: session.listing() == [root] and not session.unhealthy())
    return session, root, min(ignorant)


def test_a_node_that_missed_the_link_loses_its_children_too(sandbox, upload):
    session, root, _ = upload
    session.container.delete(root)
    assert not payload_holders(sandbox, session.container.id)


def test_a_node_that_missed_the_deletion_as_well_loses_them_when_it_returns(sandbox, upload):
    session, root, ignorant = upload
    with sandbox.faults.down(node=ignorant):
        session.container.delete(root)
    assert payload_holders(sandbox, session.container.id)
    eventually(lambda: session.container.redeliver_deletions(0))
    assert not payload_holders(sandbox, session.container.id)


@pytest.mark.parametrize("node", range(6))
def test_an_outage_between_two_small_deletions_is_noticed(sandbox, connect, node):
    session = connect(sandbox, sandbox.create_container("REP 2"))
    first, second = session.put(b"1"), session.put(b"2")
    session.container.delete(first, size=1)
    with sandbox.faults.down(node=node):
        session.container.delete(second, size=1)
    assert session.container.missed_deletions(0)[0] == {second}


@pytest.mark.parametrize("node", range(6))
def test_a_node_that_the_relaying_one_passed_over_is_handed_the_tombstone(sandbox, connect, monkeypatch, node):
    session, store = connect(sandbox, sandbox.create_container("REP 2")), Storer.store
    victim = session.put(b"1")

    def store_past_the_node(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(sandbox.faults, "isolates", lambda other: other == node)
            store(*arguments)

    monkeypatch.setattr(Storer, "store", store_past_the_node)
    session.container.delete(victim, size=1)
    (tombstone,) = sandbox.physical_objects(session.container.id)
    assert (tombstone.type, sorted(tombstone.nodes)) == ("TOMBSTONE", list(range(6)))


def test_without_the_right_to_search_every_node_is_handed_the_tombstone(sandbox, connect):
    session = connect(sandbox, sandbox.create_container("REP 2"))
    victim = session.put(b"1")
    with sandbox.faults.refuse(2048, kind="search"):
        session.container.delete(victim, size=1)
    assert all(sandbox.requests_by_node[node, "delete"] for node in range(6))
    assert not payload_holders(sandbox, session.container.id)


def test_deletions_at_the_same_time_share_their_searches(sandbox, connect, monkeypatch):
    monkeypatch.setattr("neofsfs.client.delete.broadcasts._LONGEST_WAIT", 60)
    session = connect(sandbox, sandbox.create_container("REP 2"))
    victims = sandbox.seed(session.container.id, [({"FilePath": str(number)}, b"x") for number in range(16)])
    together = threading.Barrier(16, timeout=25)
    with sandbox.faults.hook(lambda _: together.wait(), kind="delete"), ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda victim: session.container.delete(victim, size=1), victims))
    assert (sandbox.requests["delete"], sandbox.requests["search"]) == (16, 6)
    assert not payload_holders(sandbox, session.container.id)


@pytest.mark.parametrize("ending", [KeyboardInterrupt, Unreachable])
def test_a_deletion_that_ends_after_the_roots_tombstone_is_finished_by_its_repeat(
    sandbox, upload, connect, monkeypatch, tmp_path, ending
):
    session, root, ignorant = upload
    delete = Retention.delete

    def delete_and_die(self, object_id, *first_child):
        if object_id != root:
            raise ending
        return delete(self, object_id, *first_child)

    with monkeypatch.context() as patch, sandbox.faults.refuse(1024, node=ignorant, kind="put"):
        patch.setattr(Retention, "delete", delete_and_die)
        with pytest.raises(ending):
            session.container.delete(root, resume_log=tmp_path / "notes")
    assert payload_holders(sandbox, session.container.id)
    connect(sandbox, session.container.id).container.delete(root, resume_log=tmp_path / "notes")
    assert not payload_holders(sandbox, session.container.id)


@pytest.mark.parametrize("is_another_down", [False, True])
def test_the_nodes_that_still_know_an_object_get_its_tombstone(sandbox, connect, is_another_down):
    session = connect(sandbox, sandbox.create_container("REP 2"))
    victim = session.put(b"1")
    (holders,) = [set(each.nodes) for each in sandbox.physical_objects(session.container.id)]
    if is_another_down:
        other = session.put(b"2")
        sandbox.stop_node(min(set(range(6)) - holders))
        session.container.delete(other, size=1)  # which finds it down

    def has_dropped_it(call):
        return call.request.meta_header.ttl > 1 or call.node not in holders

    with sandbox.faults.refuse(2049, kind="delete", when=has_dropped_it):
        session.container.delete(victim, size=1)
    assert victim not in {each.id for each in sandbox.physical_objects(session.container.id)}
