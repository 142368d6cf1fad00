"""The plain values that the client takes and returns. They are picklable and pull in no heavy library."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

Match = Literal["eq", "ne", "absent", "prefix", "gt", "ge", "lt", "le", "flag"]
Position = tuple[str, bytes]  # of a search row in an index: its first attribute's value and its ID

ENCRYPTION_ATTRIBUTE = "Posix-Encryption"  # of a container
MUTABLE_ATTRIBUTES = ("CORS", "S3_TAGS", "S3_SETTINGS", "S3_NOTIFICATIONS", "__NEOFS__LOCK_UNTIL")  # of a container


class NetworkInfo(NamedTuple):
    epoch: int
    magic: int
    max_object_size: int
    epoch_seconds: float
    storage_rate: int = 0  # in 10^-12 GAS for each GiB and epoch
    without_homomorphic_hash: bool = False

    @property
    def charges(self) -> bool:
        """Tells whether storage has a price, so that a container can be unpaid."""
        return self.storage_rate > 0


class ContainerInfo(NamedTuple):
    id: bytes
    owner: str
    name: str | None
    policy: str
    basic_acl: int
    attributes: dict[str, str]
    matches_id: bool = False  # so that no node has changed anything but MUTABLE_ATTRIBUTES


class ObjectHeader(NamedTuple):
    id: bytes
    size: int
    attributes: dict[str, str]
    owner: str
    epoch: int
    type: str  # REGULAR, TOMBSTONE, LOCK or LINK
    payload_hash: bytes


class Child(NamedTuple):
    id: bytes
    offset: int  # in the root's payload
    size: int


class Filter(NamedTuple):
    key: str
    match: Match
    value: str = ""


ROOT = Filter("$Object:ROOT", "flag")


class SearchPage(NamedTuple):
    rows: list[tuple[bytes, Sequence[str]]]
    more: bool
    complete: bool  # False when so many nodes failed that rows may be missing


class Source(Protocol):
    """A payload to upload. It does not change, and any number of threads may read it at once."""

    @property
    def size(self) -> int: ...

    def pread(self, offset: int, length: int) -> bytes: ...


@dataclass(frozen=True)
class BytesSource:
    data: bytes

    @property
    def size(self) -> int:
        return len(self.data)

    def pread(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length]


class NodeHealth(NamedTuple):
    address: str
    healthy: bool
    version: str
    dialect: str
    error: str | None


class BadCopy(NamedTuple):
    object: bytes
    node: str
    problem: str


REQUEST_KINDS = ("search", "head", "get", "put", "delete")


class Statistics(NamedTuple):
    requests: dict[str, int]  # for each of REQUEST_KINDS
    uploaded_bytes: int
    downloaded_bytes: int
    nodes: list[NodeHealth]
    bad_copies: list[BadCopy]
