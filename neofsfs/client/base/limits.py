"""Speed limits that several processes obey together, through a few bytes of shared memory."""

import mmap
import threading
import time

from neofsfs.client.base.threads import check_cancelled

MEMORY_SIZE = 32  # two doubles for each direction
_RATE, _FREE_AT = range(2)
_LOOK_EVERY = 0.05
_SAVED_MAX = 0.5  # seconds of unused rate that may be made up for
_OWED_MAX = 10.0  # seconds for which traffic that does not wait can hold up the rest
_STEPS_A_SECOND = 16
_STEP_MIN, _STEP_MAX = 4 << 10, 256 << 10


class Limit:
    """One direction. Each transfer pushes back the time at which the next may start.

    No lock spans the processes, since one might die holding it. A rare lost update lets one message go uncounted.
    """

    def __init__(self, shared: "memoryview[float]") -> None:
        self._shared = shared
        self._queue = threading.Lock()
        self._counting = threading.Lock()

    @property
    def rate(self) -> int:
        """Bytes a second, or 0 for no limit."""
        return int(self._shared[_RATE])

    @rate.setter
    def rate(self, rate: int) -> None:
        self._shared[_RATE], self._shared[_FREE_AT] = rate, 0

    def step(self, unlimited: int) -> int:
        """Returns how many bytes to send at a time, so that the traffic is smooth and streams take turns."""
        rate = self.rate
        return min(max(rate // _STEPS_A_SECOND, _STEP_MIN), _STEP_MAX) if rate else unlimited

    def take(self, size: int) -> None:
        """Waits until that many bytes may be transferred, and counts them."""
        if not self._shared[_RATE]:
            return
        with self._queue:
            check_cancelled()
            while self.rate and (left := self._shared[_FREE_AT] - time.monotonic()) > 0:
                time.sleep(min(left, _LOOK_EVERY))
                check_cancelled()
            self.count(size, owed_max=float("inf"))

    def count(self, size: int, owed_max: float = _OWED_MAX) -> None:
        """Counts bytes without waiting. A negative size gives back what was taken and not used."""
        if rate := self._shared[_RATE]:
            with self._counting:
                now = time.monotonic()
                before = max(self._shared[_FREE_AT], now - _SAVED_MAX)
                self._shared[_FREE_AT] = min(before + size / rate, max(before, now + owed_max))


class Limits:
    def __init__(self, descriptor: int | None = None) -> None:
        """Shares the limits with all who map the same file of MEMORY_SIZE bytes."""
        memory = bytearray(MEMORY_SIZE) if descriptor is None else mmap.mmap(descriptor, MEMORY_SIZE)
        numbers = memoryview(memory).cast("d")
        self.upload, self.download = Limit(numbers[:2]), Limit(numbers[2:])

    @property
    def are_set(self) -> bool:
        return bool(self.upload.rate or self.download.rate)
