"""Answering both searches. Only the first filter uses an index, and rows come in that index's order."""

import base64
import operator
import random
from collections.abc import Callable, Iterator, Sequence

from neofsfs.protocol import object_pb2
from neofsfs.sandbox import headers, status
from neofsfs.sandbox.cluster import ContainerState
from neofsfs.sandbox.exchange import Exchange
from neofsfs.sandbox.index import NUMERIC_MATCHES, Index, integer_of, unpack_fields
from neofsfs.sandbox.status import validate
from neofsfs.sandbox.store import mask_of

_FLAGS = (headers.ROOT, headers.PHYSICAL)
_FORBIDDEN = ("", "$Object:objectID", "$Object:containerID", "$Object:homomorphicHash")
_BEYOND = b"\xff" * 66  # sorts after whatever can follow a prefix in a key
_NUMERIC = {object_pb2.MatchType.Value(name): compare for name, compare in NUMERIC_MATCHES.items()}
_TEXTUAL: dict[int, Callable[[str, str], bool]] = {
    object_pb2.STRING_EQUAL: operator.eq,
    object_pb2.STRING_NOT_EQUAL: operator.ne,
    object_pb2.COMMON_PREFIX: str.startswith,
}
IndexRow = tuple[bytes, bytes, dict[str, str]]  # key, ID, fields


def _matcher(filters: Sequence[object_pb2.SearchFilter]) -> Callable[[dict[str, str]], bool]:
    """Returns a predicate for the filters. Most only ask whether a key is there, and those are tested together."""
    present = {each.key for each in filters if each.key in _FLAGS}
    absent = {each.key for each in filters if each.match_type == object_pb2.NOT_PRESENT} - present
    tests = [
        _predicate(each) for each in filters if each.key not in _FLAGS and each.match_type != object_pb2.NOT_PRESENT
    ]
    if any(key.startswith("$Object:") for key in absent):
        return lambda fields: False

    def matches(fields: dict[str, str]) -> bool:
        for test in tests:
            if not test(fields):
                return False
        return fields.keys() >= present and absent.isdisjoint(fields)

    return matches


def _predicate(condition: object_pb2.SearchFilter) -> Callable[[dict[str, str]], bool]:
    key, wanted, match = condition.key, condition.value, condition.match_type
    if compare_texts := _TEXTUAL.get(match):
        return lambda fields: key in fields and compare_texts(fields[key], wanted)
    compare, bound = _NUMERIC.get(match), integer_of(wanted)
    if compare is None or bound is None:
        return lambda fields: False
    return lambda fields: (number := integer_of(fields.get(key, ""))) is not None and compare(number, bound)


def nodes_to_ask(exchange: Exchange, container: ContainerState) -> tuple[int, bool]:
    """Returns the mask of nodes that answer a search, and whether all that were asked did."""
    if exchange.ttl <= 1:
        return 1 << exchange.node, True
    cluster, filters = exchange.cluster, exchange.request.body.filters
    wanted, policy = cluster.members(container), container.policy
    by_user_attribute = any(not each.key.startswith(("$Object:", "__NEOFS__")) for each in filters)
    if by_user_attribute and cluster.dialect.samples_ec_search and policy.ec_rules and not policy.replicas:
        # A real node asks so few, however many hold parts, and so misses objects in a wide container.
        wanted = 0
        for rule, vector in zip(policy.ec_rules, cluster.vectors(container), strict=True):
            wanted |= mask_of(random.sample(vector, min(len(vector), rule.parity_part_num + 1)))
    answering = wanted & cluster.reachable()
    return answering, answering == wanted or not answering


class Search:
    """One query, answered from the objects of the `nodes` and changed by the search faults that hit it."""

    def __init__(self, exchange: Exchange, container: ContainerState, nodes: int) -> None:
        self._store, self._number, self._nodes = exchange.cluster.store, container.number, nodes
        self._lies = exchange.injected
        filters = exchange.request.body.filters
        self._matches = _matcher(filters)
        self._first = filters[0] if filters else object_pb2.SearchFilter(match_type=object_pb2.NOT_PRESENT)

    def _index(self) -> Index | None:
        if self._first.match_type == object_pb2.NOT_PRESENT:
            return None
        index = Index(self._first.key, self._first.match_type in _NUMERIC)
        self._store.build_index(self._number, index)
        return index

    def _bounds(self, index: Index | None) -> tuple[bytes, bytes]:
        """Returns the keys between which the first filter's matches lie."""
        if not index:
            return b"", _BEYOND
        match = self._first.match_type
        if match not in (object_pb2.STRING_EQUAL, object_pb2.COMMON_PREFIX, *_NUMERIC):
            return index.prefix, index.prefix + _BEYOND
        try:
            seek = index.seek(self._first.value) + (b"\0" if match == object_pb2.STRING_EQUAL else b"")
        except ValueError as error:
            raise status.StatusError(status.BAD_REQUEST, f"invalid primary filter: {error}") from None
        low = index.prefix if match in (object_pb2.NUM_LT, object_pb2.NUM_LE) else seek
        high = index.prefix if match in (object_pb2.NUM_GT, object_pb2.NUM_GE) else seek
        return low, high + _BEYOND

    def _rows(self, index: Index | None, after: bytes | None, count: int) -> list[IndexRow]:
        forged, (low, high) = self._lies.get("forge", ()), self._bounds(index)
        hidden = {*self._lies.get("hide", ()), *(row.id for row in forged if row.replaces_true_row)}
        rows = {row[0]: row for row in self._true_rows(index, after, count, hidden)}
        for row in forged:
            fields = row.fields(self._fields_of(row.id))
            key = index.key(fields, row.id) if index else row.id
            if key and max(low, after or low) < key < high and self._matches(fields):
                rows[key] = key, row.id, fields
        return [rows[key] for key in sorted(rows)[:count]]

    def _fields_of(self, object_id: bytes) -> dict[str, str]:
        """Returns the true fields of an object, or none if no node holds it."""
        found = self._store.scan(self._number, None, object_id[:-1], object_id + b"\0", -1, removed=False, count=256)
        return next((unpack_fields(packed) for _, each, _, packed in found if each == object_id), {})

    def _true_rows(self, index: Index | None, after: bytes | None, count: int, hidden: set[bytes]) -> list[IndexRow]:
        low, high = self._bounds(index)
        position, rows, misses = after or low, list[IndexRow](), 0
        resurrect, limit = "resurrect" in self._lies, self._lies.get("limit")
        removed = resurrect or limit is not None
        batch_size = count
        while "empty" not in self._lies:
            batch = self._store.scan(
                self._number, index, position, high, self._nodes, removed=removed, count=batch_size
            )
            for position, object_id, held, packed in batch:
                if position < low and not (index and index.numeric):
                    return rows  # a cursor before the prefix: a node stops at the first value in between
                fields = unpack_fields(packed)
                if (held or resurrect) and object_id not in hidden and self._matches(fields):
                    rows.append((position, object_id, fields))
                    misses = 0
                    if len(rows) == count:
                        return rows
                elif limit is not None and (misses := misses + 1) >= limit:
                    return []
            if len(batch) < batch_size:
                break
            batch_size = 1000
        return rows

    def all_ids(self) -> Iterator[list[bytes]]:
        """Serves the older search. Yields every matching ID, in batches."""
        index, after = self._index(), None
        while rows := self._rows(index, after, 1000):
            yield [object_id for _, object_id, _ in rows]
            after = rows[-1][0]

    def page(self, query: object_pb2.SearchV2Request.Body, reply: object_pb2.SearchV2Response.Body) -> None:
        attributes, index = list(query.attributes), self._index()
        rows = self._rows(index, self._position(query.cursor, index) if query.cursor else None, query.count + 1)
        for _, object_id, fields in rows[: query.count]:
            values = [fields.get(attribute, "") for attribute in attributes]
            if values and index and index.numeric:
                values[0] = str(int(values[0]))
            reply.result.add(attributes=values).id.value = object_id
        if len(rows) > query.count:
            key = rows[query.count - 1][0]
            reply.cursor = base64.b64encode(key[1:] if index else key).decode()

    def _position(self, cursor: str, index: Index | None) -> bytes:
        try:
            decoded = base64.b64decode(cursor, validate=True)
        except ValueError:
            raise status.StatusError(status.BAD_REQUEST, "invalid cursor: decode Base64") from None
        if not index:
            validate(len(decoded) == 32, "invalid cursor: wrong length for a listing by ID")
            return decoded
        key = index.prefix[:1] + decoded
        validate(key.startswith(index.prefix) and len(decoded) <= 16384, "invalid cursor: wrong primary attribute")
        rest = key[len(index.prefix) :]
        shaped = len(rest) == 65 and rest[0] <= 1 if index.numeric else len(rest) >= 34 and rest[-33] == 0
        validate(shaped, "invalid cursor: wrong length or delimiter")
        return key


def check_query(query: object_pb2.SearchV2Request.Body, ttl: int) -> None:
    status.require(query.version == 1, "unsupported query version")
    status.require(0 < query.count <= 1000, "count must be from 1 to 1000")
    status.require(len(query.filters) <= 8 and len(query.attributes) <= 8, "more than 8 filters or attributes")
    for name in [*query.attributes, *(condition.key for condition in query.filters)]:
        status.require(name not in _FORBIDDEN, f"prohibited attribute {name}")
    for condition in query.filters:
        if condition.key in _FLAGS:
            is_bare = not condition.match_type and not condition.value
            status.require(is_bare, f"{condition.key} takes no matcher or value")
        elif condition.match_type in _NUMERIC:
            validate(integer_of(condition.value) is not None, "non-integer value in a numeric filter")
    if query.attributes:
        leads = query.filters and query.filters[0].key == query.attributes[0]
        status.require(leads, "primary attribute must be filtered 1st")
    status.require(ttl, "zero TTL")
