"""A TCP relay on loopback that stands before sandbox or real nodes, as a load balancer, a hung proxy or distance."""

import asyncio
import contextlib
import functools
import itertools
import socket
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

R = TypeVar("R")

_CHUNK_SIZE = 1 << 20
_CHUNKS_HELD = 4096


class Relay(contextlib.AbstractContextManager["Relay"]):
    """Listens at `endpoint`, and passes new connections to its HOST:PORT targets in turn, `delay` seconds each way."""

    def __init__(self, *targets: str, delay: float = 0, listener: socket.socket | None = None) -> None:
        listener = listener or socket.create_server(("127.0.0.1", 0))
        self.endpoint = "{}:{}".format(*listener.getsockname())
        self.delay = delay
        self.connections = 0  # accepted so far
        self._silent_up_to = 0
        self._open: set[asyncio.Task[Any]] = set()
        self.switch(*targets)
        self._server = _run(asyncio.start_server(self._accept, sock=listener, limit=_CHUNK_SIZE))

    def __exit__(self, *_: object) -> None:
        self.close()

    def switch(self, *targets: str) -> None:
        """Chooses the targets of new connections. Open ones stay where they are."""
        self._targets = itertools.cycle(targets)

    def silence(self) -> None:
        """Keeps the open connections open, and passes nothing more on them. New ones work."""
        self._silent_up_to = self.connections

    def drop(self) -> None:
        """Breaks the open connections."""
        _run(self._drop())

    def close(self) -> None:
        _loop().call_soon_threadsafe(self._server.close)
        self.drop()

    async def _drop(self) -> None:
        for task in self._open:
            task.cancel()
        await asyncio.gather(*self._open, return_exceptions=True)

    def _accept(self, near_in: asyncio.StreamReader, near_out: asyncio.StreamWriter) -> None:
        self.connections += 1
        task = asyncio.create_task(self._attend(near_in, near_out, next(self._targets), self.connections))
        self._open.add(task)
        task.add_done_callback(self._open.discard)
        task.add_done_callback(lambda _: near_out.close())

    async def _attend(
        self, near_in: asyncio.StreamReader, near_out: asyncio.StreamWriter, target: str, number: int
    ) -> None:
        host, _, port = target.rpartition(":")
        with contextlib.suppress(OSError):
            far_in, far_out = await asyncio.open_connection(host, port, limit=_CHUNK_SIZE)
            with contextlib.closing(far_out):
                await asyncio.gather(self._carry(near_in, far_out, number), self._carry(far_in, near_out, number))

    async def _carry(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, number: int) -> None:
        loop, held = asyncio.get_running_loop(), asyncio.Queue[tuple[float, bytes]](_CHUNKS_HELD)

        async def collect() -> None:
            with contextlib.suppress(OSError):
                while chunk := await source.read(_CHUNK_SIZE):
                    if number > self._silent_up_to:
                        await held.put((loop.time() + self.delay, chunk))
            await held.put((loop.time() + self.delay, b""))

        sink.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        collecting = asyncio.create_task(collect())
        with contextlib.closing(sink), contextlib.suppress(OSError), contextlib.ExitStack() as at_end:
            at_end.callback(collecting.cancel)
            while True:
                due, chunk = await held.get()
                await asyncio.sleep(due - loop.time())
                if not chunk:
                    return
                sink.write(chunk)
                await sink.drain()


@functools.cache
def _loop() -> asyncio.AbstractEventLoop:
    """Returns the event loop, on one thread, that serves every relay of the process."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="sandbox-relay", daemon=True).start()
    return loop


def _run(work: Coroutine[Any, Any, R]) -> R:
    return asyncio.run_coroutine_threadsafe(work, _loop()).result()
