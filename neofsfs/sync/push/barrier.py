"""Waits until the changes made so far have reached NeoFS, were refused, or cannot move."""

import errno
import time
from collections.abc import Callable

import trio

from neofsfs.client.errors import Unreachable
from neofsfs.state.backlog import Backlog
from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.core.network import Network
from neofsfs.sync.push.deletions import Deletions
from neofsfs.sync.push.edits import Edits
from neofsfs.sync.push.uploads import Upload, Uploads

_LOOK_EVERY = 0.25


class Barrier:
    def __init__(self, state: State, network: Network, edits: Edits, uploads: Uploads, deletions: Deletions) -> None:
        self._state = state
        self._network = network
        self._edits = edits
        self._uploads = uploads
        self._deletions = deletions

    def obstacle(self) -> Exception | None:
        """Why work is being retried, if it is."""
        if refusal := self._network.refusal:
            return refusal
        if self._network.outage:
            return Unreachable(self._network.outage)
        return next((upload.trouble for upload in self._uploads.active if upload.trouble), self._deletions.trouble)

    def moved_at(self) -> float:
        moves = (upload.moved_at for upload in self._uploads.active)
        return max(self._uploads.finished_at, self._deletions.finished_at, *moves)

    async def stored(self, inode: Inode) -> None:
        """For fsync. Raises the refusal, or the obstacle that lasted for the whole timeout."""

        def stall() -> tuple[Exception | None, float]:
            upload = self._uploads.by_inode.get(inode.ino)
            if upload and upload.path is not None and not self._network.outage:
                return upload.trouble, upload.moved_at
            return self.obstacle(), upload.moved_at if upload and self._network.outage else self.moved_at()

        backlog = Backlog.of_content(self._state, inode.ino)
        await self._wait(backlog, time.monotonic(), lambda upload: False, stall)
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

        self._deletions.awaited.append(before)
        try:
            await self._wait(backlog, before, is_awaited, lambda: (self.obstacle(), self.moved_at()))
        finally:
            self._deletions.awaited.remove(before)

    async def _wait(
        self,
        backlog: Backlog,
        before: float,
        is_awaited: Callable[[Upload], bool],
        stall: Callable[[], tuple[Exception | None, float]],
    ) -> None:
        with self._state.db:
            backlog.retry()
        while True:
            looked = time.monotonic()
            with self._state.db:
                backlog.hurry(before)
            if not backlog.has_work(before) and not any(map(is_awaited, self._uploads.active)):
                return
            await self._network.recheck(before)
            if refusal := self._network.refusal:
                raise refusal
            self._network.workers.hurry_writes()
            self._edits.uploads_due.ring_at(0)
            self._edits.deletes_due.ring_at(0)
            obstacle, moved_at = stall()
            if obstacle and looked - max(before, moved_at) >= self._network.timeout:
                raise obstacle
            # A long backlog is costly to look at, and a long wait can afford to end a little late.
            rest = max(10 * (time.monotonic() - looked), min((looked - before) / 100, _LOOK_EVERY))
            await self._uploads.finished.wait(_LOOK_EVERY)
            await trio.sleep(max(0.0, looked + rest - time.monotonic()))
