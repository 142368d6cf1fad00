"""Opens gRPC channels: TLS, proxies and limits."""

import ipaddress
import os
import ssl
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from urllib.parse import urlsplit

import grpc

from neofsfs.client.rpc.endpoints import Endpoint
from neofsfs.errors import UserError
from neofsfs.textfile import describe, read_bytes

_MAX_MESSAGE = (4 << 20) + (64 << 10)  # nodes send at most 4 MiB
_MAX_CA_FILE = 8 << 20

_OPTIONS = [
    ("grpc.max_receive_message_length", _MAX_MESSAGE),
    # A new channel must be a new connection, free of an older one's backoff or silence.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
    # Hang up before a NAT forgets an idle connection, and give up on one that stops acknowledging.
    ("grpc.client_idle_timeout_ms", 120_000),
    ("grpc.keepalive_time_ms", 600_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    # Replies are read by the thread that wants them, which saves a thread switch for each message.
    ("SingleThreadedUnaryStream", 1),
]


class Channels:
    def __init__(self, ca_file: Path | None) -> None:
        self._given_roots = _read_certificates(ca_file) if ca_file else None

    def open(self, endpoint: Endpoint) -> grpc.Channel:
        proxy = proxy_for(endpoint)
        options = [*_OPTIONS, ("grpc.http_proxy", proxy) if proxy else ("grpc.enable_http_proxy", 0)]
        if endpoint.tls:
            return grpc.secure_channel(f"dns:///{endpoint.target}", self._credentials, options)
        return grpc.insecure_channel(f"dns:///{endpoint.target}", options)

    @cached_property
    def _credentials(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self._given_roots or _system_roots())


def proxy_for(endpoint: Endpoint) -> str | None:
    """Reads neofs-cli's proxy variables, which are not gRPC's own. Returns the proxy's URL, if one applies."""
    proxy, exceptions = (os.getenv(name) or os.getenv(name.lower(), "") for name in ("HTTPS_PROXY", "NO_PROXY"))
    if not proxy or is_loopback(endpoint) or any(_matches(endpoint, each) for each in exceptions.lower().split(",")):
        return None
    with suppress(ValueError):
        url = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        if url.scheme in ("http", "https") and url.hostname and url.port != 0:
            return f"http://{url.netloc}"
    raise UserError("HTTPS_PROXY must have the form http://[USER:PASSWORD@]HOST:PORT")  # its value may be a secret


def _matches(endpoint: Endpoint, exception: str) -> bool:
    """Tells whether a NO_PROXY entry covers the endpoint: `*`, an IP range, or a host or domain, perhaps with port."""
    host, exception = _host(endpoint), exception.strip()
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(exception, strict=False)
    suffix = "." + exception.removeprefix("*").removeprefix(".")
    return exception == "*" or any(name == exception or name.endswith(suffix) for name in (host, endpoint.target))


def _host(endpoint: Endpoint) -> str:
    return endpoint.target.rpartition(":")[0].strip("[]").rstrip(".")


def is_loopback(endpoint: Endpoint) -> bool:
    host = _host(endpoint)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def _system_roots() -> bytes | None:
    """Returns the system's CA certificates as PEM. gRPC's own bundle lacks what the administrator added."""
    context = ssl.create_default_context()
    # OpenSSL reads these directories only during a handshake of its own.
    directories = os.getenv("SSL_CERT_DIR") or ssl.get_default_verify_paths().openssl_capath
    files = {os.path.realpath(path) for each in directories.split(":") if each for path in Path(each).glob("*")}
    for path in filter(os.path.isfile, files):
        with suppress(OSError):  # it holds no certificate
            context.load_verify_locations(path)
    return "".join(map(ssl.DER_cert_to_PEM_cert, context.get_ca_certs(binary_form=True))).encode() or None


def _read_certificates(path: Path) -> bytes:
    from cryptography import x509  # slow to import, and rarely needed
    from cryptography.hazmat.primitives.serialization import Encoding

    data = read_bytes(path, "CA file", _MAX_CA_FILE)
    try:
        is_pem = b"-----BEGIN" in data
        found = x509.load_pem_x509_certificates(data) if is_pem else [x509.load_der_x509_certificate(data)]
    except ValueError:
        raise UserError(f"{describe(path, 'CA file')} holds no PEM or DER certificate") from None
    return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in found)
