"""The read-only `.neofs` folder at the root: any object by its ID, and the older versions of files.

It bypasses the tree's permissions, so only the mounting user may enter it.
"""

import os
import stat
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from weakref import WeakKeyDictionary

import cachetools

from neofsfs.client.errors import NotFound
from neofsfs.client.ids import decode_id
from neofsfs.format import attributes, names
from neofsfs.format.rows import FOREIGN, Row
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.state import State
from neofsfs.sync.content.headers import Headers
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.pull.reconcile import Version, inode_for
from neofsfs.vfs.history import History
from neofsfs.vfs.owners import Owners

NAME = b".neofs"
_OBJECTS, _VERSIONS = NAME + b"/objects", NAME + b"/versions"


def version_name(row: Row) -> bytes:
    """Sorts by time, and keeps the extension so that programs open it as they would the file."""
    when = datetime.fromtimestamp(max(0, row.seconds), UTC)
    extension = os.path.splitext(row.name)[1][:32]
    return f"{when:%Y-%m-%dT%H%M%SZ}-{row.id[:4].hex()}".encode() + extension


@dataclass
class Special:
    _state: State
    _history: History
    _headers: Headers
    _fates: Fates
    _owners: Owners

    def __post_init__(self) -> None:
        self._inodes = self._state.inodes
        # One that falls out gives ESTALE, upon which the kernel looks it up again.
        self._by_path: cachetools.LRUCache[bytes, Inode] = cachetools.LRUCache(16384)
        self._paths: WeakKeyDictionary[Inode, bytes] = WeakKeyDictionary()

    def top(self) -> Inode:
        return self._directory(NAME)

    def covers(self, path: bytes) -> bool:
        """Tells whether a path under the mountpoint leads here. A stored file with this folder's name comes first."""
        return names.is_within(path, NAME) and self._state.tree.get(ROOT, NAME) is None

    async def find(self, path: bytes) -> Inode | None:
        inode: Inode | None = self.top()
        for name in path.split(b"/")[1:]:
            inode = await self.lookup(inode, name) if inode and inode.is_dir else None
        return inode

    async def lookup(self, directory: Inode, name: bytes) -> Inode | None:
        path = self._paths[directory]
        if path == _OBJECTS:
            return await self._object(name)
        if path == NAME:
            return (await self.entries(directory)).get(name)
        if await self._history.has(names.join(self._stored_path(path), name)):
            return self._directory(names.join(path, name))
        version = (await self._versions(path)).get(name)
        return await self._version(names.join(path, name), version) if version else None

    def _stored_path(self, path: bytes) -> bytes:
        return (self._state.tree.path(ROOT) + path.removeprefix(_VERSIONS)).strip(b"/")

    async def _versions(self, path: bytes) -> dict[bytes, Version]:
        return {version_name(version.row): version for version in await self._history.versions(self._stored_path(path))}

    async def entries(self, directory: Inode) -> dict[bytes, Inode]:
        path = self._paths[directory]
        if path == NAME:
            return {names.split(child)[1]: self._directory(child) for child in (_OBJECTS, _VERSIONS)}
        if path == _OBJECTS:
            return {}
        children = await self._history.names_in(self._stored_path(path))
        entries = {name: self._directory(names.join(path, name)) for name in children}
        for name, version in (await self._versions(path)).items():
            if inode := await self._version(names.join(path, name), version):
                entries[name] = inode
        return dict(sorted(entries.items()))

    async def _version(self, path: bytes, version: Version) -> Inode | None:
        """In an encrypted container, leaves out a row that a node has paired with another object's ID."""
        if self._state.is_encrypted and path not in self._by_path:
            try:
                signed = await self._headers.signed_row(version.row)
            except NotFound:
                return None
            if not (signed and signed.agrees_with(version.row)):
                return None
        return self._file(path, version)

    async def _object(self, name: bytes) -> Inode | None:
        try:
            header = await self._headers.read(decode_id(name.decode()))
        except (ValueError, NotFound):
            return None
        if await self._fates.is_gone(header.id):
            return None  # the header was a remembered one
        stamp = header.attributes.get(attributes.TIMESTAMP, "")
        timestamp = int(stamp) if stamp.isascii() and stamp.isdigit() and len(stamp) < 20 else 0
        row = Row(header.id, _OBJECTS, name, FOREIGN, timestamp, header.size, "")
        return self._file(row.path, Version.of(row))

    def _directory(self, path: bytes) -> Inode:
        if path not in self._by_path:
            now, mode = time.time_ns(), stat.S_IFDIR | 0o500
            uid, gid = self._owners.stored(os.getuid(), os.getgid())
            self._add(path, Inode(self._inodes.new_number(), mode, uid, gid, now, now, now))
        return self._by_path[path]

    def _file(self, path: bytes, version: Version) -> Inode:
        if path not in self._by_path:
            self._add(path, inode_for(self._inodes.new_number(), version, self._inodes.defaults))
        return self._by_path[path]

    def _add(self, path: bytes, inode: Inode) -> None:
        inode.virtual, inode.nlink, inode.layers = True, 1, []
        self._by_path[path], self._paths[inode] = inode, path
        self._inodes.remember(inode)
