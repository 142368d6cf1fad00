"""Counts what a client does, and remembers the bad copies that it met."""

import logging
import threading

from neofsfs.client.ids import encode_id
from neofsfs.client.model import REQUEST_KINDS, BadCopy, NodeHealth, Statistics

log = logging.getLogger(__name__)

_MAX_BAD_COPIES = 1000


class Meter:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests = dict.fromkeys(REQUEST_KINDS, 0)
        self._uploaded = self._downloaded = 0
        self._bad_copies: dict[tuple[bytes, str], BadCopy] = {}

    def request(self, kind: str) -> None:
        with self._lock:
            self._requests[kind] += 1

    def transferred(self, *, up: int = 0, down: int = 0) -> None:
        with self._lock:
            self._uploaded += up
            self._downloaded += down

    def bad_copy(self, object_id: bytes, node: str, problem: str) -> None:
        with self._lock:
            if (object_id, node) in self._bad_copies:
                return
            if len(self._bad_copies) >= _MAX_BAD_COPIES:
                del self._bad_copies[next(iter(self._bad_copies))]
            self._bad_copies[object_id, node] = BadCopy(object_id, node, problem)
        log.warning("node %s has a bad copy of object %s: %s", node, encode_id(object_id), problem)

    def is_bad(self, object_id: bytes, node: str) -> bool:
        return (object_id, node) in self._bad_copies

    def has_bad_copy(self, object_id: bytes) -> bool:
        with self._lock:
            return any(damaged == object_id for damaged, _ in self._bad_copies)

    def statistics(self, nodes: list[NodeHealth]) -> Statistics:
        with self._lock:
            bad_copies = list(self._bad_copies.values())
            return Statistics(dict(self._requests), self._uploaded, self._downloaded, nodes, bad_copies)
