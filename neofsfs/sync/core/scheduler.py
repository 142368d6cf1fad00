"""Starts uploads and deletions when they are due, and names the reason why one waits.

The queue is the database's `due` column, so it survives a crash. The database reports each time that is set there, so
no other code has to wake the scheduler. All times are on trio's clock.
"""

import enum
import math
from collections.abc import Callable
from typing import Protocol

import trio

from neofsfs.state.backlog import Backlog
from neofsfs.state.inodes import ROOT
from neofsfs.state.objects import Known
from neofsfs.state.state import State
from neofsfs.state.tree import Entry
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import Signal

RETRY_REFUSED_AFTER = 120.0
_REFILL_EVERY = 0.05  # a full queue is refilled in batches, which share their syncs of the disk
_RECHECK_BLOCKED_AFTER = 60.0


class Reason(enum.Enum):
    """Why a change is not in NeoFS yet. `status --json` gives the name in lower case, so none may be renamed."""

    DELAY = "it waits for the write delay"
    WRITING = "it is still being written"
    QUEUED = "it waits for its turn"
    COPY_UP = "its stored version is being fetched first"
    RUNNING = "it is being sent"
    RETRYING = "an attempt failed, and it is being tried again"
    PATH_BUSY = "another upload to its path is running"
    INODE_BUSY = "an upload of the same file is running"
    SUCCESSOR = "what takes its place is not stored yet"
    IN_USE = "a changed, renamed or open file still builds on it"
    OLDER = "an older object at its path is deleted first"
    REFUSED = "it was refused, and is tried again later"
    OFFLINE = "NeoFS cannot be reached"
    READ_ONLY = "the mount may not write"
    UNPAID = "the container is unpaid"
    PAUSED = "the mount is paused"
    LEASE = "the exclusive lease could not be renewed"


class Queue(Protocol):
    """One kind of work."""

    def room(self) -> int:
        """Returns how many more may start."""

    def next_due(self) -> float: ...

    async def start_due(self) -> None:
        """Starts what is due and fits, or marks it as blocked."""


class Scheduler:
    def __init__(self, state: State, network: Network) -> None:
        self._state = state
        self._network = network
        self._sleeps: dict[type[Queue], trio.CancelScope] = {}
        self.awaited: list[float] = []  # for each waiting caller, the time up to which it waits for changes
        self.changed = Signal()  # some work has ended, or turned out not to be needed
        self.progressed_at = 0.0
        state.db.on_due = self._wake

    def _wake(self, due: float) -> None:
        if not self._network.forbidden:
            self._network.workers.expect_writes()  # it loads during the write delay
        for sleep in self._sleeps.values():
            if due < sleep.deadline:
                sleep.deadline = due

    async def run_forever(self, queue: Queue) -> None:
        while True:
            await self._network.wait_writable()
            if queue.room() > 0 and queue.next_due() <= trio.current_time():
                await queue.start_due()
            if queue.room() <= 0:
                await trio.sleep(_REFILL_EVERY)
            else:
                with trio.move_on_at(queue.next_due()) as self._sleeps[type(queue)]:
                    await trio.sleep_forever()

    async def recheck_blocked_forever(self, is_busy: Callable[[], bool]) -> None:
        """Has blocked work looked at once more after each spell of activity, so that no missed release can hang it."""
        checked = 0.0
        while True:
            await trio.sleep(_RECHECK_BLOCKED_AFTER)
            if checked < self.progressed_at < trio.current_time() - _RECHECK_BLOCKED_AFTER and not is_busy():
                checked = trio.current_time()
                Backlog.of_subtree(self._state, ROOT).unblock()

    def ended(self, *, progressed: bool) -> None:
        if progressed:
            self.progressed_at = trio.current_time()
        self.changed.fire()

    def is_awaited(self, work: Entry | Known) -> bool:
        return any((work.since or 0) <= before for before in self.awaited)

    def explain(self, work: Entry | Known, own: Reason | None) -> Reason:
        """Returns the reason that matters most. `own` is what the work's queue says of it."""
        if work.error and own not in (Reason.RUNNING, Reason.RETRYING):
            return Reason.REFUSED
        if self._network.refusal:
            return Reason.READ_ONLY if self._network.read_only else Reason.UNPAID
        if self._network.is_paused:
            return Reason.PAUSED
        if self._network.outage:
            return Reason.OFFLINE
        if self._network.lapse:
            return Reason.LEASE
        return own or (Reason.DELAY if trio.current_time() < (work.due or 0) < math.inf else Reason.QUEUED)
