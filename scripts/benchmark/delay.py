"""Puts distance between a program and the nodes. It needs root.

The program runs in a network namespace of its own, where each node's loopback port is a relay that holds every byte
back for half the round trip. The nodes talk to each other at full speed.

Run as a program, this is the relay: python delay.py SECONDS PORT...
"""

import asyncio
import contextlib
import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator

_CLONE_NEWNET = 0x40000000
_SET_INTERFACE_FLAGS, _UP = 0x8914, 1
_CHUNKS_HELD = 4096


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


async def _carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter, delay: float) -> None:
    loop, held = asyncio.get_running_loop(), asyncio.Queue[tuple[float, bytes]](_CHUNKS_HELD)

    async def deliver() -> None:
        while True:
            due, chunk = await held.get()
            await asyncio.sleep(due - loop.time())
            if not chunk:
                return
            sink.write(chunk)
            await sink.drain()

    sink.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    delivering = asyncio.create_task(deliver())
    with contextlib.closing(sink), contextlib.suppress(OSError), contextlib.ExitStack() as at_end:
        at_end.callback(delivering.cancel)
        while chunk := await source.read(1 << 20):
            await held.put((loop.time() + delay, chunk))
        await held.put((loop.time() + delay, b""))
        await delivering


async def _relay(listeners: list[socket.socket], delay: float) -> None:
    async def attend(near_in: asyncio.StreamReader, near_out: asyncio.StreamWriter) -> None:
        with contextlib.closing(near_out), contextlib.suppress(OSError):
            far_in, far_out = await asyncio.open_connection(*near_out.get_extra_info("sockname"), limit=1 << 20)
            await asyncio.gather(_carry(near_in, far_out, delay), _carry(far_in, near_out, delay))

    servers = [await asyncio.start_server(attend, sock=listener, limit=1 << 20) for listener in listeners]
    await asyncio.gather(*(server.serve_forever() for server in servers))


if __name__ == "__main__":
    namespace, listeners = _listen_in_new_namespace(list(map(int, sys.argv[2:])))
    print(namespace, flush=True)
    asyncio.run(_relay(listeners, float(sys.argv[1])))
