"""Sorted, paged searches on nodes whose Search gives nothing but unordered IDs.

The node narrows the search as far as it reliably can. Each ID's header is then fetched, verified and cached, and all
filters are applied here. The IDs are asked for again for every page, so a page is as fresh as on any other node.
Such a node says nothing of the nodes that it failed to ask, so completeness comes from probing every node.
"""

import hashlib
import operator
import re
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice, product

from cachetools import LRUCache

from neofsfs.client import errors
from neofsfs.client.base.threads import SharedCache, SharedCalls
from neofsfs.client.base.wire import decode
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, Filter, Position, SearchPage
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.service import Route
from neofsfs.client.rpc.peer import Peer
from neofsfs.client.search.order import MAX_COUNT, Query, SearchRow, SortKey
from neofsfs.client.search.searcher import Searcher
from neofsfs.protocol import object_pb2 as pb

Fields = dict[str, str]  # attributes and `$Object:` properties
SortedRow = tuple[SortKey, Fields]

_TYPE = "$Object:objectType"
_HEADS_AT_ONCE = 16
_CACHE_BYTES = 192 << 20
_SORTED_ROWS_KEPT = 500_000
_MAX_LOCK_SIZE = 4 << 20
_INTEGER = re.compile(r"[+-]?[0-9]{1,77}")
_TEXTUAL: dict[str, Callable[[str, str], bool]] = {"eq": operator.eq, "ne": operator.ne, "prefix": str.startswith}


class LegacySearcher(Searcher):
    def __init__(self, context: ContainerContext) -> None:
        super().__init__(context)
        self._shared = SharedCalls()
        self._records = SharedCache[bytes, list[Fields]](LRUCache(_CACHE_BYTES, _footprint))
        self._sorted = SharedCache[tuple[Filter, ...], tuple[set[bytes], list[SortedRow]]](
            LRUCache(_SORTED_ROWS_KEPT, lambda entry: min(_SORTED_ROWS_KEPT, len(entry[0]) + 100))
        )

    def page(
        self, filters: Sequence[Filter], attributes: Sequence[str], after: Position | None, count: int
    ) -> SearchPage:
        count = max(1, min(count, MAX_COUNT))
        rows = list(islice(self._rows(filters, attributes, after, count + 1), count + 1))
        return SearchPage(rows[:count], len(rows) > count, self._context.topology.enough_answer())

    def everything(self, filters: Sequence[Filter], attributes: Sequence[str]) -> SearchPage:
        rows = list(self._rows(filters, attributes, None, MAX_COUNT))
        return SearchPage(rows, False, self._context.topology.enough_answer())

    def _sees_everything(self) -> bool:
        return self._context.topology.enough_answer(fresh=True)

    def _rows(
        self, filters: Sequence[Filter], attributes: Sequence[str], after: Position | None, batch: int
    ) -> Iterator[SearchRow]:
        query = Query(self._context.id, filters, attributes)
        start, ids = query.start(after), self._ids(filters)
        if filters and filters[0].match not in ("eq", "absent"):
            matches = self._all_sorted(query, filters, ids)
            first = bisect_right(matches, start, key=operator.itemgetter(0)) if start else 0
            found: Iterator[SortedRow] = islice(matches, first, None)
        else:
            # The rows are in ID order, so only those of the page need their headers.
            value = filters[0].value if filters else ""
            later = sorted(each for each in ids if start is None or query.position(value, each) > start)
            batches = (later[at : at + batch] for at in range(0, len(later), batch))
            found = (match for some in batches for match in self._matches(query, filters, some))
        for (_, object_id), fields in found:
            yield object_id, [fields.get(key, "") for key in attributes]

    def _ids(self, filters: Sequence[Filter]) -> set[bytes]:
        spellings = self._client.pool.dialect.spellings
        # A lock names its targets in its payload, where no search looks.
        of_locks = Filter(_TYPE, "eq", "LOCK") in filters
        searchable = [each for each in filters if not (of_locks and each.key == headers.ASSOCIATE)]
        sent = filter(None, map(_for_node, searchable))
        ids: set[bytes] = set()
        for variant in product(*([each._replace(key=key) for key in spellings(each.key)] for each in sent)):
            body = Query(self._context.id, variant, []).legacy_request()
            ids |= self._client.pool.run(partial(self._context.objects.search_ids, body=body))
        return ids

    def _all_sorted(self, query: Query, filters: Sequence[Filter], ids: set[bytes]) -> list[SortedRow]:
        """Returns the sorted matches among `ids`. They are cached, since the same IDs always give the same rows."""
        earlier = self._sorted.get(tuple(filters))
        if earlier and earlier[0] == ids:
            return earlier[1]
        matches = sorted(self._matches(query, filters, list(ids)), key=operator.itemgetter(0))
        if all(map(self._records.get, ids)):  # else one that was not found may yet be
            self._sorted.put(tuple(filters), (ids, matches))
        return matches

    def _matches(self, query: Query, filters: Sequence[Filter], ids: Sequence[bytes]) -> Iterator[SortedRow]:
        records = {object_id: self._records.get(object_id) for object_id in ids}
        unknown = [object_id for object_id, record in records.items() if record is None]
        fetched = self._client.threads.each(partial(self._record, ROOT in filters), unknown, _HEADS_AT_ONCE)
        records.update(zip(unknown, fetched, strict=True))
        for object_id, record in records.items():
            for fields in record or ():
                if all(_holds(condition, fields) for condition in filters):
                    yield query.position(fields.get(filters[0].key, "") if filters else "", object_id), fields

    def _record(self, is_root: bool, object_id: bytes) -> list[Fields]:
        """Returns an object's fields, a lock's once for each target, or an empty list if the object has gone."""
        try:
            fetch = partial(self._client.pool.run, partial(self._fetch, object_id))
            record = self._records.get(object_id) or self._shared.run(object_id, fetch)
        except errors.NotFound as error:
            self.check_absence(error)
            return []
        except errors.Unsupported:
            if is_root:
                raise
            return []  # an EC chunk, which stands for no object of its own
        return self._records.put(object_id, record)

    def _fetch(self, object_id: bytes, peer: Peer) -> list[Fields]:
        signed = self._context.objects.head(Route(peer), object_id, raw=False)
        headers.authenticate(signed, self._context.id, object_id)
        fields = {sys.intern(key): value for key, value in peer.dialect.respell(_fields_of(signed)).items()}
        if signed.header.object_type != pb.LOCK:
            return [fields]
        _, payload = self._context.objects.get_whole(Route(peer), object_id, _MAX_LOCK_SIZE)
        if hashlib.sha256(payload).digest() != signed.header.payload_hash.sum:
            raise errors.Corrupt("a lock does not match its hash")
        targets = decode(pb.Lock, bytes(payload), peer.address).members
        return [fields | {headers.ASSOCIATE: encode_id(target.value)} for target in targets] or [fields]


def _for_node(condition: Filter) -> Filter | None:
    """Widens a filter to one that old nodes know, as others match nothing. Returns None to leave it out."""
    key, match, value = condition
    if match == "absent" or (key == _TYPE and value == "LINK"):
        return None
    if match in ("flag", "eq"):
        return condition
    return None if key.startswith("$Object:") else Filter(key, "prefix", value if match == "prefix" else "")


def _fields_of(signed: headers.Signed) -> Fields:
    summary, split = headers.summary(signed), signed.header.split
    relatives = {"$Object:split.parent": split.parent.value, "$Object:split.first": split.first.value}
    return {
        **summary.attributes,
        **{key: encode_id(relative) for key, relative in relatives.items() if relative},
        _TYPE: "LINK" if split.children else summary.type,
        "$Object:ownerID": summary.owner,
        "$Object:creationEpoch": str(summary.epoch),
        "$Object:payloadLength": str(summary.size),
        "$Object:payloadHash": summary.payload_hash.hex(),
    }


def _holds(condition: Filter, fields: Fields) -> bool:
    key, match, wanted = condition
    value = fields.get(key)
    if match == "flag":
        return True  # the node has seen to it
    if match == "absent" or value is None:
        return match == "absent" and value is None
    if match in _TEXTUAL:
        return _TEXTUAL[match](value, wanted)
    return bool(_INTEGER.fullmatch(value) and getattr(operator, match)(int(value), int(wanted)))


def _footprint(record: list[Fields]) -> int:
    size = sum(sys.getsizeof(fields) + sum(map(sys.getsizeof, fields.values())) for fields in record)
    return min(_CACHE_BYTES, 300 + size)
