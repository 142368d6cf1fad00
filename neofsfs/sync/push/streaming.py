"""Sends a file that is written from start to end while it is still being written.

The file's Put then has only the rest to send. When the disk runs short, what is stored is released from the spool.
"""

import contextlib
import logging
import math
import os
from dataclasses import dataclass, replace

import trio

from neofsfs.client.errors import NeoFSError, Unsupported
from neofsfs.format.attributes import NONCE
from neofsfs.state.chains import Chain, Stage
from neofsfs.state.checksums import BLOCK
from neofsfs.state.inodes import Inode
from neofsfs.state.ranges import Ranges, length
from neofsfs.state.spool import Layer, punch_hole
from neofsfs.state.state import State
from neofsfs.sync.content.copies import Copies
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.scheduler import RETRY_REFUSED_AFTER
from neofsfs.sync.core.tasks import SharedTask, SharedTasks, Signal, Tasks
from neofsfs.worker.jobs import Abandon, StoreAhead

log = logging.getLogger(__name__)

STEP = 32 << 20  # written between one sending and the next
_REORDERING = 2 << 20  # writes may arrive this far out of order, so the newest bytes are left alone


@dataclass
class Streaming:
    _state: State
    _network: Network
    _copies: Copies
    _disk_sync: DiskSync
    _tasks: Tasks

    def __post_init__(self) -> None:
        self._chains = self._state.spool.chains
        self._writing: set[Inode] = set()  # open, and written sequentially for some way
        self._sending: SharedTasks[int] = SharedTasks(self._tasks)
        self._is_possible = True
        self._deleting = trio.Lock()
        self._has_unwanted = Signal()
        self._chains.on_unwanted = self._has_unwanted.fire

    def sending(self, inode: Inode) -> SharedTask | None:
        return self._sending.get(inode.ino)

    def note_write(self, inode: Inode, layer: Layer, offset: int, size: int) -> None:
        layer.is_sequential &= offset + _REORDERING >= layer.reached
        layer.reached = max(layer.reached, offset + size)
        layer.bytes_written += size
        if layer.is_sequential and layer.bytes_written > _REORDERING:
            self._writing.add(inode)
            # A plain object takes the holes and the older bytes too, which pays only if they are the smaller part.
            is_worthwhile = self._state.is_layered or 2 * layer.bytes_written > layer.reached
            if layer.bytes_written % STEP < size and is_worthwhile:
                self._start(inode)

    def note_close(self, inode: Inode) -> None:
        self._writing.discard(inode)

    def _start(self, inode: Inode) -> SharedTask | None:
        if self._is_possible and self._network.online and not self._network.refusal:
            return self._sending.join(inode.ino, lambda: self._send_while_growing(inode))
        return None

    async def _send_while_growing(self, inode: Inode) -> None:
        while (layer := self._state.content(inode).top) and layer.is_sequential and inode.nlink and not inode.uploading:
            reached = layer.reached
            try:
                await self._send(inode, layer)
            except (NeoFSError, OSError) as error:  # the file's Put meets it again, and reports it
                log.debug("Sending ahead failed: %s", error)
                self._is_possible &= not isinstance(error, Unsupported)
                if isinstance(error, NeoFSError) and not error.retryable and (chain := self._open_chain(layer)):
                    with self._state.db:
                        self._chains.end(chain.id, Stage.CLOSED)
                return
            if layer.reached < reached + STEP:
                return

    def _open_chain(self, layer: Layer) -> Chain | None:
        return self._chains.continuable(layer.id, self._state.is_layered)

    async def _send(self, inode: Inode, layer: Layer) -> None:
        state, epoch = self._state, (await self._network.current()).network.epoch
        chain, content = self._open_chain(layer), state.content(inode)
        if content.top is not layer or inode.uploading or (chain is None and layer.id in self._chains.by_layer):
            return
        chain = chain or Chain(os.urandom(16), inode.ino, layer.id, epoch, state.is_layered)
        end = max(chain.frozen, (min(layer.reached, layer.size) - _REORDERING) // BLOCK * BLOCK)
        ranges = Ranges(chain.ranges)
        if chain.is_layered:  # every change is taken, as `_release` frees all that lies below the sent end
            for span in content.changes(chain.frozen, end)[0]:
                ranges.add(*span)
        else:
            ranges.add(0, end)
        with state.db:
            self._chains.save(chain := replace(chain, ranges=list(ranges)))
        await self._disk_sync.sync()  # not the layer: a power cut must not leave half a file in its predecessor's place
        if content.failure() or layer not in content.layers or content.top is not layer:
            return
        source = await self._copies.located(content.map(0, end).gather(ranges))
        children = await self._network.run(StoreAhead(chain.id, source, epoch, state.journal.resume_log(chain.id)))
        if now := self._chains.find(chain.id):
            with state.db:
                self._chains.save(replace(now, children=[(child.id, child.size) for child in children]))

    async def make_room(self) -> bool:
        """Releases stored bytes from the spool, or else sends more of them. Returns whether that got anywhere."""
        if await self._release():
            return True
        sent = self._sent_bytes()
        for sending in [self._start(inode) for inode in self._writing]:
            if sending:
                await sending.done.wait()
        return self._sent_bytes() != sent

    def _sent_bytes(self) -> int:
        return sum(length(each[:2] for each in chain.sent.extents) for chain in self._chains.by_layer.values())

    async def _release(self) -> bool:
        released = []
        with self._state.db:
            for chain in list(self._chains.by_layer.values()):
                inode, end = self._state.inodes.find(chain.ino), chain.sent.size // BLOCK * BLOCK
                # A running upload reads the file as it was when it began.
                if inode and not inode.uploading and chain.stage == Stage.OPEN and end > chain.released:
                    self._chains.save(replace(chain, released=end))
                    released.append((self._state.spool.file(chain.layer), chain.released, end))
        if released:
            await self._disk_sync.sync()
        for span in released:
            await trio.to_thread.run_sync(_punch_hole, *span)
        return bool(released)

    async def delete_unwanted(self) -> None:
        """Removes the chains that will never be finished, and forgets those that are."""
        async with self._deleting:
            for chain in self._chains.unwanted():
                if sending := self._sending.get(chain.ino):
                    await sending.done.wait()
                await self._disk_sync.sync()
                resume_log = self._state.journal.resume_log(chain.id)
                if chain.stage != Stage.FINISHED:
                    await self._network.run(Abandon([(NONCE, chain.id.hex())], chain.epoch, resume_log))
                with self._state.db:
                    self._chains.remove(chain)
                    if chain.stage != Stage.FINISHED:  # should a root turn up, it is deleted and not shown
                        self._state.objects.mark_deleted(chain.id, here=True)
                self._state.spool.trash.append(resume_log)

    async def delete_unwanted_forever(self) -> None:
        while True:
            await self._network.wait_writable()
            with contextlib.suppress(NeoFSError):
                await self.delete_unwanted()
            await self._has_unwanted.wait(RETRY_REFUSED_AFTER if self._chains.by_layer else math.inf)


def _punch_hole(file: str, start: int, end: int) -> None:
    with contextlib.suppress(OSError), open(file, "r+b") as opened:  # the filesystem cannot, or the layer is gone
        punch_hole(opened.fileno(), start, end)
