"""Finds the objects that were deleted while a node was away. That node lists them again when it returns."""

import contextlib
import logging
import math
import threading
import time

from neofsfs.client.container import Container
from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import encode_id

log = logging.getLogger(__name__)

_TRUSTED_FOR = 2.0  # less than a node takes to restart
_CLOCK_SLACK_SECONDS = 300


class MissedDeletions:
    def __init__(self, container: Container) -> None:
        self._claimed: set[bytes] = set()
        self._proven: set[bytes] = set()
        self._container = container
        self._lock = threading.Lock()
        self._since = 0.0
        self._asked_at = -math.inf

    def includes(self, object_id: bytes) -> bool:
        """Checks a search's claim against the tombstone, once. Returns whether a node missed the object's deletion."""
        if object_id in self._claimed and object_id not in self._proven:
            with contextlib.suppress(NeoFSError):  # it stays hidden for now
                if self._container.has_tombstone(object_id):
                    self._proven.add(object_id)
                else:
                    log.warning("A search called object %s deleted, but it has no tombstone", encode_id(object_id))
                    self._claimed.discard(object_id)
        return object_id in self._claimed

    def update(self, *, thorough: bool) -> None:
        """Searches once for new missed deletions. There are none without an outage in a tombstone's lifetime."""
        not_before = time.monotonic() - (0 if thorough else _TRUSTED_FOR)
        with self._lock:
            if self._asked_at < not_before:
                asked_at, now = time.monotonic(), time.time()
                found, complete = self._container.missed_deletions(self._since)
                self._claimed |= found
                if complete:
                    self._asked_at, self._since = asked_at, now - _CLOCK_SLACK_SECONDS
