"""The attributes of the objects that the mount writes, and which foreign ones follow a file."""

import mimetypes
import stat
from collections.abc import Mapping

from neofsfs.client.ids import encode_id
from neofsfs.format import names
from neofsfs.format.manifest import LogEntry, format_entry, format_ranges
from neofsfs.format.meta import (
    INLINE_XATTRS_MAX,
    Meta,
    format_meta,
    format_xattrs,
    parse_xattrs,
    path_check,
    xattrs_size,
)

FILE_PATH = "FilePath"
FILE_NAME = "FileName"
TIMESTAMP = "Timestamp"
CONTENT_TYPE = "Content-Type"
NONCE = "__NEOFS__NONCE"
EXPIRATION = "__NEOFS__EXPIRATION_EPOCH"
META = "Posix-Meta"
XATTRS = "Posix-Xattrs"
XATTRS_OF = "Posix-Xattrs-Of"
LINK = "Posix-Link"
COMPANION_PATH = "Posix-Path"
COMPANION_OF = "Posix-Of"
FILE_ID = "Posix-File"
LAYER_OF = "Posix-Layer-Of"
LOG_OF = "Posix-Log"
LOG_ENTRY = "Posix-Log-Entry"
EXTENTS = "Posix-Extents"
NOTICE = "Posix-Notice"
LEASE = "Posix-Lease"
LAYOUT_ATTRIBUTE = "Posix-Layout"  # of a container
VERSIONS_ATTRIBUTE, KEEP = "Posix-Versions", "keep"  # of a container
VERSIONING = "S3-Meta-VersioningState"
OLD_VERSIONING = "S3-versioning-state"
DELETE_MARKER = "S3-Meta-DeleteMarker"
OLD_DELETE_MARKER = "S3-delete-marker"
SERVICE_TYPES = ("S3-MetaType", "s3MetaType")  # the S3 gateway's tags, settings and multipart records have one
ASSOCIATE = "__NEOFS__ASSOCIATE"

DIRECTORY_TYPE = "application/x-directory"
ROOT_PATH = "."
ALL_ATTRIBUTES_MAX = 12 * 1024
# Posix-Meta at its longest, the other fixed attributes and Posix-Blocks.
_FIXED_ATTRIBUTES_MAX = 3 * 1024
_FIXED_SEALED_MAX = 4 * 1024
NAME_PADDED_TO = 16  # in an encrypted container, where each also gets a tag of that size

_ENCRYPTION = ("S3-Encryption-Meta", "S3-Meta-Algorithm", "S3-Algorithm")
_OWN = {FILE_PATH, FILE_NAME, TIMESTAMP, NONCE, VERSIONING, OLD_VERSIONING, DELETE_MARKER, OLD_DELETE_MARKER}
_OWN_PREFIXES = ("Posix-", "__NEOFS__EC_")
_OF_THE_OLD_BYTES = {
    *("mtime", "atime", "ctime", "md5chksum", "s3cmd-attrs", "mc-attrs"),
    *_ENCRYPTION,
    *("S3-Meta-Decrypted-Size", "S3-Decrypted-Size", "S3-Completed-Parts"),
}
# Python's own table, without the machine's, so that every mount guesses alike.
_CONTENT_TYPES = mimetypes.MimeTypes(filenames=()).types_map[True]

Header = list[tuple[str, str]]


def content_type(name: bytes) -> str:
    _, dot, extension = name.rpartition(b".")
    return _CONTENT_TYPES.get((dot + extension).decode("ascii", "replace").lower(), "application/octet-stream")


def is_encrypted(header: Mapping[str, str]) -> bool:
    return any(key in header for key in _ENCRYPTION)


def is_history(header: Mapping[str, str]) -> bool:
    """Tells whether the object is a kept version or a delete marker of a versioned S3 bucket."""
    return any(key in header for key in (VERSIONING, OLD_VERSIONING, DELETE_MARKER, OLD_DELETE_MARKER))


def described_object(header: Mapping[str, str]) -> str | None:
    """Returns the ID of the object whose companion or S3 tags this is, if it is either."""
    if any(header.get(key) == "tags" for key in SERVICE_TYPES):
        return header.get(ASSOCIATE)
    return header.get(COMPANION_OF) if COMPANION_PATH in header else None


def is_own(key: str) -> bool:
    """Tells whether the mount decides this attribute anew for each object."""
    return key in _OWN or key.startswith(_OWN_PREFIXES)


def carried(header: Mapping[str, str]) -> dict[str, str]:
    """Returns the attributes that a rename takes along. A type that the name implies is guessed again."""
    kept = {key: value for key, value in header.items() if not is_own(key)}
    name = header.get(FILE_PATH, header.get(FILE_NAME, "")).encode()
    if kept.get(CONTENT_TYPE) in (content_type(name), DIRECTORY_TYPE):
        del kept[CONTENT_TYPE]
    return kept


def after_edit(extra: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in extra.items() if key not in _OF_THE_OLD_BYTES}


def fits(path: bytes, extra: Mapping[str, str], more: str = "", *, sealed: bool = False) -> bool:
    """Tells whether a header with this path, these attributes and `more` text is within the limit, also if `sealed`."""
    size = len(more) + sum(len(key.encode()) + len(value.encode()) + 8 for key, value in extra.items())
    if sealed:
        size += sum(len(name) + -len(name) % NAME_PADDED_TO + NAME_PADDED_TO + 2 for name in path.split(b"/"))
        return size * 4 // 3 <= ALL_ATTRIBUTES_MAX - _FIXED_SEALED_MAX  # in Base64
    size += len((names.encode_path(path) + names.encode_path(names.split(path)[1])).encode())
    return size <= ALL_ATTRIBUTES_MAX - _FIXED_ATTRIBUTES_MAX


def has_room_for_xattrs(header: Mapping[str, str], *, sealed: bool) -> bool:
    """Tells whether a header that the mount has made can be stored with its extended attributes in it."""
    if not (text := header.get(XATTRS)):
        return True
    path = names.decode_path(header.get(FILE_PATH) or header[COMPANION_PATH]) or b""
    acl = header[META].partition(";a=")[2]
    is_small = xattrs_size(parse_xattrs(text)) <= INLINE_XATTRS_MAX
    return is_small and fits(path.strip(b"/"), carried(header), acl + text, sealed=sealed)


def file_header(
    path: bytes,
    meta: Meta,
    timestamp: int,
    *,
    xattrs: Mapping[bytes, bytes],
    extra: Mapping[str, str],
    leading_slash: bool = False,
    versioned: bool = False,
) -> Header:
    """Returns the attributes of a file of any type, of a layered file's manifest, or of a directory's marker."""
    stored = "/" * (leading_slash and not meta.file) + names.encode_path(path)
    if meta.file:  # with a FilePath, other clients would serve the manifest's text as the file
        header = {COMPANION_PATH: stored, FILE_ID: meta.file.hex()}
    elif stat.S_ISDIR(meta.mode):
        stored += "/"
        header = {FILE_PATH: stored, CONTENT_TYPE: DIRECTORY_TYPE}
    else:
        name = names.split(path)[1]
        header = {FILE_PATH: stored, FILE_NAME: names.encode_path(name), CONTENT_TYPE: content_type(name)}
    if versioned:
        header[VERSIONING] = "Enabled"
    return [*{**header, **extra}.items(), *_describe(stored, meta, timestamp, xattrs)]


def companion_header(
    path: bytes, target: bytes, meta: Meta, timestamp: int, *, xattrs: Mapping[bytes, bytes], extra: Mapping[str, str]
) -> Header:
    """Returns the attributes that give the object `target` new metadata. For the root, that is the container."""
    stored = names.encode_path(path) or ROOT_PATH
    header = [(COMPANION_PATH, stored), (COMPANION_OF, encode_id(target)), *_describe(stored, meta, timestamp, xattrs)]
    return [*header, (EXPIRATION, extra[EXPIRATION])] if EXPIRATION in extra else header


def times_header(path: bytes, marker: bytes | None, mtime: int, ctime: int, upload: bytes, timestamp: int) -> Header:
    """Returns the attributes of a directory's companion, which gives it new times and nothing else."""
    stored, meta = names.encode_path(path) or ROOT_PATH, Meta(stat.S_IFDIR, 0, 0, mtime, mtime, ctime, upload, b"")
    header = [(COMPANION_PATH, f"{stored}/" if path else stored), *_describe(f"{stored}/", meta, timestamp, {})]
    return [*header, (COMPANION_OF, encode_id(marker))] if marker else header


def layer_header(file: bytes, upload: bytes) -> Header:
    return [(LAYER_OF, file.hex()), (NONCE, upload.hex())]


def log_entry_header(
    file: bytes, upload: bytes, manifest: bytes, entry: LogEntry, ranges: list[tuple[int, int]], timestamp: int
) -> Header:
    """Returns the attributes of a layer that holds these ranges of the file, and continues a manifest's log."""
    log = [(LOG_OF, encode_id(manifest)), (LOG_ENTRY, format_entry(entry)), (EXTENTS, format_ranges(ranges))]
    return [*layer_header(file, upload), (TIMESTAMP, str(timestamp)), *log]


def delete_marker_header(path: bytes, meta: Meta, timestamp: int, *, leading_slash: bool) -> Header:
    """Returns the attributes of an empty object that covers a path's kept versions, as in an S3 bucket."""
    marker = {DELETE_MARKER: str(timestamp)}
    return file_header(path, meta, timestamp, xattrs={}, extra=marker, leading_slash=leading_slash, versioned=True)


def _describe(stored: str, meta: Meta, timestamp: int, xattrs: Mapping[bytes, bytes]) -> Header:
    meta = meta._replace(check=path_check(stored, str(timestamp)), has_xattrs=bool(xattrs))
    header = [(TIMESTAMP, str(timestamp)), (NONCE, meta.upload.hex()), (META, format_meta(meta))]
    if meta.group:
        header.append((LINK, meta.group.hex()))
    if xattrs:
        header.append((XATTRS, format_xattrs(xattrs)))
    return header
