"""Has the kernel leave the umask to the filesystem, since a default ACL takes its place.

That is one flag in the reply to the kernel's first request, and pyfuse3 does not offer it. So libfuse writes that reply
into a pipe, and it is passed on with the flag set.
"""

import logging
import os
import sys

import trio

log = logging.getLogger(__name__)

_DONT_MASK = 1 << 6
_FLAGS = slice(28, 32)  # in fuse_init_out, after fuse_out_header


class _Relay(trio.abc.Instrument):
    def __init__(self, device: int) -> None:
        self._device, self._real = device, os.dup(device)
        self._pipe, inlet = os.pipe()
        os.dup2(inlet, device, inheritable=False)
        os.close(inlet)

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        """Runs when libfuse has replied, and before pyfuse3 waits for the next request."""
        trio.lowlevel.remove_instrument(self)
        os.dup2(self._real, self._device, inheritable=False)
        os.close(self._real)
        with open(self._pipe, "rb") as pipe:
            reply = bytearray(pipe.read())
        if flags := reply[_FLAGS]:  # a refusal has none
            reply[_FLAGS] = (int.from_bytes(flags, sys.byteorder) | _DONT_MASK).to_bytes(len(flags), sys.byteorder)
        os.write(self._device, reply)


def take_over() -> None:
    """Call it from `Operations.init`."""
    names = os.listdir("/proc/self/fd")
    devices = [int(name) for name in names if os.path.realpath(f"/proc/self/fd/{name}") == "/dev/fuse"]
    if len(devices) == 1:
        trio.lowlevel.add_instrument(_Relay(devices[0]))
    else:
        log.warning("The umask will narrow what default ACLs grant: the FUSE device was not found")
