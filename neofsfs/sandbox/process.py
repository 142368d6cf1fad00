"""Running the sandbox in a child process. This module does not import grpc, so the FUSE process can use it."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from neofsfs.errors import UserError

_STOP_SECONDS = 10


@dataclass(frozen=True)
class RunningSandbox:
    endpoints: tuple[str, ...]
    key: bytes = field(repr=False)
    container: bytes
    magic: int
    pid: int
    container_key: bytes | None = field(repr=False)


@contextmanager
def launch(directory: Path, **options: int | str) -> Iterator[RunningSandbox]:
    """Runs a `Network` with these options in a child, which ends with the block or when this process dies."""
    # -P keeps a directory named neofsfs in the working directory from being imported.
    command = [sys.executable, "-P", "-m", "neofsfs.sandbox.child", os.path.abspath(directory), json.dumps(options)]
    # In its own session it hears no signal meant for the mount, which still needs it to finish uploads.
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True) as child:
        assert child.stdout
        try:
            report = json.loads(child.stdout.readline() or '{"error": "The sandbox stopped as it started."}')
            if "error" in report:
                raise UserError(report["error"])
            key, container = bytes.fromhex(report["key"]), bytes.fromhex(report["container"])
            container_key = bytes.fromhex(report["container_key"]) or None
            yield RunningSandbox(tuple(report["endpoints"]), key, container, report["magic"], child.pid, container_key)
        finally:
            try:
                # A forked process may hold the pipe open too, so closing it is not enough.
                child.communicate(b"\n", _STOP_SECONDS)
            except subprocess.TimeoutExpired:
                child.kill()
