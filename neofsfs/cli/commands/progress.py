"""Shows the progress of a control command on standard error, if that is a terminal."""

import contextlib
import functools
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from neofsfs.cli.host.control import Channel, Reply
from neofsfs.cli.text import count, warn

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_FOR = 1.0


def request_with_bar(mountpoint: Path, path: str, label: str, command: str, **arguments: object) -> Reply:
    """Sends a command to a mount and returns its result. A bar shows from its first progress, or after a moment."""
    channel = Channel.of(mountpoint)
    tell_of_pause = functools.cache(lambda: warn("the mount is paused; waiting for `neofs-mount resume`"))

    def note(progress: Reply) -> None:
        if progress.get("paused"):
            tell_of_pause()

    if not sys.stderr.isatty():
        return channel.request(command, path, on_progress=note, patience=None, **arguments)
    with contextlib.ExitStack() as stack:
        bar, drawing = functools.cache(lambda: stack.enter_context(_new_bar(label))), threading.Lock()

        def show(progress: Reply) -> None:
            with drawing:
                note(progress)
                left = f"{count(progress['files'], 'file')} left" if progress["files"] else ""
                bar().update(bar().task_ids[0], completed=progress["done"], total=progress["total"] or None, left=left)

        def start() -> None:
            with drawing:
                bar()

        timer = threading.Timer(_QUIET_FOR, start)  # a long listing has no progress to report
        timer.start()
        try:
            return channel.request(command, path, on_progress=show, patience=None, **arguments)
        finally:
            timer.cancel()
            timer.join()


def _new_bar(label: str) -> "Progress":
    from rich import progress  # slow to import, so only once there is something to wait for
    from rich.console import Console

    bar = progress.Progress(
        "{task.description}",
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        "{task.fields[left]}",
        console=Console(stderr=True),
        transient=True,
    )
    bar.add_task(label, total=None, left="")
    return bar
