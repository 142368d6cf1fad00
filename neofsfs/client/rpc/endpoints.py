"""Node addresses, as users type them and as the network map announces them.

A target is always a plain host and a port: nodes write the map, and gRPC would read
a name such as `unix:...` as a local socket.
"""

import ipaddress
import re
from typing import NamedTuple

from neofsfs.errors import UserError

_TLS_BY_SCHEME = {"grpc": False, "grpcs": True}
_MULTIADDR = re.compile(r"/(?:ip4|ip6|dns|dns4|dns6)/([^/]+)/tcp/([^/]+)(/tls)?")
_HOST_NAME = re.compile(r"(?:[a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?")
_RESOLVER_NAMES = {"unix", "unix-abstract", "vsock", "dns", "ipv4", "ipv6", "xds", "google-c2p", "fake"}
_MAX_LENGTH = 300


class Endpoint(NamedTuple):
    target: str  # host:port, with an IPv6 host in brackets
    tls: bool

    def __str__(self) -> str:
        return f"grpcs://{self.target}" if self.tls else self.target


def parse_endpoint(text: str) -> Endpoint:
    """Reads `host:port`, `grpc://host:port`, `grpcs://host:port` or a multiaddr such as `/dns4/host/tcp/8080/tls`."""
    try:
        if len(text) > _MAX_LENGTH:
            raise ValueError("it is too long")
        host, port, tls = _split(text.strip().rstrip("/").lower())
        if not (port.isascii() and port.isdigit() and 0 < int(port) < 65536):
            raise ValueError("the port must be a number from 1 to 65535")
        return Endpoint(f"{_normal_host(host)}:{int(port)}", tls)
    except ValueError as error:
        raise UserError(f"bad endpoint {text[:80]!r}: {error}; write host:port, or grpcs://host:port for TLS") from None


def _split(text: str) -> tuple[str, str, bool]:
    if text.startswith("/"):
        if not (found := _MULTIADDR.fullmatch(text)):
            raise ValueError("a multiaddr must name a host and a TCP port")
        return found[1], found[2], bool(found[3])
    scheme, separator, rest = text.rpartition("://")
    if separator and scheme not in _TLS_BY_SCHEME:
        raise ValueError("storage nodes speak only grpc:// and grpcs://")
    host, separator, port = rest.rpartition(":")
    if not separator or rest.endswith("]"):
        raise ValueError("it has no port")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif ":" in host:
        raise ValueError("it has several colons (an IPv6 address goes in brackets)")
    return host, port, _TLS_BY_SCHEME.get(scheme, False)


def _normal_host(host: str) -> str:
    try:
        if ":" in host:
            address = ipaddress.IPv6Address(host)
            if _HOST_NAME.fullmatch(address.scope_id or "none"):
                return f"[{address}]"
        elif _HOST_NAME.fullmatch(name := host.encode("idna").decode()) and name not in _RESOLVER_NAMES:
            return name
    except ValueError:
        pass
    raise ValueError("the host is not a valid name or IP address")
