"""Finding inodes, by number, by name or in a directory stream, and how long the answers hold."""

import errno
from collections.abc import Generator
from dataclasses import dataclass

from neofsfs.client.errors import Incomplete
from neofsfs.format import names
from neofsfs.state.inodes import ROOT, Inode, Inodes
from neofsfs.state.tree import Tree
from neofsfs.sync.pull.groups import Groups
from neofsfs.sync.pull.listings import Listings
from neofsfs.sync.push.orphans import Orphans
from neofsfs.vfs import special
from neofsfs.vfs.errors import Refusal


@dataclass
class Lookups:
    _tree: Tree
    _inodes: Inodes
    _listings: Listings
    _groups: Groups
    _orphans: Orphans
    _special: special.Special

    def inode(self, ino: int) -> Inode:
        inode = self._inodes.find(ino)
        if inode is None:
            raise Refusal(errno.ESTALE)
        return inode

    def forget(self, ino: int) -> None:
        """Notes that the kernel holds an inode no longer."""
        self._orphans.forgotten(ino)

    def generation(self, ino: int) -> int:
        return self._inodes.generation(ino)

    async def lookup(self, directory: Inode, name: bytes) -> Inode | None:
        if name in (b".", b".."):  # the kernel opens a file handle, so it need not be a directory
            if not directory.nlink or (directory.virtual and name == b".."):
                raise Refusal(errno.ESTALE)
            return directory if name == b"." else self.parent(directory)
        if directory.virtual:
            return await self._special.lookup(directory, name)
        if directory.ino == ROOT and self._special.covers(name):
            return self._special.top()
        if len(name) > names.NAME_MAX:
            raise Refusal(errno.ENAMETOOLONG)
        try:
            await self._listings.ensure_name(directory, name)
        except Incomplete:
            if self._tree.get(directory.ino, name) is None:  # only absence is in doubt
                raise
        return self.child(directory, name)

    def child(self, directory: Inode, name: bytes) -> Inode | None:
        """Returns what is known to have a name, without asking the network."""
        entry = self._tree.get(directory.ino, name)
        return self._inodes[entry.ino] if entry else None

    def parent(self, directory: Inode) -> Inode:
        parents = (self._inodes.find(entry.parent) for entry in self._tree.names_of(directory.ino))
        return next(parents, None) or directory

    async def entries(
        self, directory: Inode, after: int, *, renew: bool
    ) -> Generator[tuple[int, bytes, Inode], None, None]:
        """Returns the position, name and inode of each entry after a position, as `Tree.stat_stream` does."""
        if directory.virtual:
            found = await self._special.entries(directory)
            return ((n, *entry) for n, entry in enumerate(found.items(), 1) if n > after)
        if renew:
            await self._listings.ensure(directory)
        return self._tree.stat_stream(directory.ino, after)

    def fresh_for(self, inode: Inode) -> float | None:
        """Returns how long an inode's attributes may be cached, or None if the kernel is told when they change."""
        return self._groups.fresh_for(inode.link_group) if inode.link_group else self._listings.fresh_for(inode.ino)

    async def renew(self, inode: Inode) -> None:
        """Brings the attributes up to date, and with them a directory's entries or a file's hard links."""
        if inode.listed and self._listings.fresh_for(inode.ino) is not None:
            await self._listings.ensure(inode)
        elif inode.link_group:
            await self._groups.ensure(inode)
