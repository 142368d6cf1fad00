"""Stores the times of directories whose entries have changed, once they have been quiet for a while.

A new marker could undo another mount's `chmod` or `rmdir`, so the times go into a companion, which can do neither.
No system call waits for one, and it is not journalled: a second copy does no harm, and goes with the next.
"""

import contextlib
import logging
import os
import time
from dataclasses import dataclass, field

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.format import attributes, names
from neofsfs.format.rows import SIGNED, row_of
from neofsfs.state.inodes import Inode
from neofsfs.state.objects import Role
from neofsfs.state.state import State
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import Signal, for_each
from neofsfs.worker.jobs import Store

log = logging.getLogger(__name__)

QUIET_AFTER = 30.0
_AT_ONCE = 32


@dataclass
class DirectoryTimes:
    _state: State
    _network: Network
    _sending: trio.Lock = field(default_factory=trio.Lock)
    _touched: Signal = field(default_factory=Signal)

    def __post_init__(self) -> None:
        self._touched_at = dict.fromkeys(self._state.inodes.with_unsent_times(), trio.current_time())

    def touch(self, directory: Inode, now: int) -> None:
        """Sets a directory's times as its entries change, in the caller's transaction."""
        directory.mtime = directory.ctime = now
        directory.times_unsent = True
        self._state.inodes.save_times(directory)
        self._touched_at[directory.ino] = trio.current_time()
        self._touched.fire()

    async def store_forever(self) -> None:
        while True:
            while not self._touched_at:
                await self._touched.wait()
            await trio.sleep(QUIET_AFTER)
            await self._network.wait_writable()
            with contextlib.suppress(NeoFSError):
                await self.store_within(b"", trio.current_time() - QUIET_AFTER)

    async def store_within(self, top: bytes, before: float) -> None:
        """Makes one attempt for the directories at and below a path that have not changed since `before`."""
        async with self._sending:
            quiet = [ino for ino, touched_at in self._touched_at.items() if touched_at <= before]
            await for_each(quiet, lambda ino: self._store(ino, top, before), _AT_ONCE)

    async def _store(self, ino: int, top: bytes, since: float) -> None:
        state, network, directory = self._state, self._network, self._state.inodes.find(ino)
        if not (directory and directory.nlink and directory.times_unsent):
            del self._touched_at[ino]
            return
        (entry,), path, ctime = state.tree.names_of(ino), state.tree.path(ino), directory.ctime
        if entry.dirty or not names.is_within(path, top) or not (network.online and network.connection):
            return  # a dirty one gets a marker, which has the times too
        upload = os.urandom(16)
        header = attributes.times_header(path, entry.object, directory.mtime, ctime, upload, int(time.time()))
        resume_log, row = state.journal.resume_log(upload), None
        try:
            stored = await network.run(Store(header, b"", network.connection.network.epoch, resume_log, resume=False))
            row = row_of(stored, 0, header)
        except NeoFSError as error:
            if error.retryable:
                raise
            log.info("The times of %r are not stored: %s", os.fsdecode(path), error)
        with state.db:
            state.spool.trash.append(resume_log)
            is_in_place = bool(directory.nlink) and state.tree.path(ino) == path
            if row:
                older = [known.row for known in state.objects.at(path) if known.row.is_times and known.visible]
                state.objects.add([(row._replace(flags=row.flags | SIGNED), Role.SHOWN, None)])
                outdated = [other for other in older if other.id != row.id] if is_in_place else [row]
                state.objects.displace(outdated, since, trio.current_time())
            if is_in_place and directory.ctime == ctime:
                directory.times_unsent = False
                state.inodes.save_times(directory)
                del self._touched_at[ino]
