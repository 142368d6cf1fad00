"""Finds out in which stored layers a layered file's bytes lie."""

import contextlib
from dataclasses import dataclass

from neofsfs.client.errors import AlreadyRemoved, Corrupt, NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.state.content_map import ContentMap, Stored
from neofsfs.state.state import State
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTasks
from neofsfs.worker.jobs import ReadManifest


@dataclass
class LayerMaps:
    _state: State
    _network: Network
    _fates: Fates
    _reading: SharedTasks[Stored]

    async def load(self, stored: Stored) -> ContentMap:
        while (content := self._state.manifests.map(stored)) is None:
            await self._reading.join(stored, lambda: self._read(stored)).outcome()
        return content

    async def _read(self, stored: Stored) -> None:
        described = await self._network.call(ReadManifest(stored))
        with contextlib.suppress(OSError), self._state.db:  # a full disk must not keep the file from being read
            self._state.manifests.save(stored.id, described)
        self._state.manifests.remember(stored, described)

    async def resolve(self, content: ContentMap) -> ContentMap:
        """Returns a map in which the layers stand in for any manifest."""
        maps = {stored: await self.load(stored) for stored in content.objects if stored.is_manifest}
        extents = []
        for extent in content.extents:
            if extent.stored and extent.stored.is_manifest:
                parts = maps[extent.stored].data(*extent.source_range)
                extents += [part.moved(extent.start - extent.offset) for part in parts]
            else:
                extents.append(extent)
        return ContentMap(content.size, extents)

    async def explain(self, stored: Stored, missing: NeoFSError) -> NeoFSError:
        """Returns the error for a layer that is not found: its file has been deleted, or is damaged."""
        if await self._fates.is_gone(stored.id):
            return AlreadyRemoved(f"manifest {encode_id(stored.id)} has been deleted, and so have its layers")
        return Corrupt(f"a layer of manifest {encode_id(stored.id)} is missing: {missing}")
