"""A node in maintenance answers probes and keeps its place, but must hold nothing up."""

import pytest

from neofsfs.client.errors import NodeError
from neofsfs.worker.lookups import list_locks
from tests.support.clients import DATA
from tests.support.damage import create, in_maintenance

FILES = (DATA[:10], DATA[10:1_200_000])


def first_holder(session):
    """The node that an upload tries first."""
    session.put(b"")
    return session.container._parts.context.topology.view().members[0].name


def store_read_lock_and_delete(writer, reader):
    before = reader.listing()
    stored = {writer.put(data): data for data in FILES}
    assert reader.listing() == sorted([*before, *stored])
    assert {key: reader.read(key, len(data)) for key, data in stored.items()} == stored
    locked, deleted = stored
    until = writer.client.network_info().epoch + 5
    writer.container.lock(locked, until)
    assert list_locks(reader.container).get(locked) == until
    writer.container.delete(deleted)
    assert reader.listing() == sorted([*before, locked])


@pytest.mark.parametrize(
    ("policy", "split", "dialect", "is_only_endpoint"),
    [
        ("REP 2", "dynamic", "neofs-0.55", False),
        ("REP 2", "dynamic", "neofs-0.55", True),
        ("REP 2", "client", "neofs-0.55", True),
        ("EC 2/1", "dynamic", "neofs-0.55", True),
        ("EC 2/1", "client", "neofs-0.55", True),
        ("REP 2", "auto", "neofs-0.52", True),  # nodes make the tombstones
    ],
)
def test_work_goes_on_without_the_first_node(make_sandbox, connect, policy, split, dialect, is_only_endpoint):
    sandbox = make_sandbox(dialect=dialect)
    container = sandbox.create_container(policy)
    address = first_holder(connect(sandbox, container))
    sandbox.set_maintenance(sandbox.endpoints.index(address), True)
    settings = {"split": split, "endpoints": (address,) if is_only_endpoint else sandbox.endpoints}
    store_read_lock_and_delete(connect(sandbox, container, **settings), connect(sandbox, container, **settings))


def test_maintenance_of_the_only_node_in_reach_is_named_and_passes(sandbox, connect):
    session = connect(sandbox, sandbox.create_container(), endpoints=sandbox.endpoints[:1], direct=False)
    sandbox.set_maintenance(0, True)
    with pytest.raises(NodeError, match="under maintenance") as raised:
        session.put(b"waits")
    assert raised.value.retryable
    sandbox.set_maintenance(0, False)
    assert session.read(session.put(b"goes"), 4) == b"goes"


@pytest.mark.real
@pytest.mark.timeout(480)
@pytest.mark.xdist_group("degraded")
def test_work_goes_on_without_a_real_node(disposable_network, connect):
    network = disposable_network
    container = create(network, "REP 2")
    address = first_holder(connect(network, container))
    with in_maintenance(network, address):
        with pytest.raises(NodeError, match="under maintenance"):
            connect(network, container, endpoints=(address,), direct=False).put(b"refused")
        for split, endpoints in [("dynamic", network.endpoints), ("dynamic", (address,)), ("client", (address,))]:
            writer, reader = (connect(network, container, split=split, endpoints=endpoints) for _ in range(2))
            store_read_lock_and_delete(writer, reader)


@pytest.mark.real
@pytest.mark.timeout(480)
@pytest.mark.xdist_group("degraded")
def test_links_and_tombstones_are_stored_although_real_nodes_cannot_check_them(disposable_network, connect):
    """A node stops looking for a target or a child at the first holder that is in maintenance."""
    network = disposable_network
    container = create(network, "REP 2")
    session = connect(network, container)
    earlier = session.put(b"stored before")
    with in_maintenance(network, session.container.describe(earlier)["children"][0]["nodes"][0]):
        session.container.delete(earlier)
        stored = [connect(network, container, split=split).put(DATA * 2) for split in ("client", "dynamic")]
        assert session.listing() == sorted(stored)
    assert session.container.redeliver_deletions(0)
    assert session.listing() == sorted(stored)
    for object_id in stored:
        assert connect(network, container).read(object_id, 2 * len(DATA)) == DATA * 2
        assert session.container.audit(object_id) == []
