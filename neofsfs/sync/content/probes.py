"""Finds out at `open` whether a stored file can be read, while the kernel can still look for a newer one."""

from dataclasses import dataclass

from neofsfs.client.errors import NotFound
from neofsfs.format import attributes
from neofsfs.state.content_map import Stored
from neofsfs.state.inodes import Inode
from neofsfs.state.manifests import Manifests
from neofsfs.sync.content.downloads import SMALL, Downloads
from neofsfs.sync.content.headers import Headers
from neofsfs.sync.content.layer_maps import LayerMaps
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTasks
from neofsfs.worker.jobs import Encrypted


@dataclass
class Probes:
    _network: Network
    _downloads: Downloads
    _headers: Headers
    _fates: Fates
    _manifests: Manifests
    _maps: LayerMaps
    _running: SharedTasks[bytes]

    async def seems_gone(self, inode: Inode, stored: Stored) -> bool:
        """Waits briefly for the answer, and takes silence for no. Raises Encrypted."""
        if not self._network.online:
            return False
        probe = self._running.join(stored.id, lambda: self._probe(inode, stored))
        await self._network.briefly(probe)
        if isinstance(probe.error, Encrypted):
            raise probe.error
        return isinstance(probe.error, NotFound)

    async def _probe(self, inode: Inode, stored: Stored) -> None:
        if self._manifests.map(stored) is None:
            await self._maps.load(stored)
        elif stored.size <= SMALL and not stored.is_manifest:
            await self._downloads.fetch(stored, 0, stored.size)
        elif await self._fates.is_gone(stored.id):
            raise NotFound("the object is gone")
        elif stored.foreign and attributes.is_encrypted(await self._headers.load_extra(inode)):
            raise Encrypted("the S3 gateway encrypted this file with its user's key")
