"""Searches among sealed objects. A row's values come from its sealed attribute, and a row without one is left out."""

import contextlib
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence

from cachetools import LRUCache, TTLCache

from neofsfs.client.base.threads import SharedCache
from neofsfs.client.container import Container
from neofsfs.client.errors import Corrupt, NeoFSError, NotFound
from neofsfs.client.model import Filter, Position, SearchPage
from neofsfs.format import attributes
from neofsfs.format.rows import LENGTH
from neofsfs.format.sealing import PATHS, PUBLIC, SEALED, Opened, Sealer
from neofsfs.worker.pages import PAGE_MAX, Hit, position_of
from neofsfs.worker.sealed.reading import Forged, Reader, Unauthentic

_OF_NODES = "$Object:"
# A search that names no other attribute is for tombstones, locks or places to look, and gets the rows as they are.
_AS_STORED = {*PATHS, attributes.FILE_NAME, attributes.ASSOCIATE, attributes.EXPIRATION, *attributes.SERVICE_TYPES}
_VERDICTS_KEPT = 10_000
_REPORTED_MAX, _REPORTED_FOR = 100, 60.0


class Searcher:
    def __init__(self, stored: Container, sealer: Sealer, reader: Reader) -> None:
        self._stored = stored
        self._sealer = sealer
        self._reader = reader
        self._is_forged = SharedCache[bytes, bool](LRUCache(_VERDICTS_KEPT))
        self._at_page_end = SharedCache[bytes, bytes](LRUCache(_VERDICTS_KEPT))  # IDs by secret: a twin may follow
        self._rejected: TTLCache[bytes, str] = TTLCache(_REPORTED_MAX, _REPORTED_FOR)
        self._lock = threading.Lock()

    def rejected(self) -> dict[bytes, str]:
        """Returns some of the objects that were left out lately, each with the name that it has in plain text."""
        with self._lock:
            self._rejected.expire()
            return dict(self._rejected)

    def is_known_forgery(self, object_id: bytes) -> bool:
        return bool(self._is_forged.get(object_id))

    def is_forged(self, object_id: bytes) -> bool:
        """Reads the whole object, unless it has been judged before."""
        if self._is_forged.get(object_id) is None:
            with contextlib.suppress(Unauthentic, Forged), self._noting_forgery(object_id):
                self._reader.authenticate(object_id)
                self._is_forged.put(object_id, False)
        return self.is_known_forgery(object_id)

    def page(self, filters: Sequence[Filter], slots: Sequence[str], after: Position | None, count: int) -> SearchPage:
        """Reads on past a page of rows that are all left out, so that they cannot end a search."""
        if (asked := _slots_to_open(filters, slots)) is None:
            return self._stored.search(filters, slots, after=after, count=count)
        page = self._stored.search(filters, asked, after=after, count=count)
        rows, complete = self._open_rows(filters, slots, asked, page.rows), page.complete
        while page.rows and page.more and not rows:
            page = self._stored.search(filters, asked, after=position_of(page.rows[-1]), count=PAGE_MAX)
            rows, complete = self._open_rows(filters, slots, asked, page.rows), complete and page.complete
        kept = rows if count == PAGE_MAX else rows[:count]
        return SearchPage(kept, page.more or len(kept) < len(rows), complete)

    def everything(self, filters: Sequence[Filter], slots: Sequence[str]) -> SearchPage:
        asked = _slots_to_open(filters, slots)
        page = self._stored.search_all(filters, asked or slots)
        return page._replace(rows=self._open_rows(filters, slots, asked, page.rows)) if asked else page

    def _open_rows(
        self, filters: Sequence[Filter], slots: Sequence[str], asked: Sequence[str], hits: list[Hit]
    ) -> list[Hit]:
        rows: dict[bytes, Hit] = {}
        twins = defaultdict(list)
        is_survey = filters[0].match == "absent"  # it meets every child and key slot too
        for object_id, values in hits:
            stored = dict(zip(asked, values, strict=True))
            opened = self._open_row(stored) or (None if is_survey else self._from_header(object_id, stored))
            if opened and _satisfies(opened, filters) and not self._is_forged.get(object_id):
                found = stored | opened.attributes | {LENGTH: str(opened.size)}
                rows[object_id] = object_id, [found.get(slot, "") for slot in slots]
                twins[opened.secret].append(object_id)
                if values[0] == hits[-1][1][0] and not (is_survey or self._at_page_end.get(opened.secret)):
                    self._at_page_end.put(opened.secret, object_id)
            elif not is_survey:
                self._reject(object_id, stored)
        for secret, ids in twins.items():
            if (earlier := self._at_page_end.get(secret)) and earlier not in ids:
                ids.append(earlier)
            for object_id in self._forged_among(ids) if len(ids) > 1 else ():
                rows.pop(object_id, None)
                self._reject(object_id, {})
        return list(rows.values())

    def _open_row(self, stored: dict[str, str]) -> Opened | None:
        length = stored[LENGTH]
        is_number = length.isascii() and length.isdigit() and len(length) < 20
        return self._sealer.open(stored, int(length)) if is_number else None

    def _from_header(self, object_id: bytes, stored: dict[str, str]) -> Opened | None:
        """Looks again at a row that claims to be ours, so that one node cannot hide an object by garbling its row."""
        index, value = next(iter(stored.items()))
        if self._is_forged.get(object_id) or not (index in PUBLIC or self._sealer.paths.open(value)):
            return None
        with contextlib.suppress(NotFound, Corrupt), self._noting_forgery(object_id):
            opened = self._reader.open_header(self._stored.head(object_id))
            return opened if opened.attributes.get(index) == value else None
        return None

    def _forged_among(self, twins: list[bytes]) -> list[bytes]:
        """Judges objects with one sealed header. Anyone can copy it onto a payload that would take the file's name."""
        unjudged = [key for key in twins if self._is_forged.get(key) is None]
        with contextlib.suppress(NeoFSError):  # a repeated upload can leave a true copy, which is not worth reading
            if unjudged and len({self._signed(key) for key in twins}) == 1:
                return []
        for key in unjudged:
            with contextlib.suppress(NeoFSError):
                self.is_forged(key)
        verdicts = {key: self._is_forged.get(key) for key in twins}
        has_real = False in verdicts.values()  # then one that cannot be read is left out too, for now
        return [key for key, verdict in verdicts.items() if verdict or (verdict is None and has_real)]

    def _signed(self, object_id: bytes) -> tuple[object, ...]:
        header = self._stored.head(object_id)
        return header.owner, header.payload_hash, frozenset(header.attributes.items())

    @contextlib.contextmanager
    def _noting_forgery(self, object_id: bytes) -> Iterator[None]:
        try:
            yield
        except (Unauthentic, Forged):
            self._is_forged.put(object_id, True)
            raise

    def _reject(self, object_id: bytes, stored: dict[str, str]) -> None:
        name = stored.get(attributes.FILE_PATH) or stored.get(attributes.FILE_NAME, "")
        with self._lock:
            if object_id in self._rejected or len(self._rejected) < _REPORTED_MAX:
                self._rejected[object_id] = (self._sealer.paths.open(name) or name)[:300]


def _slots_to_open(filters: Sequence[Filter], slots: Sequence[str]) -> list[str] | None:
    """Returns what to ask the nodes for in place of `slots`, or None if the rows need no opening."""
    if all(key in _AS_STORED or key.startswith(_OF_NODES) for key in (*slots, *(each.key for each in filters))):
        return None
    of_nodes = (slot for slot in slots if slot.startswith(_OF_NODES))
    return list(dict.fromkeys([filters[0].key, *PATHS, SEALED, LENGTH, *of_nodes]))


def _satisfies(opened: Opened, filters: Sequence[Filter]) -> bool:
    """Tells whether the object was sealed with what it was found by, and not just given that attribute."""
    searched = (each for each in filters if each.match != "absent" and not each.key.startswith(_OF_NODES))
    return all(
        key in (*PATHS, *PUBLIC) and key in opened.attributes and (match != "eq" or opened.attributes[key] == value)
        for key, match, value in searched
    )
