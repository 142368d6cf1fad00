"""Modes, ACLs, owners, times and extended attributes. The kernel has checked the caller's permissions already."""

import errno
import json
import stat
import time
from dataclasses import dataclass
from typing import NamedTuple

from neofsfs.client.ids import encode_id
from neofsfs.format import attributes
from neofsfs.format.acl import ACCESS_XATTR, DEFAULT_XATTR, NAMED_MAX, STORED_DEFAULT, Acl
from neofsfs.format.meta import XATTRS_MAX, clamp_time, find_xattr, parse_xattrs, with_xattr, xattrs_size
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.state import State
from neofsfs.sync.content.headers import Headers
from neofsfs.sync.core.network import Network
from neofsfs.sync.push.edits import Edits
from neofsfs.vfs.errors import Refusal
from neofsfs.vfs.files import Files
from neofsfs.vfs.guard import Guard

_OURS = b"user.neofs."
_OBJECT_ATTRIBUTE = b"user.neofs.attr."
_DIRECTORY_TYPE = (_OBJECT_ATTRIBUTE + attributes.CONTENT_TYPE.encode(), attributes.DIRECTORY_TYPE.encode())
_STORED_NAMESPACES = (b"user.", b"trusted.", b"security.")
_NAMES_MAX = (64 << 10) - 64  # what `listxattr` can return, less the names of the ACLs
_RESERVED_KEYS = ("__NEOFS__", "__SYSTEM__", "$Object:", "S3-", "s3MetaType")


class Change(NamedTuple):
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime: int | None = None
    mtime: int | None = None
    size: int | None = None


@dataclass
class Metadata:
    _state: State
    _guard: Guard
    _files: Files
    _headers: Headers
    _edits: Edits
    _network: Network

    async def change(self, inode: Inode, change: Change, has_handle: bool) -> None:
        if not (has_handle and inode.writers):
            await self._guard.check_changeable(inode)
        with self._state.db:
            if change.size is not None:
                self._files.truncate(inode, change.size)
            if change.mode is not None:
                inode.mode = stat.S_IFMT(inode.mode) | stat.S_IMODE(change.mode)
            if change.uid is not None:
                inode.uid = change.uid
            if change.gid is not None:
                inode.gid = change.gid
            if change.atime is not None:
                inode.atime = clamp_time(change.atime)
            if change.mtime is not None:
                inode.mtime = clamp_time(change.mtime)
            self._record(inode)

    def _record(self, inode: Inode) -> None:
        inode.ctime = time.time_ns()
        self._edits.changed(inode)

    async def list_xattrs(self, inode: Inode) -> list[bytes]:
        await self._guard.ensure_metadata(inode)
        stored = await self._headers.load_xattrs(inode)
        acls = [ACCESS_XATTR] * bool(inode.acl) + [DEFAULT_XATTR] * (STORED_DEFAULT in stored)
        return acls + [name for name in stored if name.startswith(_STORED_NAMESPACES) and not name.startswith(_OURS)]

    async def get_acl(self, inode: Inode, name: bytes) -> Acl:
        await self._guard.ensure_metadata(inode)
        if name == ACCESS_XATTR and inode.acl:
            return Acl(inode.mode, inode.acl)
        if name == DEFAULT_XATTR and inode.is_dir and (default := await self._headers.load_default_acl(inode)):
            return default
        raise Refusal(errno.ENODATA)

    async def set_access_acl(self, inode: Inode, acl: Acl | None, *, keeps_setgid: bool = True) -> None:
        """Sets the ACL and with it the mode, or with None removes it."""
        _check_length(acl)
        await self._guard.check_changeable(inode)
        if acl and acl.entries:
            extra, _ = await self._headers.load_all(inode)
            self._guard.check_writable(inode)
            self._check_fits(inode, extra, acl.entries)
        with self._state.db:
            inode.acl = acl.entries if acl else ""
            if acl:
                inode.mode = inode.mode & ~(0o777 if keeps_setgid else 0o777 | stat.S_ISGID) | acl.mode
            self._record(inode)

    async def set_default_acl(self, directory: Inode, acl: Acl | None) -> None:
        _check_length(acl)
        await self._guard.ensure_metadata(directory)
        if acl or await self._headers.load_default_acl(directory):
            await self._set(directory, STORED_DEFAULT, acl.format().encode() if acl else None)

    def _check_fits(self, inode: Inode, extra: dict[str, str], acl: str) -> None:
        paths = map(self._state.tree.path_of, self._state.tree.names_of(inode.ino))
        if not all(attributes.fits(path, extra, acl, sealed=self._state.is_encrypted) for path in paths):
            raise Refusal(errno.ENOSPC)

    async def get_xattr(self, inode: Inode, name: bytes) -> bytes:
        value = None
        if name.startswith(_OURS):
            value = await self._own_xattr(inode, name)
        elif not name.startswith(_STORED_NAMESPACES):
            raise Refusal(errno.EOPNOTSUPP)
        elif self._network.online or inode.xattrs or not name.startswith(b"security."):
            # The kernel asks for security attributes before each write, which must not wait for an outage to end.
            await self._guard.ensure_metadata(inode)
            value = None if inode.xattrs == "" else await self._headers.load_xattr(inode, name)
        if value is None:
            raise Refusal(errno.ENODATA)
        return value

    async def _own_xattr(self, inode: Inode, name: bytes) -> bytes | None:
        if name == b"user.neofs.control" and inode.ino == ROOT:
            return bytes(self._state.directory.absolute())
        if name == b"user.neofs.state":
            return self.state_of(inode)[0].encode()
        stored = inode.base
        if name == b"user.neofs.oid":
            return encode_id(stored).encode() if stored else None
        if not name.startswith(_OBJECT_ATTRIBUTE):
            return None
        key = name.removeprefix(_OBJECT_ATTRIBUTE).decode("utf-8", "replace")
        value = (await self._headers.load_extra(inode)).get(key)
        if value is None and stored and (inode.virtual or key == attributes.CONTENT_TYPE or attributes.is_own(key)):
            value = (await self._headers.read(stored)).attributes.get(key)
        return None if value is None else value.encode()

    def state_of(self, inode: Inode) -> tuple[str, str | None]:
        """Returns one of `stored`, `pending` and `failed`, with the cause of a failure."""
        entries = self._state.tree.names_of(inode.ino)
        if error := next((entry.error for entry in entries if entry.error), self._state.content(inode).failure()):
            return "failed", error
        if not any(entry.dirty for entry in entries):
            return "stored", None
        cause = self._network.lasting_cause
        return "failed" if cause else "pending", cause

    async def set_xattr(self, inode: Inode, name: bytes, value: bytes | None) -> None:
        """Sets an attribute, or with None removes it."""
        if not name.startswith(_STORED_NAMESPACES):
            raise Refusal(errno.EOPNOTSUPP)
        if name.startswith(_OURS) and not name.startswith(_OBJECT_ATTRIBUTE):
            raise Refusal(errno.EPERM)
        if (name, value) == _DIRECTORY_TYPE and not inode.is_dir:
            raise Refusal(errno.EINVAL)  # once the file is empty, other clients would take it for a directory
        await self._set(inode, name, value)

    async def _set(self, inode: Inode, name: bytes, value: bytes | None) -> None:
        await self._guard.check_changeable(inode)
        extra, xattrs = await self._headers.load_all(inode)
        self._guard.check_writable(inode)
        is_object_attribute = name.startswith(_OBJECT_ATTRIBUTE)
        if is_object_attribute:
            _assign(extra, _attribute_key(name), None if value is None else _attribute_text(value))
        elif value is None and find_xattr(xattrs, name) is None:
            raise Refusal(errno.ENODATA)
        else:
            xattrs = with_xattr(xattrs, name, value)
        if is_object_attribute and inode.ino == ROOT and not self._state.tree.path(ROOT):
            raise Refusal(errno.EOPNOTSUPP)  # the container's root is no object
        if value is not None and is_object_attribute:
            self._check_fits(inode, extra, inode.acl)
        elif value is not None and _are_too_many(xattrs):
            raise Refusal(errno.ENOSPC)
        with self._state.db:
            inode.extra, inode.xattrs = json.dumps(extra), xattrs
            if is_object_attribute:  # others search the object itself, so a companion would not do
                self._state.content(inode).mark_changed()
            self._record(inode)


def _check_length(acl: Acl | None) -> None:
    if acl and len(acl.named()) > NAMED_MAX:
        raise Refusal(errno.ENOSPC)


def _are_too_many(text: str) -> bool:
    xattrs = parse_xattrs(text) if len(text) > _NAMES_MAX else {}  # the text is longer than what it holds
    return xattrs_size(xattrs) > XATTRS_MAX or sum(len(name) + 1 for name in xattrs) > _NAMES_MAX


def _assign(values: dict[str, str], key: str, value: str | None) -> None:
    if value is not None:
        values[key] = value
    elif values.pop(key, None) is None:
        raise Refusal(errno.ENODATA)


def _attribute_key(name: bytes) -> str:
    key = _attribute_text(name.removeprefix(_OBJECT_ATTRIBUTE))
    if attributes.is_own(key) or key.startswith(_RESERVED_KEYS):
        raise Refusal(errno.EPERM)
    return key


def _attribute_text(data: bytes) -> str:
    """Decodes an attribute. NeoFS takes only UTF-8 text that is not empty and has no NUL."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = ""
    if not text or "\0" in text:
        raise Refusal(errno.EINVAL)
    return text
