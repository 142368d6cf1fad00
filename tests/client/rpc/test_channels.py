"""Proxies and certificate authorities that the environment names."""

import contextlib
import os
import select
import socket
import socketserver
import threading

import pytest

from neofsfs.client.client import Client
from neofsfs.client.rpc import channels
from neofsfs.client.rpc.endpoints import parse_endpoint
from neofsfs.errors import UserError
from tests.support.tls import tls_relay


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def proxy(network):
    """An HTTP proxy that leads to the first node only, and lists in `asked` what it was asked for."""

    class Tunnel(socketserver.StreamRequestHandler):
        def handle(self):
            request, *_ = iter(lambda: self.rfile.readline().strip(), b"")
            server.asked.append(request.decode().split()[:2])
            near = self.connection
            with socket.create_connection(network.endpoints[0].split(":")) as far, contextlib.suppress(OSError):
                near.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                while chunk := (source := select.select([near, far], [], [])[0][0]).recv(1 << 16):
                    (far if source is near else near).sendall(chunk)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as server:
        server.asked, server.daemon_threads = [], True
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(("name", "is_used"), [("HTTPS_PROXY", True), ("https_proxy", True), ("http_proxy", False)])
def test_the_proxy_is_the_one_that_neofs_cli_would_use(network, proxy, monkeypatch, name, is_used):
    monkeypatch.setattr(channels, "is_loopback", lambda endpoint: False)
    monkeypatch.setenv(name, "http://{}:{}".format(*proxy.server_address))
    with Client(network.settings(endpoints=network.endpoints[:1])) as client:
        assert client.network_info().max_object_size == network.max_object_size
    assert proxy.asked[:1] == ([["CONNECT", network.endpoints[0]]] if is_used else [])


@pytest.mark.parametrize(
    ("endpoint", "exceptions", "is_proxied"),
    [
        ("st1.fs.example:8080", "", True),
        ("st1.fs.example:8080", "*", False),
        ("st1.fs.example:8080", "other.example, FS.example", False),
        ("st1.fs.example:8080", "*.fs.example", False),
        ("st1.fs.example:8080", "s.example,", True),
        ("st1.fs.example:8080", "fs.example:8080", False),
        ("st1.fs.example:8080", "fs.example:8082", True),
        ("fs.example:8080", ".fs.example", True),
        ("192.0.2.7:8080", "192.0.2.0/24", False),
        ("192.0.2.7:8080", "192.0.2.70", True),
        ("[2001:db8::1]:8080", "2001:db8::/32", False),
    ],
)
def test_no_proxy_names_the_exceptions(monkeypatch, endpoint, exceptions, is_proxied):
    monkeypatch.setenv("HTTPS_PROXY", "proxy.example:3128")
    monkeypatch.setenv("NO_PROXY", exceptions)
    assert channels.proxy_for(parse_endpoint(endpoint)) == ("http://proxy.example:3128" if is_proxied else None)


@pytest.mark.parametrize("value", ["socks5://me:secret@proxy.example:1080", "http://me:secret@proxy.example:port"])
def test_a_bad_proxy_is_refused_without_showing_its_password(monkeypatch, value):
    monkeypatch.setenv("HTTPS_PROXY", value)
    with pytest.raises(UserError, match="HTTPS_PROXY") as refusal:
        channels.proxy_for(parse_endpoint("fs.example:8080"))
    assert "secret" not in str(refusal.value)


def test_an_authority_in_a_certificate_directory_is_trusted(network, tmp_path, monkeypatch):
    directory = tmp_path / "authorities"
    (directory / "folder").mkdir(parents=True)
    (directory / "notes").write_text("no certificate")
    monkeypatch.setenv("SSL_CERT_DIR", f"{tmp_path / 'missing'}:{directory}")
    with tls_relay(network.endpoints[0], tmp_path) as endpoints:
        (tmp_path / "system.pem").rename(directory / "ours.pem")
        with Client(network.settings(endpoints=endpoints)) as client:
            assert client.network_info().max_object_size == network.max_object_size
