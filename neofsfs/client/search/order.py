"""The order of search results: cursors that resume anywhere, and merging the pages of several nodes. No I/O."""

import base64
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import base58

from neofsfs.client.errors import BadRequest, NodeError
from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import Filter, Position
from neofsfs.client.object.headers import ASSOCIATE
from neofsfs.protocol import object_pb2 as pb

SortKey = tuple[Any, bytes]  # what a row sorts by: its first value in the index's form, then its ID
SearchRow = tuple[bytes, Sequence[str]]

MAX_COUNT = 1000

_MATCH_TYPES = {
    "flag": pb.MATCH_TYPE_UNSPECIFIED,
    "eq": pb.STRING_EQUAL,
    "ne": pb.STRING_NOT_EQUAL,
    "absent": pb.NOT_PRESENT,
    "prefix": pb.COMMON_PREFIX,
    "gt": pb.NUM_GT,
    "ge": pb.NUM_GE,
    "lt": pb.NUM_LT,
    "le": pb.NUM_LE,
}
_NUMERIC = ("gt", "ge", "lt", "le")
_BASE58_KEYS = (ASSOCIATE, "$Object:ownerID", "$Object:split.first", "$Object:split.parent")
_HEX_KEYS = ("$Object:payloadHash", "$Object:homomorphicHash")
_SYSTEM_PREFIXES = ("$Object:", "__NEOFS__")
_LONGEST_ENCODED = 130


class NodePage(NamedTuple):
    """The rows that one node returned, and whether it has more."""

    rows: dict[SortKey, Any]
    more: bool


class Query:
    def __init__(self, container: bytes, filters: Sequence[Filter], attributes: Sequence[str]) -> None:
        self._container = container
        self._filters = filters
        self._wants_attributes = bool(attributes)
        self._first = filters[0] if filters and filters[0].match != "absent" else None
        # Pages cannot be merged or resumed without the value that they are sorted by.
        self._attributes = attributes or ([self._first.key] if self._first else [])
        self.on_user_attributes = any(not condition.key.startswith(_SYSTEM_PREFIXES) for condition in filters)
        self._plain = self._first is not None and not (
            self._first.match in _NUMERIC or self._first.key in (*_BASE58_KEYS, *_HEX_KEYS)
        )

    def start(self, after: Position | None) -> SortKey | None:
        """Returns the sort key to resume after, or None if it precedes the filter's range, where a node would stop."""
        if after is None:
            return None
        try:
            position = self.position(*after)
            first = self._first
            if first and first.match in ("eq", "prefix", "gt", "ge") and (self._plain or first.match != "prefix"):
                return position if position[0] >= self.position(first.value, b"")[0] else None
        except ValueError:
            raise BadRequest(f"{after[0][:60]!r} is not a position in this search") from None
        return position

    def request(self, after: SortKey | None, count: int) -> pb.SearchV2Request.Body:
        body = pb.SearchV2Request.Body(version=1, count=count, attributes=self._attributes)
        body.container_id.value = self._container
        for key, match, value in self._filters:
            body.filters.add(key=key, match_type=_MATCH_TYPES[match], value=value)
        if after is not None:
            body.cursor = base64.b64encode(self._index_key(after[0]) + after[1]).decode()
        return body

    def legacy_request(self) -> pb.SearchRequest.Body:
        newer = self.request(None, 0)
        return pb.SearchRequest.Body(container_id=newer.container_id, version=1, filters=newer.filters)

    def read(self, reply: pb.SearchV2Response.Body, after: SortKey | None, count: int, node: str) -> NodePage:
        rows = {}
        width = len(self._attributes)
        try:
            if len(reply.result) > count:
                raise ValueError
            for row in reply.result:
                object_id, values = row.id.value, row.attributes
                if len(object_id) != ID_SIZE or len(values) != width:
                    raise ValueError
                rows[(values[0], object_id) if self._plain else self.position(width and values[0], object_id)] = values
            # Either would let a node keep us paging for ever.
            if (rows and after is not None and min(rows) <= after) or (reply.cursor and not rows):
                raise ValueError
        except ValueError:
            raise NodeError(f"malformed search results (node {node})") from None
        return NodePage(rows, bool(reply.cursor))

    def merge(self, pages: Iterable[NodePage], count: int | None) -> tuple[list[SearchRow], SortKey | None]:
        """Merges the nodes' pages. Returns the rows that no later page can precede, and the next position or None."""
        union: dict[SortKey, Any] = {}
        ends = []
        for rows, more in pages:
            union.update(rows)
            if more:
                ends.append(max(rows))
        positions = sorted(union)
        if ends:
            positions = positions[: positions.index(min(ends)) + 1]
        more = bool(ends) or (count is not None and len(positions) > count)
        positions = positions[:count]
        merged: list[SearchRow] = [(at[1], union[at][:] if self._wants_attributes else []) for at in positions]
        return merged, positions[-1] if more else None

    def position(self, value: Any, object_id: bytes) -> SortKey:
        if self._first is None:
            return "", object_id
        if self._plain:
            return value, object_id
        if len(value) > _LONGEST_ENCODED:
            raise ValueError(value)
        if self._first.match in _NUMERIC:
            if abs(int(value)) >> 256:
                raise ValueError(value)
            return int(value), object_id
        return (bytes.fromhex if self._first.key in _HEX_KEYS else base58.b58decode)(value), object_id

    def _index_key(self, value: str | bytes | int) -> bytes:
        if self._first is None:
            return b""
        if isinstance(value, int):
            encoded = b"\1" + value.to_bytes(32) if value >= 0 else b"\0" + ((1 << 256) - 1 + value).to_bytes(32)
        else:
            encoded = (value.encode() if isinstance(value, str) else value) + b"\0"
        return self._first.key.encode() + b"\0" + encoded
