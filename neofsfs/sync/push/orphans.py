"""Inodes that have lost their last name. Each lives on while a handle, an upload or the kernel still refers to it."""

import time

from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.push.edits import Edits


class Orphans:
    def __init__(self, state: State, edits: Edits) -> None:
        self._state = state
        self._edits = edits
        self._known_to_kernel: dict[int, Inode] = {}

    def unlinked(self, inode: Inode) -> None:
        """For a system call's victim, which the kernel is sure to hold and to forget later."""
        self._known_to_kernel[inode.ino] = inode
        self._state.objects.wake(inode.base, self._edits.window()[1])

    def forgotten(self, ino: int) -> None:
        if inode := self._known_to_kernel.pop(ino, None):
            self.release(inode)

    def release(self, inode: Inode) -> None:
        """Destroys the inode if it is an orphan that nothing refers to any more."""
        if inode.nlink or inode.handles or inode.uploading or inode.virtual:
            return
        now = time.monotonic()
        with self._state.db:
            if inode.ino in self._known_to_kernel:
                self._state.objects.wake(inode.base, now)
            else:
                self._state.destroy(inode)
        self._edits.deletes_due.ring_at(now)
