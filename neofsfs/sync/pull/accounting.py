"""Knows how much the container holds and what its owner has left. It asks the network only when it is asked itself."""

import contextlib
import logging
import math
from dataclasses import dataclass

import trio

from neofsfs.client.admin.billing import Account, Usage
from neofsfs.state.state import State
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import SharedTask, SharedTasks, Tasks
from neofsfs.worker.jobs import Measure, ReadAccount

log = logging.getLogger(__name__)

_ACCOUNT_MAX_AGE = 5.0
_USAGE_MAX_AGE, _USAGE_MAX_AGE_AFTER_WRITES = 600.0, 5.0
_REST_PER_WORK = 100
_SETTING = "stored_bytes"


@dataclass
class Accounting:
    _state: State
    _network: Network
    _tasks: Tasks

    def __post_init__(self) -> None:
        self.usage: Usage | None = None
        self.account: Account | None = None
        self._running: SharedTasks[str] = SharedTasks(self._tasks)
        self._measured_at = self._account_read_at = self._rested_at = -math.inf
        self._writes_measured = 0
        self._was_low = False

    def stored_bytes(self) -> int:
        """Returns the last count at once, perhaps an earlier mount's, and starts another if one is due."""
        self._measure_if_due()
        return self.usage.stored if self.usage else int(self._state.db.setting(_SETTING) or 0)

    async def catch_up(self) -> None:
        """Where storage has a price, renews what is old, and waits a little for that."""
        networks = (each.network for each in (self._network.connection, self.account) if each)
        if any(network.charges for network in networks):
            for task in filter(None, [self._read_account_if_due(), self._measure_if_due()]):
                await self._network.briefly(task)

    def _writes(self) -> int:
        requests = self._network.workers.statistics().requests
        return requests.get("put", 0) + requests.get("delete", 0)

    def _measure_if_due(self) -> SharedTask | None:
        now = trio.current_time()
        if not self._network.online or now < max(self._rested_at, self._measured_at + _USAGE_MAX_AGE_AFTER_WRITES):
            return None
        if now < self._measured_at + _USAGE_MAX_AGE and self.usage and self._writes() == self._writes_measured:
            return None
        return self._running.join("usage", self._measure)

    async def _measure(self) -> None:
        began, writes = trio.current_time(), self._writes()
        try:
            self.note_usage(await self._network.run(Measure()))
            self._writes_measured = writes
        finally:
            self._measured_at = now = trio.current_time()
            self._rested_at = now + min(_REST_PER_WORK * (now - began), _USAGE_MAX_AGE)

    def note_usage(self, usage: Usage) -> None:
        self.usage = usage
        if usage.stored != (self._state.db.setting(_SETTING) or 0):
            with contextlib.suppress(OSError):
                self._state.db.set(_SETTING, usage.stored)
        self._log_if_low()

    def _read_account_if_due(self) -> SharedTask | None:
        if not self._network.online or trio.current_time() < self._account_read_at + _ACCOUNT_MAX_AGE:
            return None
        return self._running.join("account", self.read_account)

    async def read_account(self) -> Account:
        self._account_read_at = trio.current_time()
        self.account = account = await self._network.call(ReadAccount())
        self._log_if_low()
        return account

    def _log_if_low(self) -> None:
        if self.account and self.usage:
            was_low, self._was_low = self._was_low, self.account.is_low(self.usage.billed)
            if self._was_low and not was_low:
                log.warning("The owner's balance pays for less than a month, and nodes erase an unpaid container")
