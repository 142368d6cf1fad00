"""POSIX access control lists, as they are stored and as Linux passes them in extended attributes."""

import re
import struct
from collections.abc import Callable
from typing import NamedTuple

ACCESS_XATTR = b"system.posix_acl_access"
DEFAULT_XATTR = b"system.posix_acl_default"
STORED_DEFAULT = b"user.neofs.default-acl"  # release 0.1.0 hides such names, and keeps them when it changes a file
NAMED_MAX = 128  # a listing carries them, and a page of it must fit one message

_OWNER, _USER, _OWNING_GROUP, _GROUP, _MASK, _OTHER = 1, 2, 4, 8, 16, 32
_VERSION = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")
_NO_ID = 2**32 - 1
_TEXT = re.compile(r"([0-7]{1,4})(?:,([0-7](?:,u[0-9]{1,10}:[0-7])*(?:,g[0-9]{1,10}:[0-7])*))?")
_NAMED = re.compile(r"([ug])([0-9]+):([0-7])")

Translate = Callable[[int], int]


class Acl(NamedTuple):
    """The mode holds the owner's entry, the mask and the entry for others, so `chmod` need not know about ACLs."""

    mode: int
    entries: str = ""  # the owning group's permissions and the named entries, as in `4,u1000:6,g100:0`

    @classmethod
    def parse(cls, text: str) -> "Acl | None":
        match = _TEXT.fullmatch(text)
        acl = cls(int(match[1], 8), match[2] or "") if match else None
        return acl if acl and all(number < _NO_ID for _, _, number in acl.named()) else None

    def format(self) -> str:
        return f"{self.mode & 0o7777:o},{self.entries}".rstrip(",")

    @classmethod
    def from_xattr(cls, value: bytes, uid: Translate, gid: Translate) -> "Acl":
        """Decodes a value that the kernel has validated."""
        entries = list(_ENTRY.iter_unpack(value[len(_VERSION) :]))
        granted = {tag: permissions for tag, permissions, _ in entries}
        mode = granted[_OWNER] << 6 | granted.get(_MASK, granted[_OWNING_GROUP]) << 3 | granted[_OTHER]
        if _MASK not in granted:
            return cls(mode)
        users = (f"u{uid(number)}:{permissions}" for tag, permissions, number in entries if tag == _USER)
        groups = (f"g{gid(number)}:{permissions}" for tag, permissions, number in entries if tag == _GROUP)
        return cls(mode, ",".join([str(granted[_OWNING_GROUP]), *users, *groups]))

    def to_xattr(self, uid: Translate, gid: Translate) -> bytes:
        owner, group, other = self.mode >> 6 & 7, self.mode >> 3 & 7, self.mode & 7
        entries = [(_OWNER, owner, _NO_ID), (_OTHER, other, _NO_ID)]
        if self.entries:
            entries += [(_OWNING_GROUP, int(self.entries[0]), _NO_ID), (_MASK, group, _NO_ID)]
        else:
            entries.append((_OWNING_GROUP, group, _NO_ID))
        entries += ((tag, granted, (uid if tag == _USER else gid)(number)) for tag, granted, number in self.named())
        entries.sort(key=lambda entry: (entry[0], entry[2]))
        return _VERSION + b"".join(_ENTRY.pack(*entry) for entry in entries)

    def named(self) -> list[tuple[int, int, int]]:
        """Returns the tag, permissions and ID of each named entry."""
        found = _NAMED.findall(self.entries)
        return [(_USER if kind == "u" else _GROUP, int(granted), int(number)) for kind, number, granted in found]

    @property
    def safe_mode(self) -> int:
        """The widest mode that alone gives nobody more than the ACL does, whichever groups they are in."""
        if not self.entries:
            return self.mode
        mask = self.mode >> 3 & 7
        group, other = int(self.entries[0]) & mask, self.mode & 7
        for tag, granted, _ in self.named():
            other &= granted & mask
            if tag == _USER:  # a named group cannot take anything from the members of the owning one
                group &= granted
        return self.mode & ~0o77 | group << 3 | other
