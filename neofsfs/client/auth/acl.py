"""The basic ACL of a container: 32 bits, with one nibble for each operation.

Operations are "get", "head", "put", "delete", "search", "range" and "rangehash".
Roles are "owner" and "others"; the third, the container's storage nodes, is never ours.
"""

import difflib
import re

from neofsfs.errors import UserError

OPERATIONS = ("get", "head", "put", "delete", "search", "range", "rangehash")  # from the lowest nibble

_ROLE_BITS = {"owner": 8, "others": 2}
_BEARER_BIT = 1
_FINAL = 1 << 28

_FINAL_PRESETS = {
    "private": 0x1C8C8CCC,
    "public-read": 0x1FBF8CFF,
    "public-read-write": 0x1FBFBFFF,
    "public-append": 0x1FBF9FFF,
}
PRESETS = _FINAL_PRESETS | {f"eacl-{name}": bits & ~_FINAL for name, bits in _FINAL_PRESETS.items()}
# As `private`, but others may get and head objects, as far as the eACL or a bearer token lets them.
SHAREABLE = 0x0C8C8CFF


def parse_basic_acl(text: str) -> int:
    """Parses a preset's name, or hexadecimal bits with or without 0x. Returns the bits."""
    word = text.strip().lower()
    if word in PRESETS:
        return PRESETS[word]
    # Bare digits must fill all the nibbles, lest a Unix mode such as 644 pass for an ACL that locks the owner out.
    if re.fullmatch(r"0x[0-9a-f]{1,8}|[0-9a-f]{7,8}", word):
        return int(word, 16)
    close = difflib.get_close_matches(word[:40], PRESETS, n=1)
    advice = f"did you mean {close[0]}?" if close else f"use {', '.join(PRESETS)}, or bits such as 0x1C8C8CCC"
    raise UserError(f"unknown basic ACL {text[:40]!r}; {advice}")


def format_basic_acl(basic_acl: int) -> str:
    """Returns the preset's name if there is one, or else the bits in hexadecimal."""
    return next((name for name, bits in PRESETS.items() if bits == basic_acl), f"0x{basic_acl:08X}")


def allows(basic_acl: int, operation: str, role: str) -> bool:
    return bool(_nibble(basic_acl, operation) & _ROLE_BITS[role])


def is_final(basic_acl: int) -> bool:
    """Tells whether the eACL and bearer tokens are ignored."""
    return bool(basic_acl & _FINAL)


def bearer_allowed(basic_acl: int, operation: str) -> bool:
    """Tells whether a bearer token's table replaces the container's eACL for this operation."""
    return not is_final(basic_acl) and bool(_nibble(basic_acl, operation) & _BEARER_BIT)


def _nibble(basic_acl: int, operation: str) -> int:
    return basic_acl >> 4 * OPERATIONS.index(operation.lower()) & 0xF
