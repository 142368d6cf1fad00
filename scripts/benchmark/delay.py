"""Puts distance between a program and the nodes. It needs root.

The program runs in a network namespace of its own, where each node's loopback port is a relay that holds every byte
back for half the round trip. The nodes talk to each other at full speed.

Run as a program, this is the relay: python delay.py SECONDS PORT...
"""

import contextlib
import ctypes
import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator

from tests.support.relay import Relay

_CLONE_NEWNET = 0x40000000
_SET_INTERFACE_FLAGS, _UP = 0x8914, 1


@contextlib.contextmanager
def distance(endpoints: list[str], round_trip: float) -> Iterator[list[str]]:
    """Gives the words to put before a command so that it runs far away."""
    ports = [endpoint.rpartition(":")[2] for endpoint in endpoints]
    with subprocess.Popen(
        [sys.executable, __file__, str(round_trip / 2), *ports], stdout=subprocess.PIPE, text=True
    ) as relay:
        try:
            assert relay.stdout
            yield ["nsenter", f"--net=/proc/{relay.pid}/fd/{int(relay.stdout.readline())}"]
        finally:
            relay.kill()


def _listen_in_new_namespace(ports: list[int]) -> tuple[int, list[socket.socket]]:
    libc, home = ctypes.CDLL(None, use_errno=True), os.open("/proc/self/ns/net", os.O_RDONLY)
    if libc.unshare(_CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    namespace = os.open("/proc/self/ns/net", os.O_RDONLY)
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_INTERFACE_FLAGS, struct.pack("16sH14x", b"lo", _UP))
    listeners = [socket.create_server(("127.0.0.1", port)) for port in ports]
    if libc.setns(home, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot leave the network namespace")
    return namespace, listeners


if __name__ == "__main__":
    ports = list(map(int, sys.argv[2:]))
    namespace, listeners = _listen_in_new_namespace(ports)
    for port, listener in zip(ports, listeners, strict=True):
        Relay(f"127.0.0.1:{port}", delay=float(sys.argv[1]), listener=listener)
    print(namespace, flush=True)
    signal.pause()
