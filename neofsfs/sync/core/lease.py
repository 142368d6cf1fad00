"""The lease of `--exclusive`: taking it, renewing it, and keeping the mount from sending without it.

A lease that could not be renewed has *lapsed*. It is taken again, unless another mount has held it meanwhile or that
can no longer be told. Then it is *lost* for good, since what this mount has not sent may rest on an outdated view.
"""

import contextlib
import getpass
import hashlib
import logging
import math
import os
import socket
import time
from dataclasses import dataclass

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.errors import UserError
from neofsfs.format.lease import Record, Stage
from neofsfs.settings import MountSettings
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import backoff
from neofsfs.worker.jobs import Announce

log = logging.getLogger(__name__)

_TERM_MIN, _TERM_MAX = 12.0, 120.0
_RENEWED_AFTER = 1 / 4  # of the term
_USED_FOR = 2 / 3  # of the term; the rest is for requests under way, and for clocks that differ
_GRANT_KEPT = 86400.0
_CONTEST_PATIENCE = 10.0
_RELEASE_PATIENCE = 5.0
_LOOK_EVERY = 0.5


class Taken(NeoFSError):
    """Another mount has the lease, or is ahead in asking for it."""

    def __init__(self, rival: Record) -> None:
        verb = "holds" if rival.stage is Stage.HELD else "is taking"
        left = max(0, math.ceil(rival.until - time.time()))
        super().__init__(f"{rival.holder} {verb} the exclusive lease, which ends in {left} s unless it is renewed")


class Lost(NeoFSError):
    """The lease cannot be taken again by this mount."""


def lease_for(settings: MountSettings, network: Network, boot: str) -> "Lease":
    """Names the mount by its locked state directory, so that after a crash it need not wait for its own lease."""
    directory = settings.state_dir.stat()
    mount = hashlib.sha256(f"{boot} {directory.st_dev} {directory.st_ino}".encode()).hexdigest()[:32]
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = str(os.getuid())
    holder = f"{user}@{socket.gethostname()}:{settings.mountpoint} (process {os.getpid()})"
    return Lease(network, mount, holder, min(max(2 * network.timeout, _TERM_MIN), _TERM_MAX))


@dataclass
class Lease:
    _network: Network
    _mount: str
    _holder: str
    _term: float

    def __post_init__(self) -> None:
        self._confirmed_at: float | None = None  # Unix time
        self._ends = -math.inf  # on trio's clock
        self._seen: dict[str, int] = {}  # the other mounts' serials, as of the last confirmation
        self._may_stand = False  # a record of ours

    def is_held(self) -> bool:
        """Asks both clocks: trio's stands still while the machine sleeps, and the other can be set back."""
        is_recent = self._confirmed_at is not None and time.time() < self._confirmed_at + self._term * _USED_FOR
        return is_recent and trio.current_time() < self._ends

    async def acquire(self) -> None:
        """Takes the lease for a new mount, or raises UserError. Call `release` either way."""
        self._network.has_lease = self.is_held
        try:
            await self._take()
        except Taken as error:
            raise UserError(f"Cannot mount: {error}.\nUnmount it there first, or mount with --read-only.") from error
        except NeoFSError as error:
            raise UserError(f"Cannot take the exclusive lease: {error}") from error

    async def release(self) -> None:
        self._ends = -math.inf
        if self._may_stand:
            with trio.move_on_after(_RELEASE_PATIENCE, shield=True), contextlib.suppress(NeoFSError):
                await self._network.workers.run(Announce(self._record(Stage.RELEASED), 0, self._term))
                self._may_stand = False

    async def renew_forever(self) -> None:
        pause = self._term * _RENEWED_AFTER
        while not self._network.lease_lost:
            await trio.sleep(pause)
            await self._network.wait_online()
            pause = self._term * _RENEWED_AFTER / 4
            try:
                with trio.move_on_after(self._term * _USED_FOR):
                    if self.is_held():
                        await self._confirm(self._term)
                    else:
                        await self._take()
                        log.info("The exclusive lease is held again")
                    pause = self._term * _RENEWED_AFTER
            except Lost as error:
                self._network.lease_lost = f"it has lost its exclusive lease: {error}"
                log.error("The mount is read-only from now on, and keeps what is unsent: %s", self._network.lease_lost)
                self._network.workers.interrupt_sending()
                await self.release()
            except NeoFSError as error:
                log.debug("The exclusive lease was not renewed: %s", error)
            self._network.changed.fire()
        await trio.sleep_forever()

    async def watch_forever(self) -> None:
        """Ends the uploads under way when the lease lapses. `Network` starts no others."""
        while True:
            while self.is_held():
                await trio.sleep(_LOOK_EVERY)
            self._network.workers.interrupt_sending()
            if not self._network.lease_lost:
                log.warning("The exclusive lease could not be renewed, so nothing is sent until it is")
            while not self.is_held():
                await self._network.changed.wait()

    async def _take(self) -> None:
        """Of mounts that ask at once, the one with the lowest ID waits for the others to withdraw."""
        deadline, pauses = trio.current_time() + _CONTEST_PATIENCE, backoff(1.0)
        while rivals := _standing(await self._announce(Stage.ASKED, self._term)):
            first = min(rivals, key=lambda rival: (rival.stage is not Stage.HELD, rival.mount))
            if first.stage is Stage.HELD or first.mount < self._mount or trio.current_time() > deadline:
                await self.release()
                raise Taken(first)
            await trio.sleep(next(pauses))
        await self._confirm(_GRANT_KEPT)

    async def _confirm(self, kept_for: float) -> None:
        """Says that the lease is ours. A mount that merely asks for it will see that, and withdraw."""
        began, began_on_trio = time.time(), trio.current_time()
        others = await self._announce(Stage.HELD, kept_for)
        if rival := next((each for each in _standing(others) if each.stage is Stage.HELD), None):
            raise Taken(rival)
        self._seen |= {each.mount: each.serial for each in _latest(others)}
        self._confirmed_at, self._ends = began, began_on_trio + self._term * _USED_FOR

    async def _announce(self, stage: Stage, kept_for: float) -> list[Record]:
        """Stores a record, and returns the other mounts' since the last confirmation."""
        since = self._confirmed_at or time.time() - self._term
        if time.time() - since > _GRANT_KEPT:
            raise Lost("it lapsed over a day ago, and another mount may have held it since")
        self._may_stand = True
        others = await self._network.run(Announce(self._record(stage), int(since), kept_for))
        for other in others if self._confirmed_at else ():
            if other.stage is Stage.HELD and other.serial > self._seen.get(other.mount, -1):
                raise Lost(f"{other.holder} took it")
        return others

    def _record(self, stage: Stage) -> Record:
        return Record(self._mount, time.monotonic_ns(), stage, math.ceil(time.time() + self._term), self._holder)


def _latest(records: list[Record]) -> list[Record]:
    return list({record.mount: record for record in sorted(records)}.values())


def _standing(records: list[Record]) -> list[Record]:
    return [each for each in _latest(records) if each.stage is not Stage.RELEASED and each.until > time.time()]
