"""The records by which mounts with `--exclusive` agree on one writer."""

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

from neofsfs.client.errors import printable
from neofsfs.format.attributes import LEASE, Header

SLOTS = (LEASE, "Posix-Lease-Of", "Posix-Lease-Holder")
_NAME_MAX = 200
_FIELDS = re.compile(r"([0-9]{1,11}) ([0-9a-f]{32}) ([0-9]{1,20}) (asked|held|released)")


class Stage(enum.StrEnum):
    ASKED = enum.auto()
    HELD = enum.auto()
    RELEASED = enum.auto()


class Record(NamedTuple):
    mount: str  # 32 hex digits
    serial: int  # of a mount's records, the highest counts
    stage: Stage
    until: int  # Unix time
    holder: str  # for people


def record_header(record: Record) -> Header:
    values = str(record.until), f"{record.mount} {record.serial} {record.stage}", printable(record.holder, _NAME_MAX)
    return list(zip(SLOTS, values, strict=True))


def parse_record(values: Sequence[str]) -> Record | None:
    """Reads the values of SLOTS. Returns None if they are malformed."""
    until, of, holder = values
    if not (found := _FIELDS.fullmatch(f"{until} {of}")):
        return None
    return Record(found[2], int(found[3]), Stage(found[4]), int(found[1]), printable(holder, 2 * _NAME_MAX))
