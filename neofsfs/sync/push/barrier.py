"""Waits until the changes made so far have reached NeoFS, were refused, or cannot move."""

import errno
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import trio

from neofsfs.client.errors import Unreachable
from neofsfs.state.backlog import Backlog
from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.core.network import Network, Paused
from neofsfs.sync.core.scheduler import Reason, Scheduler
from neofsfs.sync.push.deletions import Deletions
from neofsfs.sync.push.uploads import Upload, Uploads

_LOOK_EVERY = 0.25
_HURRIED_MAX = 256


class Waiting(NamedTuple):
    path: bytes
    action: str
    reason: Reason


@dataclass
class Barrier:
    _state: State
    _network: Network
    _scheduler: Scheduler
    _uploads: Uploads
    _deletions: Deletions

    def explain(self, backlog: Backlog, count: int) -> list[Waiting]:
        """Returns why each of the first uploads, and of the first deletions, is not done."""
        (entries, objects), explain = backlog.first(count), self._scheduler.explain
        uploads = (Waiting(self._state.tree.path_of(e), "upload", explain(e, self._uploads.reason(e))) for e in entries)
        return [*uploads, *(Waiting(k.row.path, "delete", explain(k, self._deletions.reason(k))) for k in objects)]

    def obstacle(self) -> Exception | None:
        """Returns why work is being retried, if it is."""
        if refusal := self._network.refusal:
            return refusal
        if self._network.is_paused:
            return Paused("the mount is paused until `neofs-mount resume`")
        if self._network.outage:
            return Unreachable(self._network.outage)
        if lapse := self._network.lapse:
            return lapse
        return next((upload.trouble for upload in self._uploads.active if upload.trouble), self._deletions.trouble)

    def moved_at(self) -> float:
        moves = (upload.moved_at for upload in self._uploads.active)
        return max([self._scheduler.progressed_at, self._network.resumed_at, *moves])

    def _is_cut_off(self) -> bool:
        return bool(self._network.outage or self._network.lapse)

    def _is_limited(self) -> bool:
        """Tells whether a speed limit may be why nothing seems to move: progress is counted in whole objects."""
        return self._network.workers.limits.are_set and not self._is_cut_off()

    async def stored(self, inode: Inode) -> None:
        """Waits until a file is stored. Raises the refusal, or the obstacle that lasted for the whole timeout."""

        def stall() -> tuple[Exception | None, float]:
            upload = self._uploads.by_inode.get(inode.ino)
            if upload and upload.path is not None and not self._is_cut_off():
                return upload.trouble, upload.moved_at
            return self.obstacle(), upload.moved_at if upload and self._is_cut_off() else self.moved_at()

        backlog = Backlog.of_content(self._state, inode.ino)
        await self._wait(backlog, trio.current_time(), lambda upload: False, stall)
        self.raise_refusal(backlog)

    def raise_refusal(self, backlog: Backlog) -> None:
        for path, cause in backlog.failures().items():
            entry = self._state.tree.resolve(path)
            refusal = self._uploads.refusals.get(entry.ino) if entry and entry.error else None
            raise refusal or self._deletions.refusal or OSError(errno.EIO, cause)

    async def drain(self, backlog: Backlog, before: float, covers: Callable[[bytes], bool]) -> None:
        """Returns when only refused work is left. `covers` tells which paths the backlog is about."""

        def is_awaited(upload: Upload) -> bool:
            return upload.path is not None and upload.since <= before and covers(upload.path)

        self._scheduler.awaited.append(before)
        try:
            await self._wait(backlog, before, is_awaited, lambda: (self.obstacle(), self.moved_at()))
        finally:
            self._scheduler.awaited.remove(before)

    async def send_closed(self, began: float) -> bool:
        """Sends closed files without their write delay, and waits a moment. Returns False if that can free no room."""
        is_held_back = self._network.is_paused or (self._is_limited() and not self.obstacle())
        is_stuck = trio.current_time() - max(began, self.moved_at()) > self._network.timeout and not is_held_back
        if not self._network.online or is_stuck:
            return False
        tree = self._state.tree
        closed = [entry.ino for entry in tree.unrefused(_HURRIED_MAX) if not self._state.inodes[entry.ino].unflushed]
        if not closed and not self._uploads.active:
            return False
        with self._state.db:
            for ino in closed:
                tree.hurry(ino, trio.current_time())
        await self._scheduler.changed.wait(_LOOK_EVERY)
        return True

    async def _wait(
        self,
        backlog: Backlog,
        before: float,
        is_awaited: Callable[[Upload], bool],
        stall: Callable[[], tuple[Exception | None, float]],
    ) -> None:
        with self._state.db:
            backlog.retry()
        overdue: Exception | None = None
        while True:
            looked = trio.current_time()
            with self._state.db:
                backlog.hurry(before)
            if not backlog.has_work(before) and not any(map(is_awaited, self._uploads.active)):
                return
            await self._network.recheck(before)
            if refusal := self._network.refusal:
                raise refusal
            self._network.workers.hurry_writes()
            obstacle, moved_at = stall()
            stalled_for = 0 if self._network.is_paused else looked - max(before, moved_at, self._network.resumed_at)
            if not obstacle or stalled_for < self._network.timeout:
                overdue = None
            elif self._is_limited() and overdue in (None, obstacle):
                overdue = obstacle  # the attempt under way may just be slow, so it has to fail too
            else:
                raise obstacle
            # A long backlog is costly to look at, and a long wait can afford to end a little late.
            rest = max(10 * (trio.current_time() - looked), min((looked - before) / 100, _LOOK_EVERY))
            await self._scheduler.changed.wait(_LOOK_EVERY)
            await trio.sleep(max(0.0, looked + rest - trio.current_time()))
