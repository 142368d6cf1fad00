"""The keys of the search index. Without its first byte, a key is the cursor that a real node would give."""

import operator
import re
import uuid
from collections.abc import Callable
from typing import NamedTuple

import base58

from neofsfs.sandbox.headers import ASSOCIATE

NUMERIC_MATCHES = {"NUM_GT": operator.gt, "NUM_GE": operator.ge, "NUM_LT": operator.lt, "NUM_LE": operator.le}
_INTEGER = re.compile(r"[+-]?[0-9]{1,100}")
_MAGNITUDE = (1 << 256) - 1


def _from_base58(text: str) -> bytes:
    if not text:
        raise ValueError("empty Base58 text")
    return base58.b58decode(text)


# These sort by their bytes, not by their text.
_BINARY: dict[str, Callable[[str], bytes]] = {
    "$Object:ownerID": _from_base58,
    "$Object:split.first": _from_base58,
    "$Object:split.parent": _from_base58,
    ASSOCIATE: _from_base58,
    "$Object:payloadHash": bytes.fromhex,
    "$Object:split.splitID": lambda text: uuid.UUID(text).bytes,
}


def integer_of(text: str) -> int | None:
    return int(text) if _INTEGER.fullmatch(text) and abs(int(text)) <= _MAGNITUDE else None


class Index(NamedTuple):
    """One order of a container's objects: by an attribute's text or number, then by ID."""

    attribute: str
    numeric: bool

    @property
    def prefix(self) -> bytes:
        return (b"n" if self.numeric else b"t") + self.attribute.encode() + b"\0"

    def seek(self, value: str) -> bytes:
        """Returns the prefix of a value's keys. Raises ValueError if the value cannot be in this index."""
        if not self.numeric:
            return self.prefix + _BINARY.get(self.attribute, str.encode)(value)
        number = integer_of(value)
        if number is None:
            raise ValueError("not an integer")
        return self.prefix + ((1 << 256) + number if number >= 0 else _MAGNITUDE + number).to_bytes(33)

    def key(self, fields: dict[str, str], object_id: bytes) -> bytes | None:
        try:
            return self.seek(fields[self.attribute]) + (b"" if self.numeric else b"\0") + object_id
        except (KeyError, ValueError):
            return None


def pack_fields(fields: dict[str, str]) -> bytes:
    """Encodes fields for searches, in a form that decodes several times faster than a header."""
    return "\0".join(f"{key}\0{value}" for key, value in fields.items()).encode()


def unpack_fields(packed: bytes) -> dict[str, str]:
    words = iter(packed.decode().split("\0"))
    return dict(zip(words, words, strict=True))
