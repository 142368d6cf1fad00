"""What a search result says about an object, in the terms of the tree."""

import enum
import re
import stat
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from neofsfs.client.ids import ID_SIZE, decode_id
from neofsfs.format import attributes, foreign, names
from neofsfs.format.manifest import LogEntry, parse_entry
from neofsfs.format.meta import REPLACES_PREFIX, Meta, format_meta, is_newer_format, parse_meta, path_check

LENGTH = "$Object:payloadLength"
_COMMON_SLOTS = (attributes.TIMESTAMP, LENGTH, attributes.META)
FILE_SLOTS = (
    attributes.FILE_PATH,
    *_COMMON_SLOTS,
    attributes.CONTENT_TYPE,
    attributes.VERSIONING,
    attributes.DELETE_MARKER,
    attributes.OLD_DELETE_MARKER,
)
COMPANION_SLOTS = (attributes.COMPANION_PATH, *_COMMON_SLOTS, attributes.COMPANION_OF, attributes.VERSIONING)
NO_MARKER = bytes(ID_SIZE)  # the target of a companion whose directory has none

# Bits of Row.flags. State directories hold them, so their values never change.
DIRECTORY = 1
FOREIGN = 2  # written by a client that cannot say what it replaced
VERSIONED = 4
DELETE_MARKER = 8
LEADING_SLASH = 16
NAME_ONLY = 32  # has a FileName and no FilePath
NEWER_FORMAT = 64
SIGNED = 128  # taken from the object's header, not from a search
UNSEEN = 256  # displaced while no name showed it
WAS_COPY = 512  # displaced while it had a conflict name, so perhaps by a system call on another name
MANIFEST = 1024  # it stands for a layered file
_NOTED = VERSIONED | SIGNED | UNSEEN | WAS_COPY

_INTEGER = re.compile(r"[+-]?[0-9]{1,80}")
_NUMBER_MAX = 2**62  # leaves room to add one within 64 bits
_SECONDS_MAX = 15 << 28  # in 2097. It is fixed, since mounts must agree whatever their clocks say.


class Kind(enum.Enum):
    """What an object is to the tree. S3 tags have no row: `worker.deleting` removes them with their object."""

    FILE = enum.auto()  # of any type but a directory
    MARKER = enum.auto()  # a directory
    COMPANION = enum.auto()  # newer metadata for its target, and deleted after it
    DELETE_MARKER = enum.auto()  # covers the kept versions of a file or a directory


class Row(NamedTuple):
    id: bytes
    directory: bytes
    name: bytes
    flags: int
    timestamp: int  # as stored; `seconds` is the time that it stands for
    size: int  # of the payload
    meta_text: str  # valid or empty
    target: bytes | None = None  # for a companion, the object that it describes
    head_text: str = ""  # for a manifest, the newest entry of its log; valid or empty

    @property
    def path(self) -> bytes:
        return names.join(self.directory, self.name)

    @property
    def kind(self) -> Kind:
        if self.target is not None:
            return Kind.COMPANION
        if self.flags & DELETE_MARKER:
            return Kind.DELETE_MARKER
        return Kind.MARKER if self.flags & DIRECTORY else Kind.FILE

    @property
    def is_dir(self) -> bool:
        return bool(self.flags & DIRECTORY)

    @property
    def file_type(self) -> int:
        if meta := self.meta:
            return stat.S_IFMT(meta.mode)
        return stat.S_IFDIR if self.is_dir else stat.S_IFREG

    @property
    def is_times(self) -> bool:
        """Whether it is a directory's companion, which holds only times."""
        return self.target is not None and self.is_dir

    def describes(self, other: "Row") -> bool:
        """Tells whether it is a companion with all of the other's metadata."""
        return self.target == other.id and not self.is_dir

    def agrees_with(self, other: "Row") -> bool:
        """Compares it with an earlier or less trusted row, apart from their logs and what a mount notes in its own."""
        if not other.meta_text and (meta := self.meta) and meta.lacks is not None:
            other = other._replace(meta_text=self.meta_text)  # release 0.1.0 listed no other tool's metadata
        return self[:3] + self[4:8] == other[:3] + other[4:8] and not (self.flags ^ other.flags) & ~_NOTED

    def shows_as(self, other: "Row") -> bool:
        """Like `agrees_with`, but leaves out what they claim to replace."""
        mine, theirs = self.meta, other.meta
        is_alike = mine and theirs and mine._replace(replaces=theirs.replaces) == theirs
        return self.agrees_with(other._replace(meta_text=self.meta_text) if is_alike else other)

    def competes_as(self, is_dir: bool) -> bool:
        """Tells whether it counts in choosing the directory, or the file, that its path shows."""
        return self.kind is not Kind.COMPANION and self.is_dir == is_dir

    @property
    def meta(self) -> Meta | None:
        return parse_meta(self.meta_text) if self.meta_text else None

    @property
    def head(self) -> LogEntry | None:
        return parse_entry(self.head_text) if self.head_text else None

    @property
    def log_length(self) -> int:
        return head.number if (head := self.head) else 0

    @property
    def file_size(self) -> int:
        if self.flags & MANIFEST and (described := self.head or self.meta):
            return described.size
        return self.size

    @property
    def holes(self) -> int:
        described = (self.head or self.meta) if self.flags & MANIFEST else None
        return described.holes if described else 0

    @property
    def prefixes(self) -> tuple[bytes, ...]:
        """What another row's `r` must name to hide it. Whoever saw less of its log has not replaced it."""
        own = self.id[:REPLACES_PREFIX]
        return (own, head.id[:REPLACES_PREFIX]) if self.head_text and (head := self.head) else (own,)

    @property
    def seconds(self) -> int:
        """When it was written, in Unix time."""
        if self.timestamp <= _SECONDS_MAX:
            return self.timestamp
        # Release 0.1.0 passed such a Timestamp on to the object's successors, so their own clock knows better.
        changed = meta.ctime // 10**9 if not self.flags & FOREIGN and (meta := self.meta) else 0
        return max(_as_seconds(self.timestamp), _as_seconds(changed))

    @property
    def replaces(self) -> tuple[bytes, ...]:
        """The ID prefixes of the objects that it hides."""
        return meta.replaces if (meta := self.meta) else ()


def file_row(object_id: bytes, values: Sequence[str], *, name_only: bool = False) -> Row | None:
    """Returns the row for values in the order of FILE_SLOTS, or None if the stored name cannot be shown.

    With `name_only`, the first value is a FileName and the object belongs in the root.
    """
    stored, timestamp, length, meta_text, content_type, versioning, marker, old_marker = values
    size = max(0, _integer(length))
    flags = NAME_ONLY if name_only else 0
    if stored.startswith("/"):
        flags |= LEADING_SLASH
    meta = parse_meta(meta_text) if meta_text else None
    is_original = meta is not None and not meta.file and meta.check == path_check(stored, timestamp)
    is_file = meta is not None and is_original and not stat.S_ISDIR(meta.mode)
    suffix = "" if meta_text or name_only else _suffix_of_kind(stored, size, bool(marker or old_marker))
    has_directory_type = not (size or is_file) and content_type.partition(";")[0] in foreign.DIRECTORY_TYPES
    if stored.endswith("/") or has_directory_type or suffix == foreign.FOLDER_SUFFIX:
        flags |= DIRECTORY
    if versioning:
        flags |= VERSIONED
    if marker or old_marker:
        flags |= DELETE_MARKER
    path = names.decode_path(stored.removeprefix("/").removesuffix(suffix or "/"))
    if path is None or not names.is_showable(path) or (name_only and b"/" in path):
        return None

    if meta is None or meta.file or stat.S_ISDIR(meta.mode) != bool(flags & DIRECTORY):
        flags |= FOREIGN | NEWER_FORMAT if is_newer_format(meta_text) else FOREIGN
        meta_text = ""
    elif not is_original:
        flags |= FOREIGN
        meta_text = format_meta(meta._replace(upload=bytes(16), replaces=(), group=None))
    row = Row(object_id, *names.split(path), flags, _integer(timestamp), size, meta_text)
    return with_foreign_metadata(row, {}, is_link=True) if suffix == foreign.LINK_SUFFIX and not row.is_dir else row


def _suffix_of_kind(stored: str, size: int, is_delete_marker: bool) -> str:
    """Returns the end of a foreign name that only tells its type, if it has one."""
    is_link = 0 < size <= foreign.TARGET_MAX or (is_delete_marker and stored.endswith(foreign.LINK_SUFFIX))
    suffix = foreign.LINK_SUFFIX if is_link else foreign.FOLDER_SUFFIX
    has_it = stored.endswith(suffix) and (is_link or not size)
    return suffix if has_it and stored.removesuffix(suffix).rpartition("/")[2] not in ("", ".", "..") else ""


def with_foreign_metadata(row: Row, values: Mapping[str, str], *, is_link: bool = False) -> Row:
    """Gives the row of an object without `Posix-Meta` what its other attributes say."""
    file_type = stat.S_IFDIR if row.is_dir else stat.S_IFLNK if is_link or row.meta_text else stat.S_IFREG
    meta = foreign.metadata(values, file_type, row.size, row.seconds)
    return row._replace(meta_text=format_meta(meta)) if meta else row


def companion_row(object_id: bytes, values: Sequence[str]) -> Row | None:
    """Returns the row for values in the order of COMPANION_SLOTS, or None if they are no companion's or manifest's.

    The root has no FilePath that other clients would accept, so its marker is stored as a companion.
    """
    stored, timestamp, length, meta_text, described, versioning = values
    meta = parse_meta(meta_text)
    if meta and stat.S_ISDIR(meta.mode) and meta.check == path_check(stored.removesuffix("/") + "/", timestamp):
        return _times_row(object_id, stored, _integer(timestamp), meta_text, described)
    if meta is None or meta.check != path_check(stored, timestamp):
        return None
    if stored == attributes.ROOT_PATH:
        is_marker = stat.S_ISDIR(meta.mode)
        return Row(object_id, b"", b"", DIRECTORY, _integer(timestamp), 0, meta_text) if is_marker else None
    path = names.decode_path(stored)
    if path is None or not names.is_showable(path) or stat.S_ISDIR(meta.mode):
        return None
    if meta.file:
        flags = MANIFEST | (VERSIONED if versioning else 0)
        return Row(object_id, *names.split(path), flags, _integer(timestamp), max(0, _integer(length)), meta_text)
    try:
        target = decode_id(described)
    except ValueError:
        return None
    return Row(object_id, *names.split(path), 0, _integer(timestamp), 0, meta_text, target)


def _times_row(object_id: bytes, stored: str, timestamp: int, meta_text: str, marker: str) -> Row | None:
    is_root = stored == attributes.ROOT_PATH
    path = b"" if is_root else names.decode_path(stored.removesuffix("/"))
    if path is None or not (is_root or names.is_showable(path)):
        return None
    try:
        target = decode_id(marker) if marker else NO_MARKER
    except ValueError:
        return None
    return Row(object_id, *names.split(path), DIRECTORY, timestamp, 0, meta_text, target)


def row_of(object_id: bytes, size: int, header: Iterable[tuple[str, str]]) -> Row | None:
    """Returns the row that a search would give for an object with these attributes."""
    values = {**dict(header), LENGTH: str(size)}
    if attributes.COMPANION_PATH in values:
        return companion_row(object_id, [values.get(slot, "") for slot in COMPANION_SLOTS])
    if attributes.FILE_PATH in values:
        row = file_row(object_id, [values.get(slot, "") for slot in FILE_SLOTS])
        return with_foreign_metadata(row, values) if row and attributes.META not in values else row
    name, timestamp = values.get(attributes.FILE_NAME), values.get(attributes.TIMESTAMP, "")
    return file_row(object_id, [name, timestamp, str(size), "", "", "", "", ""], name_only=True) if name else None


def _as_seconds(timestamp: int) -> int:
    """Takes a number that is too large for seconds as milliseconds, microseconds and so on."""
    while timestamp > _SECONDS_MAX:
        timestamp //= 1000
    return timestamp


def _integer(text: str) -> int:
    if len(text) < 19 and text.isdecimal() and text.isascii():
        return int(text)
    return max(-_NUMBER_MAX, min(int(text), _NUMBER_MAX)) if _INTEGER.fullmatch(text) else 0
