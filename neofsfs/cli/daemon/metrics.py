"""Serves a mount's status in the Prometheus text format. It holds counts only, never the names of files."""

import logging
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

from prometheus_client import CollectorRegistry, MetricsHandler
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from neofsfs.cli.host.control import Channel, Reply
from neofsfs.cli.text import printable
from neofsfs.errors import UserError

log = logging.getLogger(__name__)
PATIENCE = 10.0
FUNDS = (  # each metric's name, its key in the status and its help; there only where storage has a price
    ("balance_gas", "balance", "Balance of the container's owner."),
    ("monthly_cost_gas", "per_month", "Price of keeping the container for 30 days."),
    ("funds_days_left", "days_left", "Days until this container alone has used up the balance."),
    ("stored_bytes", "stored_bytes", "Payload in the container, before copies and parity."),
)


@dataclass(eq=False)
class StatusCollector(Collector):
    _fetch_status: Callable[[], Reply]

    def collect(self) -> Iterator[Metric]:
        status = self._fetch_status()
        nodes = {node["address"]: node["healthy"] for node in status["nodes"]}
        yield _metric("info", "The mounted container.", {status["container"]: 1}, "container")
        yield _metric("online", "Whether the network answers.", status["online"])
        yield _metric("read_only", "Whether changes are refused.", status["read_only"] is not None)
        yield _metric("unpaid", "Whether the container is unpaid, so that nodes will erase it.", status["unpaid"])
        funds = status.get("funds") or {}
        yield _metric("funds_low", "Whether the balance pays for less than a month.", funds.get("low", False))
        for name, key, about in FUNDS:
            if funds.get(key) is not None:
                yield _metric(name, about, funds[key])
        yield _metric("pending_files", "Files not in NeoFS yet.", status["pending_files"])
        yield _metric("pending_bytes", "Bytes not in NeoFS yet.", status["pending_bytes"])
        yield _metric("pending_deletes", "Deletions not in NeoFS yet.", status["pending_deletes"])
        yield _metric("failed_files", "Files that NeoFS refused.", len(status["failed"]))
        yield _metric("conflicts", "Files with a conflict copy.", len(status["conflicts"]))
        yield _metric("bad_copies", "Damaged copies that reads came across.", len(status["bad_copies"]))
        yield _metric("cache_bytes", "Size of the read cache.", status["cache_bytes"])
        yield _metric("cache_limit_bytes", "Most that the read cache holds.", status["cache_limit"])
        yield _metric("uploaded_bytes_total", "Bytes sent since mounting.", status["uploaded_bytes"])
        yield _metric("downloaded_bytes_total", "Bytes fetched since mounting.", status["downloaded_bytes"])
        yield _metric("requests_total", "Requests to nodes since mounting.", status["requests"], "operation")
        yield _metric("node_up", "Whether a node answers.", nodes, "node")


def _metric(name: str, about: str, value: float | Mapping[str, int], label: str = "") -> Metric:
    family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    if not isinstance(value, Mapping):
        return family(f"neofs_mount_{name}", about, value)
    metric = family(f"neofs_mount_{name}", about, labels=[label])
    for key, number in value.items():
        metric.add_metric([printable(key)], number)
    return metric


@contextmanager
def serve_metrics(address: tuple[str, int], state_dir: Path) -> Iterator[None]:
    """Answers scrapes on a thread. It asks over the control channel, and so shares no state with the filesystem."""

    class Handler(MetricsHandler):
        timeout = PATIENCE
        registry = CollectorRegistry()
        registry.register(StatusCollector(lambda: Channel(state_dir).request("status", patience=PATIENCE)))

        def do_GET(self) -> None:
            try:
                super().do_GET()
            except UserError:
                self.send_error(HTTPStatus.SERVICE_UNAVAILABLE)

    class Server(socketserver.ThreadingTCPServer):  # start_http_server would wait for DNS, and keep idle connections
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
