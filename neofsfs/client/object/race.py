"""Asks one holder, and another as well if the first is slow."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial

from neofsfs.client import errors
from neofsfs.client.base.limits import Limit
from neofsfs.client.base.threads import R, ThreadPool
from neofsfs.client.object.service import Route

# No other node would answer differently.
REFUSALS = (errors.AccessDenied, errors.SessionExpired, errors.Cancelled)
# One node's "removed" settles whether an object exists, since another may have missed the tombstone.
# It does not settle a read: verified bytes are the right ones whatever any node says.
FINAL = (errors.AlreadyRemoved, *REFUSALS)

_LEAST_DELAY = 0.2
_TOLERANCE = 4  # times the usual duration
_ROUND_TRIP_BYTES = 512 << 10  # what a request costs besides its payload
_FIRST_GUESS = 1 / 50e6  # seconds a byte
_NEVER = 86400.0


class Pace:
    """Keeps a moving average of read speed, from which it derives how long to wait before asking another holder.

    Under a download limit it judges nobody: the time says nothing of the node, and a second request would only queue.
    """

    def __init__(self, limit: Limit) -> None:
        self._limit = limit
        self._seconds_per_byte = _FIRST_GUESS

    def allowance(self, size: int) -> float:
        if self._limit.rate:
            return _NEVER
        return _LEAST_DELAY + _TOLERANCE * self._seconds_per_byte * (size + _ROUND_TRIP_BYTES)

    def timed(self, size: int, request: Callable[[], R]) -> R:
        if self._limit.rate:
            return request()
        started = time.monotonic()
        result = request()
        sample = (time.monotonic() - started) / (size + _ROUND_TRIP_BYTES)
        self._seconds_per_byte += (sample - self._seconds_per_byte) / 8
        return result


def race(
    threads: ThreadPool,
    pace: Pace,
    routes: Sequence[Route],
    request: Callable[[Route], R],
    size: int,
    final: tuple[type[errors.NeoFSError], ...],
) -> R:
    """Tries one or more routes in order, adding the next when one fails or is slow. Returns the first good answer."""
    waiting = list(routes)
    running: dict[Future[R], Route] = {}
    failures: list[errors.NeoFSError] = []
    over = threading.Event()
    try:
        while waiting or running:
            if waiting:
                route = waiting.pop(0)
                running[threads.start(partial(pace.timed, size, partial(request, route)), over)] = route
            done, _ = wait(running, pace.allowance(size) if waiting else None, FIRST_COMPLETED)
            for future in done:
                error = future.exception()
                if isinstance(error, errors.NeoFSError) and not isinstance(error, final):
                    failures.append(error)
                    del running[future]
                    continue
                for earlier, route in running.items():
                    if earlier is future:
                        break
                    route.peer.mark_slow()
                return future.result()
    finally:
        over.set()
    raise errors.most_telling(failures)
