"""The throw-away directories of `--at` mounts. A mount removes its own, and a later mount those of killed ones.

A directory is locked first and marked second. So one that is marked and not locked is abandoned, and neither a mount
that is just starting nor a user's directory with a like name is taken for one.
"""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

PREFIX = "at-"
_MARK = "throw-away"


def remove_abandoned(parent: Path) -> None:
    with contextlib.suppress(OSError):
        for name in os.listdir(parent):
            if name.startswith(PREFIX) and os.path.isfile(parent / name / _MARK):
                with contextlib.suppress(OSError), using(parent / name):
                    pass


@contextlib.contextmanager
def using(directory: Path) -> Iterator[None]:
    """Locks and marks the directory, and removes it afterwards. Raises OSError if a mount is using it."""
    with contextlib.ExitStack() as stack:
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        stack.callback(shutil.rmtree, directory, ignore_errors=True)
        (directory / _MARK).touch()
        yield
