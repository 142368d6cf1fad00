"""Shows the progress of a control command on standard error, if that is a terminal."""

import contextlib
import functools
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from neofsfs.cli.host.control import Channel, Reply
from neofsfs.cli.text import count

if TYPE_CHECKING:
    from rich.progress import Progress


def request_with_bar(mountpoint: Path, path: str, label: str, command: str, **arguments: object) -> Reply:
    """Sends a command to a mount, with a bar from its first progress on, and returns its result."""
    with contextlib.ExitStack() as stack:
        bar = functools.cache(lambda: stack.enter_context(_new_bar(label)))

        def show(progress: Reply) -> None:
            left = f"{count(progress['files'], 'file')} left" if progress["files"] else ""
            bar().update(bar().task_ids[0], completed=progress["done"], total=progress["total"] or None, left=left)

        on_progress = show if sys.stderr.isatty() else None
        return Channel.of(mountpoint).request(command, path, on_progress=on_progress, patience=None, **arguments)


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
