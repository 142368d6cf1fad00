"""The few pieces of protobuf framing done by hand, where the library would copy every payload byte twice more."""

from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from neofsfs.client.errors import NodeError

M = TypeVar("M", bound=Message)

_VARINT = 0
_LENGTH_DELIMITED = 2
_LONGEST_VARINT = 10
_LONGEST_LENGTH = 4  # bytes of a varint; no message that we accept needs more


def field_start(number: int, length: int) -> bytes:
    """The tag and length of a bytes or message field whose number is below 16."""
    start = bytearray((number << 3 | _LENGTH_DELIMITED,))
    while length > 0x7F:
        start.append(length & 0x7F | 0x80)
        length >>= 7
    start.append(length)
    return bytes(start)


def field(number: int, value: bytes) -> bytes:
    return field_start(number, len(value)) + value


def sole_field(message: memoryview, number: int) -> memoryview | None:
    """The value of this bytes or message field, if the message consists of nothing else."""
    for size in range(1, _LONGEST_LENGTH + 1):
        length = len(message) - 1 - size
        if length >= 0 and message[: 1 + size] == field_start(number, length):
            return message[1 + size :]
    return None


def split_fields(message: bytes) -> dict[int, bytes]:
    """The bytes and message fields as they were encoded. Raises ValueError if the message is malformed."""
    fields: dict[int, bytes] = {}
    at = 0
    while at < len(message):
        tag, at = _varint(message, at)
        value, at = _varint(message, at)
        if tag & 7 == _VARINT:
            continue
        if tag & 7 != _LENGTH_DELIMITED or at + value > len(message):
            raise ValueError("malformed field")
        fields[tag >> 3] = fields.get(tag >> 3, b"") + message[at : at + value]  # a parser merges repeats likewise
        at += value
    return fields


def _varint(message: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    value = 0
    for count, byte in enumerate(message[at : at + _LONGEST_VARINT]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, at + count + 1
    raise ValueError("malformed number")


def decode(kind: type[M], data: bytes, node: str) -> M:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise NodeError(f"malformed reply (node {node})") from None
