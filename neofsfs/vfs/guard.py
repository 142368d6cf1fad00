"""Whether a file may be changed, as far as the kernel's permission checks cannot know."""

import errno
from dataclasses import dataclass

from neofsfs.format.rows import NEWER_FORMAT
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.objects import Objects
from neofsfs.sync.core.network import Network
from neofsfs.sync.pull.groups import Groups
from neofsfs.sync.pull.listings import Listings
from neofsfs.sync.pull.locks import Locks
from neofsfs.vfs.errors import Refusal


@dataclass
class Guard:
    _objects: Objects
    _network: Network
    _listings: Listings
    _groups: Groups
    _locks: Locks

    def check_writable(self, inode: Inode) -> None:
        if self._network.read_only or inode.virtual:
            raise Refusal(errno.EROFS)
        if inode.superseded:
            raise Refusal(errno.ESTALE)  # the kernel looks the path up again

    async def recheck_rights(self) -> None:
        """Asks whether a token was renewed, or the eACL changed, since writing was refused."""
        if self._network.read_only:
            await self._network.recheck()

    async def ensure_metadata(self, inode: Inode) -> None:
        """The root alone exists before a listing has described it, and until then has defaults."""
        if inode.ino == ROOT and not inode.listed:
            await self._listings.ensure(inode)

    async def check_changeable(self, inode: Inode) -> None:
        """Raises the refusal, if any. It may wait for the network, so read the tree again afterwards."""
        await self.recheck_rights()
        await self.ensure_metadata(inode)
        if inode.base and not inode.virtual:
            await self._groups.ensure(inode)
            await self._locks.ensure()
        self.check_writable(inode)
        if inode.base and (inode.base_flags & NEWER_FORMAT or self._locks.protects(inode)):
            raise Refusal(errno.EPERM)

    async def check_movable_below(self, path: bytes) -> None:
        await self._locks.ensure()
        if self._locks.protects_below(path) or self._objects.any_within(path, NEWER_FORMAT):
            raise Refusal(errno.EPERM)
