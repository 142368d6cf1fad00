"""The few pieces of protobuf framing done by hand, where the library would copy every payload byte twice more."""

from typing import TypeVar

from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import DecodeError, Message
from google.protobuf.unknown_fields import UnknownFieldSet

from neofsfs.client.errors import NodeError

M = TypeVar("M", bound=Message)

_LENGTH_DELIMITED = 2
_LONGEST_LENGTH = 4  # bytes of a varint; no message that we accept needs more


def field_start(number: int, length: int) -> bytes:
    """Returns the tag and length of a bytes or message field whose number is below 16."""
    start = bytearray((number << 3 | _LENGTH_DELIMITED,))
    while length > 0x7F:
        start.append(length & 0x7F | 0x80)
        length >>= 7
    start.append(length)
    return bytes(start)


def field(number: int, value: bytes) -> bytes:
    return field_start(number, len(value)) + value


def sole_field(message: memoryview, number: int) -> memoryview | None:
    """Returns the value of this bytes or message field, or None if the message holds anything else."""
    for size in range(1, _LONGEST_LENGTH + 1):
        length = len(message) - 1 - size
        if length >= 0 and message[: 1 + size] == field_start(number, length):
            return message[1 + size :]
    return None


def split_fields(message: bytes) -> dict[int, bytes]:
    """Returns the bytes and message fields as they were encoded. Raises ValueError if the message is malformed."""
    try:
        unknown = UnknownFieldSet(Empty.FromString(message))
    except DecodeError:
        raise ValueError("malformed message") from None
    fields: dict[int, bytes] = {}
    for each in unknown:  # type: ignore[attr-defined]
        if each.wire_type == _LENGTH_DELIMITED:
            fields[each.field_number] = fields.get(each.field_number, b"") + each.data  # a parser merges repeats too
    return fields


def decode(kind: type[M], data: bytes, node: str) -> M:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise NodeError(f"malformed reply (node {node})") from None
