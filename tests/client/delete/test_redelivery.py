"""The children of a file that was deleted during an outage go when their holder returns, and no others do."""

import pytest

from neofsfs.client.delete import redelivery
from neofsfs.client.delete.retention import MISSED_CHAIN, Retention
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.object.headers import ASSOCIATE
from neofsfs.client.write.client_split import ClientSplit
from tests.support.clients import DATA, eventually, payload_holders

pytestmark = pytest.mark.sandbox(nodes=6)

SPLIT = DATA[: (3 << 20) + 5]
INTERNAL, NOT_FOUND = 1024, 2049


def is_for(object_ids):
    def matches(call):
        attributes = {each.key: each.value for each in call.request.body.init.header.attributes}
        return decode_id(attributes[ASSOCIATE]) in object_ids

    return matches


def children_of(session, root):
    return [decode_id(child["id"]) for child in session.container.describe(root)["children"]]


@pytest.fixture
def orphaned(sandbox, connect, monkeypatch):
    """A container and a deleted file's children. A node that missed the LINK and the deletion holds the first."""
    send_link, away = ClientSplit.send_link, set()

    def send_link_past_a_holder(self, link, children, grant):
        nodes = {one.id: set(one.nodes) for one in sandbox.physical_objects(container)}
        away.update(nodes[children[0].id] - nodes[children[-1].id])
        if away:
            with sandbox.faults.down(node=min(away)):
                send_link(self, link, children, grant)

    monkeypatch.setattr(ClientSplit, "send_link", send_link_past_a_holder)
    while not away:
        container = sandbox.create_container("REP 2")
        session = connect(sandbox, container)
        root = session.put(SPLIT)
    eventually(lambda: session.listing() == [root] and not session.unhealthy())
    children = children_of(session, root)
    with sandbox.faults.down(node=min(away)):
        session.container.delete(session.put(b"1"), size=1)  # which finds it down
        with sandbox.faults.refuse(NOT_FOUND, kind="delete", when=is_for(children)):
            session.container.delete(root)
    assert children[0] in payload_holders(sandbox, container)
    return container, children


def test_children_whose_tombstones_were_refused_go_when_their_holder_returns(sandbox, orphaned, connect):
    container, _ = orphaned
    restarted = connect(sandbox, container)
    eventually(lambda: restarted.container.redeliver_deletions(0))
    assert not payload_holders(sandbox, container)


@pytest.mark.parametrize("kind", ["head", "delete"])
def test_a_sweep_that_failed_is_repeated(sandbox, orphaned, connect, kind):
    container, children = orphaned
    restarted = connect(sandbox, container)
    when = is_for(children) if kind == "delete" else lambda call: call.request.body.address.object_id.value in children
    with sandbox.faults.refuse(INTERNAL, kind=kind, when=when):
        assert not restarted.container.redeliver_deletions(0)
    assert payload_holders(sandbox, container)
    eventually(lambda: restarted.container.redeliver_deletions(0))
    assert not payload_holders(sandbox, container)


def test_a_lasting_refusal_is_given_up_on(sandbox, orphaned, connect, monkeypatch):
    monkeypatch.setattr(redelivery, "_SWEEPS_MAX", 3)
    container, children = orphaned
    restarted = connect(sandbox, container)
    with sandbox.faults.refuse(INTERNAL, kind="delete", when=is_for(children)):
        assert [restarted.container.redeliver_deletions(0) for _ in range(3)] == [False, False, True]


def test_a_repeated_deletion_names_the_chain_from_its_notes(sandbox, connect, monkeypatch, tmp_path):
    container, send = sandbox.create_container("REP 2"), Retention._send_tombstone
    session = connect(sandbox, container)
    root = session.put(SPLIT)
    first = children_of(session, root)[0]

    def send_and_die(self, object_id, **_):
        send(self, object_id)
        raise KeyboardInterrupt

    with sandbox.faults.down(node=3):
        with monkeypatch.context() as patch:
            patch.setattr(Retention, "_send_tombstone", send_and_die)
            with pytest.raises(KeyboardInterrupt):
                session.container.delete(root, resume_log=tmp_path / "notes")
        connect(sandbox, container).container.delete(root, resume_log=tmp_path / "notes")
    assert encode_id(first) in {each.attributes.get(MISSED_CHAIN) for each in sandbox.physical_objects(container)}


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
@pytest.mark.parametrize("kind", ["small", "split", "split, with no LINK yet"])
def test_a_tombstone_cannot_name_a_live_file_as_its_chain(network, connect, monkeypatch, policy, kind):
    container, data = network.create_container(policy), b"abc" if kind == "small" else SPLIT
    session = connect(network, container, split="client")
    if "no LINK" in kind:
        monkeypatch.setattr(ClientSplit, "send_link", lambda *_: None)
    kept = session.put(data)
    stored = None if network.is_real else payload_holders(network, container)
    for named in {kept, children_of(session, kept)[0]}:
        session.container._parts.retention._send_tombstone(session.put(b"1"), missed=True, first_child=named)
    assert session.container.redeliver_deletions(0)
    assert connect(network, container).read(kept, len(data)) == data
    if not network.is_real:
        assert payload_holders(network, container) == stored
