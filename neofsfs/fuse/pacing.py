"""Lets pyfuse3 take the kernel's next request without going round the event loop.

A program's system calls come one right after another, and two turns of trio's scheduler for each would cost more than
most handlers do. pyfuse3 reaches its event loop through one replaceable module attribute, as its asyncio support
does, so that is given trio with a quicker way to wait. Everything else still gets a turn every few milliseconds.
"""

import logging
import select
import time
from types import SimpleNamespace

import pyfuse3
import trio

log = logging.getLogger(__name__)

_NEXT_REQUEST_WAIT = 0.0001
_BURST = 0.004
_SELECT_LIMIT = 1024


class _RequestLock:
    """Replaces the lock under which pyfuse3's tasks wait, one at a time, for a request."""

    def __init__(self) -> None:
        self._lock = trio.Lock()
        self._descriptors: list[int] = []
        self._waiting = 0
        self._burst_ends = 0.0
        self._is_ready = self._is_probed = False

    def _has_request(self, patience: float) -> bool:
        return bool(select.select(self._descriptors, (), (), patience)[0])

    async def __aenter__(self) -> None:
        # With no task left waiting, pyfuse3 would start a new one for each request.
        if self._waiting and time.monotonic() < self._burst_ends and self._has_request(_NEXT_REQUEST_WAIT):
            self._is_ready = True
            return
        self._waiting += 1
        try:
            await self._lock.acquire()
        except BaseException:
            self._waiting -= 1
            raise

    async def __aexit__(self, *_: object) -> None:
        if self._is_ready:
            self._is_ready = False
        else:
            self._waiting -= 1
            self._lock.release()

    async def wait_readable(self, descriptor: int) -> None:
        if self._is_ready:
            return
        await trio.lowlevel.wait_readable(descriptor)
        if not self._is_probed:
            self._is_probed = True
            if descriptor < _SELECT_LIMIT and self._lock.locked():
                self._descriptors = [descriptor]
                log.debug("Requests are taken in bursts")
            else:
                log.warning("Requests will be slower: pyfuse3 waits outside its lock, or on too high a descriptor")
        if self._descriptors:
            while not self._has_request(0):  # another task took it, and pyfuse3's read would block
                await trio.lowlevel.wait_readable(descriptor)
            self._burst_ends = time.monotonic() + _BURST


def install() -> None:
    """Gives pyfuse3 the quicker wait, if its event loop is the one known here. Call it before `pyfuse3.main`."""
    if vars(pyfuse3).get("trio") is not trio or "_wait_fuse_readable" not in vars(pyfuse3):
        log.warning("Requests will be slower: this pyfuse3 has an unknown event loop")
        return
    lock = _RequestLock()
    lowlevel = SimpleNamespace(**{**vars(trio.lowlevel), "wait_readable": lock.wait_readable})
    vars(pyfuse3)["trio"] = SimpleNamespace(**{**vars(trio), "lowlevel": lowlevel, "Lock": lambda: lock})
