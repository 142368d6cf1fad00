"""Tells the kernel to forget what other writers have changed.

Forgetting a name needs its directory's lock, which a system call that waits for us may hold. So that happens on a
thread of its own, and nobody waits for it without a limit. Pages are never invalidated, since that waits for reads in
flight: they are dropped at the next open.
"""

import contextlib
import queue
import threading
from collections import Counter

import pyfuse3
import trio
from pyfuse3 import FileNameT, InodeT

from neofsfs.sync.core.tasks import Signal

_PATIENCE_AT_STOP = 2.0


class Kernel:
    def __init__(self) -> None:
        self._stale_pages: set[int] = set()  # a directory's pages hold its entries
        self.stale_size: set[int] = set()  # the kernel has not asked for the new content's attributes yet
        self._is_mounted = False
        self._names: queue.SimpleQueue[tuple[int, bytes] | None] = queue.SimpleQueue()
        self._pending: Counter[int] = Counter()  # by directory
        self._progress = Signal()
        self._token = trio.lowlevel.current_trio_token()
        self._thread = threading.Thread(target=self._invalidate_names, name="invalidate", daemon=True)

    def start(self) -> None:
        self._is_mounted = True
        self._thread.start()

    async def stop(self) -> None:
        if self._is_mounted:
            self._is_mounted = False
            self._names.put(None)
        if self._thread.is_alive():  # a second caller has to wait too
            await trio.to_thread.run_sync(self._thread.join, _PATIENCE_AT_STOP)
        self._pending.clear()

    def may_keep_pages(self, ino: int) -> bool:
        """Tells an `open` whether the cached pages still hold. If not, the kernel drops them then."""
        is_stale = ino in self._stale_pages
        self._stale_pages.discard(ino)
        return not is_stale

    def expire_pages(self, ino: int) -> None:
        self._stale_pages.add(ino)

    def entry_changed(self, parent: int, name: bytes) -> None:
        self.expire_pages(parent)
        if self._is_mounted:
            self._pending[parent] += 1
            self._names.put((parent, name))

    def attributes_changed(self, ino: int) -> None:
        if self._is_mounted:
            with contextlib.suppress(OSError):  # the kernel does not know the inode
                pyfuse3.invalidate_inode(InodeT(ino), attr_only=True)

    def content_changed(self, ino: int) -> None:
        self.expire_pages(ino)
        self.stale_size.add(ino)

    async def caught_up(self, directory: int | None, patience: float) -> None:
        """Waits until the kernel has forgotten the changed names of one directory, or of all."""
        if self._pending:
            with trio.move_on_after(patience):
                while directory in self._pending if directory else self._pending:
                    await self._progress.wait()

    def _invalidate_names(self) -> None:
        while (item := self._names.get()) and self._is_mounted:
            parent, name = item
            with contextlib.suppress(OSError):
                pyfuse3.invalidate_entry(InodeT(parent), FileNameT(name))
            with contextlib.suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._done, parent)

    def _done(self, parent: int) -> None:
        self._pending[parent] -= 1
        if self._pending[parent] <= 0:
            del self._pending[parent]
            self._progress.fire()
