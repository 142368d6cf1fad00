"""Keeps writers from filling the disk that holds the spool, so that the backlog can always be sent."""

import errno
import os
import time

import trio

from neofsfs.sync.engine import Engine

_RESERVE_MIN, _RESERVE_MAX = 4 << 20, 256 << 20
_RESERVE_SHARE = 20
_LOOK_EVERY = 8 << 20  # bytes written
_BLOCK = 4096
_FORGET_PATIENCE = 0.05


class Space:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._allowance = 0

    async def reserve(self, size: int) -> None:
        """Returns when there is room. It waits while uploads are making some, and raises ENOSPC otherwise."""
        size += _BLOCK
        if self._allowance < size:
            await self._make_room(size)
        self._allowance -= size

    def _spare(self) -> int:
        disk = os.statvfs(self._engine.state.directory)
        reserve = min(max(disk.f_blocks * disk.f_frsize // _RESERVE_SHARE, _RESERVE_MIN), _RESERVE_MAX)
        return disk.f_bavail * disk.f_frsize - reserve

    async def _make_room(self, size: int) -> None:
        engine, began = self._engine, time.monotonic()
        while (spare := self._spare()) < size:
            cached = engine.cache.size
            if self._shares_disk_with_cache():
                engine.cache.give_up(size - spare + _LOOK_EVERY)
            if engine.state.spool.trash:
                await engine.disk_sync.sync()
            elif engine.cache.size == cached and not await self._wait_for_uploads(began):
                await self._finish_removals()
                if self._spare() < size:
                    raise OSError(errno.ENOSPC, f"the disk that holds {engine.state.directory} is full")
        self._allowance = max(size, min(spare // 2, _LOOK_EVERY))

    async def _finish_removals(self) -> None:
        """A file that was just removed keeps its room until the kernel has forgotten it and a sync has ended."""
        await trio.sleep(_FORGET_PATIENCE)
        await self._engine.disk_sync.sync()

    def _shares_disk_with_cache(self) -> bool:
        try:
            return os.stat(self._engine.cache.directory).st_dev == os.stat(self._engine.state.directory).st_dev
        except OSError:
            return False

    async def _wait_for_uploads(self, began: float) -> bool:
        """Sends what is closed without its write delay. False if that cannot free anything."""
        engine, tree = self._engine, self._engine.state.tree
        if (
            not engine.network.online
            or time.monotonic() - max(began, engine.barrier.moved_at()) > engine.network.timeout
        ):
            return False
        waiting = [entry.ino for entry in tree.select("due IS NOT NULL AND error IS NULL ORDER BY due LIMIT 256")]
        closed = [ino for ino in waiting if not engine.state.inodes[ino].unflushed]
        if not closed and not engine.uploads.active:
            return False
        with engine.state.db:
            for ino in closed:
                tree.hurry(ino, time.monotonic())
        engine.edits.uploads_due.ring_at(0)
        await engine.uploads.finished.wait(0.25)
        return True
