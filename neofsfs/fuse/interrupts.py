"""Ends the requests whose callers a signal is killing, as NFS does.

The kernel reports only the first signal that meets a request, and not which it was. EINTR for a timer or a child's
exit would break programs that a local disk never interrupts. So this looks at the callers' signals in /proc instead.
A handler is cancelled at one of its waits, which all come before its change or after it.
"""

import errno
import functools
import re
import signal
from collections.abc import Awaitable
from pathlib import Path

import trio

from neofsfs.fuse.libfuse import Libfuse
from neofsfs.sync.core.tasks import Signal
from neofsfs.vfs.errors import Refusal

_LOOK_EVERY = 0.25
_HARMLESS = ("CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG", "WINCH")  # by default
_FATAL = ~sum(1 << signal.Signals[f"SIG{name}"] - 1 for name in _HARMLESS)
_MASKS = re.compile(rb"\nSigPnd:\t(\w+)\nShdPnd:\t(\w+)\nSigBlk:\t(\w+)\nSigIgn:\t(\w+)\nSigCgt:\t(\w+)\n")


def is_being_killed(thread: int) -> bool:
    try:
        found = _MASKS.search(Path(f"/proc/{thread}/status").read_bytes())
    except OSError:  # it is hidden, or in another namespace
        return False
    own, shared, blocked, ignored, caught = (int(mask, 16) for mask in found.groups()) if found else [0] * 5
    return bool((own | shared) & ~(blocked | ignored | caught) & _FATAL)


class Interrupts:
    def __init__(self, libfuse: Libfuse) -> None:
        self._libfuse = libfuse
        self._running: dict[trio.CancelScope, int] = {}  # with each handler's request
        self._started = Signal()

    async def run(self, handler: Awaitable[object]) -> object:
        """Runs the handler of the request that has just come, or raises EINTR."""
        with trio.CancelScope() as scope:
            self._running[scope] = self._libfuse.request.get()
            self._started.fire()
            try:
                return await handler
            finally:
                del self._running[scope]
        raise Refusal(errno.EINTR)

    async def watch_forever(self) -> None:
        while True:
            if not self._running:
                await self._started.wait()
            await trio.sleep(_LOOK_EVERY)
            is_doomed = functools.cache(is_being_killed)
            for scope, request in list(self._running.items()):
                if is_doomed(self._libfuse.caller(request)):
                    scope.cancel()
