"""Deleting a split object leaves no child behind, also on a node that never got its LINK."""

import pytest

from neofsfs.client.client_split import ClientSplit
from tests.support.clients import DATA, eventually


@pytest.mark.sandbox(nodes=6)
def test_a_node_that_missed_the_link_loses_its_children_too(sandbox, connect, monkeypatch):
    container, send_link = sandbox.create_container("REP 2"), ClientSplit.send_link
    session = connect(sandbox, container)

    def stored():
        return {one.id: one.nodes for one in sandbox.physical_objects(container) if one.type != "TOMBSTONE"}

    def send_link_past_a_holder(self, link, children, grant):
        nodes = stored()
        ignorant = {node for child in children for node in nodes[child.id]} - set(nodes[children[-1].id])
        with sandbox.faults.down(node=min(ignorant)):
            send_link(self, link, children, grant)

    monkeypatch.setattr(ClientSplit, "send_link", send_link_past_a_holder)
    root = session.put(DATA)
    eventually(lambda: session.listing() == [root] and not session.unhealthy())
    session.container.delete(root)
    assert stored() == {}
