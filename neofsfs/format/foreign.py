"""The times, modes, owners and links that S3 clients store in attributes of their own. A malformed value is ignored."""

import re
import stat
from collections.abc import Mapping
from urllib.parse import unquote_to_bytes

from neofsfs.format.meta import Meta, clamp_time

FOLDER_SUFFIX = "_$folder$"  # Hadoop's marker of a directory
LINK_SUFFIX = ".rclonelink"
DIRECTORY_TYPES = ("application/x-directory", "application/directory", "httpd/unix-directory")
TARGET_MAX = 4095

_LISTS = ("s3cmd-attrs", "mc-attrs")  # of `key:value` pairs, separated by slashes
_TARGET = "--symlink-target"  # GeeseFS's
SEARCHED = ("mtime", "mode", "uid", "gid", *_LISTS, _TARGET)  # as many as one search returns beside the path

_TIME = re.compile(r"(-?)([0-9]{1,10})(?:\.([0-9]{1,9})[0-9]*|#([0-9]{1,9}))?")
_DEVICES = (stat.S_IFCHR, stat.S_IFBLK)
_WITHOUT_PAYLOAD = (stat.S_IFIFO, stat.S_IFSOCK, *_DEVICES)


def metadata(attributes: Mapping[str, str], file_type: int, size: int, seconds: int) -> Meta | None:
    """Returns what the attributes say of an object whose name implies this type, and that was written at `seconds`."""
    values = {key: value for name in _LISTS for key, _, value in _pairs(attributes.get(name, ""))}
    values |= {key: value.strip() for key, value in attributes.items() if value}
    mode, mtime = _mode(values.get("mode", ""), file_type, size), _time(values.get("mtime", ""))
    uid, gid, rdev = (_number(values.get(key, "")) for key in ("uid", "gid", "rdev"))
    target = unquote_to_bytes(attributes.get(_TARGET, ""))
    if file_type != stat.S_IFREG or size or len(target) > TARGET_MAX or b"\0" in target:
        target = b""
    if target or file_type == stat.S_IFLNK:
        mode = stat.S_IFLNK | 0o777
    if (mode, uid, gid, mtime) == (None,) * 4:
        return None
    ctime = clamp_time(seconds * 10**9)
    mtime = ctime if mtime is None else mtime
    lacks = "".join(key for key, value in zip("mug", (mode, uid, gid), strict=True) if value is None)
    meta = Meta(mode or file_type, uid or 0, gid or 0, mtime, mtime, ctime, bytes(16), bytes(8))
    return meta._replace(rdev=rdev or 0, target=target or None, lacks=lacks)


def is_device(meta: Meta | None) -> bool:
    """Tells whether the device's number, which is not among SEARCHED, is needed too."""
    return meta is not None and stat.S_IFMT(meta.mode) in _DEVICES


def _pairs(text: str) -> list[tuple[str, str, str]]:
    return [pair.partition(":") for pair in text.split("/")]


def _number(text: str) -> int | None:
    return int(text) if re.fullmatch("[0-9]{1,10}", text) and int(text) < 2**32 - 1 else None


def _time(text: str) -> int | None:
    """Parses seconds with a fraction, or as mc writes them, with `#` and nanoseconds."""
    if not (match := _TIME.fullmatch(text)):
        return None
    sign, seconds, fraction, nanoseconds = match.groups("")
    time = int(f"{sign}{seconds}{fraction:0<9}") + int(nanoseconds or 0)
    return time if time == clamp_time(time) else None


def _mode(text: str, file_type: int, size: int) -> int | None:
    """Reads rclone's octal and the others' decimal. Only one of the two gives a type that the object can have."""
    if not re.fullmatch("[0-9]{1,7}", text):
        return None
    types: tuple[int, ...] = (stat.S_IFREG, stat.S_IFLNK) if 0 < size <= TARGET_MAX else (stat.S_IFREG,)
    if file_type == stat.S_IFDIR:
        types = (stat.S_IFDIR, 0)  # s3fs gives a new directory no type
    elif not size:
        types += _WITHOUT_PAYLOAD
    # As a decimal number, 755 would be a sticky directory that everyone can write to.
    readings = [] if re.fullmatch("0.*|[67][0-7]{2}", text) else [(int(text), types)]
    if re.fullmatch("[0-7]+", text):
        readings.append((int(text, 8), (*types, 0)))
    mode = next((mode for mode, possible in readings if mode & ~0o7777 in possible), None)
    return mode if mode is None or mode > 0o7777 else mode | file_type
