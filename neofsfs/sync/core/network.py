"""The way to the network: runs jobs on the workers, and keeps track of whether nodes answer and take writes."""

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import trio
from cachetools import LRUCache

from neofsfs.client.errors import AccessDenied, ContainerNotFound, Corrupt, NeoFSError, Unpaid, Unreachable
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.format.attributes import NONCE
from neofsfs.sync.core.tasks import SharedTask, SharedTasks, Signal, Tasks, backoff
from neofsfs.worker.jobs import SENDING, CheckPaid, Connect, Connection, Interrupted, Job, Result, Store, objects_read
from neofsfs.worker.workers import Workers

log = logging.getLogger(__name__)

_CONNECTION_MAX_AGE = 60.0
# How long a system call waits to bring something up to date before it makes do with what is known.
_STALE_PATIENCE = 3.0
_RECHECK_AFTER = 1.0  # the least time between the checks that refused system calls cause
_OFFLINE_PATIENCE = 1.0  # for one more try to connect, once an outage has outlasted the timeout
_POLL_EVERY = 3.0  # while a refusal holds work up
_HANDLED_KEPT = 10_000
_GONE = (
    "the container has been deleted, or the endpoints lead to another network; "
    "`neofs-mount export` copies unsent files out of the state directory"
)


class ReadOnly(AccessDenied):
    """This mount may not write now, so unsent work stays where it is."""

    retryable = True

    def __str__(self) -> str:
        return f"the changes wait for a writable mount; this one is read-only: {self.args[0]}"


class Postponed(NeoFSError):
    """A job met `Network.refusal` or `Network.lapse`, and is to be tried again when that has passed."""

    retryable = True


class Paused(NeoFSError):
    """The user has paused sending. No job fails with it; it only says what they wait for."""


@dataclass
class Network:
    workers: Workers
    _tasks: Tasks
    timeout: float
    _accept: Callable[[Connection], None]  # sees each fresh description of the network first, and may raise UserError
    forbidden: str | None  # why the mount's options rule out writing, if they do

    def __post_init__(self) -> None:
        self.outage: str | None = "not connected yet"
        self.connection: Connection | None = None
        self.unpaid: Unpaid | None = None
        self.is_gone = False  # the container; local state then serves as in an outage
        self.is_paused = False
        self.resumed_at = -math.inf
        self.has_lease: Callable[[], bool] = lambda: True  # or needs none
        self.lease_lost: str | None = None
        self.changed = Signal()
        self.listed_uploads: Callable[[list[bytes]], dict[bytes, bytes]] | None = None  # for `Job.listed`
        # In an encrypted container, the objects that were read or stored lately: their bytes may yet enter the cache.
        self.handled: LRUCache[bytes, None] = LRUCache(_HANDLED_KEPT)
        self._offline_since = trio.current_time()
        self._connected_at = -math.inf
        self._asked_at = -math.inf  # when the last finished attempt to connect began
        self._connecting: SharedTasks[None] = SharedTasks(self._tasks)

    @property
    def online(self) -> bool:
        return self.outage is None

    @property
    def read_only(self) -> str | None:
        """Why the mount may not write now, by its options, its lease or the container's access rules."""
        if self.is_gone:
            return self.forbidden or _GONE
        return self.forbidden or self.lease_lost or (self.connection.write_refusal if self.connection else None)

    @property
    def refusal(self) -> NeoFSError | None:
        """Why nothing can be sent until somebody acts."""
        if self.is_gone:
            return ContainerNotFound(_GONE)
        return ReadOnly(self.read_only) if self.read_only else self.unpaid

    @property
    def lapse(self) -> NeoFSError | None:
        """Why nothing can be sent until the lease is renewed."""
        return None if self.has_lease() else Postponed("the exclusive lease could not be renewed")

    def set_paused(self, is_paused: bool) -> None:
        self.is_paused = is_paused
        if is_paused:
            self.workers.interrupt_sending()  # a stream that is held open for hours would break anyway
        else:
            self.resumed_at = trio.current_time()
        self.changed.fire()

    @property
    def lasting_cause(self) -> str | None:
        """What every unsent change is reported to have failed with, while the network refuses them all."""
        if self.forbidden or not (refusal := self.refusal):
            return None
        return self.lease_lost or (
            f"access denied: {self.read_only}" if isinstance(refusal, ReadOnly) else str(refusal)
        )

    async def run(
        self, job: Job[Result], progress: Callable[[int], None] | None = None, stop: trio.Event | None = None
    ) -> Result:
        """Runs a job once. One that would send waits out a pause, and raises Postponed at a refusal or a lapse."""
        sends = isinstance(job, SENDING)
        if self.listed_uploads and (ids := objects_read(job)):
            job.listed = self.listed_uploads(ids)
            self.handled.update(dict.fromkeys(ids))
        try:
            if not sends:
                return await self.workers.run(job, progress=progress, stop=stop)
            while not (self.refusal or self.lapse):
                if self.is_paused:
                    await self.changed.wait()
                    continue
                with contextlib.suppress(Interrupted):
                    result = await self.workers.run(job, progress=progress, stop=stop)
                    if isinstance(job, Store) and isinstance(result, bytes):
                        self._note_stored(job, result)
                    return result
                job = _resumed(job)
        except Unreachable as error:
            self._set_outage(str(error))
            raise
        except Unpaid as error:
            self._set_unpaid(error)
        except (AccessDenied, ContainerNotFound):  # what we know of our rights may be out of date
            if sends:
                await self.connect().done.wait()
            else:
                self._connect_unless_recent(_RECHECK_AFTER)
            if not (sends and self.refusal):
                raise
        raise Postponed(str(self.refusal or self.lapse))

    def _note_stored(self, job: Store, object_id: bytes) -> None:
        """A node learns the ID before we do, and may have put it in another file's row."""
        if self.listed_uploads:
            self.handled[object_id] = None
            if (upload := self.listed_uploads([object_id]).get(object_id)) and (NONCE, upload.hex()) not in job.header:
                raise Corrupt(f"a node has listed the new object {encode_id(object_id)} as another file")

    async def call(self, job: Job[Result]) -> Result:
        """Runs a job for a caller who waits, and retries until the timeout has passed."""
        deadline = trio.current_time() + self.timeout
        pauses = backoff(1.0)
        while True:
            if self.outage:
                with trio.move_on_at(deadline):
                    await self._outwait_outage()
            if self.outage:
                raise ContainerNotFound(_GONE) if self.is_gone else Unreachable(self.outage)
            try:
                return await self.run(job)
            except Postponed as error:
                raise self.refusal or error from None
            except NeoFSError as error:
                pause = next(pauses)
                if not error.retryable or trio.current_time() + pause > deadline:
                    raise
            await trio.sleep(pause)

    async def _outwait_outage(self) -> None:
        """Gives up once the outage is as old as the timeout, so that later callers do not wait all over again."""
        with trio.move_on_at(self._offline_since + self.timeout):
            while self.outage and not self.is_gone:
                await self.changed.wait()
        if self.outage and not self.is_gone:
            with trio.move_on_after(_OFFLINE_PATIENCE):
                await self.connect().done.wait()

    async def wait_online(self) -> None:
        while self.outage:
            await self.changed.wait()

    async def wait_writable(self) -> None:
        while self.outage or self.refusal or self.is_paused or self.lapse:
            await self.changed.wait()

    async def briefly(self, task: SharedTask) -> None:
        """Waits a little for an update of something known, which will do if the network is down or slow."""
        deadline = trio.current_time() + min(self.timeout, _STALE_PATIENCE)
        while self.online and not task.done.is_set() and trio.current_time() < deadline:
            with trio.move_on_after(0.05):
                await task.done.wait()

    def connect(self) -> SharedTask:
        return self._connecting.join(None, self._connect)

    def _connect_unless_recent(self, max_age: float) -> None:
        if trio.current_time() - self._asked_at > max_age:
            self.connect()

    async def _connect(self) -> None:
        began = trio.current_time()
        try:
            connection = await self.workers.run(Connect())
            self._accept(connection)
            self._adopt(connection)
            if not self.read_only and (self.unpaid or connection.network.charges):
                await self._check_paid()
        except (NeoFSError, UserError) as error:
            if isinstance(error, ContainerNotFound) and not self.is_gone:
                self.is_gone = True
                if self.connection:
                    log.error("Nothing can be stored or fetched any more: %s", _GONE)
            self._set_outage(_GONE if self.is_gone else str(error))
            raise
        finally:
            self._asked_at = began
        self._set_outage(None)

    def _adopt(self, connection: Connection) -> None:
        was_known, before = self._asked_at > -math.inf, self.read_only
        self.connection, self._connected_at, self.is_gone = connection, trio.current_time(), False
        if was_known and self.read_only != before:
            if self.read_only:
                log.warning("The mount is read-only from now on, and unsent changes wait: %s", self.read_only)
            else:
                log.info("The mount is writable again")

    async def _check_paid(self) -> None:
        try:
            await self.workers.run(CheckPaid())
        except Unpaid as error:
            self._set_unpaid(error)
        except NeoFSError as error:
            log.debug("Cannot tell whether the container is paid for: %s", error)
        else:
            self._set_unpaid(None)

    def _set_unpaid(self, unpaid: Unpaid | None) -> None:
        if unpaid and str(unpaid) != str(self.unpaid):
            log.error("Stored files face erasure, and changes wait on this machine: %s", unpaid)
        elif self.unpaid and not unpaid:
            log.info("The container is paid for again")
        self.unpaid = unpaid
        self.changed.fire()

    async def recheck(self, not_before: float | None = None) -> None:
        """Asks whether the refusal has passed, unless that was asked since `not_before`: by default, a moment ago."""
        not_before = trio.current_time() - _RECHECK_AFTER if not_before is None else not_before
        for _ in range(2):  # the first attempt may have been under way already
            if self.refusal and not (self.forbidden or self.lease_lost) and self.online and self._asked_at < not_before:
                await self.briefly(self.connect())

    def recheck_soon(self) -> None:
        """Starts asking about rights and payment, of which an idle mount would otherwise learn nothing."""
        if self.forbidden or not self.online:
            return
        if self.refusal:
            self._connect_unless_recent(_RECHECK_AFTER)
        elif self.connection and self.connection.network.charges:
            self._connect_unless_recent(_CONNECTION_MAX_AGE)

    async def recheck_forever(self, has_unsent: Callable[[], bool]) -> None:
        """Polls while the container is unpaid or a refusal holds work up, and is silent otherwise."""
        while True:
            while not self.refusal:
                await self.changed.wait()
            await trio.sleep(_POLL_EVERY)
            if self.unpaid or has_unsent():
                await self.recheck()

    async def current(self) -> Connection:
        """Returns a description of the network whose epoch is recent enough to write into a header."""
        max_age = min(_CONNECTION_MAX_AGE, self.connection.network.epoch_seconds / 2) if self.connection else 0
        if trio.current_time() - self._connected_at > max_age:
            await self.connect().outcome()
        assert self.connection
        return self.connection

    async def reconnect_forever(self) -> None:
        """Reconnects after each outage, and is silent while the network answers."""
        while True:
            while self.online:
                await self.changed.wait()
            pauses = backoff(1.0)
            await self.connect().done.wait()
            if self.outage:
                if not self.is_gone:
                    log.warning("NeoFS cannot be reached, so changes wait on this machine: %s", self.outage)
                while self.outage:
                    await trio.sleep(next(pauses))
                    await self.connect().done.wait()
                log.info("NeoFS can be reached again")

    def _set_outage(self, outage: str | None) -> None:
        if self.online:
            self._offline_since = trio.current_time()
        self.outage = outage
        self.changed.fire()


def _resumed(job: Job[Result]) -> Job[Result]:
    if not isinstance(job, Store):
        return job
    again = replace(job, resume=True)
    again.listed = job.listed
    return cast(Job[Result], again)
