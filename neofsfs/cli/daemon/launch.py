"""Starts the daemon as a fresh process, free of what the launcher had to import.

The plan holds the private key, so it travels over a pipe and never in arguments or the environment. The daemon
answers over a second pipe, one JSON line each: any number of {"warning"}, then {"ready"} or {"error"}.
"""

import contextlib
import json
import os
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from neofsfs.cli.config.options import OPTIONS
from neofsfs.cli.daemon.logs import stderr_is_journal
from neofsfs.cli.text import warn
from neofsfs.errors import UserError
from neofsfs.settings import MountSettings


@dataclass(frozen=True)
class SandboxPlan:
    directory: Path
    nodes: int
    max_object_size: int


@dataclass(frozen=True)
class Plan:
    """All that the daemon needs. With a sandbox, it fills in the endpoints, key and container itself."""

    settings: MountSettings
    log_level: str
    log_file: Path | None = None
    metrics: tuple[str, int] | None = None
    sandbox: SandboxPlan | None = None
    throw_away: Path | None = None  # removed when the mount ends
    name_note: Path | None = None  # where to remember the container's ID once it is mounted
    notes_home: Path | None = None  # where to remember the name of a container that was given by ID


def _command(mountpoint: Path, *descriptors: int) -> list[str]:
    # -P keeps the current directory off the import path. The mountpoint is there for readers of `ps`.
    return [sys.executable, "-P", "-m", "neofsfs.cli.daemon", str(mountpoint), *map(str, descriptors)]


def _environment() -> dict[str, str]:
    secrets = (OPTIONS["password"].variable, "NEOFS_CLI_PASSWORD")
    return {name: value for name, value in os.environ.items() if name not in secrets}


def become_daemon(plan: Plan) -> NoReturn:
    """Replaces this process, so that whoever started it still has the right process ID."""
    import fcntl

    data = pickle.dumps(plan)
    reader, writer = os.pipe()
    if len(data) > fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ):  # nobody reads until after the exec
        fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, len(data))
    with open(writer, "wb") as pipe:
        pipe.write(data)
    os.set_inheritable(reader, True)
    sys.stdout.flush()
    os.execve(sys.executable, _command(plan.settings.mountpoint, reader), _environment())


class BackgroundDaemon:
    """Started before its plan exists, so that it loads its code while the launcher unlocks the wallet."""

    def __init__(self, mountpoint: Path) -> None:
        plan_reader, plan_writer = os.pipe()
        report_reader, report_writer = os.pipe()
        self._process = subprocess.Popen(
            _command(mountpoint, plan_reader, report_writer),
            pass_fds=(plan_reader, report_writer),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=None if stderr_is_journal() else subprocess.DEVNULL,
            env=_environment(),
        )
        os.close(plan_reader)
        os.close(report_writer)
        self._plan_writer, self._report_reader = plan_writer, report_reader

    def run(self, plan: Plan) -> None:
        """Returns once the mount answers."""
        with contextlib.suppress(BrokenPipeError), open(self._plan_writer, "wb") as pipe:  # the report says why
            pickle.dump(plan, pipe)
        with open(self._report_reader, "rb") as reports:
            for report in map(json.loads, reports):
                if "ready" in report:
                    return
                if "error" in report:
                    self._process.wait()  # so that a second try finds the state directory free
                    raise UserError(report["error"])
                warn(report["warning"])
        raise UserError(
            f"the mount process ended with status {self._process.wait()} while starting; --foreground shows why"
        )

    def cancel(self) -> None:
        self._process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
