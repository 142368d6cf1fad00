"""The process that holds a mount: `python -m neofsfs.cli.daemon MOUNTPOINT PLAN_FD [REPORT_FD]`.

`launch` starts it. To stay small it imports neither click, rich, grpc nor YAML.
"""

import contextlib
import gc
import json
import logging
import os
import pickle
import socket
import sys
from dataclasses import replace
from functools import partial

from neofsfs.cli.daemon.launch import Plan
from neofsfs.cli.daemon.logs import Logs
from neofsfs.cli.failures import explain, is_expected
from neofsfs.cli.host import container_names, mount_table, past_views, state_dirs
from neofsfs.cli.text import warn
from neofsfs.client.model import ContainerInfo
from neofsfs.settings import MountSettings
from neofsfs.state.database import lock_directory

log = logging.getLogger(__name__)


class Starter:
    """Reports to whoever waits for the mount to come up: the launcher, a terminal or systemd."""

    def __init__(self, report_fd: int | None) -> None:
        self._report_fd = report_fd
        self.in_background = report_fd is not None
        self.is_waiting = True
        self._systemd = os.environ.pop("NOTIFY_SOCKET", None)  # not for the workers
        if report_fd is not None:
            os.set_inheritable(report_fd, False)

    def report(self, kind: str, text: str = "") -> None:
        if self._report_fd is not None and self.is_waiting:
            with contextlib.suppress(BrokenPipeError):
                os.write(self._report_fd, json.dumps({kind: text}).encode() + b"\n")

    def error(self, text: str) -> None:
        if self.in_background:
            self.report("error", text)
        else:
            warn(text)

    def ready(self) -> None:
        if self.in_background:
            # No sooner: until an automount is done, autofs blocks all but its own process group at the mountpoint.
            os.setsid()
        self.report("ready")
        self.is_waiting = False
        if self._systemd and not self.in_background:
            address = "\0" + self._systemd[1:] if self._systemd.startswith("@") else self._systemd
            try:
                with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
                    notifier.sendto(b"READY=1", address)
            except OSError as error:
                log.warning("cannot tell systemd that the mount is ready: %s", error)


def _on_mounted(plan: Plan, starter: Starter, logs: Logs, container: ContainerInfo | None) -> None:
    logs.mounted(plan.settings.state_dir)
    if plan.state_note:
        state_dirs.remember(plan.state_note, plan.settings.state_dir, plan.settings.mountpoint)
    if plan.name_note:
        container_names.remember(plan.name_note, plan.settings.container)
    elif plan.notes_home and container:
        container_names.remember_mounted_by_id(container, plan.settings.client, plan.notes_home)
    starter.ready()


def _start_services(plan: Plan, stack: contextlib.ExitStack) -> MountSettings:
    """Starts what runs beside the mount until `stack` closes, and returns the settings to mount with."""
    settings = plan.settings
    if plan.throw_away:
        stack.enter_context(past_views.using(plan.throw_away))
    if plan.metrics or plan.sandbox:
        os.close(lock_directory(settings.state_dir))  # the last mount has these too until it has finished
    if plan.metrics:
        from neofsfs.cli.daemon.metrics import serve_metrics

        stack.enter_context(serve_metrics(plan.metrics, settings.state_dir))
    if not plan.sandbox:
        return settings
    from neofsfs.sandbox.process import launch

    sandbox = stack.enter_context(launch(**plan.sandbox._asdict()))
    client = replace(
        settings.client, endpoints=tuple(sandbox.endpoints), key=sandbox.key, container_key=sandbox.container_key
    )
    return replace(settings, client=client, container=sandbox.container)


def main(plan_fd: int, report_fd: int | None = None) -> int:
    starter, logs = Starter(report_fd), None
    try:
        gc.disable()  # loading code leaves no garbage to look for
        from neofsfs.fuse.daemon import serve  # here, so that a missing libfuse is reported like any other cause

        gc.freeze()  # nor need a later collection walk it
        gc.enable()
        with open(plan_fd, "rb") as pipe:
            data = pipe.read()
        if not data:
            return 1  # the launcher gave up, and has said why
        plan: Plan = pickle.loads(data)
        os.chdir("/")
        tell_launcher = partial(starter.report, "warning") if starter.in_background else None
        logs = Logs(plan.log_level, plan.log_file, tell_launcher)
        with contextlib.ExitStack() as stack:
            settings = _start_services(plan, stack)
            reservation = mount_table.reserve(settings.mountpoint)
            status = serve(settings, reservation, partial(_on_mounted, plan, starter, logs))
        logs.drain()
        return status
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if logs:
            logs.drain()
        if starter.is_waiting:
            log.debug("could not mount", exc_info=True)
            starter.error(explain(error))
        else:
            log.error("the mount failed: %s", explain(error), exc_info=not is_expected(error))
        return 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[2:])))
