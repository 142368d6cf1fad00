"""Small tools for the background tasks."""

import logging
import math
from collections.abc import Awaitable, Callable, Hashable, Iterable, Iterator
from typing import Generic, TypeVar, TypeVarTuple

import trio

from neofsfs.sync.core.warnings import Warnings

log = logging.getLogger(__name__)

Arguments = TypeVarTuple("Arguments")
Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")

_SHOWN_FOR = 60.0


class Tasks:
    """Starts tasks whose failure is logged and does not end the mount."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self.warnings = Warnings()

    def start(self, work: Callable[[*Arguments], Awaitable[object]], *arguments: *Arguments) -> None:
        self._nursery.start_soon(self._guarded, lambda: work(*arguments))

    def keep_running(self, loop: Callable[[], Awaitable[object]]) -> None:
        async def restart() -> None:
            while True:
                await self._guarded(loop)
                await trio.sleep(1)

        self._nursery.start_soon(restart)

    async def _guarded(self, work: Callable[[], Awaitable[object]]) -> None:
        try:
            await work()
        except Exception as error:
            if not isinstance(error, OSError):
                log.exception("A background task failed")
            self.warnings.add(type(error).__name__, None, f"a background task failed: {error}", lasts=_SHOWN_FOR)


class Signal:
    """Wakes whoever is waiting now; it keeps no memory of having fired."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    def fire(self) -> None:
        if self._lot:
            self._lot.unpark_all()

    async def wait(self, seconds: float = math.inf) -> None:
        with trio.move_on_after(seconds):
            await self._lot.park()


class SharedTask:
    """Work that is under way in the background, so that a caller who gives up does not end it."""

    def __init__(self) -> None:
        self.done = trio.Event()
        self.error: Exception | None = None

    async def outcome(self) -> None:
        await self.done.wait()
        if self.error:
            raise self.error


class SharedTasks(Generic[Key]):
    """At most one task for each key; later callers share it."""

    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        self._running: dict[Key, SharedTask] = {}

    def get(self, key: Key) -> SharedTask | None:
        return self._running.get(key)

    def join(self, key: Key, work: Callable[[], Awaitable[object]]) -> SharedTask:
        if key not in self._running:
            self._running[key] = SharedTask()
            self._tasks.start(self._run, key, work)
        return self._running[key]

    async def _run(self, key: Key, work: Callable[[], Awaitable[object]]) -> None:
        task = self._running[key]
        try:
            await work()
        except Exception as error:
            task.error = error
            log.debug("Background work on %r failed", key, exc_info=True)
        finally:
            del self._running[key]
            task.done.set()


def backoff(longest: float) -> Iterator[float]:
    pause = 0.1
    while True:
        yield pause
        pause = min(2 * pause, longest)


async def for_each(items: Iterable[Item], work: Callable[[Item], Awaitable[object]], at_once: int) -> None:
    """Works through the items in parallel. The first failure ends it and is raised as it is."""
    pending = iter(items)

    async def take_turns() -> None:
        for item in pending:
            await work(item)

    try:
        async with trio.open_nursery() as nursery:
            for _ in range(at_once):
                nursery.start_soon(take_turns)
    except ExceptionGroup as group:
        raise group.exceptions[0] from None
