"""The objects that were deleted while a node was away. That node lists them again when it returns."""

import math
import threading
import time

from neofsfs.client.container import Container

_TRUSTED_FOR = 2.0  # less than a node takes to restart
_CLOCK_SLACK_SECONDS = 300


class MissedDeletions:
    def __init__(self, container: Container) -> None:
        self.known: frozenset[bytes] = frozenset()
        self._container = container
        self._lock = threading.Lock()
        self._since = 0.0
        self._asked_at = -math.inf

    def current(self, *, thorough: bool) -> frozenset[bytes]:
        """Costs one search, which finds nothing unless there was an outage within a tombstone's lifetime."""
        not_before = time.monotonic() - (0 if thorough else _TRUSTED_FOR)
        with self._lock:
            if self._asked_at < not_before:
                asked_at, now = time.monotonic(), time.time()
                found, complete = self._container.missed_deletions(self._since)
                self.known |= found
                if complete:
                    self._asked_at, self._since = asked_at, now - _CLOCK_SLACK_SECONDS
            return self.known
