"""The values of `Posix-Meta` and `Posix-Xattrs`."""

import base64
import hashlib
import os
import re
import stat
from collections.abc import Mapping
from typing import NamedTuple

from neofsfs.client.ids import ID_SIZE
from neofsfs.format.acl import Acl

VERSION = "1"
INLINE_TARGET_MAX = 256
REPLACES_MAX = 32
REPLACES_PREFIX = 8
INLINE_XATTRS_MAX = 4096
XATTRS_MAX = 256 << 10
XATTRS_REFERENCE = b"user.neofs.xattrs"  # its value is the ID of the object that holds the others

_TYPES = {
    "f": stat.S_IFREG,
    "d": stat.S_IFDIR,
    "l": stat.S_IFLNK,
    "p": stat.S_IFIFO,
    "s": stat.S_IFSOCK,
    "c": stat.S_IFCHR,
    "b": stat.S_IFBLK,
}
_LETTERS = {bits: letter for letter, bits in _TYPES.items()}
_TIME = r"-?[0-9]{1,19}"
_VALUE_PATTERNS = {
    "t": "[fdlpscb]",
    "m": "[0-7]{1,4}",
    "u": "[0-9]{1,10}",
    "g": "[0-9]{1,10}",
    "at": _TIME,
    "mt": _TIME,
    "ct": _TIME,
    "id": "[0-9a-f]{32}",
    "k": "[0-9a-f]{16}",
    "r": "[0-9a-f]{16}(?:,[0-9a-f]{16}){0,31}",
    "l": r"[0-9a-f]{32}\.[0-9]{1,18}",
    "d": r"[0-9]{1,4}\.[0-9]{1,7}",
    "s": "[A-Za-z0-9_-]{2,5460}",
    "x": "1",
    "a": "[^;]*",  # a malformed ACL must leave the safe mode, and not the default of a foreign object
    "n": "[mug]*",
}
_OPTIONAL_KEYS = frozenset("rldsxan")
_KNOWN_FIELDS = re.compile(
    VERSION + "".join(f"(?:;{key}=({value})){'?' * (key in _OPTIONAL_KEYS)}" for key, value in _VALUE_PATTERNS.items())
)


# Version 2 is version 1 with more keys in front. Only manifests have it.
_OF_MANIFEST = re.compile(r"2;f=([0-9a-f]{32});z=([0-9]{1,19})(;j=1)?(?:;h=([0-9]{1,19}))?(;.*)")


class Meta(NamedTuple):
    mode: int  # type and permission bits, as in stat
    uid: int
    gid: int
    atime: int
    mtime: int
    ctime: int
    upload: bytes
    check: bytes
    replaces: tuple[bytes, ...] = ()
    group: bytes | None = None
    counter: int = 0
    rdev: int = 0
    target: bytes | None = None
    has_xattrs: bool = False
    acl: str = ""  # as `Acl.entries`
    lacks: str | None = None  # never stored: which of `m`, `u` and `g` another tool's attributes leave open
    file: bytes | None = None  # the last four are a manifest's: the ID that it shares with its layers,
    size: int = 0  # the file's size,
    has_log: bool = False  # whether log entries may follow,
    holes: int = 0  # and how many of the file's bytes no layer holds


def clamp_time(nanoseconds: int) -> int:
    """Times are kept in 64 bits, which reach from 1677 to 2262."""
    return max(-(2**63), min(nanoseconds, 2**63 - 1))


def path_check(stored_path: str, timestamp: str) -> bytes:
    """Ties metadata to one path and time, so that a clone made by an S3 copy is recognised."""
    return hashlib.sha256(f"{stored_path}\0{timestamp}".encode()).digest()[:8]


def format_meta(meta: Meta) -> str:
    acl = Acl(stat.S_IMODE(meta.mode), meta.acl)
    text = f"2;f={meta.file.hex()};z={meta.size}{';j=1' * meta.has_log}" if meta.file else VERSION
    if meta.holes:
        text += f";h={meta.holes}"
    text += (
        f";t={_LETTERS[stat.S_IFMT(meta.mode)]};m={acl.safe_mode:o};u={meta.uid};g={meta.gid}"
        f";at={meta.atime};mt={meta.mtime};ct={meta.ctime};id={meta.upload.hex()};k={meta.check.hex()}"
    )
    if meta.replaces:
        text += ";r=" + ",".join(prefix.hex() for prefix in meta.replaces)
    if meta.group:
        text += f";l={meta.group.hex()}.{meta.counter}"
    if stat.S_ISCHR(meta.mode) or stat.S_ISBLK(meta.mode):
        text += f";d={os.major(meta.rdev)}.{os.minor(meta.rdev)}"
    if meta.target and (len(meta.target) <= INLINE_TARGET_MAX or meta.lacks is not None):
        text += f";s={_to_base64(meta.target)}"
    if meta.has_xattrs:
        text += ";x=1"
    if acl.entries:
        text += f";a={acl.format()}"
    return text if meta.lacks is None else f"{text};n={meta.lacks}"


def is_newer_format(text: str) -> bool:
    version, separator, _ = text.partition(";")
    return bool(separator) and version != VERSION and version.isascii() and version.isdigit()


def parse_meta(text: str) -> Meta | None:
    """Parses the metadata attribute. Returns None if it is absent, malformed or of another version."""
    match = _KNOWN_FIELDS.fullmatch(text) or _KNOWN_FIELDS.fullmatch(_without_unknown_keys(text))
    if not match:
        return _parse_manifest_meta(text)
    kind, mode, uid, gid, atime, mtime, ctime, upload, check, replaces, link, device, target = match.groups()[:-3]
    xattrs, acl_text, lacks = match.groups()[-3:]
    try:
        meta = Meta(
            _TYPES[kind] | int(mode, 8),
            int(uid),
            int(gid),
            int(atime),
            int(mtime),
            int(ctime),
            bytes.fromhex(upload),
            bytes.fromhex(check),
            tuple(map(bytes.fromhex, replaces.split(","))) if replaces else (),
            bytes.fromhex(link[:32]) if link else None,
            int(link[33:]) if link else 0,
            os.makedev(*map(int, device.split("."))) if device else 0,
            _from_base64(target) if target else None,
            bool(xattrs),
            lacks=lacks,
        )
    except ValueError:
        return None
    if acl_text and (acl := Acl.parse(acl_text)) and acl.safe_mode == int(mode, 8):
        meta = meta._replace(mode=_TYPES[kind] | acl.mode, acl=acl.entries)
    times = meta[3:6]
    fits = max(meta.uid, meta.gid, meta.rdev) < 2**32 and min(times) >= -(2**63) and max(times) < 2**63
    return meta if fits and b"\0" not in (meta.target or b"") else None


def _parse_manifest_meta(text: str) -> Meta | None:
    match = _OF_MANIFEST.fullmatch(text)
    meta = parse_meta(VERSION + match[5]) if match else None
    if not (match and meta and stat.S_ISREG(meta.mode) and int(match[2]) < 2**63):
        return None
    size, holes = int(match[2]), int(match[4] or 0)
    return meta._replace(file=bytes.fromhex(match[1]), size=size, has_log=bool(match[3]), holes=min(holes, size))


def _without_unknown_keys(text: str) -> str:
    version, *fields = text.split(";")
    return ";".join([version, *(field for field in fields if field.partition("=")[0] in _VALUE_PATTERNS)])


def xattrs_size(xattrs: Mapping[bytes, bytes]) -> int:
    return sum(len(name) + len(value) for name, value in xattrs.items())


def format_xattrs(xattrs: Mapping[bytes, bytes]) -> str:
    return ",".join(f"{_to_base64(name)}:{_to_base64(value)}" for name, value in sorted(xattrs.items()))


def parse_xattrs(text: str) -> dict[bytes, bytes]:
    """Parses the xattrs attribute, leaving out malformed pairs."""
    xattrs = {}
    for pair in text.split(",") if text else ():
        try:
            name, value = map(_from_base64, pair.split(":"))
        except ValueError:
            continue
        if name and b"\0" not in name:
            xattrs[name] = value
    return xattrs


def pop_reference(xattrs: dict[bytes, bytes]) -> bytes | None:
    """Takes out the reference to large extended attributes. Returns their object's ID, if it is one."""
    holder = xattrs.pop(XATTRS_REFERENCE, b"")
    return holder if len(holder) == ID_SIZE else None


def find_xattr(text: str, name: bytes) -> bytes | None:
    """Returns one value from what `format_xattrs` wrote, without parsing the others."""
    _, found, rest = f",{text}".partition(f",{_to_base64(name)}:")
    return _from_base64(rest.partition(",")[0]) if found else None


def with_xattr(text: str, name: bytes, value: bytes | None) -> str:
    """Sets one value in what `format_xattrs` wrote, or with None removes it. The pairs are no longer sorted then."""
    before, _, rest = f",{text}".partition(f",{_to_base64(name)}:")
    pair = "" if value is None else format_xattrs({name: value})
    return ",".join(filter(None, (before[1:], pair, rest.partition(",")[2])))


def _to_base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _from_base64(text: str) -> bytes:
    return base64.b64decode(text + "=" * (-len(text) % 4), altchars=b"-_", validate=True)
