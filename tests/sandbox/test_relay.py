import socket

import pytest

from tests.support.relay import Relay


@pytest.fixture
def servers():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as two:
        yield one, two


def address(server):
    return "{}:{}".format(*server.getsockname())


def connect(relay, server):
    """Gives both ends of a new connection, which must arrive at `server` and carry bytes both ways."""
    near = socket.create_connection(relay.endpoint.split(":"), timeout=10)
    server.settimeout(10)
    far = server.accept()[0]
    far.settimeout(10)
    near.sendall(b"ping")
    assert far.recv(9) == b"ping"
    far.sendall(b"pong")
    assert near.recv(9) == b"pong"
    return near, far


def test_connections_take_turns_and_follow_a_switch(servers):
    one, two = servers
    with Relay(address(one), address(two)) as relay:
        pairs = [connect(relay, one), connect(relay, two), connect(relay, one)]
        relay.switch(address(one))
        pairs += [connect(relay, one), connect(relay, one)]
        relay.drop()
        for near, far in pairs:
            with near, far:
                assert (near.recv(9), far.recv(9)) == (b"", b"")
        assert relay.connections == 5


def test_a_silenced_connection_loses_its_bytes_and_a_new_one_works(servers):
    with Relay(address(servers[0])) as relay:
        old_near, old_far = connect(relay, servers[0])
        relay.silence()
        old_near.sendall(b"lost")
        near, far = connect(relay, servers[0])
        with near, far, old_far:
            old_near.close()
            assert old_far.recv(9) == b""
