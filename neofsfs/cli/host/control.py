"""The caller's end of a mount's control channel: one JSON request, any number of progress lines, then one answer."""

import json
import os
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neofsfs.cli.host.mount_table import DEAD_MOUNT_ERRORS
from neofsfs.cli.text import printable
from neofsfs.errors import UserError
from neofsfs.settings import SOCKET_NAME

CONTROL_ATTRIBUTE = "user.neofs.control"

Reply = dict[str, Any]


@dataclass(eq=False)
class Channel:
    _state_dir: Path

    @classmethod
    def of(cls, mountpoint: Path) -> "Channel":
        try:
            return cls(Path(os.fsdecode(os.getxattr(mountpoint, CONTROL_ATTRIBUTE))))
        except OSError as error:
            where = printable(mountpoint)
            if error.errno in DEAD_MOUNT_ERRORS:
                raise UserError(
                    f"the mount at {where} is dead: its process has gone.\n"
                    "Run the same mount command again; it recovers and sends what is unsent."
                ) from None
            raise UserError(f"cannot reach the mount at {where}: {_reason(error)}") from None

    def request(
        self,
        command: str,
        path: str = "",
        *,
        on_progress: Callable[[Reply], None] | None = None,
        patience: float | None = None,
        **arguments: object,
    ) -> Reply:
        """Sends a command and returns its result. `patience` limits the wait for each line; leaving cancels it."""
        try:
            with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as lines:
                connection.settimeout(patience)
                self._connect(connection)
                connection.sendall(json.dumps({"command": command, "path": path, **arguments}).encode() + b"\n")
                for line in lines:
                    if not line.endswith(b"\n"):
                        break
                    message = json.loads(line)
                    if "error" in message:
                        raise UserError(message["error"])
                    if "result" in message:
                        return dict(message["result"])
                    if on_progress:
                        on_progress(message["progress"])
        except OSError as error:
            raise UserError(f"cannot talk to the mount in {printable(self._state_dir)}: {_reason(error)}") from None
        raise UserError(f"the mount stopped before it answered; anything unsent is in {printable(self._state_dir)}")

    def _connect(self, connection: socket.socket) -> None:
        # A socket's address holds about a hundred bytes, and a state directory's path may be longer.
        directory = os.open(self._state_dir, os.O_PATH | os.O_DIRECTORY)
        try:
            connection.connect(f"/proc/self/fd/{directory}/{SOCKET_NAME}")
        finally:
            os.close(directory)


def _reason(error: OSError) -> str:
    if isinstance(error, PermissionError):
        return "it belongs to another user; run the command as that user"
    return error.strerror or "it does not answer"
