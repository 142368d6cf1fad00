"""Abandoning an EC upload removes every part, whichever parts were stored and whichever shards hold them."""

import pytest

from neofsfs.client import errors
from neofsfs.client.object import headers
from neofsfs.client.object.service import ObjectService
from neofsfs.client.write import client_split
from tests.conftest import REAL
from tests.support.clients import DATA, Session, named, remains
from tests.support.networks import MAX_OBJECT_SIZE, RealNetwork, localnet, require_programs

CHILD = 20_000


@pytest.fixture(scope="module")
def sharded_network(tmp_path_factory):
    """Real nodes with three shards each. A shard deletes only the children that it can tie to the root by itself.

    They must not repair, or they would rebuild the parts that a test leaves out.
    """
    require_programs("neofs-node", "neofs-ir", "neofs-adm", "neofs-cli")
    files = tmp_path_factory.mktemp("sharded")
    try:
        localnet("up", files / "net", "--shards", 3, "--max-object-size", MAX_OBJECT_SIZE, "--no-repair")
        yield RealNetwork(files / "net", files)
    finally:
        localnet("down", files / "net")


@pytest.fixture(params=["sandbox", pytest.param("sharded_network", id="real", marks=REAL)])
def session(request, monkeypatch):
    monkeypatch.setattr(client_split, "CHILD_SIZE", CHILD)
    # A lone part is listed only if the search waits for its node.
    monkeypatch.setattr("neofsfs.client.search.searcher._STRAGGLER_GRACE", 30)
    monkeypatch.setattr("neofsfs.client.rpc.peer._SLOW_FOR", 0)
    network = request.getfixturevalue(request.param)
    session = Session(network, network.create_container("EC 2/1 CBF 1"))
    with session.client:
        yield session


@pytest.mark.parametrize("children", [2, 3])
def test_no_part_stays(session, monkeypatch, tmp_path, children):
    """The last child gets a part only on the nodes of some parts of the first, and the LINK is never stored."""
    put, nodes, allowed = ObjectService.put, {}, set()

    def put_some(service, route, signed, *arguments, **options):
        part, split = signed.attribute(headers.EC_PART), signed.parent().header.split
        if part is None or (split.parent.value and nodes[route.peer] not in allowed):
            raise errors.QuotaExceeded("injected fault")
        if not split.first.value:
            nodes[route.peer] = part
        return put(service, route, signed, *arguments, **options)

    for parts in ["", "0", "1", "2", "01", "02", "12", "012"]:
        allowed = set(parts)
        epoch = session.client.network_info().epoch
        upload = {"attributes": named("file"), "epoch": epoch, "resume_log": tmp_path / f"notes{parts}"}
        with monkeypatch.context() as patch, pytest.raises(errors.QuotaExceeded):
            patch.setattr(ObjectService, "put", put_some)
            session.put(DATA[: children * CHILD], **upload)
        assert len(session.listing()) == bool(parts)
        session.container.abandon(**upload)
        assert remains(session) == [], parts
