"""Questions about particular objects: their fate, their hard-link group, their locks and their S3 tags."""

import contextlib
import math
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from neofsfs.client.container import Container
from neofsfs.client.errors import AlreadyRemoved, Incomplete, NeoFSError, NotFound
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import ROOT, Filter
from neofsfs.format import attributes, names
from neofsfs.format.sealing import Paths
from neofsfs.worker.jobs import Fate

OBJECT_TYPE = "$Object:objectType"
TOMBSTONES = Filter(OBJECT_TYPE, "eq", "TOMBSTONE")

FOR_EVER = 2**63 - 1  # the last epoch of a lock that names none

_HEADS_AT_ONCE = 8
_NO_TAGS_TRUSTED_FOR = 0.5
_HEADS_WORTH_A_PAGE = 16  # about what a page of search results costs


def confirm(container: Container, ids: Sequence[bytes], cancelled: threading.Event) -> dict[bytes, Fate]:
    """Returns each object's fate. REMOVED needs a tombstone, ABSENT the holders' answer; a failure means PRESENT."""
    fates = dict.fromkeys(_find_tombstoned(container, ids), Fate.REMOVED)
    network_down = threading.Event()

    def ask(object_id: bytes) -> Fate:
        try:
            if not cancelled.is_set() and not network_down.is_set():
                container.head(object_id, fresh=True)
        except AlreadyRemoved:
            return Fate.REMOVED
        except NotFound:
            return Fate.ABSENT
        except NeoFSError as error:
            if error.retryable:
                network_down.set()  # or each of thousands of IDs would wait out the timeout
        return Fate.PRESENT

    unknown = [object_id for object_id in ids if object_id not in fates]
    with ThreadPoolExecutor(_HEADS_AT_ONCE, "confirm") as pool:
        fates.update(zip(unknown, pool.map(ask, unknown), strict=True))
    return fates


def find_gone(container: Container, ids: Sequence[bytes]) -> list[bytes]:
    """Returns those of the objects that a few requests show to be gone."""
    if len(ids) > _HEADS_WORTH_A_PAGE:
        return _find_tombstoned(container, ids)
    return [key for key, fate in confirm(container, ids, threading.Event()).items() if fate.is_gone]


def _find_tombstoned(container: Container, ids: Sequence[bytes]) -> list[bytes]:
    """Pages through the tombstones for as long as that is cheaper than asking about each ID."""
    unknown = {encode_id(object_id): object_id for object_id in ids}
    found = []
    pages = container.pages([TOMBSTONES], [OBJECT_TYPE, attributes.ASSOCIATE])
    with contextlib.suppress(NeoFSError):
        for number, page in enumerate(pages, 1) if len(unknown) > _HEADS_WORTH_A_PAGE else ():
            found += [unknown.pop(victim) for _, (_, victim) in page.rows if victim in unknown]
            if len(unknown) <= _HEADS_WORTH_A_PAGE or number * _HEADS_WORTH_A_PAGE >= len(ids):
                break
    return found


def find_group(container: Container, group: bytes, spelling: Paths) -> list[bytes]:
    slots = [attributes.LINK, attributes.FILE_PATH, attributes.COMPANION_PATH]
    page = container.search_all([Filter(attributes.LINK, "eq", group.hex()), ROOT], slots)
    if not page.complete:
        raise Incomplete("too few nodes answered to find every name of a hard-linked file")
    paths = {names.decode_path(spelling.open(file or other).removeprefix("/")) for _, (_, file, other) in page.rows}
    return sorted(path for path in paths if path and names.is_showable(path))


def may_have_history(container: Container, *, sealed: bool) -> bool:
    """Sealed attributes cannot be searched for, so there one page of paths has to tell."""
    marks = [attributes.VERSIONING, attributes.OLD_VERSIONING, attributes.DELETE_MARKER, attributes.OLD_DELETE_MARKER]
    for key in (attributes.FILE_PATH, attributes.COMPANION_PATH) if sealed else marks:
        page = container.search([Filter(key, "prefix", "")], list(dict.fromkeys([key, *marks])))
        if page.more or not page.complete or any(any(values[-len(marks) :]) for _, values in page.rows):
            return True
    return False


def list_locks(container: Container) -> dict[bytes, int]:
    slots = [OBJECT_TYPE, attributes.ASSOCIATE, attributes.EXPIRATION]
    locks: dict[bytes, int] = {}
    for _, (_, locked, expiration) in container.search_all([Filter(OBJECT_TYPE, "eq", "LOCK")], slots).rows:
        with contextlib.suppress(ValueError):
            object_id = decode_id(locked)
            locks[object_id] = max(locks.get(object_id, 0), min(int(expiration or FOR_EVER), FOR_EVER))
    return locks


class Tags:
    """Finds the S3 gateway's tag objects. It fails on a key that has nothing else, so they must go with their file."""

    def __init__(self, container: Container) -> None:
        self._container = container
        self._lock = threading.Lock()
        self._none_at = -math.inf
        self._has_some = False

    def of(self, object_id: bytes, *, likely: bool) -> list[bytes]:
        if not (likely or self._has_any()):
            return []
        filters = [Filter(attributes.ASSOCIATE, "eq", encode_id(object_id)), ROOT]
        page = self._container.search(filters, [attributes.ASSOCIATE, *attributes.SERVICE_TYPES])
        return [tag for tag, (_, *types) in page.rows if "tags" in types]

    def _has_any(self) -> bool:
        """Spares most containers a search for each deletion."""
        with self._lock:
            if not self._has_some and time.monotonic() - self._none_at > _NO_TAGS_TRUSTED_FOR:
                tags = Filter(attributes.SERVICE_TYPES[0], "eq", "tags")
                self._has_some = bool(self._container.search([tags], [], count=1).rows)
                self._none_at = time.monotonic()
            return self._has_some
