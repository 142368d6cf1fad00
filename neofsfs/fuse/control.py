"""The control channel: a Unix socket in the state directory, which only the mounting user can enter.

A client sends one line of JSON, and gets lines of `progress` and then one `result` or `error`. Hanging up cancels.
"""

import contextlib
import json
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from neofsfs.admin.commands import Commands
from neofsfs.admin.mount import Json
from neofsfs.admin.pins import Progress
from neofsfs.client.errors import NeoFSError
from neofsfs.errors import UserError
from neofsfs.settings import SOCKET_NAME

log = logging.getLogger(__name__)

_REQUEST_MAX = 1 << 16
_PROGRESS_EVERY = 0.1


class Control:
    def __init__(self, commands: Commands, unmount: Callable[[bool, Progress], Awaitable[Json]]) -> None:
        self._commands = commands
        self._unmount = unmount
        self.unmounting = trio.Lock()  # held until the answer to `unmount` is sent

    async def serve(self, state_dir: Path, task_status: trio.TaskStatus[None]) -> None:
        (state_dir / SOCKET_NAME).unlink(missing_ok=True)
        directory = os.open(state_dir, os.O_PATH)
        try:
            with trio.socket.socket(socket.AF_UNIX) as listener:
                await listener.bind(f"/proc/self/fd/{directory}/{SOCKET_NAME}")  # socket paths have a short limit
                listener.listen(64)
                task_status.started()
                await trio.serve_listeners(self._attend, [trio.SocketListener(listener)])
        finally:
            os.close(directory)
            (state_dir / SOCKET_NAME).unlink(missing_ok=True)

    async def _attend(self, stream: trio.SocketStream) -> None:
        with contextlib.suppress(trio.BrokenResourceError, ValueError):
            line = b""
            while not line.endswith(b"\n"):
                more = await stream.receive_some()
                line += more
                if not more or len(line) > _REQUEST_MAX:
                    return
            request = json.loads(line)
            is_unmount = isinstance(request, dict) and request.get("command") == "unmount"
            async with self.unmounting if is_unmount else contextlib.nullcontext():
                await self._converse(stream, request)

    async def _converse(self, stream: trio.SocketStream, request: Json) -> None:
        outbox, unsent = trio.open_memory_channel[Json](1)
        reported = 0.0

        def progress(done: int, total: int, files: int) -> None:
            nonlocal reported
            if time.monotonic() - reported >= _PROGRESS_EVERY:
                reported = time.monotonic()
                only_reads = request["command"] in ("pin", "verify", "cost") or request.get("dry_run")
                paused = self._commands.mount.engine.network.is_paused and not only_reads
                with contextlib.suppress(trio.WouldBlock, trio.ClosedResourceError):
                    outbox.send_nowait({"progress": {"done": done, "total": total, "files": files, "paused": paused}})

        async def work() -> None:
            with outbox:
                await outbox.send(await self._answer(request, progress))

        async def notice_hang_up() -> None:
            with contextlib.suppress(trio.BrokenResourceError):
                await stream.receive_some()
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(work)
            nursery.start_soon(notice_hang_up)
            with contextlib.suppress(trio.BrokenResourceError):
                async for message in unsent:
                    await stream.send_all(json.dumps(message).encode() + b"\n")
            nursery.cancel_scope.cancel()

    async def _answer(self, request: Json, progress: Progress) -> Json:
        try:
            return {"result": await self._carry_out(request, progress)}
        except Exception as error:
            if not isinstance(error, UserError | NeoFSError | OSError):
                log.exception("A command failed")
            return {"error": (error.strerror if isinstance(error, OSError) else None) or str(error) or repr(error)}

    async def _carry_out(self, request: Json, progress: Progress) -> Json:
        if request["command"] == "unmount":
            return await self._unmount(request.get("wait", True), progress)
        return await self._commands.run(request, progress)
