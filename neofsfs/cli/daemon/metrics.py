"""Serves a mount's status in the Prometheus text format. It holds counts only, never the names of files."""

import logging
import socket
import socketserver
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path

from neofsfs.cli.host.control import Channel, Reply
from neofsfs.cli.text import printable
from neofsfs.errors import UserError

log = logging.getLogger(__name__)
PATIENCE = 10.0


def render(status: Reply) -> str:
    """Prometheus convention: the names of counters, and only those, end in `_total`."""
    lines: list[str] = []

    def metric(name: str, about: str, value: int | Mapping[str, int], label: str = "") -> None:
        name = f"neofs_mount_{name}"
        lines.append(f"# HELP {name} {about}")
        lines.append(f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}")
        if isinstance(value, Mapping):
            lines.extend(f'{name}{{{label}="{_escape(key)}"}} {int(number)}' for key, number in value.items())
        else:
            lines.append(f"{name} {int(value)}")

    metric("info", "The mounted container.", {status["container"]: 1}, "container")
    metric("online", "Whether the network answers.", status["online"])
    metric("read_only", "Whether changes are refused.", status["read_only"] is not None)
    metric("unpaid", "Whether the container is unpaid, so that nodes will erase it.", status.get("unpaid", False))
    metric("pending_files", "Files not in NeoFS yet.", status["pending_files"])
    metric("pending_bytes", "Bytes not in NeoFS yet.", status["pending_bytes"])
    metric("pending_deletes", "Deletions not in NeoFS yet.", status["pending_deletes"])
    metric("failed_files", "Files that NeoFS refused.", len(status["failed"]))
    metric("conflicts", "Files with a conflict copy.", len(status["conflicts"]))
    metric("bad_copies", "Damaged copies that reads came across.", len(status["bad_copies"]))
    metric("cache_bytes", "Size of the read cache.", status["cache_bytes"])
    metric("cache_limit_bytes", "Most that the read cache holds.", status["cache_limit"])
    metric("uploaded_bytes_total", "Bytes sent since mounting.", status["uploaded_bytes"])
    metric("downloaded_bytes_total", "Bytes fetched since mounting.", status["downloaded_bytes"])
    metric("requests_total", "Requests to nodes since mounting.", status["requests"], "operation")
    metric("node_up", "Whether a node answers.", {node["address"]: node["healthy"] for node in status["nodes"]}, "node")
    return "\n".join(lines) + "\n"


def _escape(label: str) -> str:
    return printable(label).replace("\\", "\\\\").replace('"', '\\"')


@contextmanager
def serve_metrics(address: tuple[str, int], state_dir: Path) -> Iterator[None]:
    """Asks over the control channel, as any other caller does, and so shares no state with the filesystem."""

    class Handler(BaseHTTPRequestHandler):
        timeout = PATIENCE

        def do_GET(self) -> None:
            if self.path.partition("?")[0] not in ("/", "/metrics"):
                self.send_error(HTTPStatus.NOT_FOUND)
                return
            try:
                body = render(Channel(state_dir).request("status", patience=PATIENCE)).encode()
            except UserError:
                self.send_error(HTTPStatus.SERVICE_UNAVAILABLE)
                return
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            log.debug("metrics: %s", format % args)

    class Server(socketserver.ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        allow_reuse_address = True
        daemon_threads = True

        def handle_error(self, request: object, client_address: object) -> None:
            log.debug("metrics: a request failed", exc_info=True)

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise UserError(
            f"cannot serve metrics on {address[0]}:{address[1]}: {error.strerror}; choose another --metrics address"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
