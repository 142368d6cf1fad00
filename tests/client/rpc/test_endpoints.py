"""Node addresses in every accepted spelling."""

import pytest

from neofsfs.client.rpc.endpoints import Endpoint, parse_endpoint
from neofsfs.errors import UserError


@pytest.mark.parametrize(
    ("text", "target", "tls"),
    [
        ("node.example:8080", "node.example:8080", False),
        (" GRPCS://Node.Example:8082/\r\n", "node.example:8082", True),
        ("grpc://127.0.0.1:080", "127.0.0.1:80", False),
        ("[0::1]:8080", "[::1]:8080", False),
        ("bücher.example:1", "xn--bcher-kva.example:1", False),
        ("/ip4/127.0.0.1/tcp/8080", "127.0.0.1:8080", False),
        ("/ip6/::1/tcp/8080", "[::1]:8080", False),
        ("/dns4/node_1.example/tcp/8082/tls", "node_1.example:8082", True),
    ],
)
def test_accepted(text, target, tls):
    endpoint = parse_endpoint(text)
    assert endpoint == Endpoint(target, tls)
    assert parse_endpoint(str(endpoint)) == endpoint


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no port"),
        ("node.example", "no port"),
        ("[::1]", "no port"),
        ("node:0", "from 1 to 65535"),
        ("node:65536", "from 1 to 65535"),
        ("node:80/path", "from 1 to 65535"),
        ("::1:8080", "brackets"),
        (":8080", "not a valid name"),
        ("no\x1bde:80", "not a valid name"),
        ("user@node:80", "not a valid name"),
        ("unix:80", "not a valid name"),
        ("https://node:443", "only grpc"),
        ("/ip4/127.0.0.1/udp/80", "TCP port"),
        ("a" * 400 + ":80", "too long"),
    ],
)
def test_refused(text, cause):
    with pytest.raises(UserError, match=cause) as caught:
        parse_endpoint(text)
    assert str(caught.value).isprintable()
