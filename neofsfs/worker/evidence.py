"""The reasons for which an object may be deleted. `worker.deleting` checks each against signed headers."""

from dataclasses import dataclass

from neofsfs.client.errors import NeoFSError


class Unproven(NeoFSError):
    """The headers do not bear out the reason for a deletion, so nothing was deleted."""


@dataclass
class Requested:
    """A local system call removed or replaced what a name showed, or this mount has deleted the object before."""

    path: bytes | None = None  # where its header must put it, if only a search row tied it to that name
    upload: bytes | None = None  # likewise, which of the objects there it must be
    claim = "was removed here"


@dataclass
class Tombstoned:
    """Another writer deleted it, and some node missed that."""

    claim = "was deleted"


@dataclass
class Replaced:
    """Another object at its path hides it. A delete marker needs none."""

    by: bytes | None
    claim = "was replaced"


@dataclass
class LeftByUpload:
    """It stems from an upload of this mount that was abandoned, or whose object has been deleted."""

    upload: bytes
    claim = "was left by an upload"


@dataclass
class Describes:
    """It is the companion or the S3 tags of a deleted object."""

    target: bytes
    target_is_gone: Requested | Tombstoned
    claim = "belongs to a deleted file"


@dataclass
class Unused:
    """It is a layer that `sync.push.collecting` has found no use of."""

    file: bytes
    claim = "is a layer of that file"


@dataclass
class OutdatedTimes:
    """It holds the times of a directory that has newer ones, or has left this path."""

    path: bytes
    claim = "holds a directory's times"


Evidence = Requested | Tombstoned | Replaced | LeftByUpload | Describes | Unused | OutdatedTimes
