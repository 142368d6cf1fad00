"""Finds the objects that have appeared since the last look, tombstones included, wherever in the tree they lie.

Nodes keep no log. The nearest thing is the index of creation epochs, so the last two epochs are read each time and
compared with what was read before. An upload that began still earlier is not found.
"""

import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from neofsfs.client.container import Container
from neofsfs.client.errors import Cancelled
from neofsfs.client.ids import decode_id
from neofsfs.client.model import Filter, NetworkInfo
from neofsfs.format import attributes, names
from neofsfs.format.sealing import Paths
from neofsfs.worker.full_scan import PATH_INDEXES, FullScanner
from neofsfs.worker.jobs import Changes, FindChanges
from neofsfs.worker.lookups import OBJECT_TYPE, TOMBSTONES

_EPOCH = "$Object:creationEpoch"
_SLOTS = (_EPOCH, OBJECT_TYPE, attributes.ASSOCIATE, *PATH_INDEXES)


@dataclass(eq=False)
class RecentChanges:
    _container: Container
    _network: Callable[[bool], NetworkInfo]
    _scanner: FullScanner
    _paths: Paths
    _last: tuple[bytes, frozenset[bytes]] = b"", frozenset()  # a bookmark, and the IDs read up to it

    def find(self, job: FindChanges, cancelled: threading.Event) -> Changes | None:
        if not self._container.indexes_epochs or self._scanner.assess():
            return None
        epoch, (bookmark, seen) = self._network(True).epoch, self._last
        if bookmark != job.bookmark:  # the last answer did not arrive
            seen = frozenset()
        recent = [Filter(_EPOCH, "ge", str(max(0, epoch - 1)))]
        changes, read = Changes(os.urandom(8), epoch, {}, set()), set[bytes]()
        pages = self._container.pages(recent, _SLOTS)
        while len(read) <= job.objects_max:
            if cancelled.is_set():
                raise Cancelled("the changes are no longer wanted")
            page = next(pages)
            if not page.complete or (page.more and not page.rows):
                return None
            for object_id, values in page.rows:
                read.add(object_id)
                if object_id not in seen and not _enter(changes, object_id, values, self._paths):
                    return None
            if not page.more:
                self._last = changes.bookmark, frozenset(read)
                return changes
        return None


def _enter(changes: Changes, object_id: bytes, values: Sequence[str], spelling: Paths) -> bool:
    """Adds one row to the changes. Returns False for an old kind of tombstone, whose targets no search shows."""
    _, kind, target, *paths = values
    if kind == TOMBSTONES.value:
        try:
            changes.removed.add(decode_id(target))
        except ValueError:
            return False
    elif stored := next(filter(None, paths), None):
        changes.added[object_id] = names.decode_path(spelling.open(stored).strip("/")) or b""
    return True
