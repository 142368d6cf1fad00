"""The room in use, and the guard that keeps writers from filling the spool's disk, so the backlog can be sent."""

import errno
import os
from dataclasses import dataclass

import trio

from neofsfs.state.cache import ReadCache
from neofsfs.state.state import State
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.pull.accounting import Accounting
from neofsfs.sync.push.barrier import Barrier
from neofsfs.sync.push.streaming import Streaming

_RESERVE_MIN, _RESERVE_MAX = 4 << 20, 256 << 20
_RESERVE_SHARE = 20
_LOOK_EVERY = 8 << 20  # bytes written
_BLOCK = 4096
_FORGET_PATIENCE = 0.05


@dataclass
class Space:
    _state: State
    _cache: ReadCache
    _disk_sync: DiskSync
    _barrier: Barrier
    _streaming: Streaming
    _accounting: Accounting
    _allowance = 0
    _usage = (0, 0)
    _usage_expires = 0.0

    async def reserve(self, size: int) -> None:
        """Returns when there is room. It waits while uploads are making some, and raises ENOSPC otherwise."""
        size += _BLOCK
        if self._allowance < size:
            await self._make_room(size)
        self._allowance -= size

    def _spare(self) -> int:
        disk = os.statvfs(self._state.directory)
        reserve = min(max(disk.f_blocks * disk.f_frsize // _RESERVE_SHARE, _RESERVE_MIN), _RESERVE_MAX)
        return disk.f_bavail * disk.f_frsize - reserve

    async def _make_room(self, size: int) -> None:
        began = trio.current_time()
        while (spare := self._spare()) < size:
            cached = self._cache.size
            if self._shares_disk_with_cache():
                self._cache.give_up(size - spare + _LOOK_EVERY)
            if self._state.spool.trash:
                await self._disk_sync.sync()
            elif self._cache.size == cached and not (
                await self._barrier.send_closed(began) or await self._streaming.make_room()
            ):
                await self._finish_removals()
                if self._spare() < size:
                    raise OSError(errno.ENOSPC, f"the disk that holds {self._state.directory} is full")
        self._allowance = max(size, min(spare // 2, _LOOK_EVERY))

    async def _finish_removals(self) -> None:
        """Frees the room of files just removed, which needs the kernel to forget them and a sync to end."""
        await trio.sleep(_FORGET_PATIENCE)
        await self._disk_sync.sync()

    def _shares_disk_with_cache(self) -> bool:
        try:
            return os.stat(self._cache.directory).st_dev == os.stat(self._state.directory).st_dev
        except OSError:
            return False

    def usage(self) -> tuple[int, int]:
        """Returns how many files are known, and the bytes in use. It never waits for the network."""
        began = trio.current_time()
        if began >= self._usage_expires:  # a large tree is slow to count
            self._usage = self._state.inodes.total_size()
            self._usage_expires = began + 20 * (trio.current_time() - began)
        files, known = self._usage
        return files, max(known, self._accounting.stored_bytes())  # only the first has what is unsent
