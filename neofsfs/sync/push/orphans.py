"""Inodes that have lost their last name. Each lives on while a handle, an upload or the kernel still refers to it."""

from neofsfs.state.inodes import Inode
from neofsfs.state.state import State


class Orphans:
    def __init__(self, state: State) -> None:
        self._state = state
        self._known_to_kernel: dict[int, Inode] = {}

    def unlinked(self, inode: Inode, due: float) -> None:
        """Keeps an inode that a system call removed until the kernel forgets it."""
        self._known_to_kernel[inode.ino] = inode
        self._state.objects.unblock(inode.base, due)

    def forgotten(self, ino: int) -> None:
        if inode := self._known_to_kernel.pop(ino, None):
            self.release(inode)

    def release(self, inode: Inode) -> None:
        """Destroys the inode if it is an orphan that nothing refers to any more."""
        if inode.nlink or inode.handles or inode.uploading or inode.virtual:
            return
        with self._state.db:
            if inode.ino in self._known_to_kernel:
                self._state.objects.unblock(inode.base)
            else:
                self._state.destroy(inode)
