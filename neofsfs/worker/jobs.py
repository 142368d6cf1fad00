"""The jobs that workers carry out, and their results. Paths in the container are as in `format.names`.

A job fails with a NeoFSError, with OSError for a local file, or with one of the errors below.
"""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from neofsfs.client.admin.billing import Account, Usage
from neofsfs.client.errors import AccessDenied, NeoFSError
from neofsfs.client.model import BadCopy, Child, ContainerInfo, NetworkInfo, ObjectHeader
from neofsfs.format.attributes import Header
from neofsfs.format.lease import Record
from neofsfs.format.rows import Row
from neofsfs.state.checksums import Checksums
from neofsfs.state.content_map import ContentMap, Stored
from neofsfs.state.manifests import Described
from neofsfs.worker.evidence import Evidence

Result = TypeVar("Result")


class WorkerLost(NeoFSError):
    """The worker died before it answered; the job may or may not have taken effect."""

    retryable = True


class WorkerFault(NeoFSError):
    """The job met an error in this program, which is in the log; it may or may not have taken effect."""

    retryable = True


class Interrupted(NeoFSError):
    """The job was ended by `Workers.interrupt_sending`; it may or may not have taken effect."""

    retryable = True


class Encrypted(AccessDenied):
    """The payload was encrypted by the S3 gateway with a key that only its user holds."""


class BaseGone(NeoFSError):
    """The stored object that some content builds on has a tombstone."""

    retryable = False


class Job(Generic[Result]):
    # In an encrypted container, the upload ID with which each object that the job reads was listed.
    listed: Mapping[bytes, bytes] = {}


class Connection(NamedTuple):
    network: NetworkInfo
    container: ContainerInfo
    write_refusal: str | None


@dataclass
class Connect(Job[Connection]):
    """Asks the nodes, never a cache: it also tells whether the network is back."""


@dataclass
class CheckPaid(Job[None]):
    """Fails with Unpaid. It sends a Put, which stores nothing."""


@dataclass
class ReadAccount(Job[Account]):
    pass


@dataclass
class CountContainers(Job[int]):
    """How many the container's owner has."""


@dataclass
class Measure(Job[Usage]):
    """Takes a few searches at most: a large container is estimated from a sample."""


class Appraisal(NamedTuple):
    """Bytes at and below a path. What `stored` has beyond the three parts has no path."""

    stored: int
    billed: int
    current: int
    old: int
    unused: int
    container: Usage


@dataclass
class Appraise(Job[Appraisal]):
    """Searches the whole container. Its progress is the bytes counted."""

    path: bytes


@dataclass
class Listing:
    """One directory."""

    rows: list[Row] = field(default_factory=list)  # its files, its subdirectories' markers and the companions
    # For each subdirectory that exists, one row at or below it that wins its path.
    proofs: dict[bytes, Row] = field(default_factory=dict)
    own: list[Row] = field(default_factory=list)  # the directory's own markers
    complete: bool = True  # False: too few nodes answered to conclude that anything is absent
    relisted: list[Row] = field(default_factory=list)  # at any depth: deleted, but listed by a node that missed it
    epoch: int = 0  # one that had begun when the search was sent
    is_final: bool = True  # False: a later one may find more although nothing has changed
    unauthentic: dict[bytes, str] = field(default_factory=dict)  # left out lately, here or elsewhere, with their names

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the rows as plain tuples, which is several times as fast."""
        return _restore_listing, ({**vars(self), "rows": list(map(tuple, self.rows))},)


def _restore_listing(fields: dict[str, Any]) -> Listing:
    return Listing(**{**fields, "rows": list(map(Row._make, fields["rows"]))})


@dataclass
class ListDirectory(Job[dict[bytes, Listing]]):
    """Lists `path`, and with it every directory below whose rows happened to be read in full."""

    path: bytes
    subtree_rows: int = 0  # how many rows to read from subtrees before skipping the rest
    thorough: bool = False  # use nothing remembered, however long that takes
    history: bool = False  # a directory exists even if all that it holds is deleted versions
    # If given, read `subtree_rows` rows from this name on and stop. `path` itself is then not listed.
    start: bytes | None = None


@dataclass
class FindName(Job[dict[bytes, Listing]]):
    """Reads one page of what begins with a name in the directory `path`, which is not the container's root.

    Returns an incomplete listing of `path` if that settles what the name is, and those of the directories read in full.
    """

    path: bytes
    name: bytes


class Changes(NamedTuple):
    bookmark: bytes
    epoch: int
    added: dict[bytes, bytes]  # paths by ID
    removed: set[bytes]


@dataclass
class FindChanges(Job[Changes | None]):
    """What has appeared since the answer with this bookmark, or lately if that is unknown.

    None if searches cannot be trusted now, or more than `objects_max` objects would have to be read.
    """

    bookmark: bytes
    objects_max: int


class Fate(enum.Enum):
    PRESENT = enum.auto()  # or it cannot be told
    ABSENT = enum.auto()
    REMOVED = enum.auto()  # a node says that it has a tombstone: enough to hide it, but not to delete anything
    DOUBTFUL = enum.auto()  # no node gives it, yet a complete listing has it

    @property
    def is_gone(self) -> bool:
        return self in (Fate.ABSENT, Fate.REMOVED)


@dataclass
class Confirm(Job[dict[bytes, Fate]]):
    """What became of objects that a complete listing left out."""

    ids: list[bytes]


@dataclass
class FindGroup(Job[list[bytes]]):
    """The paths of the objects and companions that carry a hard-link group."""

    group: bytes


@dataclass
class ListLocks(Job[dict[bytes, int]]):
    """Each locked object of the container, with the last epoch of its lock."""


class Strangers(NamedTuple):
    are_kept_out: bool  # by the eACL
    signer: str | None  # the address of the key that would sign a token for them


@dataclass
class CheckStrangers(Job[Strangers]):
    pass


@dataclass
class SignLinkToken(Job[bytes]):
    """A bearer token with which anyone can read this one object."""

    id: bytes
    until_epoch: int


@dataclass
class MayHaveHistory(Job[bool]):
    """False if the container is known to hold no kept version or delete marker."""


@dataclass
class Head(Job[ObjectHeader]):
    id: bytes


@dataclass
class ReadXattrs(Job[str | None]):
    """The extended attributes in the object that a header refers to, or None if that is gone."""

    id: bytes
    upload: str  # the header's


class Fetched(NamedTuple):
    start: int
    length: int
    data: bytes | None = None  # the bytes themselves, if the file could not be written
    checked: bool = True
    checksums: Checksums | None = None  # of the file


@dataclass
class Fetch(Job[Fetched]):
    """Writes one run that covers the range to the new file `file`, which is gone after a failure.

    Whatever else had to be fetched to check the range is written too, unless that is more than `widest`.
    Raises Encrypted for a `foreign` object that is.
    """

    id: bytes
    size: int
    offset: int
    length: int
    file: str
    foreign: bool
    strict: bool = True  # as for `Container.runs`
    widest: float = math.inf


@dataclass
class FetchMany(Job[list[Checksums | None]]):
    """A cheap first try at Fetches of small, whole objects. Returns each file's checksums, or None for no file."""

    fetches: list[Fetch]


@dataclass
class WriteToSpool(Job[Checksums]):
    """Writes content to the new file `file`, leaving holes for zeros. It is gone after a failure."""

    content: ContentMap
    file: str
    sync: bool = True


@dataclass
class Store(Job[bytes]):
    """Puts one object and gives its ID; the fields are those of `Container.put`."""

    header: Header
    content: ContentMap | bytes
    epoch: int
    resume_log: str
    resume: bool


@dataclass
class StoreAhead(Job[list[Child]]):
    """Stores the full children of a payload that begins with this content. A Store with that nonce finishes it."""

    upload: bytes
    content: ContentMap
    epoch: int
    resume_log: str


@dataclass
class Abandon(Job[None]):
    """Removes whatever an earlier Store with these fields left."""

    header: Header
    epoch: int
    resume_log: str


@dataclass
class Delete(Job[bool]):
    """Tombstones an object, and its S3 tag objects.

    Returns False and deletes nothing if a `foreign` object's full header shows that it is S3 history.
    If the evidence does not hold it raises Unproven, or NotFound for an object that is gone.
    """

    id: bytes
    why: Evidence
    foreign: bool
    size: int | None = None
    resume_log: str | None = None
    log_length: int | None = None  # for a manifest, how much of its log has been seen; with more it is Unproven
    xattrs_of: bytes | None = None  # its upload ID if it has extended attributes, which may lie in another object
    groups: tuple[bytes, ...] = ()  # of the hard links at its path, which may share that object


@dataclass
class ReadManifest(Job[Described]):
    """Fails with Corrupt if the manifest or its log is damaged, or names an object that is not its file's layer."""

    stored: Stored


@dataclass
class GiveNotice(Job[None]):
    """Announces that an object is about to be deleted."""

    id: bytes


@dataclass
class FindLost(Job[set[bytes]]):
    """Those of the objects that are gone, and `noticed` also if its deletion has been announced."""

    ids: list[bytes]
    noticed: bytes | None


class UnusedLayer(NamedTuple):
    id: bytes
    file: bytes
    size: int
    upload: bytes
    log_of: str  # for a log entry, its manifest's ID in Base58


class Survey(NamedTuple):
    layers: list[UnusedLayer]
    manifests: set[bytes]  # the live ones
    undecided: set[bytes]  # the files with a manifest that could not be read


@dataclass
class FindUnusedLayers(Job[Survey]):
    files: set[bytes] | None  # None for all


@dataclass
class Redeliver(Job[bool]):
    """Repeats the deletions that a node has missed since a Unix time. Returns False if a node is still away."""

    since: float


@dataclass
class Lock(Job[None]):
    id: bytes
    until_epoch: int


@dataclass
class Announce(Job[list[Record]]):
    """Stores a lease record. Unless it is a release, returns the other mounts' records that end at or after `since`.

    Fails with Incomplete if the search may have missed one.
    """

    record: Record
    since: int
    kept_for: float


@dataclass
class Describe(Job[dict[str, Any]]):
    id: bytes


@dataclass
class Audit(Job[list[BadCopy]]):
    id: bytes


@dataclass
class MayAskEveryNode(Job[bool]):
    pass


SENDING = (Store, StoreAhead, Abandon, Delete, GiveNotice, Redeliver, Lock)


def objects_read(job: Job[Any]) -> list[bytes]:
    """Returns the objects whose payloads a job reads."""
    match job:
        case Fetch(id=key) | ReadManifest(stored=Stored(id=key)):
            return [key]
        case FetchMany():
            return [each.id for each in job.fetches]
        case Store(content=content) | StoreAhead(content=content) | WriteToSpool(content=content):
            return [each.id for each in content.objects] if isinstance(content, ContentMap) else []
    return []
