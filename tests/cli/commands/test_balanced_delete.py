"""`container delete` through a load balancer."""

from neofsfs.client.container import Container
from neofsfs.client.ids import encode_id
from tests.support.clients import Session
from tests.support.relay import Relay


def test_a_container_with_files_is_kept_when_the_balancer_moves_outside_it(cli, network, monkeypatch):
    container_id = network.create_container("REP 2 CBF 1")
    session = Session(network, container_id)
    with session.client:
        object_id = session.put(b"the only copy")
        inside = session.container.describe(object_id)["children"][0]["nodes"]
        search = Container.search

        def move_then_search(*arguments, **options):
            relay.switch(*set(network.endpoints) - set(inside))
            relay.drop()
            return search(*arguments, **options)

        monkeypatch.setattr(Container, "search", move_then_search)
        with Relay(inside[0]) as relay:
            options = "-c", network.cli_config, "--rpc-endpoint", relay.endpoint, "--no-direct"
            status, _, complaint = cli("container", "delete", encode_id(container_id), *options)
        assert status == 1 and "in 1 object" in complaint
        assert session.read(object_id, 13) == b"the only copy"
