"""Finds out which names exist while searches by name cannot be trusted.

A node's shard that passes 10,000 deleted objects in a row gives up, and answers with no rows and status OK.
Such a run arises in any index ordered by name, and lasts until the node has collected its garbage. It cannot arise
in ID order, where every deleted object is matched by a tombstone at a random place. So while many tombstones are
recent, the whole container is read in ID order, and its names are kept to check searches against.
"""

import bisect
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection

from neofsfs.client.base.threads import SharedCalls
from neofsfs.client.container import Container
from neofsfs.client.errors import Cancelled, NeoFSError
from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import Filter, NetworkInfo, Position, SearchPage
from neofsfs.format import attributes
from neofsfs.worker.lookups import OBJECT_TYPE, TOMBSTONES

log = logging.getLogger(__name__)

RISKY_BACKLOG = 7000  # the nodes' limit, less four standard errors of the estimate
OBJECTS_WORTH_WAITING_FOR = 100_000
OBJECTS_MAX = 2_000_000

_SAMPLE = 128
_COLLECTED_PER_SECOND = 50 / 60  # half of a shard's default rate, which all containers share
_ESTIMATE_SECONDS = 15.0
_FRESH_SECONDS = 5.0
_REST_PER_WORK = 20
_KEPT_SECONDS = 300.0
PATH_INDEXES = (attributes.FILE_PATH, attributes.COMPANION_PATH, attributes.FILE_NAME)
# A first filter of "absent" makes a node walk its objects in ID order.
IN_ID_ORDER = (*(Filter(key, "absent") for key in attributes.SERVICE_TYPES), Filter(OBJECT_TYPE, "ne", "LOCK"))


def _pack(position: Position) -> bytes:
    """Packs a position into a third of a tuple's memory. Returns bytes that sort as the nodes' keys do."""
    return position[0].encode() + b"\0" + position[1]


def _stands_for(page: SearchPage) -> float:
    """Returns how many matches each row of a first page in ID order stands for. IDs are hashes, so lie evenly."""
    return 256**ID_SIZE / (int.from_bytes(page.rows[-1][0]) + 1) if page.more and page.rows else 1.0


class FullScan:
    """The positions of the objects that were alive, in each index. FileName counts only without a FilePath."""

    def __init__(self, began: float, keys: dict[str, list[bytes]], complete: bool) -> None:
        self.began = began
        self.complete = complete
        now = time.monotonic()
        self.fresh_until = now + max(_FRESH_SECONDS, _REST_PER_WORK * (now - began))
        self._keys = keys
        self._lock = threading.Lock()

    def following(self, index: str, prefix: str, after: Position | None, count: int) -> list[Position]:
        keys, start = self._keys[index], prefix.encode()
        with self._lock:
            first = bisect.bisect_right(keys, _pack(after) if after else start)
            found = keys[first : first + count]
        return [(key[: -ID_SIZE - 1].decode(), key[-ID_SIZE:]) for key in found if key.startswith(start)]

    def forget(self, index: str, positions: Collection[Position]) -> None:
        keys = self._keys[index]
        with self._lock:
            for key in map(_pack, positions):
                place = bisect.bisect_left(keys, key)
                if keys[place : place + 1] == [key]:
                    del keys[place]


class FullScanner:
    """Takes and keeps full scans. It sends requests only when asked, or to finish a scan in the background."""

    def __init__(self, container: Container, network: Callable[[], NetworkInfo]) -> None:
        self._container = container
        self._network = network
        self._shared = SharedCalls()
        self._estimated = -math.inf
        self._objects = 0.0
        self._taking = threading.Lock()
        self._full_scan: FullScan | None = None
        self._expiry: threading.Timer | None = None
        self.at_risk = False

    def assess(self, not_before: float = 0.0) -> bool:
        """Renews the estimate if it is old. Returns whether enough deleted objects may remain to spoil a search."""
        if self._estimated < max(not_before, time.monotonic() - _ESTIMATE_SECONDS):
            self._shared.run("estimate", self._estimate)  # behind a lock, an outage would cost each caller a timeout
        return self.at_risk

    def _estimate(self) -> None:
        at_risk = self._backlog() >= RISKY_BACKLOG
        if at_risk:
            sample = self._container.search(IN_ID_ORDER, [IN_ID_ORDER[0].key], count=_SAMPLE)
            self._objects = len(sample.rows) * _stands_for(sample)
        if at_risk and not self.at_risk:
            log.info("Many objects were deleted lately, which can hide others; listings are being checked")
        self.at_risk, self._estimated = at_risk, time.monotonic()

    def current(self, cancelled: threading.Event, not_before: float = 0.0, *, patient: bool = False) -> FullScan | None:
        """Takes a full scan if one is due; in a large container only the `patient` wait. Returns the last, or None."""
        if not self.assess(not_before) or self._objects > OBJECTS_MAX:
            return None
        if patient or self.is_quick():
            with self._taking:
                if self._is_due(not_before):
                    self._take(cancelled)
        elif self._is_due(not_before) and self._taking.acquire(blocking=False):
            threading.Thread(target=self._take_in_background, name="full_scan", daemon=True).start()
        return self._full_scan

    def is_quick(self) -> bool:
        return self._objects <= OBJECTS_WORTH_WAITING_FOR

    def _is_due(self, not_before: float) -> bool:
        full_scan = self._full_scan
        return full_scan is None or full_scan.began < not_before or time.monotonic() >= full_scan.fresh_until

    def _backlog(self) -> float:
        """Samples the tombstones. Returns the most, over any span of recent epochs, that can still be uncollected."""
        page = self._container.search([TOMBSTONES], [OBJECT_TYPE, "$Object:creationEpoch"], count=_SAMPLE)
        weight = _stands_for(page)
        if len(page.rows) * weight < RISKY_BACKLOG:
            return 0
        network = self._network()
        backlog = recent = 0.0
        for epoch, count in sorted(Counter(int(epoch or 0) for _, (_, epoch) in page.rows).items(), reverse=True):
            recent += count * weight
            # One epoch may have only just ended, and a writer's idea of the epoch may lag by another.
            seconds_since = max(0, network.epoch - epoch - 2) * network.epoch_seconds
            backlog = max(backlog, recent - seconds_since * _COLLECTED_PER_SECOND)
        return backlog

    def _take_in_background(self) -> None:
        try:
            self._take(threading.Event())
        except NeoFSError as error:
            log.debug("The full scan failed, and the next listing starts another: %s", error)
        finally:
            self._taking.release()

    def _take(self, cancelled: threading.Event) -> None:
        began = time.monotonic()
        keys: dict[str, list[bytes]] = {index: [] for index in PATH_INDEXES}
        complete = True
        for page in self._container.pages(IN_ID_ORDER, [IN_ID_ORDER[0].key, *PATH_INDEXES]):
            if cancelled.is_set():
                raise Cancelled("the listing is no longer wanted")
            complete &= page.complete
            for object_id, (_, *values) in page.rows:
                for index, value in zip(PATH_INDEXES, values, strict=True):
                    if value:
                        keys[index].append(_pack((value, object_id)))
                        break
        for index_keys in keys.values():
            index_keys.sort()
        self._keep(FullScan(began, keys, complete))

    def _keep(self, full_scan: FullScan) -> None:
        self._full_scan = full_scan
        if self._expiry:
            self._expiry.cancel()
        # An idle mount gives the memory back.
        self._expiry = threading.Timer(full_scan.fresh_until - time.monotonic() + _KEPT_SECONDS, self._drop)
        self._expiry.daemon = True
        self._expiry.start()

    def _drop(self) -> None:
        self._full_scan = None
