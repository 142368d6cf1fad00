"""Which objects NeoFS locks protect, so that a system call can be refused before it promises anything."""

import contextlib
import itertools
import math
from collections.abc import Callable

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.format import names
from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTasks, Tasks, for_each
from neofsfs.worker.jobs import ListLocks, Lock

_LOCKS_AT_ONCE = 8


class Locks:
    def __init__(self, state: State, network: Network, tasks: Tasks, ttl: float) -> None:
        self._state = state
        self._network = network
        self._ttl = ttl
        self._locked = state.objects.locks()
        self._placing: list[set[bytes]] = []
        self._expires = -math.inf
        self._running: SharedTasks[None] = SharedTasks(tasks)

    def forget(self) -> None:
        self._expires = -math.inf

    async def ensure(self) -> None:
        """Brings the locks up to date. One search serves the whole container: most have no locks at all."""
        if trio.current_time() > self._expires and self._network.online:
            await self._network.briefly(self._running.join(None, self._search))

    async def _search(self) -> None:
        started = trio.current_time()
        with contextlib.suppress(NeoFSError):
            locked = await self._network.run(ListLocks())
            if locked:
                await self._network.connect().outcome()
                epoch = (await self._network.current()).network.epoch
                locked = {key: until for key, until in locked.items() if until >= epoch}
            self._remember(locked)
        self._expires = started + self._ttl

    def _remember(self, locked: dict[bytes, int]) -> None:
        if locked != self._locked:
            with self._state.db:
                self._state.objects.set_locks(locked)
            self._locked = locked

    async def add(self, stages: list[set[bytes]], until_epoch: int, progress: Callable[[bytes], None]) -> None:
        """Locks objects, one stage after another. All count as locked at once, so that no change slips in."""

        async def lock(object_id: bytes) -> None:
            await self._network.call(Lock(object_id, until_epoch))
            placed[object_id] = until_epoch
            progress(object_id)

        wanted = set().union(*stages)
        placed: dict[bytes, int] = {}
        self._placing.append(wanted)
        try:
            for stage in stages:
                await for_each(stage, lock, _LOCKS_AT_ONCE)
            if searching := self._running.get(None):  # it would overwrite the changes
                await searching.done.wait()
        finally:
            self._placing.remove(wanted)
            self._remember(self._locked | {key: max(until, self._locked.get(key, 0)) for key, until in placed.items()})

    def holds(self, object_id: bytes | None) -> bool:
        return any(object_id in ids for ids in (self._locked, *self._placing))

    def protects(self, inode: Inode) -> bool:
        return bool(self._locked or self._placing) and any(
            self.holds(entry.object) for entry in self._state.tree.names_of(inode.ino)
        )

    def protects_below(self, path: bytes) -> bool:
        locked = filter(None, map(self._state.objects.get, itertools.chain(self._locked, *self._placing)))
        return any(known.visible and names.is_within(known.row.directory, path) for known in locked)
