"""A deletion reaches every node, and leaves no child behind, also on a node that never got the LINK."""

import pytest

from neofsfs.client.client_split import ClientSplit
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
