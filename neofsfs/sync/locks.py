"""Which objects NeoFS locks protect, so that a system call can be refused before it promises anything."""

import contextlib
import math
import time

from neofsfs.client.errors import NeoFSError
from neofsfs.mapping import names
from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.link import Link
from neofsfs.sync.tasks import Flights, Tasks
from neofsfs.transfer.jobs import ListLocks, Lock


class Locks:
    def __init__(self, state: State, link: Link, tasks: Tasks, ttl: float) -> None:
        self._state = state
        self._link = link
        self._ttl = ttl
        self._locked = state.objects.locks()
        self._expires = -math.inf
        self._flights: Flights[None] = Flights(tasks)

    def forget(self) -> None:
        self._expires = -math.inf

    async def ensure(self) -> None:
        """One search serves the whole container: most have no locks at all."""
        if time.monotonic() > self._expires and self._link.online:
            await self._link.briefly(self._flights.join(None, self._search))

    async def _search(self) -> None:
        started = time.monotonic()
        with contextlib.suppress(NeoFSError):
            locked = await self._link.run(ListLocks())
            if locked:
                await self._link.connect().outcome()
                epoch = (await self._link.current()).network.epoch
                locked = {key: until for key, until in locked.items() if until >= epoch}
            self._remember(locked)
        self._expires = started + self._ttl

    def _remember(self, locked: dict[bytes, int]) -> None:
        if locked != self._locked:
            with self._state.db:
                self._state.objects.set_locks(locked)
            self._locked = locked

    async def add(self, object_id: bytes, until_epoch: int) -> None:
        await self._link.call(Lock(object_id, until_epoch))
        if searching := self._flights.get(None):  # it would overwrite the news
            await searching.landed.wait()
        self._remember({**self._locked, object_id: max(until_epoch, self._locked.get(object_id, 0))})

    def protects(self, inode: Inode) -> bool:
        return bool(self._locked) and any(
            entry.object in self._locked for entry in self._state.tree.names_of(inode.ino)
        )

    def protects_below(self, path: bytes) -> bool:
        locked = filter(None, map(self._state.objects.get, self._locked))
        return any(known.visible and names.is_within(known.row.directory, path) for known in locked)
