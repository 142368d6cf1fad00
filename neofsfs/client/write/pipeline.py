"""Sends the children of one upload, several at a time, within the memory budget of all uploads."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack

from neofsfs.client.object.context import ContainerContext

CHILDREN_AT_ONCE = 4


class Pipeline(ExitStack):
    """Sends children in parallel. On exit it waits for all of them, so that none is stored after a clean-up."""

    def __init__(self, context: ContainerContext, progress: Callable[[int], None], stored: int = 0) -> None:
        super().__init__()
        self._client = context.client
        self._progress = progress
        self._running: dict[Future[None], int] = {}
        self._leader: Future[None] | None = None
        self._reserved, self._stored = 0, stored
        self._stop = threading.Event()
        self.callback(self._halt)

    def reserve(self, memory: int) -> None:
        """Takes memory from the upload budget for the next child. It is released when that child has been sent."""
        self._client.upload_memory.take(memory)
        self._reserved = memory

    def start(self, send: Callable[[], None], size: int, *, alone: bool) -> None:
        """Starts sending a child. If it goes `alone`, later children are sent only once it is stored."""
        leader = self._leader

        def send_in_turn() -> None:
            if leader:
                leader.result()
            send()

        future = self._client.threads.start(send_in_turn, self._stop)
        self._leader = future if alone else leader
        memory, self._reserved = self._reserved, 0
        future.add_done_callback(lambda _: self._client.upload_memory.give(memory))
        self._running[future] = size

    def drain(self, at_most: int) -> None:
        while done := wait(self._running, None if len(self._running) > at_most else 0, FIRST_COMPLETED).done:
            for future in done:
                future.result()
                self._stored += self._running.pop(future)
            self._progress(self._stored)

    def _halt(self) -> None:
        self._stop.set()
        self._client.upload_memory.give(self._reserved)
        wait(self._running)
