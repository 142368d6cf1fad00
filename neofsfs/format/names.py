"""Between Linux names, which are bytes, and attribute values, which must be UTF-8 text.

A path is bytes with no slash at either end; the container's root is the empty path.
"""

import re

NAME_MAX = 255

_NOT_NAMES = frozenset({b"", b".", b".."})
_NEEDS_ESCAPE = re.compile("[\udc80-\udcff\uef80-\uefff]")
_ESCAPED = re.compile("[\uef80-\uefff]")
_ESCAPE_BASE = 0xEF00
_SURROGATE_BASE = 0xDC00


def _escape(match: re.Match[str]) -> str:
    return "".join(chr(_ESCAPE_BASE + byte) for byte in match[0].encode("utf-8", "surrogateescape"))


def encode_path(path: bytes) -> str:
    """Returns the stored spelling of a path. Every path has exactly one."""
    return _NEEDS_ESCAPE.sub(_escape, path.decode("utf-8", "surrogateescape"))


def decode_path(stored: str) -> bytes | None:
    """Returns the path that is stored as this text, or None if no path is."""
    if stored.isascii():
        return stored.encode()
    unescaped = _ESCAPED.sub(lambda match: chr(ord(match[0]) - _ESCAPE_BASE + _SURROGATE_BASE), stored)
    path = unescaped.encode("utf-8", "surrogateescape")
    return path if encode_path(path) == stored else None


def is_showable(path: bytes) -> bool:
    """Tells whether every component could be the name of a directory entry."""
    components = path.split(b"/")
    fits = len(path) <= NAME_MAX or max(map(len, components)) <= NAME_MAX
    return fits and b"\0" not in path and _NOT_NAMES.isdisjoint(components)


def join(directory: bytes, name: bytes) -> bytes:
    return directory + b"/" + name if directory else name


def split(path: bytes) -> tuple[bytes, bytes]:
    directory, _, name = path.rpartition(b"/")
    return directory, name


def is_within(path: bytes, top: bytes) -> bool:
    return not top or path == top or path.startswith(top + b"/")


def conflict_name(name: bytes, object_id: bytes) -> bytes:
    """Returns the name under which a concurrent edit of `name` appears, the same on every mount."""
    tag = b".conflict-" + object_id[:4].hex().encode()
    dot = name.rfind(b".")
    if dot <= 0 or len(name) - dot + len(tag) >= NAME_MAX:
        dot = len(name)
    extension = name[dot:]
    keep = min(dot, NAME_MAX - len(tag) - len(extension))
    while 1 < keep < dot and name[keep] & 0xC0 == 0x80:  # do not cut a character in two
        keep -= 1
    return name[:keep] + tag + extension
