"""Sends a planned manifest with its new layer, or a log entry, and checks that what they build on is still there.

No layer is ever deleted here once it is whole, since another mount may have seen it and begun to use it.
"""

from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.format import attributes
from neofsfs.format.attributes import Header
from neofsfs.format.manifest import entry_text
from neofsfs.format.rows import Row
from neofsfs.state.chains import Stage
from neofsfs.state.content_map import ContentMap
from neofsfs.state.inodes import Inode
from neofsfs.state.journal import Put
from neofsfs.state.manifests import Described, Entry, SpareLayer, manifest_text, with_layer
from neofsfs.state.state import State
from neofsfs.sync.content.copies import Copies
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.push.layering import Layering
from neofsfs.sync.push.planning import Planner
from neofsfs.worker.jobs import FindLost

Send = Callable[[bytes, Header, ContentMap | bytes], Awaitable[bytes]]  # upload ID, header, payload; gives the ID

_LOSSES_MAX = 4


class Lost(Exception):
    """The manifest was not sent, as objects that it relies on are gone."""

    def __init__(self, ids: set[bytes]) -> None:
        self.ids = ids


@dataclass
class Sent:
    id: bytes
    lost: set[bytes] = field(default_factory=set)  # what it relies on that turned out to be gone, or about to go
    content: ContentMap | None = None  # a manifest's
    payload: bytes = b""


@dataclass
class LayeredPuts:
    _state: State
    _network: Network
    _planner: Planner
    _layering: Layering
    _copies: Copies
    _fates: Fates
    _disk_sync: DiskSync
    _losses: Counter[int] = field(default_factory=Counter)  # by inode, the Puts in a row that relied on something lost

    async def send(self, inode: Inode, put: Put, send: Send, resume: bool) -> Sent:
        """Makes one attempt. With `resume`, an earlier one may have stored any part."""
        if self._losses[inode.ino] >= _LOSSES_MAX:
            del self._losses[inode.ino]
            raise NeoFSError("its layers keep vanishing as soon as they are stored")
        if put.is_log_entry:
            assert put.source
            entry = await send(put.id, put.header, await self._copies.payload(inode, put))
            return Sent(entry, await self._network.run(FindLost([put.source], noticed=put.source)))
        if put.ranges and put.layer is None:
            assert put.layer_upload
            header = attributes.layer_header(put.file, put.layer_upload)
            layer = await send(put.layer_upload, header, await self._copies.payload(inode, put))
            with self._state.db:
                self._state.journal.note_layer(put, layer)
                self._state.spool.chains.end(put.layer_upload, Stage.FINISHED)
            put.layer = layer
        await self._disk_sync.sync()
        kept = Described(put.file, put.kept.encode(), []).content()
        content = with_layer(kept, put.layer, put.ranges, put.size) if put.layer and put.ranges else kept
        await self._check_before(put, kept, resume)
        payload = manifest_text(content).encode()
        manifest = await send(put.id, put.header, payload)
        return Sent(manifest, await self._find_lost(put.source, put.layer), content, payload)

    async def _find_lost(self, source: bytes | None, layer: bytes | None) -> set[bytes]:
        needed = list(filter(None, [source, layer]))
        lost = await self._network.run(FindLost(needed, noticed=layer)) if needed else set()
        if source in lost and not await self._fates.is_gone(source):  # its holders may only be down
            lost.remove(source)
        return lost

    async def _check_before(self, put: Put, kept: ContentMap, resume: bool) -> None:
        """Spares readers a manifest that lacks layers. One that may be stored already is given up only if it does."""
        lost = await self._find_lost(put.source, put.layer if resume else None)
        is_readable = resume and lost == {put.source}
        if is_readable and not await self._network.run(FindLost([each.id for each in kept.objects], noticed=None)):
            return
        if lost:
            raise Lost(lost)

    async def keep_in_cache(self, inode: Inode, put: Put, sent: Sent) -> None:
        if put.ranges and not sent.lost:
            await self._copies.cache_layer(inode, put, put.layer or sent.id)

    def record(self, inode: Inode, put: Put, sent: Sent, frozen_at: float) -> None:
        """Enters a stored Put. If it relies on something lost, the edits stay here and are stored once more."""
        state = self._state
        if put.is_log_entry:
            row = self._advance(put, sent.id)
            state.journal.remove(put)
            if row and not sent.lost:
                self._planner.record_log_entry(put, frozen_at)
        else:
            state.manifests.save(sent.id, Described(put.file, sent.payload, []))
            row = self._planner.enter(put, sent.id, len(sent.payload))
            if sent.lost:
                state.objects.displace([row], frozen_at, trio.current_time())
                state.content(inode).mark_changed()  # even a mere merge, as it may be all that is left of the file
                state.inodes.save(inode)
                self.forget_lost(inode, put, sent.lost)
            else:
                self._planner.record(put, row, frozen_at)
        if row and not sent.lost:
            self._copies.commit(inode, put, row, None)
            del self._losses[inode.ino]
            self._layering.stored(inode, put, row, sent.content)
        else:
            self._layering.end_log(inode)

    def _advance(self, put: Put, entry: bytes) -> Row | None:
        """Makes an entry the head of its log. Returns the manifest's row, unless that has been found to be gone."""
        assert put.source
        header = dict(put.header)
        text = entry_text(entry, header[attributes.LOG_ENTRY])
        self._state.manifests.save_entry(put.source, Entry(text, header[attributes.EXTENTS]))
        self._state.objects.advance(put.source, text)
        known = self._state.objects.get(put.source)
        return known.row if known else None

    def forget_lost(self, inode: Inode, put: Put, lost: set[bytes]) -> None:
        """Has the next Put copy the bytes if their manifest is gone. A mere merge then has nothing left to do."""
        objects = self._state.objects
        self._losses[inode.ino] += 1
        if put.source in lost and (source := objects.get(put.source)):
            objects.drop(source.row.id)
            objects.unblock_at(source.row.path)
            if source.row.path != put.path:
                self._state.content(inode).mark_changed()
                self._state.inodes.save(inode)

    def abandon(self, inode: Inode, put: Put) -> None:
        """Leaves an abandoned Put's whole layer to the collector. A log ends, as the entry may be stored after all."""
        self._layering.end_log(inode)
        if put.layer:
            self._state.manifests.set_spare([SpareLayer(put.layer, put.file, is_own=True)])
