"""Starts the daemon as a fresh process, free of what the launcher had to import.

The plan holds the keys, so it travels through a descriptor and never in arguments or the environment. The daemon
answers over a pipe, one JSON line each: any number of {"warning"}, then {"ready"} or {"error"}.
"""

import contextlib
import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, NoReturn

from neofsfs.cli.config.options import OPTIONS
from neofsfs.cli.daemon.logs import stderr_is_journal
from neofsfs.cli.text import warn
from neofsfs.errors import UserError
from neofsfs.settings import MountSettings


class SandboxPlan(NamedTuple):
    directory: Path
    nodes: int
    max_object_size: int
    encrypt: bool


class Plan(NamedTuple):
    """All that the daemon needs. With a sandbox, it fills in the endpoints, key and container itself."""

    settings: MountSettings
    log_level: str
    log_file: Path | None = None
    metrics: tuple[str, int] | None = None
    sandbox: SandboxPlan | None = None
    throw_away: Path | None = None  # removed when the mount ends
    name_note: Path | None = None  # where to remember the container's ID once it is mounted
    notes_home: Path | None = None  # where to remember the name of a container that was given by ID
    state_note: Path | None = None  # where to remember the state directory, for `status`


def _command(mountpoint: Path, *descriptors: int) -> list[str]:
    # -P keeps the current directory off the import path. The mountpoint is there for readers of `ps`.
    return [sys.executable, "-P", "-m", "neofsfs.cli.daemon", str(mountpoint), *map(str, descriptors)]


def _environment() -> dict[str, str]:
    secrets = (OPTIONS["password"].variable, "NEOFS_CLI_PASSWORD")
    return {name: value for name, value in os.environ.items() if name not in secrets}


def become_daemon(plan: Plan) -> NoReturn:
    """Replaces this process, so that whoever started it still has the right process ID."""
    with open(os.memfd_create("plan", flags=0), "wb") as file:  # a pipe could fill, as nobody reads before the exec
        pickle.dump(plan, file)
        file.seek(0)
        sys.stdout.flush()
        os.execve(sys.executable, _command(plan.settings.mountpoint, file.fileno()), _environment())


def start_in_background(mountpoint: Path, make_plan: Callable[[], Plan]) -> None:
    """Starts the daemon, and returns once the mount answers. The daemon loads its code while `make_plan` runs."""
    plan_reader, plan_writer = os.pipe()
    report_reader, report_writer = os.pipe()
    daemon = subprocess.Popen(
        _command(mountpoint, plan_reader, report_writer),
        pass_fds=(plan_reader, report_writer),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=None if stderr_is_journal() else subprocess.DEVNULL,
        env=_environment(),
    )
    os.close(plan_reader)
    os.close(report_writer)
    try:
        plan = make_plan()
        with contextlib.suppress(BrokenPipeError), open(plan_writer, "wb") as pipe:  # the report says why
            pickle.dump(plan, pipe)
        with open(report_reader, "rb") as reports:
            for report in map(json.loads, reports):
                if "ready" in report:
                    return
                if "error" in report:
                    daemon.wait()  # so that a second try finds the state directory free
                    raise UserError(report["error"])
                warn(report["warning"])
        raise UserError(f"the mount process ended with status {daemon.wait()} while starting; --foreground shows why")
    except BaseException:
        daemon.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            daemon.wait(10)
        raise
