"""The way to the network: runs jobs on the workers, knows whether the nodes answer, and notices their return."""

import logging
import math
import time
from collections.abc import Callable

import trio

from neofsfs.client.errors import AccessDenied, NeoFSError, Unreachable
from neofsfs.errors import UserError
from neofsfs.sync.tasks import Flight, Flights, Pulse, Tasks, backoff
from neofsfs.transfer.jobs import Abandon, Connect, Connection, Delete, Job, Lock, Redeliver, Result, Store
from neofsfs.transfer.workers import Workers

log = logging.getLogger(__name__)

_CONNECTION_MAX_AGE = 60.0
# How long a system call waits to bring something up to date before it makes do with what is known.
_STALE_PATIENCE = 3.0
_SENDING_JOBS = (Store, Abandon, Delete, Redeliver, Lock)


class ReadOnly(AccessDenied):
    """This mount may not write now, so unsent work stays where it is."""

    retryable = True

    def __str__(self) -> str:
        return f"the changes wait for a writable mount; this one is read-only: {self.args[0]}"


class Link:
    def __init__(
        self,
        workers: Workers,
        tasks: Tasks,
        timeout: float,
        accept: Callable[[Connection], None],
        forbidden: str | None,
    ) -> None:
        """`accept` sees each fresh description of the network first, and may refuse it with UserError.

        `forbidden` says why the mount's options rule out writing, if they do.
        """
        self.forbidden = forbidden
        self.workers = workers
        self.timeout = timeout
        self.outage: str | None = "not connected yet"
        self.connection: Connection | None = None
        self.changed = Pulse()
        self._accept = accept
        self._connected_at = -math.inf
        self._connecting: Flights[None] = Flights(tasks)

    @property
    def online(self) -> bool:
        return self.outage is None

    @property
    def read_only(self) -> str | None:
        """Why the mount may not write now, by its options or by the container's access rules."""
        return self.forbidden or (self.connection.write_refusal if self.connection else None)

    async def run(
        self, job: Job[Result], progress: Callable[[int], None] | None = None, stop: trio.Event | None = None
    ) -> Result:
        """One attempt."""
        if isinstance(job, _SENDING_JOBS) and self.read_only:
            raise ReadOnly(self.read_only)
        try:
            return await self.workers.run(job, progress=progress, stop=stop)
        except Unreachable as error:
            self._set_outage(str(error))
            raise

    async def call(self, job: Job[Result]) -> Result:
        """For a caller who waits: retries until the timeout has passed."""
        deadline = trio.current_time() + self.timeout
        pauses = backoff(1.0)
        while True:
            with trio.move_on_at(deadline):
                await self.wait_online()
            if self.outage:
                raise Unreachable(self.outage)
            try:
                return await self.run(job)
            except NeoFSError as error:
                pause = next(pauses)
                if not error.retryable or trio.current_time() + pause > deadline:
                    raise
            await trio.sleep(pause)

    async def wait_online(self) -> None:
        while self.outage:
            await self.changed.wait()

    async def recheck_rights(self) -> None:
        """Asks again if the access rules forbade writing, as they or a token may have changed."""
        if self.read_only and not self.forbidden:
            await self.briefly(self.connect())

    async def wait_writable(self) -> None:
        while self.outage or self.read_only:
            await self.changed.wait()

    async def briefly(self, flight: Flight) -> None:
        """Waits a little for an update of something known, which will do if the network is down or slow."""
        deadline = trio.current_time() + min(self.timeout, _STALE_PATIENCE)
        while self.online and not flight.landed.is_set() and trio.current_time() < deadline:
            with trio.move_on_after(0.05):
                await flight.landed.wait()

    def connect(self) -> Flight:
        return self._connecting.join(None, self._connect)

    async def _connect(self) -> None:
        try:
            connection = await self.run(Connect())
            self._accept(connection)
        except (NeoFSError, UserError) as error:
            self._set_outage(str(error))
            raise
        self.connection, self._connected_at = connection, time.monotonic()
        self._set_outage(None)

    async def current(self) -> Connection:
        """A description of the network whose epoch is recent enough to write into a header."""
        max_age = min(_CONNECTION_MAX_AGE, self.connection.network.epoch_seconds / 2) if self.connection else 0
        if time.monotonic() - self._connected_at > max_age:
            await self.connect().outcome()
        assert self.connection
        return self.connection

    async def reconnect_forever(self) -> None:
        """Silent while the network answers."""
        while True:
            while self.online:
                await self.changed.wait()
            pauses = backoff(1.0)
            await self.connect().landed.wait()
            if self.outage:
                log.warning("NeoFS cannot be reached, so changes wait on this machine: %s", self.outage)
                while self.outage:
                    await trio.sleep(next(pauses))
                    await self.connect().landed.wait()
                log.info("NeoFS can be reached again")

    def _set_outage(self, outage: str | None) -> None:
        self.outage = outage
        self.changed.fire()
